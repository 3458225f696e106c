"""Converting and checking arguments: dtypes, shapes, options, and the kinds of value."""

import functools
import numbers
import sys
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._linalg import epsilon, is_definite, namespace
from dcprox_jax._runtime.tracing import is_traced

from .warnings import warn


class Kind(NamedTuple):
    """What an argument must be, and a harmless value to compute with when it is not.

    `holds` judges the last `ndim` axes, and must work on NumPy's arrays as well as JAX's.
    """

    ndim: int
    requirement: str
    holds: Callable[[Any], Any]
    stand_in: Callable[[Array], Array]


def _largest_entry(a: Any) -> Any:
    return abs(a).max(axis=(-2, -1), keepdims=True)


def _is_hermitian(a: Any) -> Any:
    # Entries that are not finite make the asymmetry NaN, which fails the comparison.
    excess = abs(a - a.conj().mT) - epsilon(a) ** 0.5 * _largest_entry(a)
    return (excess <= 0).all(axis=(-2, -1))


def _is_definite(a: Any) -> Any:
    return _is_hermitian(a) & is_definite((a + a.conj().mT) / 2)


def _is_semidefinite(a: Any) -> Any:
    largest = _largest_entry(a)
    allowance = namespace(a).where(largest > 0, epsilon(a) ** 0.5 * largest, 1)
    return _is_definite(a + allowance * np.eye(a.shape[-1], dtype=a.dtype))


def _identities(a: Array) -> Array:
    return jnp.broadcast_to(np.eye(a.shape[-1], dtype=a.dtype), a.shape)


def _entrywise(ndim: int, requirement: str, test: Callable[[Any], Any], stand_in: Any) -> Kind:
    def holds(a: Any) -> Any:
        return (namespace(a).isfinite(a) & test(a)).all(axis=tuple(range(-ndim, 0)))

    return Kind(ndim, requirement, holds, stand_in)


# These are cached because a kind is part of the key under which a program is compiled.
@functools.cache
def finite(ndim: int = 0) -> Kind:
    return _entrywise(ndim, "finite", lambda a: True, jnp.zeros_like)


@functools.cache
def at_least(lowest: float, ndim: int = 0) -> Kind:
    return _entrywise(ndim, f"finite and at least {lowest:g}", lambda a: a >= lowest, jnp.ones_like)


@functools.cache
def positive(ndim: int = 0) -> Kind:
    return _entrywise(ndim, "finite and positive", lambda a: a > 0, jnp.ones_like)


def _end(excluded: float) -> Kind:
    """An end of a range, which is absent if it is the other infinity."""
    return Kind(
        0,
        f"a number, or {-excluded}",
        lambda a: ~namespace(a).isnan(a) & (a != excluded),
        lambda a: jnp.full_like(a, -excluded),
    )


@functools.cache
def anything(ndim: int = 0) -> Kind:
    return Kind(ndim, "", lambda a: np.ones(a.shape[: a.ndim - ndim], bool), jnp.zeros_like)


MATRIX, REAL, POSITIVE = finite(2), finite(), positive()
LOWER_END, UPPER_END = _end(np.inf), _end(-np.inf)
HERMITIAN = Kind(2, "finite and Hermitian", _is_hermitian, jnp.zeros_like)
DEFINITE = Kind(2, "finite, Hermitian and positive definite", _is_definite, _identities)
SEMIDEFINITE = Kind(2, "finite, Hermitian and positive semidefinite", _is_semidefinite, _identities)


@functools.cache
def _warn_once_about_precision() -> None:
    warn(
        "dcprox_jax got float64 input but will compute in float32, because JAX's 64-bit mode is "
        'off. Turn it on at start-up with jax.config.update("jax_enable_x64", True), or set '
        "JAX_ENABLE_X64=1."
    )


def _from_torch(value: Any) -> Any:
    """PyTorch tensors, also inside lists, as NumPy arrays. Anything else is left as it is."""
    if "torch" not in sys.modules:
        return value
    if isinstance(value, list | tuple):
        return list(map(_from_torch, value))
    if not isinstance(value, sys.modules["torch"].Tensor):
        return value
    if value.element_size() < 4 and value.is_floating_point():  # NumPy has no bfloat16
        value = value.float()
    return value.numpy(force=True)  # detached, on the host, and with any conjugation carried out


def as_array(name: str, value: Any) -> Any:
    value = _from_torch(value)
    if isinstance(value, jax.Array):
        return value
    try:
        traced = is_traced(value)
        array = jnp.asarray(value) if traced else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is not a rectangular array of numbers") from error
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise ValueError(f"{name} must hold numbers, got {type(value).__name__} ({array.dtype})")
    return array if traced else array.astype(array.dtype.newbyteorder("="), copy=False)


def _precisions(value: Any, array: Any) -> list[int]:
    """The bits of each floating array in an argument. Python's own numbers state no precision."""
    parts = jax.tree.leaves(value) if isinstance(value, list | tuple | float | complex) else [array]
    return [
        jnp.finfo(part.dtype).bits
        for part in parts
        if isinstance(part, np.ndarray | np.generic | jax.Array)
        and jnp.issubdtype(part.dtype, jnp.inexact)
        and not getattr(part, "weak_type", False)
    ]


def convert(
    matrices: Mapping[str, Any], weights: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Give the matrices one floating dtype, and the weights its real counterpart.

    Floating arrays among the matrices decide the precision. Python numbers and integers follow.
    What was on the host stays there, in NumPy, where reshaping it compiles nothing.
    """
    weights = weights or {}
    arrays = {name: as_array(name, value) for name, value in {**matrices, **weights}.items()}
    given = matrices or weights
    deciding = [
        bits for name in given for bits in _precisions(_from_torch(given[name]), arrays[name])
    ]
    wide = max(deciding, default=64) >= 64
    if wide and jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        wide = False
        if deciding:
            _warn_once_about_precision()
    real: Any = np.float64 if wide else np.float32
    dtype = real
    if any(jnp.iscomplexobj(arrays[name]) for name in matrices):
        dtype = np.complex128 if wide else np.complex64
    for name in matrices:
        if arrays[name].ndim < 2 or 0 in arrays[name].shape[-2:]:
            raise ValueError(f"{name} must be a non-empty matrix, got shape {arrays[name].shape}")
    for name in weights:
        if jnp.iscomplexobj(arrays[name]):
            raise ValueError(f"{name} must be real, got {arrays[name].dtype}")
    return {name: as_dtype(a, real if name in weights else dtype) for name, a in arrays.items()}


def as_dtype(array: Any, dtype: Any) -> Any:
    if isinstance(array, jax.Array):
        is_ready = array.dtype == dtype and not array.weak_type
        return array if is_ready else jnp.asarray(array, dtype)
    with np.errstate(over="ignore"):  # an overflow is reported later, as a value that is not finite
        return np.array(array, dtype)


def require_shape(name: str, array: Array, shape: tuple[int, ...], reason: str) -> None:
    """Check the trailing axes. Leading ones are batch axes."""
    if array.shape[-len(shape) :] != shape:
        raise ValueError(f"{name} must have shape {shape} {reason}, got {array.shape}")


def require_count(name: str, count: Any, least: int = 1) -> int:
    if not isinstance(count, numbers.Integral) or int(count) < least:
        wanted = "a positive integer" if least == 1 else f"an integer, at least {least}"
        raise ValueError(f"{name} must be {wanted}, got {count!r}")
    return int(count)
