"""Declared log-determinant programs."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.optimize

import dcprox_jax as dc
from dcprox_jax.program import (
    DiagonalBudget,
    Interval,
    Linear,
    LogDet,
    LogDetProgram,
    SharedCap,
    TraceBudget,
)


def test_the_private_problem_as_a_program():
    p = dc.synthetic.wishart(jax.random.key(0), 4)
    terms = [LogDet(-1, {"X": None}, p.sigma1), LogDet(p.lam, {"X": None}, p.sigma2)]
    solution = dc.solve(LogDetProgram(terms, [Interval("X", p.cap)]))
    assert solution.value == pytest.approx(float(dc.solve(p).value), rel=1e-9)
    assert solution.optimality == int(dc.Optimality.LOCAL)


def test_the_common_problem_as_a_program():
    p = dc.synthetic.wishart(jax.random.key(0), 4, common=True)
    one, both = {"X": None}, {"X": None, "Y": None}
    terms = [
        LogDet(-1, one, p.sigma1),
        LogDet(p.lam, one, p.sigma2),
        LogDet(p.alpha, both, p.sigma1),
        LogDet(-p.beta, both, p.sigma2),
    ]
    solution = dc.solve(LogDetProgram(terms, [SharedCap(["X", "Y"], p.cap)]))
    assert solution.value == pytest.approx(float(dc.solve(p).value), rel=1e-9)


def test_brascamp_lieb_as_a_program():
    rng = np.random.default_rng(0)
    maps, alpha, cap = rng.normal(size=(2, 2, 3)), [0.9, 1.2], 5 * np.eye(3)
    terms = [LogDet(-0.8, {"X": None}, np.zeros((3, 3)))]
    terms += [LogDet(w, {"X": a}, 0.1 * np.eye(2)) for w, a in zip(alpha, maps, strict=True)]
    solution = dc.solve(LogDetProgram(terms, [Interval("X", cap)]))
    built_in = dc.solve(dc.BrascampLieb([maps], [cap], alpha, [0.8], 0.1))
    assert solution.value == pytest.approx(float(built_in.value), rel=1e-9)


@pytest.mark.parametrize("method", [None, dc.DCProx()], ids=["default", "dcprox"])
def test_a_convex_program_with_a_floor_and_antenna_limits_matches_cvxpy(method):
    a, b, price = np.random.default_rng(1).normal(size=(3, 2, 2))
    price, lower, upper, power = price @ price.T, 0.2 * np.eye(2), np.diag([1.0, 3]), [0.5, 2.0]
    program = LogDetProgram(
        [LogDet(-2, {"X": a, "Y": b}), Linear("X", price)],
        [Interval("X", upper, lower), DiagonalBudget(["Y"], power)],
    )
    x, y = cp.Variable((2, 2), symmetric=True), cp.Variable((2, 2), PSD=True)
    objective = cp.trace(price @ x) - 2 * cp.log_det(np.eye(2) + a @ x @ a.T + b @ y @ b.T)
    limits = [x >> lower, x << upper, cp.diag(y) <= power]
    expected = cp.Problem(cp.Minimize(objective), limits).solve(solver=cp.SCS, eps=1e-10)
    solution = dc.solve(program, method)
    assert solution.converged
    assert solution.value == pytest.approx(expected, rel=1e-7)
    assert program.objective(solution.x) == pytest.approx(float(solution.value), rel=1e-12)


def test_an_interference_channel_matches_a_search_over_precoders():
    rng = np.random.default_rng(2)
    h, power = rng.normal(size=(2, 2, 2, 2)), 10.0  # h[receiver, transmitter]
    terms = []
    for (own, other), (direct, cross) in zip(("AB", "BA"), (h[0], h[1, ::-1]), strict=True):
        terms += [LogDet(-1, {own: direct, other: cross}), LogDet(1, {other: cross})]
    budgets = [TraceBudget({name: 2}, power) for name in "AB"]
    solution = dc.solve(LogDetProgram(terms, budgets), starts=8)

    def loss(numbers):
        rows = numbers.reshape(2, 5)  # a precoder, and the power that it leaves unused
        v = (rows * np.sqrt(power / np.sum(rows**2, 1, keepdims=True)))[:, :4].reshape(2, 2, 2)
        heard = (h @ v) @ (h @ v).swapaxes(2, 3)
        noise = np.eye(2) + np.stack([heard[0, 1], heard[1, 0]])
        return np.sum(np.linalg.slogdet(noise)[1] - np.linalg.slogdet(np.eye(2) + heard.sum(1))[1])

    best = min(scipy.optimize.minimize(loss, rng.normal(size=10)).fun for _ in range(25))
    assert solution.converged
    assert solution.value == pytest.approx(best, rel=1e-7)


@pytest.mark.parametrize(
    ("terms", "constraints", "complaint"),
    [
        ([LogDet(1, {"Y": None})], [Interval("X", np.eye(2))], "uses 'Y'"),
        ([LogDet(1, {"X": np.ones((2, 3))})], [Interval("X", np.eye(2))], "must have shape"),
        ([], [Interval("X", np.eye(2))], "at least one term"),
    ],
)
def test_a_wrong_declaration_is_named(terms, constraints, complaint):
    with pytest.raises(ValueError, match=complaint):
        LogDetProgram(terms, constraints)
