"""Limits on the interference at protected receivers: Σ over carriers of tr(GQGᴴ) ≤ limit.

Each row of G acts as one more antenna whose power is priced, so these limits join those on the
real antennas in the `Downlink` saddle point.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._inputs.limits import quotient
from dcprox_jax._linalg import all_rows, epsilon, eye, gram, matmul, row_basis, squared_norm


class Protection(NamedTuple):
    """Interference limits, as `Downlink` takes them."""

    channels: Array  # of the users, less the directions in which nothing may be sent
    coefficients: Array  # a row for each protected receiver, and a column for each of `rows`
    rows: Array  # (carrier, antennas and then protected antennas, tx)
    unused: Array  # (carrier, tx, tx): the projector onto the directions that carry nothing
    is_unbounded: Array  # whether a user hears a direction that no limit covers


def _projector(rows: Array) -> Array:
    """Onto the span of the rows on each carrier. A weak row must not pass for rounding."""
    sizes = jnp.max(jnp.abs(jax.lax.stop_gradient(rows)), axis=-1, keepdims=True)
    return jax.vmap(lambda a: gram(row_basis(a)))(rows * (1 / jnp.where(sizes > 0, sizes, 1)))


def _is_negligible(part: Array, channels: Array, share: float) -> Array:
    """For each carrier and user, whether ‖part‖ is at most this share of its channel's norm."""
    return squared_norm(part, (2, 3)) <= share**2 * squared_norm(channels, (2, 3))


def protect(channels: Array, protected: Array, limit: Array, has_budget: bool) -> Protection:
    """`protected` is (carrier, receiver, rx, tx). `has_budget`: whether the power is limited too.

    A limit of zero leaves the feasible set no interior, so the directions that it forbids are
    projected out of the channels.
    """
    _, receivers, height, antennas = protected.shape
    sizes = jnp.max(jnp.abs(jax.lax.stop_gradient(protected)), axis=(0, 2, 3))
    rows = all_rows(protected * (1 / jnp.where(sizes > 0, sizes, 1))[:, None, None])
    is_nulled = jnp.repeat(limit == 0, height)[:, None]
    identity, eps = eye(channels, 1), epsilon(channels)
    limited = identity if has_budget else _projector(rows)
    used = limited - _projector(jnp.where(is_nulled, rows, 0))
    unlimited = channels - matmul(channels, jnp.expand_dims(limited, -3))
    is_unbounded = ~jnp.all(_is_negligible(unlimited, channels, eps**0.5))
    heard = matmul(channels, used[:, None])
    hears_nothing = is_unbounded | _is_negligible(heard, channels, eps**0.75)
    strictness = jnp.where(limit > 0, quotient(sizes**2, jnp.where(limit > 0, limit, 1)), 0)
    owner = np.eye(receivers, dtype=bool).repeat(height, axis=1)
    return Protection(
        jnp.where(hears_nothing[..., None, None], 0, heard),
        jnp.pad(jnp.where(owner, strictness[:, None], 0), ((0, 0), (antennas, 0))),
        jnp.concatenate([used, matmul(rows, used)], axis=1),
        identity - used,
        is_unbounded,
    )
