"""The steps that `newton.py` can take on the factors U of Z = UUᴴ, and its trust region.

A Newton step minimises the model f + 2⟨g, s⟩ + ⟨s, (H + δI)s⟩ over tangent vectors s in the trust
region, by truncated conjugate gradients (Steihaug, 1983). U and UQ give the same Z for any unitary
Q, so the Hessian H is singular. A damping δ in proportion to the gradient g deals with that, and
keeps convergence quadratic.

A zero column of U has no gradient, even where its multiplier is negative and Z should grow. That is
a saddle in U, which an escape step leaves along its negative curvature.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from optax.tree_utils import tree_add_scale, tree_max, tree_scale

from dcprox_jax._linalg import (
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

from ..standard import kkt
from ..standard.form import Expansion
from ..standard.preconditioner import Preconditioner
from ..standard.sets import Point

_MAX_KRYLOV_STEPS = 150
_BACKTRACK = 0.3  # what is left of a rejected step

# The trust region follows Nocedal and Wright's Algorithm 4.1. A step is poor or good by the ratio
# of its actual decrease to the predicted one. The factors are tuned on `benchmarks.accuracy.hard`.
_POOR, _GOOD = 0.25, 0.7
_FIRST_RADIUS = 3  # in lengths of the preconditioned gradient
_GROW_IF_GOOD, _GROW_IF_INSIDE, _SHRINK_IF_POOR, _SHRINK_IF_OVERSHOT = 2.5, 2, 0.5, 0.2
_DAMP_IF_POOR, _DAMP_IF_GOOD = 4, 0.8
_LEAST_DAMPING_SCALE, _MOST_DAMPING_SCALE = 20.0, 1e12

# The forcing term, by which conjugate gradients shrink their residual, is a power of the error. As
# in Eisenstat and Walker (1996), it is no smaller than a share of the last step's rate of
# convergence. Nor does it aim below a share of the tolerance.
_FORCING, _FORCING_IF_LARGE = (0.5, 0.5), (0.25, 0.1)  # the power, and the share of the rate
_LOOSEST_REDUCTION = _TOLERANCE_SHARE = 0.3

_LARGE = 24  # from this size on, products with the Hessian take most of the time
# Single precision serves up to this curvature, relative to the objective's scale, and for scales
# and radii whose squares it can hold.
_MOST_CURVATURE_IN_SINGLE, _MOST_SCALE_IN_SINGLE, _MOST_RADIUS_IN_SINGLE = 1e3, 1e6, 1e12
_SLOPE_ALLOWANCE = 100  # how far the gradient in the factors may exceed the tolerance


class Move(NamedTuple):
    """A step s, and the model f + 2·slope + curvature of the value where it leads."""

    step: Point
    slope: Array  # ⟨g, s⟩
    curvature: Array  # ⟨s, (H + δI)s⟩
    length: Array  # in the trust region's metric; zero for an escape step
    truncated: Array  # it stops short of the model's minimum

    @property
    def is_newton(self) -> Array:
        return self.length > 0

    @property
    def predicted_decrease(self) -> Array:
        return -2 * self.slope - self.curvature

    def shortened(self) -> Self:
        return type(self)(
            step=tree_scale(_BACKTRACK, self.step),
            slope=_BACKTRACK * self.slope,
            curvature=_BACKTRACK**2 * self.curvature,
            length=_BACKTRACK * self.length,
            truncated=jnp.bool_(True),
        )


class TrustRegion(NamedTuple):
    """The ball Σ dᵢ|sᵢ|² ≤ radius², where d is the Hessian's diagonal plus `damping_scale` · δ.

    A rotation of zero columns does not change the model. But rotations among three blocks do not
    commute, so there a large one spoils the rest of the step, and `damping_scale` restrains it.
    Sets of fewer blocks do better with a scale of 1.
    """

    radius: Array  # zero until a move sets it
    damping_scale: Array

    @classmethod
    def unset(cls, like: Array) -> Self:
        return cls(jnp.zeros_like(like), jnp.full_like(like, _LEAST_DAMPING_SCALE))

    def update(self, move: Move, ratio: Array, overshot: Array) -> Self:
        poor, good = ratio < _POOR, ratio > _GOOD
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
    """The equations (H + δI)s = −g, in the basis where the preconditioner is diagonal."""

    local: Expansion
    preconditioner: Preconditioner
    multipliers: Point
    damping: Array
    metric: Point  # the diagonal d of `TrustRegion`
    target: Point  # −g
    radius: Array

    def solve(self, reduction: Array) -> KrylovState:
        def operator(step: Point) -> Point:
            image = self.local.hessian_product(self.multipliers, self.preconditioner.unrotate(step))
            return tree_add_scale(self.preconditioner.rotate(image), self.damping, step)

        limits = reduction, _MAX_KRYLOV_STEPS, self.radius
        return conjugate_gradient(operator, self.target, self.metric, *limits)

    def solve_in_single_precision(self, reduction: Array) -> KrylovState:
        # With a right side of norm 1, nothing underflows.
        size = jnp.sqrt(inner(self.target, self.target)) + jnp.finfo(reduction.dtype).tiny
        radius = jnp.minimum(self.radius / size, _MOST_RADIUS_IN_SINGLE)
        scaled = self._replace(target=tree_scale(1 / size, self.target), radius=radius)
        found = _System.solve(*in_single_precision((scaled, reduction)))
        return found._replace(
            solution=tree_scale(size, found.solution),
            residual=tree_scale(size, found.residual),
            direction=tree_scale(size, found.direction),
            error=size**2 * found.error,
        )

    def solve_in_mixed_precision(self, reduction: Array, scale: Array) -> KrylovState:
        """Single precision takes half the time, and serves while the gains are moderate.

        Both solves are called, and the one that is not wanted is asked for no reduction.
        """
        is_moderate = tree_max(self.preconditioner.diagonal) < _MOST_CURVATURE_IN_SINGLE * scale
        is_moderate &= jnp.maximum(scale, 1 / scale) < _MOST_SCALE_IN_SINGLE
        single = self.solve_in_single_precision(jnp.where(is_moderate, reduction, 1))
        return select(is_moderate, single, self.solve(jnp.where(is_moderate, 1, reduction)))


def stopping_error(assessment: kkt.Assessment) -> Array:
    """The KKT residual, or more while the gradient in the factors is still large.

    A column that is on its way to zero still adds a first-order error to the value.
    """
    slope = assessment.slope
    from_slope = jnp.maximum(slope / _SLOPE_ALLOWANCE, _SLOPE_ALLOWANCE * slope**2)
    return jnp.maximum(assessment.residual, from_slope)


def _forcing_term(error: Array, last_error: Array, tol: Array, is_large: bool) -> Array:
    """The factor by which conjugate gradients must shrink their residual. At 1 they do nothing."""
    power, share = _FORCING_IF_LARGE if is_large else _FORCING
    useful = jnp.maximum(_TOLERANCE_SHARE * tol / error, share * (error / last_error) ** 1.5)
    return jnp.where(error > tol, jnp.clip(error**power, useful, _LOOSEST_REDUCTION), 1)


def newton_move(
    local: Expansion, assessment: kkt.Assessment, region: TrustRegion, tol: Array, last_error: Array
) -> tuple[Move, Array]:
    """The damped Newton step in the trust region, and its number of conjugate-gradient steps."""
    preconditioner, scale = Preconditioner.at(local), assessment.objective_scale
    gradient = preconditioner.rotate(local.gradient())
    relative = jax.tree.map(
        lambda g, d: jnp.abs(g) / jnp.sqrt(1 + d / scale), gradient, preconditioner.diagonal
    )
    damping = jnp.clip(tree_max(relative), epsilon(scale) * scale, scale)
    damping_scale = region.damping_scale if local.form.layered_stacks else 1
    diagonal = jax.tree.map(lambda d: d + damping_scale * damping, preconditioner.diagonal)

    def length(step: Point) -> Array:
        return jnp.sqrt(inner(step, jax.tree.map(jnp.multiply, step, diagonal)))

    first_radius = _FIRST_RADIUS * length(jax.tree.map(jnp.divide, gradient, diagonal))
    radius = jnp.where(
        region.radius > 0, region.radius, first_radius + jnp.sqrt(local.rounding_error)
    )
    is_large = local.form.size >= _LARGE
    error = stopping_error(assessment)
    reduction = _forcing_term(error, last_error, tol, is_large)

    system = _System(
        local=local,
        preconditioner=preconditioner,
        multipliers=kkt.multipliers(local),
        damping=damping,
        metric=diagonal,
        target=tree_scale(-1.0, gradient),
        radius=radius,
    )
    if is_large and is_double_precision(scale):
        found = system.solve_in_mixed_precision(reduction, scale)
    else:
        found = system.solve(reduction)
    step = found.solution
    slope = inner(gradient, step)
    # The solve left r = −g − (H + δI)s, which gives the curvature with no further product.
    curvature = -slope - inner(step, found.residual)
    move = Move(preconditioner.unrotate(step), slope, curvature, length(step), found.truncated)
    return move, found.steps


def _ranks(values: Array) -> Array:
    """Each value's place in ascending order. For short lists this compiles faster than a sort."""
    mine, theirs, index = values[..., None], values[..., None, :], np.arange(values.shape[-1])
    return jnp.sum((theirs < mine) | ((theirs == mine) & (index < index[:, None])), axis=-1)


