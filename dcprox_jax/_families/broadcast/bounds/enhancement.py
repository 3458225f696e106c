"""Channel enhancement: a lower bound on −logdet(I + G₁Z) + λ logdet(I + G₂Z) over 0 ⪯ Z ⪯ I.

Here Gₖ = HₖᴴHₖ, with Hₖ of shape (receive, n). Raise G₂ to any Q ⪰ G₂ and drop the cap. The problem
then separates in the generalised eigenvectors of (G₁, λQ), and

    minimum ≥ −λ[logdet(I + Q) − logdet(I + G₂)] + `uncapped_minimum`.

The idea is that of Weingarten, Steinberg and Shamai (2006). docs/how/proofs.md derives it.
"""

import jax.numpy as jnp
from jax import Array

from dcprox_jax._linalg import (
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
    """Σ (λ − 1) log(1 + (1 − 1/r)/(λ − 1)) − log r, over the eigenvalues r > 1 of (G₁, λQ)."""
    inverse = 1 / jnp.maximum(ratios, 1)
    excess = jnp.maximum(lam - 1, epsilon(lam) ** 2)
    return jnp.sum(jnp.log(inverse) + excess * jnp.log1p((1 - inverse) / excess))


def lower_bound(h1: Array, h2: Array, lam: Array, factor: Array, cap_multiplier: Array) -> Array:
    """A bound on the minimum for any `cap_multiplier`. It is tight when Z = UUᴴ is optimal.

    `factor` is U and `cap_multiplier` is −UᴴFU, with F the gradient at Z. The enhanced gain Q is
    built as G₂ plus a Gram matrix, so rounding cannot make it infeasible.
    """
    size = squared_norm(h1) + squared_norm(h2) + jnp.finfo(lam.dtype).tiny ** 0.5
    # With M/λ = RRᴴ the cap's multiplier, the best Q has (I + Q)⁻¹ = (I + G₂)⁻¹ − RRᴴ.
    root = matmul(factor, positive_factor(cap_multiplier / lam))
    # An error in a direction that neither receiver hears would move the range of Q off that of G₁.
    threshold = jnp.sqrt(epsilon(lam) ** 1.25 * size)
    null_space = (
        threshold * row_whitener(jnp.hstack([threshold * eye(root), adjoint(h1), adjoint(h2)]))[0]
    )
    root -= matmul(adjoint(null_space), matmul(null_space, root))
    received = matmul(h2, root)
    w, logdet = whitener(eye(root) - gram(adjoint(root)) - gram(adjoint(received)))
    added = matmul(root + matmul(adjoint(h2), received), adjoint(w))  # Q = G₂ + its Gram matrix
    usable = jnp.isfinite(logdet)  # far from the solution that Q may not exist, and G₂ serves
    # Directions that neither receiver hears would make the pencil singular.
    floor = epsilon(lam) ** 1.5 * size
    enhanced = jnp.sqrt(lam) * jnp.hstack([adjoint(h2), jnp.where(usable, added, 0)])
    enhanced = jnp.hstack([enhanced, jnp.sqrt(floor) * eye(root)])
    w, _ = row_whitener(jnp.hstack([adjoint(h1), enhanced]))
    first, second = matmul(w, adjoint(h1)), matmul(w, enhanced)
    modes = adjoint(eigh(gram(first))[1])
    ratios = squared_norm(matmul(modes, first), 1) / squared_norm(matmul(modes, second), 1)
    cost = lam * jnp.where(usable, logdet, 0) - len(root) * floor
    return jnp.fmax(cost + uncapped_minimum(ratios, lam), -rate(h1))
