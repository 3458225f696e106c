"""Climbing to a local maximum of the dual uplink's utility, from one start.

The method is limited-memory BFGS (`bfgs.py`) on the users' receive combiners C, of the shape
(carrier, user, stream, rx). The precoders are not variables: they are the MMSE filters of the dual
uplink (Yu and Lan, 2007; `model/uplink.py`), and follow C. Methods that move C and the precoders in
turn, such as weighted MMSE, can turn a combiner only by about 1/SINR in a step.

The "prices" q are the Lagrange multipliers of the power limits, and the "shares" are q/Σq. With
several limits, Newton steps on the shares (`antenna_prices.py`) first minimise the utility at a
trial C. Only then is that trial accepted or rejected.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dcprox_jax._linalg import (
    adjoint,
    diagonal_matrix,
    eigh,
    epsilon,
    inner,
    matmul,
    select,
    squared_norm,
)
from dcprox_jax._runtime import loop

from ..model.downlink import LinearDownlink, Point
from ..model.uplink import Uplink, dual_uplink
from . import antenna_prices, bfgs
from .antenna_prices import Proximal, Search

# Pairs in the memory of BFGS. Clusters must align their interference, which the preconditioner
# does not foresee.
_MEMORY_IF_JOINT, _MEMORY_IF_CLUSTERED = 5, 16
# Prices are accurate enough when `price_error` is below both the deficit and this share of `scale`.
_MOST_PRICE_ERROR = 3e-3
_WASTE_PER_GOAL = 30  # the `waste` allowed at the end, as a multiple of the deficit allowed
_ROUNDING_ERRORS = 16
_CPU_TILE = 128


class Iterate(NamedTuple):
    """An accepted point."""

    point: Point
    value: Array  # of the utility, with the prices' proximal term
    price_error: Array  # the most by which better prices would lower the value
    gradient: Array  # half that of the value in C, with the prices scaled along with ‖C‖²
    waste: Array  # the part of the value that the downlink loses, once it is scaled to the limits
    deficit: Array  # the rise to the local maximum that the quasi-Newton model predicts
    scale: Array  # the value's derivative in the logarithm of the power


class State(NamedTuple):
    iterate: Iterate
    direction: Array
    length: Array  # the next trial is this multiple of `direction` away from the iterate
    memory: bfgs.Memory
    prices: Search  # for that trial
    proximal: Proximal
    steps: Array


class _Trial(NamedTuple):
    accepted: State  # the next state, if the point is accepted
    uplink: Uplink
    rates: Array  # (user,)
    weights: Array  # the utility's slopes in those rates
    usage: Array  # (user, limit), of each user's filters
    price_slopes: Array  # (limit,): how fast the value falls as each share rises


def _precondition(errors: Array, received: Array, gradient: Array) -> Array:
    """Solve D + TₖₖD(HₖQHₖᴴ) = gradient for each user's D.

    `errors` is Tₖₖ, user k's MMSE matrix. `received` is HₖQHₖᴴ, for the transmit covariance Q.
    The left side is the positive part of the Hessian's diagonal block. Interference resists the
    turning of a combiner in proportion to its stream's error, which is small at a high SINR.
    """
    values, (left, right) = eigh(jnp.stack([errors, received]))
    values = jnp.abs(values) + epsilon(values) * jnp.max(values, axis=-1, keepdims=True)
    curvature = 1 + values[0][..., None] * values[1][..., None, :]
    return matmul(left, matmul(adjoint(left), gradient, right) * (1 / curvature), adjoint(right))


def rounding_error(problem: LinearDownlink, rates: Array, weights: Array) -> Array:
    """Of the utility. A rate adds up a logarithm for each stream, unless it is very small."""
    eps = epsilon(rates)
    carriers, _, streams, _ = problem.channels.shape
    sizes = rates + jnp.minimum(carriers * streams, rates * eps ** (-1 / 3))
    return _ROUNDING_ERRORS * eps * jnp.sum(weights * sizes)


class Ascent(NamedTuple):
    """A `loop.Solver`. It aims at deficit ≤ `goal` × scale, and stops at step number `until`."""

    problem: LinearDownlink
    goal: Array
    tol: Array
    until: Array

    def run(self, start: Point, steps: Array) -> State:
        carriers, users, streams, _ = self.problem.channels.shape
        entries = carriers * (users * streams) ** 2
        return loop.iterate(self, self.init(start, steps), entries, cpu_tile=_CPU_TILE)

    def init(self, start: Point, steps: Array) -> State:
        """The first step has no direction. It evaluates the start, and is always accepted."""
        zero, still = jnp.zeros_like(self.tol), jnp.zeros_like(start.combiners)
        prices = Search.at(start.prices)
        iterate = Iterate(
            point=start,
            value=zero - jnp.inf,
            price_error=zero,
            gradient=still,
            waste=zero,
            deficit=zero + jnp.inf,
            scale=zero + 1,
        )
        # Near a maximum the scale is about ‖C‖², and so it is for the combiners of any precoders.
        proximal = Proximal.around(prices.shares, squared_norm(start.combiners))
        memory = bfgs.Memory.empty(
            _MEMORY_IF_JOINT if self.problem.serving is None else _MEMORY_IF_CLUSTERED, still
        )
        return State(iterate, still, zero + 1, memory, prices, proximal, steps)

    def step(self, state: State) -> State:
        """Evaluate one trial point. Then accept it, shorten the step, or adjust the prices."""
        state = state._replace(steps=state.steps + 1)
        trial = self._evaluate(state)
        old, new = state.iterate, trial.accepted.iterate
        rejected = state._replace(
            length=bfgs.BACKTRACKING * state.length, prices=Search.at(old.point.prices)
        )
        allowance = rounding_error(self.problem, trial.rates, trial.weights) + old.price_error
        has_fallen = ~(new.value >= old.value - allowance)
        mean_slope = inner(old.gradient + new.gradient, state.direction)
        has_risen = bfgs.has_risen(new.value - old.value, allowance, mean_slope)
        if len(self.problem.coefficients) == 1:
            return select(has_risen, trial.accepted, rejected)

        allowed = jnp.minimum(jnp.minimum(old.deficit, new.deficit) / new.scale, _MOST_PRICE_ERROR)
        is_priced = new.price_error <= jnp.maximum(allowed, self.tol / 10) * new.scale
        hessian = self._price_hessian(trial, state)
        prices = antenna_prices.advance(
            state.prices, new.value, trial.price_slopes, hessian, new.scale, self.tol
        )
        judged = select(has_risen, _recentred(trial.accepted), rejected)
        # Better prices can only lower the value, so a trial that has fallen needs none.
        return select(is_priced | has_fallen, judged, state._replace(prices=prices))

    def terminate(self, state: State) -> Array:
        found, most_waste = state.iterate, jnp.maximum(_WASTE_PER_GOAL * self.goal, self.tol / 2)
        is_open = found.deficit > self.goal * found.scale
        is_open |= found.waste > most_waste * found.scale
        return ~(is_open & (state.length >= bfgs.SHORTEST) & (state.steps < self.until))

    def _evaluate(self, state: State) -> _Trial:
        """The utility, its gradient and the next BFGS direction, at C + length × direction."""
        problem, utility = self.problem, self.problem.utility
        old, move, shares = state.iterate, state.length * state.direction, state.prices.shares
        combiners = old.point.combiners + move
        size = squared_norm(combiners)
        point = Point(combiners, size * shares)
        uplink = dual_uplink(problem, *point)
        rates, each = jnp.sum(uplink.rates, axis=0), jnp.sum(problem.usage(uplink.filters), axis=0)
        value, weights = utility.value(rates), utility.slopes(rates)
        usage = jnp.sum(weights[:, None] * each, axis=0)
        power, price_slopes = jnp.sum(shares * usage), size * usage - state.proximal.slope(shares)
        gradient = uplink.gradient(weights) - power * combiners

        memory, length = bfgs.learn(state.memory, state.length, move, old.gradient, gradient)
        solve = functools.partial(
            _precondition, uplink.errors(weights), uplink.received(weights) / power
        )
        direction = bfgs.direction(memory, lambda vector: solve(vector) / power, gradient)
        if problem.streams is not None:
            direction = jnp.where(problem.is_allowed, direction, 0)

        new = Iterate(
            point=point,
            value=value + state.proximal.value(shares),
            price_error=antenna_prices.excess(shares, price_slopes),
            gradient=gradient,
            waste=(1 - power / jnp.max(usage)) * power * size + state.proximal.value(shares),
            deficit=inner(gradient, direction),
            scale=power * size,
        )
        accepted = state._replace(
            iterate=new,
            direction=direction,
            length=length,
            memory=memory,
            prices=Search.at(shares),
        )
        return _Trial(accepted, uplink, rates, weights, each, price_slopes)

    def _price_hessian(self, trial: _Trial, state: State) -> Array:
        """Of the value, in the relative change of each price: (limit, limit)."""
        hessian = trial.uplink.price_hessian(trial.weights)
        if not self.problem.utility.is_linear:
            slopes = trial.usage * trial.accepted.iterate.point.prices  # of each rate, negated
            curvature = jax.hessian(self.problem.utility.value)(trial.rates)
            hessian += matmul(slopes.T, curvature, slopes)
        return hessian + diagonal_matrix(state.proximal.stiffness * state.prices.shares**2)


def _recentred(state: State) -> State:
    """Move the proximal term's centre to the present shares, once the deficit is below that term.

    The value then changes, so the same point is evaluated afresh.
    """
    new, shares = state.iterate, state.prices.origin
    moved = state._replace(
        iterate=new._replace(price_error=new.price_error + jnp.inf),
        direction=0 * state.direction,
        proximal=Proximal.around(shares, new.scale),
    )
    return select(new.deficit <= state.proximal.value(shares), moved, state)
