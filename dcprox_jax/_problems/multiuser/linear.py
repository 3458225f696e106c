"""Linear precoding, in which each user hears all the others: the problem, and its dual-link map.

The map takes the users' combiners to precoders, by treating them as the precoders of an uplink, and
those to new combiners. Its fixed points are WMMSE's. But each direction weighs its streams by its
own errors, so that it does not slow down at high SNR.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._linalg import adjoint, matmul, root_of, row_whitener, squared_norm, whiten_successively
from .rates import Reception, all_rows, by_user, receive


class Point(NamedTuple):
    combiners: Array  # a row for each stream; their Gram matrix is the user's uplink covariance
    prices: Array


class Transmission(NamedTuple):
    beams: Array  # the precoders' adjoints
    whitener: Array  # of the uplink's noise, which is diagonal
    signals: Array  # S, where I − SᴴS inverts the uplink's covariance after that whitener


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LinearDownlink:
    """`coefficients` has a row for each limit, which weighs the antennas' powers."""

    channels: Array
    weights: Array
    coefficients: Array

    def transmit(self, combiners: Array, prices: Array) -> Transmission:
        users = len(self.weights)
        whitener = jax.lax.rsqrt(jnp.sum(prices[:, None] * self.coefficients, axis=0))
        found = whiten_successively(all_rows(matmul(combiners, self.channels)) * whitener)
        columns = adjoint(found.whitener)
        gains, _ = row_whitener(by_user(columns, users))
        # Momentum needs a stream to keep its sign from step to step.
        signs = jnp.sign(jnp.real(jnp.linalg.diagonal(jax.lax.stop_gradient(gains))))
        gains *= (signs * root_of(self.weights)[:, None])[..., None]
        beams = matmul(gains, by_user(matmul(columns, found.signals), users)) * whitener
        return Transmission(beams, whitener, found.signals)

    def receive(self, beams: Array) -> Reception:
        return receive(self.channels, beams, ~np.eye(len(self.weights), dtype=bool))

    def combiners(self, heard: Reception) -> Array:
        return matmul(heard.streams.signals, heard.whitener) * root_of(self.weights)[:, None, None]

    def usage(self, beams: Array) -> Array:
        """Of each limit, by each carrier."""
        return jnp.sum(squared_norm(beams, (1, 2))[:, None] * self.coefficients, axis=-1)

    def lagrangian(self, beams: Array, prices: Array) -> Array:
        slacks = 1 - jnp.sum(self.usage(beams), axis=0)
        return jnp.sum(self.weights * self.receive(beams).rates) + jnp.sum(prices * slacks)
