"""Split any problem in standard form for DCProx.

The convex part g is a sum of blocks −w logdet(U + Σ), one for each variable. It is at least as
curved as the objective's convex terms, so h = g − f is convex. For the paper's problems it is the
paper's g, but for a floor under the gains that keeps Σ finite.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._form import kkt
from ..._form.form import Form, Point, expand, variables_of
from ..._form.sets import ConstraintSet, Factors
from ..._linalg import (
    adjoint,
    epsilon,
    eye,
    gram,
    matmul,
    positive_factor,
    row_whitener,
    squared_norm,
)
from . import proximal
from .saddle import Linearisation, Mirrored, Model, Saddle, Side

_GAIN_FLOOR = 1e-3
_WEIGHT_FLOOR = 1e-2


def _block(form: Form, group: int, cover: tuple[int, ...], like: Array) -> proximal.Block:
    """The block for the sum of the variables in `cover`."""
    zero = jnp.zeros_like(form.offset)
    weight, heard, roots = zero, zero, []
    for term in form.terms:
        for entry in term.inputs:
            if (entry.group, entry.blocks) == (group, cover):
                floor = epsilon(zero) * (jnp.max(jnp.abs(entry.matrix)) + epsilon(zero))
                w, _ = row_whitener(jnp.hstack([term.base, floor * eye(term.base)]))
                # Each input has an equal share of the base.
                root = adjoint(matmul(w, entry.matrix)) * len(term.inputs) ** 0.5
                roots.append(jnp.where(term.weight < 0, root, 0))
                weight += jnp.maximum(-term.weight, 0)
                heard += squared_norm(root) / len(like)
    floor = _GAIN_FLOOR * jnp.where(heard > epsilon(zero) ** 2, jnp.minimum(heard, 1), 1)
    w, _ = row_whitener(jnp.hstack([jnp.sqrt(floor) * eye(like), *roots]))
    convex = sum((jnp.maximum(-term.weight, 0) for term in form.terms), zero)
    least = jnp.where(convex > 0, _WEIGHT_FLOOR * convex, 1)
    return proximal.Block(jnp.maximum(weight, least), gram(adjoint(w)))


def _joined(sides: Any) -> Side:
    """One side from a pytree of them."""

    def each(call: Callable[..., Any], tree: Any) -> Any:
        return jax.tree.map(call, sides, tree, is_leaf=lambda node: isinstance(node, Side))

    def step(y: Any, size: Array) -> Mirrored:
        steps = each(lambda side, leaf: side.step(leaf, size), y)
        return jax.tree.transpose(jax.tree.structure(y), jax.tree.structure(Mirrored(0, 0)), steps)

    return Side(lambda point: each(lambda side, leaf: side.mirror(leaf), point), step)


class _Group(NamedTuple):
    """One constraint set. Each Zₖ ⪰ 0 is either kept by a primal step or left to the dual."""

    region: ConstraintSet
    blocks: list[proximal.Block]
    nested: bool  # the primal blocks are Z₁ and Z₁ + Z₂, as for a common message
    bregman: bool

    @property
    def dualised(self) -> list[int]:
        count = len(self.blocks)
        if not self.bregman:
            return list(range(count + 1))
        return [1] if self.nested else [count]

    def used(self, u: Sequence[Array]) -> Array:
        total = u[-1] if self.nested else self.region.total(u)
        return total if total.ndim == 2 else jnp.diag(total).astype(u[0].dtype)

    def variables(self, u: Sequence[Array]) -> list[Array]:
        """Each Zₖ, and then the slack."""
        used = self.used(u)
        return [*([u[0], u[1] - u[0]] if self.nested else u), eye(used) - used]

    def pullback(self, u: Sequence[Array], forces: dict[int, Array]) -> list[Array]:
        """The gradient in U of Σ ⟨forces[k], Zₖ⟩."""
        variables, transpose = jax.vjp(self.variables, list(u))
        return transpose([forces.get(k, jnp.zeros_like(z)) for k, z in enumerate(variables)])[0]

    def primal(self, tangent: Sequence[Array], u: Sequence[Array]) -> list[Side]:
        if not self.bregman:
            return list(map(proximal.euclidean, self.blocks, tangent, u))
        sides = list(map(proximal.bregman_above_zero, self.blocks, tangent))
        if self.nested:
            sides[1] = proximal.bregman_below_identity(self.blocks[1], tangent[1])
        return sides

    def dual(self, u: Sequence[Array]) -> dict[int, Side]:
        """Scaled so that A has a norm near one in the blocks' own curvature at `u`."""
        reach = [(a + b.shift) / jnp.sqrt(b.weight) for a, b in zip(u, self.blocks, strict=True)]
        metrics = [*([reach[0], reach[0] + reach[1]] if self.nested else reach), self.used(reach)]
        return {k: proximal.cone_dual(metrics[k]) for k in self.dualised}

    def recover(self, u: Sequence[Array], projected: dict[int, Array]) -> Factors:
        """Take each Zₖ from the step that enforces it. Its rank is then exact, and so the error in
        the value is of second order."""
        factors = [positive_factor(projected.get(k, z)) for k, z in enumerate(self.variables(u))]
        return self.region.normalise(factors)


