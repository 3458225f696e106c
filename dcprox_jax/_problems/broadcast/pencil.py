"""Enhancing a receiver: the smaller of two noise covariances, in the basis that they share."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from ..._linalg import (
    adjoint,
    cholesky,
    clip_slopes,
    eigh,
    eye,
    gram,
    lower_inverse,
    matmul,
    row_whitener,
)


def at_full_power(h: Array) -> Array:
    """The channel, whitened against its noise and a signal at the cap."""
    return matmul(row_whitener(jnp.hstack([eye(h), h]))[0], h)


class Pencil(NamedTuple):
    """A noise N = TTᴴ and a gain G, with TᴴGT = diag(ratios)."""

    lower: Array
    logdet: Array
    vectors: Array
    ratios: Array
    basis: Array  # T = lower · vectors

    @classmethod
    def of(cls, noise: Array, channel: Callable[[Array], Array]) -> Self:
        """`channel` multiplies by H, where G = HᴴH."""
        lower, logdet = cholesky(noise)
        ratios, vectors = eigh(gram(adjoint(channel(lower))))
        return cls(lower, logdet, vectors, ratios, matmul(lower, vectors))

    @property
    def kept(self) -> Array:
        """The share of each mode's noise that is left in the smaller of N and G⁻¹."""
        return 1 / jnp.maximum(self.ratios, 1)

    def excess(self) -> Array:
        """E such that N − EEᴴ is that smaller noise."""
        return self.basis * jnp.sqrt(jnp.maximum(self.ratios - 1, 0) * self.kept)

    def inverse(self) -> Array:
        return matmul(adjoint(self.vectors), lower_inverse(self.lower))

    def slopes(self) -> Array:
        """The derivative of the smaller noise in N, entry by entry in the basis T."""
        return clip_slopes(self.ratios, 1)

    def gain_slopes(self) -> Array:
        """Its derivative in G⁻¹, likewise."""
        heard = self.ratios * self.kept
        return heard[:, None] * heard * (1 - self.slopes())
