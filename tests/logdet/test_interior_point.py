"""A slice of the hard sweep of programs, and checks that its judges can fail."""

import jax
import numpy as np
import pytest

import dcprox_jax as dc
from benchmarks.accuracy import hard_programs, program_checks
from benchmarks.accuracy.hard_instances import normal
from benchmarks.accuracy.program_instances import FAMILIES, Case, collinear_case, real_normal


@pytest.mark.parametrize(
    "name", ["limits", "prices", "empty", "unbounded", "rate-floors", "interference"]
)
def test_every_verdict_is_right(name):
    found = hard_programs.sweep(FAMILIES[name], np.random.default_rng(1), 12, chunk_size=12)
    assert found.right.all()


@pytest.mark.parametrize("name", ["collinear", "sinr-floors", "contradictions", "rays-and-poles"])
def test_every_verdict_is_right_on_real_programs_with_far_solutions_or_none(name):
    found = hard_programs.sweep(FAMILIES[name], np.random.default_rng(1), 30, True, chunk_size=15)
    assert found.right.all()


def test_nearly_collinear_users_get_their_least_power():
    cases = [collinear_case(a, t) for a in (0.1, 0.01, 0.001) for t in (10, 30, 100, 300, 1000)]
    found = dc.solve_batch(FAMILIES["collinear"].batch(cases), chunk_size=15)
    assert found.converged.all()
    np.testing.assert_allclose(found.value, [case.value for case in cases], rtol=1e-7)
    assert found.value[7] == pytest.approx(1980068, abs=1)


def test_single_precision_gives_the_right_verdict_or_none():
    family, rng = FAMILIES["rays-and-poles"], np.random.default_rng(1)
    cases = [family.draw(rng, real_normal) for _ in range(30)]
    # A floor of 40 bits, whose least cost is more than 1/ε times any number in the data.
    floor = {"weight": 0, "base": np.eye(2), "price": np.diag([1, 1e7]), "a": np.eye(2)}
    floor |= {"b": np.array([0, np.inf]), "floor": 40 * np.log(2)}
    cases.append(Case(floor, value=2 * 2**20 * 1e7**0.5))
    cases = [c._replace(data=jax.tree.map(np.float32, c.data)) for c in cases]
    found, right = dc.solve_batch(family.batch(cases)), np.array([c.value for c in cases])
    assert found.value.dtype == np.float32
    is_open = np.isin(found.status, [dc.Status.STALLED, dc.Status.MAX_STEPS])
    assert not is_open[np.isinf(right)].any()
    np.testing.assert_allclose(np.asarray(found.value)[~is_open], right[~is_open], rtol=1e-3)


def test_the_judge_refuses_a_false_verdict():
    family, rng = FAMILIES["limits"], np.random.default_rng(1)
    cases = [family.draw(rng, normal) for _ in range(12)]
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
