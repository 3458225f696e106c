"""The textbook linear precoders, under a total power of 1 that all carriers share.

A scheme chooses a direction for each stream, and then the streams' powers. Channels have the axes
(carrier, user, rx, tx) and unit noise. Beams have the axes (carrier, user, stream, tx): each row is
the conjugate of a precoding vector.

Block diagonalisation is from Spencer, Swindlehurst and Haardt (2004), regularised zero forcing from
Peel, Hochwald and Swindlehurst (2005), and greedy selection from Dimić and Sidiropoulos (2005).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._linalg import (
    adjoint,
    all_rows,
    by_user,
    congruence,
    eigh,
    epsilon,
    gram,
    matmul,
    ranks,
    row_whitener,
    safe_sqrt,
    select,
    squared_norm,
    whiten_successively,
)
from dcprox_jax._runtime.sharding import varying_alike
from dcprox_jax._runtime.tracing import standard_settings


class Streams(NamedTuple):
    """Directions of unit length, or zero for a stream that is not sent."""

    directions: Array  # (carrier, user, stream, tx)
    gains: Array  # (carrier, user, stream): each stream's SNR at unit power, without interference

    @classmethod
    def along(cls, beams: Array, channels: Array) -> "Streams":
        directions = unit_rows(beams)
        return cls(directions, squared_norm(matmul(directions, adjoint(channels)), -1))

    def with_equal_powers(self) -> Array:
        count = jnp.sum(self.gains > 0, dtype=self.gains.dtype)
        return self.directions * jax.lax.rsqrt(jnp.maximum(count, 1))

    def with_water_filling(self, weights: Array) -> Array:
        each = jnp.broadcast_to(weights[:, None], self.gains.shape)
        powers = water_filling(self.gains.ravel(), each.ravel()).reshape(each.shape)
        return self.directions * safe_sqrt(powers)[..., None]


def unit_rows(a: Array, axis: int | tuple[int, ...] = -1) -> Array:
    """`a` scaled to unit norm along these axes. Zeros stay zero."""
    size = jnp.expand_dims(squared_norm(a, axis), axis)
    return a * jax.lax.rsqrt(jnp.where(size > 0, size, 1))


def water_filling(gains: Array, weights: Array, total: Array | float = 1) -> Array:
    """The powers p, with this total along the last axis, that maximise Σ w log(1 + gp).

    They are p = w · max(level − 1/(wg), 0). Heights are measured from the lowest 1/(wg), so that
    nothing cancels at a low SNR.
    """
    is_useful = weights * gains > jnp.finfo(gains.dtype).tiny ** 0.5
    floors = 1 / jnp.where(is_useful, weights * gains, 1)
    floors -= jnp.min(jnp.where(is_useful, floors, jnp.inf), axis=-1, keepdims=True)
    floors = jnp.where(is_useful, floors, 0)

    def level(is_active: Array, floors: Array, weights: Array, total: Array | float) -> Array:
        width = jnp.sum(jnp.where(is_active, weights, 0), axis=-1, keepdims=True)
        volume = total + jnp.sum(jnp.where(is_active, weights * floors, 0), axis=-1, keepdims=True)
        return volume / jnp.where(width > 0, width, 1)

    # The active set has no derivative, and jax 0.7.2 fails if one enters a batched loop.
    fixed = jax.lax.stop_gradient((floors, weights, total))

    # Each pass drops the streams that lie above the level, which can only lower it.
    def drop(state: tuple[Array, Array]) -> tuple[Array, Array]:
        is_active, _ = state
        still = is_active & (fixed[0] <= level(is_active, *fixed))
        return still, jnp.any(still != is_active)

    first = varying_alike((is_useful, jnp.bool_(True)))  # the active set, and whether it changed
    is_active, _ = jax.lax.while_loop(lambda state: state[1], drop, first)
    return jnp.where(is_active, weights * (level(is_active, floors, weights, total) - floors), 0)


@jax.custom_jvp
def _eigenvectors(a: Array) -> Array:
    """Of a matrix with unit trace. The derivative turns none within a repeated eigenvalue."""
    return eigh(a)[1]


@_eigenvectors.defjvp
@standard_settings
def _eigenvectors_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    vectors = _eigenvectors(*primals)
    values = jnp.real(jnp.linalg.diagonal(congruence(adjoint(vectors), primals[0])))
    gaps = values[..., None, :] - values[..., None]
    is_apart = jnp.abs(gaps) > 64 * epsilon(gaps)
    factors = jnp.where(is_apart, 1 / jnp.where(is_apart, gaps, 1), 0)
    return vectors, matmul(vectors, congruence(adjoint(vectors), tangents[0]) * factors)


def eigenmodes(rows: Array) -> Array:
    """UᴴA, for the left singular vectors U of each matrix A. Its rows are orthogonal."""
    return matmul(adjoint(_eigenvectors(gram(unit_rows(rows, (-2, -1))))), rows)


def regularised_inverse(channels: Array, regulariser: Array | float) -> tuple[Array, Array]:
    """TH, and each user's rows of a factor of T, where T = (I + HHᴴ/regulariser)⁻¹."""
    found = whiten_successively(all_rows(channels) * regulariser**-0.5)
    columns = adjoint(found.whitener)
    users = channels.shape[-3]
    return by_user(matmul(columns, found.signals), users), by_user(columns, users)


def regularised_zero_forcing(channels: Array) -> Array:
    """(HHᴴ + αI)⁻¹H up to a factor, where α is the number of streams over the power."""
    streams = jnp.sum(jnp.any(channels != 0, axis=-1), dtype=channels.real.dtype)
    return regularised_inverse(channels, jnp.maximum(streams, 1))[0]


