"""The matrix minimum of two noise covariances, which is how a receiver is enhanced.

A noise N and a gain G = HᴴH, which stands for the noise G⁻¹, are diagonal in one basis T: that of
the generalised eigenvectors of the pencil. In it min(N, G⁻¹) is taken entry by entry, and is no
larger than either. It exists even if G is singular. All matrices are n×n.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from dcprox_jax._linalg import (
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
    """(I + HHᴴ)^−½ H: the channel, whitened against its noise and a signal at the cap I."""
    return matmul(row_whitener(jnp.hstack([eye(h), h]))[0], h)


class Pencil(NamedTuple):
    """A noise N = TTᴴ and a gain G, with TᴴGT = diag(ratios)."""

    lower: Array  # the Cholesky factor of N
    logdet: Array  # of N
    vectors: Array  # unitary
    ratios: Array  # the generalised eigenvalues, (n,)
    basis: Array  # T = lower · vectors

    @classmethod
    def of(cls, noise: Array, channel: Callable[[Array], Array]) -> Self:
        """`channel` multiplies by H, where G = HᴴH."""
        lower, logdet = cholesky(noise)
        ratios, vectors = eigh(gram(adjoint(channel(lower))))
        return cls(lower, logdet, vectors, ratios, matmul(lower, vectors))

    @property
    def kept(self) -> Array:
        """The diagonal of min(N, G⁻¹) in the basis T, where N is I."""
        return 1 / jnp.maximum(self.ratios, 1)

    def excess(self) -> Array:
        """E such that N − EEᴴ = min(N, G⁻¹)."""
        return self.basis * jnp.sqrt(jnp.maximum(self.ratios - 1, 0) * self.kept)

    def inverse(self) -> Array:
        """T⁻¹."""
        return matmul(adjoint(self.vectors), lower_inverse(self.lower))

    def slopes(self) -> Array:
        """The derivative of min(N, G⁻¹) in N, entry by entry in the basis T."""
        return clip_slopes(self.ratios, 1)

    def gain_slopes(self) -> Array:
        """Its derivative in G⁻¹, likewise."""
        clipped = self.ratios * self.kept
        return clipped[:, None] * clipped * (1 - self.slopes())
