"""The KKT residual and the multipliers, for any problem in standard form.

A gradient of 1e6 against a variable of 1e-6 is as far from optimal as 1 against 1. So each block is
measured in the metric P = I + K/s, where K adds up the sizes of the gradient's summands in that
block, and s, the objective's scale, is the change of objective that counts as large.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linalg import (
    adjoint,
    beside,
    compose,
    eigh,
    eye,
    gram,
    in_a_row,
    matmul,
    row_whitener,
    squared_norm,
    take,
    total,
)
from .form import Expansion
from .gradient import GradientTerm
from .sets import Point


class Metric(NamedTuple):
    factor: Array  # F, wide, with P = FFᴴ
    whitener: Array  # W with WPWᴴ = I

    @property
    def root(self) -> Array:
        """W⁻¹."""
        return matmul(self.factor, adjoint(matmul(self.whitener, self.factor)))


class ScaledMultiplier(NamedTuple):
    """A stack's multipliers in their own metrics, and the spectra of those."""

    metric: Metric
    scaled: Array
    values: Array
    vectors: Array


class Assessment(NamedTuple):
    objective_scale: Array
    multipliers: tuple[ScaledMultiplier, ...]
    stationarity: Array
    slope: Array  # the gradient in the factors, which is larger where a column is dying
    negativity: Array  # of the multipliers: a block that should grow from zero

    @property
    def residual(self) -> Array:
        return jnp.hypot(self.stationarity, self.negativity)


def objective_scale_of(local: Expansion) -> Array:
    """The weight of the convex terms, or the size of the gradient when the gains are weak."""
    convex = size = jnp.zeros_like(local.value)
    for maps in local.form.linear:
        convex = size = size + jnp.sum(jnp.sqrt(squared_norm(maps.matrices, (2, 3))))
    for weight, gain in local.gains():
        convex += jnp.sum(jnp.maximum(-weight, 0))
        size += jnp.sum(jnp.abs(weight) * gain)
    scale = jnp.where(convex > 0, jnp.minimum(convex, size), size)
    return jnp.where(scale > jnp.finfo(scale.dtype).tiny ** 0.5, scale, 1)


def _metric(factors: Array, terms: Sequence[GradientTerm], scale: Array) -> Metric:
    identity = jnp.broadcast_to(eye(factors), factors.shape)
    roots = [
        in_a_row(
            jnp.sqrt(jnp.abs(t.weights(t.covers)) / scale)[..., None, None] * adjoint(t.matrix)
        )
        for t in terms
        if t.is_curved
    ]
    if not roots:
        return Metric(identity, identity)
    wide = beside([identity, *roots])
    if factors.shape[1] == 1:
        return Metric(wide, row_whitener(wide)[0])
    # No term covers the last of several blocks, which is the slack.
    return Metric(wide, jnp.concatenate([row_whitener(wide[:, :-1])[0], identity[:, -1:]], axis=1))


def assess(local: Expansion) -> Assessment:
    form, point, gradient = local.form, local.point, local.gradient_terms()
    scale = objective_scale_of(local)
    metrics = [_metric(*pair, scale) for pair in zip(point, gradient, strict=True)]
    stationarity = slope = jnp.zeros_like(scale)
    imbalances = form.apply("imbalances", point, gradient)
    for factors, metric, (blocks, imbalance) in zip(point, metrics, imbalances, strict=True):
        weighted = matmul(adjoint(take(metric.factor, blocks, 1)), take(factors, blocks, 1))
        scaled = matmul(imbalance, adjoint(take(metric.whitener, blocks, 1))) * (1 / scale)
        stationarity += squared_norm(matmul(weighted, scaled))
        slope += squared_norm(scaled)
    matrices = form.apply("multipliers", point, gradient, [metric.whitener for metric in metrics])
    pairs = zip(metrics, (matrix * (1 / scale) for matrix in matrices), strict=True)
    found = tuple(ScaledMultiplier(metric, matrix, *eigh(matrix)) for metric, matrix in pairs)
    negativity = total(squared_norm(jnp.minimum(multiplier.values, 0)) for multiplier in found)
    norms = (jnp.sqrt(squares / form.size) for squares in (stationarity, slope, negativity))
    return Assessment(scale, found, *norms)


def multipliers(local: Expansion) -> Point:
    """The multiplier of each block's constraint Z ⪰ 0. The slack's is that of the cap or budget."""
    return local.form.apply("multipliers", local.point, local.gradient_terms())


def complementary(point: Point, assessment: Assessment) -> tuple[Point, Point]:
    """Factors and multipliers with SU = 0 exactly: in each direction, the smaller one is zeroed."""

    def settle(factors: Array, multiplier: ScaledMultiplier) -> tuple[Array, Array]:
        root = multiplier.metric.root
        scaled = matmul(adjoint(root), factors)
        values, vectors = eigh(gram(scaled) - multiplier.scaled)
        kept = matmul(adjoint(multiplier.metric.whitener), compose(vectors, values > 0), scaled)
        sizes = assessment.objective_scale * jnp.maximum(-values, 0)
        return kept, compose(matmul(root, vectors), sizes)

    factors, matrices = zip(*map(settle, point, assessment.multipliers), strict=True)
    return factors, matrices
