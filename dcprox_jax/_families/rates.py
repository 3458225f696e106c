"""Rates of given precoders or covariances, and reductions of channels, for several families.

Channels have unit noise and, unless a function says otherwise, the axes (carrier, user, rx, tx).
Rates are log-determinants, in nats.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._linalg import (
    Whitened,
    adjoint,
    all_rows,
    by_user,
    eye,
    hermitian,
    matmul,
    row_basis,
    whiten_successively,
    whitener,
)


class Reception(NamedTuple):
    """User k's rate is logdet(I + VₖᴴHₖᴴNₖ⁻¹HₖVₖ), with Nₖ its noise plus interference."""

    whitener: Array  # W with WᴴW = Nₖ⁻¹, (carrier, user, rx, rx)
    streams: Whitened  # its own streams after that whitener, one to a row

    @property
    def rates(self) -> Array:
        return jnp.sum(self.streams.information, axis=(0, 2))


def receive(channels: Array, beams: Array, hears: Array | np.ndarray) -> Reception:
    """`beams` are the precoders' adjoints. User k suffers user j's signal where `hears[k, j]`."""
    users, streams = beams.shape[1:3]
    arrivals = by_user(matmul(all_rows(channels), adjoint(all_rows(beams))), users)
    interference = jnp.where(hears.repeat(streams, axis=1)[:, None], arrivals, 0)
    whitener = whiten_successively(interference).whitener
    return Reception(
        whitener, whiten_successively(matmul(beams, adjoint(matmul(whitener, channels))))
    )


def served(channels: Array, weights: Array | None) -> Array:
    """The channels, less those of the users that have no weight."""
    return channels if weights is None else jnp.where(weights[:, None, None] > 0, channels, 0)


def narrowed(channels: Array) -> tuple[Array, Array | None]:
    """Channels with no more rows than columns, and the bases that take them back if they had."""
    if channels.shape[-2] <= channels.shape[-1]:
        return channels, None
    bases = jax.vmap(jax.vmap(row_basis))(adjoint(channels))
    return matmul(adjoint(bases), channels), bases


def heard_space(channels: Array) -> Array:
    """Orthonormal columns that span all that these channels, (receiver, rx, tx), can hear.

    Power sent elsewhere is wasted, so covariances need only be as large as this basis.
    """
    count, rows, n = channels.shape
    if count * rows >= n:
        return jnp.eye(n, dtype=channels.dtype)
    # A weak receiver must not pass for rounding beside a strong one.
    sizes = jnp.max(jnp.abs(jax.lax.stop_gradient(channels)), axis=(1, 2), keepdims=True)
    return row_basis((channels / jnp.where(sizes > 0, sizes, 1)).reshape(-1, n))


def information(h: Array, covariance: Array) -> Array:
    """logdet(I + HQHᴴ)."""
    return whitener(eye(h) + hermitian(matmul(h, covariance, adjoint(h))))[1]
