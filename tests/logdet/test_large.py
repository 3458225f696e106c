"""The methods and kernels that only large instances use."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl

import dcprox_jax as dc
from benchmarks.accuracy import hard
from dcprox_jax._runtime import threads
from tests.instances import adjoint, assert_trees_close, normal, objective, violation, wishart


@pytest.mark.parametrize("lam", [1, 1.00001, 1.01, 1.5, 100])
def test_private_sweeps_reach_their_bound_in_few_steps(lam):
    rng = np.random.default_rng(0)
    problem = dc.PrivateBroadcast(*(wishart(rng, 16) for _ in range(3)), lam)
    solution = dc.solve(problem)
    assert solution.converged
    assert solution.steps <= 12
    assert_trees_close(objective(problem, solution.x), solution.lower_bound, 1e-9)


def test_private_sweeps_on_hard_input():
    problem = hard.FAMILIES["private/12x12"](np.random.default_rng(0), 64)
    found = hard.sweep(problem, rivals=False, chunk_size=64)
    assert found.solution.converged.all()
    assert not found.wrong.any()
    assert found.proven.mean() > 0.9


@pytest.mark.parametrize("snr_db", [0, 20, 35, 50])  # the first is solved in single precision
@pytest.mark.parametrize("lam", [1.1, 10])
def test_common_problem_takes_few_steps_at_any_gain(snr_db, lam):
    n, alpha, beta = 24, 0.9, 0.6
    channels = normal(np.random.default_rng(snr_db), (2, n, n))
    cap = 10 ** (snr_db / 10) / n * np.eye(n)
    problem = dc.CommonBroadcast.from_channels(*channels, cap, alpha, beta, lam)
    solution = dc.solve(problem, max_steps=80)
    assert solution.converged
    assert int(solution.optimality) == dc.Optimality.PROVEN
    assert violation(problem, solution.x) <= 1e-13

    def slope(z, first, second):
        a, b = (adjoint(h) @ np.linalg.solve(np.eye(n) + h @ z @ adjoint(h), h) for h in channels)
        return first * a + second * b

    # At a KKT point the cap's price lies below each block's gradient, and meets it on the block.
    x, y = map(np.asarray, solution.x)
    outer = slope(x + y, alpha, -beta)
    inner = outer + slope(x, -1, lam)
    price = (x @ inner + y @ outer) / cap[0, 0]
    for gradient in (inner, outer, 0):
        excess = gradient - (price + adjoint(price)) / 2
        assert np.linalg.eigvalsh(excess)[0] >= -1e-6 * np.linalg.norm(inner, 2)


def common_channels(seed, live_rows, *weights):
    channels = normal(np.random.default_rng(seed), (2, 24, 24))
    channels[:, live_rows:] = 0
    return dc.CommonBroadcast.from_channels(*channels, np.eye(24) / 4, *weights)


@pytest.mark.parametrize("live_rows", [24, 14, 6])  # with 6, half of the directions are unheard
def test_common_sweeps_alone_agree_with_newtons_method(live_rows):
    problem = common_channels(0, live_rows, 0.9, 0.6, 1.5)
    swept = dc.solve(problem)
    assert swept.converged
    assert swept.steps <= 12
    assert violation(problem, swept.x) <= 1e-13
    newton = dc.solve(problem, init=(problem.cap / 3, problem.cap / 3))
    assert newton.converged
    assert_trees_close(objective(problem, swept.x), newton.value, 1e-11)


@pytest.mark.parametrize(
    "weights", [(0.9, 0.6, 1), (0.6, 0.6, 1.5), (0, -1, 2), (3, 2, 1.5), (2, 0.2, 5), (0.5, 1, 2)]
)
def test_weights_that_sweeps_cannot_take_are_solved(weights):
    problem = common_channels(1, 24, *weights)
    solution = dc.solve(problem)
    assert solution.converged
    assert violation(problem, solution.x) <= 1e-13
    assert_trees_close(objective(problem, solution.x), solution.value, 1e-11)


def test_the_common_sweeps_jacobian_matches_differences():
    problem = common_channels(2, 24, 0.9, 0.6, 1.5)

    @jax.jit
    def both(problem):
        sweeps = problem._fixed_point(problem._whiten()[0])
        state = sweeps.start._replace(line2=1.1 * sweeps.start.line2)  # the start is at a kink
        change = jax.tree.map(jnp.subtract, sweeps.apply(state).image, state)
        ends = jax.vmap(
            lambda t: sweeps.apply(jax.tree.map(lambda a, d: a + t * d, state, change)).image
        )(np.array([1e-6, -1e-6]))
        jacobian = sweeps.apply(state).jacobian()
        return [(a[0] - a[1]) / 2e-6 for a in ends], jacobian.leave(jacobian.change)

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        expected, found = both(problem)
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_large_kernels_lower_for_accelerators_in_full_precision():
    problem = jax.eval_shape(lambda k: dc.synthetic.wishart(k, 130, common=True), jax.random.key(0))
    program = jax.jit(lambda problem: dc.solve(problem).value)
    with jax.default_matmul_precision("bfloat16"):
        lines = jax.export.export(program, platforms=["cuda"])(problem).mlir_module().splitlines()
    dots = [line for line in lines if "stablehlo.dot_general" in line]
    assert any("f32" in dot for dot in dots)
    assert all("precision = [HIGHEST, HIGHEST]" in dot for dot in dots)


def lapack_threads():
    return [library["num_threads"] for library in threads._libraries().info()]


def test_the_thread_limit_is_lifted_after_overlapping_calls_and_errors(monkeypatch):
    monkeypatch.setattr("os.cpu_count", lambda: 2)
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = lapack_threads()
        first, second = (threads.lapack_on_half_the_cores() for _ in range(2))
        first.__enter__()
        second.__enter__()
        assert set(lapack_threads()) <= {1}
        first.__exit__(ValueError, ValueError(), None)
        second.__exit__(None, None, None)
        assert lapack_threads() == before
