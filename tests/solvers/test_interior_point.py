"""A slice of the hard sweep of programs, and checks that its judges can fail."""

import jax
import numpy as np
import pytest

import dcprox_jax as dc
from benchmarks.accuracy import hard_programs, program_checks
from benchmarks.accuracy.program_instances import FAMILIES


@pytest.mark.parametrize(
    "name", ["limits", "prices", "empty", "unbounded", "rate-floors", "interference"]
)
def test_every_verdict_is_right(name):
    found = hard_programs.sweep(FAMILIES[name], np.random.default_rng(1), 12, chunk_size=12)
    assert found.right.all()


def test_the_judge_refuses_a_false_verdict():
    family, rng = FAMILIES["limits"], np.random.default_rng(1)
    cases = [family.draw(rng) for _ in range(12)]
    found = jax.tree.map(
        lambda a: np.asarray(a)[0], dc.solve_batch(family.batch(cases), chunk_size=12)
    )
    assert hard_programs.is_right(family, cases[0], found, rng)
    assert not hard_programs.is_right(family, cases[0]._replace(twin=cases[1].twin), found, rng)


def test_the_search_nearby_leaves_a_saddle():
    statement = FAMILIES["symmetric"].state(
        np.array([[1, 2], [2, 1]])[:, :, None, None] * np.eye(2), 15
    )
    saddle = dict.fromkeys("AB", 7.5 * (1 - 1e-12) * np.eye(2))
    best = {"A": np.diag([15.0, 0]), "B": np.diag([0, 15.0])}
    gains = [
        program_checks.gain_nearby(statement, x, np.random.default_rng(0)) for x in (saddle, best)
    ]
    assert gains[0] > hard_programs.TOLERANCE > gains[1]
