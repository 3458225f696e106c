"""Factorisations of many tiny matrices at once, with the batch on the first axis.

LAPACK spends longer on a call than on a 4×4 matrix. These kernels are loops rather than unrolled
code, which keeps compilation short. No matrix's result depends on the others in its batch.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .basics import adjoint, epsilon, matmul, squared_norm

_MAX_JACOBI_SWEEPS = 12


def _round_robin(n: int) -> np.ndarray:
    """Each index's partner in each round, so that all pairs meet. An odd one out meets itself."""
    rounds = n - 1 + n % 2
    table = (2 * np.arange(rounds)[:, None] - np.arange(n)) % rounds
    if n % 2 == 0:
        table[np.arange(rounds), np.arange(rounds)] = n - 1
        table[:, n - 1] = np.arange(rounds)
    return table.astype(np.int32)


def _rotations(a: Array, partner: Array) -> Array:
    """The unitary matrices that zero each entry (partner[j], j) of each A."""
    n = a.shape[-1]
    index = np.arange(n, dtype=np.int32)
    paired = (index[:, None] == partner) & (index != partner)
    diagonal = jnp.sum(jnp.where(np.eye(n, dtype=bool), jnp.real(a), 0), axis=1)
    half_gap = (diagonal - jnp.sum(jnp.where(paired, diagonal[:, :, None], 0), axis=1)) / 2
    off = jnp.sum(jnp.where(paired, a, 0), axis=1)
    size = jnp.real(off * jnp.conj(off))
    slope = 1 / (jnp.abs(half_gap) + jnp.sqrt(half_gap**2 + size))
    slope = jnp.where(jnp.where(half_gap == 0, partner < index, half_gap > 0), slope, -slope)
    slope = jnp.where(size > (epsilon(a) / 2) ** 2, slope, 0)
    cosine = jax.lax.rsqrt(1 + slope**2 * size)
    sine = jnp.where(paired, (off * (slope * cosine))[:, None], 0)
    return jnp.where(np.eye(n, dtype=bool), cosine[:, None], sine)


def eigh(a: Array) -> tuple[Array, Array]:
    """Eigenvalues, in no order, and eigenvectors, by Jacobi rotations."""
    n = a.shape[-1]
    scale = jnp.max(jnp.abs(jnp.real(a)) + jnp.abs(jnp.imag(a)), axis=(1, 2))
    a = a * (1 / jnp.maximum(scale, jnp.finfo(a.dtype).tiny))[:, None, None]
    partners = jnp.asarray(_round_robin(n))
    product, transposed = jax.vmap(matmul), jax.vmap(adjoint)

    def play_round(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, a, vectors = state
        turn = _rotations(a, partners[count % len(partners)])
        a = product(transposed(turn), product(a, turn))
        return count + 1, (a + transposed(a)) / 2, product(vectors, turn)

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        count, a, _ = state
        off = jnp.where(np.eye(n, dtype=bool), 0, jnp.real(a * jnp.conj(a)))
        return (count < _MAX_JACOBI_SWEEPS * n) & jnp.any(off > (epsilon(a) / 2) ** 2)

    if n <= 2:
        vectors = _rotations(a, partners[0])
        values = jnp.sum(jnp.real(jnp.conj(vectors) * product(a, vectors)), axis=1)
    else:
        start = (jnp.int32(0), a, jnp.broadcast_to(jnp.eye(n, dtype=a.dtype), a.shape))
        _, a, vectors = jax.lax.while_loop(unfinished, play_round, start)
        values = jnp.sum(jnp.where(np.eye(n, dtype=bool), jnp.real(a), 0), axis=1)
    return values * scale[:, None], vectors


def _eliminate(a: Array, is_factor: bool, invert: bool) -> tuple[Array, Array]:
    """Reduce the rows of A in order: Gram–Schmidt on a factor, or Gauss on a Gram matrix.

    With `invert`, return what the same steps make of I.
    """
    batch, n, width = a.shape
    rows = np.arange(n, dtype=np.int32)

    def clear_below(j: Array, table: Array) -> Array:
        pivot_row = jax.lax.dynamic_index_in_dim(table, j, 1)
        if is_factor:
            overlaps = jnp.sum(table[..., :width] * jnp.conj(pivot_row[..., :width]), axis=2)
        else:
            overlaps = jax.lax.dynamic_index_in_dim(table, j, 2, keepdims=False)
        pivot = jnp.real(jax.lax.dynamic_index_in_dim(overlaps, j, 1))
        return table - jnp.where(rows > j, overlaps * (1 / pivot), 0)[..., None] * pivot_row

    identity = jnp.broadcast_to(jnp.eye(n, dtype=a.dtype), (batch, n, n))
    table = jnp.concatenate([a, identity], axis=2) if invert else a
    table = jax.lax.fori_loop(0, n - 1, clear_below, table)
    if is_factor:
        pivots = squared_norm(table[..., :width], 2)
    else:
        pivots = jnp.sum(jnp.where(np.eye(n, dtype=bool), jnp.real(table[..., :n]), 0), axis=2)
    return table[..., -n:] * jax.lax.rsqrt(pivots)[..., None], jnp.sum(jnp.log(pivots), axis=1)


def cholesky(a: Array) -> tuple[Array, Array]:
    upper, logdet = _eliminate(a, is_factor=False, invert=False)
    return jnp.tril(jnp.conj(upper.mT)), logdet


def lower_inverse(lower: Array) -> Array:
    identity = np.eye(lower.shape[1], dtype=bool)
    scale = 1 / jnp.sum(jnp.where(identity, lower, 0), axis=2, keepdims=True)
    below = jnp.tril(lower * scale, -1)

    def clear_below(j: Array, inverse: Array) -> Array:
        column = jax.lax.dynamic_index_in_dim(below, j, 2)
        return inverse - column * jax.lax.dynamic_index_in_dim(inverse, j, 1)

    return jax.lax.fori_loop(0, len(identity) - 1, clear_below, jnp.where(identity, scale, 0))


def whitener(a: Array) -> tuple[Array, Array]:
    return _eliminate(a, is_factor=False, invert=True)


def row_whitener(factor: Array) -> tuple[Array, Array]:
    return _eliminate(factor, is_factor=True, invert=True)
