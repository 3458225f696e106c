"""Each step of the argument in docs/how/proofs.md, by quadrature in NumPy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad_vec

from benchmarks.accuracy.rate_checks import information
from dcprox_jax._families.broadcast import mean_value
from dcprox_jax._runtime.tracing import standard_settings
from tests.instances import adjoint, normal

N = 3


def split(rng, ranks):
    """Factors of three matrices of these ranks, which add up to I."""
    factors = normal(rng, (3, N, N), True) * (np.arange(N) < np.array(ranks)[:, None, None])
    return np.linalg.solve(np.linalg.cholesky((factors @ adjoint(factors)).sum(0)), factors)


def slopes(h, z):
    return adjoint(h) @ np.linalg.solve(np.eye(h.shape[1]) + h @ z @ adjoint(h), h)


def mean_step(h, z, other):
    step, (first, second) = other - z, slopes(h, z)

    def at(t):
        return step @ np.linalg.inv(np.eye(N) + (t * first + (1 - t) * second) @ step)

    return quad_vec(at, 0, 1, epsabs=1e-11)[0]


def is_below(a, b):
    return np.linalg.eigvalsh(b - a).min() > -1e-8


@jax.jit
@standard_settings
def interval_and_fall(h, factors, signs, rows):
    interval = mean_value.Interval.at(h, mean_value.expanded(h, factors[0])[1], factors)
    gradient, zero = mean_value.Gradient(signs, rows), 0 * signs[0]
    return interval, interval.largest_decrease(gradient, mean_value.Shift(gradient, zero, zero))


@pytest.mark.parametrize("seed", range(12))
def test_the_theorem_and_the_coupling_of_two_layers(seed):
    rng = np.random.default_rng(seed)
    h = normal(rng, (2, 2, N), True) * 10 ** rng.uniform(-1, 1.3, (2, 1, 1))
    (u, v, s), far = split(rng, (2, 1 + seed % 2, 1)), split(rng, (1 + seed % 3, 1, 1))
    x, y, (far_x, far_y, _) = u @ adjoint(u), v @ adjoint(v), far @ adjoint(far)
    inner, outer = mean_step(h, x, far_x), mean_step(h, x + y, far_x + far_y)

    pairs = zip(h, slopes(h, x), strict=True)
    rest = [information(a, far_x) - information(a, x) - np.vdot(j, inner).real for a, j in pairs]
    assert_allclose(rest[0], rest[1], atol=1e-8)
    assert rest[0] > -1e-8
    assert is_below(inner, far_x - x)
    null = np.linalg.svd(y)[0][:, 1 + seed % 2 :]
    assert is_below(adjoint(null) @ inner @ null, adjoint(null) @ outer @ null)

    signs, rows = np.array([1.0, -1, 1]), normal(rng, (3, N), True)
    slack = np.linalg.qr(adjoint(np.hstack([v, s])), "r").conj().T
    (columns, lengths), fall = jax.device_get(
        interval_and_fall(h, np.stack([u, slack]), signs, rows)
    )
    below, above = columns * lengths[:, None] @ adjoint(columns)
    assert is_below(-below, inner)
    assert is_below(inner, above)
    # The least ⟨R, Δ⟩ over the interval, in the textbook's form.
    gradient, root = adjoint(rows) * signs @ rows, np.linalg.cholesky(above + below)
    least = np.linalg.eigvalsh(adjoint(root) @ gradient @ root).clip(max=0).sum()
    assert_allclose(-fall, least - np.vdot(gradient, below).real, rtol=1e-9)
