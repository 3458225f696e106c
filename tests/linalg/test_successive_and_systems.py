"""Each kernel runs once through the library, on 2 matrices, and once across a batch of 20."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.accuracy.hard_instances import adjoint, normal
from dcprox_jax._linalg import largest_eigenvalue, solve_definite, whiten_successively
from dcprox_jax._runtime.tracing import standard_settings

RNG = np.random.default_rng(0)
each_kernel = pytest.mark.parametrize("count", [2, 20])


@each_kernel
def test_successive_whitening_is_accurate_for_faint_and_dependent_signals(count):
    signals = normal(RNG, count, 4, 3)
    run = jax.jit(standard_settings(lambda f: (found := whiten_successively(f), found.information)))
    found, _ = jax.device_get(run(signals))
    lower = np.linalg.cholesky(np.eye(4) + signals @ adjoint(signals))
    assert_allclose(found.whitener, np.linalg.inv(lower), atol=1e-13)
    assert_allclose(found.signals, found.whitener @ signals, atol=1e-13)
    for scale in (1e-15, 1e6):
        exact = np.log1p(np.linalg.svd(scale * signals, compute_uv=False) ** 2).sum(axis=1)
        assert_allclose(np.sum(run(scale * signals)[1], axis=1), exact, rtol=1e-10)


@each_kernel
def test_definite_systems(count):
    root, targets = RNG.normal(size=(count, 10, 12)), RNG.normal(size=(count, 10, 3))
    solution = jax.jit(standard_settings(solve_definite))(root @ root.mT, targets)
    assert_allclose(root @ root.mT @ np.asarray(solution), targets, atol=1e-11)


@pytest.mark.parametrize("n", [1, 2, 3])
def test_largest_eigenvalue(n):
    a = normal(RNG, 5, n, n)
    found = jax.jit(standard_settings(largest_eigenvalue))(a + adjoint(a))
    assert_allclose(found, np.linalg.eigvalsh(a + adjoint(a))[:, -1], atol=1e-13)
