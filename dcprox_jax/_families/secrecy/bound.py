"""How far the secrecy capacity can lie above a rate, by channel enhancement (docs/how/proofs.md)."""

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
    def slope(h: Array) -> Array:
        w, _ = whitener(eye(h) + hermitian(congruence(h, z)))
        return gram(adjoint(matmul(w, h)))

    return slope(bob) - slope(eve)


def _gap(
    bob: Array, z: Array, gradient: Array, boost: Array, prices: Array, cost: Array, power: Any
) -> Array:
    """Every feasible Z has ⟨prices, Z⟩ ≤ cost and tr Z ≤ power.

    Adding the square of `boost` to Bob's slope must make him the stronger everywhere.
    """
    overlap = matmul(z, boost)
    spent = hermitian(matmul(adjoint(boost), overlap)) + gram(adjoint(matmul(bob, overlap)))
    gradient += gram(boost)
    surcharge = jnp.maximum(jnp.max(eigh(gradient - prices)[0]), 0)
    gap = cost + surcharge * power - inner(gradient, z) - whitener(eye(z) - spent)[1]
    return jnp.where(jnp.isfinite(gap), jnp.maximum(gap, 0), jnp.inf)


def gap_under_budget(bob: Array, eve: Array, z: Array, per_antenna: bool) -> Array:
    """For a limit of one on the trace of Z, or on each diagonal entry."""
    gradient = _gradient(bob, eve, z)
    spent = jnp.real(jnp.diagonal(matmul(gradient, z)))
    levels = jnp.maximum(spent if per_antenna else jnp.sum(spent, keepdims=True), 0)
    # Where the prices are all one, the optimal gradient is negative only on the null space of Z.
    scale = jnp.sqrt(levels + epsilon(z) ** 0.5 * jnp.max(levels) + epsilon(z) ** 2)
    boost = scale[:, None] * positive_factor(-gradient / scale[:, None] / scale[None, :])
    return _gap(bob, z, gradient, boost, levels * eye(z), jnp.sum(levels), len(levels))


def gap_under_limits(
    bob: Array, eve: Array, q: Array, matrices: Array, limits: Array, multipliers: Array
) -> Array:
    """For the limits ⟨A, Q⟩ ≤ limit, with A ⪰ 0. It is infinite unless they confine Q."""

    def summed(weights: Array) -> Array:
        return jnp.sum(weights[:, None, None] * matrices, axis=0)

    is_open, sizes = limits > 0, trace(matrices)
    barred = gram(row_basis(summed(jnp.where(is_open | (sizes == 0), 0, 1 / sizes))))
    allowed = eye(q) - barred
    ceiling = congruence(allowed, summed(jnp.where(is_open, 1 / limits, 0)))
    ceiling += jnp.where(trace(barred) > len(q) - 0.5, 1, trace(ceiling)) * barred
    w, _ = whitener(hermitian(ceiling))
    root, z = matmul(allowed, adjoint(w)), hermitian(congruence(matmul(w, ceiling), q))
    bob, eve, multipliers = matmul(bob, root), matmul(eve, root), jnp.where(is_open, multipliers, 0)
    prices = hermitian(congruence(adjoint(root), summed(multipliers)))
    gradient = _gradient(bob, eve, z)
    boost = positive_factor(prices - gradient)  # of the multiplier of Z ⪰ 0
    return _gap(bob, z, gradient, boost, prices, jnp.sum(multipliers * limits), jnp.sum(is_open))
