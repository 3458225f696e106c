"""What is refused, with which message, and what importing the library leaves alone."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import dcprox_jax as dc
from tests.instances import draw

I4 = np.eye(4)
CAPS = [np.eye(3), np.eye(5)]


@pytest.mark.parametrize(
    ("family", "changes", "message"),
    [
        ("private real", {"sigma1": np.eye(3)}, r"sigma1 must have shape \(4, 4\)"),
        ("private real", {"cap": np.ones((4, 3))}, "cap must have shape"),
        ("private real", {"cap": 1.0}, "cap must be a non-empty matrix"),
        ("private real", {"cap": np.ones((0, 0))}, "cap must be a non-empty matrix"),
        ("private real", {"sigma2": [[1, 0], [1]]}, "sigma2 is not a rectangular"),
        ("private real", {"sigma2": None}, "sigma2 must hold numbers"),
        ("private real", {"lam": "2"}, "lam must hold numbers"),
        ("private real", {"lam": 2j}, "lam must be real"),
        ("private real", {"lam": [1, 2], "cap": [I4] * 3}, r"cap \(3,\), lam \(2,\)"),
        ("common complex", {"h2": np.ones((4, 2))}, "h2 must have shape"),
        ("brascamp_lieb", {"maps": []}, "maps must be a non-empty"),
        ("brascamp_lieb", {"caps": CAPS[:1]}, "caps must have 2 entries"),
        ("brascamp_lieb", {"caps": CAPS[::-1]}, r"maps\[0\]\[0\] must have shape"),
        ("brascamp_lieb", {"alpha": [1, 1, 1]}, "alpha must have shape"),
        ("brascamp_lieb", {"beta": 1}, "beta must have shape"),
    ],
)
def test_wrong_shape_or_type_raises_at_once(family, changes, message):
    with pytest.raises(ValueError, match=message):
        draw(family, **changes)


@pytest.mark.parametrize(
    ("family", "name", "value"),
    [
        ("private real", "sigma1", np.nan * I4),
        ("private real", "sigma1", np.diag([1, 1, 1, 0])),
        ("private real", "sigma2", np.triu(np.ones((4, 4)))),
        ("private real", "cap", np.diag([1, 1, 1, -1e-4])),
        ("private real", "cap", -1e-30 * I4),
        ("private real", "lam", 0.999),
        ("private real", "lam", np.inf),
        ("private complex", "h1", np.full((4, 4), np.inf)),
        ("private complex", "cap", (1 + 0.1j) * I4),
        ("common real", "alpha", -0.1),
        ("common real", "beta", np.nan),
        ("common real", "lam", 0),
        ("brascamp_lieb", "rho", 0),
        ("brascamp_lieb", "alpha", [1, -1]),
        ("brascamp_lieb", "beta", [1, -1]),
        ("brascamp_lieb", "caps", [np.diag([1, 1, 0]), CAPS[1]]),
    ],
)
def test_wrong_value_raises_and_names_the_argument(family, name, value, compilations):
    with pytest.raises(ValueError, match=f"^{name}"):
        dc.solve(draw(family, **{name: value}), max_steps=17)  # a program that no test compiles
    assert compilations == []


def test_a_weight_below_one_says_to_swap_the_receivers():
    with pytest.raises(ValueError, match="swap the receivers"):
        dc.solve(draw("private real", lam=0.5))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": -1}, "tol"),
        ({"tol": np.nan}, "tol"),
        ({"tol": [1e-6]}, "tol"),
        ({"max_steps": 0}, "max_steps"),
        ({"max_steps": 2.5}, "max_steps"),
        ({"starts": 0}, "starts"),
        ({"init": np.eye(3)}, "init must have shape"),
        ({"init": [I4, I4]}, "init holds a batch"),
        ({"init": 1j * I4}, "init is complex"),
    ],
)
def test_wrong_option_raises(options, message):
    with pytest.raises(ValueError, match=message):
        dc.solve(draw("private real"), **options)


def test_wrong_call_says_what_to_do():
    with pytest.raises(TypeError, match="expected a problem"):
        dc.solve(I4)
    with pytest.raises(TypeError, match="method must be"):
        dc.solve(draw("private real"), "newton")
    with pytest.raises(ValueError, match="use solve_batch"):
        dc.solve(draw("private real", lam=[1, 2]))
    with pytest.raises(ValueError, match="sequence of 2 matrices"):
        dc.solve(draw("common real"), init=I4)


def test_instance_too_large_for_memory_is_refused():
    matrix = jax.ShapeDtypeStruct((10**6, 10**6), float)
    with pytest.raises(MemoryError, match=r"this instance would need at least .* GiB"):
        jax.eval_shape(lambda a: dc.solve(dc.PrivateBroadcast(a, a, a, 2)), matrix)


def test_a_result_too_large_for_memory_is_refused():
    h = np.ones((1, 200_000))  # quick to solve, but each covariance would be 200,000 square
    with pytest.raises(MemoryError, match="the result would need at least"):
        dc.capacity_region(h, h, power=1)


WITHOUT_X64 = """
import warnings
import jax, numpy as np

before = dict(jax.config.values)
import dcprox_jax as dc
assert all(jax.config.values[name] == value for name, value in before.items())

with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    dc.PrivateBroadcast([[1.0]], np.eye(1, dtype=int), np.eye(1, dtype="f4"), np.float64(2))
    assert not caught, caught[0]
    dc.BrascampLieb([[np.eye(1)]], [np.eye(1)], [2], [1], 0.5)
    solution = dc.solve(dc.PrivateBroadcast(np.eye(1), 3 * np.eye(1), 4 * np.eye(1), 2))
(warning,) = caught
assert "jax_enable_x64" in str(warning.message)
assert warning.filename == "<string>", warning.filename
assert solution.converged and solution.x.dtype == np.float32
assert abs(solution.x[0, 0] - 1) < 1e-3
"""


def test_import_changes_no_setting_and_float64_without_x64_warns_once():
    environment = os.environ | {"JAX_ENABLE_X64": "0"}
    command = [sys.executable, "-c", WITHOUT_X64]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
