"""Block-diagonal Hermitian matrices, held whole, and their real coordinates."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._linalg import NOTHING, eigh, matmul, take


class _Basis(NamedTuple):
    """Element a of an orthonormal basis is φeᵢeⱼᵀ + φ̄eⱼeᵢᵀ."""

    i: np.ndarray
    j: np.ndarray
    phase: np.ndarray


def unknowns(n: int, is_complex: bool) -> int:
    """The real numbers in a Hermitian matrix of side n."""
    return n * n if is_complex else n * (n + 1) // 2


def _sorted_eigh(stack: Array) -> tuple[Array, Array]:
    """For tiny matrices, counting comparisons is much faster than XLA's sort."""
    values, vectors = eigh(stack)
    n = stack.shape[-1]
    if n == 1:
        return values, vectors
    own, other = values[..., None], values[..., None, :]
    ranks = jnp.sum((other < own) | ((other == own) & np.tri(n, k=-1, dtype=bool)), axis=-1)
    places = ranks[..., None] == np.arange(n)
    return jnp.sum(jnp.where(places, own, 0), -2), matmul(vectors, places.astype(vectors.dtype))


@dataclasses.dataclass(frozen=True)
class Blocks:
    """The sides of the blocks. A matrix is (side, side), and has `unknowns` coordinates."""

    sizes: tuple[int, ...]
    dtype: np.dtype

    @property
    def side(self) -> int:
        return sum(self.sizes)

    @property
    def unknowns(self) -> int:
        return sum(unknowns(n, self.dtype.kind == "c") for n in self.sizes)

    @functools.cached_property
    def starts(self) -> np.ndarray:
        return np.cumsum([0, *self.sizes])

    @functools.cached_property
    def owners(self) -> np.ndarray:
        """The block of each row."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @functools.cached_property
    def mask(self) -> np.ndarray:
        return self.owners[:, None] == self.owners

    @functools.cached_property
    def basis(self) -> _Basis:
        """Ordered by block."""
        i, j = np.nonzero(self.mask if self.dtype.kind == "c" else np.triu(self.mask))
        phase = np.where(i == j, 0.5, np.where(i < j, 1, 1j) / 2**0.5)
        return _Basis(i, j, (phase if self.dtype.kind == "c" else phase.real).astype(self.dtype))

    def coordinates(self, matrices: Array) -> Array:
        """⟨E, M⟩ for each element E of the basis: from (..., side, side) to (..., unknowns)."""
        i, j, phase = self.basis
        flat = matrices.reshape(*matrices.shape[:-2], -1)
        entries = take(flat, j * self.side + i, flat.ndim - 1)
        return 2 * jnp.real(phase * entries)

    def diagonal(self, values: Array) -> Array:
        """The coordinates of a diagonal matrix."""
        i, j, _ = self.basis
        return take(values, np.where(i == j, i, NOTHING))

    @functools.cached_property
    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and column, on or above the diagonal, of each coordinate."""
        return np.minimum(*self.basis[:2]), np.maximum(*self.basis[:2])

    def diagonal_of(self, coordinates: Array) -> Array:
        return take(coordinates, np.flatnonzero(np.equal(*self.entries)))

    def matrix(self, coordinates: Array) -> Array:
        """The inverse of `coordinates`."""
        i, j, _ = self.basis
        table = np.full(self.mask.shape, NOTHING)
        table[i, j] = np.arange(len(i))
        rows, columns = np.indices(table.shape)
        low, high = np.minimum(rows, columns), np.maximum(rows, columns)

        def part(places: np.ndarray, factors: np.ndarray) -> Array:
            entries = take(coordinates, places, coordinates.ndim - 1)
            return entries * factors.astype(entries.dtype)

        real = part(table[low, high], np.where(rows == columns, 1, 0.5**0.5))
        if self.dtype.kind != "c":
            return real
        return jax.lax.complex(real, part(table[high, low], np.sign(rows - columns) * 0.5**0.5))

    def congruences(self, images: Array) -> Array:
        """Isometric coordinates of MEMᴴ for each M and each element E: (..., rows, rows, E)."""
        i, j, phase = self.basis
        left, right = (take(images, index, images.ndim - 1) for index in (i, j))
        left *= phase
        entries = left[..., None, :] * jnp.conj(right)[..., None, :, :]
        entries += right[..., None, :] * jnp.conj(left)[..., None, :, :]
        return jnp.real(entries) + jnp.imag(entries)

    def rows_of(self, blocks: np.ndarray) -> np.ndarray:
        """The rows of each of some blocks of one size."""
        return self.starts[blocks][..., None] + np.arange(self.sizes[blocks.flat[0]])

    def extract(self, matrix: Array, blocks: np.ndarray) -> Array:
        """A stack of some blocks of one size."""
        rows = self.rows_of(blocks)
        return take(matrix.ravel(), rows[..., None] * self.side + rows[..., None, :])

    def assemble(self, stacks: list[tuple[np.ndarray, Array]]) -> Array:
        """The inverse of `extract`. Blocks that are not given are zero."""
        table, count = np.full(self.mask.shape, NOTHING), 0
        for blocks, stack in stacks:
            rows = self.rows_of(blocks)
            table[rows[..., None], rows[..., None, :]] = count + np.arange(stack.size).reshape(
                stack.shape
            )
            count += stack.size
        return take(jnp.concatenate([stack.ravel() for _, stack in stacks]), table)

    def widen(self, matrices: Array, blocks: np.ndarray) -> Array:
        """Put maps of shape (terms, maps, rows, n) in the columns of their blocks.

        `blocks` is (terms, maps), or has a third axis if a map serves several.
        """
        terms, maps, rows, n = matrices.shape
        blocks = blocks.reshape(terms, maps, -1)
        term, place, _ = used = np.nonzero(blocks != NOTHING)
        table = np.full((terms, self.side), NOTHING)
        columns = ((term * maps + place) * n)[:, None] + np.arange(n)
        table[term[:, None], self.rows_of(blocks[used])] = columns
        return take(matrices.mT.reshape(-1, rows), table).mT

    def eigh(self, matrix: Array) -> tuple[Array, Array]:
        """Eigenvalues, which rise within each block, and block-diagonal eigenvectors."""
        alike = [np.flatnonzero(np.equal(self.sizes, n)) for n in sorted(set(self.sizes))]
        spectra = [_sorted_eigh(self.extract(matrix, blocks)) for blocks in alike]
        order = np.argsort(np.concatenate([self.rows_of(blocks).ravel() for blocks in alike]))
        values = take(jnp.concatenate([values.ravel() for values, _ in spectra]), order)
        return values, self.assemble([(b, v) for b, (_, v) in zip(alike, spectra, strict=True)])

    def block_sums(self, values: Array) -> Array:
        """For each row, the sum of the values of its block's rows, along the last axis."""
        return jnp.sum(jnp.where(self.mask, values[..., None, :], 0), axis=-1)
