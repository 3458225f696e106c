"""The dual uplink of linear precoding (Yu and Lan, 2007).

User k sends through the adjoint of its channel Hₖ with covariance CₖᴴCₖ, and the noise at the
stations is Σ qₗAₗ for the "prices" q: the Lagrange multipliers of the power limits tr AₗQ ≤ 1 on
the transmit covariance Q. The rows of Cₖ are the user's combiners in the downlink, and the
stations' minimum mean-square error (MMSE) filters are the downlink's precoders.

With F the rows CₖHₖ of all users, the stations receive the covariance M = FᴴF + noise. The errors
of their estimates have the covariance T = I − FM⁻¹Fᴴ, and user k's rate is −logdet Tₖₖ. The best
utility of the downlink is the maximum over C of the minimum of the uplink's over the q with
Σq = ‖C‖². If only some antennas serve a user, only those listen to it, so it has an M of its own.
"""

import abc

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._linalg import (
    Whitened,
    adjoint,
    all_rows,
    beside,
    by_user,
    epsilon,
    gram,
    is_double_precision,
    matmul,
    row_whitener,
    safe_sqrt,
    squared_norm,
    trace,
    whiten_successively,
    whitener,
)

from .downlink import LinearDownlink


def _whitened(signals: Array, twice: bool) -> Whitened:
    """A second pass restores the orthogonality that rows or columns of very unequal size lose."""
    found = whiten_successively(signals)
    if not twice:
        return found
    again, _ = whitener(gram(beside([found.whitener, found.signals])))
    return Whitened(matmul(again, found.whitener), matmul(again, found.signals))


def _unexplained(rows: Array, found: Whitened) -> Array:
    """Z(I + FᴴF)⁻¹Zᴴ for these rows Z and the signals F, as a Gram matrix so nothing cancels."""
    overlaps = matmul(rows, adjoint(found.signals))
    return gram(matmul(overlaps, found.whitener)) + gram(rows - matmul(overlaps, found.signals))


class Uplink(abc.ABC):
    """At one point. Methods take the weights (user,) of a weighted sum of the rates.

    Attributes:
        rates: (carrier, user).
        filters: (carrier, user, stream, tx): the rows of Tₖₖ^(−½)FₖM⁻¹.
        leaks: (carrier, user, stream, all streams): T, with each user's columns times Tₖₖ^(−½).
    """

    rates: Array
    filters: Array
    leaks: Array

    def __init__(self, problem: LinearDownlink, combiners: Array, prices: Array) -> None:
        self.problem, self.users = problem, combiners.shape[1]
        noise = jnp.sum(prices[:, None] * problem.coefficients, axis=0)
        self.noise_whitener = jax.lax.rsqrt(noise)
        self.noise_shares = prices[:, None] * problem.coefficients / noise  # (limit, tx)
        self._factorise(matmul(combiners, problem.channels) * self.noise_whitener)
        arrivals = matmul(all_rows(problem.channels), adjoint(all_rows(self.filters)))
        self.arrivals = by_user(arrivals, self.users)  # of every filter's beam, at each user

    @abc.abstractmethod
    def _factorise(self, signals: Array) -> None:
        """Set the attributes from F over the noise's root: (carrier, user, stream, tx)."""

    @abc.abstractmethod
    def errors(self, weights: Array) -> Array:
        """Tₖₖ, as the receivers that user k disturbs see it: (carrier, user, stream, stream)."""

    @abc.abstractmethod
    def gains(self) -> Array:
        """HₖM⁻¹Hₖᴴ: (carrier, user, rx, rx)."""

    @abc.abstractmethod
    def price_hessian(self, weights: Array) -> Array:
        """Of the weighted sum, in the relative change of each price: (limit, limit)."""

    def beams(self, weights: Array) -> Array:
        """Those of the downlink, up to a common factor."""
        return self.filters * safe_sqrt(weights)[:, None, None]

    def _weighted(self, columns: Array, weights: Array) -> Array:
        return columns * jnp.repeat(weights, self.filters.shape[2])

    def gradient(self, weights: Array) -> Array:
        """Half that of the weighted sum in C, at fixed prices. Nothing in this product cancels."""
        return matmul(self._weighted(self.leaks, weights), adjoint(self.arrivals))

    def received(self, weights: Array) -> Array:
        """HₖQHₖᴴ, where Q is the covariance of all the beams: (carrier, user, rx, rx)."""
        return matmul(self._weighted(self.arrivals, weights), adjoint(self.arrivals))


