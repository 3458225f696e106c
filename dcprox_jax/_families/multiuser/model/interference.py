"""Limits on the interference at protected receivers, as rows that the prices weigh."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._inputs.limits import quotient
from dcprox_jax._linalg import all_rows, epsilon, eye, gram, matmul, row_basis, squared_norm


class Protection(NamedTuple):
    """Interference limits, as `Downlink` takes them."""

    channels: Array
    coefficients: Array  # a row for each protected receiver, and a column for each of `rows`
    rows: Array
    unused: Array
    is_unbounded: Array


def _projector(rows: Array) -> Array:
    """Onto the span of the rows on each carrier. A weak row must not pass for rounding."""
    sizes = jnp.max(jnp.abs(jax.lax.stop_gradient(rows)), axis=-1, keepdims=True)
    return jax.vmap(lambda a: gram(row_basis(a)))(rows * (1 / jnp.where(sizes > 0, sizes, 1)))


def _is_within(part: Array, channels: Array, share: float) -> Array:
    return squared_norm(part, (2, 3)) <= share**2 * squared_norm(channels, (2, 3))


def protect(channels: Array, protected: Array, limit: Array, has_budget: bool) -> Protection:
    """A limit of zero leaves no interior, so the directions that it forbids are removed."""
    _, receivers, height, antennas = protected.shape
    sizes = jnp.max(jnp.abs(jax.lax.stop_gradient(protected)), axis=(0, 2, 3))
    rows = all_rows(protected * (1 / jnp.where(sizes > 0, sizes, 1))[:, None, None])
    is_forced = jnp.repeat(limit == 0, height)[:, None]
    identity, eps = eye(channels, 1), epsilon(channels)
    limited = identity if has_budget else _projector(rows)
    used = limited - _projector(jnp.where(is_forced, rows, 0))
    unlimited = channels - matmul(channels, jnp.expand_dims(limited, -3))
    is_unbounded = ~jnp.all(_is_within(unlimited, channels, eps**0.5))
    heard = matmul(channels, used[:, None])
    is_deaf = is_unbounded | _is_within(heard, channels, eps**0.75)
    strictness = jnp.where(limit > 0, quotient(sizes**2, jnp.where(limit > 0, limit, 1)), 0)
    owner = np.eye(receivers, dtype=bool).repeat(height, axis=1)
    return Protection(
        jnp.where(is_deaf[..., None, None], 0, heard),
        jnp.pad(jnp.where(owner, strictness[:, None], 0), ((0, 0), (antennas, 0))),
        jnp.concatenate([used, matmul(rows, used)], axis=1),
        identity - used,
        is_unbounded,
    )
