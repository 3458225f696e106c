"""The moves that Newton's method can make, and the trust region that limits them.

The factors are redundant, so the Hessian is singular. Damping in proportion to the gradient deals
with that and keeps convergence quadratic.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from optax.tree_utils import tree_add_scale, tree_max, tree_scale

from .._form import kkt
from .._form.form import Expansion
from .._form.preconditioner import Preconditioner
from .._form.sets import Point
from .._linalg import (
    KrylovState,
    adjoint,
    conjugate_gradient,
    eigh,
    epsilon,
    gram,
    in_single_precision,
    inner,
    matmul,
    select,
    total,
)

_MAX_KRYLOV_STEPS = 150
_BACKTRACK = 0.3
_LEAST_DAMPING_SCALE, _MOST_DAMPING_SCALE = 20.0, 1e12
_LARGE = 24  # from this size on, products with the Hessian take most of the time
_MOST_CURVATURE_IN_SINGLE = 1e3


class Move(NamedTuple):
    """A step, and the model f + 2·slope + curvature of where it leads."""

    step: Point
    slope: Array
    curvature: Array
    length: Array
    truncated: Array

    def shortened(self) -> Self:
        t = _BACKTRACK
        scaled = tree_scale(t, self.step), t * self.slope, t**2 * self.curvature, t * self.length
        return type(self)(*scaled, jnp.bool_(True))


class Trust(NamedTuple):
    """A trust region, whose metric is the Hessian's diagonal plus a multiple of the damping.

    Turning an empty column is free in the model. But turns among three blocks do not commute, so
    there a large one spoils the rest of the step. Other sets do better with no scaling.
    """

    radius: Array  # zero until a move sets it
    damping_scale: Array

    @classmethod
    def unset(cls, like: Array) -> Self:
        return cls(jnp.zeros_like(like), jnp.full_like(like, _LEAST_DAMPING_SCALE))

    def after(self, move: Move, quality: Array, overshot: Array) -> Self:
        """`quality` is the share of the promised gain that `move` delivered."""
        poor, good = quality < 0.25, quality > 0.7
        radius = jnp.where(good, 2.5 * move.length, self.radius)
        radius = jnp.where(move.truncated, radius, 2 * self.radius)
        radius = jnp.where(poor | overshot, move.length * jnp.where(poor, 0.5, 0.2), radius)
        damping_scale = self.damping_scale * jnp.where(poor, 4, jnp.where(good, 0.8, 1))
        return type(self)(
            radius, jnp.clip(damping_scale, _LEAST_DAMPING_SCALE, _MOST_DAMPING_SCALE)
        )


class _System(NamedTuple):
    """The damped Newton equations, in the coordinates of `axes`."""

    local: Expansion
    axes: Preconditioner
    multipliers: Point
    damping: Array
    metric: Point
    target: Point
    radius: Array

    def solve(self, reduction: Array) -> KrylovState:
        def operator(step: Point) -> Point:
            image = self.local.hessian_product(self.multipliers, self.axes.unrotate(step))
            return tree_add_scale(self.axes.rotate(image), self.damping, step)

        limits = reduction, _MAX_KRYLOV_STEPS, self.radius
        return conjugate_gradient(operator, self.target, self.metric, *limits)

    def solve_in_single_precision(self, reduction: Array) -> KrylovState:
        size = jnp.sqrt(inner(self.target, self.target)) + jnp.finfo(reduction.dtype).tiny
        radius = jnp.minimum(self.radius / size, 1e12)  # its square must not overflow
        scaled = self._replace(target=tree_scale(1 / size, self.target), radius=radius)
        found = _System.solve(*in_single_precision((scaled, reduction)))
        solution, remainder, direction = jax.tree.map(lambda a: size * a, found[:3])
        return KrylovState(solution, remainder, direction, size**2 * found.error, *found[4:])


def error_of(assessment: kkt.Assessment) -> Array:
    """The residual, or more while a dying column still adds a first-order error to the value."""
    slope = assessment.slope
    return jnp.maximum(assessment.residual, jnp.maximum(slope / 100, 100 * slope**2))


def _useful_reduction(error: Array, last_error: Array, tol: Array, is_large: bool) -> Array:
    """Accuracy is wasted beyond the tolerance, and while the last step's was not rewarded."""
    power, share = (0.25, 0.1) if is_large else (0.5, 0.5)
    useful = jnp.maximum(0.3 * tol / error, share * (error / last_error) ** 1.5)
    return jnp.where(error > tol, jnp.minimum(jnp.maximum(error**power, useful), 0.3), 1)


