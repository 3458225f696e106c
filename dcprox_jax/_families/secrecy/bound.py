"""Two upper bounds on the secrecy capacity. Each is tight at a KKT point; see docs/how/proofs.md.

Let F be the gradient of the secrecy rate f at Z, and let every feasible Y have ⟨Λ, Y⟩ ≤ cost for
some prices Λ ⪰ 0. The functions return a bound less f(Z).

The first is by channel enhancement (Liu and Shamai, 2009). Add any M ⪰ 0 that makes F ⪰ 0. Raising
Bob's gain so that his gradient grows by M makes the rate concave, so it lies below its tangent:

    capacity ≤ f(Z) − logdet(I − M(Z + ZH_bᴴH_bZ)) + max over feasible Y of ⟨F + M, Y − Z⟩.

The second is by the mean value theorem of the broadcast family, with its matrix Δ:

    capacity ≤ f(Z) + max over Δ of ⟨F − Λ, Δ⟩ + cost − ⟨Λ, Z⟩.

At a high SNR they magnify different parts of a solver's error. So where the first is loose, as it
can be under antenna limits, the second is tried.
"""

import jax.numpy as jnp
from jax import Array

from dcprox_jax._families.broadcast import mean_value
from dcprox_jax._linalg import (
    adjoint,
    compose_factor,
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
    squared_norm,
    trace,
    whitener,
)
from dcprox_jax._runtime import loop


def _gradient(bob: Array, eve: Array, z: Array) -> Array:
    """Of the secrecy rate: Hᴴ(I + HZHᴴ)⁻¹H for Bob, less the same for Eve."""

    def slope(h: Array) -> Array:
        w, _ = whitener(eye(h) + hermitian(congruence(h, z)))
        return gram(adjoint(matmul(w, h)))

    return slope(bob) - slope(eve)


def _by_enhancement(
    bob: Array,
    z: Array,
    gradient: Array,
    enhancement: Array,
    prices: Array,
    cost: Array,
    power: Array,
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


def _tightened(
    gap: Array, bob: Array, eve: Array, z: Array, prices: Array, cost: Array, power: Array
) -> Array:
    """The smaller of `gap` and the mean value theorem's. The arguments are as above."""

    def tighten(gap: Array) -> Array:
        channels, (values, vectors) = jnp.stack([bob, eve]) * jnp.sqrt(power), eigh(z / power)
        factor, slack = compose_factor(vectors, values), compose_factor(vectors, 1 - values)
        _, whitened = mean_value.expanded(channels, factor)
        price = mean_value.Gradient.of(power, adjoint(positive_factor(prices)))
        gradient = mean_value.Gradient.of(jnp.array([-1, 1]), whitened).plus(price)
        # Any fraction of the prices may be given up for nothing.
        unit = price._replace(weights=price.weights / jnp.where(cost > 0, cost, 1))
        shift = mean_value.Shift(unit, price=0 * cost, most=cost)
        interval = mean_value.Interval.at(channels, whitened, jnp.stack([factor, slack]))
        unspent = jnp.maximum(cost - trace(price.between(factor)), 0)
        return jnp.fmin(gap, interval.largest_decrease(gradient, shift) + unspent)

    # A gap below this is a proof already, whatever the rate.
    is_loose = gap > epsilon(gap) ** 0.4 * jnp.minimum(squared_norm(bob), 1) / 2
    return loop.only_if(is_loose & jnp.any(bob != 0), tighten, gap)


def gap_under_budget(bob: Array, eve: Array, z: Array, per_antenna: bool) -> Array:
    """For a limit of one on the trace of Z, or on each diagonal entry."""
    gradient = _gradient(bob, eve, z)
    spent = jnp.real(jnp.diagonal(matmul(gradient, z)))
    levels = jnp.maximum(spent if per_antenna else jnp.sum(spent, keepdims=True), 0)
    # Where the prices are all one, the optimal gradient is negative only on the null space of Z.
    scale = jnp.sqrt(levels + epsilon(z) ** 0.5 * jnp.max(levels) + epsilon(z) ** 2)
    enhancement = scale[:, None] * positive_factor(-gradient / scale[:, None] / scale[None, :])
    limits = levels * eye(z), jnp.sum(levels), jnp.asarray(len(levels), levels.dtype)
    gap = _by_enhancement(bob, z, gradient, enhancement, *limits)
    return _tightened(gap, bob, eve, z, *limits) if per_antenna else gap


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
    count = jnp.maximum(jnp.sum(is_positive, dtype=limits.dtype), 1)
    priced = prices, jnp.sum(multipliers * limits), count
    return _tightened(_by_enhancement(bob, z, gradient, enhancement, *priced), bob, eve, z, *priced)
