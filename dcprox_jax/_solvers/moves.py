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
    is_double_precision,
    matmul,
    select,
    total,
)

_MAX_KRYLOV_STEPS = 150
_BACKTRACK = 0.3  # what is left of a rejected step

# The trust region follows Nocedal and Wright's Algorithm 4.1. A step's quality is the share of the
# promised gain that it delivered. The factors are tuned on `benchmarks.accuracy.hard`.
_POOR, _GOOD = 0.25, 0.7
_FIRST_RADIUS = 3  # in lengths of the preconditioned gradient
_GROW_IF_GOOD, _GROW_IF_INSIDE, _SHRINK_IF_POOR, _SHRINK_IF_OVERSHOT = 2.5, 2, 0.5, 0.2
_DAMP_IF_POOR, _DAMP_IF_GOOD = 4, 0.8
_LEAST_DAMPING_SCALE, _MOST_DAMPING_SCALE = 20.0, 1e12

# Conjugate gradients shrink the remainder by a power of the error, as Eisenstat and Walker advise,
# but by no more than a share of the last step's rate, and no further than a share of the tolerance.
_FORCING, _FORCING_IF_LARGE = (0.5, 0.5), (0.25, 0.1)  # the power, and the share of the rate
_LOOSEST_REDUCTION = _TOLERANCE_SHARE = 0.3

_LARGE = 24  # from this size on, products with the Hessian take most of the time
# Single precision serves up to this curvature, relative to the objective's scale, and for scales
# and radii whose squares it can hold.
_MOST_CURVATURE_IN_SINGLE, _MOST_SCALE_IN_SINGLE, _MOST_RADIUS_IN_SINGLE = 1e3, 1e6, 1e12
_SLOPE_ALLOWANCE = 100  # how far the gradient in the factors may exceed the tolerance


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
        poor, good = quality < _POOR, quality > _GOOD
        radius = jnp.where(good, _GROW_IF_GOOD * move.length, self.radius)
        radius = jnp.where(move.truncated, radius, _GROW_IF_INSIDE * self.radius)
        shrink = jnp.where(poor, _SHRINK_IF_POOR, _SHRINK_IF_OVERSHOT)
        radius = jnp.where(poor | overshot, shrink * move.length, radius)
        change = jnp.where(poor, _DAMP_IF_POOR, jnp.where(good, _DAMP_IF_GOOD, 1))
        damping_scale = change * self.damping_scale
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
        radius = jnp.minimum(self.radius / size, _MOST_RADIUS_IN_SINGLE)
        scaled = self._replace(target=tree_scale(1 / size, self.target), radius=radius)
        found = _System.solve(*in_single_precision((scaled, reduction)))
        solution, remainder, direction = jax.tree.map(lambda a: size * a, found[:3])
        return KrylovState(solution, remainder, direction, size**2 * found.error, *found[4:])


def error_of(assessment: kkt.Assessment) -> Array:
    """The residual, or more while a dying column still adds a first-order error to the value."""
    slope = assessment.slope
    dying = jnp.maximum(slope / _SLOPE_ALLOWANCE, _SLOPE_ALLOWANCE * slope**2)
    return jnp.maximum(assessment.residual, dying)


def _useful_reduction(error: Array, last_error: Array, tol: Array, is_large: bool) -> Array:
    """Accuracy is wasted beyond the tolerance, and while the last step's was not rewarded."""
    power, share = _FORCING_IF_LARGE if is_large else _FORCING
    useful = jnp.maximum(_TOLERANCE_SHARE * tol / error, share * (error / last_error) ** 1.5)
    return jnp.where(error > tol, jnp.clip(error**power, useful, _LOOSEST_REDUCTION), 1)


def newton_move(
    local: Expansion, assessment: kkt.Assessment, trust: Trust, tol: Array, last_error: Array
) -> tuple[Move, Array]:
    """The move, and the conjugate-gradient steps that it took."""
    axes, multipliers, scale = (
        Preconditioner.at(local),
        kkt.multipliers(local),
        assessment.objective_scale,
    )
    gradient = axes.rotate(local.gradient())
    relative = jax.tree.map(
        lambda g, d: jnp.abs(g) / jnp.sqrt(1 + d / scale), gradient, axes.diagonal
    )
    damping = jnp.clip(tree_max(relative), epsilon(scale) * scale, scale)
    damping_scale = trust.damping_scale if local.form.layered_stacks else 1
    diagonal = jax.tree.map(lambda d: d + damping_scale * damping, axes.diagonal)

    def length(step: Point) -> Array:
        return jnp.sqrt(inner(step, jax.tree.map(jnp.multiply, step, diagonal)))

    first_radius = _FIRST_RADIUS * length(jax.tree.map(jnp.divide, gradient, diagonal))
    radius = jnp.where(
        trust.radius > 0, trust.radius, first_radius + jnp.sqrt(local.rounding_error)
    )
    is_large = local.form.size >= _LARGE
    error = error_of(assessment)
    reduction = _useful_reduction(error, last_error, tol, is_large)

    system = _System(
        local, axes, multipliers, damping, diagonal, tree_scale(-1.0, gradient), radius
    )
    if is_large and is_double_precision(scale):
        # Single precision takes half the time, and serves while the gains are moderate.
        gentle = tree_max(axes.diagonal) < _MOST_CURVATURE_IN_SINGLE * scale
        gentle &= jnp.maximum(scale, 1 / scale) < _MOST_SCALE_IN_SINGLE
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
