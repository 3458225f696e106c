"""Programs too large for the interior-point method to be chosen, and DCProx, share its verdicts."""

import numpy as np
import pytest

import dcprox_jax as dc
from dcprox_jax.program import Interval, Linear, LogDet, LogDetProgram

each_method = pytest.mark.parametrize(
    ("method", "n"), [(None, 26), (dc.DCProx(), 2)], ids=["newton", "dcprox"]
)


def program(weight, gains, base, prices, cap):
    """Separable along the axes of a rotation that mixes all but the first."""
    n = len(gains)
    axes = np.eye(n)
    axes[1:, 1:] = np.linalg.qr(np.random.default_rng(0).normal(size=(n - 1, n - 1)))[0]
    term = LogDet(weight, {"X": np.sqrt(gains)[:, None] * axes.T}, base * np.eye(n))
    return LogDetProgram(
        [term, Linear("X", axes * prices @ axes.T)], [Interval("X", cap * np.eye(n))]
    )


@each_method
@pytest.mark.parametrize(("steep", "cap"), [(1, 2), (1e10, 2), (1, 1e13)])
def test_converged_means_right(method, n, steep, cap):
    gains, prices = np.linspace(2, 9, n), np.r_[steep, np.ones(n - 1)]
    powers = np.maximum(1 / prices - 1 / gains, 0)
    least = np.sum(prices * powers - np.log1p(gains * powers))
    solution = dc.solve(program(-1, gains, 1, prices, cap), method)
    assert solution.converged
    assert solution.lower_bound <= least + 1e-9
    assert solution.value == pytest.approx(least, rel=1e-7)
    if (steep, cap) == (1, 2):
        assert solution.optimality == int(dc.Optimality.PROVEN)


@each_method
def test_a_maximum_is_left(method, n):
    solution = dc.solve(program(1, np.ones(n), 1, np.full(n, -0.5), 2), method, starts=1)
    assert solution.optimality == int(dc.Optimality.LOCAL)
    assert np.abs(np.linalg.eigvalsh(solution.x["X"]) - 1) == pytest.approx(1, abs=1e-6)


@each_method
def test_a_pole_is_never_converged(method, n):
    solution = dc.solve(program(1, np.ones(n), 0, np.zeros(n), 1), method)
    assert solution.status == int(dc.Status.UNBOUNDED)
