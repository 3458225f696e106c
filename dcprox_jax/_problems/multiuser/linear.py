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

from ..._linalg import (
    adjoint,
    beside,
    diagonal_matrix,
    epsilon,
    gram,
    matmul,
    root_of,
    row_whitener,
    squared_norm,
    whiten_successively,
    whitener,
)
from .rates import Reception, all_rows, by_user, receive

_ROUNDING_ERRORS = 16


class Point(NamedTuple):
    combiners: Array  # a row for each stream; their Gram matrix is the user's uplink covariance
    prices: Array


class Transmission(NamedTuple):
    """M is the covariance that the base station receives in the uplink."""

    beams: Array  # the precoders' adjoints
    rate: Array  # the uplink's weighted sum
    noise_whitener: Array  # a vector, since the uplink's noise is diagonal
    signals: Array  # S, where I − SᴴS is M⁻¹ after that whitener
    whitener: Array | None  # of M, if there are several limits

    def gains(self, channels: Array) -> Array:
        """HM⁻¹Hᴴ for each user, less its rounding error."""
        if self.whitener is not None:
            return gram(matmul(channels, adjoint(self.whitener)[:, None]))
        white = channels * self.noise_whitener
        overlaps = by_user(matmul(all_rows(white), adjoint(self.signals)), channels.shape[1])
        return gram(white) * (1 - _ROUNDING_ERRORS * epsilon(white)) - gram(overlaps)


def _uplink_filters(signals: Array, noise: Array) -> tuple[Array, Array]:
    """A whitener of M = FᴴF + diag(noise), and FM⁻¹."""
    factor = beside([adjoint(signals), diagonal_matrix(jnp.sqrt(noise))])
    first, _ = row_whitener(factor)
    # A second pass removes the rounding error of this product, which a strong user makes large.
    white = matmul(first, factor)
    second, _ = whitener(gram(white))
    both = matmul(second, first)
    return both, matmul(adjoint(matmul(second, white[..., : signals.shape[-2]])), both)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LinearDownlink:
    """`coefficients` has a row for each limit, which weighs the antennas' powers."""

    channels: Array
    weights: Array
    coefficients: Array

    def transmit(self, combiners: Array, prices: Array) -> Transmission:
        users = len(self.weights)
        noise = jnp.sum(prices[:, None] * self.coefficients, axis=0)
        signals, scales = all_rows(matmul(combiners, self.channels)), jax.lax.rsqrt(noise)
        found, inverse_root = whiten_successively(signals * scales), None
        columns = adjoint(found.whitener)
        if len(prices) == 1:
            filters = matmul(columns, found.signals) * scales
        else:
            # An antenna with power to spare has almost no noise, which would ruin the form above.
            inverse_root, filters = _uplink_filters(signals, noise)
        gains, log_errors = row_whitener(by_user(columns, users))
        # Momentum needs a stream to keep its sign from step to step.
        signs = jnp.sign(jnp.real(jnp.linalg.diagonal(jax.lax.stop_gradient(gains))))
        gains *= (signs * root_of(self.weights)[:, None])[..., None]
        beams, rate = matmul(gains, by_user(filters, users)), -jnp.sum(self.weights * log_errors)
        return Transmission(beams, rate, scales, found.signals, inverse_root)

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
