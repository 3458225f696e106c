"""The best of several local maxima of linear precoding.

Each start climbs to a loose tolerance. The best of them on each carrier then climbs to the full
one. Every climb begins with a small disturbance, which leaves saddles and lets a stream that is
switched off come on, and the last is repeated until no such stream would pay for its power.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._families.envelope import Answer
from dcprox_jax._families.rates import Reception
from dcprox_jax._inputs.stopping import Stopping
from dcprox_jax._linalg import adjoint, congruence, largest_eigenvalue, matmul, select, squared_norm
from dcprox_jax._runtime.sharding import varying_alike

from ..model import LinearDownlink, Point
from . import ascent, starts
from .starts import Start

# Deficits, as shares of the scale. The deficit is only an estimate, so it gets a wide margin: the
# last climb aims at the first share of the tolerance, and has converged within the second.
_LOOSE_DEFICIT, _AIM_PER_TOL, _ACCEPTED_PER_TOL = 1e-5, 1e-4, 1e-2
_DISTURBANCE = 1e-2  # of a combiner's amplitude
_LEAST_PRICE = 1e-3  # at the start of a climb, as a share of the mean price
_MOST_FINAL_CLIMBS = 6


class LocalMaximum(NamedTuple):
    point: Point  # scaled so that the beams of its uplink meet the limits
    answer: Answer
    is_stationary: Array
    steps: Array


class _Leader(NamedTuple):
    """The best precoders so far on each carrier."""

    start: Start
    rate: Array  # (carrier,): the weighted sum
    usage: Array  # (carrier, limit)


class _State(NamedTuple):
    best: LocalMaximum
    leader: _Leader
    climbs: Array


def _disturbed(problem: LinearDownlink, start: Start) -> Array:
    """The combiners, moved mostly in directions that have little interference."""
    carriers, users, streams, _ = start.combiners.shape
    parts = np.random.default_rng(0).normal(size=(users, streams, streams, 2))
    draws = parts @ [1, 1j] if jnp.iscomplexobj(start.combiners) else parts[..., 0]
    powers = jnp.minimum(problem.weights, squared_norm(start.combiners) / (carriers * users))
    sizes = _DISTURBANCE * jnp.sqrt(powers / streams)[:, None, None]
    return start.combiners + sizes * matmul(
        jnp.asarray(draws, start.whitener.dtype), start.whitener
    )


def _is_kkt_point(
    problem: LinearDownlink, found: ascent.Iterate, heard: Reception, tol: Array
) -> Array:
    """Whether little is left to gain, from the streams that are on or from a new one."""
    rate = jnp.sum(problem.weights * heard.rates)
    shortfall = found.rate - rate - ascent.rounding_error(problem, rate)  # of the downlink
    is_level = found.deficit <= _ACCEPTED_PER_TOL * tol * found.scale
    is_level &= (found.waste <= tol * found.scale) & (shortfall <= tol * rate)
    # A new stream gains wₖHₖM⁻¹Hₖᴴ for each unit of power, and costs the noise and interference.
    worth = problem.weights * squared_norm(found.point.combiners) / found.scale
    ratios = largest_eigenvalue(congruence(heard.whitener, found.gains)) * worth
    return is_level & (jnp.max(ratios) <= 1 + jnp.sqrt(tol))


def _better(rival: _Leader, leader: _Leader, prices: Array) -> Array:
    """On each carrier. Carriers share the power, so each is charged for what it uses."""
    gain = rival.rate - leader.rate
    if len(gain) > 1:
        gain -= jnp.sum((rival.usage - leader.usage) * prices, axis=1)
    return gain > 0


def solve(
    problem: LinearDownlink, init: Array | None, count: int, stopping: Stopping
) -> LocalMaximum:
    """From `count` starts, of which the first are the beams `init`, if given."""
    carriers, users, _, _ = problem.channels.shape
    tol, max_steps = stopping.tol, stopping.max_steps
    limits, given = len(problem.coefficients), starts.choose(problem, init, count)

    def running(state: _State) -> Array:
        has_budget = (state.best.steps < stopping.step_limit) & (
            state.climbs < count + _MOST_FINAL_CLIMBS
        )
        return ~state.best.is_stationary & has_budget

    def climb(old: _State) -> _State:
        is_final, steps, prices = old.climbs >= count, old.best.steps, old.best.point.prices
        start = jax.tree.map(lambda a: a[jnp.minimum(old.climbs, count - 1)], given)
        combiners = _disturbed(problem, select(is_final, old.leader.start, start))
        prices = jnp.where(is_final, prices + _LEAST_PRICE * jnp.mean(prices), 1)
        goal = jnp.where(is_final, _AIM_PER_TOL * tol, _LOOSE_DEFICIT)
        until = jnp.where(is_final, max_steps, steps + max(max_steps // (2 * count), 1))
        # Under `vmap`, finished instances still execute this, so they are given no steps.
        until = jnp.where(running(old), until, 0)
        end = ascent.climb(problem, Point(combiners, prices), goal, tol, steps, until)

        found, beams = end.iterate, problem.within_limits(end.iterate.beams)
        heard, power = problem.receive(beams), found.scale / squared_norm(found.point.combiners)
        point = Point(found.point.combiners * jnp.sqrt(power), found.point.prices * power)
        rates = jnp.sum(problem.weights[:, None] * heard.streams.information, axis=(1, 2))
        answer = Answer(jnp.sum(rates), heard.rates, adjoint(beams), point.prices)
        is_stationary = is_final & _is_kkt_point(problem, found, heard, tol)
        new = LocalMaximum(point, answer, is_stationary, end.steps)
        best = select(is_stationary | (answer.rate > old.best.answer.rate), new, old.best)
        rival = _Leader(Start.of(problem, heard), rates, problem.usage(beams))
        leads = is_final | _better(rival, old.leader, point.prices)
        leader = jax.vmap(select)(leads, rival, old.leader)
        return _State(best._replace(steps=end.steps), leader, old.climbs + 1)

    def filled(value: float, *shape: int) -> Array:
        return jnp.full(shape, value, tol.dtype)

    nobody, none = jax.tree.map(lambda a: jnp.zeros_like(a[0]), given), jnp.int32(0)
    precoders = jnp.zeros_like(problem.channels.mT)
    silence = Answer(filled(0), filled(0, users), precoders, filled(0, limits))
    is_idle = jnp.all(problem.channels == 0)
    first = _State(
        LocalMaximum(Point(nobody.combiners, filled(1 / limits, limits)), silence, is_idle, none),
        _Leader(nobody, filled(-np.inf, carriers), filled(0, carriers, limits)),
        none,
    )
    return jax.lax.while_loop(running, climb, varying_alike(first)).best
