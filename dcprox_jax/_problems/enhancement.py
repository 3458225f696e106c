"""Channel enhancement: the dual of min −logdet(I + G₁Z) + λ logdet(I + G₂Z) over 0 ⪯ Z ⪯ I.

Here Gₖ = HₖᴴHₖ. docs/bounds.md derives the bound, and docs/methods.md the sweep.
"""

import jax.numpy as jnp
from jax import Array

from .._linalg import (
    adjoint,
    eigh,
    epsilon,
    eye,
    gram,
    hermitian,
    matmul,
    positive_factor,
    row_whitener,
    squared_norm,
    whitener,
)
from .._sets import Partition
from .base import FixedPoint, Sweep
from .form import Point


def rate(h: Array) -> Array:
    """logdet(I + HHᴴ)."""
    return row_whitener(jnp.hstack([eye(h), h]))[1]


def _uncapped_minimum(ratios: Array, lam: Array) -> Array:
    """The bound's share from modes where G₁ is `ratios` times λQ."""
    inverse = 1 / jnp.maximum(ratios, 1)
    excess = jnp.maximum(lam - 1, epsilon(lam) ** 2)
    return jnp.sum(jnp.log(inverse) + excess * jnp.log1p((1 - inverse) / excess))


def lower_bound(h1: Array, h2: Array, lam: Array, factor: Array, pressure: Array) -> Array:
    """A bound on the minimum for any `pressure`. It is tight when Z = UUᴴ is optimal.

    `factor` is U and `pressure` is −UᴴFU, with F the gradient at Z. The enhanced gain Q is built
    as G₂ plus a Gram matrix, so rounding cannot make it infeasible.
    """
    size = squared_norm(h1) + squared_norm(h2) + jnp.finfo(lam.dtype).tiny ** 0.5
    push = matmul(factor, positive_factor(pressure / lam))
    # An error in a direction that neither receiver hears would tilt the range of Q off that of G₁.
    faint = jnp.sqrt(epsilon(lam) ** 1.25 * size)
    unheard = faint * row_whitener(jnp.hstack([faint * eye(push), adjoint(h1), adjoint(h2)]))[0]
    push -= matmul(adjoint(unheard), matmul(unheard, push))
    seen = matmul(h2, push)
    w, logdet = whitener(eye(push) - gram(adjoint(push)) - gram(adjoint(seen)))
    boost = matmul(push + matmul(adjoint(h2), seen), adjoint(w))
    usable = jnp.isfinite(logdet)
    # Directions that neither receiver hears would make the pencil singular.
    floor = epsilon(lam) ** 1.5 * size
    enhanced = jnp.sqrt(lam) * jnp.hstack([adjoint(h2), jnp.where(usable, boost, 0)])
    enhanced = jnp.hstack([enhanced, jnp.sqrt(floor) * eye(push)])
    w, _ = row_whitener(jnp.hstack([adjoint(h1), enhanced]))
    first, second = matmul(w, adjoint(h1)), matmul(w, enhanced)
    modes = adjoint(eigh(gram(first))[1])
    ratios = squared_norm(matmul(modes, first), 1) / squared_norm(matmul(modes, second), 1)
    cost = lam * jnp.where(usable, logdet, 0) - len(push) * floor
    return jnp.fmax(cost + _uncapped_minimum(ratios, lam), -rate(h1))


def _excess(noise: Array, gains: Array) -> tuple[Array, Array]:
    """E such that N − EEᴴ is the smaller of N and G⁻¹, and the eigenvalues of GN. G is diagonal."""
    heard = noise * jnp.sqrt(gains)
    values, vectors = eigh(jnp.sqrt(gains)[:, None] * heard)
    values = jnp.maximum(values, 1)
    return matmul(heard, vectors * (jnp.sqrt(values - 1) / values)), values


def sweeps(h1: Array, h2: Array, lam: Array) -> FixedPoint:
    """Block ascent on the dual. The state is the first receiver's enhanced noise."""
    eps = epsilon(lam)
    capped = jnp.sqrt(lam) * matmul(row_whitener(jnp.hstack([eye(h2), h2]))[0], h2)
    both = jnp.hstack([adjoint(h1), adjoint(capped)])
    size = squared_norm(both) + jnp.finfo(lam.dtype).tiny ** 0.5
    both = jnp.hstack([both, jnp.sqrt(eps * size) * eye(h1, 1)])
    # In the coordinates that `w` leads to, both gains are diagonal and add up to I. So every
    # enhanced noise of interest is of order one.
    w, _ = row_whitener(both)
    w = matmul(adjoint(eigh(gram(matmul(w, adjoint(h1))))[1]), w)
    first, second = (squared_norm(matmul(w, adjoint(h)), 1) for h in (h1, capped))
    cap = gram(matmul(matmul(w, both), adjoint(both)))
    stretch = lam / jnp.maximum(lam - 1, eps)
    error_scale = stretch / jnp.sqrt(len(w)) / jnp.minimum(size, 1)
    noise = 16 * eps * lam * (len(w) + jnp.real(jnp.trace(cap)))

    def apply(noise1: Array) -> Sweep:
        noise2 = noise1 + cap * (1 - 1 / lam) - gram(_excess(noise1 + cap, second)[0])
        primal, ratios = _excess(noise2, first)
        image = hermitian(noise2 - gram(primal))
        bound = lam * (whitener(noise2)[1] - whitener(noise2 + cap / lam)[1])
        bound += _uncapped_minimum(ratios, lam)
        error = error_scale * jnp.sqrt(squared_norm(image - noise1))
        return Sweep(image, -bound, noise, error, primal)

    def point(primal: Array) -> Point:
        return (Partition(2).repair([stretch * gram(matmul(adjoint(w), primal))]),)

    # The first gain, G₁ + λG₂, exceeds G₂, as the dual requires.
    uncapped = lam * gram(matmul(w, adjoint(h2))) - jnp.diag(second)
    start = gram(adjoint(whitener(eye(w) + uncapped)[0]))
    return FixedPoint(start, apply, point, patience=40)
