"""The methods and kernels that only large instances use."""

import jax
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
