"""A primal–dual interior-point method for the saddle point. It stops on a proven gap."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dcprox_jax._families.envelope import Answer, Step
from dcprox_jax._inputs.stopping import Stopping
from dcprox_jax._linalg import (
    adjoint,
    as_hermitian,
    as_real,
    cholesky,
    congruence,
    diagonal_matrix,
    epsilon,
    eye,
    gram,
    hermitian,
    largest_eigenvalue,
    matmul,
    select,
    singular_pairs,
    trace,
    whitener,
)
from dcprox_jax._runtime import loop

from ..model.saddle import Expansion, Point, Saddle, Uplink
from . import matrix_free, newton

# The last steps gain several digits each, so aiming this far below the tolerance costs under one
# step, and makes the precoders about as accurate as the rate.
_OVERSHOOT = 1 / 30
_FIRST_USAGE, _FIRST_DUAL = 0.9, 0.3  # of each uplink limit; of each user's cost
_FIRST_LENGTH = 0.5  # as if a step of this length had led to the start
_SHORTEST_REACH = 0.95  # of the way to the boundary
# A step aims at this share of the complementarity: `_CENTRING_SLOPE` × √gap, within these ends.
_CENTRING_SLOPE, _LEAST_CENTRING, _MOST_CENTRING = 0.15, 1e-3, 0.05
_LONG_STEP = 0.5  # after a shorter one, the next takes the safe direction
# The solver has stalled when this many steps in a row fail to cut the gap to this share.
_PATIENCE, _LEAST_GAIN = 20, 0.95
_ROUNDING_ERRORS = 4
_CPU_TILE = 128


class Outcome(NamedTuple):
    """The best iterate."""

    point: Point
    answer: Answer
    gap: Array  # from the rate up to the bound, relative to the bound


class _Emphasis(NamedTuple):
    """The barrier's weights. With them, a user of the uplink is solved to its own scale."""

    users: Array
    limits: Array


class _State(NamedTuple):
    point: Point
    local: Expansion
    gap: Array
    length: Array  # of the last step
    best: Outcome
    steps: Array
    idle_steps: Array


def _bound(saddle: Saddle, point: Point, local: Expansion) -> Array:
    """The tangent plane of the weighted sum rate, at its highest over the feasible set."""
    gradient = congruence(whitener(gram(adjoint(point.factors)))[0], local.gradient)
    steepest = jnp.max(largest_eigenvalue(gradient / saddle.costs(point.prices)[:, None, None]))
    rise = steepest * jnp.sum(point.prices) - jnp.sum(trace(local.gradient))
    return jnp.sum(saddle.weights * local.rates) + rise


def _judge(saddle: Saddle, point: Point, local: Expansion) -> Outcome:
    precoders, rates = saddle.transmit(point.factors, local)
    rate, bound = jnp.sum(saddle.weights * rates), _bound(saddle, point, local)
    # A bound below the rate shows how large the rounding errors are, so it counts as a gap too.
    # Rounding also leaks a little of each stream into directions that it does not reach.
    rounding_error = _ROUNDING_ERRORS * epsilon(rate)
    found = local.factorisation
    leaks = saddle.stream_weights * found.resolved * (rounding_error / found.pivots) ** 2
    gap = (jnp.abs(bound - rate) + jnp.sum(leaks)) / bound + rounding_error
    return Outcome(point, Answer(rate, rates, precoders, point.prices), gap)


def _start(saddle: Saddle) -> tuple[Saddle, Array, Point, Expansion, _Emphasis]:
    """Equal powers; and the problem with its weights divided by the price of all limits there."""
    carriers, users, streams, _ = saddle.channels.shape
    limits, crowd = saddle.limit_count, jnp.asarray(users)
    if isinstance(saddle, Uplink):
        crowd = jnp.max(saddle.per_limit(jnp.ones_like(saddle.weights))) / _FIRST_USAGE
    power = jnp.asarray(1 / (carriers * streams * crowd), saddle.weights.dtype)
    identities = jnp.broadcast_to(eye(saddle.channels), (carriers, users, streams, streams))
    factors, prices = jnp.sqrt(power) * identities, jnp.full(limits, 1 / limits, power.dtype)
    local = saddle.expand(factors, prices)
    worth = jnp.sum(trace(local.gradient), axis=0)
    scale = jnp.sum(worth)
    unit = 1 / jnp.where(scale > 0, scale, 1)
    local = local._replace(gradient=local.gradient * unit)
    if local.curvature is not None:
        local = local._replace(usage=local.usage * unit, curvature=local.curvature * unit)
        emphasis = _Emphasis(jnp.ones_like(worth), jnp.ones_like(prices))
        slacks = _FIRST_DUAL * power / prices
    else:
        assert isinstance(saddle, Uplink)
        prices = saddle.per_limit(worth * unit) / _FIRST_USAGE
        # A limit weighs as much as the users that it covers, however little they have to gain.
        prices = saddle.per_limit(saddle.costs(prices), jnp.max)
        prices = jnp.maximum(prices, jnp.finfo(prices.dtype).tiny ** 0.6)
        emphasis, slacks = _Emphasis(saddle.costs(prices), prices), 1 - local.usage
    duals = _FIRST_DUAL * power * emphasis.users[:, None, None] * identities
    return saddle.in_units_of(scale), scale, Point(factors, duals, prices, slacks), local, emphasis