def split(form: Form, like: Point, bregman: bool) -> Model:
    groups = []
    for g, (region, factors) in enumerate(zip(form.sets, like, strict=True)):
        inputs = [e for term in form.terms for e in term.inputs if e.group == g]
        nested = any(len(entry.blocks) > 1 for entry in inputs)
        covers = [(0,), (0, 1)] if nested else [(k,) for k in range(len(factors) - 1)]
        blocks = [_block(form, g, cover, factors[cover[-1]]) for cover in covers]
        groups.append(_Group(region, blocks, nested, bregman))

    def each(call: Callable[..., Any], *arguments: Any) -> list[Any]:
        return [call(*row) for row in zip(groups, *arguments, strict=True)]

    def primal_of(point: Point) -> list[list[Array]]:
        return each(
            lambda group, z: [z[0], z[0] + z[1]] if group.nested else list(z), variables_of(point)
        )

    def begin(point: Point) -> tuple[Any, Any]:
        prices = kkt.multipliers(expand(form, point))
        return primal_of(point), each(lambda group, s: {k: -s[k] for k in group.dualised}, prices)

    def linearise(point: Point, _: Any) -> Linearisation:
        def tangent(group: _Group, g: int, u: list[Array]) -> list[Array]:
            gradients: dict[int, Array] = {}
            for slope in local.slopes(g):
                piece = matmul(adjoint(slope.root), slope.weigh(slope.root))
                gradients |= {k: gradients.get(k, 0) + piece for k in slope.blocks}
            triples = zip(group.pullback(u, gradients), group.blocks, u, strict=True)
            return [gradient - block.gradient(a) for gradient, block, a in triples]

        local = expand(form, point)
        found = kkt.assess(local)
        size = max(len(factors[0]) for factors in point)
        error = found.residual * jnp.sqrt(
            size * found.objective_scale * jnp.minimum(found.objective_scale, 1)
        )
        tangents = each(tangent, range(len(groups)), primal_of(point))
        return Linearisation(
            local.value,
            local.rounding_error,
            found.residual,
            found.objective_scale,
            error,
            tangents,
        )

    def subproblem(tangent: Any, near: Any) -> Saddle:
        return Saddle(
            _joined(each(_Group.primal, tangent, near)),
            _joined(each(_Group.dual, near)),
            lambda u: each(lambda group, a: {k: group.variables(a)[k] for k in group.dualised}, u),
            lambda v: each(_Group.pullback, near, v),
        )

    return Model(begin, linearise, subproblem, lambda u, z: tuple(each(_Group.recover, u, z)))
