"""The capacity as a saddle point: concave in uplink covariances P, convex in the limits' prices q.

    Φ = Σ over carriers and users of wₖ (logdet Mₖ − logdet Mₖ₋₁) − cₖ tr Pₖ  +  Σ q,
    Mₖ = Mₖ₋₁ + HₖᴴPₖHₖ.

A "limit" is a power constraint, and its "price" is its Lagrange multiplier.
Users are in order of falling weight, and every limit is scaled to 1. In the uplink the prices set
the costs c, and M₀ = I. In the downlink they set the noise M₀, and c = 1. This is the
minimax duality of Yu (2006), and of Yu and Lan (2007) for limits on antennas.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._families.rates import receive
from dcprox_jax._linalg import (
    adjoint,
    all_rows,
    beside,
    by_user,
    diagonal_matrix,
    eye,
    gram,
    matmul,
    row_whitener,
    safe_sqrt,
    squared_norm,
    whiten_successively,
    whitener,
)

from . import recursion
from .recursion import Recursion
from .size import Size


class PrimalDual(NamedTuple):
    """The variables of the saddle point, and the multipliers that keep them positive.

    A Hermitian matrix A that pairs with P = LLᴴ, such as a gradient or a multiplier, is held as
    LᴴAL. Each such array has the shape (carrier, user, stream, stream).
    """

    factors: Array  # L
    duals: Array  # the multipliers of P ⪰ 0
    prices: Array  # q, one for each limit
    slacks: Array  # the multipliers of q ≥ 0, which tend to the unused share of each limit


class Triangular(NamedTuple):
    """[W, WF]: the rows of [I, F] made orthonormal in order, with W lower triangular.

    F stacks LₖᴴHₖM₀^(−½), with a row for each stream of each user. Stream i has the rate −log Wᵢᵢ².
    """

    whitener: Array  # W, (carrier, row, row)
    resolved: Array  # 1 − Wᵢᵢ², which is SINR / (1 + SINR)

    @property
    def pivots(self) -> Array:
        return jnp.real(jnp.linalg.diagonal(self.whitener))


class Evaluation(NamedTuple):
    """The rates and their derivatives at one (P, q), all from one factorisation."""

    rates: Array  # each user's, in the uplink
    gradient: Array  # of their weighted sum, in P
    factorisation: Triangular | Recursion
    beams: Array  # (carrier, row, antennas then protected antennas): unscaled downlink precoders
    usage: Array  # the share of each limit that is used
    curvature: Array | None = None  # in the antennas' prices: the part that is linear in P


def gradient_drops(whitener: Array, resolved: Array) -> Array:
    """Entry (r, i) is what row r adds to the i-th diagonal entry of I − WᴴW."""
    identity = np.eye(whitener.shape[-1], dtype=bool)
    return jnp.where(identity, resolved[..., None], -jnp.real(whitener * jnp.conj(whitener)))


@dataclasses.dataclass(frozen=True)
class Saddle(abc.ABC):
    """The data of Φ.

    Attributes:
        channels: (carrier, user, stream, antenna), scaled so that each limit is 1.
        weights: (user,), falling.
        coefficients: (limit, source). Limit l requires Σᵢ coefficients[l, i] × powerᵢ ≤ 1.
    """

    channels: Array
    weights: Array
    coefficients: Array
    has_equal_weights: bool = dataclasses.field(metadata={"static": True})

    @abc.abstractmethod
    def costs(self, prices: Array) -> Array:
        """cₖ."""

    @abc.abstractmethod
    def expand(self, factors: Array, prices: Array) -> Evaluation:
        """The rates and their derivatives at P = LLᴴ and q."""

    @abc.abstractmethod
    def transmit(self, factors: Array, local: Evaluation) -> tuple[Array, Array]:
        """Precoders that meet every limit, and their rates."""

    def lagrangian(self, factors: Array, prices: Array) -> Array:
        """Φ."""
        weighted_rates = self.weights * self.expand(factors, prices).rates
        spent = self.costs(prices) * squared_norm(factors, (0, 2, 3))
        return jnp.sum(weighted_rates - spent) + jnp.sum(prices)

    def in_units_of(self, scale: Array) -> Self:
        """With the weights divided by `scale`, unless that is 0."""
        unit = 1 / jnp.where(scale > 0, scale, 1)
        return dataclasses.replace(self, weights=self.weights * unit)

    @property
    def stream_weights(self) -> Array:
        return jnp.repeat(self.weights, self.channels.shape[2])

    @property
    def size(self) -> Size:
        return Size(*self.channels.shape)

    @property
    def limit_count(self) -> int:
        return len(self.coefficients)

    @property
    def weight_steps(self) -> Array:
        """wₖ − wₖ₊₁, the weight of each logdet Mₖ. With equal weights, that of the last alone."""
        return -jnp.diff(self.weights[:1] if self.has_equal_weights else self.weights, append=0)

    def _decode(
        self, factors: Array, whiten: Callable[[Array], Array] = lambda rows: rows
    ) -> tuple[Array, Array, Array, Triangular | Recursion]:
        """The uplink's rates, their gradient, the rows of WF, and the factorisation.

        `whiten` multiplies the stacked rows on each carrier by M₀^(−½).
        """
        carriers, users, streams, _ = self.channels.shape
        if self.size.uses_recursion:
            white = by_user(whiten(all_rows(self.channels)), users)
            return recursion.decode(white, factors, self.weights, self.has_equal_weights)
        found = whiten_successively(whiten(all_rows(matmul(adjoint(factors), self.channels))))
        weights, resolved = self.stream_weights, found.resolved
        rates = jnp.sum(found.information.reshape(carriers, users, streams), axis=(0, 2))
        columns = by_user(adjoint(found.whitener), users)
        diagonal = jnp.sum(weights[:, None] * gradient_drops(found.whitener, resolved), axis=1)
        gradient = jnp.where(
            np.eye(streams, dtype=bool),
            diagonal.reshape(carriers, users, streams, 1),
            -matmul(columns * weights, adjoint(columns)),
        )
        return rates, gradient, found.signals, Triangular(found.whitener, resolved)

    def _powers(self, beams: Array) -> Array:
        """The downlink power at each column of `beams`, over all carriers and streams."""
        return jnp.sum(self.stream_weights * squared_norm(beams.mT, 0), axis=-1)

    def _encode(self, local: Evaluation, usage: Array) -> tuple[Array, Array]:
        """Dirty-paper coding with the covariances wₖ(Mₖ₋₁⁻¹ − Mₖ⁻¹), scaled to the worst limit."""
        _, users, _, antennas = self.channels.shape
        usage = jnp.where(usage > 0, usage, 1)
        amplitudes = safe_sqrt(self.weights / usage)
        beams = by_user(local.beams[..., :antennas], users) * amplitudes[:, None, None]
        if isinstance(local.factorisation, Recursion):
            interference = local.factorisation.interference * (1 / usage)
            white = matmul(whitener(eye(interference) + interference)[0], self.channels)
            information = whiten_successively(matmul(beams, adjoint(white))).information
            return adjoint(beams), jnp.sum(information, axis=(0, 2))
        later = np.triu(np.ones((users, users), bool), 1)
        return adjoint(beams), receive(self.channels, beams, later).rates


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Uplink(Saddle):
    """The limits are on the users' powers.

    Attributes:
        own: if each user has a limit of its own, the coefficient of its power there. These limits
            follow the total power, which is the only row that `coefficients` may have.
    """

    own: Array | None = None

    @property
    def limit_count(self) -> int:
        return len(self.coefficients) + (0 if self.own is None else len(self.own))

    def per_limit(self, values: Array, reduce: Callable[..., Array] = jnp.sum) -> Array:
        """For each limit, the sum over its users of coefficient × value."""
        shared = reduce(self.coefficients * values, axis=1)
        return shared if self.own is None else jnp.concatenate([shared, self.own * values])

    def costs(self, prices: Array) -> Array:
        shared = len(self.coefficients)
        costs = jnp.sum(prices[:shared, None] * self.coefficients, axis=0)
        return costs if self.own is None else costs + prices[shared:] * self.own

    def expand(self, factors: Array, prices: Array) -> Evaluation:
        rates, gradient, beams, found = self._decode(factors)
        usage = self.per_limit(squared_norm(factors, (0, 2, 3)))
        return Evaluation(rates, gradient, found, beams, usage)

    def transmit(self, factors: Array, local: Evaluation) -> tuple[Array, Array]:
        excess = jnp.maximum(jax.lax.stop_gradient(jnp.max(local.usage)), 1)  # only from rounding
        return factors * jax.lax.rsqrt(excess), local.rates / excess


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DualUplink(Uplink):
    """The downlink under a total power alone, which has the rates of the uplink under the same."""

    def transmit(self, factors: Array, local: Evaluation) -> tuple[Array, Array]:
        return self._encode(local, jnp.sum(self._powers(local.beams)))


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

    def expand(self, factors: Array, prices: Array) -> Evaluation:
        row_prices = jnp.sum(prices[:, None] * self.coefficients, axis=0)
        if self.rows is None or self.unused is None:
            scales = jax.lax.rsqrt(row_prices)
            rates, gradient, beams, found = self._decode(factors, lambda a: a * scales)
            rows, beams = diagonal_matrix(scales)[None], beams * scales
            curvature = diagonal_matrix(2 * self._powers(beams) / row_prices)
        else:
            # Noise in the unused directions changes nothing, but makes M₀ invertible.
            priced = adjoint(self.rows) * safe_sqrt(row_prices)
            noise = beside([priced[..., ::-1], self.unused * jnp.sqrt(jnp.sum(prices))])
            root = adjoint(row_whitener(noise)[0])
            rates, gradient, beams, found = self._decode(factors, lambda a: matmul(a, root))
            rows = matmul(self.rows, root)
            beams = matmul(beams, adjoint(rows))
            covariance = matmul(adjoint(beams) * self.stream_weights, beams)
            curvature = 2 * jnp.sum(jnp.real(jnp.conj(gram(rows)) * covariance), axis=0)
        usage = jnp.sum(self.coefficients * self._powers(beams), axis=1)
        if isinstance(found, Recursion):
            found = found._replace(priced_rows=rows.astype(beams.dtype))
        return Evaluation(rates, gradient, found, beams, usage, curvature)

    def transmit(self, factors: Array, local: Evaluation) -> tuple[Array, Array]:
        return self._encode(local, jnp.max(local.usage))
