"""Split any problem in standard form for DCProx.

The convex part g is a sum of blocks −w logdet(U + Σ), one for each variable. It is at least as
curved as the objective's convex terms, so h = g − f is convex. For the paper's problems it is the
paper's g, but for a floor under the gains that keeps Σ finite.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._linalg import (
    adjoint,
    beside,
    epsilon,
    eye,
    gram,
    in_a_row,
    matmul,
    row_whitener,
    squared_norm,
    take,
    total,
)

from ..standard import kkt
from ..standard.form import Expansion, Form, expand
from ..standard.sets import Point
from . import proximal
from .saddle import Linearisation, Mirrored, Model, Prox, Saddle, separable

GAIN_FLOOR = 1e-3  # added to Σ⁻¹, as a share of the mean gain or of 1, whichever is less
_WEIGHT_FLOOR = 1e-2  # under each block's w, as a share of all the convex weights
# A Bregman step moves a direction of low gain less far than its curvature suggests, since a
# constraint stops it. So its dual is scaled with a higher floor under the gains.
_DUAL_GAIN_FLOOR = 0.07


def _blocks(
    form: Form, stack: int, like: Array, nested: bool, gain_floors: tuple[float, ...]
) -> list[proximal.Block]:
    """The terms of g for a stack of variables shaped `like`, once for each floor under the gains.

    There is a term for each variable, or if `nested` for the first and for their sum. Its w adds up
    the weights of the convex terms −logdet(B + AZAᴴ) that hold the variable, and its Σ⁻¹ adds up
    their gains AᴴB⁻¹A.
    """
    own = np.array([0, 2]) if nested else np.arange(like.shape[1])
    weight = gain = jnp.zeros(like.shape[:2], form.offset.dtype)
    roots, eps = [], epsilon(form.offset)
    for terms in form.terms:
        count = sum(np.sum(maps.wiring.signs != 0, axis=1) for maps in terms.maps)
        for maps in (maps for maps in terms.maps if maps.wiring.stack == stack):
            floor = eps * (jnp.max(jnp.abs(maps.matrices), axis=(1, 2, 3)) + eps)
            w, _ = row_whitener(beside([terms.base, floor[:, None, None] * eye(terms.base)]))
            # Each map has an equal share of the base.
            w *= jnp.where(terms.weight < 0, np.sqrt(count).astype(floor.dtype), 0)[:, None, None]
            root, table = adjoint(matmul(w[:, None], maps.matrices)), maps.wiring.by_block[:, own]
            roots.append(in_a_row(take(root.reshape(-1, *root.shape[2:]), table)))
            weight += jnp.sum(take(jnp.maximum(-terms.weight, 0), table // root.shape[1]), axis=2)
            gain += squared_norm(roots[-1], (2, 3)) / like.shape[-1]
    floors = np.array(gain_floors, gain.dtype)[:, None, None]
    floor = floors * jnp.where(gain > eps**2, jnp.minimum(gain, 1), 1)
    w, _ = row_whitener(beside([jnp.sqrt(floor)[..., None, None] * eye(like), *roots]))
    convex = sum(jnp.sum(jnp.maximum(-terms.weight, 0)) for terms in form.terms)
    least = jnp.where(convex > 0, _WEIGHT_FLOOR * convex, 1)
    return [proximal.Block(jnp.maximum(weight, least), shift) for shift in gram(adjoint(w))]


class _Splitting(NamedTuple):
    """Each Z ⪰ 0 is either kept by a primal step or left to the dual.

    The primal U is the variables. If `nested`, as for a common message, it is Z₁ and Z₁ + Z₂.
    """

    form: Form
    blocks: tuple[proximal.Block, ...]  # the terms of g, for each stack
    dual_blocks: tuple[proximal.Block, ...]  # those for which the dual is scaled
    nested: bool
    bregman: bool

    def dualised(self, z: Point) -> dict[int, Array]:
        """The blocks of each stack that are left to the dual."""
        return {stack: z[stack][:, part] for stack, part in self._dual_parts().items()}

    def _dual_parts(self) -> dict[int, slice]:
        if not self.bregman:
            return dict.fromkeys(range(len(self.form.shapes)), slice(None))
        if self.nested:
            return {0: slice(1, 2)}
        stacks = self.form.by_set(range(len(self.form.shapes)))
        return {own[-1]: slice(-1, None) for _, own in stacks}

    def primal_of(self, point: Point) -> Point:
        """U, from the factors of each Z."""
        z = tuple(map(gram, self.form.variables(point)))
        return (z[0].at[:, 1].add(z[0][:, 0]),) if self.nested else z

    def variables(self, u: Point) -> Point:
        """Each Z, the slacks included."""
        if self.nested:
            x, w = u[0][:, 0], u[0][:, 1]
            return (jnp.stack([x, w - x, eye(w) - w], axis=1),)
        parts = ((region, z, region.used(z)) for region, z in self.form.by_set(u))
        return tuple(a for region, z, used in parts for a in region.join(z, eye(used) - used))

    def primal(self, u: Point) -> tuple[Prox, ...]:
        """F for each stack. Euclidean distances are scaled to suit `u`."""
        if not self.bregman:
            return tuple(map(proximal.euclidean, self.blocks, u))
        if not self.nested:
            return tuple(map(proximal.bregman_above_zero, self.blocks))
        x, w = (jax.tree.map(lambda a, k=k: a[:, k], self.blocks[0]) for k in (0, 1))
        sides = proximal.bregman_above_zero(x), proximal.bregman_below_identity(w)

        def step(y: Array, size: Array) -> tuple[Mirrored, Array]:
            steps = (side.step(y[:, k], size) for k, side in enumerate(sides))
            return jax.tree.map(lambda *pair: jnp.stack(pair, axis=1), *steps)

        return (Prox(self.blocks[0].gradient, step),)

    def dual(self, u: Point) -> dict[int, Prox]:
        """Scaled so that A has a norm near one in the blocks' own curvature at `u`."""
        pairs = zip(u, self.dual_blocks, strict=True)
        inverse_curvature = [
            (a + block.shift) / jnp.sqrt(block.weight)[..., None, None] for a, block in pairs
        ]
        if self.nested:
            x, w = inverse_curvature[0][:, 0], inverse_curvature[0][:, 1]
            metrics: Point = (jnp.stack([x, x + w, w], axis=1),)
        else:
            metrics = tuple(
                a for s, z in self.form.by_set(inverse_curvature) for a in s.join(z, s.used(z))
            )
        return jax.tree.map(proximal.cone_dual, self.dualised(metrics))

    def factors(self, primal: Point, dual: dict[int, Array]) -> list[Array]:
        """The factor of each Z, from the step that enforces Z ⪰ 0.

        Its rank is then exact, and so the error in the value is of second order.
        """
        factors = [dual[stack] for stack in sorted(dual)]
        if self.bregman and self.nested:
            factors = [jnp.concatenate([primal[0][:, :1], *factors, primal[0][:, 1:]], axis=1)]
        elif self.bregman:
            parts = zip(self.form.by_set(primal), factors, strict=True)
            factors = [a for (region, own), slack in parts for a in region.join(own, slack)]
        return factors


