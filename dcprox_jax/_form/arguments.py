"""Converting and checking arguments: shapes at once, values inside the computation."""

import functools
import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linalg import adjoint, epsilon, eye, hermitian, whitener


class Kind(NamedTuple):
    """What an argument must be, and a harmless value to compute with when it is not."""

    ndim: int
    requirement: str
    holds: Callable[[Array], Array]
    stand_in: Callable[[Array], Array]


def _is_finite(a: Array) -> Array:
    return jnp.all(jnp.isfinite(a))


def _is_hermitian(a: Array) -> Array:
    asymmetry = jnp.max(jnp.abs(a - adjoint(a)))
    return _is_finite(a) & (asymmetry <= epsilon(a) ** 0.5 * jnp.max(jnp.abs(a)))


def is_definite(a: Array) -> Array:
    return _is_hermitian(a) & jnp.isfinite(whitener(hermitian(a))[1])


def _is_semidefinite(a: Array) -> Array:
    largest = jnp.max(jnp.abs(a))
    allowance = jnp.where(largest > 0, epsilon(a) ** 0.5 * largest, 1)
    return is_definite(a + allowance * eye(a))


def at_least(lowest: float, ndim: int = 0) -> Kind:
    def holds(a: Array) -> Array:
        return _is_finite(a) & jnp.all(a >= lowest)

    return Kind(ndim, f"finite and at least {lowest:g}", holds, jnp.ones_like)


MATRIX = Kind(2, "finite", _is_finite, jnp.zeros_like)
HERMITIAN = Kind(2, "finite and Hermitian", _is_hermitian, jnp.zeros_like)
DEFINITE = Kind(2, "finite, Hermitian and positive definite", is_definite, eye)
SEMIDEFINITE = Kind(2, "finite, Hermitian and positive semidefinite", _is_semidefinite, eye)
REAL = Kind(0, "finite", _is_finite, jnp.zeros_like)
POSITIVE = Kind(0, "finite and positive", lambda a: _is_finite(a) & (a > 0), jnp.ones_like)


def _callers_level() -> int:
    """The `stacklevel` at which a warning points to the user's own line."""
    frame, level = inspect.currentframe(), 0
    while frame is not None and frame.f_globals.get("__name__", "").startswith("dcprox_jax."):
        frame, level = frame.f_back, level + 1
    return level


@functools.cache
def _warn_once_about_precision() -> None:
    warnings.warn(
        "dcprox_jax got float64 input but will compute in float32, because JAX's 64-bit mode is "
        'off. Turn it on at start-up with jax.config.update("jax_enable_x64", True), or set '
        "JAX_ENABLE_X64=1.",
        stacklevel=_callers_level(),
    )


def _as_array(name: str, value: Any) -> Any:
    if isinstance(value, jax.Array):
        return value
    try:
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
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
) -> dict[str, Array]:
    """Give the matrices one floating dtype, and the weights its real counterpart.

    Floating arrays among the matrices decide the precision. Python numbers and integers follow.
    """
    weights = weights or {}
    arrays = {name: _as_array(name, value) for name, value in {**matrices, **weights}.items()}
    given = matrices or weights
    deciding = [bits for name in given for bits in _precisions(given[name], arrays[name])]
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
    return {name: jnp.asarray(a, real if name in weights else dtype) for name, a in arrays.items()}


def require_shape(name: str, array: Array, shape: tuple[int, ...], reason: str) -> None:
    """Check the trailing axes. Leading ones are batch axes."""
    if array.shape[-len(shape) :] != shape:
        raise ValueError(f"{name} must have shape {shape} {reason}, got {array.shape}")
