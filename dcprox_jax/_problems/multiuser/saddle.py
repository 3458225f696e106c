"""The capacity as a saddle point: concave in uplink covariances P, convex in the limits' prices q.

    Φ = Σ over carriers and users of wₖ (logdet Mₖ − logdet Mₖ₋₁) − cₖ tr Pₖ  +  Σ q,
    Mₖ = Mₖ₋₁ + HₖᴴPₖHₖ.

Users are in order of falling weight, and every limit is scaled to 1. In the uplink the prices set
the costs c, and M₀ = I. In the downlink they set the noise M₀, and c = 1.
"""

import abc
import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._linalg import (
    Whitened,
    adjoint,
    beside,
    diagonal_matrix,
    gram,
    matmul,
    root_of,
    row_whitener,
    squared_norm,
    whiten_successively,
)
from .rates import all_rows, by_user, receive


class Point(NamedTuple):
    """A Hermitian matrix A that pairs with P = LLᴴ, such as a gradient, is held as LᴴAL."""

    factors: Array  # L
    duals: Array  # the multipliers of P ⪰ 0
    prices: Array
    slacks: Array


class Expansion(NamedTuple):
    """What one factorisation at a point gives. It has a row for each stream of each user."""

    rates: Array  # in the uplink
    gradient: Array  # of their weighted sum
    whitener: Array
    resolved: Array
    beams: Array  # as the downlink's antennas, and then its protected receivers, see them
    usage: Array  # of each limit
    curvature: Array | None = None  # in the antennas' prices: the part that is linear in P


def gradient_drops(whitener: Array, resolved: Array) -> Array:
    """Entry (r, i) is what row r adds to the i-th diagonal entry of I − WᴴW."""
    identity = np.eye(whitener.shape[-1], dtype=bool)
    return jnp.where(identity, resolved[..., None], -jnp.real(whitener * jnp.conj(whitener)))


@dataclasses.dataclass(frozen=True)
class Saddle(abc.ABC):
    """`coefficients` has a row for each limit, which weighs the powers that the limit covers."""

    channels: Array
    weights: Array
    coefficients: Array
    has_equal_weights: bool = dataclasses.field(metadata={"static": True})

    @abc.abstractmethod
    def costs(self, prices: Array) -> Array:
        """cₖ."""

    @abc.abstractmethod
    def expand(self, factors: Array, prices: Array) -> Expansion: ...

    @abc.abstractmethod
    def transmit(self, factors: Array, local: Expansion) -> tuple[Array, Array]:
        """Precoders that meet every limit, and their rates."""

    def lagrangian(self, factors: Array, prices: Array) -> Array:
        """Φ."""
        worth = self.weights * self.expand(factors, prices).rates
        spent = self.costs(prices) * squared_norm(factors, (0, 2, 3))
        return jnp.sum(worth - spent) + jnp.sum(prices)

    @property
    def stream_weights(self) -> Array:
        return jnp.repeat(self.weights, self.channels.shape[2])

    def _expansion(self, found: Whitened, beams: Array, usage: Array) -> Expansion:
        carriers, users, streams, _ = self.channels.shape
        weights, resolved = self.stream_weights, found.resolved
        rates = jnp.sum(found.information.reshape(carriers, users, streams), axis=(0, 2))
        columns = by_user(adjoint(found.whitener), users)
        diagonal = jnp.sum(weights[:, None] * gradient_drops(found.whitener, resolved), axis=1)
        gradient = jnp.where(
            np.eye(streams, dtype=bool),
            diagonal.reshape(carriers, users, streams, 1),
            -matmul(columns * weights, adjoint(columns)),
        )
        return Expansion(rates, gradient, found.whitener, resolved, beams, usage)

    def _powers(self, beams: Array) -> Array:
        return jnp.sum(self.stream_weights * squared_norm(beams.mT, 0), axis=-1)

    def _encode(self, beams: Array, usage: Array) -> tuple[Array, Array]:
        """Dirty-paper coding with the covariances wₖ(Mₖ₋₁⁻¹ − Mₖ⁻¹), scaled to the worst limit."""
        _, users, _, antennas = self.channels.shape
        amplitudes = root_of(self.weights / jnp.where(usage > 0, usage, 1))
        beams = by_user(beams[..., :antennas], users) * amplitudes[:, None, None]
        later = np.triu(np.ones((users, users), bool), 1)
        return adjoint(beams), receive(self.channels, beams, later).rates


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Uplink(Saddle):
    """The limits are on the users' powers."""

    def costs(self, prices: Array) -> Array:
        return jnp.sum(prices[:, None] * self.coefficients, axis=0)

    def expand(self, factors: Array, prices: Array) -> Expansion:
        found = whiten_successively(all_rows(matmul(adjoint(factors), self.channels)))
        usage = jnp.sum(self.coefficients * squared_norm(factors, (0, 2, 3)), axis=1)
        return self._expansion(found, found.signals, usage)

    def transmit(self, factors: Array, local: Expansion) -> tuple[Array, Array]:
        excess = jnp.maximum(jax.lax.stop_gradient(jnp.max(local.usage)), 1)  # only from rounding
        return factors * jax.lax.rsqrt(excess), local.rates / excess


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DualUplink(Uplink):
    """The downlink under a total power alone, which has the rates of the uplink under the same."""

    def transmit(self, factors: Array, local: Expansion) -> tuple[Array, Array]:
        return self._encode(local.beams, jnp.sum(self._powers(local.beams)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Downlink(Saddle):
    """The limits are on the power at each antenna, and along each further one of `rows`.

    Attributes:
        rows: on each carrier, the antennas and then those of the protected receivers. None stands
            for the antennas alone.
        unused: with `rows`, the projector onto the directions in which nothing is sent. Neither the
            rows nor the channels have a part there.
    """

    rows: Array | None = None
    unused: Array | None = None

    def costs(self, prices: Array) -> Array:
        return jnp.ones_like(self.weights)

    def expand(self, factors: Array, prices: Array) -> Expansion:
        signals = all_rows(matmul(adjoint(factors), self.channels))
        row_prices = jnp.sum(prices[:, None] * self.coefficients, axis=0)
        if self.rows is None or self.unused is None:
            whitener = jax.lax.rsqrt(row_prices)
            found = whiten_successively(signals * whitener)
            beams = found.signals * whitener
            curvature = diagonal_matrix(2 * self._powers(beams) / row_prices)
        else:
            # Noise in the unused directions changes nothing, but makes M₀ invertible.
            priced = adjoint(self.rows) * root_of(row_prices)
            noise = beside([priced[..., ::-1], self.unused * jnp.sqrt(jnp.sum(prices))])
            whitener = adjoint(row_whitener(noise)[0])
            found, rows = (
                whiten_successively(matmul(signals, whitener)),
                matmul(self.rows, whitener),
            )
            beams = matmul(found.signals, adjoint(rows))
            covariance = matmul(adjoint(beams) * self.stream_weights, beams)
            curvature = 2 * jnp.sum(jnp.real(jnp.conj(gram(rows)) * covariance), axis=0)
        usage = jnp.sum(self.coefficients * self._powers(beams), axis=1)
        return self._expansion(found, beams, usage)._replace(curvature=curvature)

    def transmit(self, factors: Array, local: Expansion) -> tuple[Array, Array]:
        return self._encode(local.beams, jnp.max(local.usage))
