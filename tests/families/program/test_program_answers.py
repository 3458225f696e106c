"""Programs whose right values were found by other means. Many share one compiled shape."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dcprox_jax as dc
from benchmarks.accuracy import program_checks as checks
from benchmarks.accuracy.program_instances import FAMILIES
from dcprox_jax.program import (
    DiagonalBudget,
    Interval,
    Limit,
    Linear,
    LogDet,
    LogDetProgram,
    TraceBudget,
    Variable,
)

KNOWN = json.loads((Path(__file__).parents[2] / "data" / "programs.json").read_text())
A, I2 = np.array(KNOWN["steep_price"]["data"]["A"]), np.eye(2)
PROVEN, LOCAL = dc.Optimality.PROVEN, dc.Optimality.LOCAL


def known(name):
    def array(a):
        return (
            np.array(a["re"]) + 1j * np.array(a["im"])
            if isinstance(a, dict)
            else np.array(a, float)
        )

    return {k: array(a) for k, a in KNOWN[name]["data"].items()}, float(KNOWN[name]["right_value"])


def solved(statement, value, optimality):
    solution = jax.device_get(dc.solve(LogDetProgram(*statement)))
    assert (solution.status, solution.optimality) == (dc.Status.CONVERGED, optimality)
    assert solution.value == pytest.approx(value, abs=1e-7)
    assert checks.objective(statement[0], solution.x) == pytest.approx(value, abs=1e-7)
    assert checks.violation(statement[1], solution.x) < 1e-8
    assert (value - 1e-7 < solution.lower_bound < value + 2e-8) == (optimality == PROVEN)
    return solution


def budgeted(price, power, dtype=float):
    terms = [LogDet(-1, {"X": A.astype(dtype)}), Linear("X", price.astype(dtype))]
    return terms, [TraceBudget({"X": 2}, power)]


def capped(weight, a, base, price, cap):
    return [LogDet(weight, {"X": a}, base), Linear("X", price)], [Interval("X", cap)]


def test_water_filling_is_proven_and_certify_gives_the_gap():
    statement, value = budgeted(0 * I2, 3), known("convex_not_proven")[1]
    solution, program = solved(statement, value, PROVEN), LogDetProgram(*statement)
    even = dc.certify(program, {"X": 1.5 * I2})
    assert even.gap == pytest.approx(
        checks.objective(statement[0], {"X": 1.5 * I2}) - value, abs=1e-7
    )
    assert even.feasible
    assert even.optimality == int(dc.Optimality.UNKNOWN)
    assert dc.certify(program, solution.x).optimality == int(PROVEN)


@pytest.mark.parametrize("price", [1e8, 1e10])
def test_a_steep_price_hides_nothing(price):
    solved(budgeted(np.diag([0, price]), 4), known("steep_price")[1], PROVEN)


def test_a_steep_reward_hides_nothing():
    # Any price on the whole trace leaves water-filling as the best use of the budget.
    plain, rewarded = (dc.solve(LogDetProgram(*budgeted(p * I2, 3))) for p in (0, -1e8))
    assert rewarded.converged
    assert_allclose(rewarded.x["X"], plain.x["X"], atol=1e-5)


@pytest.mark.parametrize("cap", [1e10, 1e13, 1e15])
def test_a_loose_cap_hides_nothing(cap):
    solved(capped(-1, A, I2, I2, cap * I2), known("loose_cap_priced_waterfilling")[1], PROVEN)


@pytest.mark.parametrize(
    ("price", "power", "name"),
    [([0, 1e5], 4, "steep_price"), ([1, 1], 1e6, "loose_cap_priced_waterfilling")],
)
def test_converged_means_right_in_single_precision(price, power, name):
    solution = dc.solve(LogDetProgram(*budgeted(np.diag(price), power, np.float32)))
    assert solution.value.dtype == np.float32
    assert solution.converged
    assert solution.value == pytest.approx(known(name)[1], abs=2e-4)


@pytest.mark.parametrize("size", [1, 1e3, 1e6, 1e9])
def test_a_matrix_cap_converges_quickly_in_single_precision(size):
    cap = size * np.array([[2, 1], [1, 3]])
    solution = dc.solve(LogDetProgram(*capped(-1, *np.float32([A, I2, I2, cap]))))
    assert solution.converged
    assert solution.steps < 20
    assert solution.value == pytest.approx(known("loose_cap_priced_waterfilling")[1], abs=1e-4)


def test_the_centre_is_left_if_it_is_a_maximum():
    statement = capped(1, I2, I2, -I2 / 2, 2 * I2)
    program = LogDetProgram(*statement)
    solved(statement, 0, LOCAL)
    assert dc.solve(program, starts=1).value < np.log(3) * 2 - 2 + 1e-7  # the worst corner
    centre = dc.certify(program, {"X": I2})
    assert centre.residual < 1e-12
    assert centre.optimality == int(dc.Optimality.UNKNOWN)
    assert dc.certify(program, {"X": 2 * I2}).optimality == int(LOCAL)


def test_a_pole_is_unbounded_but_a_tiny_base_is_not():
    solution = dc.solve(LogDetProgram(*capped(1, I2, 0 * I2, 0 * I2, I2)))
    assert (solution.status, solution.value) == (int(dc.Status.UNBOUNDED), -np.inf)
    solved(capped(1, I2, 1e-20 * I2, 0 * I2, I2), 2 * np.log(1e-20), LOCAL)


def test_a_symmetric_interference_channel_leaves_its_saddle():
    data, value = known("symmetric_interference_saddle")
    h = np.array([[data["direct"], data["cross"]], [data["cross"], data["direct"]]])
    statement = FAMILIES["symmetric"].state(h, 15.0)
    solved(statement, value, LOCAL)
    assert dc.solve(LogDetProgram(*statement), starts=1).value == pytest.approx(value, abs=1e-7)


def test_an_interference_channel_at_40_db():
    data, value = known("interference_channel_40dB")
    solved(FAMILIES["interference"].state(data["H"][[[0, 1], [3, 2]]], 1e4), value, LOCAL)


def test_power_control_gets_several_starts():
    data, value = known("power_control_local_optimum")
    gains, terms = np.sqrt(data["G"] / data["noise"]), []
    for k in range(3):
        maps = {f"p{j}": gains[k, j].reshape(1, 1) for j in range(3)}
        terms += [LogDet(-1, maps), LogDet(1, {p: a for p, a in maps.items() if p != f"p{k}"})]
    solved((terms, [Interval(name, np.ones((1, 1))) for name in maps]), -value, LOCAL)


def test_total_and_per_antenna_power():
    limits = [TraceBudget({"X": 2}, 3), DiagonalBudget(["X"], np.array([2, 2]))]
    solved(([LogDet(-1, {"X": A})], limits), -known("total_and_per_antenna_power")[1], PROVEN)


@pytest.mark.parametrize(
    ("name", "low", "high"),
    [("power_and_interference_limit", -np.inf, 1), ("harvested_energy_floor", 68, np.inf)],
)
def test_a_limit_on_received_power_and_its_multiplier(name, low, high):
    data, value = known(name)
    g = data["G"].conj().T @ data["G"]
    statement = FAMILIES["limits"].state(data["H"], 0 * g, 5.0, g, low, high)
    (cone,), (power,), (received,) = solved(statement, -value, PROVEN).multipliers
    _, limits = checks.by_cvxpy(statement, is_complex=True)
    assert_allclose([power, abs(received)], [limit.dual_value for limit in limits], rtol=1e-3)
    assert (received > 0) == np.isfinite(high)
    assert np.linalg.eigvalsh(cone)[0] > -1e-8


def test_verdicts_on_limits_that_leave_no_minimum():
    data, _ = known("harvested_energy_floor")
    g = data["G"].conj().T @ data["G"]

    def solve(power, low, high):
        return dc.solve(
            LogDetProgram(*FAMILIES["limits"].state(data["H"], 0 * g, power, g, low, high))
        )

    assert solve(np.inf, -np.inf, 2.0).status == int(dc.Status.UNBOUNDED)
    most = 5 * np.linalg.eigvalsh(g)[-1]
    for low, high in ((1.00001 * most, np.inf), (-np.inf, -1e-9), (2.0, 1.0)):
        solution = solve(5.0, low, high)
        assert (solution.status, solution.value) == (int(dc.Status.INFEASIBLE), np.inf)
        assert np.isnan(solution.x["X"]).all()
    # At the very most there is one feasible point, and no multiplier.
    beam = np.linalg.eigh(g)[1][:, -1]
    only = -np.log1p(5 * np.linalg.norm(data["H"] @ beam) ** 2)
    edge = solve(5.0, most, np.inf)
    assert edge.status != int(dc.Status.INFEASIBLE)
    assert edge.value == pytest.approx(only, abs=1e-6 if edge.converged else 1e-3)


def test_a_unit_diagonal_given_twice():
    data, value = known("unit_diagonal")
    ones = [Limit([Linear("X", np.diag(row))], 1, 1) for row in np.eye(3)]
    redundant = Limit([Linear("X", np.eye(3))], 3, 3)
    terms = [LogDet(-1, {"X": data["u"]}), Linear("X", data["L"])]
    solved((terms, [Variable("X", 3), *ones, redundant]), value, PROVEN)


def test_zero_forcing_and_its_derivative():
    data, value = known("zero_forcing_per_antenna")

    def statement(h):
        rates = [LogDet(-1, {name: h[k, None]}) for k, name in enumerate("AB")]
        leaks = [
            Linear(name, h[1 - k, :, None].conj() * h[1 - k, None]) for k, name in enumerate("AB")
        ]
        return rates, [
            DiagonalBudget(["A", "B"], data["antenna_power"]),
            *(Limit([a], 0, 0) for a in leaks),
        ]

    def least(h):
        return dc.solve(LogDetProgram(*statement(h))).value

    h, move = data["h"], np.arange(6).reshape(2, 3) * (0.3 - 0.1j)
    solution = solved(statement(h), -value, PROVEN)
    assert abs(h[1] @ solution.x["A"] @ h[1].conj()) < 1e-14
    assert solution.multipliers[1] == (np.inf,)
    slope = np.sum(np.asarray(jax.grad(least)(h)) * move).real
    assert slope == pytest.approx(
        float(least(h + 1e-4 * move) - least(h - 1e-4 * move)) / 2e-4, abs=1e-5
    )
