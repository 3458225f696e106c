"""Beamforming to users with one antenna each, and its dual uplink.

The users have channel rows hₖ and unit noise. Each limit on the beams vₖ is Σₖ vₖᴴAₗvₖ ≤ 1, with Aₗ
diagonal. In the dual uplink user k sends with power λₖ, and the antennas hear noise with covariance
D = C + Σ qₗAₗ, for prices q of the limits and the cost C of power, if that is minimised. User k's
SINR there is λₖ/fₖ, where

    fₖ(λ, q) = min over u with hₖu = 1 of uᴴDu + Σ_{j≠k} λⱼ|hⱼu|²,

and u uses only the antennas that serve user k. The minimiser is the direction of its downlink beam
(Yu and Lan, 2007). Each term of fₖ belongs to a "source": another user, or an antenna's noise.

Carriers, on the first axis, share the limits and nothing else. Each has its own SINRs.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._inputs.limits import quotient
from dcprox_jax._linalg import (
    adjoint,
    beside,
    gram,
    matmul,
    squared_norm,
    whiten_successively,
    whitener,
)
from dcprox_jax._runtime.tracing import standard_settings


@jax.custom_jvp
def _basis(signals: Array) -> Array:
    """Orthonormal rows Q = W[I, F], for a square W.

    An antenna with power to spare has almost no noise, and so a huge column in F. One pass leaves
    errors of ε times that size, which the second removes.
    """
    rows = beside(whiten_successively(signals))
    return matmul(whitener(gram(rows))[0], rows)


@_basis.defjvp
@standard_settings
def _basis_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The part of the change that leaves the span. Rotations within it affect no result."""
    basis = _basis(*primals)
    left = basis[..., : basis.shape[-2]]
    change = beside([0 * left, matmul(left, tangents[0])])
    for _ in range(2):
        change -= matmul(change, adjoint(basis), basis)
    return basis, change


class Uplink(NamedTuple):
    """The dual uplink with MMSE filters. The sources are the users, then the antennas."""

    sinrs: Array  # (carrier, user); 1 for a user that is left out
    amplitudes: Array  # (carrier, user, source): their squares are the terms of fₖ, divided by fₖ
    basis: Array  # Q: (carrier, 1 or user, user, source)

    @property
    def interference(self) -> Array:
        """P, (carrier, user, user): the share of fₖ that is due to user j."""
        return squared_norm(self.amplitudes[..., : self.sinrs.shape[1]], ())

    @property
    def noise(self) -> Array:
        """(carrier, user, tx): the share of fₖ that is due to each antenna's noise."""
        return squared_norm(self.amplitudes[..., self.sinrs.shape[1] :], ())


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Beamforming:
    """With `costs`, the least power for SINR targets. Without, the largest smallest rₖ/wₖ.

    A user whose demand is zero is left out, and its channel must be zero.
    """

    channels: Array  # (carrier, user, tx)
    serving: Array | None  # (user, tx), ones and zeros; None stands for all ones
    coefficients: Array  # (limit, tx): the diagonals of the Aₗ
    demands: Array  # (carrier, user): the targets γₖ, or the weights wₖ
    costs: Array | None  # (tx,): the diagonal of C

    @property
    def is_active(self) -> Array:
        return self.demands > 0

    def total(self, values: Array) -> Array:
        """The sum over the carriers and the users that are not left out."""
        return jnp.sum(jnp.where(self.is_active, values, 0))

    def targets(self, level: Array) -> Array:
        """γₖ, or 1 for a user that is left out. With weights, they give the rates wₖ·level."""
        targets = self.demands if self.costs is not None else jnp.expm1(self.demands * level)
        return jnp.where(self.is_active, targets, 1)

    def slopes(self, level: Array) -> Array:
        """d log γₖ / d log level, with weights."""
        rates = jnp.where(self.is_active, self.demands * level, 1)
        return quotient(-rates, jnp.expm1(-rates))

    def levels(self, sinrs: Array, otherwise: float) -> Array:
        """rₖ/wₖ, with weights; or `otherwise` for a user that is left out."""
        weights = jnp.where(self.is_active, self.demands, 1)
        return jnp.where(self.is_active, jnp.log1p(sinrs) / weights, otherwise)

    def noise(self, prices: Array) -> Array:
        """The diagonal of D."""
        charges = jnp.sum(prices[:, None] * self.coefficients, axis=0)
        return charges if self.costs is None else charges + self.costs

    def gains(self, prices: Array) -> Array:
        """hₖD⁻¹hₖᴴ over the antennas that serve user k: its SINR for each unit of power, alone."""
        gains = squared_norm(self.channels, ()) / self.noise(prices)
        gains = jnp.sum(gains if self.serving is None else gains * self.serving, axis=-1)
        return jnp.where(self.is_active, gains, 1)

    def uplink(self, powers: Array, prices: Array) -> Uplink:
        """With F the rows √λₖ hₖ D^(−1/2), column k of QᴴQ holds all of user k's amplitudes.

        Its own entry is the mean squared error eₖ. The squares of the others add up to eₖ(1 − eₖ),
        so the SINR (1 − eₖ)/eₖ needs no subtraction.
        """
        _, users, antennas = self.channels.shape
        signals = self.channels * jnp.sqrt(powers)[..., None] * jax.lax.rsqrt(self.noise(prices))
        is_own = np.eye(users, users + antennas, dtype=bool)
        if self.serving is None:
            basis = _basis(signals)[:, None]
            columns = matmul(basis[:, 0, :, :users].mT, basis[:, 0].conj())
        else:
            basis = _basis(signals[:, None] * self.serving[:, None])
            own = jnp.sum(jnp.where(is_own[:, None], basis, 0), axis=-1, keepdims=True)
            columns = jnp.sum(own * basis.conj(), axis=2)
        errors = jnp.sum(jnp.where(is_own, columns.real, 0), axis=-1, keepdims=True)
        others = jnp.where(is_own | ~self.is_active[..., None], 0, columns * (1 / errors))
        sinrs = jnp.where(self.is_active, squared_norm(others, -1), 1)
        return Uplink(sinrs, others * jax.lax.rsqrt(sinrs)[..., None], basis)

    def usage(self, antenna_powers: Array) -> Array:
        """Σₖ vₖᴴAₗvₖ for each limit."""
        return jnp.sum(self.coefficients * antenna_powers, axis=1)

    def beams(self, uplink: Uplink, multipliers: Array, prices: Array) -> Array:
        """The vₖ, (carrier, user, tx), with which user k receives its signal at the power πₖ/fₖ."""
        sizes = jnp.sqrt(jnp.where(self.is_active, multipliers, 1))[..., None]
        beams = uplink.amplitudes[..., multipliers.shape[1] :] * sizes
        beams *= jax.lax.rsqrt(self.noise(prices))
        return beams if self.serving is None else beams * self.serving

    def downlink_sinrs(self, beams: Array) -> Array:
        received = squared_norm(matmul(self.channels, beams.mT), ())
        is_own = np.eye(received.shape[-1], dtype=bool)
        signal, interference = jnp.where(is_own, received, 0), jnp.where(is_own, 0, received)
        return jnp.sum(signal, axis=-1) / (1 + jnp.sum(interference, axis=-1))
