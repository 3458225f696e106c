"""Eigendecompositions and inverse square roots, with a kernel chosen by size and platform."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._runtime.tracing import standard_settings

from . import four, small
from .basics import LARGE, adjoint, eye, gram, hermitian, matmul, squared_norm, trace
from .dispatch import by_size

Pair = tuple[Array, Array]

FEWEST_ROWS_FOR_CHOLESKY = 128  # below this the longer compilation does not pay
_FEWEST_ROWS_TO_HALVE = 160


def _library_inverse(lower: Array) -> Array:
    def solve(lower: Array) -> Array:
        return jax.scipy.linalg.solve_triangular(lower, eye(lower), lower=True)

    if len(lower) < _FEWEST_ROWS_TO_HALVE:
        return solve(lower)
    # A triangular solve cannot use the zeros of I. Inverting by 2×2 blocks is twice as fast.
    half = len(lower) // 2
    first, last = solve(lower[:half, :half]), solve(lower[half:, half:])
    corner = -matmul(last, lower[half:, :half], first)
    return jnp.block([[first, jnp.zeros_like(corner.T)], [corner, last]])


def _logdet_from_factor(lower: Array) -> Array:
    return 2 * jnp.sum(jnp.log(jnp.abs(jnp.diagonal(lower))))


def _invert_lower(lower: Array) -> Pair:
    """L⁻¹, and logdet LLᴴ."""
    return _library_inverse(lower), _logdet_from_factor(lower)


def _library_cholesky(a: Array) -> Pair:
    lower = jax.lax.linalg.cholesky(adjoint(a), symmetrize_input=False)
    return lower, _logdet_from_factor(lower)


def _library_row_whitener(factor: Array) -> Pair:
    def by_qr() -> Pair:
        return _invert_lower(adjoint(jnp.linalg.qr(adjoint(factor), mode="r")))

    if len(factor) < FEWEST_ROWS_FOR_CHOLESKY:
        return by_qr()
    # Cholesky is several times faster, and as accurate while no row nearly depends on the others.
    square = gram(factor)
    w, logdet = _invert_lower(_library_cholesky(square)[0])
    dependence = jnp.max(squared_norm(w, 0) * jnp.real(jnp.diagonal(square)))
    return jax.lax.cond(dependence < 100, lambda: (w, logdet), by_qr)


def _library_eigh(a: Array) -> Pair:
    if len(a) >= LARGE:  # XLA would fold the adjoint into a product, and take its slow kernel
        a = jax.lax.optimization_barrier(a)
    # LAPACK wants columns first, so the adjoint of a Hermitian matrix costs no copy.
    vectors, values = jax.lax.linalg.eigh(adjoint(a), symmetrize_input=False)
    return values, vectors


def _is_tiny(rows: int) -> bool:
    """Reasoned, not measured: up to this size a few fused kernels beat a GPU's batched call."""
    return rows <= 8


_eigh = by_size(
    _library_eigh,
    lambda a: (small.eigh_of_two if a.shape[1] == 2 else four.eigh)(a),
    lambda batch, n: n == 2 or (n <= 4 and batch >= 128),
    lambda n: n == 2,  # Jacobi's loop would wait for the host in every round
)
_whitener = by_size(
    lambda a: _invert_lower(_library_cholesky(a)[0]), small.whitener, lambda _, n: n <= 5, _is_tiny
)
_row_whitener = by_size(_library_row_whitener, small.row_whitener, lambda _, n: n <= 4)

# None of these is ever differentiated. `cholesky` gives L, and logdet A.
cholesky = by_size(_library_cholesky, small.cholesky, lambda _, n: n <= 5, _is_tiny)
lower_inverse = by_size(_library_inverse, small.lower_inverse, lambda _, n: True, _is_tiny)
thin_qr = by_size(lambda a: tuple(jnp.linalg.qr(a)), small.thin_qr)
# The left singular vectors, and the singular values.
singular_pairs = by_size(lambda a: tuple(jnp.linalg.svd(a, full_matrices=False)[:2]))


def eigh(a: Array) -> Pair:
    """Eigenvalues, in no promised order, and eigenvectors. Never differentiated."""
    if a.shape[-1] == 1:
        # Not a constant, which `vmap` would leave unbatched: that breaks custom derivative rules.
        return jnp.real(a[..., 0]), jnp.where(jnp.isnan(a), a, 1)
    return _eigh(hermitian(a) if a.shape[-1] <= 8 else a)  # LAPACK reads one triangle only


