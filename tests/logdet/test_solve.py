"""`solve` with the default method, on one instance."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import dcprox_jax as dc
from tests.instances import (
    FAMILIES,
    ONE_OF_EACH,
    adjoint,
    assert_trees_close,
    commuting,
    draw,
    normal,
    objective,
    violation,
    wishart,
)

I4 = np.eye(4)


def assert_solves(problem, solution, x=None):
    assert solution.converged
    assert violation(problem, solution.x) <= 1e-13
    assert_trees_close(solution.value, objective(problem, solution.x), 1e-11)
    if x is not None:
        assert_trees_close(solution.x, x, 1e-7)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("seed", range(5))
def test_value_is_the_objective_at_a_feasible_point(family, seed):
    problem = draw(family, seed)
    solution = dc.solve(problem)
    assert_solves(problem, solution)
    assert solution.residual <= 1e-8
    assert solution.history is None


@pytest.mark.parametrize("family", FAMILIES)
def test_multipliers_satisfy_the_kkt_conditions(family):
    problem = draw(family, 1)
    solution = dc.solve(problem, tol=1e-11)
    x, structure = jax.tree.flatten(jax.tree.map(np.asarray, solution.x))
    prices = jax.tree.map(np.asarray, solution.multipliers)
    if family == "brascamp_lieb":
        pairs, slacks = prices, [cap - block for cap, block in zip(problem.caps, x, strict=True)]
    else:
        pairs = [(price, prices[-1]) for price in prices[:-1]]
        slacks = [np.asarray(problem.cap) - sum(x)] * len(x)
    for k, ((below, above), slack) in enumerate(zip(pairs, slacks, strict=True)):
        assert min(np.linalg.eigvalsh(price)[0] for price in (below, above)) >= -1e-8
        assert_trees_close((below @ x[k], above @ slack), (0, 0), 1e-8)
        move = wishart(np.random.default_rng(k), len(slack), np.iscomplexobj(slack))
        ahead, behind = (
            objective(problem, structure.unflatten([*x[:k], x[k] + t * move, *x[k + 1 :]]))
            for t in (1e-7, -1e-7)
        )
        assert_trees_close((ahead - behind) / 2e-7, np.trace((below - above) @ move), 1e-6)


@pytest.mark.parametrize("lam", [1.0001, 1.5, 4.0, 1000.0])
def test_commuting_matrices_have_a_closed_form(lam):
    arguments, x = commuting(0, 4, lam=lam)
    problem = dc.PrivateBroadcast(**arguments)
    assert_solves(problem, dc.solve(problem), x)


@pytest.mark.parametrize(("lam", "x"), [(1, 4), (1.2, 4), (2, 1), (3, 0), (50, 0)])
def test_one_antenna(lam, x):
    problem = dc.PrivateBroadcast([[1]], [[3]], [[4]], lam)
    assert_solves(problem, dc.solve(problem), np.array([[x]]))


@pytest.mark.parametrize("seed", range(4))
def test_equal_weights_give_the_sum_over_generalised_eigenvalues(seed):
    problem = draw("private complex", seed, lam=1, cap=I4)
    first, second = (I4 + adjoint(h) @ h for h in map(np.asarray, (problem.h1, problem.h2)))
    ratios = scipy.linalg.eigvalsh(first, second)
    solution = dc.solve(problem)
    assert_solves(problem, solution)
    best = -np.log(np.maximum(ratios, 1)).sum()
    assert_trees_close((solution.value, solution.lower_bound), (best, best), 1e-9)


def test_brascamp_lieb_with_separate_coordinates_has_a_closed_form():
    # Only the first map counts. It sees two coordinates of the first block, where
    # −β log x + α log(x + ρ) is least at βρ/(α − β). All others go to the cap.
    maps = [[np.eye(m, n) * (n == 3) for m in (2, 3)] for n in (3, 5)]
    caps = [2 * np.eye(n) for n in (3, 5)]
    problem = dc.BrascampLieb(maps, caps, [3, 0], [1, 1], 0.5)
    assert_solves(problem, dc.solve(problem), (np.diag([0.25, 0.25, 2]), caps[1]))


def test_brascamp_lieb_block_without_weight_may_have_a_singular_cap():
    caps = [np.diag([1.0, 1, 0]), np.eye(5)]
    solution = dc.solve(draw("brascamp_lieb", caps=caps, beta=[0, 0.3]))
    assert solution.converged
    assert_trees_close((solution.x[0], solution.gap), (0, 0), 1e-6)


def test_common_problem_without_its_outer_terms_is_the_private_one():
    common = dc.solve(draw("common real", alpha=0, beta=0))
    assert common.converged
    assert_trees_close(common.value, dc.solve(draw("private real")).value, 1e-9)


@pytest.mark.parametrize(("alpha", "beta", "lam"), [(5, -3, 1), (0, 2, 1), (30, 0.1, 100)])
def test_common_weights_outside_the_usual_ranges(alpha, beta, lam):
    problem = draw("common complex", alpha=alpha, beta=beta, lam=lam)
    assert_solves(problem, dc.solve(problem))


@pytest.mark.parametrize("family", FAMILIES[:4])
@pytest.mark.parametrize("rank", [0, 1, 3])
def test_singular_cap_keeps_the_solution_in_its_range(family, rank):
    factor = normal(np.random.default_rng(rank), (4, rank), family.endswith("complex"))
    problem = draw(family, cap=factor @ adjoint(factor))
    solution = dc.solve(problem)
    assert_solves(problem, solution)
    outside = I4 - factor @ np.linalg.pinv(factor)
    assert max(np.abs(outside @ np.asarray(x)).max() for x in jax.tree.leaves(solution.x)) < 1e-12


def test_silent_and_identical_receivers():
    cap, h = np.asarray(draw("private complex").cap), draw("private complex").h1
    for changes, x in [
        ({"h1": 0 * I4}, 0 * cap),
        ({"h2": 0 * I4}, cap),
        ({"h1": 0 * I4, "h2": 0 * I4}, 0 * cap),
        ({"h2": h}, 0 * cap),
        ({"h2": h, "lam": 1}, None),
    ]:
        problem = draw("private complex", **changes)
        assert_solves(problem, dc.solve(problem), x)


def test_rounding_level_asymmetry_and_negativity_are_ordinary_input():
    cap, dust = np.diag([1.0, 2, 3, 0]), 1e-15 * normal(np.random.default_rng(0), (4, 4))
    clean = dc.solve(draw("private real", cap=cap))
    dusty = dc.solve(draw("private real", cap=cap + dust - 2e-15 * I4))
    assert dusty.converged
    assert_trees_close(dusty.x, clean.x, 1e-7)


@pytest.mark.parametrize(
    "convert",
    [
        lambda a: a,
        lambda a: a.tolist(),
        lambda a: a.astype(">f8"),
        lambda a: np.asfortranarray(a, "u1"),
        lambda a: list(a.astype(float)),
        jnp.asarray,
    ],
    ids=["integers", "lists", "big-endian", "bytes", "rows", "jax"],
)
def test_any_kind_of_array_is_accepted(convert):
    sigma1, sigma2, cap = (convert(k * np.eye(4, dtype=int)) for k in (1, 3, 4))
    solution = dc.solve(dc.PrivateBroadcast(sigma1=sigma1, sigma2=sigma2, cap=cap, lam=2))
    assert solution.x.dtype == np.float64
    assert_trees_close(solution.x, I4, 1e-7)


@pytest.mark.parametrize(
    ("h1", "h2", "cap", "dtype"),
    [
        (I4.astype("f4"), I4.astype(int), I4.tolist(), "float32"),
        (list(I4.astype("f4")), I4.tolist(), I4.tolist(), "float32"),
        (I4.astype("f2"), I4.astype("f2"), I4.astype(bool), "float32"),
        (I4.astype("f4"), I4.astype("f4"), jnp.full((4, 4), 1.0), "float32"),
        (I4.astype("f4"), (1j * I4).tolist(), I4.tolist(), "complex64"),
        (I4.astype("c8"), I4, I4.tolist(), "complex128"),
    ],
)
def test_floating_arrays_decide_the_precision(h1, h2, cap, dtype):
    problem = dc.PrivateBroadcast.from_channels(h1, h2, cap, np.float64(2))
    assert {a.dtype.name for a in (problem.h1, problem.h2, problem.cap)} == {dtype}
    assert problem.lam.dtype == np.finfo(dtype).dtype


def test_jit_agrees_with_a_plain_call_and_marks_invalid_input():
    solve = jax.jit(
        lambda lam, tol: dc.solve(dc.PrivateBroadcast([[1]], [[3]], [[4]], lam), tol=tol)
    )
    assert_trees_close(
        solve(2.0, 1e-8), dc.solve(dc.PrivateBroadcast([[1]], [[3]], [[4]], 2)), 1e-12
    )
    invalid = solve(0.5, 1e-8)
    assert int(invalid.status) == dc.Status.INVALID_INPUT
    assert int(invalid.optimality) == dc.Optimality.UNKNOWN
    assert not invalid.converged
    assert np.isnan([invalid.x[0, 0], invalid.value, invalid.lower_bound, invalid.residual]).all()


@pytest.mark.parametrize("family", FAMILIES)
def test_new_data_weights_and_tolerances_compile_nothing(family, compilations):
    dc.solve(draw(family, 0), starts=3)
    weight = "rho" if family == "brascamp_lieb" else "lam"
    problems = [draw(family, 1, **{weight: w}) for w in (2, 2.5, np.float32(3), jnp.asarray(4.0))]
    compilations.clear()
    for problem, tol in zip(problems, (None, 1e-6, np.float32(1e-3), 1), strict=True):
        dc.solve(problem, tol=tol, starts=2)
    assert compilations == []


def test_looser_tolerance_takes_fewer_steps():
    loose, tight = (dc.solve(draw("common real"), tol=tol) for tol in (1e-2, 1e-11))
    assert loose.residual <= 1e-2
    assert tight.residual <= 1e-11
    assert loose.steps < tight.steps


def test_init_warm_starts_from_a_solution_or_any_point():
    problem = draw("private complex")
    cold = dc.solve(problem)
    again = dc.solve(problem, init=cold)
    assert_solves(problem, again, cold.x)
    assert again.steps == 0
    nearby = draw("private complex", lam=1.501)
    assert dc.solve(nearby, init=cold.x).steps < dc.solve(nearby).steps
    stopped = dc.solve(problem, max_steps=2, history=True)
    for init in (stopped, 0 * I4, problem.cap, 100 * I4, (-I4).tolist(), np.nan * I4):
        assert_solves(problem, dc.solve(problem, init=init), cold.x)


def test_history_has_one_entry_for_each_step():
    # Any first step meets this tolerance.
    solution = dc.solve(draw("private complex"), tol=1e6, max_steps=2, history=True)
    assert solution.steps == 1
    for record, final in zip(solution.history, ("value", "residual", "lower_bound"), strict=True):
        np.testing.assert_array_equal(np.isfinite(record), [True, False])
        assert_trees_close(record[0], getattr(solution, final), 1e-9)


@pytest.mark.parametrize("family", ONE_OF_EACH)
def test_early_stop_is_feasible_and_not_converged(family):
    problem = draw(family)
    solution = dc.solve(problem, max_steps=2, history=True)
    assert int(solution.status) == dc.Status.MAX_STEPS
    assert int(solution.optimality) == dc.Optimality.UNKNOWN
    assert not solution.converged
    assert "max_steps" in solution.message
    assert solution.steps == 2
    assert solution.residual > 1e-8
    assert violation(problem, solution.x) <= 1e-13
    assert_trees_close(solution.value, objective(problem, solution.x), 1e-11)
    assert solution.value <= solution.history.value[-1] + 1e-12


@pytest.mark.parametrize("family", FAMILIES)
def test_unreachable_tolerance_stalls_at_the_right_answer(family):
    solution = dc.solve(draw(family), tol=1e-30)
    assert int(solution.status) == dc.Status.STALLED
    assert "tol" in solution.message
    assert violation(draw(family), solution.x) <= 1e-13
    assert_trees_close(solution.value, dc.solve(draw(family)).value, 1e-9)


def test_a_common_message_is_solved_at_a_gain_whose_square_overflows():
    # At high gain, scaling H₁ by s adds (α − 1) n log s² to the value.
    far, near = (dc.solve(draw("common complex", h1=gain * I4)) for gain in (1e200, 1e8))
    assert far.converged
    assert_trees_close(far.value, near.value + (0.9 - 1) * 4 * 2 * np.log(1e192), 1e-9)
    # The reciprocal of this one is subnormal. The channel must not pass for zero.
    assert dc.solve(draw("common complex", h1=1e308 * I4)).value < far.value


def test_overflow_is_a_breakdown_with_a_feasible_point():
    problem = draw("private complex", h1=1e200 * I4)
    solution = dc.solve(problem)
    assert int(solution.status) == dc.Status.BREAKDOWN
    assert int(solution.optimality) == dc.Optimality.UNKNOWN
    assert np.isnan(solution.value)
    assert violation(problem, solution.x) <= 1e-13


def test_common_problem_with_two_minima_finds_the_lower_one():
    # In each coordinate (X, Y) = (0, 0) gives ½ log 10, and (0, 4) is a higher local minimum.
    problem = dc.CommonBroadcast(0.1 * I4, I4, 4 * I4, alpha=0.5, beta=1, lam=20)
    solution = dc.solve(problem)
    assert_solves(problem, solution, (0 * I4, 0 * I4))
    assert_trees_close(solution.value, 2 * np.log(10), 1e-9)
    assert int(solution.optimality) == dc.Optimality.LOCAL


def test_optimality_tells_three_cases_apart():
    for seed in range(5):
        assert int(dc.solve(draw("common complex", seed)).optimality) == dc.Optimality.PROVEN
    # At this weight the allowance for rounding alone is more than a proof may leave.
    assert int(dc.solve(draw("common complex", lam=1e10), tol=1e-7).optimality) == dc.Optimality.KKT
    trapped = dc.solve(
        draw("common complex", h1=3 * I4, h2=I4, cap=4 * I4, alpha=0.5, beta=1, lam=20)
    )
    assert int(trapped.optimality) == dc.Optimality.LOCAL


@pytest.mark.parametrize("weights", [(0.9, 0.6, 1.5), (1, 1, 2), (2, 0.5, 1)])
def test_rayleigh_instances_with_a_common_message_are_proven(weights):
    given = dict(zip(("alpha", "beta", "lam"), weights, strict=True))
    for seed, power in enumerate(np.logspace(-1, 4.5, 30)):
        solution = dc.solve(draw("common complex", seed, cap=power / 4 * I4, **given))
        assert int(solution.optimality) == dc.Optimality.PROVEN


def test_equal_outer_weights_need_one_start():
    problem = draw("common complex", beta=0.9)
    solution = dc.solve(problem)
    assert int(solution.optimality) == dc.Optimality.PROVEN
    assert solution.steps == dc.solve(problem, starts=1).steps


def test_every_code_has_its_own_message():
    codes = [*dc.Status, *dc.Optimality]
    assert len({code.message for code in codes}) == len(codes)


def test_repr_is_short_and_says_what_happened():
    problem = draw("common real")
    assert "cap=float64[4, 4], alpha=0.9" in repr(problem)
    text = repr(dc.solve(problem))
    assert "x: (float64[4, 4], float64[4, 4])" in text
    assert "status: CONVERGED" in text
    assert f"value: {float(dc.solve(problem).value):.10g}" in text
    assert len(text.splitlines()) <= 12
    assert "status: int32[]" in repr(jax.eval_shape(dc.solve, problem))
    assert "status: 0" in repr(jax.tree.map(np.mean, dc.solve(problem)))


def test_problems_and_solutions_survive_pickling():
    problem = draw("brascamp_lieb")
    copy, solution = pickle.loads(pickle.dumps((problem, dc.solve(problem))))
    assert_trees_close(dc.solve(copy), solution, 0)
