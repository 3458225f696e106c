"""Linear precoding, in which each user hears all the others, and its dual uplink.

In the dual uplink user k sends through the adjoint of its channel Hₖ with covariance CₖᴴCₖ, and the
noise at the base station is Σ qₗAₗ for prices q of the limits Aₗ. The rows of Cₖ are the user's
combiners in the downlink, and the base station's MMSE filters are the downlink's precoders.

With F the rows CₖHₖ of all users, whitened by that noise, the errors of the MMSE estimates have the
covariance T = (I + FFᴴ)⁻¹, and user k's rate is −logdet Tₖₖ. The best weighted sum rate of the
downlink is the maximum over C of the minimum of the uplink's over the q with Σq = ‖C‖² (Yu and Lan,
2007).
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._families.rates import Reception, receive
from dcprox_jax._inputs.link import Link
from dcprox_jax._linalg import (
    adjoint,
    all_rows,
    beside,
    by_user,
    diagonal_matrix,
    epsilon,
    gram,
    matmul,
    row_whitener,
    safe_sqrt,
    squared_norm,
    whiten_successively,
    whitener,
)
from dcprox_jax._runtime.compile import Workload

_ROUNDING_ERRORS = 16


class Point(NamedTuple):
    combiners: Array  # C: (carrier, user, stream, rx)
    prices: Array  # q: (limit,)


class Uplink(NamedTuple):
    """The dual uplink at one point. M is the covariance that the base station receives."""

    rate: Array  # the weighted sum
    beams: Array  # (carrier, user, stream, tx): the MMSE filters, times √(wₖTₖₖ⁻¹)
    gradient: Array  # half that of the weighted sum rate in the combiners, at fixed prices
    errors: Array  # Tₖₖ: (carrier, user, stream, stream)
    received: Array  # HₖQHₖᴴ, where Q is the covariance of all beams: (carrier, user, rx, rx)
    gains: Array  # HₖM⁻¹Hₖᴴ, less its rounding error: (carrier, user, rx, rx)
    whitener: Array | None  # of M, if there are several limits: (carrier, tx, tx)


def _mmse_filters(signals: Array, noise: Array) -> tuple[Array, Array]:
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
    """Every limit is scaled to 1, and the noise too."""

    channels: Array  # (carrier, user, rx, tx)
    weights: Array  # (user,)
    coefficients: Array  # (limit, tx): each limit is this weighted sum of the antennas' powers

    def noise(self, prices: Array) -> Array:
        """At each antenna of the base station, in the dual uplink."""
        return jnp.sum(prices[:, None] * self.coefficients, axis=0)

    def uplink(self, combiners: Array, prices: Array) -> Uplink:
        users, noise = len(self.weights), self.noise(prices)
        signals, scales = all_rows(matmul(combiners, self.channels)), jax.lax.rsqrt(noise)
        found, inverse_root = whiten_successively(signals * scales), None
        columns = adjoint(found.whitener)  # T is their Gram matrix
        if len(prices) == 1:
            filters = matmul(columns, found.signals) * scales
            white = self.channels * scales
            overlaps = by_user(matmul(all_rows(white), adjoint(found.signals)), users)
            gains = gram(white) * (1 - _ROUNDING_ERRORS * epsilon(white)) - gram(overlaps)
        else:
            # An antenna with power to spare has almost no noise, which would ruin the form above.
            inverse_root, filters = _mmse_filters(signals, noise)
            gains = gram(matmul(self.channels, adjoint(inverse_root)[:, None]))
        own = by_user(columns, users)
        equalisers, log_errors = row_whitener(own)
        equalisers *= safe_sqrt(self.weights)[:, None, None]
        beams = matmul(equalisers, by_user(filters, users))
        # The gradient in F is T · blockdiag(wₖTₖₖ⁻¹) · FM⁻¹. Nothing in that product cancels.
        leaks = matmul(columns, adjoint(all_rows(matmul(equalisers, own))))
        arrivals = by_user(matmul(all_rows(self.channels), adjoint(all_rows(beams))), users)
        gradient = matmul(by_user(leaks, users), adjoint(arrivals))
        rate = -jnp.sum(self.weights * log_errors)
        return Uplink(rate, beams, gradient, gram(own), gram(arrivals), gains, inverse_root)

    def receive(self, beams: Array) -> Reception:
        return receive(self.channels, beams, ~np.eye(len(self.weights), dtype=bool))

    def combiners(self, heard: Reception) -> Array:
        """C with CₖᴴCₖ = wₖ(Ω⁻¹ − (Ω + HₖQₖHₖᴴ)⁻¹), where Ω is the noise and interference."""
        return (
            matmul(heard.streams.signals, heard.whitener) * safe_sqrt(self.weights)[:, None, None]
        )

    def usage(self, beams: Array) -> Array:
        """Of each limit by each carrier: (carrier, limit)."""
        return jnp.sum(squared_norm(beams, (1, 2))[:, None] * self.coefficients, axis=-1)

    def within_limits(self, beams: Array) -> Array:
        """The beams scaled together, so that they just meet the tightest limit."""
        worst = jnp.max(jnp.sum(self.usage(beams), axis=0))
        return beams * jax.lax.rsqrt(jnp.where(worst > 0, worst, 1))

    def lagrangian(self, beams: Array, prices: Array) -> Array:
        slacks = 1 - jnp.sum(self.usage(beams), axis=0)
        return jnp.sum(self.weights * self.receive(beams).rates) + jnp.sum(prices * slacks)


def workload(link: Link, cost: float) -> Workload:
    carriers, users, rx, tx = link.shape
    streams = min(rx, tx)
    rows = users * streams
    entries = max(carriers * rows * (rows + tx) // 8, 1)
    return Workload(max(rows, tx), entries, 4 * streams * cost, typical_size=streams)