def largest_eigenvalue(a: Array) -> Array:
    if a.shape[-1] != 2:
        return jnp.max(eigh(a)[0], axis=-1)
    first, last, corner = jnp.real(a[..., 0, 0]), jnp.real(a[..., 1, 1]), a[..., 1, 0]
    return (first + last) / 2 + jnp.sqrt((first - last) ** 2 / 4 + jnp.real(corner * corner.conj()))


def left_singular_vectors(a: Array) -> Array:
    """Of a square matrix, largest first. Accurate across wide gaps between singular values.

    A GPU's SVD takes large matrices one at a time. AAᴴ loses the small singular values, which two
    rounds of subspace iteration restore.
    """
    values, vectors = eigh(gram(a * (1 / jnp.max(jnp.abs(a)))))

    def iterate(basis: Array, factor: Array) -> tuple[Array, None]:
        return thin_qr(matmul(factor, basis))[0], None

    start = vectors[:, jnp.argsort(-values)]
    return jax.lax.scan(iterate, start, jnp.stack([adjoint(a), a] * 2))[0]


def compose(vectors: Array, values: Array) -> Array:
    """V diag(values) Vᴴ."""
    return matmul(vectors * values[..., None, :], adjoint(vectors))


def clip_slopes(values: Array, level: Array | float) -> Array:
    """The divided differences of min(λ, level) between each two eigenvalues of a matrix A.

    In A's eigenbasis, the derivative of min(A, level) multiplies each entry of dA by these.
    """
    below, distance = jnp.maximum(level - values, 0), jnp.abs(level - values)
    span = distance[..., None] + distance[..., None, :]
    return (below[..., None] + below[..., None, :]) / jnp.where(span > 0, span, 1)


def compose_factor(vectors: Array, values: Array) -> Array:
    """U such that UUᴴ is `compose` with the negative values left out."""
    return vectors * jnp.sqrt(jnp.maximum(values, 0))[..., None, :]


def definite_inverse(a: Array) -> Array:
    """Not finite unless A is positive definite."""
    return gram(adjoint(whitener(a)[0]))


def positive_factor(a: Array) -> Array:
    """U such that UUᴴ is the positive part of A."""
    values, vectors = eigh(a)
    return compose_factor(vectors, values)


def is_definite(a: Any) -> Any:
    """Whether each Hermitian matrix, in a NumPy or JAX array, has a Cholesky factor."""
    if not isinstance(a, np.ndarray):
        return jnp.isfinite(whitener(a)[1])
    try:
        return np.isfinite(np.linalg.cholesky(a)).all(axis=(-2, -1))
    except np.linalg.LinAlgError:
        return np.array([is_definite(matrix) for matrix in a]) if a.ndim > 2 else np.False_


def _whiten_scalar(a: Array) -> Pair:
    return jax.lax.rsqrt(jnp.real(a)).astype(a.dtype), jnp.log(jnp.real(a[..., 0, 0]))


# The rules below use dW = −(W dA Wᴴ)W/2. That keeps WAWᴴ = I, but not the triangular shape of W,
# which no derivative relies on.


@jax.custom_jvp
def whitener(a: Array) -> Pair:
    """Lower triangular W with WAWᴴ = I, and logdet A. Not finite unless A is positive definite."""
    return _whiten_scalar(a) if a.shape[-1] == 1 else _whitener(a)


@whitener.defjvp
@standard_settings
def _whitener_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Pair, Pair]:
    w, logdet = whitener(*primals)
    change = matmul(w, hermitian(tangents[0]), adjoint(w))
    return (w, logdet), (-matmul(change, w) / 2, trace(change))


@jax.custom_jvp
def row_whitener(factor: Array) -> Pair:
    """`whitener` of FFᴴ, computed from F so that the condition number is not squared."""
    if factor.shape[-2] == 1:
        return _whiten_scalar(squared_norm(factor, -1)[..., None].astype(factor.dtype))
    return _row_whitener(factor)


@row_whitener.defjvp
@standard_settings
def _row_whitener_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Pair, Pair]:
    w, logdet = row_whitener(*primals)
    half_change = hermitian(matmul(matmul(w, tangents[0]), adjoint(matmul(w, primals[0]))))
    return (w, logdet), (-matmul(half_change, w), 2 * trace(half_change))
