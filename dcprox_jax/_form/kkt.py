"""The KKT residual and the multipliers, for any problem in standard form.

A gradient of 1e6 against a variable of 1e-6 is as far from optimal as 1 against 1. So each block is
measured in the metric P = I + K/s, where K adds up the sizes of the gradient's summands in that
block, and s, the objective's scale, is the change of objective that counts as large.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linalg import adjoint, compose, eigh, eye, gram, matmul, row_whitener, squared_norm
from .form import Expansion, Point
from .sets import GradientTerm


class Metric(NamedTuple):
    factor: Array  # F, wide, with P = FFᴴ
    whitener: Array  # W with WPWᴴ = I

    @property
    def root(self) -> Array:
        """W⁻¹."""
        return matmul(self.factor, adjoint(matmul(self.whitener, self.factor)))


class ScaledMultiplier(NamedTuple):
    """A block's multiplier in its own metric, and the spectrum of that."""

    metric: Metric
    scaled: Array
    values: Array
    vectors: Array


class Assessment(NamedTuple):
    objective_scale: Array
    prices: tuple[tuple[ScaledMultiplier, ...], ...]
    stationarity: Array
    slope: Array  # the gradient in the factors, which is larger where a column is dying
    negativity: Array  # of the multipliers: a block that should grow from zero

    @property
    def residual(self) -> Array:
        return jnp.hypot(self.stationarity, self.negativity)


def objective_scale_of(local: Expansion) -> Array:
    """The weight of the convex terms, or the size of the gradient when the gains are weak."""
    zero = jnp.zeros_like(local.value)
    linear = sum((jnp.sqrt(squared_norm(entry.matrix)) for entry in local.form.linear), zero)
    convex = sum((jnp.maximum(-term.weight, 0) for term in local.form.terms), linear)
    size = linear
    for term, inputs in zip(local.form.terms, local.whitened, strict=True):
        size += jnp.abs(term.weight) * sum(squared_norm(entry.matrix) for entry in inputs)
    objective_scale = jnp.where(convex > 0, jnp.minimum(convex, size), size)
    return jnp.where(
        objective_scale > jnp.finfo(objective_scale.dtype).tiny ** 0.5, objective_scale, 1
    )


def _metric(factor: Array, slopes: list[GradientTerm], objective_scale: Array) -> Metric:
    if not slopes:
        return Metric(eye(factor), eye(factor))
    roots = [
        jnp.sqrt(jnp.abs(slope.weight) / objective_scale) * adjoint(slope.root) for slope in slopes
    ]
    wide = jnp.hstack([eye(factor), *roots])
    return Metric(wide, row_whitener(wide)[0])


def assess(local: Expansion) -> Assessment:
    objective_scale = objective_scale_of(local)
    prices = []
    stationarity = slope = negativity = jnp.zeros_like(objective_scale)
    for group, (region, factors) in enumerate(zip(local.form.sets, local.point, strict=True)):
        slopes = local.slopes(group)
        metrics = [
            _metric(factor, [s for s in slopes if s.is_curved and k in s.blocks], objective_scale)
            for k, factor in enumerate(factors)
        ]
        for k, imbalance in region.imbalances(factors, slopes):
            weighted = matmul(adjoint(metrics[k].factor), factors[k])
            scaled = matmul(imbalance, adjoint(metrics[k].whitener)) * (1 / objective_scale)
            stationarity += squared_norm(matmul(weighted, scaled))
            slope += squared_norm(scaled)
        matrices = region.prices(factors, slopes, [metric.whitener for metric in metrics])
        pairs = zip(metrics, (matrix * (1 / objective_scale) for matrix in matrices), strict=True)
        prices.append(
            tuple(ScaledMultiplier(metric, matrix, *eigh(matrix)) for metric, matrix in pairs)
        )
        negativity += sum(squared_norm(jnp.minimum(price.values, 0)) for price in prices[-1])
    size = max(len(factors[0]) for factors in local.point)
    norms = (jnp.sqrt(squares / size) for squares in (stationarity, slope, negativity))
    return Assessment(objective_scale, tuple(prices), *norms)


def multipliers(local: Expansion) -> Point:
    """The multiplier of each block's constraint Z ⪰ 0. The slack's is that of the cap or budget."""
    return tuple(
        region.prices(factors, local.slopes(group), [None] * len(factors))
        for group, (region, factors) in enumerate(zip(local.form.sets, local.point, strict=True))
    )


def complementary(point: Point, assessment: Assessment) -> tuple[Point, Point]:
    """Factors and multipliers with SU = 0 exactly: in each direction, the smaller one is zeroed."""

    def settle(factor: Array, price: ScaledMultiplier) -> tuple[Array, Array]:
        root = price.metric.root
        scaled = matmul(adjoint(root), factor)
        values, vectors = eigh(gram(scaled) - price.scaled)
        kept = matmul(adjoint(price.metric.whitener), compose(vectors, values > 0), scaled)
        return kept, compose(
            matmul(root, vectors), assessment.objective_scale * jnp.maximum(-values, 0)
        )

    pairs = [list(map(settle, *group)) for group in zip(point, assessment.prices, strict=True)]
    return (
        tuple(tuple(factor for factor, _ in group) for group in pairs),
        tuple(tuple(price for _, price in group) for group in pairs),
    )
