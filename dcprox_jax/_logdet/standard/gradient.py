"""The objective's gradient in the matrices Z, as a list of summands F that are never added up."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._linalg import (
    add_up,
    adjoint,
    gram,
    matmul,
    signed_root,
    squared_norm,
    summed_overlaps,
    take,
)

from .wiring import Maps, Wiring


def _by_set(values: Array, wiring: Wiring) -> Array:
    return take(values.reshape(-1, *values.shape[2:]), wiring.by_set[:, None])


class GradientTerm(NamedTuple):
    """Summands ± weight · F of the gradient in the blocks of one stack, with F = AᴴA or F = L.

    A is a map whitened by the matrix inside its log-determinant. The product AᴴA is never formed:
    at high gain that loses half the digits. Arrays have the axes (set, block, summand, ...), where
    the second may run over pairs of blocks instead, or have length one.
    """

    weight: Array
    matrix: Array  # A, or L
    is_curved: bool  # true for a log-determinant, false for a linear term
    signs: np.ndarray  # of each summand in each block
    covers: np.ndarray  # whether the block is among those that the summand's map is applied to

    @classmethod
    def of_logdet(cls, weight: Array, maps: Maps) -> Self:
        wiring = maps.wiring
        weight = take(weight, wiring.by_set[:, None] // wiring.places.shape[1])
        return cls(weight, _by_set(maps.matrices, wiring), True, *wiring.incidence)

    @classmethod
    def of_linear(cls, maps: Maps) -> Self:
        matrix = _by_set(maps.matrices, maps.wiring)
        weight = jnp.ones(matrix.shape[:3], jnp.finfo(matrix.dtype).dtype)
        return cls(weight, matrix, False, *maps.wiring.incidence)

    @property
    def root(self) -> Array:
        """R such that RᴴR = |F|, which is F with its eigenvalues made positive, up to scaling."""
        return self.matrix if self.is_curved else signed_root(self.matrix)[1]

    def weights(self, signs: np.ndarray) -> Array:
        return self.weight * signs.astype(self.weight.dtype)

    def images(self, columns: Array) -> Array:
        """AC for each summand, or C if it is linear. C has the shape (set, block, n, columns)."""
        return matmul(self.matrix, columns[:, :, None]) if self.is_curved else columns[:, :, None]

    def _weighed(self, images: Array) -> Array:
        return images if self.is_curved else matmul(self.matrix, images)

    def between(self, weights: Array, left: Array, right: Array) -> Array:
        """Σ weights · CᴴFD over the summands F, from the images of C and D."""
        return summed_overlaps(left, weights[..., None, None] * self._weighed(right))

    def applied(self, weights: Array, images: Array) -> Array:
        """Σ weights · FC, from the images of C."""
        return summed_overlaps(self.matrix, weights[..., None, None] * images)  # L is Hermitian

    def summed(self, weights: Array) -> Array:
        """Σ weights · F, for uses that can afford the lost digits."""
        if self.is_curved and weights.shape[1] == 1:
            return self.applied(weights, self.matrix)
        summands = gram(adjoint(self.matrix)) if self.is_curved else self.matrix
        return add_up(weights[..., None, None] * summands, 2)

    def along(self, weights: Array, images: Array) -> Array:
        """The diagonal of `between(weights, images, images)`."""
        products = jnp.real(jnp.conj(images) * self._weighed(images))
        return jnp.sum(weights[..., None, None] * products, axis=(2, 3))

    def curvature(self, weights: Array, left: Array, right: Array) -> Array:
        """Half the second derivative along cdᴴ + dcᴴ, for each column c of C and d of D."""
        overlap = matmul(adjoint(left), right)
        sizes = squared_norm(left, -2)[..., :, None] * squared_norm(right, -2)[..., None, :]
        return -add_up(weights[..., None, None] * (sizes + squared_norm(overlap, ())), 2)
