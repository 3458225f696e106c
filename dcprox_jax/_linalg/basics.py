"""Products and norms."""

import functools
from collections.abc import Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._runtime import platform

T = TypeVar("T")

# Up to this many multiplications, an elementwise product and a sum, which XLA fuses into one loop,
# beat a batched BLAS call by as much as 14x.
_FUSED_PRODUCT_LIMIT = 512
LARGE = 48  # from this size on, XLA gives products and sums to a library of its own


def namespace(a: Any) -> Any:
    """NumPy for its own arrays, which lets a check run with no compiling; otherwise JAX."""
    return np if isinstance(a, np.ndarray | np.generic) else jnp


def epsilon(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)


def is_double_precision(like: Array) -> bool:
    return jnp.finfo(like.dtype).bits == 64


def eye(like: Array, axis: int = 0) -> Array:
    """The identity with the dtype of `like` and the size of its rows, or with 1 its columns."""
    return jnp.eye(like.shape[axis - 2], dtype=like.dtype)


def diagonal_matrix(values: Any) -> Any:
    xp = namespace(values)
    return xp.where(xp.eye(values.shape[-1], dtype=bool), values[..., None], 0)


def adjoint(a: Array) -> Array:
    if isinstance(a, np.ndarray):
        return a.conj().mT
    # Here and in `_fused_product`, `lax` traces several times as fast as `jax.numpy`.
    swapped = jax.lax.transpose(a, (*range(a.ndim - 2), a.ndim - 1, a.ndim - 2))
    return jax.lax.conj(swapped) if a.dtype.kind == "c" else swapped


def trace(a: Array) -> Array:
    """The real part of the trace."""
    return jnp.sum(jnp.real(jnp.linalg.diagonal(a)), axis=-1)


def hermitian(a: Array) -> Array:
    return (a + adjoint(a)) / 2


def _library_product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")


def _large_product_on_cpu(a: Array, b: Array) -> Array:
    """XLA's fastest kernel, by 3x, takes only real matrices and no transposed left factor."""
    if not (jnp.iscomplexobj(a) and jnp.iscomplexobj(b)):
        return _library_product(jax.lax.optimization_barrier(a), b)
    left = jnp.concatenate([a.real, a.imag], axis=-1)
    right = jnp.block([[b.real, b.imag], [-b.imag, b.real]])
    return jax.lax.complex(*jnp.split(_large_product_on_cpu(left, right), 2, axis=-1))


def _fused_product(a: Array, b: Array) -> Array:
    dtype, rank = jnp.result_type(a, b), max(a.ndim, b.ndim) + 1
    shape = (*np.broadcast_shapes(a.shape[:-2], b.shape[:-2]), a.shape[-2], *b.shape[-2:])
    a_axes, b_axes = (
        range(rank - 1 - a.ndim, rank - 1),
        (*range(rank - 1 - b.ndim, rank - 3), rank - 2, rank - 1),
    )
    left = jax.lax.broadcast_in_dim(jax.lax.convert_element_type(a, dtype), shape, a_axes)
    right = jax.lax.broadcast_in_dim(jax.lax.convert_element_type(b, dtype), shape, b_axes)
    return jax.lax.reduce_sum(jax.lax.mul(left, right), (rank - 2,))


def _product(a: Array, b: Array) -> Array:
    rows, (depth, columns) = a.shape[-2], b.shape[-2:]
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return a @ b
    if depth == 1:
        return a * b
    if rows * depth * columns <= _FUSED_PRODUCT_LIMIT and (depth <= 8 or jnp.iscomplexobj(a)):
        return _fused_product(a, b)
    if min(rows, depth, columns) >= LARGE:
        return platform.choose(a, b, cpu=_large_product_on_cpu, accelerator=_library_product)
    return _library_product(a, b)


def matmul(*matrices: Array) -> Array:
    """Multiply from left to right."""
    return functools.reduce(_product, matrices)


def gram(a: Array) -> Array:
    """AAᴴ."""
    return _product(a, adjoint(a))


def congruence(a: Array, x: Array) -> Array:
    """AXAᴴ."""
    return matmul(a, x, adjoint(a))


def in_single_precision(tree: T) -> T:
    def narrow(a: Array) -> Array:
        return a.astype(jnp.complex64 if jnp.iscomplexobj(a) else jnp.float32)

    return jax.tree.map(narrow, tree)


def total(arrays: Iterable[Array]) -> Array:
    """The sum of one or more arrays."""
    return functools.reduce(jnp.add, arrays)


def squared_norm(a: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    """Σ |a|² over `axis`. With `axis=()` that is |a|², entry by entry."""

    def squares(a: Array) -> Array:
        return jnp.sum(jnp.real(a * jnp.conj(a)), axis=axis)

    summed = np.arange(a.ndim) if axis is None else np.ravel(axis)
    is_whole_or_one = a.ndim >= 2 if axis is None else a.ndim == 2 and len(summed) > 0
    if is_whole_or_one and min(a.shape[-2:]) >= LARGE:
        # XLA would fuse one sum with the product before it, and run that seven times slower.
        return total(map(squares, jnp.split(a, [1], axis=int(summed[-1]))))
    return squares(a)


def safe_sqrt(power: Array) -> Array:
    """The square root, with a finite derivative at zero."""
    return jnp.where(power > 0, jnp.sqrt(jnp.where(power > 0, power, 1)), 0)


def inner(a: Any, b: Any) -> Array:
    """The real inner product of two pytrees."""
    pairs = zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True)
    return jnp.asarray(sum(jnp.sum(jnp.real(jnp.conj(x) * y)) for x, y in pairs))


def select(condition: Array, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def as_real(a: Array) -> Array:
    """Pack a Hermitian matrix as Re A + Im A: a symmetric part plus an antisymmetric one."""
    return jnp.real(a) + jnp.imag(a)


def as_hermitian(a: Array, like: Array) -> Array:
    """The inverse of `as_real`. The result is real if `like` is."""
    symmetric = (a + a.mT) / 2
    return jax.lax.complex(symmetric, (a - a.mT) / 2) if jnp.iscomplexobj(like) else symmetric


def ranks(values: Array) -> Array:
    """Each entry's index in descending order, on the last axis. It compiles faster than a sort."""
    own, others = values[..., None], values[..., None, :]
    is_earlier = np.tri(values.shape[-1], k=-1, dtype=bool)
    return jnp.sum((others > own) | ((others == own) & is_earlier), axis=-1, dtype=np.int32)
