"""The rates that given precoders reach in the downlink."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._linalg import Whitened, adjoint, matmul, whiten_successively


def all_rows(blocks: Array) -> Array:
    """One matrix for each carrier, with the users' matrices above one another."""
    return blocks.reshape(*blocks.shape[:-3], -1, blocks.shape[-1])


def by_user(rows: Array, users: int) -> Array:
    """The inverse of `all_rows`."""
    return rows.reshape(*rows.shape[:-2], users, -1, rows.shape[-1])


class Reception(NamedTuple):
    whitener: Array  # of each user's noise and interference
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
