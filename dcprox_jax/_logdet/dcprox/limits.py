"""Split a conic form with linear limits for DCProx, which leaves the limits to its dual step.

The variable is Z in the coordinates of the frame, and g is one block −w logdet(U + Σ), as in
`splitting.py`. A point is a factor of Z.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from dcprox_jax._linalg import (
    adjoint,
    compose_factor,
    epsilon,
    eye,
    gram,
    matmul,
    row_whitener,
    squared_norm,
    whitener,
)

from ..conic import kkt
from ..conic.form import apply, combine, evaluate
from ..conic.geometry import Geometry, ratio
from . import proximal
from .saddle import Linearisation, Mirrored, Model, Prox, Saddle, separable
from .splitting import GAIN_FLOOR


def _block(geometry: Geometry) -> proximal.Block:
    """w and Σ of the term −w logdet(U + Σ), which stands in for all the convex terms."""
    form = geometry.form
    floor = epsilon(form.maps) * (jnp.max(jnp.abs(form.maps)) + epsilon(form.maps))
    padding = jnp.broadcast_to(floor * eye(form.bases), form.bases.shape)
    w, _ = row_whitener(jnp.concatenate([form.bases, padding], axis=2))
    maps = matmul(w, form.maps, geometry.whole_frame.forward)
    # Each block that a term sees has an equal share of the base.
    is_seen = form.blocks.block_sums(squared_norm(maps, 1))[:, form.blocks.starts[:-1]] > 0
    is_convex = form.weights[0] < 0
    shares = jnp.pad(jnp.where(is_convex, is_seen.sum(1), 0), (0, len(form.vectors)))
    gains = form.summed(shares.astype(form.offset.dtype), maps, form.vectors)
    mean = jnp.real(jnp.trace(gains)) / len(gains)
    inverse, _ = whitener(
        gains + GAIN_FLOOR * jnp.where(mean > 0, jnp.minimum(mean, 1), 1) * eye(gains)
    )
    weight = jnp.max(
        jnp.sum(jnp.where(is_seen & is_convex[:, None], -form.weights[0][:, None], 0), 0)
    )
    linear = jnp.abs(form.prices[0]) * squared_norm(matmul(form.vectors, geometry.frame.factor), 1)
    weight = jnp.where(weight > 0, weight, jnp.sum(linear) + geometry.least_scale)
    return proximal.Block(weight, gram(adjoint(inverse)))


def _box_dual(ends: Array, metric: Array) -> Prox:
    """The dual of lower ≤ y ≤ upper, with the squared norm Σ metric · v²."""

    def step(y: Array, size: Array) -> tuple[Mirrored, None]:
        outside = y - size * jnp.clip(y / size, *ends)
        return Mirrored(outside / metric, outside), None

    return Prox(lambda v: metric * v, step)


def split_limits(geometry: Geometry, bregman: bool) -> Model:
    """The dual has the limits' multipliers and, unless the primal step keeps it, that of U ⪰ 0."""
    form, frame, block = geometry.form, geometry.whole_frame, _block(geometry)
    vectors, prices = matmul(form.vectors, frame.forward), form.prices[1:]

    def forward(u: Array) -> list[Array]:
        used = apply(prices, jnp.sum(jnp.real(matmul(vectors, u) * jnp.conj(vectors)), axis=1))
        return [used] if bregman else [used, u]

    def backward(v: list[Array]) -> Array:
        return sum(v[1:], matmul(adjoint(vectors), combine(v[0], prices)[:, None] * vectors))

    def begin(factor: Array) -> tuple[Array, Any]:
        u = gram(matmul(frame.inverse, factor))
        return u, list(map(jnp.zeros_like, forward(u)))

    def linearise(factor: Array, v: list[Array]) -> Linearisation:
        local = evaluate(form, factor)
        gradient = form.summed(form.coefficients[0], matmul(local.whitened, frame.forward), vectors)
        residual, scale = kkt.residual(geometry, local, factor, v[0]), geometry.value_scale(local)
        error = residual * jnp.sqrt(scale * jnp.minimum(scale / block.weight, 1))
        tangent = gradient - block.gradient(begin(factor)[0])
        return Linearisation(
            local.values[0], 4 * local.value_errors[0], tangent, residual, scale, error
        )

    def subproblem(_: Linearisation, near: Array) -> Saddle:
        # Each limit is scaled to a norm of one in the block's own curvature.
        reach = (near + block.shift) / jnp.sqrt(block.weight)
        overlaps = squared_norm(matmul(vectors, reach, adjoint(vectors)), ())
        metric = jnp.sum(matmul(prices, overlaps) * prices, axis=1)
        duals = [_box_dual(form.ends, 1 / ratio(1, metric, 1))]
        if bregman:
            return Saddle(proximal.bregman_above_zero(block), separable(duals), forward, backward)
        duals.append(proximal.cone_dual(reach))
        return Saddle(proximal.euclidean(block, near), separable(duals), forward, backward)

    def recover(u: Array, _: Any, dual: list[Array]) -> Array:
        values, axes = form.blocks.eigh(u if bregman else gram(dual[1]))
        return matmul(frame.forward, compose_factor(axes, values))

    return Model(begin, linearise, subproblem, recover)
