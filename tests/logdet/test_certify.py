"""`certify` on points that the solver did not produce."""

import jax
import numpy as np
import pytest

import dcprox_jax as dc
from tests.instances import (
    ONE_OF_EACH,
    adjoint,
    assert_trees_close,
    draw,
    feasible_points,
    member,
    normal,
    objective,
)

I4 = np.eye(4)


@pytest.mark.parametrize("family", ONE_OF_EACH)
def test_agrees_with_the_solver_about_its_solution(family):
    for seed in range(10):
        problem = draw(family, seed)
        solution = dc.solve(problem)
        certificate = dc.certify(problem, solution)
        assert certificate.feasible
        assert certificate.residual <= 1e-7
        assert certificate.optimality == solution.optimality
        assert_trees_close(certificate.value, solution.value, 1e-11)
        assert_trees_close(certificate.multipliers, solution.multipliers, 1e-6)


@pytest.mark.parametrize("family", ONE_OF_EACH)
def test_gap_covers_the_true_loss_of_a_poor_point(family):
    problem = draw(family)
    best, points = dc.solve(problem).value, feasible_points(problem, 0, 5)
    for x in (member(points, i) for i in range(5)):
        certificate = dc.certify(problem, x)
        assert certificate.feasible
        assert certificate.residual > 1e-3
        assert int(certificate.optimality) == dc.Optimality.UNKNOWN
        assert_trees_close(certificate.value, objective(problem, x), 1e-10)
        assert certificate.gap >= certificate.value - best > 0
        assert_trees_close(certificate.gap, certificate.value - best, 1e-6)


@pytest.mark.parametrize("unit", [1e-13, 1, 1e9])
@pytest.mark.parametrize(
    ("x", "expected"),
    [(1.5 * I4, 0.5), (-0.01 * I4, 0.01), (0.5 * I4 + 0.2 * np.eye(4, k=3), 0.1)],
    ids=["above", "below", "asymmetric"],
)
def test_violation_is_relative_to_the_cap(x, expected, unit):
    certificate = dc.certify(draw("private complex", cap=unit * I4), unit * x)
    assert not certificate.feasible
    assert int(certificate.optimality) == dc.Optimality.UNKNOWN
    assert_trees_close(certificate.violation, expected, 1e-6)
    assert certificate.residual >= certificate.violation


def test_common_variables_must_fit_under_the_cap_together():
    problem = draw("common real", cap=I4)
    assert dc.certify(problem, (0.6 * I4, 0.4 * I4)).feasible
    assert not dc.certify(problem, (0.6 * I4, 0.6 * I4)).feasible


@pytest.mark.parametrize("rank", range(4))
def test_singular_cap_allows_rounding_but_no_power_outside_its_range(rank):
    for seed in range(20):
        factor = normal(np.random.default_rng(seed), (4, rank), True)
        problem = draw("private complex", seed, cap=factor @ adjoint(factor))
        x = np.asarray(dc.solve(problem).x)
        assert int(dc.certify(problem, x).optimality) == dc.Optimality.PROVEN
        outside = I4 - factor @ np.linalg.pinv(factor)
        assert not dc.certify(problem, x + 1e-9 * outside).feasible


def test_higher_local_minimum_is_not_called_global():
    problem = dc.CommonBroadcast(0.1 * I4, I4, 4 * I4, alpha=0.5, beta=1, lam=20)
    certificate = dc.certify(problem, (0 * I4, 4 * I4))
    assert certificate.residual <= 1e-8
    assert int(certificate.optimality) == dc.Optimality.LOCAL
    assert certificate.gap >= 4 * (1.3986407 - 1.1512925)


def test_point_of_infinite_value_is_not_called_optimal():
    problem = draw("brascamp_lieb")
    _, *others = dc.solve(problem).x
    certificate = dc.certify(problem, (np.zeros((3, 3)), *others))
    assert certificate.feasible
    assert certificate.value == np.inf
    assert certificate.residual > 1
    assert int(certificate.optimality) == dc.Optimality.UNKNOWN


def test_vmap_judges_many_points_and_marks_those_that_are_not_finite():
    problem = dc.PrivateBroadcast([[1]], [[3]], [[4]], 2)
    points = np.array([1, 2, 5, np.nan]).reshape(4, 1, 1)
    certificates = jax.vmap(lambda x: dc.certify(problem, x))(points)
    np.testing.assert_array_equal(certificates.feasible, [True, True, False, False])
    np.testing.assert_array_equal(certificates.optimality, [dc.Optimality.PROVEN, 0, 0, 0])
    assert_trees_close(certificates.gap[:2], np.log([1, 25 / 24]), 1e-9)
    assert "optimality: 3 UNKNOWN, 1 PROVEN" in repr(certificates)


@pytest.mark.parametrize(
    ("changes", "x", "message"),
    [
        ({}, np.eye(3), "x must have shape"),
        ({}, np.nan * I4, "x must be finite"),
        ({}, [I4, I4], "use jax.vmap"),
        ({"lam": [1, 2]}, I4, "use jax.vmap"),
        ({"lam": 0}, I4, "lam must be"),
    ],
)
def test_bad_input_raises(changes, x, message):
    with pytest.raises(ValueError, match=message):
        dc.certify(draw("private complex", **changes), x)
