"""The dual-link iteration for linear precoding, with momentum and several starts.

The starts run one after another to a loose tolerance. The best of them on each carrier is then
disturbed, which revives dead streams and leaves saddles, and run to the full tolerance.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._linalg import (
    adjoint,
    epsilon,
    inner,
    largest_eigenvalue,
    matmul,
    select,
    squared_norm,
)
from ..._runtime import loop
from . import antenna_prices
from .envelope import Answer
from .linear import LinearDownlink, Point, Transmission
from .rates import Reception

_LOOSE_RESIDUAL = 3e-3
_COOLING = 0.7  # of the added noise, at each step
_DISTURBANCE = 1e-3  # relative to an equal share of the power, or to the noise if that is less
# The rate is short by about the residual's square, times the number of steps that gain one digit.
_RESIDUAL_PER_ROOT_TOL = 1e-2
_WASTE_PER_RESIDUAL = 1e-2  # times its square: how well the prices must fit before the next step
_ROUNDING_ERRORS = 2
_CPU_TILE = 128


class _Run(NamedTuple):
    """The progress of one start."""

    probe: Array  # the combiners to try next, with momentum
    combiners: Array  # and without
    noise_scale: (
        Array  # of the users' noise, which one start lowers by degrees from the signal's level
    )
    price_scale: Array  # of the uplink's noise alone, for one step
    merit: Array
    residual: Array
    momentum_steps: Array
    steps: Array


class _Leader(NamedTuple):
    """The best start so far, on each carrier."""

    combiners: Array
    worth: Array
    usage: Array


class Outcome(NamedTuple):
    point: Point
    answer: Answer
    is_stationary: Array
    steps: Array


class _State(NamedTuple):
    run: _Run
    search: antenna_prices.Search
    start: Array
    leader: _Leader
    latest: Outcome


def _growth(problem: LinearDownlink, sent: Transmission, heard: Reception) -> Array:
    """By what share the best use of more power beats its price. It is at most 0 at a KKT point."""
    gains = sent.gains(matmul(heard.whitener, problem.channels))
    return jnp.max(largest_eigenvalue(gains * problem.weights[:, None, None])) - 1


def _residual_to_reach(heard: Reception, tol: Array) -> Array:
    """A step that must keep interference aligned is shorter than the slope by up to the SINR."""
    sinr = jnp.exp(jnp.max(heard.streams.information))
    rounding_error = _ROUNDING_ERRORS * epsilon(tol) * jnp.sqrt(sinr)
    return jnp.minimum(
        _RESIDUAL_PER_ROOT_TOL * jnp.sqrt(tol), jnp.sqrt(tol) / sinr + rounding_error
    )


class _Schedule:
    """The starts: any given combiners, zero forcing, a path from low SNR, then random ones."""

    def __init__(self, problem: LinearDownlink, init: Array | None, starts: int) -> None:
        carriers, _, streams, antennas = problem.channels.shape
        self.init, self.starts = init, starts
        self.gains = squared_norm(problem.channels, (2, 3))
        self.snr = jnp.maximum(jnp.mean(self.gains) / (carriers * streams * antennas), 1)
        # The draws are fixed, so that a result depends on its own instance alone.
        shape = 1 + max(starts, 2), len(problem.weights), streams, streams, 2
        parts = np.random.default_rng(0).normal(size=shape)
        draws = parts @ [1, 1j] if jnp.iscomplexobj(problem.channels) else parts[..., 0]
        draws[1:3] = np.eye(streams)
        self.draws = draws.astype(problem.channels.dtype)

    def begin(self, start: Array, leader: _Leader) -> _Run:
        """After the last start comes the leader."""
        index = start + (self.init is None)
        combiners = jnp.asarray(self.draws)[jnp.minimum(index, len(self.draws) - 1)]
        if self.init is not None:
            combiners = jnp.where(start == 0, self.init, combiners)
        size = squared_norm(leader.combiners) / jnp.maximum(self.gains, self.gains.size)
        disturbance = _DISTURBANCE * jnp.sqrt(size)[..., None, None] * self.draws[0]
        combiners = jnp.where(start == self.starts, leader.combiners + disturbance, combiners)
        noise_scale = jnp.where((index == 2) & (start < self.starts), self.snr, 1)
        price_scale = jnp.where((index > 2) & (start < self.starts), self.snr, 1)
        merit, count = jnp.zeros_like(self.snr), jnp.int32(0)
        return _Run(combiners, combiners, noise_scale, price_scale, merit, merit + 1, count, count)


def _with_momentum(run: _Run, combiners: Array, merit: Array, residual: Array) -> _Run:
    """Nesterov's momentum, dropped when it opposes the step and undone if it lowered the rate."""
    has_fallen = (run.momentum_steps > 1) & ~(merit >= run.merit * (1 - 16 * epsilon(merit)))
    combiners = jnp.where(has_fallen, run.combiners, combiners)
    is_aligned = inner(combiners - run.probe, combiners - run.combiners) > 0
    count = jnp.where(
        is_aligned & (run.steps > 0) & (run.noise_scale == 1), run.momentum_steps + 1, 0
    )
    momentum = jnp.maximum(count - 1, 0) / (count + 2).astype(merit.dtype)
    probe = combiners + momentum * (combiners - run.combiners)
    noise_scale = jnp.maximum(_COOLING * run.noise_scale, 1)
    return _Run(
        probe, combiners, noise_scale, jnp.ones_like(merit), merit, residual, count, run.steps + 1
    )


