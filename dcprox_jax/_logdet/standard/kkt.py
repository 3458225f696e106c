"""The KKT residual and the multipliers, for any problem in standard form.

With S the multiplier of a block's constraint Z ⪰ 0, the conditions are SZ = 0 ("stationarity") and
S ⪰ 0 ("negativity" measures how far that fails). Points are always feasible.

A gradient of 1e6 against a variable of 1e-6 is as far from optimal as 1 against 1. So each block is
measured in the metric P = I + K/s, where K adds up the sizes of the gradient's summands in that
block, and s, the objective's scale, is the change of objective that counts as large.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dcprox_jax._linalg import (
    adjoint,
    beside,
    compose,
    eigh,
    epsilon,
    eye,
    gram,
    in_a_row,
    inner,
    matmul,
    row_whitener,
    squared_norm,
    take,
    total,
)

from .form import Expansion, linear_value
from .gradient import GradientTerm
from .sets import Partition, Point


class Metric(NamedTuple):
    factor: Array  # F, wide, with P = FFᴴ
    whitener: Array  # W with WPWᴴ = I

    @property
    def root(self) -> Array:
        """W⁻¹."""
        return matmul(self.factor, adjoint(matmul(self.whitener, self.factor)))


class ScaledMultiplier(NamedTuple):
    """WSWᴴ/s for each block of a stack, with its eigenvalues and eigenvectors."""

    metric: Metric
    scaled: Array
    values: Array
    vectors: Array


class Assessment(NamedTuple):
    """How far a point is from the KKT conditions."""

    objective_scale: Array  # s
    multipliers: tuple[ScaledMultiplier, ...]
    stationarity: Array  # the size of SZ
    slope: Array  # that of SU, which is larger while a column of U is shrinking to zero
    negativity: Array  # that of the negative part of S, along which Z should grow

    @property
    def residual(self) -> Array:
        return jnp.hypot(self.stationarity, self.negativity)


def objective_scale_of(local: Expansion) -> Array:
    """The weight of the convex terms, or the size of the gradient when the gains are weak."""
    convex = concave = size = jnp.zeros_like(local.value)
    for weight, gain in local.gains():
        convex += jnp.sum(jnp.maximum(-weight, 0))
        concave += jnp.sum(weight)
        size += jnp.sum(jnp.abs(weight) * gain)
    scale = jnp.minimum(jnp.where(convex > 0, convex, concave), size)
    # A linear term counts by its value here. Its size at a loose cap would hide all the rest.
    if local.form.linear:
        sizes = total(jnp.sum(jnp.abs(maps.matrices)) for maps in local.form.linear)
        scale += jnp.abs(linear_value(local.form, local.point)) + epsilon(scale) ** 3 * sizes
    return jnp.where(scale > jnp.finfo(scale.dtype).tiny ** 0.5, scale, 1)


def _metric(factors: Array, terms: Sequence[GradientTerm], scale: Array) -> Metric:
    identity = jnp.broadcast_to(eye(factors), factors.shape)
    roots = [
        in_a_row(jnp.sqrt(jnp.abs(t.weights(t.covers)) / scale)[..., None, None] * adjoint(t.root))
        for t in terms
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
    residuals = form.apply("residuals", point, gradient)
    for factors, metric, (blocks, residual) in zip(point, metrics, residuals, strict=True):
        weighted = matmul(adjoint(take(metric.factor, blocks, 1)), take(factors, blocks, 1))
        scaled = matmul(residual, adjoint(take(metric.whitener, blocks, 1))) * (1 / scale)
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


def linear_gap(local: Expansion) -> Array:
    """A bound on the Frank–Wolfe gap, max ⟨∇f, Z − X⟩ over feasible X.

    If the objective f is convex, no feasible point is lower than Z by more.
    """
    gap = jnp.zeros_like(local.value)
    for region, point, gradient, estimates in local.form.by_set(
        local.point, local.gradient_terms(), multipliers(local)
    ):
        for factors, terms, matrices in zip(point, gradient, estimates, strict=True):
            largest = factors.shape[-1]  # eigenvalue of a feasible block
            if isinstance(region, Partition):
                # The bound needs multipliers that differ by exactly the gradient.
                cap, largest = jnp.broadcast_to(matrices[:, -1:], factors.shape), 1
                matrices = sum((t.summed(t.weights(t.signs)) for t in terms), cap)
            gap += inner(factors, matmul(matrices, factors))
            gap += largest * jnp.sum(jnp.maximum(-eigh(matrices)[0], 0))
    return gap


def complementary(point: Point, assessment: Assessment) -> tuple[Point, Point]:
    """Factors and multipliers with SU = 0 exactly: in each direction, the smaller one is zeroed."""

    def for_stack(factors: Array, multiplier: ScaledMultiplier) -> tuple[Array, Array]:
        root = multiplier.metric.root
        scaled = matmul(adjoint(root), factors)
        values, vectors = eigh(gram(scaled) - multiplier.scaled)
        kept = matmul(adjoint(multiplier.metric.whitener), compose(vectors, values > 0), scaled)
        sizes = assessment.objective_scale * jnp.maximum(-values, 0)
        return kept, compose(matmul(root, vectors), sizes)

    factors, matrices = zip(*map(for_stack, point, assessment.multipliers), strict=True)
    return factors, matrices