def escape_move(local: Expansion, assessment: kkt.Assessment) -> Move:
    """A step that adds to each Z the eigenvectors in which its multiplier is negative."""

    def grow(factors: Array, multiplier: kkt.ScaledMultiplier) -> tuple[Array, Array]:
        metric = multiplier.metric
        sizes, columns = eigh(gram(matmul(adjoint(factors), metric.factor)))
        # The smallest column takes the most negative direction, and so on.
        paired = _ranks(multiplier.values)[..., None] == _ranks(sizes)[..., None, :]
        negativity = jnp.maximum(-multiplier.values, 0)[..., None]
        growth = jnp.where(paired, jnp.clip(negativity - sizes[..., None, :], 0, 1) / 4, 0)
        mixing = matmul(jnp.sqrt(growth).astype(columns.dtype), adjoint(columns))
        move = matmul(adjoint(metric.whitener), multiplier.vectors, mixing)
        return move, -assessment.objective_scale * jnp.sum(growth * negativity) / 2

    moves, changes = zip(*map(grow, local.point, assessment.multipliers), strict=True)
    zero = jnp.zeros_like(local.value)
    step = local.form.apply("pullback", local.point, moves)
    return Move(step, slope=zero, curvature=total(changes), length=zero, truncated=jnp.bool_(False))
