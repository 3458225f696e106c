"""Treating bad input as `solve` does: an error for one concrete instance, else a status."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.results import Status
from .._form.arguments import DEFINITE, MATRIX, SEMIDEFINITE, Kind, at_least
from .._linalg import standard_settings
from .._runtime.compile import is_traced, jit

Arrays = dict[str, Array]  # by the name of the caller's argument
R = TypeVar("R")

_KINDS = {
    "h": MATRIX,
    "maps": MATRIX,
    "noise": DEFINITE,
    "cap": SEMIDEFINITE,
    "power": at_least(0),
    "antenna_power": at_least(0, ndim=1),
    "weights": at_least(0, ndim=1),
    "tol": at_least(0),
}


def _kind(name: str) -> Kind:
    return next(kind for prefix, kind in _KINDS.items() if name.startswith(prefix))


def require_one_instance(arrays: Arrays) -> None:
    for name, array in arrays.items():
        ndim = _kind(name).ndim
        if array.ndim != ndim:
            hint = ": for a batch, use jax.vmap" if array.ndim > ndim else ""
            what = ("a number", "a vector", "a matrix")[ndim]
            raise ValueError(f"{name} must be {what}, got shape {array.shape}{hint}")


def require_count(name: str, count: Any, least: int) -> int:
    if not isinstance(count, int | np.integer) or count < least:
        raise ValueError(f"{name} must be an integer, at least {least}, got {count!r}")
    return int(count)


def _blank(leaf: Array) -> Any:
    return jnp.nan if jnp.issubdtype(leaf.dtype, jnp.inexact) else 0


def guarded(*static: str) -> Callable[[Callable[..., R]], Callable[..., R]]:
    """Compile a function from `Arrays` to a `Result`, which is then given only valid values."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        @standard_settings
        def checked(arrays: Arrays, *args: Any, **kwargs: Any) -> tuple[Any, Arrays]:
            holds = {k: _kind(k).holds(jax.lax.stop_gradient(a)) for k, a in arrays.items()}
            safe = {k: jnp.where(holds[k], a, _kind(k).stand_in(a)) for k, a in arrays.items()}
            valid = functools.reduce(jnp.logical_and, holds.values())
            result = function(safe, *args, **kwargs)
            result = jax.tree.map(lambda a: jnp.where(valid, a, _blank(a)), result)
            status = jnp.where(valid, result.status, int(Status.INVALID_INPUT))
            return dataclasses.replace(result, status=status), holds

        compiled = jit(checked, static)

        def call(*args: Any, **kwargs: Any) -> Any:
            result, holds = compiled(*args, **kwargs)
            if not is_traced((result, holds)):
                for name in (name for name, ok in holds.items() if not ok):
                    raise ValueError(f"{name} must be {_kind(name).requirement}")
            return result

        return call

    return decorate
