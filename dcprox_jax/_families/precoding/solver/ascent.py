"""Climbing to a local maximum of the dual uplink's weighted sum rate, from one start.

The method is limited-memory BFGS (Nocedal and Wright, Numerical Optimization, chapter 7) on the
combiners C. The precoders are no variables: they are the MMSE filters, and follow C. Methods that
move C and the precoders in turn, such as WMMSE, can turn a combiner only by about 1/SINR in a step.

With several limits, a trial point is evaluated again and again until its prices fit, and only
then judged.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dcprox_jax._linalg import adjoint, eigh, epsilon, inner, matmul, select, squared_norm
from dcprox_jax._runtime import loop

from ..model import LinearDownlink, Point, Uplink
from . import antenna_prices
from .antenna_prices import Proximal, Search

_MEMORY = 5  # pairs of a step and the change of gradient along it
_BACKTRACKING, _EXPANSION = 0.3, 2  # factors of the step length
_SHORTEST, _LONGEST = 1e-5, 1e3  # step lengths. Below the shortest, the ascent has stalled
_CURVATURE_CONDITION = 0.9  # Wolfe's: a step should lower the slope to this share, or less
# Prices fit when the rate's error from them is below the deficit, and this share of the scale.
_MOST_RATE_ERROR = 3e-3
_WASTE_PER_GOAL = 30
_ROUNDING_ERRORS = 16
_CPU_TILE = 128


class Iterate(NamedTuple):
    """An accepted point."""

    point: Point
    beams: Array
    gains: Array  # as in `Uplink`
    rate: Array  # of the uplink, with the prices' proximal term
    rate_error: Array  # the most by which better prices would lower that
    gradient: Array  # half that of the rate in C, with the prices scaled along with ‖C‖²
    waste: Array  # the part of that rate which is lost when the beams are scaled to the limits
    deficit: Array  # an estimate of how far the rate lies below the local maximum
    scale: Array  # the rate's derivative in the logarithm of the power; at most the rate


class _Memory(NamedTuple):
    """The latest pairs first, each scaled so that ⟨step, change⟩ = 1. Unused ones are zero."""

    steps: Array
    changes: Array

    def with_pair(self, step: Array, change: Array) -> "_Memory":
        scale = jax.lax.rsqrt(inner(step, change))
        return _Memory(
            jnp.concatenate([scale * step[None], self.steps[:-1]]),
            jnp.concatenate([scale * change[None], self.changes[:-1]]),
        )


class State(NamedTuple):
    iterate: Iterate
    direction: Array
    length: Array  # the next trial is this multiple of `direction` away from the iterate
    memory: _Memory
    prices: Search  # for that trial
    proximal: Proximal
    steps: Array


def _precondition(uplink: Uplink, power: Array, gradient: Array) -> Array:
    """Solve μD + TₖₖD(HₖQHₖᴴ) = gradient for each user's D, where μ is the beams' mean `power`.

    The left side is the positive part of the Hessian's diagonal block. Interference resists the
    turning of a combiner in proportion to its stream's error, which is small at a high SINR.
    """
    values, vectors = eigh(jnp.stack([uplink.errors, uplink.received / power]))
    values = jnp.abs(values) + epsilon(values) * jnp.max(values, axis=-1, keepdims=True)
    (left, right), curvature = vectors, 1 + values[0][..., None] * values[1][..., None, :]
    turned = matmul(adjoint(left), gradient, right) * (1 / (power * curvature))
    return matmul(left, turned, adjoint(right))


def _direction(memory: _Memory, uplink: Uplink, power: Array, gradient: Array) -> Array:
    """The two-loop recursion."""

    def backward(vector: Array, pair: _Memory) -> tuple[Array, Array]:
        overlap = inner(pair.steps, vector)
        return vector - overlap * pair.changes, overlap

    def forward(vector: Array, entry: tuple[_Memory, Array]) -> tuple[Array, None]:
        pair, overlap = entry
        return vector + (overlap - inner(pair.changes, vector)) * pair.steps, None

    vector, overlaps = jax.lax.scan(backward, gradient, memory)
    vector = _precondition(uplink, power, vector)
    return jax.lax.scan(forward, vector, (memory, overlaps), reverse=True)[0]


def rounding_error(problem: LinearDownlink, rate: Array) -> Array:
    """Of the uplink's weighted sum rate, which adds up a logarithm for each stream."""
    carriers, _, streams, _ = problem.channels.shape
    return _ROUNDING_ERRORS * epsilon(rate) * (rate + carriers * streams * jnp.sum(problem.weights))


