"""A slice of `benchmarks.accuracy.hard`, and instances of kinds that have gone wrong."""

import re

import jax
import numpy as np
import pytest

import dcprox_jax as dc
from benchmarks.accuracy import hard, hard_instances

CHUNK = 256


@pytest.mark.parametrize("family", ["private/2x3", "common/covariances", "brascamp_lieb"])
def test_hard_input_converges_and_is_right(family):
    problem = hard.FAMILIES[family](np.random.default_rng(0), CHUNK)
    found = hard.sweep(problem, rivals=False, chunk_size=CHUNK)
    assert found.solution.converged.all()
    assert not found.wrong.any()
    if "common" in family:
        proven = found.solution.optimality == dc.Optimality.PROVEN
        assert proven[np.asarray(problem.alpha >= problem.beta)].mean() > 0.95
    else:
        assert found.proven.mean() > 0.98


def test_the_common_bound_holds_in_extended_precision_however_early_the_solver_stops():
    problem = hard.FAMILIES["common/covariances"](np.random.default_rng(0), CHUNK)
    options = {"starts": 1, "chunk_size": CHUNK}  # with β > α, some then end at a higher minimum
    ends = [dc.solve_batch(problem, tol=tol, **options) for tol in (0.3, 1e-2, 1e-5, 1e-8)]
    least, rounding = hard.objective(problem, ends[-1].x)
    assert np.mean(ends[0].value > least + 1e-3) > 0.2
    for end in ends:
        assert np.all(end.lower_bound <= least + 4 * rounding)


def solve_2x3(h1, h2, power, lam):
    cap = power[:, None, None] * np.eye(3)
    return dc.solve_batch(dc.PrivateBroadcast.from_channels(h1, h2, cap, lam), chunk_size=CHUNK)


def test_high_snr_with_nearly_equal_weights_does_not_stall():
    rng = np.random.default_rng(1)
    h1, h2 = hard_instances.normal(rng, 2, CHUNK, 2, 3)
    power, excess = 10 ** rng.uniform(4, 6, CHUNK), 10 ** rng.uniform(-7, 0, CHUNK)
    assert solve_2x3(h1, h2, power, 1 + excess).converged.all()


def test_the_bound_is_tight_for_rank_one_channels():
    rng = np.random.default_rng(2)
    h1, h2 = hard_instances.normal(rng, 2, CHUNK, 2, 1) @ hard_instances.normal(rng, 2, CHUNK, 1, 3)
    power, lam = 10 ** rng.uniform(-2, 3, CHUNK), 10 ** rng.uniform(0, 3, CHUNK)
    assert np.max(solve_2x3(h1, h2, power, lam).gap) < 1e-6


@pytest.mark.parametrize("snr_db", [0, 20, 30])
def test_single_precision_takes_at_most_twice_the_steps(snr_db):
    h = hard_instances.normal(np.random.default_rng(3), 2, CHUNK, 2, 3).astype("c8")
    power, lam = np.full(CHUNK, 10 ** (snr_db / 10) / 3), np.full(CHUNK, 1.5)
    double = solve_2x3(*h.astype("c16"), power, lam)
    cap = (power[:, None, None] * np.eye(3)).astype("f4")
    single = dc.solve_batch(dc.PrivateBroadcast.from_channels(*h, cap, lam), chunk_size=CHUNK)
    assert single.converged.all()
    np.testing.assert_allclose(single.value, double.value, rtol=1e-4, atol=1e-4)
    assert np.mean(np.asarray(single.steps)) <= 2 * np.mean(np.asarray(double.steps))


BATCHES = {
    "solve": lambda key: jax.vmap(dc.solve)(dc.synthetic.spread(key, 40, batch=7)),
    "secrecy": lambda key: jax.vmap(lambda h: dc.secrecy_capacity(*h, antenna_power=np.ones(6)))(
        jax.random.normal(key, (7, 2, 6, 6))
    ),
    "constant": lambda key: jax.vmap(lambda b: dc.brascamp_lieb_constant(list(b), [1, 1]))(
        jax.random.normal(key, (7, 2, 20, 40))
    ),
}


@pytest.mark.parametrize("name", BATCHES)
def test_no_lapack_batch_is_large_enough_to_be_split_between_threads(name):
    # Such calls can deadlock XLA's thread pool, so this reads the program rather than running it.
    program = jax.jit(lambda seed: jax.tree.leaves(BATCHES[name](jax.random.key(seed))))
    program = jax.export.export(program, platforms=["cpu"])(0)
    calls = [line for line in program.mlir_module().splitlines() if "@lapack" in line]
    assert calls
    for shape in re.findall(r"tensor<(\d+)x(\d+)x(\d+)x", "".join(calls)):
        batch, rows, columns = map(int, shape)
        # jaxlib splits a batch from 200,000 operations on.
        assert batch == 1 or 40 * batch * rows * columns * max(rows, columns) < 200_000
