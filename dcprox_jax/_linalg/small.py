"""Factorisations of many tiny matrices at once, with the batch on the first axis.

LAPACK spends longer on a call than on a 4×4 matrix. These kernels are loops rather than unrolled
code, which keeps compilation short. No matrix's result depends on the others in its batch.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .basics import adjoint, epsilon, matmul, squared_norm


def jacobi_rotation(first: Array, second: Array, size: Array) -> tuple[Array, Array]:
    """t = tan θ / |b| and cos θ, for the rotation that diagonalises [[first, b], [b̄, second]].

    `size` is |b|², and the entries are at most about 1. The eigenvalues are first − t|b|² and
    second + t|b|². See Golub and Van Loan, "Matrix Computations", on Jacobi methods.
    """
    half_gap = (second - first) / 2
    radius = jnp.sqrt(half_gap**2 + size)
    slope = 1 / jnp.where(half_gap < 0, half_gap - radius, half_gap + radius)
    slope = jnp.where(size > (epsilon(size) / 2) ** 2, slope, 0)
    return slope, jax.lax.rsqrt(1 + slope**2 * size)


def eigh_of_two(a: Array) -> tuple[Array, Array]:
    """Eigenvalues, in no order, and eigenvectors of 2×2 matrices, by one Jacobi rotation."""
    scale = jnp.max(jnp.abs(jnp.real(a)) + jnp.abs(jnp.imag(a)), axis=(1, 2))
    a = a * (1 / jnp.maximum(scale, jnp.finfo(a.dtype).tiny))[:, None, None]
    diagonal, corner = jnp.stack([jnp.real(a[:, 0, 0]), jnp.real(a[:, 1, 1])], 1), a[:, 0, 1]
    size = squared_norm(corner, ())
    slope, cosine = jacobi_rotation(diagonal[:, 0], diagonal[:, 1], size)
    sine = (corner * (slope * cosine))[:, None, None]
    off = jnp.where(np.array([[False], [True]]), -jnp.conj(sine), sine)
    vectors = jnp.where(np.eye(2, dtype=bool), cosine[:, None, None], off)
    values = diagonal + (slope * size)[:, None] * np.array([-1, 1], size.dtype)
    return values * scale[:, None], vectors


def thin_qr(a: Array) -> tuple[Array, Array]:
    """By Householder reflections, so that Q has orthonormal columns whatever the rank."""
    (batch, m, n), rows = a.shape, np.arange(a.shape[1], dtype=np.int32)[:, None]

    def reflect(j: Array, table: Array) -> Array:
        """Zero column j below the diagonal. The table starts as [A, I] and ends as [R, Qᴴ]."""
        column = jnp.where(rows >= j, jax.lax.dynamic_index_in_dim(table, j, 2), 0)
        largest = jnp.max(jnp.abs(column), axis=1, keepdims=True)
        column *= 1 / jnp.maximum(largest, jnp.finfo(a.dtype).tiny)
        top = jax.lax.dynamic_index_in_dim(column, j, 1)
        length = jnp.sqrt(squared_norm(column, 1))[:, None]
        normal = column + jnp.where(rows == j, jnp.where(top == 0, 1, jnp.sign(top)) * length, 0)
        size = squared_norm(normal, 1)[:, None]
        return table - normal * jnp.where(size > 0, 2 / size, 0) * matmul(adjoint(normal), table)

    identity = jnp.broadcast_to(jnp.eye(m, dtype=a.dtype), (batch, m, m))
    table = jax.lax.fori_loop(0, min(m - 1, n), reflect, jnp.concatenate([a, identity], axis=2))
    return adjoint(table[:, :n, n:]), jnp.triu(table[:, :n, :n])


def reduce_rows(table: Array, width: int | None, unroll: bool = False) -> Array:
    """Subtract from each row a multiple of each earlier row. There may be any leading axes.

    Given a `width`, this is Gram–Schmidt: the rows' first `width` entries become orthogonal.
    Given None, it is Gaussian elimination of a Hermitian matrix in the first columns.
    """
    rows = np.arange(table.shape[-2], dtype=np.int32)

    def clear_below(j: Array, table: Array) -> Array:
        pivot_row = jax.lax.dynamic_index_in_dim(table, j, -2)
        if width is None:
            overlaps = jax.lax.dynamic_index_in_dim(table, j, -1, keepdims=False)
        else:
            overlaps = jnp.sum(table[..., :width] * jnp.conj(pivot_row[..., :width]), axis=-1)
        pivot = jnp.real(jax.lax.dynamic_index_in_dim(overlaps, j, -1))
        return table - jnp.where(rows > j, overlaps * (1 / pivot), 0)[..., None] * pivot_row

    return jax.lax.fori_loop(0, len(rows) - 1, clear_below, table, unroll=unroll)


def _eliminate(a: Array, is_factor: bool, invert: bool) -> tuple[Array, Array]:
    """Lᴴ, or L⁻¹ if `invert`, and logdet LLᴴ. Here LLᴴ = AAᴴ if A `is_factor`, or else LLᴴ = A."""
    batch, n, width = a.shape
    identity = jnp.broadcast_to(jnp.eye(n, dtype=a.dtype), (batch, n, n))
    table = jnp.concatenate([a, identity], axis=2) if invert else a
    table = reduce_rows(table, width if is_factor else None)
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
