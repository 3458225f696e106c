"""The dual-link iteration for linear precoding, with momentum and several starts.

The starts run one after another to a loose tolerance. The best of them on each carrier is then
disturbed, which revives dead streams and leaves saddles, and run to the full tolerance.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._linalg import (
    adjoint,
    diagonal_matrix,
    epsilon,
    eye,
    gram,
    inner,
    largest_eigenvalue,
    matmul,
    select,
    squared_norm,
)
from ..._runtime import loop
from .envelope import Answer
from .linear import LinearDownlink, Point, Transmission
from .newton import solve_definite
from .rates import Reception, all_rows

_LOOSE_RESIDUAL = 3e-3
_DISTURBANCE = 1e-3  # relative to an equal share of the power, or to the noise if that is less
_PRICE_FALL, _PRICE_RISE = 0.1, 100.0  # the most that one step multiplies a price by
_CPU_TILE = 128


class _Run(NamedTuple):
    """The progress of one start."""

    probe: Array  # the combiners to try next, with momentum
    combiners: Array  # and without
    noise_scale: Array  # above 1, it makes the precoders lean from zero forcing to matched filters
    merit: Array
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
    shares: Array  # of each limit in the sum of the prices
    start: Array
    leader: _Leader
    latest: Outcome


def _new_shares(
    problem: LinearDownlink, sent: Transmission, prices: Array, usage: Array, floor: Array
) -> Array:
    """A Newton step toward prices at which each limit is used as fully as any, or is free."""
    white = sent.beams / sent.whitener
    each = gram(adjoint(white))
    inverse = eye(each) - gram(adjoint(sent.signals))
    per_weight = 1 / jnp.where(problem.weights > 0, problem.weights, 1)[:, None, None]
    hessian = jnp.real(jnp.conj(2 * inverse[:, None] + per_weight * each) * each).sum(axis=(0, 1))
    rows = prices[:, None] * problem.coefficients * sent.whitener**2
    spent, shares = jnp.sum(prices * usage), prices / jnp.sum(prices)
    idle = shares - prices * usage / spent
    hessian = matmul(rows, hessian / spent, rows.T) + diagonal_matrix(jnp.maximum(idle, floor))
    shares *= jnp.clip(1 + solve_definite(hessian, floor - idle), _PRICE_FALL, _PRICE_RISE)
    return shares / jnp.sum(shares)


def _growth(problem: LinearDownlink, sent: Transmission, heard: Reception) -> Array:
    """By what share the best use of more power beats its price. It is at most 0 at a KKT point."""
    white = matmul(heard.whitener, problem.channels) * sent.whitener
    overlaps = matmul(all_rows(white), adjoint(sent.signals)).reshape(*white.shape[:3], -1)
    rounding_error = 16 * epsilon(white) * squared_norm(white, (2, 3))
    gains = (gram(white) - gram(overlaps)) * problem.weights[:, None, None]
    return jnp.max(largest_eigenvalue(gains) - problem.weights * rounding_error) - 1


def _random_combiners(count: int, like: Array) -> np.ndarray:
    """Fixed ones, so that a result depends on its own instance alone."""
    real, imaginary = np.random.default_rng(0).normal(size=(2, count, *like.shape[1:]))
    return (real + 1j * imaginary if jnp.iscomplexobj(like) else real).astype(like.dtype)


def solve(
    problem: LinearDownlink, init: Array | None, starts: int, tol: Array, max_steps: int
) -> Outcome:
    """`init` holds combiners. Next come zero forcing, matched filters, and random combiners."""
    carriers, users, streams, antennas = problem.channels.shape
    limits, eps = len(problem.coefficients), epsilon(tol)
    zero, count = jnp.zeros_like(tol), jnp.int32(0)
    gains = squared_norm(problem.channels, (2, 3))
    identities = jnp.zeros_like(problem.channels[..., :streams]) + eye(problem.channels)
    disturbance, *table = _random_combiners(1 + max(starts, 3), identities)
    table[0] = table[1] = np.broadcast_to(
        np.eye(streams, dtype=disturbance.dtype), disturbance.shape
    )
    mean_snr = jnp.maximum(jnp.mean(gains) / (carriers * streams * antennas), 1)
    steps_to_race = max(max_steps // (2 * starts), 1)

    def begin(start: Array, leader: _Leader) -> _Run:
        index = start - (init is not None)
        combiners = jnp.asarray(np.array(table))[jnp.clip(index, 0, len(table) - 1)]
        combiners = jnp.broadcast_to(combiners, identities.shape)
        if init is not None:
            combiners = jnp.where(start == 0, init, combiners)
        size = squared_norm(leader.combiners) / jnp.maximum(gains, gains.size)
        disturbed = leader.combiners + _DISTURBANCE * jnp.sqrt(size)[..., None, None] * disturbance
        combiners = jnp.where(start == starts, disturbed, combiners)
        noise_scale = jnp.where((index == 1) & (start < starts), mean_snr, 1)
        return _Run(combiners, combiners, noise_scale, zero, count, count)

    def step(state: _State) -> _State:
        run, leader = state.run, state.leader
        prices = state.shares * squared_norm(run.probe) * run.noise_scale
        sent = problem.transmit(run.probe, prices)
        usage = problem.usage(sent.beams)
        total_usage = jnp.sum(usage, axis=0)
        worst = jnp.max(total_usage)
        beams = sent.beams / jnp.sqrt(worst)
        heard = problem.receive(beams)
        combiners, rates = problem.combiners(heard), heard.rates
        rate, price = jnp.sum(problem.weights * rates), squared_norm(combiners)
        shares, waste = state.shares, 1 - jnp.sum(state.shares * total_usage) / worst
        if limits > 1:
            floor = jnp.maximum(1e-3 * tol, eps) / limits
            shares = _new_shares(problem, sent, prices, total_usage, floor)

        residual = jnp.maximum(
            jnp.sqrt(squared_norm(combiners - run.probe) / price),
            jnp.sum(problem.weights * jnp.abs(rates - state.latest.answer.rates)) / rate,
        )
        is_stationary = (residual <= tol**0.75) & (waste * price <= tol * rate)
        is_stationary &= (_growth(problem, sent, heard) <= jnp.sqrt(tol)) & (state.start == starts)
        answer = Answer(rate, rates, adjoint(beams), prices)
        latest = Outcome(Point(run.probe, prices), answer, is_stationary, state.latest.steps + 1)

        # Momentum is dropped when it points against the step, and undone if it lowered the rate.
        merit = rate - price * jnp.log1p(-waste)
        has_fallen = (run.momentum_steps > 1) & ~(merit >= run.merit * (1 - 16 * eps))
        combiners = jnp.where(has_fallen, run.combiners, combiners)
        is_aligned = inner(combiners - run.probe, combiners - run.combiners) > 0
        momentum_steps = jnp.where(is_aligned & (run.steps > 0), run.momentum_steps + 1, 0)
        momentum = jnp.maximum(momentum_steps - 1, 0) / (momentum_steps + 2 + zero)
        probe = combiners + momentum * (combiners - run.combiners)
        run = _Run(probe, combiners, zero + 1, merit, momentum_steps, run.steps + 1)

        is_settled = (jnp.maximum(residual, waste) <= _LOOSE_RESIDUAL) | (
            run.steps >= steps_to_race
        )
        moves_on = is_settled & (state.start < starts)
        worth = jnp.sum(problem.weights[:, None] * heard.streams.information, axis=(1, 2))
        rival = _Leader(combiners, worth, usage / worst)
        extra_cost = (
            jnp.sum((rival.usage - leader.usage) * shares * price, axis=1) if carriers > 1 else 0
        )
        leads = moves_on & (rival.worth - extra_cost > leader.worth)
        leader = _Leader(
            *(jnp.where(leads, a.T, b.T).T for a, b in zip(rival, leader, strict=True))
        )
        start = state.start + moves_on
        return _State(select(moves_on, begin(start, leader), run), shares, start, leader, latest)

    def running(state: _State) -> Array:
        latest = state.latest
        return ~latest.is_stationary & (latest.steps < max_steps) & jnp.isfinite(latest.answer.rate)

    shares = jnp.full(limits, 1 / limits, tol.dtype)
    nobody = _Leader(
        identities,
        jnp.full(carriers, -jnp.inf, tol.dtype),
        jnp.zeros((carriers, limits), tol.dtype),
    )
    silence = Answer(
        zero, jnp.zeros_like(problem.weights), jnp.zeros_like(problem.channels.mT), 0 * shares
    )
    is_idle = jnp.all(problem.channels == 0) | (tol == jnp.finfo(tol.dtype).max)
    nothing = Outcome(Point(0 * identities, shares), silence, is_idle, count)
    first = _State(begin(count, nobody), shares, count, nobody, nothing)
    entries = carriers * (users * streams) ** 2
    return loop.run(running, step, first, entries=entries, cpu_tile=_CPU_TILE).latest