def zero_forcing(channels: Array) -> Array:
    """The rows of the pseudo-inverse, up to factors. A row of zeros gets a beam of zeros."""
    return regularised_inverse(unit_rows(channels), epsilon(channels) ** 0.8)[0]


def block_diagonalisation(channels: Array) -> Streams:
    """The eigenmodes of each user's channel, within the null space of all the others'.

    With T = (I + HHᴴ/δ²)⁻¹, user k's rows of Tₖₖ⁻¹TH tend to that projected channel as δ → 0.
    """
    scaled, delta = unit_rows(channels, (-2, -1)), epsilon(channels) ** 0.5
    beams, factors = regularised_inverse(scaled, delta**2)
    whitener, _ = row_whitener(factors)
    projected = eigenmodes(delta * matmul(adjoint(whitener), matmul(whitener, beams)))
    is_clear = squared_norm(projected, -1) > 1e2 * delta**2
    return Streams.along(jnp.where(is_clear[..., None], projected, 0), channels)


class _Selection(NamedTuple):
    """The streams chosen so far on one carrier. Arrays have a row for every candidate stream."""

    beams: Array  # the pseudo-inverse of the chosen streams' rows; zero for the others
    residuals: Array  # each row, less its part in the span of the chosen ones
    rate: Array
    is_rising: Array


def _without_one(old: _Selection, rows: Array, place: Array) -> _Selection:
    """Less the chosen stream with the `place`-th lowest gain, if any, and ready to add another.

    That stream's beam is the one direction of the chosen span that the other rows do not need.
    """
    is_dropped = (ranks(squared_norm(old.beams, -1)) == place)[:, None]
    freed = unit_rows(jnp.sum(jnp.where(is_dropped, old.beams, 0), axis=0, keepdims=True))
    return _Selection(
        beams=jnp.where(is_dropped, 0, old.beams - matmul(old.beams, adjoint(freed), freed)),
        residuals=old.residuals + matmul(rows, adjoint(freed), freed),
        rate=old.rate * epsilon(old.rate),
        is_rising=(old.rate == 0) | jnp.any(freed != 0),
    )


def _select_greedily(
    rows: Array, weights: Array, power: float, first: Array, exchanges: int
) -> Array:
    """Zero-forcing beams on one carrier. The stream chosen first is the `first`-th best alone.

    Each exchange then drops a stream and adds the best ones again, and is kept if the rate rises.
    """
    count = len(rows)
    identity, strengths = jnp.eye(count, dtype=bool), squared_norm(rows, -1)
    may_be_first = ranks(weights * jnp.log1p(power * strengths)) == first

    def add_one(old: _Selection) -> _Selection:
        # Adding row r changes each beam b to b − ⟨b, row⟩e/‖e‖², where e is the row's residual.
        overlaps = matmul(rows, adjoint(old.beams))
        room = squared_norm(old.residuals, -1)
        is_independent = room > 1e2 * epsilon(room) * strengths
        per_room = 1 / jnp.where(is_independent, room, 1)
        growth = (squared_norm(overlaps, ()) + identity) * per_room[:, None]
        norms = squared_norm(old.beams, -1) + growth  # (candidate, stream)
        gains = jnp.where(norms > 0, 1 / norms, 0)
        rates = jnp.sum(weights * jnp.log1p(gains * water_filling(gains, weights, power)), axis=1)
        rates = jnp.where(is_independent & (may_be_first | (old.rate > 0)), rates, 0)
        best = jnp.argmax(rates)
        beam = old.residuals[best] * per_room[best]
        shares = jnp.sum(old.residuals * jnp.conj(beam), axis=-1)
        is_rising = rates[best] > old.rate * (1 + 4 * epsilon(rates))
        change = (identity[best] - jnp.conj(overlaps[best]))[:, None] * beam
        return _Selection(
            old.beams + jnp.where(is_rising, change, 0),
            old.residuals - jnp.where(is_rising, shares[:, None] * old.residuals[best], 0),
            jnp.where(is_rising, rates[best], old.rate),
            is_rising,
        )

    def filled(start: _Selection) -> _Selection:
        return jax.lax.while_loop(lambda s: s.is_rising, add_one, varying_alike(start))

    def exchange(place: Array, old: _Selection) -> _Selection:
        new = filled(_without_one(old, rows, place))
        return select(new.rate > old.rate, new, old)

    nothing = _Selection(jnp.zeros_like(rows), rows, jnp.zeros_like(weights[0]), jnp.bool_(True))
    if not exchanges:
        return filled(nothing).beams
    # The turn before the first drops nothing, and so makes the greedy choice.
    return jax.lax.fori_loop(
        np.int32(-1), np.int32(exchanges), exchange, varying_alike(nothing)
    ).beams


def greedy_zero_forcing(
    modes: Array, weights: Array, first: Array | int = 0, exchanges: int = 0
) -> Streams:
    """Zero forcing among the users' `eigenmodes`, added one by one while the rate rises.

    Each carrier makes its own choice, as if it had an equal share of the power.
    """
    carriers, users, streams, _ = modes.shape
    options = jnp.repeat(weights, streams), 1 / carriers, jnp.asarray(first), exchanges
    beams = jax.vmap(lambda rows: _select_greedily(rows, *options))(all_rows(modes))
    directions = unit_rows(by_user(beams, users))
    return Streams(directions, squared_norm(jnp.sum(directions * jnp.conj(modes), axis=-1), ()))