def newton_move(
    local: Expansion, assessment: kkt.Assessment, trust: Trust, tol: Array, last_error: Array
) -> tuple[Move, Array]:
    """The move, and the conjugate-gradient steps that it took."""
    axes, multipliers, objective_scale = (
        Preconditioner.at(local),
        kkt.multipliers(local),
        assessment.objective_scale,
    )
    gradient = axes.rotate(local.gradient())
    relative = jax.tree.map(
        lambda g, d: jnp.abs(g) / jnp.sqrt(1 + d / objective_scale), gradient, axes.diagonal
    )
    damping = jnp.clip(
        tree_max(relative), epsilon(objective_scale) * objective_scale, objective_scale
    )
    damping_scale = trust.damping_scale if local.form.layered_stacks else 1
    diagonal = jax.tree.map(lambda d: d + damping_scale * damping, axes.diagonal)

    def length(step: Point) -> Array:
        return jnp.sqrt(inner(step, jax.tree.map(jnp.multiply, step, diagonal)))

    first_radius = 3 * length(jax.tree.map(jnp.divide, gradient, diagonal))
    radius = jnp.where(
        trust.radius > 0, trust.radius, first_radius + jnp.sqrt(local.rounding_error)
    )
    is_large = local.form.size >= _LARGE
    error = error_of(assessment)
    reduction = _useful_reduction(error, last_error, tol, is_large)

    system = _System(
        local, axes, multipliers, damping, diagonal, tree_scale(-1.0, gradient), radius
    )
    if is_large and epsilon(objective_scale) < 1e-10:
        # Single precision takes half the time, and serves while the gains are moderate.
        gentle = tree_max(axes.diagonal) < _MOST_CURVATURE_IN_SINGLE * objective_scale
        gentle &= (objective_scale > 1e-6) & (objective_scale < 1e6)
        rough = system.solve_in_single_precision(jnp.where(gentle, reduction, 1))
        found = select(gentle, rough, system.solve(jnp.where(gentle, 1, reduction)))
    else:
        found = system.solve(reduction)
    step = found.solution
    slope = inner(gradient, step)
    curvature = -slope - inner(step, found.remainder)
    return Move(axes.unrotate(step), slope, curvature, length(step), found.truncated), found.steps


def _ranks(values: Array) -> Array:
    """Each value's place in ascending order. For short lists this compiles faster than a sort."""
    mine, theirs, index = values[..., None], values[..., None, :], np.arange(values.shape[-1])
    return jnp.sum((theirs < mine) | ((theirs == mine) & (index < index[:, None])), axis=-1)


def escape_move(local: Expansion, assessment: kkt.Assessment) -> Move:
    """Grow the directions with a negative multiplier. A zero column has no gradient to follow."""

    def grow(factors: Array, multiplier: kkt.ScaledMultiplier) -> tuple[Array, Array]:
        metric = multiplier.metric
        sizes, columns = eigh(gram(matmul(adjoint(factors), metric.factor)))
        # The emptiest column takes the most negative direction, and so on.
        paired = _ranks(multiplier.values)[..., None] == _ranks(sizes)[..., None, :]
        discount = jnp.maximum(-multiplier.values, 0)[..., None]
        growth = jnp.where(paired, jnp.clip(discount - sizes[..., None, :], 0, 1) / 4, 0)
        turn = matmul(jnp.sqrt(growth).astype(columns.dtype), adjoint(columns))
        move = matmul(adjoint(metric.whitener), multiplier.vectors, turn)
        return move, -assessment.objective_scale * jnp.sum(growth * discount) / 2

    moves, changes = zip(*map(grow, local.point, assessment.multipliers), strict=True)
    zero = jnp.zeros_like(local.value)
    step = local.form.apply("pullback", local.point, moves)
    return Move(step, zero, total(changes), zero, jnp.bool_(False))
