"""Variables under several constraints: multipliers, derivatives, DCProx, and what is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dcprox_jax as dc
from benchmarks.accuracy import program_checks as checks
from dcprox_jax._logdet.standard.form import expand
from dcprox_jax.program import (
    Interval,
    Limit,
    Linear,
    LogDet,
    LogDetProgram,
    SharedCap,
    TraceBudget,
    Variable,
)

I2 = np.eye(2)
H, G = np.array([[1.5, 0.4], [-0.3, 0.9]]), np.array([[1.0, 0.6], [0.6, 0.5]])
# The channel, the interference matrix, the power and the interference limit.
DATA = H, G, np.array(2.0), np.array(0.5)
MOVES = (
    np.array([[0.3, -1], [0.5, 0.2]]),
    np.array([[0.2, -0.4], [-0.4, 1]]),
    np.array(0.7),
    np.array(-0.3),
)


def limited(h, g, power, limit):
    return [LogDet(-1, {"X": h})], [
        TraceBudget({"X": 2}, power),
        Limit([Linear("X", g)], at_most=limit),
    ]


def solve(*data, **options):
    return dc.solve(LogDetProgram(*limited(*data)), **options)


def along(t):
    solution = solve(*(a + t * move for a, move in zip(DATA, MOVES, strict=True)))
    return jnp.append(solution.x["X"].ravel(), solution.value)


def test_first_and_second_derivatives_match_differences():
    def slope(t):
        return jax.jvp(along, (t,), (1.0,))[1]

    first, second = jax.jit(lambda t: jax.jvp(slope, (t,), (1.0,)))(0.0)
    below, here, above = (np.asarray(along(t)) for t in (-1e-3, 0.0, 1e-3))
    assert_allclose(first, (above - below) / 2e-3, atol=1e-5)
    assert_allclose(second, (above - 2 * here + below) / 1e-6, atol=2e-3)


def test_a_batch_of_limits_has_its_multipliers_as_slopes():
    powers, limits = np.array([2.0, 2, 2, 2, 0]), np.array([0.5, 50, -1, np.nan, 1])

    def total(h, powers, limits):
        found = dc.solve_batch(LogDetProgram(*limited(h, G, powers, limits)))
        return jnp.sum(jnp.where(found.converged, found.value, 0)), found

    slopes, found = jax.device_get(jax.grad(total, (0, 1, 2), has_aux=True)(H, powers, limits))
    assert found.status.tolist() == [0, 0, dc.Status.INFEASIBLE, dc.Status.INVALID_INPUT, 0]
    assert np.isfinite(slopes[0]).all()
    (_, budget), (limit,) = found.multipliers
    assert_allclose(slopes[1], -np.nan_to_num(budget[:, 0, 0]), atol=1e-8)
    assert_allclose(slopes[2], -np.nan_to_num(limit), atol=1e-8)
    difference = solve(H, G, 2.0, 0.5001).value - solve(H, G, 2.0, 0.4999).value
    assert limit[0] == pytest.approx(-float(difference) / 2e-4, abs=1e-5)
    assert abs(limit[1]) < 1e-9
    assert budget[4, 0, 0] == pytest.approx(np.linalg.norm(H, 2) ** 2)  # the best gain, at no power


@pytest.mark.parametrize("inner", [dc.BregmanPDHG(), dc.EuclideanPDHG()], ids=["bregman", "euclid"])
def test_dcprox_takes_linear_limits_in_its_dual_step(inner):
    solution = solve(*DATA, method=dc.DCProx(inner))
    assert solution.converged
    assert solution.inner_steps > 0
    assert solution.optimality == int(dc.Optimality.PROVEN)
    assert solution.value == pytest.approx(checks.by_cvxpy(limited(*DATA), False)[0], abs=1e-6)
    assert solve(H, G, 2.0, -1.0, method=dc.DCProx(inner)).status == int(dc.Status.INFEASIBLE)


def test_certify_judges_limits_too():
    program, best = LogDetProgram(*limited(*DATA)), solve(*DATA)
    assert dc.certify(program, best.x).optimality == int(dc.Optimality.PROVEN)
    inside, outside = (dc.certify(program, {"X": size * I2}) for size in (0.1, 0.9))
    assert inside.feasible
    assert inside.gap == pytest.approx(float(inside.value - best.value), abs=1e-7)
    assert not outside.feasible
    assert inside.optimality == outside.optimality == int(dc.Optimality.UNKNOWN)


def test_too_few_steps_leave_a_feasible_point_and_a_true_bound():
    solution = jax.device_get(solve(*DATA, max_steps=3, history=True))
    assert (solution.status, solution.steps) == (dc.Status.MAX_STEPS, 3)
    assert checks.violation(limited(*DATA)[1], solution.x) == 0
    assert -np.inf < solution.lower_bound < solve(*DATA).value < solution.value
    assert solution.history.value[-1] == solution.value


def overlapping(lower, cap):
    terms = [LogDet(-1, {"X": H, "Y": G}), Linear("X", 2 * G), Linear("Y", I2 / 10)]
    first, second = Interval("X", 3 * I2, np.diag([0.5, 0])), Interval("X", 4 * I2, lower)
    return terms, [first, second, SharedCap(["X", "Y"], cap), TraceBudget({"X": 2, "Y": 2}, 4.5)]


def test_overlapping_caps_and_floors_match_cvxpy_and_meet_the_kkt_conditions():
    statement = overlapping(G / 2, np.diag([2.0, 3]))
    solution = jax.device_get(dc.solve(LogDetProgram(*statement)))
    assert solution.optimality == dc.Optimality.PROVEN
    assert solution.value == pytest.approx(checks.by_cvxpy(statement, False)[0], abs=1e-6)
    (above_first, below_3), (above_second, below_4), (_, of_y, cap), (*_, power) = (
        solution.multipliers
    )
    x, y = solution.x["X"], solution.x["Y"]
    inverse = np.linalg.inv(I2 + H @ x @ H.T + G @ y @ G.T)
    shared = cap + power * I2
    assert_allclose(I2 / 10 - G.T @ inverse @ G + shared, of_y, atol=1e-6)
    assert_allclose(
        2 * G - H.T @ inverse @ H + shared + below_3 + below_4,
        above_first + above_second,
        atol=1e-6,
    )
    assert np.abs(above_second).max() > 0.01


def test_a_floor_above_another_constraints_cap_is_infeasible():
    for lower, cap in ((0 * I2, np.diag([0.4, 3])), (np.diag([0, 2.0]), np.diag([2.0, 1]))):
        assert dc.solve(LogDetProgram(*overlapping(lower, cap))).status == int(dc.Status.INFEASIBLE)


def test_a_limit_that_is_not_convex_is_called_infeasible_only_if_proven():
    def solve(rate, least_power):
        one = np.ones((1, 1))
        ceiling = Limit([LogDet(1, {"p": one}), LogDet(-1, {"p": one / 2})], at_most=rate)
        limits = [TraceBudget({"p": 1}, 4), Limit([Linear("p", one)], least_power), ceiling]
        return dc.solve(LogDetProgram([Linear("p", -one)], limits))

    found = solve(np.log(2), 1)  # (1 + p)/(1 + p/4) ≤ 2
    assert found.optimality == int(dc.Optimality.LOCAL)
    assert found.value == pytest.approx(-2, abs=1e-7)
    assert solve(np.log(2), 3).status == int(dc.Status.NO_FEASIBLE_POINT)
    assert solve(10, 5).status == int(dc.Status.INFEASIBLE)


def test_a_far_rate_floor_is_not_unbounded_in_single_precision():
    h = np.array([[-0.22943625, -0.86353528], [1.4277193e-4, -2.7460519e-5]])
    h = h + 1j * np.array([[0.48217195, 0.12413255], [-3.5698479e-4, -1.0663820e-4]])
    floor = Limit([LogDet(1, {"X": h.astype(np.complex64)})], at_least=np.float32(40 * np.log(2)))
    found = dc.solve(LogDetProgram([Linear("X", np.float32(I2))], [Variable("X", 2), floor]))
    gains = np.linalg.svd(h, compute_uv=False) ** 2
    assert found.value.dtype == np.float32
    assert int(found.status) in (dc.Status.CONVERGED, dc.Status.STALLED)
    least = 2 * 2**20 / np.prod(gains) ** 0.5 - np.sum(1 / gains)  # by water-filling
    assert found.value == pytest.approx(least, rel=1e-3)


def test_a_steep_gradient_is_a_pole_only_if_the_concave_terms_outweigh_the_convex():
    def is_unbounded(weight):
        terms = [LogDet(1, {"X": None}, 0 * I2), LogDet(-weight, {"X": H}, 0 * I2)]
        program = LogDetProgram(terms, [Interval("X", I2)])
        point = (jnp.stack([np.diag([1e-15, 0.6]), np.diag([1, 0.8])])[None],)
        return program._is_unbounded(expand(program._whiten()[0], point))

    assert jax.jit(jax.vmap(is_unbounded))(np.array([0.9, 1, 1.1])).tolist() == [True, False, False]


def test_what_cannot_be_solved_is_refused_before_compiling(compilations):
    floor = Limit([LogDet(1, {"X": H})], at_least=1)
    with pytest.raises(ValueError, match="DCProx handles only linear limits"):
        dc.solve(LogDetProgram([Linear("X", I2)], [Variable("X", 2), floor]), dc.DCProx())
    with pytest.raises(ValueError, match="the size limit is 1,500 unknowns"):
        dc.solve(LogDetProgram([Linear("X", np.eye(60))], [Variable("X", 60)]))
    with pytest.raises(ValueError, match=r"constraints\[1\].at_most must be a number"):
        solve(H, G, 2.0, np.nan)
    assert not compilations


@pytest.mark.parametrize(
    ("constraints", "complaint"),
    [
        ([Variable("X", 2), Limit([Linear("X", I2)])], "at_least or at_most"),
        ([Variable("X", 2), Limit([Linear("Y", I2)], 0)], r"constraints\[1\].terms\[0\] uses 'Y'"),
        ([Variable("X", 2), Interval("X", np.eye(3))], "gives 'X' size 3"),
        ([Variable("X", 0)], "size must be a positive integer"),
        ([SharedCap(["X", "X"], I2)], "each once"),
    ],
)
def test_a_wrong_limit_is_named(constraints, complaint):
    with pytest.raises(ValueError, match=complaint):
        LogDetProgram([Linear("X", I2)], constraints)
