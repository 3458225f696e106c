"""Whitening signals one after another, as a receiver that cancels interference does."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._runtime.tracing import standard_settings

from .basics import adjoint, eye, matmul, squared_norm
from .dispatch import by_size
from .small import reduce_rows
from .stacks import beside


class Whitened(NamedTuple):
    """The rows of [I, F], made orthonormal in order: [W, WF], so that W(I + FFᴴ)Wᴴ = I."""

    whitener: Array  # W, lower triangular, of shape (..., rows, rows)
    signals: Array  # WF, of shape (..., rows, columns)

    @property
    def resolved(self) -> Array:
        """1 − Wᵢᵢ² = SINR/(1 + SINR), summed from the rest of row i to be accurate for weak F."""
        return squared_norm(jnp.tril(self.whitener, -1), -1) + squared_norm(self.signals, -1)

    @property
    def information(self) -> Array:
        """log(1 + SINR) = −log Wᵢᵢ², which is what row i adds to logdet(I + FFᴴ)."""
        return jnp.log1p(self.resolved / jnp.real(jnp.linalg.diagonal(self.whitener)) ** 2)


def _by_qr(signals: Array) -> Whitened:
    lower = adjoint(jnp.linalg.qr(adjoint(beside([eye(signals), signals])), mode="r"))
    lower *= jnp.sign(jnp.real(jnp.diagonal(lower)))
    whitener = jax.scipy.linalg.solve_triangular(lower, eye(lower), lower=True)
    return Whitened(whitener, matmul(whitener, signals))


def _by_gram_schmidt(signals: Array) -> Whitened:
    count, table = signals.shape[-2], beside([eye(signals), signals])
    table = reduce_rows(table, width=table.shape[-1], unroll=count <= 2)
    table *= jax.lax.rsqrt(squared_norm(table, -1))[..., None]
    return Whitened(table[..., :count], table[..., count:])


_whiten = by_size(_by_qr, _by_gram_schmidt, lambda batch, rows: True)


@jax.custom_jvp
def whiten_successively(signals: Array) -> Whitened:
    """Factor I + FFᴴ without forming it, which would square its condition number."""
    return _by_gram_schmidt(signals) if signals.shape[-2] <= 2 else _whiten(signals)


@whiten_successively.defjvp
@standard_settings
def _jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Whitened, Whitened]:
    """dW = −TW, where T is lower triangular and T + Tᴴ = W d(FFᴴ) Wᴴ."""
    found = whiten_successively(*primals)
    moved = matmul(found.whitener, tangents[0])
    half = matmul(moved, adjoint(found.signals))
    identity = np.eye(half.shape[-1], dtype=bool)
    lower = jnp.where(identity, jnp.real(half), jnp.tril(half + adjoint(half)))
    return found, Whitened(-matmul(lower, found.whitener), moved - matmul(lower, found.signals))
