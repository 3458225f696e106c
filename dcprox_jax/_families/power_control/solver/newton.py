"""A stationary point of Σ wₖrₖ, or the maximum of Σ wₖ log rₖ, by a projected Newton method.

Powers may differ by many orders of magnitude, so a step d changes x to x + σ(eᵈ − 1). For the
proportional utility σ = x: these are the coordinates log x, in which it is concave. For the sum, σₖ
is the least change of xₖ that doubles what some receiver hears, so that a link can be switched off.

A projected gradient step says which limits bind. The other powers take a Newton step, which is
damped as in the Levenberg–Marquardt method until the objective rises. See Bertsekas, "Projected
Newton methods for optimization problems with simple constraints", SIAM J. Control Optim., 1982.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._inputs.limits import quotient
from dcprox_jax._inputs.stopping import Stopping
from dcprox_jax._linalg import epsilon, matmul, select, solve_definite
from dcprox_jax._runtime import loop

from ..bound import proportional_gap
from ..model import Network, objective
from .total_price import least_price

_LONGEST_STEP = 4.0  # in d, so that a power changes by at most 17 dB
# The damping is a factor times the KKT residual, which keeps the convergence quadratic. That factor
# starts here, and is multiplied by these after a step that is kept, and one that is not.
_FIRST_DAMPING, _AFTER_SUCCESS, _AFTER_FAILURE = 0.25, 0.25, 8.0
_ROUNDING = 8  # rounding errors that a sum over links may have
_PENALTY = 10.0  # on leaving the total's limit, relative to the curvature across it
_CPU_TILE = 256


class Slopes(NamedTuple):
    """The objective's gradient in d is `benefit − cost`."""

    benefit: Array  # (link,): through the link's own rate
    cost: Array  # (link,): through the others' rates
    coupling: Array  # (receiver, transmitter): the derivative of log interference in d
    own: Array  # (link,): the derivative of rₖ in dₖ
    loss: Array  # (link,): minus the derivative of rₖ in log interference, SINR / (1 + SINR)
    rates: Array


def slopes(network: Network, powers: Array, scales: Array, is_proportional: bool) -> Slopes:
    interference = network.interference(powers)
    signal = network.direct * powers
    own = quotient(network.direct * scales, interference + signal)
    loss = quotient(signal, interference + signal)
    coupling = quotient(network.cross * scales, interference[:, None])
    rates = jnp.where(network.is_served, network.rates(powers), 1)
    benefit, harm = (
        network.weights * (quotient(a, rates) if is_proportional else a) for a in (own, loss)
    )
    cost = jnp.sum(harm[:, None] * coupling, axis=0)
    return Slopes(benefit=benefit, cost=cost, coupling=coupling, own=own, loss=loss, rates=rates)


class Point(NamedTuple):
    """Feasible powers, and the projected gradient step from them."""

    powers: Array
    value: Array
    scales: Array  # σ
    metric: Array  # benefit + cost, which is about the size of the Hessian's diagonal
    price: Array  # μ, the multiplier of the total
    gradient: Array  # of the Lagrangian, in d
    move: Array  # the projected gradient step, in x
    is_full: Array  # whether that step ends at the link's ceiling
    is_free: Array  # or strictly between its limits
    gap: Array  # to the proportional utility's bound; zero for the sum

    @property
    def residual(self) -> Array:
        """The KKT residual. It is relative for each link, however weak."""
        return jnp.max(jnp.abs(self.move) / self.scales)


class State(NamedTuple):
    point: Point
    damping: Array
    steps: Array


