"""One primal–dual Newton step on the barrier problem of `conic/barrier.py`.

A step holds the coordinates of Δ, and then one unknown for each limit, as in `System`.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._linalg import epsilon, matmul, squared_norm, take
from dcprox_jax._runtime.sharding import varying_alike

from ..conic.barrier import Elastic, System, curvature, step_factor
from ..conic.form import SIDES, Conic, Images, Local, apply, combine, evaluate, with_objective
from ..conic.geometry import Frame, Geometry, ratio
from .schedule import ROUNDING_MARGIN, Schedule

_TO_BOUNDARY = 0.95  # the share of the distance to the boundary that a step may cover
_LARGEST_GROWTH, _LARGEST_ANGLE = 100, 0.5  # of a column of U in one step: its power, and radians
_LEAST_DAMPING = 0.01  # of a rotation, as a share of μ for each squared radian
_TIES = 0.1  # the weight of linear terms in the order of the columns, over √μ
_MOST_CORRECTIONS, _COSTLY_MISS = 8, 10  # another follows one that saved this many times μ
LEAST_DUAL = 0.1  # as a share of μ


class Iterate(NamedTuple):
    frame: Frame  # U
    duals: Array  # the diagonal of UᴴSU, where S is the multiplier of Z ⪰ 0: (side,)
    multipliers: Array  # y: (limits,)


def with_sorted_columns(form: Conic, old: Iterate, weight: Array) -> tuple[Iterate, Local, Array]:
    """The same Z, with U rotated so that UᴴKU is diagonal and rising. Returns that diagonal too.

    K adds up the sizes of the summands of the Lagrangian's gradient. A step then rotates a column
    only towards ones that affect the functions less, so a strong beam stays in their null spaces.
    """
    seen = Images.of(form, old.frame.factor)
    weights = combine(with_objective(jnp.abs(old.multipliers)), jnp.abs(form.coefficients))
    amounts = jnp.concatenate([squared_norm(seen.terms, (1, 2)), squared_norm(seen.vectors, 1)])
    # Only the log-determinants curve sharply, so linear terms just break ties.
    share = _TIES * jnp.sqrt(jnp.minimum(ratio(weight, jnp.sum(weights * amounts)), 1))
    is_linear = (np.arange(len(weights)) >= len(form.maps)) & (share > 0)
    influence = form.summed(weights * jnp.where(is_linear, share, 1), seen.terms, seen.vectors)
    most = jnp.max(jnp.real(jnp.diagonal(influence)))
    amounts, axes, frame = old.frame.diagonalise(form.blocks, influence * ratio(1, most))
    new = Iterate(frame, combine(old.duals, squared_norm(axes, ())), old.multipliers)
    return new, evaluate(form, frame.factor, seen.rotated(axes)), most * amounts


class NewtonModel(NamedTuple):
    """The quadratic model of the merit at an iterate, in units of μ."""

    iterate: Iterate
    local: Local
    schedule: Schedule
    elastic: Elastic
    system: System
    roots: Array  # the square root of the merit's second derivative in each limit's function
    gradient: Array
    trend: Array  # the derivative of the gradient in log μ
    angles: Array  # through which a unit of each coordinate rotates a column

    @classmethod
    def at(
        cls,
        geometry: Geometry,
        iterate: Iterate,
        local: Local,
        amounts: Array,
        schedule: Schedule,
        wanted: Array,
    ) -> Self:
        """`amounts` is the diagonal that `with_sorted_columns` returns."""
        frame, duals, y = iterate.frame, iterate.duals, iterate.multipliers
        mu, rho = schedule.weight, schedule.penalties
        blocks, weights = local.form.blocks, with_objective(y) / mu
        elastic = Elastic.at(local, rho, mu)
        stiffness, slope_in_mu = elastic.slope_derivatives(y / rho)
        root, identity = jnp.sqrt(stiffness), blocks.diagonal(frame.nonzero.astype(mu.dtype))
        slope = combine(weights, local.jacobian) - identity

        # A convex Lagrangian gets the usual primal–dual Hessian. For any other, an off-diagonal
        # coordinate is a rotation along the curved step, damped in proportion to its angle.
        is_convex = jnp.all(local.form.is_convex(weights))
        sizes, (rows, columns) = geometry.sizes(frame.factor), blocks.entries
        squares = ratio(take(sizes, rows), take(sizes, columns), 1)
        squares = jnp.maximum(squares, 1e3 * epsilon(mu) * take(amounts, rows) / mu)
        is_rotation = (rows != columns) & take(frame.nonzero, rows) & ~is_convex
        lengths = jnp.where(is_rotation, jnp.sqrt(jnp.minimum(squares, 1)), 1)
        damping = (_LEAST_DAMPING + jnp.max(jnp.abs(slope) / lengths)) * lengths**2
        hessian = curvature(
            local, weights, ~is_convex, jnp.where(is_rotation, damping, take(duals, rows) / mu)
        )
        roots = root * rho / mu
        return cls(
            iterate=iterate,
            local=local,
            schedule=schedule,
            elastic=elastic,
            system=System.at(hessian, roots[:, None] * local.jacobian[1:], lengths, wanted),
            roots=roots,
            gradient=jnp.concatenate([slope, ratio(elastic.slope - y / rho, root)]),
            trend=jnp.concatenate([-identity, ratio(slope_in_mu, root)]),
            angles=jnp.where(is_rotation, lengths, 0),
        )

    @property
    def decrement(self) -> Array:
        """The squared Newton decrement, or infinity at a saddle."""
        is_saddle = jnp.any(self.system.negative_curvature != 0)
        return squared_norm(self.system.whitened_gradient(self.gradient)) + jnp.where(
            is_saddle, jnp.inf, 0
        )

    def direction(self, mu_ratio: Array) -> tuple[Array, Array]:
        """The step towards the centre for `mu_ratio` times μ, and the multipliers there."""
        system, gradient = self.system, self.gradient - (1 - mu_ratio) * self.trend
        step = system.descent(system.whitened_gradient(gradient))
        change = self.schedule.weight * self.roots * system.multipliers_of(gradient, step)
        lowest, highest = jnp.where(self.elastic.is_present, SIDES * jnp.inf, 0)
        escape = (
            jnp.where(jnp.sum(system.negative_curvature * gradient) > 0, -0.5, 0.5)
            * system.negative_curvature
        )
        return step + escape, jnp.clip(self.iterate.multipliers + change, lowest, highest)

    def changes(self, step: Array) -> Array:
        """How much a step adds to the excess at each end of each limit, to first order."""
        return SIDES * apply(self.local.jacobian[1:], step[: len(self.angles)])

    def longest(self, step: Array, mu_ratio: Array) -> Array:
        """The share of a step that stops short of the boundary, of the cone and of each limit."""
        elastic, growth = self.elastic, self.local.form.blocks.diagonal_of(step)
        room = jnp.maximum(elastic.slack, elastic.violation) * self.schedule.weight
        room = room / self.schedule.penalties + ROUNDING_MARGIN * self.local.value_errors[1:]
        approach = jnp.max(jnp.where(elastic.is_present, self.changes(step) / room, 0))
        approach = jnp.maximum(approach, -jnp.min(growth)) / jnp.maximum(
            _TO_BOUNDARY, 1 - mu_ratio / 2
        )
        angle = jnp.max(jnp.abs(step[: len(self.angles)]) * self.angles)
        excess = jnp.maximum(jnp.max(growth) / _LARGEST_GROWTH, angle / _LARGEST_ANGLE)
        return 1 / jnp.maximum(jnp.maximum(approach, excess), 1)

    def _corrected(self, step: Array) -> Array:
        """Second-order corrections, until the limits change as the linear model predicted."""
        form, factor = self.local.form, self.iterate.frame.factor
        blocks, mu, rho = form.blocks, self.schedule.weight, self.schedule.penalties
        costs = ratio(rho * self.elastic.total(1 / self.elastic.slack) / mu, self.roots)

        def correct(state: tuple[Array, Array]) -> tuple[Array, Array]:
            step, left = state
            values = Images.of(form, matmul(factor, step_factor(blocks, step))).values(form)
            miss = self.roots * (values - self.local.values)[1:] - step[blocks.unknowns :]
            repair = self.system.correction(-miss)
            share = jnp.abs(blocks.diagonal_of(repair)) / (1 + blocks.diagonal_of(step))
            is_small = jnp.max(share) < 0.5
            is_costly = jnp.sum(costs * jnp.abs(miss)) > _COSTLY_MISS
            return step + jnp.where(is_small, repair, 0), (left - 1) * (is_small & is_costly)

        first = step, jnp.int32(_MOST_CORRECTIONS)  # the step, and the corrections left
        return jax.lax.while_loop(lambda state: state[1] > 0, correct, varying_alike(first))[0]

    def moved(
        self, step: Array, multipliers: Array, length: Array, mu_ratio: Array
    ) -> tuple[Iterate, Array]:
        """The next iterate, and by how much logdet Z grows."""
        frame, duals, y = self.iterate.frame, self.iterate.duals, self.iterate.multipliers
        blocks, mu = self.local.form.blocks, mu_ratio * self.schedule.weight
        duals = (1 - length) * duals + length * (mu - duals * blocks.diagonal_of(step))
        step = self._corrected(length * step)
        scales = 1 + blocks.diagonal_of(step)
        new = Iterate(
            Frame(matmul(frame.factor, step_factor(blocks, step)), frame.nonzero),
            jnp.abs(duals) * scales,
            y + length * (multipliers - y),
        )
        return new, jnp.sum(jnp.log(scales))