def split(form: Form, like: Point, bregman: bool) -> Model:
    """`form` as a model for Bregman or Euclidean PDHG. `like` gives the shapes of a point."""
    nested = any(np.any(maps.wiring.complement) for terms in form.terms for maps in terms.maps)
    floors = (GAIN_FLOOR, _DUAL_GAIN_FLOOR) if bregman else (GAIN_FLOOR,)
    stacks = [_blocks(form, i, z, nested, floors) for i, z in enumerate(form.variables(like))]
    blocks, dual_blocks = (tuple(by_floor[k] for by_floor in stacks) for k in (0, -1))
    splitting = _Splitting(form, blocks, dual_blocks, nested, bregman)

    def forward(u: Point) -> dict[int, Array]:
        return splitting.dualised(splitting.variables(u))

    def begin(point: Point) -> tuple[Any, Any]:
        multipliers = splitting.dualised(kkt.multipliers(expand(form, point)))
        return splitting.primal_of(point), jax.tree.map(jnp.negative, multipliers)

    def tangent_at(local: Expansion) -> Point:
        """−∇h = ∇f − ∇g, with respect to U."""
        u = splitting.primal_of(local.point)
        in_z = tuple(
            sum((term.summed(term.weights(term.signs)) for term in terms), jnp.zeros_like(factors))
            for factors, terms in zip(local.point, local.gradient_terms(), strict=True)
        )
        (in_u,) = jax.vjp(splitting.variables, u)[1](in_z)
        return tuple(g - block.gradient(a) for g, block, a in zip(in_u, blocks, u, strict=True))

    def value_and_tangent(point: Point) -> tuple[Array, Array, Point]:
        local = expand(form, point)
        tangent = tangent_at(local)
        # A projection can land where a logdet in g is singular. The value there is finite by
        # rounding alone, and the tangent is what is left of two huge gradients.
        steepest = jnp.min(jnp.stack([jnp.min(jnp.linalg.diagonal(a).real) for a in tangent]))
        scale = jnp.abs(local.value) + total(jnp.sum(block.weight) for block in blocks)
        is_reliable = jnp.isneginf(local.value) | (epsilon(scale) * steepest > -scale)
        return jnp.where(is_reliable, local.value, jnp.nan), local.rounding_error, tangent

    def linearise(point: Point, _: Any) -> Linearisation:
        local = expand(form, point)
        found = kkt.assess(local)
        scale = found.objective_scale
        # PDHG measures its error in the metric of g, where the gradient has about this size.
        error = found.residual * jnp.sqrt(form.size * scale * jnp.minimum(scale, 1))
        return Linearisation(
            value=local.value,
            rounding_error=local.rounding_error,
            tangent=tangent_at(local),
            residual=found.residual,
            objective_scale=scale,
            error=error,
        )

    def subproblem(_: Linearisation, near: Any) -> Saddle:
        primal, dual = separable(splitting.primal(near)), separable(splitting.dual(near))
        return Saddle(primal, dual, forward, lambda v: jax.vjp(forward, near)[1](v)[0])

    def recover(_: Point, primal: Point, dual: dict[int, Array]) -> Point:
        point, is_feasible = form.normalised(splitting.factors(primal, dual))
        return tuple(jnp.where(is_feasible, factor, jnp.nan) for factor in point)

    return Model(begin, linearise, subproblem, recover, value_and_tangent)