@dataclasses.dataclass(frozen=True)
class ProjectedNewton:
    network: Network
    stopping: Stopping
    is_proportional: bool

    def _scales(self, powers: Array) -> Array:
        network = self.network
        if self.is_proportional:
            return jnp.where(network.is_served, powers, 1)
        interference = network.interference(powers)
        at_others = jnp.max(network.cross / interference[:, None], axis=0)
        at_own = network.direct / (interference + network.direct * powers)
        return 1 / jnp.maximum(jnp.maximum(at_own, at_others), 1)

    def _slack(self, powers: Array) -> Array:
        slack = 1 - self.network.spent(powers)
        return jnp.where(slack > _ROUNDING * epsilon(slack), slack, 0)

    def _point(self, powers: Array) -> Point:
        network, scales = self.network, self._scales(powers)
        local = slopes(network, powers, scales, self.is_proportional)
        gradient, metric = local.benefit - local.cost, local.benefit + local.cost
        metric = jnp.where(metric > 0, metric, 1)
        down, up = -powers, network.ceilings - powers
        price = jnp.zeros_like(powers[0])
        if network.shares is not None:
            normal, slack = network.shares * scales, self._slack(powers)

            def fits(price: Array) -> Array:
                move = jnp.clip(scales * ((gradient - price * normal) / metric), down, up)
                return network.spent(move) <= slack

            price = least_price(fits, 2 * jnp.max(local.benefit / normal))
            gradient -= price * normal
        move = scales * (gradient / metric)
        # Under the proportional utility no link that is served is ever switched off.
        is_on = network.is_served & (self.is_proportional | (move > down))
        return Point(
            powers=powers,
            value=objective(network, powers, self.is_proportional),
            scales=scales,
            metric=metric,
            price=price,
            gradient=gradient,
            move=jnp.clip(move, down, up),
            is_full=is_on & (move >= up),
            is_free=is_on & (move < up),
            gap=(
                proportional_gap(network, powers, gradient, price)
                if self.is_proportional
                else jnp.zeros_like(price)
            ),
        )

    def _curvature(self, point: Point) -> Array:
        """Minus the Hessian of the Lagrangian in d.

        With b = `own`, q = `loss` and P = `coupling`, rₖ has the gradient bₖeₖ − qₖPₖ. Its Hessian
        is PₖPₖᵀ − vvᵀ with v = bₖeₖ + (1 − qₖ)Pₖ, plus that gradient on the diagonal.
        """
        local = slopes(self.network, point.powers, point.scales, self.is_proportional)
        own, loss, coupling = local.own, local.loss, local.coupling
        harm = self.network.weights * loss
        if self.is_proportional:  # the Hessian of log r is that of r over r, less ∇r∇rᵀ/r²
            harm /= local.rates
            own, loss = own + own / local.rates, loss + loss / local.rates
        mixed = (local.benefit * (1 - loss))[:, None] * coupling
        diagonal = jnp.diag(local.benefit * own - point.gradient)
        return diagonal + mixed + mixed.T - matmul(coupling.T * (harm * (2 - loss)), coupling)

    def _trial(self, point: Point, damping: Array) -> Array:
        """The next powers. They are NaN if the damped curvature is not positive definite."""
        network, is_free = self.network, point.is_free
        identity = np.eye(len(is_free), dtype=bool)
        # Under heavy damping the whole step tends to a short projected gradient step.
        fraction = 1 / jnp.maximum(damping, 1)
        held_move = jnp.where(is_free, 0, fraction * point.move)
        matrix = self._curvature(point) + jnp.where(identity, damping * point.metric, 0)
        target = point.gradient - jnp.sum(matrix * (held_move / point.scales), axis=1)
        target = jnp.where(is_free, target, 0)
        matrix = jnp.where(is_free[:, None] & is_free, matrix, identity.astype(matrix.dtype))
        if network.shares is None:
            step = solve_definite(matrix, target[:, None])[:, 0]
        else:
            # Where the total binds, normal·d is prescribed. A penalty on it then leaves the step
            # as it is, and makes the matrix definite if it is so along the limit.
            normal = jnp.where(is_free & (point.price > 0), network.shares * point.scales, 0)
            length = jnp.sqrt(jnp.sum(normal * (normal / point.metric)))
            inverse_length = jnp.where(length > 0, 1 / length, 0)
            normal *= inverse_length
            room = fraction * self._slack(point.powers) - network.spent(held_move)
            matrix += _PENALTY * normal[:, None] * normal
            step, across = solve_definite(matrix, jnp.stack([target, normal], axis=1)).T
            excess = jnp.sum(normal * step) - room * inverse_length
            step -= across * jnp.where(length > 0, excess / jnp.sum(normal * across), 0)
        step /= jnp.maximum(jnp.max(jnp.abs(step)) / _LONGEST_STEP, 1)
        powers = point.powers + held_move + point.scales * jnp.expm1(step)
        powers = jnp.clip(powers, 0, network.ceilings)
        if network.shares is None:
            return powers
        # The free powers are scaled down to meet the total, which eᵈ exceeds at second order.
        free, excess = network.spent(jnp.where(is_free, powers, 0)), network.spent(powers) - 1
        is_over = is_free & (excess > _ROUNDING * epsilon(excess) / 2)
        return jnp.where(is_over, powers * jnp.maximum(1 - excess / free, 0), powers)

    def init(self, powers: Array) -> State:
        damping = jnp.full_like(powers[0], _FIRST_DAMPING)
        return State(point=self._point(powers), damping=damping, steps=jnp.int32(0))

    def step(self, state: State) -> State:
        old, rounding = state.point, _ROUNDING * epsilon(state.damping)
        new = self._point(self._trial(old, state.damping * old.residual + rounding))
        # Near the end the rise is too small to see, so a fall within rounding is accepted.
        is_kept = new.value >= old.value - rounding * (jnp.abs(old.value) + self.is_proportional)
        return State(
            point=select(is_kept, new, old),
            damping=jnp.where(
                is_kept,
                state.damping * _AFTER_SUCCESS,
                jnp.maximum(state.damping, _FIRST_DAMPING) * _AFTER_FAILURE,
            ),
            steps=state.steps + 1,
        )

    def terminate(self, state: State) -> Array:
        point, tol, eps = state.point, self.stopping.tol, epsilon(state.damping)
        is_open = (jnp.maximum(point.residual, point.gap) > tol) & (point.residual > eps)
        return ~is_open | (state.damping > 1 / eps) | (state.steps >= self.stopping.step_limit)


def ascend(network: Network, stopping: Stopping, powers: Array, is_proportional: bool) -> State:
    solver = ProjectedNewton(network, stopping, is_proportional)
    return loop.iterate(solver, solver.init(powers), network.cross.size, cpu_tile=_CPU_TILE)