def _better(rival: _Leader, leader: _Leader, prices: Array) -> _Leader:
    """On each carrier. Carriers share the power, so each is charged for what it uses."""
    gain = rival.worth - leader.worth
    if len(gain) > 1:
        gain -= jnp.sum((rival.usage - leader.usage) * prices, axis=1)
    return jax.vmap(select)(gain > 0, rival, leader)


def solve(
    given: LinearDownlink, init: Array | None, starts: int, tol: Array, max_steps: int
) -> Outcome:
    """`init` holds combiners. With several limits, some steps only adjust the prices."""
    carriers, users, streams, _ = given.channels.shape
    limits, schedule = len(given.coefficients), _Schedule(given, init, starts)
    steps_to_race = max(max_steps // (2 * starts), 1)

    def step(state: _State) -> _State:
        run, search, start, leader, latest = state
        problem = dataclasses.replace(
            given, channels=given.channels * jax.lax.rsqrt(run.noise_scale)
        )
        prices = search.shares * squared_norm(run.probe) * run.price_scale
        sent = problem.transmit(run.probe, prices)
        usage = problem.usage(sent.beams)
        total_usage = jnp.sum(usage, axis=0)
        worst = jnp.max(total_usage)
        beams = sent.beams * jax.lax.rsqrt(worst)
        heard = problem.receive(beams)
        combiners, rates = problem.combiners(heard), heard.rates
        rate, price = jnp.sum(problem.weights * rates), squared_norm(combiners)

        # The share of the rate that is lost by scaling all the precoders down to the worst limit.
        waste = (1 - jnp.sum(search.shares * total_usage) / worst) * price / rate
        residual = jnp.maximum(
            jnp.sqrt(squared_norm(combiners - run.probe) / price),
            jnp.sum(problem.weights * jnp.abs(rates - latest.answer.rates)) / rate,
        )
        is_stationary = (start == starts) & (waste <= tol)
        is_stationary &= residual <= _residual_to_reach(heard, tol)
        is_stationary &= _growth(problem, sent, heard) <= jnp.sqrt(tol)
        answer = Answer(rate, rates, adjoint(beams), prices)
        latest = Outcome(Point(run.probe, prices), answer, is_stationary, latest.steps + 1)

        onward = _with_momentum(run, combiners, rate * (1 + waste), residual)
        is_settled = (residual <= _LOOSE_RESIDUAL) & (run.noise_scale * run.price_scale == 1)
        if limits > 1:
            is_priced = waste <= jnp.maximum(_WASTE_PER_RESIDUAL * run.residual**2, tol / 10)
            is_settled &= is_priced
            onward = select(is_priced, onward, run._replace(steps=run.steps + 1))
            search = antenna_prices.advance(search, problem, sent, prices, total_usage, tol)
            search = select(is_priced, antenna_prices.Search.at(search.shares), search)

        moves_on = (is_settled | (onward.steps >= steps_to_race)) & (start < starts)
        worth = jnp.sum(problem.weights[:, None] * heard.streams.information, axis=(1, 2))
        rival = _Leader(combiners, worth, usage / worst)
        leader = select(moves_on, _better(rival, leader, prices), leader)
        run = select(moves_on, schedule.begin(start + 1, leader), onward)
        return _State(run, select(moves_on, even, search), start + moves_on, leader, latest)

    def running(state: _State) -> Array:
        latest = state.latest
        return ~latest.is_stationary & (latest.steps < max_steps) & jnp.isfinite(latest.answer.rate)

    def filled(value: float, *shape: int) -> Array:
        return jnp.full(shape, value, tol.dtype)

    even, count = antenna_prices.Search.at(filled(1 / limits, limits)), jnp.int32(0)
    mute = jnp.zeros_like(given.channels[..., :streams])
    nobody = _Leader(mute, filled(-np.inf, carriers), filled(0, carriers, limits))
    silence = Answer(
        filled(0), filled(0, users), jnp.zeros_like(given.channels.mT), filled(0, limits)
    )
    is_idle = jnp.all(given.channels == 0) | (tol == jnp.finfo(tol.dtype).max)
    nothing = Outcome(Point(mute, even.origin), silence, is_idle, count)
    first = _State(schedule.begin(count, nobody), even, count, nobody, nothing)
    entries = carriers * (users * streams) ** 2
    return loop.run(running, step, first, entries=entries, cpu_tile=_CPU_TILE).latest
