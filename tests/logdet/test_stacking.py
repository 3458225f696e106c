"""Alike blocks and terms share arrays. No mixture of shapes may change the answer."""

import cvxpy as cp
import jax
import numpy as np
import pytest

import dcprox_jax as dc
from dcprox_jax._linalg import NOTHING, inverse_table, take
from dcprox_jax.program import (
    DiagonalBudget,
    Interval,
    Linear,
    LogDet,
    LogDetProgram,
    SharedCap,
    TraceBudget,
)
from tests.instances import normal, wishart

SIZES = {"A": 2, "B": 1, "C": 2, "D": 2, "E": 2, "F": 2, "G": 2, "H": 2, "I": 2}


@pytest.mark.parametrize("table", [[[1, 2]], [2, 2, 2], [3, 2, 1], [[0, NOTHING], [3, 1]]])
def test_every_kind_of_table_reads_as_numpy_does(table):
    a, table = np.arange(24.0).reshape(2, 4, 3), np.array(table)
    expected = np.concatenate([a, np.zeros((2, 1, 3))], axis=1)[:, table]
    np.testing.assert_array_equal(take(a, table, 1), expected)
    np.testing.assert_array_equal(jax.jit(lambda a: take(a, table, 1))(a), expected)


def test_an_inverse_table_lists_each_number_s_places():
    found = inverse_table(np.array([[2, NOTHING], [0, 2]]), 3)
    np.testing.assert_array_equal(found, [[2, NOTHING], [NOTHING, NOTHING], [0, 3]])


def test_a_convex_program_of_mixed_shapes_matches_cvxpy_in_value_and_multipliers():
    rng = np.random.default_rng(0)
    caps, lower = [wishart(rng, 2) for _ in range(3)], 0.02 * np.eye(2)
    constraints = [
        Interval("H", caps[0]),
        TraceBudget({"A": 2, "B": 1}, 2.0),
        SharedCap(["E", "F", "G"], caps[1]),
        DiagonalBudget(["C", "D"], [1.0, 0.5]),
        Interval("I", caps[2], lower),
    ]
    x = {name: cp.Variable((n, n), PSD=True) for name, n in SIZES.items()}
    limits = [
        x["H"] << caps[0],
        cp.trace(x["A"]) + cp.trace(x["B"]) <= 2,
        x["E"] + x["F"] + x["G"] << caps[1],
        cp.diag(x["C"] + x["D"]) <= [1.0, 0.5],
        x["I"] << caps[2],
        x["I"] >> lower,
    ]
    terms, objective = [], 0
    for names in ("ABCEH", "DF", "GIA", "E"):
        maps, weight = {k: normal(rng, (2, SIZES[k])) for k in names}, -rng.uniform(0.5, 2)
        terms.append(LogDet(weight, maps))
        objective += weight * cp.log_det(np.eye(2) + sum(a @ x[k] @ a.T for k, a in maps.items()))
    for name in "IHI":
        terms.append(Linear(name, 0.2 * wishart(rng, 2)))
        objective += cp.trace(terms[-1].matrix @ x[name])
    expected = cp.Problem(cp.Minimize(objective), limits).solve(solver=cp.SCS, eps=1e-10)

    solution = dc.solve(LogDetProgram(terms, constraints))
    assert solution.converged
    assert solution.value == pytest.approx(expected, rel=1e-7)
    for found, limit in zip(solution.multipliers, limits, strict=False):
        dual = np.atleast_1d(limit.dual_value)
        np.testing.assert_allclose(found[-1], dual if dual.ndim == 2 else np.diag(dual), atol=1e-5)
