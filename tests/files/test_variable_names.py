"""Finding a problem's arguments among a file's variables."""

import numpy as np
import pytest

import dcprox_jax as dc
from dcprox_jax import files
from tests import reference
from tests.files.samples import CAP, FORMATS, H1, H2, PRIVATE, assert_same, cell, channel, private


@pytest.mark.parametrize("name", reference.names())
def test_reference_files_load(name):
    problem = files.load_problem(reference.SHARED / "reference" / f"{name}.npz")
    assert_same(problem, reference.load(name)[0])


@pytest.mark.parametrize("kind", FORMATS)
def test_every_format_gives_the_same_problem(load, kind):
    extras = {"note": "measured indoors", "config": {"seed": 1}, "snr": np.arange(5), "c": "text"}
    assert_same(load(kind, PRIVATE | extras), private())


def test_names_match_in_any_case_and_decide_the_kind(load):
    variables = {"SIGMA1": CAP, "Sigma_2": 2 * CAP, "Cap": CAP, "LAM": 2, "Alpha": 1, "β": 0.5}
    assert_same(load("npz", variables), dc.CommonBroadcast(CAP, 2 * CAP, CAP, 1, 0.5, 2))


def test_options_supply_and_override(load):
    assert_same(load("v7", PRIVATE, lam=3, power=6), private(cap=3 * np.eye(2), lam=3))
    common = dc.CommonBroadcast.from_channels(H1, H2, CAP, 0.9, 0.6, 1.5)
    assert_same(load("v7", PRIVATE, alpha=0.9, beta=0.6), common)


@pytest.mark.parametrize(
    ("change", "complaint", "remedy"),
    [
        ({"c": 3e8}, "C and c could each be cap.*--var cap=C", {"names": {"cap": "C"}}),
        ({"lam": 2.0}, "lambda and lam could each be lam", {"lam": 1.5}),
        ({"alpha": 3.5}, "--beta.*--problem private", {"problem": "private"}),
        ({"Sigma1": CAP, "Sigma2": CAP}, "--receivers", {"receivers": "channels"}),
        ({"A": CAP, "rho": 1}, "--problem", {"problem": "private"}),
        ({"lambda": None}, "no variable lambda or lam.*--lam", {"lam": 1.5}),
        ({"lambda": "1.5"}, "lambda: it holds text", {"lam": 1.5}),
        ({"C": None, "S": CAP}, "--power.*--var cap=NAME", {"names": {"cap": "S"}}),
        ({"H2": None, "G": H2}, "no variable H2.*--var h2=NAME", {"names": {"h2": "G"}}),
    ],
)
def test_a_complaint_names_the_option_that_settles_it(load, change, complaint, remedy):
    variables = {name: a for name, a in (PRIVATE | change).items() if a is not None}
    with pytest.raises(ValueError, match=complaint):
        load("v7", variables)
    assert_same(load("v7", variables, **remedy), private())


@pytest.mark.parametrize(
    ("change", "options", "complaint"),
    [
        ({"H1": H1.T}, {}, "H1 is 2×3 and H2 is 1×2.*receive × transmit"),
        ({"C": np.ones((3, 2))}, {}, "C is 3×2, but must be square"),
        ({"C": np.zeros((0, 0))}, {}, "C is empty"),
        ({"C": cell([[CAP, "text"]])}, {}, "a cell with text"),
        ({"H1": channel(3, 2, 5), "lambda": np.ones(4)}, {}, "H1 has 5, lambda has 4"),
        ({"lambda": 1j}, {}, "lam must be real"),
        ({}, {"rho": 1}, "--rho does not apply"),
        ({}, {"names": {"cap": "S"}}, "no variable S; it holds H1, H2, C, lambda"),
        ({}, {"names": {"loss": "C"}}, "loss is not one of"),
        ({}, {"batch_axis": 0}, "batch_axis must be one of first, last"),
    ],
)
def test_unusable_variables_are_named(load, change, options, complaint):
    with pytest.raises(ValueError, match=complaint):
        load("v7", PRIVATE | change, **options)
