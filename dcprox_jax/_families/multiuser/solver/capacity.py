"""The capacity of a downlink or an uplink: the largest Σ wₖRₖ under linear limits on the power.

Users are sorted by weight and the limits scaled to 1, which gives the saddle point of
`model/saddle.py`. `interior_point.py` solves it, and the answer returns to the caller's order and
units. A downlink under a total power alone is solved as its dual uplink (Vishwanath, Jindal and
Goldsmith, 2003).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._engine.results import status_of
from dcprox_jax._families.rates import narrowed, served
from dcprox_jax._inputs.limits import PowerLimits, amplitude, budget, quotient, zero_where
from dcprox_jax._inputs.stopping import Stopping
from dcprox_jax._linalg import (
    adjoint,
    all_rows,
    in_a_row,
    matmul,
    squared_norm,
    whiten_successively,
)
from dcprox_jax._runtime.tracing import standard_settings

from ..derivatives import attach_derivatives
from ..model.interference import protect
from ..model.records import Answer
from ..model.saddle import Downlink, DualUplink, Saddle, Uplink
from . import interior_point

_MOST_USERS_TO_COMPARE = 128  # in pairs, which suits a batch better than a sort


class Optimum(NamedTuple):
    """In nats, and in the caller's order of users and units of power."""

    rate: Array
    rates: Array
    precoders: Array
    order: Array  # from the largest weight to the smallest
    prices: dict[str, Array]
    gap: Array  # from the rate up to the bound, relative to the bound
    steps: Array
    is_unbounded: Array | bool = False

    def status(self, stopping: Stopping) -> Array:
        converged = self.gap <= stopping.tol
        is_finite = (self.gap <= 2) & jnp.isfinite(self.rate)  # a larger gap means overflow
        return status_of(converged, self.steps >= stopping.max_steps, is_finite | converged)


def _in_order(channels: Array, weights: Array | None) -> tuple[Array, Array, Array, Array | slice]:
    """The channels and weights by falling weight; that order; and the index that undoes it."""
    users = np.arange(channels.shape[1], dtype=np.int32)
    if weights is None:
        return channels, jnp.ones(len(users), channels.real.dtype), jnp.asarray(users), slice(None)
    if len(users) > _MOST_USERS_TO_COMPARE:
        # Without the barrier XLA sorts constant weights while compiling, which takes seconds.
        keys = jax.lax.optimization_barrier(jax.lax.stop_gradient(-weights))
        order = jnp.argsort(keys, stable=True).astype(np.int32)
        return channels[:, order], weights[order], order, jnp.argsort(order)
    is_tied = (weights == weights[:, None]) & (users < users[:, None])
    places = jnp.sum((weights > weights[:, None]) | is_tied, axis=1, dtype=np.int32)
    order = jnp.sum(jnp.where(places == users[:, None], users, 0), axis=1, dtype=np.int32)
    return channels[:, order], weights[order], order, places


def _solve(saddle: Saddle, stopping: Stopping) -> tuple[Answer, Array, Array]:
    """The answer as a function of the data, the gap, and the steps taken."""
    best, scale, steps = interior_point.solve(*jax.lax.stop_gradient((saddle, stopping)))
    answer = attach_derivatives(saddle.in_units_of(scale), best.point, best.answer)
    return answer._replace(rate=scale * answer.rate, prices=scale * answer.prices), best.gap, steps


def _zero_weight_term(
    alone: Callable[..., Array], weights: Array, channels: Array, *data: Any
) -> Array:
    """Zero, with the rate's one-sided slope in each weight that is 0.

    Such a user is not served. As its weight rises from 0 it takes whatever costs the others
    nothing, so the slope is its own capacity under the limits that they leave unspent. That is
    `alone(channels, *data)`, for each user. It is traced only if the weights are differentiated.
    """

    @jax.custom_jvp
    def term(weights: Array, channels: Array, data: Any) -> Array:
        return jnp.zeros_like(weights[0])

    @term.defjvp
    @standard_settings
    def _(primals: tuple[Array, Array, Any], tangents: Any) -> tuple[Array, Array]:
        weights, channels, data = jax.lax.stop_gradient(primals)
        # With a zero channel, the solve for a user that is served takes no step and gives 0.
        slopes = alone(jnp.where(weights[:, None, None] > 0, 0, channels), *data)
        return term(*primals), jnp.sum(slopes * tangents[0])

    return term(weights, *jax.lax.stop_gradient((channels, data)))


def downlink(
    channels: Array,
    weights: Array | None,
    limits: PowerLimits,
    interference: tuple[Array, Array] | None,
    stopping: Stopping,
) -> Optimum:
    """`limits` are on the total, the antennas or the stations. No `weights` means all ones."""
    found = _downlink(channels, weights, limits, interference, stopping)
    if weights is None:
        return found

    def alone(
        channels: Array, precoders: Array, limits: Any, interference: Any, stopping: Stopping
    ) -> Any:
        # A user of vanishing weight is encoded last, so it suffers no interference. It causes none
        # either: each direction that a served user hears is under a limit that is used up.
        left = limits.unspent(squared_norm(precoders, (0, 1, 3)), stopping.tol)
        if interference is not None:
            protected, limit = interference
            received = matmul(protected, in_a_row(precoders)[:, None])
            spent = squared_norm(received, (0, 2, 3))
            interference = (
                protected,
                PowerLimits({"limit": limit}).unspent(spent, stopping.tol).by_name["limit"],
            )

        def capacity(own: Array) -> Array:
            best = _downlink(own[:, None], None, left, interference, stopping)
            return jnp.where(best.is_unbounded, jnp.finfo(stopping.tol.dtype).max ** 0.5, best.rate)

        return jax.vmap(capacity, 1)(channels)

    data = found.precoders, limits, interference, stopping
    return found._replace(rate=found.rate + _zero_weight_term(alone, weights, channels, *data))


