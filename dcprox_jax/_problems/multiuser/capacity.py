"""From channels, weights and limits to a saddle point, and from its solution back."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._linalg import adjoint, matmul, row_basis
from . import interior_point
from .envelope import Answer
from .limits import amplitude, budget, protect, quotient, zero_where
from .saddle import Downlink, DualUplink, Saddle, Uplink
from .saddle_derivatives import attach_derivatives


class Optimum(NamedTuple):
    rate: Array
    rates: Array
    precoders: Array
    order: Array  # from the largest weight to the smallest
    prices: dict[str, Array]
    gap: Array  # from the rate up to the bound, relative to the bound
    steps: Array
    is_unbounded: Array | bool = False


def served(channels: Array, weights: Array | None) -> Array:
    """The channels, less those of the users that have no weight."""
    return channels if weights is None else jnp.where(weights[:, None, None] > 0, channels, 0)


def narrowed(channels: Array) -> tuple[Array, Array | None]:
    """Channels with no more rows than columns, and the bases that take them back if they had."""
    if channels.shape[-2] <= channels.shape[-1]:
        return channels, None
    bases = jax.vmap(jax.vmap(row_basis))(adjoint(channels))
    return matmul(adjoint(bases), channels), bases


def _in_order(channels: Array, weights: Array | None) -> tuple[Array, Array, Array, Array | slice]:
    """The channels and weights by falling weight; that order; and the index that undoes it."""
    users = np.arange(channels.shape[1], dtype=np.int32)
    if weights is None:
        return channels, jnp.ones(len(users), channels.real.dtype), jnp.asarray(users), slice(None)
    is_tied = (weights == weights[:, None]) & (users < users[:, None])
    places = jnp.sum((weights > weights[:, None]) | is_tied, axis=1, dtype=np.int32)
    order = jnp.sum(jnp.where(places == users[:, None], users, 0), axis=1, dtype=np.int32)
    return channels[:, order], weights[order], order, places


def _solve(saddle: Saddle, tol: Array, max_steps: int) -> tuple[Answer, Array, Array]:
    """The answer as a function of the data, the gap, and the steps taken."""
    best, scale, steps = interior_point.solve(*jax.lax.stop_gradient((saddle, tol)), max_steps)
    scaled = dataclasses.replace(
        saddle, weights=saddle.weights * (1 / jnp.where(scale > 0, scale, 1))
    )
    answer = attach_derivatives(scaled, best.point, best.answer)
    return answer._replace(rate=scale * answer.rate, prices=scale * answer.prices), best.gap, steps


def downlink(
    channels: Array,
    weights: Array | None,
    limits: Mapping[str, Array],
    interference: tuple[Array, Array] | None,
    tol: Array,
    max_steps: int,
) -> Optimum:
    """`limits` may hold a total power and the antennas' powers. No `weights` means all ones."""
    has_equal_weights, (_, users, _, antennas) = weights is None, channels.shape
    channels, weights, order, places = _in_order(narrowed(served(channels, weights))[0], weights)
    is_dual = interference is None and all(limit.ndim == 0 for limit in limits.values())
    power = budget(limits, antennas, channels)
    channels, is_unbounded = channels * jnp.sqrt(power.scales), jnp.bool_(False)
    if is_dual:
        total = jnp.ones((1, users), weights.dtype)
        saddle: Saddle = DualUplink(channels, weights, total, has_equal_weights)
    elif interference is None:
        saddle = Downlink(channels, weights, power.coefficients, has_equal_weights)
    else:
        protected, limit = interference
        channels, strictness, rows, unused, is_unbounded = protect(
            channels, protected * jnp.sqrt(power.scales), limit, has_budget=bool(limits)
        )
        own = jnp.pad(power.coefficients, ((0, 0), (0, rows.shape[1] - antennas)))
        coefficients = jnp.concatenate([own, strictness])
        saddle = Downlink(channels, weights, coefficients, has_equal_weights, rows, unused)

    (rate, rates, precoders, prices), gap, steps = _solve(saddle, tol, max_steps)
    named, is_silent = power.split(prices), power.is_silent(channels)
    if interference is not None:
        price = quotient(prices[-len(limit) :], jnp.where(limit > 0, limit, 1))
        named["interference"] = jnp.where(limit > 0, price, jnp.inf)
        # The rate grows as the root of a limit that was zero.
        rate += jnp.sum(jnp.where(limit > 0, 0, amplitude(limit)))
    rate, rates = zero_where(is_silent, rate), zero_where(is_silent, rates[places])
    amplitudes = jnp.where(is_silent & (power.caps > 0), 0, amplitude(power.caps))
    precoders = precoders[:, places] * amplitudes[:, None]
    return Optimum(rate, rates, precoders, order, named, gap, steps, is_unbounded)


def uplink(
    channels: Array, weights: Array | None, limits: Mapping[str, Array], tol: Array, max_steps: int
) -> Optimum:
    """`limits` may hold a total power and the users' powers. No `weights` means all ones."""
    has_equal_weights = weights is None
    channels, bases = narrowed(served(channels, weights))
    is_heard = jnp.any(channels != 0, axis=(2, 3), keepdims=True)
    power = budget(limits, channels.shape[1], channels)
    channels *= jnp.sqrt(power.scales)[:, None, None]
    channels, weights, order, places = _in_order(channels, weights)
    coefficients = power.coefficients if has_equal_weights else power.coefficients[:, order]
    saddle = Uplink(channels, weights, coefficients, has_equal_weights)

    (rate, rates, factors, prices), gap, steps = _solve(saddle, tol, max_steps)
    factors = jnp.where(is_heard, factors[:, places], 0) * amplitude(power.caps)[:, None, None]
    precoders = factors if bases is None else matmul(bases, factors)
    is_silent = power.caps == 0
    rate = zero_where(jnp.all(is_silent | ~jnp.any(is_heard, axis=(0, 2, 3))), rate)
    rates = zero_where(is_silent, rates[places])
    return Optimum(rate, rates, precoders, order, power.split(prices), gap, steps)