def _advance(saddle: Saddle, emphasis: _Emphasis, state: _State) -> tuple[Point, Array]:
    """The next point, and the length of the step to it."""
    point, local = state.point, state.local
    factors, duals, prices, slacks = point
    carriers, users, streams, _ = factors.shape
    products = jnp.sum(trace(duals) / emphasis.users) + jnp.sum(prices * slacks / emphasis.limits)
    complementarity = products / (carriers * users * streams + len(prices))
    # If complementarity fell faster than the gap, the iterate would jam against the boundary.
    degree = carriers * streams * jnp.sum(emphasis.users) + jnp.sum(emphasis.limits)
    gap = jnp.minimum(state.gap, state.best.gap) * jnp.sum(saddle.weights * local.rates)
    complementarity = jnp.maximum(complementarity, gap / degree)
    centring = jnp.clip(_CENTRING_SLOPE * jnp.sqrt(state.gap), _LEAST_CENTRING, _MOST_CENTRING)
    centring = jnp.maximum(centring, (1 - state.length) / 2)
    user_target = centring * complementarity * emphasis.users[:, None, None] * eye(factors)
    limit_target = centring * complementarity * emphasis.limits

    cost = saddle.costs(prices)[:, None, None] * gram(adjoint(factors))
    force = Step(
        as_real(local.gradient - cost + user_target), prices * (1 - local.usage) - limit_target
    )
    is_long = state.length > _LONG_STEP
    balance = jnp.sqrt(jnp.where(is_long, newton.column_shares(factors), 0.5))
    step = matrix_free.solve(saddle, point, local, balance, force, matrix_free.FOR_A_STEP)
    change = as_hermitian(step.covariances, factors)
    dual_change = user_target - duals - newton.barrier_product(balance, duals, change)
    slack_change = limit_target / (prices * slacks) - 1 - step.prices

    relative = jnp.stack([change, congruence(whitener(duals)[0], dual_change)])
    fall = jnp.maximum(
        jnp.max(largest_eigenvalue(-relative)), -jnp.min(jnp.minimum(step.prices, slack_change))
    )
    length = 1 / jnp.maximum(fall / jnp.maximum(_SHORTEST_REACH, 1 - centring), 1)
    growth, _ = cholesky(eye(factors) + length * change)
    moved = Point(
        matmul(factors, growth),
        hermitian(congruence(adjoint(growth), duals + length * dual_change)),
        prices * (1 + length * step.prices),
        slacks * (1 + length * slack_change),
    )
    return moved, length


def _solve_by_modes(saddle: Uplink, stopping: Stopping) -> tuple[Outcome, Array, Array]:
    """One user, whose singular vectors turn its channel into scalar ones, as carriers are.

    The gap is proven again for the channel itself.
    """
    vectors, values = singular_pairs(saddle.channels)
    modes = dataclasses.replace(saddle, channels=values.reshape(-1, 1, 1, 1))
    best, scale, steps = solve(modes, stopping)
    point = best.point._replace(
        factors=vectors * best.point.factors.reshape(values.shape)[..., None, :],
        duals=diagonal_matrix(best.point.duals.reshape(values.shape)).astype(vectors.dtype),
    )
    saddle = saddle.in_units_of(scale)
    found = _judge(saddle, point, saddle.expand(point.factors, point.prices))
    return found._replace(gap=jnp.where(scale == 0, 0, found.gap)), scale, steps


def solve(saddle: Saddle, stopping: Stopping) -> tuple[Outcome, Array, Array]:
    """The best iterate for the weights divided by a scale; that scale; and the steps taken.

    The scale is 0 if no user with a weight hears anything.
    """
    if (
        isinstance(saddle, Uplink)
        and saddle.size.users == 1
        and not saddle.size.forms_newton_matrix
    ):
        return _solve_by_modes(saddle, stopping)
    tol = stopping.tol
    saddle, scale, point, local, emphasis = _start(saddle)

    def running(state: _State) -> Array:
        is_open = state.best.gap > _OVERSHOOT * tol
        patience = jnp.where(state.best.gap <= tol, 1, _PATIENCE)
        is_gaining = (state.idle_steps < patience) & jnp.isfinite(state.gap)
        return is_open & is_gaining & (state.steps < stopping.step_limit)

    def step(state: _State) -> _State:
        point, length = _advance(saddle, emphasis, state)
        local = saddle.expand(point.factors, point.prices)
        found, best = _judge(saddle, point, local), state.best
        is_idle = found.gap > _LEAST_GAIN * best.gap
        idle_steps = jnp.where(is_idle, state.idle_steps + 1, 0)
        best = select(found.gap < best.gap, found, best)
        return _State(point, local, found.gap, length, best, state.steps + 1, idle_steps)

    zero, count = jnp.zeros_like(tol), jnp.int32(0)
    silence = jnp.zeros_like(point.factors if type(saddle) is Uplink else saddle.channels.mT)
    nothing = Answer(zero, jnp.zeros_like(saddle.weights), silence, point.prices)
    unknown = jnp.where(scale == 0, zero, jnp.finfo(tol.dtype).max ** 0.5)
    start = _State(
        point, local, zero, zero + _FIRST_LENGTH, Outcome(point, nothing, unknown), count, count
    )
    entries = max(a.size for a in jax.tree.leaves(local.factorisation))
    end = loop.run(running, step, start, entries=entries, cpu_tile=_CPU_TILE)
    return end.best, scale, end.steps