class _Joint(Uplink):
    """All antennas serve all users, so one factorisation of I + FFᴴ = T⁻¹ gives everything."""

    def _factorise(self, signals: Array) -> None:
        # An antenna with power to spare has almost no noise, and so a huge column in F.
        self.found = _whitened(all_rows(signals), twice=len(self.noise_shares) > 1)
        columns = adjoint(self.found.whitener)  # T is their Gram matrix
        self.own = by_user(columns, self.users)
        estimators = by_user(matmul(columns, self.found.signals), self.users)
        equalisers, log_errors = row_whitener(self.own)
        self.white_filters = matmul(equalisers, estimators)
        self.filters = self.white_filters * self.noise_whitener
        leaks = matmul(columns, adjoint(all_rows(matmul(equalisers, self.own))))
        self.leaks = by_user(leaks, self.users)
        # At a low SNR, Tₖₖ rounds to I. Then two terms of the series in I − Tₖₖ give the rate.
        resolved = matmul(estimators, adjoint(signals))
        series = trace(resolved) + squared_norm(resolved, (2, 3)) / 2
        self.rates = jnp.where(-log_errors < epsilon(series) ** (1 / 3), series, -log_errors)

    def errors(self, weights: Array) -> Array:
        return gram(self.own)

    def gains(self) -> Array:
        found = Whitened(self.found.whitener[:, None], self.found.signals[:, None])
        return _unexplained(self.problem.channels * self.noise_whitener, found)

    def price_hessian(self, weights: Array) -> Array:
        # In the antennas' noise it is Σ wₖ conj(2M⁻¹ + Eₖ) ∘ Eₖ, for the Gram matrices Eₖ of the
        # users' filters. The second term is a Gram matrix too, of products of pairs of filters.
        beams, shares = self.white_filters * safe_sqrt(weights)[:, None, None], self.noise_shares
        inverse = jnp.eye(beams.shape[-1], dtype=beams.dtype) - gram(adjoint(self.found.signals))
        first = jnp.sum(jnp.real(jnp.conj(inverse) * gram(adjoint(all_rows(beams)))), axis=0)
        pairs = beams[:, :, :, None] * jnp.conj(self.white_filters[:, :, None])
        pairs = matmul((jnp.real(pairs) + jnp.imag(pairs)).reshape(-1, len(first)), shares.T)
        return 2 * matmul(shares, first, shares.T) + gram(pairs.T)


class _Clustered(Uplink):
    """Each user has its own cluster of antennas, which whiten its noise and interference.

    Clusters are padded to one size with antennas that hear nothing.
    """

    def _factorise(self, signals: Array) -> None:
        serving, size = self.problem.serving, self.problem.cluster_size
        assert serving is not None
        places = jnp.cumsum(serving, axis=1, dtype=np.int32) - 1  # of each antenna in each cluster
        is_member = serving[:, None] & (places[:, None] == np.arange(size)[:, None])
        self.members, self.exists = jnp.argmax(is_member, axis=2), jnp.any(is_member, axis=2)

        # (carrier, listening cluster, its antenna, all streams)
        heard = jnp.where(self.exists[..., None], adjoint(all_rows(signals))[:, self.members], 0)
        is_own = np.eye(self.users, dtype=bool).repeat(signals.shape[2], axis=1)[:, None]
        self.others = _whitened(jnp.where(is_own, 0, heard), not is_double_precision(signals))
        self.own = whiten_successively(self._white(signals))
        self.rates = jnp.sum(self.own.information, axis=-1)
        self.white_filters = matmul(self.own.signals, self.others.whitener)
        spread = jnp.take_along_axis(self.white_filters, places[None, :, None], -1, mode="clip")
        self.filters = self.problem.on_serving_antennas(spread * self.noise_whitener)
        own_leaks = jnp.tile(self.own.whitener, self.users)
        leaks = jnp.where(is_own, own_leaks, -matmul(self.own.signals, self.others.signals))
        self.leaks = by_user(adjoint(all_rows(leaks)), self.users)

    def _white(self, rows: Array) -> Array:
        """Each user's rows at its own cluster, against the noise and interference there."""
        rows = jnp.take_along_axis(rows, self.members[None, :, None], -1, mode="clip")
        return matmul(jnp.where(self.exists[:, None], rows, 0), adjoint(self.others.whitener))

    def errors(self, weights: Array) -> Array:
        # Each cluster has its own errors. They count by the power that its beams send to the user.
        carriers, users, streams, _ = self.filters.shape
        seen = by_user(adjoint(self.others.signals), users)
        each = jnp.eye(streams, dtype=seen.dtype) - gram(seen)  # (carrier, cluster, user, ...)
        is_own = np.eye(users, dtype=bool)[..., None, None]
        each = jnp.where(is_own, gram(adjoint(self.own.whitener))[:, None], each)
        powers = squared_norm(self.arrivals.reshape(carriers, users, -1, users, streams), (2, 4))
        powers = powers * weights + jnp.finfo(powers.dtype).tiny ** 0.5
        shares = (powers / jnp.sum(powers, axis=2, keepdims=True)).mT
        return jnp.sum(shares[..., None, None] * each, axis=1)

    def gains(self) -> Array:
        return _unexplained(self._white(self.problem.channels * self.noise_whitener), self.own)

    def price_hessian(self, weights: Array) -> Array:
        # As for joint service, where M⁻¹ is the inverse of the noise and interference less Eₖ.
        each, inverse = (gram(adjoint(a)) for a in (self.white_filters, self.others.whitener))
        blocks = jnp.sum(jnp.real(jnp.conj(2 * inverse - each) * each), axis=0)
        shares = self.noise_shares.T[self.members]  # (user, antenna, limit)
        return matmul(all_rows(shares).T, all_rows(matmul(blocks * weights[:, None, None], shares)))


def dual_uplink(problem: LinearDownlink, combiners: Array, prices: Array) -> Uplink:
    return (_Joint if problem.serving is None else _Clustered)(problem, combiners, prices)