def _downlink(
    channels: Array,
    weights: Array | None,
    limits: PowerLimits,
    interference: tuple[Array, Array] | None,
    stopping: Stopping,
) -> Optimum:
    has_equal_weights, (_, users, _, antennas) = weights is None, channels.shape
    channels, weights, order, places = _in_order(narrowed(served(channels, weights))[0], weights)
    is_dual = interference is None and all(limit.ndim == 0 for limit in limits.by_name.values())
    power = budget(limits, antennas, channels)
    channels, is_unbounded = channels * jnp.sqrt(power.scales), jnp.bool_(False)
    if is_dual:
        total = jnp.ones((1, users), weights.dtype)
        saddle: Saddle = DualUplink(channels, weights, total, has_equal_weights)
    elif interference is None:
        saddle = Downlink(channels, weights, power.coefficients, has_equal_weights)
    else:
        protected, limit = interference
        scaled = protected * jnp.sqrt(power.scales)
        protection = protect(channels, scaled, limit, has_budget=bool(limits.by_name))
        channels, rows, is_unbounded = protection.channels, protection.rows, protection.is_unbounded
        own = jnp.pad(power.coefficients, ((0, 0), (0, rows.shape[1] - antennas)))
        coefficients = jnp.concatenate([own, protection.coefficients])
        saddle = Downlink(
            channels, weights, coefficients, has_equal_weights, rows, protection.unused
        )

    answer, gap, steps = _solve(saddle, stopping)
    rate, prices = answer.rate, answer.prices
    named, is_silent = power.split(prices), power.is_silent(channels)
    if interference is not None:
        price = quotient(prices[-len(limit) :], jnp.where(limit > 0, limit, 1))
        named["interference"] = jnp.where(limit > 0, price, jnp.inf)
        # The rate grows as the root of a limit that was zero.
        rate += jnp.sum(jnp.where(limit > 0, 0, amplitude(limit)))
    rate, rates = zero_where(is_silent, rate), zero_where(is_silent, answer.rates[places])
    amplitudes = jnp.where(is_silent & (power.caps > 0), 0, amplitude(power.caps))
    precoders = answer.precoders[:, places] * amplitudes[:, None]
    return Optimum(rate, rates, precoders, order, named, gap, steps, is_unbounded)


def uplink(
    channels: Array, weights: Array | None, limits: PowerLimits, stopping: Stopping
) -> Optimum:
    """`limits` may hold a total power and the users' powers. No `weights` means all ones."""
    found = _uplink(channels, weights, limits, stopping)
    if weights is None:
        return found

    def alone(
        channels: Array, precoders: Array, signals: Array, limits: Any, stopping: Stopping
    ) -> Array:
        # A user of vanishing weight is decoded first, so it disturbs nobody, and the others are
        # noise to it.
        whitener = whiten_successively(adjoint(all_rows(signals))).whitener
        left = limits.unspent(squared_norm(precoders, (0, 2, 3)), stopping.tol)
        caps = jnp.broadcast_to(
            functools.reduce(jnp.minimum, left.by_name.values()), channels.shape[1]
        )

        def capacity(own: Array, cap: Array) -> Array:
            white = matmul(own, adjoint(whitener))[:, None]
            return _uplink(white, None, PowerLimits({"power": cap}), stopping).rate

        return jax.vmap(capacity, (1, 0))(channels, caps)

    data = found.precoders, matmul(adjoint(found.precoders), channels), limits, stopping
    return found._replace(rate=found.rate + _zero_weight_term(alone, weights, channels, *data))


def _uplink(
    channels: Array, weights: Array | None, limits: PowerLimits, stopping: Stopping
) -> Optimum:
    has_equal_weights = weights is None
    channels, bases = narrowed(served(channels, weights))
    is_heard = jnp.any(channels != 0, axis=(2, 3), keepdims=True)
    power = budget(limits, channels.shape[1], channels)
    channels *= jnp.sqrt(power.scales)[:, None, None]
    channels, weights, order, places = _in_order(channels, weights)
    shares = {name: a if has_equal_weights else a[order] for name, a in power.shares.items()}
    total = shares["power"][None] if "power" in shares else weights[None][:0]
    saddle = Uplink(channels, weights, total, has_equal_weights, shares.get("user_power"))

    answer, gap, steps = _solve(saddle, stopping)
    rate, factors, prices = answer.rate, answer.precoders, answer.prices
    if saddle.own is not None:
        prices = jnp.concatenate([prices[: len(total)], prices[len(total) :][places]])
    factors = jnp.where(is_heard, factors[:, places], 0) * amplitude(power.caps)[:, None, None]
    precoders = factors if bases is None else matmul(bases, factors)
    is_silent = power.caps == 0
    rate = zero_where(jnp.all(is_silent | ~jnp.any(is_heard, axis=(0, 2, 3))), rate)
    rates = zero_where(is_silent, answer.rates[places])
    return Optimum(rate, rates, precoders, order, power.split(prices), gap, steps)
