"""The largest t with rₖ ≥ wₖt for every link, and the least powers that reach it.

Link k needs the SINR γₖ(t) = exp(wₖt) − 1. Its shortfall log γₖ − log SINRₖ is convex in
(log x, log t), and so is the log of each limit's use. Each step linearises them all, and solves the
linear program that results. That takes one linear system, because the Jacobian in log x is P − I,
where Pₖⱼ is transmitter j's share of receiver k's noise and interference, and (I − P)⁻¹ ≥ 0.

This is Newton's method, with the binding limit chosen anew in each step. A linearisation relaxes a
convex constraint, so t falls to the optimum from above, and no line search is needed.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._inputs.limits import quotient
from dcprox_jax._inputs.stopping import Stopping
from dcprox_jax._linalg import epsilon, solve_general
from dcprox_jax._runtime import loop

from ..bound import max_min_bound
from ..model import Found, Network, Optimum

# Rounding errors added to the diagonal of I − P, which is singular where the noise is negligible.
_DAMPING = 8
_CPU_TILE = 512


def targets(network: Network, level: Array) -> Array:
    """γ(t), with 1 for a link that is not served."""
    return jnp.where(network.is_served, jnp.expm1(network.weights * level), 1)


def shortfalls(network: Network, powers: Array, level: Array) -> Array:
    sinr = jnp.where(network.is_served, network.sinr(powers), 1)
    return -jnp.log(quotient(sinr, targets(network, level)))


def uses(network: Network, powers: Array) -> Array:
    """The part of each limit that is used: each link's ceiling, and then the total."""
    return jnp.append(powers / network.ceilings, network.spent(powers))


class Linearisation(NamedTuple):
    """The shortfalls vanish if log x changes by `offset + slope · Δ`, and log t by Δ."""

    offset: Array  # (link,)
    slope: Array  # (link,)
    limit_slopes: Array  # (limit,): the derivative in Δ of the log of each of the `uses`
    room: Array  # (limit,): the Δ at which that limit binds


def linearise(network: Network, powers: Array, level: Array) -> Linearisation:
    is_served, identity = network.is_served, np.eye(len(powers), dtype=powers.dtype)
    coupling = quotient(network.cross * powers, network.interference(powers)[:, None])
    matrix = (1 + _DAMPING * epsilon(powers)) * identity - jnp.where(
        is_served[:, None], coupling, 0
    )
    rates = network.weights * level
    elasticity = rates + quotient(rates, targets(network, level))  # of γ in t
    changes = solve_general(matrix, jnp.stack([shortfalls(network, powers, level), elasticity], 1))
    used = uses(network, powers)
    is_used = used > 0
    used = jnp.where(is_used, used, 1)
    offset, slope = (jnp.append(a, network.spent(powers * a) / used[-1]) for a in changes.T)
    slope = jnp.where(is_used, slope, 1)
    room = jnp.where(is_used, -(jnp.log(used) + offset) / slope, jnp.inf)
    return Linearisation(offset=offset[:-1], slope=slope[:-1], limit_slopes=slope, room=room)


def optimum_at(network: Network, powers: Array, level: Array, binds: Array) -> Optimum:
    """With the prices, if `binds` marks the one limit that holds t down."""
    prices = jnp.where(binds, level / linearise(network, powers, level).limit_slopes, 0)
    return Optimum(value=level, powers=powers, ceiling_prices=prices[:-1], total_price=prices[-1])


class State(NamedTuple):
    powers: Array  # they may exceed a limit
    level: Array  # t
    feasible: Array  # the powers, scaled so that the tightest limit binds
    value: Array  # the least rₖ/wₖ there
    bound: Array
    steps: Array

    @property
    def gap(self) -> Array:
        return jnp.where(self.bound == 0, 0, 1 - self.value / self.bound)


class Balancing(NamedTuple):
    network: Network
    stopping: Stopping

    def _state(self, powers: Array, level: Array, steps: Array) -> State:
        network, is_served = self.network, self.network.is_served
        # No link can do with less than it needs against the noise alone.
        least = targets(network, level) / network.direct
        powers = jnp.where(is_served, jnp.maximum(powers, least), 0)
        feasible = jnp.where(is_served, powers / jnp.max(uses(network, powers)), 0)
        bound = max_min_bound(network, feasible)
        value = jnp.min(jnp.where(is_served, network.rates(feasible) / network.weights, bound))
        return State(
            powers=powers, level=level, feasible=feasible, value=value, bound=bound, steps=steps
        )

    def init(self) -> State:
        """From the t that the weakest link would reach alone."""
        network, is_served = self.network, self.network.is_served
        alone = jnp.where(is_served, jnp.log1p(network.direct) / network.weights, jnp.inf)
        level = jnp.where(jnp.any(is_served), jnp.min(alone), 0)
        return self._state(jnp.zeros_like(alone), level, jnp.int32(0))

    def step(self, state: State) -> State:
        linear = linearise(self.network, state.powers, state.level)
        change = jnp.min(linear.room)
        # The ceilings hold in exact arithmetic. Here they stop rounding from causing an overflow.
        powers = state.powers * jnp.exp(linear.offset + linear.slope * change)
        powers = jnp.minimum(powers, self.network.ceilings)
        level = state.level * jnp.exp(change)
        return self._state(powers, level, state.steps + 1)

    def terminate(self, state: State) -> Array:
        is_open = state.gap > jnp.maximum(self.stopping.tol, 4 * epsilon(state.gap))
        return ~is_open | (state.steps >= self.stopping.step_limit)


def solve(network: Network, stopping: Stopping) -> tuple[Found, Array]:
    """Also returns booleans that mark the binding limit, among the `uses`."""
    solver = Balancing(network, stopping)
    end = loop.iterate(solver, solver.init(), network.cross.size, cpu_tile=_CPU_TILE)
    used = uses(network, end.feasible)
    binds = jnp.arange(len(used)) == jnp.argmax(used)
    optimum = optimum_at(network, end.feasible, end.value, binds)
    return Found(optimum=optimum, bound=end.bound, error=end.gap, steps=end.steps), binds
