"""Eigendecompositions and inverse square roots, with a kernel chosen by size and platform."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from . import four, small
from .basics import (
    adjoint,
    eye,
    hermitian,
    is_split_across_devices,
    matmul,
    standard_settings,
)

Pair = tuple[Array, Array]
Kernel = Callable[[Array], Pair]


# The size limit is reasoned, not measured: an accelerator's library calls cost more to launch.
_LARGEST_ACROSS_BATCH, _FEWEST_ACROSS_BATCH = 8, 16


def _by_size(library: Kernel, across_batch: Kernel, wins_on_cpu: Callable[..., bool]) -> Kernel:
    """Use `library` for one matrix, and `across_batch` for a `vmap` over many small ones."""
    dispatch = jax.custom_batching.custom_vmap(standard_settings(library))

    @dispatch.def_vmap
    @standard_settings
    def _(size: int, _: list[bool], a: Array) -> tuple[Pair, tuple[bool, bool]]:
        if size < _FEWEST_ACROSS_BATCH or is_split_across_devices(a):
            return jax.vmap(library)(a), (True, True)
        if wins_on_cpu(size, a.shape[1]):
            return across_batch(a), (True, True)
        result = jax.lax.platform_dependent(a, cpu=jax.vmap(library), default=across_batch)
        return result, (True, True)

    return jax.jit(lambda a: dispatch(a) if len(a) <= _LARGEST_ACROSS_BATCH else library(a))


def _invert_lower(lower: Array) -> Pair:
    inverse = jax.scipy.linalg.solve_triangular(lower, eye(lower), lower=True)
    return inverse, 2 * jnp.sum(jnp.log(jnp.abs(jnp.diagonal(lower))))


def _library_eigh(a: Array) -> Pair:
    vectors, values = jax.lax.linalg.eigh(a, symmetrize_input=False)
    return values, vectors


_eigh = _by_size(
    _library_eigh,
    lambda a: (four if a.shape[1] in (3, 4) else small).eigh(a),
    lambda batch, n: n <= 2 or (n <= 4 and batch >= 128),
)
_whitener = _by_size(
    lambda a: _invert_lower(jax.lax.linalg.cholesky(a, symmetrize_input=False)),
    small.whitener,
    lambda _, n: n <= 5,
)
_row_whitener = _by_size(
    lambda factor: _invert_lower(adjoint(jnp.linalg.qr(adjoint(factor), mode="r"))),
    small.row_whitener,
    lambda _, n: n <= 4,
)


def eigh(a: Array) -> Pair:
    """Eigenvalues, in no promised order, and eigenvectors. Never differentiated."""
    return _eigh(hermitian(a))


def compose(vectors: Array, values: Array) -> Array:
    """V diag(values) Vᴴ."""
    return matmul(vectors * values[None, :], adjoint(vectors))


def positive_factor(a: Array) -> Array:
    """U such that UUᴴ is the positive part of A."""
    values, vectors = eigh(a)
    return vectors * jnp.sqrt(jnp.maximum(values, 0))[None, :]


# The tangents below keep WAWᴴ = I but not the triangular shape of W, which nothing relies on.


@jax.custom_jvp
def whitener(a: Array) -> Pair:
    """Lower triangular W with WAWᴴ = I, and logdet A. Not finite unless A is positive definite."""
    return _whitener(a)


@whitener.defjvp
@standard_settings
def _whitener_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Pair, Pair]:
    w, logdet = whitener(*primals)
    change = matmul(w, hermitian(tangents[0]), adjoint(w))
    return (w, logdet), (-matmul(change, w) / 2, jnp.real(jnp.trace(change)))


@jax.custom_jvp
def row_whitener(factor: Array) -> Pair:
    """`whitener` of FFᴴ, computed from F so that the condition number is not squared."""
    return _row_whitener(factor)


@row_whitener.defjvp
@standard_settings
def _row_whitener_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Pair, Pair]:
    w, logdet = row_whitener(*primals)
    half_change = hermitian(matmul(matmul(w, tangents[0]), adjoint(matmul(w, primals[0]))))
    return (w, logdet), (-matmul(half_change, w), 2 * jnp.real(jnp.trace(half_change)))
