"""An upper bound on the secrecy capacity, by channel enhancement (Liu and Shamai, 2009).

Let F be the gradient of the secrecy rate f at Z, plus any M ⪰ 0 that makes F ⪰ 0. Raising Bob's
gain so that his gradient grows by M makes the rate concave, so it lies below its tangent plane:

    capacity ≤ f(Z) − logdet(I − M(Z + ZG_bZ)) + max over feasible Y of ⟨F, Y − Z⟩,

with G_b = H_bᴴH_b. The functions return this bound less f(Z). See docs/how/proofs.md.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from dcprox_jax._linalg import (
    adjoint,
    congruence,
    eigh,
    epsilon,
    eye,
    gram,
    hermitian,
    inner,
    matmul,
    positive_factor,
    row_basis,
    trace,
    whitener,
)


def _gradient(bob: Array, eve: Array, z: Array) -> Array:
    """Of the secrecy rate: Hᴴ(I + HZHᴴ)⁻¹H for Bob, less the same for Eve."""

    def slope(h: Array) -> Array:
        w, _ = whitener(eye(h) + hermitian(congruence(h, z)))
        return gram(adjoint(matmul(w, h)))

    return slope(bob) - slope(eve)


def _gap(
    bob: Array,
    z: Array,
    gradient: Array,
    enhancement: Array,
    prices: Array,
    cost: Array,
    power: Any,
) -> Array:
    """The bound less f(Z), for M = EEᴴ with E the `enhancement`.

    Every feasible Z must have ⟨prices, Z⟩ ≤ cost and tr Z ≤ power. Then ⟨F, Z⟩ is at most
    cost + power × the largest eigenvalue of F − prices.
    """
    overlap = matmul(z, enhancement)
    spent = hermitian(matmul(adjoint(enhancement), overlap)) + gram(adjoint(matmul(bob, overlap)))
    gradient += gram(enhancement)
    shortfall = jnp.maximum(jnp.max(eigh(gradient - prices)[0]), 0)
    gap = cost + shortfall * power - inner(gradient, z) - whitener(eye(z) - spent)[1]
    return jnp.where(jnp.isfinite(gap), jnp.maximum(gap, 0), jnp.inf)


def gap_under_budget(bob: Array, eve: Array, z: Array, per_antenna: bool) -> Array:
    """For a limit of one on the trace of Z, or on each diagonal entry."""
    gradient = _gradient(bob, eve, z)
    spent = jnp.real(jnp.diagonal(matmul(gradient, z)))
    levels = jnp.maximum(spent if per_antenna else jnp.sum(spent, keepdims=True), 0)
    # Where the prices are all one, the optimal gradient is negative only on the null space of Z.
    scale = jnp.sqrt(levels + epsilon(z) ** 0.5 * jnp.max(levels) + epsilon(z) ** 2)
    enhancement = scale[:, None] * positive_factor(-gradient / scale[:, None] / scale[None, :])
    return _gap(bob, z, gradient, enhancement, levels * eye(z), jnp.sum(levels), len(levels))


def gap_under_limits(
    bob: Array, eve: Array, q: Array, matrices: Array, limits: Array, multipliers: Array
) -> Array:
    """For the limits ⟨A, Q⟩ ≤ limit, with A ⪰ 0. It is infinite unless they confine Q."""

    def summed(weights: Array) -> Array:
        return jnp.sum(weights[:, None, None] * matrices, axis=0)

    # Remove the directions that a zero limit forbids. Then change variables so that Σ A/limit = I,
    # which bounds tr Z by the number of positive limits.
    is_positive, sizes = limits > 0, trace(matrices)
    forbidden = gram(row_basis(summed(jnp.where(is_positive | (sizes == 0), 0, 1 / sizes))))
    allowed = eye(q) - forbidden
    metric = congruence(allowed, summed(jnp.where(is_positive, 1 / limits, 0)))
    metric += jnp.where(trace(forbidden) > len(q) - 0.5, 1, trace(metric)) * forbidden
    w, _ = whitener(hermitian(metric))
    root, z = matmul(allowed, adjoint(w)), hermitian(congruence(matmul(w, metric), q))
    bob, eve, multipliers = (
        matmul(bob, root),
        matmul(eve, root),
        jnp.where(is_positive, multipliers, 0),
    )
    prices = hermitian(congruence(adjoint(root), summed(multipliers)))
    gradient = _gradient(bob, eve, z)
    enhancement = positive_factor(prices - gradient)  # of the multiplier of Z ⪰ 0
    return _gap(
        bob, z, gradient, enhancement, prices, jnp.sum(multipliers * limits), jnp.sum(is_positive)
    )
