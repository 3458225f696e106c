"""The best of several local maxima of linear precoding.

Each start climbs to a loose tolerance. The best of them then climbs to the full one. Every climb
begins with a small disturbance, which leaves saddles and lets a stream that is switched off come
on, and the last is repeated until no such stream would pay for its power.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._inputs.stopping import Stopping
from dcprox_jax._linalg import (
    congruence,
    largest_eigenvalue,
    matmul,
    safe_sqrt,
    select,
    squared_norm,
)
from dcprox_jax._runtime.sharding import varying_alike

from ..model.downlink import LinearDownlink, LocalMaximum, Point
from ..model.uplink import dual_uplink
from . import ascent, starts
from .starts import Start

# Deficits, as shares of the scale. The deficit is only an estimate, so it gets a wide margin: the
# last climb aims at the first share of the tolerance, and has converged within the second.
_LOOSE_DEFICIT, _AIM_PER_TOL, _ACCEPTED_PER_TOL = 1e-5, 1e-4, 1e-2
_DISTURBANCE = 1e-2  # of a combiner's amplitude
_LEAST_PRICE = 1e-3  # at the start of a climb, as a share of the mean price
_LEAST_RATE = 1e-3  # of a user, as a share of the mean, when a start's weights are chosen
_MOST_FINAL_CLIMBS = 6


class _Leader(NamedTuple):
    """The best precoders so far on each carrier."""

    start: Start
    usage: Array  # (carrier, limit)


class State(NamedTuple):
    best: LocalMaximum
    leader: _Leader
    climbs: Array
    steps: Array


def _disturbed(problem: LinearDownlink, start: Start, weights: Array) -> Array:
    """The combiners for these weights, moved mostly in directions that have little interference."""
    carriers, users, streams, _ = start.combiners.shape
    parts = np.random.default_rng(0).normal(size=(users, streams, streams, 2))
    draws = parts @ [1, 1j] if jnp.iscomplexobj(start.combiners) else parts[..., 0]
    draws = jnp.asarray(draws * problem.is_allowed, start.whitener.dtype)
    combiners = start.combiners * safe_sqrt(weights)[:, None, None]
    powers = jnp.minimum(weights, squared_norm(combiners) / (carriers * users))
    sizes = _DISTURBANCE * jnp.sqrt(powers / streams)[:, None, None]
    return combiners + sizes * matmul(draws, start.whitener)


def _read(problem: LinearDownlink, end: ascent.State, tol: Array) -> tuple[LocalMaximum, Start]:
    """The downlink at the end of a climb. It is stationary if little is left to gain, from the
    streams that are on or from a new one: these are the KKT conditions."""
    found, utility = end.iterate, problem.utility
    uplink, size = dual_uplink(problem, *found.point), squared_norm(found.point.combiners)
    uplink_rates = jnp.sum(uplink.rates, axis=0)
    weights = utility.slopes(uplink_rates)
    beams = problem.within_limits(uplink.beams(weights))
    heard = problem.receive(beams)
    shortfall = jnp.sum(weights * (uplink_rates - (1 + tol) * heard.rates))  # of the downlink
    is_level = shortfall <= ascent.rounding_error(problem, uplink_rates, weights)
    is_level &= found.deficit <= _ACCEPTED_PER_TOL * tol * found.scale
    is_level &= found.waste <= tol * found.scale

    # A new stream gains wₖHₖM⁻¹Hₖᴴ for each unit of power, and costs the noise and interference.
    ratios = largest_eigenvalue(congruence(heard.whitener, uplink.gains())) * weights
    has_gain = ratios * size > (1 + jnp.sqrt(tol)) * found.scale
    if problem.streams is not None:
        information = heard.streams.information
        is_off = information <= jnp.sqrt(tol) * jnp.max(information)
        has_gain &= jnp.any(is_off & problem.is_allowed[..., 0], axis=-1)

    stretch = found.scale / size
    maximum = LocalMaximum(
        point=Point(found.point.combiners * jnp.sqrt(stretch), found.point.prices * stretch),
        slopes=weights,
        value=utility.value(heard.rates),
        rates=heard.rates,
        beams=beams,
        is_stationary=is_level & ~jnp.any(has_gain),
    )
    return maximum, Start.of(heard)


class _Search(NamedTuple):
    problem: LinearDownlink
    given: Start  # a stack
    stopping: Stopping

    @property
    def starts(self) -> int:
        return len(self.given.rates)

    def init(self) -> State:
        problem, none = self.problem, jnp.int32(0)
        nobody = jax.tree.map(lambda a: jnp.zeros_like(a[0]), self.given)
        prices, rates = jnp.ones_like(problem.coefficients[:, 0]), nobody.rates[0]
        silence = LocalMaximum(
            point=Point(nobody.combiners, prices),
            slopes=rates,
            value=rates[0],
            rates=rates,
            beams=jnp.zeros_like(problem.channels),
            is_stationary=jnp.all(problem.on_serving_antennas(problem.channels) == 0),
        )
        leader = _Leader(nobody, jnp.zeros((len(nobody.rates), len(prices)), prices.dtype))
        return State(silence, leader, climbs=none, steps=none)

    def step(self, old: State) -> State:
        problem, tol, max_steps = self.problem, self.stopping.tol, self.stopping.max_steps
        is_final, prices = old.climbs >= self.starts, old.best.point.prices
        start = jax.tree.map(lambda a: a[jnp.minimum(old.climbs, self.starts - 1)], self.given)
        start = select(is_final, old.leader.start, start)
        rates = jnp.sum(start.rates, axis=0)
        rates = jnp.where(rates > 0, rates, _LEAST_RATE * jnp.mean(rates))
        combiners = _disturbed(problem, start, problem.utility.slopes(rates))
        prices = jnp.where(is_final, prices + _LEAST_PRICE * jnp.mean(prices), 1)

        goal = jnp.where(is_final, _AIM_PER_TOL * tol, _LOOSE_DEFICIT)
        until = jnp.where(is_final, max_steps, old.steps + max(max_steps // (2 * self.starts), 1))
        # Under `vmap`, finished instances still execute this, so they are given no steps.
        until = jnp.where(self.terminate(old), 0, until)
        climb = ascent.Ascent(problem, goal, tol, until)
        end = climb.run(Point(combiners, prices), old.steps)

        new, heard = _read(problem, end, tol)
        new = new._replace(is_stationary=is_final & new.is_stationary)
        is_best = new.is_stationary | (new.value > old.best.value)
        rival = _Leader(heard, jnp.sum(problem.usage(new.beams), axis=1))
        leads = is_final | (old.climbs == 0) | self._leads(rival, old.leader, new, is_best)
        return State(
            best=select(is_best, new, old.best),
            leader=jax.vmap(select)(leads & jnp.isfinite(new.value), rival, old.leader),
            climbs=old.climbs + 1,
            steps=end.steps,
        )

    def terminate(self, state: State) -> Array:
        is_spent = state.steps >= self.stopping.step_limit
        return (
            state.best.is_stationary | is_spent | (state.climbs >= self.starts + _MOST_FINAL_CLIMBS)
        )

    def _leads(self, rival: _Leader, leader: _Leader, new: LocalMaximum, is_best: Array) -> Array:
        """On each carrier. In a sum, carriers meet only in the power, for which each is charged."""
        carriers = len(rival.usage)
        if carriers == 1 or not self.problem.utility.is_linear:
            return jnp.broadcast_to(is_best, carriers)
        gain = jnp.sum((rival.start.rates - leader.start.rates) * new.slopes, axis=1)
        return gain > jnp.sum((rival.usage - leader.usage) * new.point.prices, axis=1)


def solve(problem: LinearDownlink, init: Array | None, count: int, stopping: Stopping) -> State:
    """From `count` starts, of which the first are the beams `init`, if given."""
    search = _Search(problem, starts.choose(problem, init, count), stopping)
    return jax.lax.while_loop(
        lambda s: ~search.terminate(s), search.step, varying_alike(search.init())
    )