def _init(problem: LinearDownlink, start: Point, steps: Array) -> State:
    """The first step has no direction. It evaluates the start, and is always accepted."""
    zero, still = jnp.zeros_like(start.prices[0]), jnp.zeros_like(start.combiners)
    unused, prices = jnp.broadcast_to(still, (_MEMORY, *still.shape)), Search.at(start.prices)
    iterate = Iterate(
        point=start,
        beams=jnp.zeros_like(problem.channels),
        gains=still,
        rate=zero - jnp.inf,
        rate_error=zero,
        gradient=still,
        waste=zero,
        deficit=zero + jnp.inf,
        scale=zero + 1,
    )
    # Near a maximum the scale is about ‖C‖², and the combiners of given precoders are close to one.
    proximal = Proximal.around(prices.shares, squared_norm(start.combiners))
    return State(iterate, still, zero + 1, _Memory(unused, unused), prices, proximal, steps)


def _trial(problem: LinearDownlink, state: State) -> tuple[State, Uplink, Array]:
    """The state if the trial point is accepted, with its uplink and the slopes in its prices."""
    old, move, shares = state.iterate, state.length * state.direction, state.prices.shares
    combiners = old.point.combiners + move
    size = squared_norm(combiners)
    point = Point(combiners, size * shares)
    uplink = problem.uplink(*point)
    usage = jnp.sum(problem.usage(uplink.beams), axis=0)
    power, price_slopes = jnp.sum(shares * usage), size * usage - state.proximal.slope(shares)
    gradient = uplink.gradient - power * combiners

    old_slope = inner(old.gradient, move)
    is_curved = inner(gradient, move) < _CURVATURE_CONDITION * old_slope
    memory = select(is_curved, state.memory.with_pair(move, old.gradient - gradient), state.memory)
    direction = _direction(memory, uplink, power, gradient)
    length = jnp.where(is_curved | (old_slope == 0), 1, _EXPANSION * state.length)
    new = Iterate(
        point=point,
        beams=uplink.beams,
        gains=uplink.gains,
        rate=uplink.rate + state.proximal.value(shares),
        rate_error=antenna_prices.excess(shares, price_slopes),
        gradient=gradient,
        waste=(1 - power / jnp.max(usage)) * power * size + state.proximal.value(shares),
        deficit=inner(gradient, direction),
        scale=power * size,
    )
    accepted = state._replace(
        iterate=new,
        direction=direction,
        length=jnp.minimum(length, _LONGEST),
        memory=memory,
        prices=Search.at(shares),
    )
    return accepted, uplink, price_slopes


def _recentred(state: State) -> State:
    """Once the combiners have settled, the prices' centre moves. The rate then changes, so the
    same point is evaluated afresh."""
    new, shares = state.iterate, state.prices.origin
    moved = state._replace(
        iterate=new._replace(rate_error=new.rate_error + jnp.inf),
        direction=0 * state.direction,
        proximal=Proximal.around(shares, new.scale),
    )
    return select(new.deficit <= state.proximal.value(shares), moved, state)


def _step(problem: LinearDownlink, tol: Array, state: State) -> State:
    """Evaluate one trial point. Then accept it, shorten the step, or adjust the prices."""
    state = state._replace(steps=state.steps + 1)
    accepted, uplink, price_slopes = _trial(problem, state)
    old, new = state.iterate, accepted.iterate
    rejected = state._replace(
        length=_BACKTRACKING * state.length, prices=Search.at(old.point.prices)
    )
    # Near the maximum, changes of the rate are lost in rounding, and the slopes have to decide.
    allowance = rounding_error(problem, new.rate) + old.rate_error
    has_fallen = ~(new.rate >= old.rate - allowance)
    mean_slope = inner(old.gradient + new.gradient, state.direction)
    has_risen = (new.rate > old.rate + allowance) | (~has_fallen & (mean_slope >= 0))
    if len(problem.coefficients) == 1:
        return select(has_risen, accepted, rejected)

    allowed = jnp.minimum(jnp.minimum(old.deficit, new.deficit) / new.scale, _MOST_RATE_ERROR)
    is_priced = new.rate_error <= jnp.maximum(allowed, tol / 10) * new.scale
    prices = antenna_prices.advance(
        state.prices, state.proximal, problem, uplink, new.point.prices, price_slopes, tol
    )
    # Better prices can only lower the rate, so a trial that has fallen needs none.
    judged = select(has_risen, _recentred(accepted), rejected)
    return select(is_priced | has_fallen, judged, state._replace(prices=prices))


def climb(
    problem: LinearDownlink, start: Point, goal: Array, tol: Array, steps: Array, until: Array
) -> State:
    """Until the deficit is at most `goal` of the scale, or the count of `steps` reaches `until`."""

    def running(state: State) -> Array:
        is_open = state.iterate.deficit > goal * state.iterate.scale
        is_open |= (
            state.iterate.waste > jnp.maximum(_WASTE_PER_GOAL * goal, tol / 2) * state.iterate.scale
        )
        return is_open & (state.length >= _SHORTEST) & (state.steps < until)

    carriers, users, streams, _ = problem.channels.shape
    return loop.run(
        running,
        lambda state: _step(problem, tol, state),
        _init(problem, start, steps),
        entries=carriers * (users * streams) ** 2,
        cpu_tile=_CPU_TILE,
    )
