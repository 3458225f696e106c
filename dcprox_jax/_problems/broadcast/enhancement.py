"""Channel enhancement: the dual of min −logdet(I + G₁Z) + λ logdet(I + G₂Z) over 0 ⪯ Z ⪯ I.

Here Gₖ = HₖᴴHₖ. docs/proofs.md derives the bound.
"""

import jax.numpy as jnp
from jax import Array

from ..._linalg import (
    adjoint,
    eigh,
    epsilon,
    eye,
    gram,
    matmul,
    positive_factor,
    row_whitener,
    squared_norm,
    whitener,
)


def rate(h: Array) -> Array:
    """logdet(I + HHᴴ)."""
    return row_whitener(jnp.hstack([eye(h), h]))[1]


def uncapped_minimum(ratios: Array, lam: Array) -> Array:
    """The bound's share from modes where G₁ is `ratios` times λQ."""
    inverse = 1 / jnp.maximum(ratios, 1)
    excess = jnp.maximum(lam - 1, epsilon(lam) ** 2)
    return jnp.sum(jnp.log(inverse) + excess * jnp.log1p((1 - inverse) / excess))


def lower_bound(h1: Array, h2: Array, lam: Array, factor: Array, cap_multiplier: Array) -> Array:
    """A bound on the minimum for any `cap_multiplier`. It is tight when Z = UUᴴ is optimal.

    `factor` is U and `cap_multiplier` is −UᴴFU, with F the gradient at Z. The enhanced gain Q is
    built as G₂ plus a Gram matrix, so rounding cannot make it infeasible.
    """
    size = squared_norm(h1) + squared_norm(h2) + jnp.finfo(lam.dtype).tiny ** 0.5
    push = matmul(factor, positive_factor(cap_multiplier / lam))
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
    return jnp.fmax(cost + uncapped_minimum(ratios, lam), -rate(h1))
