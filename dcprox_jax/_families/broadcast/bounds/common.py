"""A lower bound for the common-message problem, at any feasible point.

With W = X + Y and ℓₖ(Z) = logdet(I + HₖZHₖᴴ), the objective is λℓ₂(X) − ℓ₁(X) + αℓ₁(W) − βℓ₂(W).
`mean_value.py` writes its change as ⟨∇ₓ, Δₓ⟩ + ⟨∇w, Δw⟩, plus terms that are not negative if α ≥ β.
The constraint Y ⪰ 0 couples the two: ⟨M, Δw − Δₓ⟩ ≥ 0 for every M ⪰ 0 with MY = 0. So M may be
added to ∇ₓ and taken from ∇w, and then each is bounded alone. With M the multiplier of Y ⪰ 0, the
bound is tight at a KKT point. docs/how/proofs.md has the proof.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dcprox_jax._linalg import (
    adjoint,
    all_rows,
    beside,
    eigh,
    epsilon,
    eye,
    gram,
    in_a_row,
    largest_eigenvalue,
    matmul,
    positive_factor,
    row_whitener,
    squared_norm,
    thin_qr,
    trace,
)
from dcprox_jax._logdet.standard.form import Expansion

from ..model.receivers import channels_of
from .mean_value import ROUNDING_ERRORS, Gradient, Interval, Shift, expanded


class _Layers(NamedTuple):
    """The objective Σₖ weights[0, k] ℓₖ(X) + weights[1, k] ℓₖ(W), at a point with W ⪯ I."""

    channels: Array  # (2, rx, n)
    weights: Array  # (2, 2); each row has a sum of at least zero
    x: Array  # the factor of X
    y: Array  # of Y
    slack: Array  # of I − W
    whitened: Array  # (2, rx, n), from `expanded` at W

    def _complementary(self, estimate: Gradient) -> tuple[Array, Array]:
        """The factor of Y less its negligible part, and rows E such that M = EᴴE annihilates that.

        `estimate` is close to the multiplier. Directions are those of Y in the metric I + J₁ + J₂,
        and one counts as empty if emptying it changes the gradient by less than the estimate there.
        """
        metric = beside([eye(self.y), adjoint(all_rows(self.whitened))])
        w, _ = row_whitener(metric)
        root = matmul(metric, adjoint(matmul(w, metric)))
        scaled = matmul(adjoint(root), self.y)
        sizes, vectors = eigh(gram(scaled))
        columns, duals = matmul(adjoint(w), vectors), matmul(root, vectors)
        multiplier = estimate.between(columns)
        gains = squared_norm(matmul(self.whitened, columns), 1)
        curvature = jnp.sum(jnp.abs(self.weights[1])[:, None] * gains**2, axis=0)
        is_empty = sizes * curvature < jnp.real(jnp.diagonal(multiplier))
        kept = matmul(jnp.where(is_empty, 0, columns), matmul(adjoint(vectors), scaled))
        factor = positive_factor(jnp.where(is_empty[:, None] & is_empty, multiplier, 0))
        return kept, adjoint(matmul(jnp.where(is_empty, duals, 0), factor))

    def bound(self, estimate: Gradient, added: Gradient | None = None) -> Array:
        """On the objective plus ⟨N, W⟩ for any N ⪰ 0, `added`.

        `estimate` is that of the multiplier of Y ⪰ 0.
        """
        channels, x, y = self.channels, self.x, self.y
        kept, coupling = self._complementary(estimate)

        def of_layer(weights: Array, factors: Array, is_outer: Array) -> Array:
            logdets, whitened = expanded(channels, factors[0])
            gradient = Gradient.of(weights, whitened).plus(Gradient.of(1 - 2 * is_outer, coupling))
            if added is not None:
                gradient = gradient.plus(added._replace(weights=is_outer * added.weights))
            # The remainder e is at least −ℓₖ(Z) − ⟨Jₖ, Δ⟩, since ℓₖ(Z*) ≥ 0.
            shift = Shift(Gradient.of(0.5, whitened), jnp.mean(logdets), jnp.sum(weights))
            interval = Interval.at(channels, whitened, factors)
            return jnp.sum(weights * logdets) - interval.largest_decrease(gradient, shift)

        # Square factors of X and I − X, and of W and I − W.
        wide = jnp.array([[x, 0 * y], [y, self.slack], [x, kept], [y - kept, self.slack]])
        factors = adjoint(thin_qr(adjoint(in_a_row(wide)))[1]).reshape(2, 2, *x.shape)
        is_outer = jnp.arange(2, dtype=self.weights.dtype)
        bound = jnp.sum(jax.vmap(of_layer)(self.weights, factors, is_outer))
        return bound if added is None else bound + trace(added.between(factors[1, 0]))


def _termwise(weights: Array, at_cap: Array) -> Array:
    """The bound from 0 ≤ ℓₖ ≤ ℓₖ(I), which is the better one far from a solution."""
    return jnp.sum(jnp.minimum(weights, 0) * at_cap)


def under_cap(local: Expansion) -> Array:
    """For `CommonBroadcast`. Any excess of β over α is bounded by its value at the cap."""
    channels, (x, y, slack) = jnp.stack(channels_of(local.form)), local.point[0][0]
    whitened, weights = local.whitened[0][0].matrices[:, 0], local.form.terms[0].weight
    # At a KKT point M = (I − Y)∇w(I − Y) − X(∇ₓ + ∇w)X.
    estimate = Gradient.of(weights[2:], matmul(whitened[2:], gram(x) + gram(slack)))
    estimate = estimate.plus(Gradient.of(-weights, matmul(whitened, x, adjoint(x))))
    paired = jnp.maximum(weights[3], -weights[2])
    layers = _Layers(channels, weights.at[3].set(paired).reshape(2, 2), x, y, slack, whitened[2:])
    at_cap, _ = expanded(channels, eye(x))
    bound = layers.bound(estimate) + (weights[3] - paired) * at_cap[1]
    return jnp.fmax(bound, _termwise(weights.reshape(2, 2), at_cap))


def under_power(
    channels: Array, weights: Array, layers: Array, prices: Array, cost: Array
) -> Array:
    """The same with the total covariance C ⪰ W as a third variable, under limits on its diagonal.

    The objective gains −K(C), with K concave, so K lies below its tangent plane. The multiplier of
    C ⪰ W is N = Λ − ∇K, where Λ holds the prices of the antennas' powers.

    Args:
        channels: (2, rx, n), scaled so that every feasible C has tr C ≤ 1.
        weights: (3, 2), of ℓ₁ and ℓ₂ at X, W and C. The last are at most zero.
        layers: (3, n, n), the matrices X, Y and C − W.
        prices, cost: the diagonal of Λ, and a bound on ⟨Λ, C⟩ for every feasible C.
    """
    identity = eye(layers)
    x, y, common, slack = positive_factor(jnp.vstack([layers, identity - layers[:1] - layers[1:2]]))
    total = beside([x, y, common])
    factors = jnp.stack([beside([x, y, 0 * x]), total, beside([identity, 0 * x, 0 * x])])
    (_, logdets, at_cap), (at_w, at_total, _) = jax.vmap(expanded, (None, 0))(channels, factors)
    slope = Gradient.of(weights[2], at_total)  # −∇K
    # Raise the prices as far as N ⪰ 0 needs.
    shortfall = largest_eigenvalue(-slope.plus(Gradient(prices, identity)).between(identity))
    shortfall = jnp.maximum(shortfall, 0)
    multiplier = slope.plus(Gradient(prices + shortfall, identity))
    estimate = Gradient.of(weights[1], at_w).plus(multiplier)
    bound = _Layers(channels, weights[:2], x, y, slack, at_w).bound(estimate, multiplier)
    tangent = jnp.sum(weights[2] * logdets) - trace(slope.between(total))
    rounding = ROUNDING_ERRORS * epsilon(cost) * jnp.sum(jnp.abs(weights) * (len(x) + at_cap))
    return jnp.fmax(bound + tangent - cost - shortfall - rounding, _termwise(weights, at_cap))
