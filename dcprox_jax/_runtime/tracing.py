"""The JAX settings that the library traces under, and what it asks about the current trace."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

P = ParamSpec("P")
T = TypeVar("T")


def standard_settings(function: Callable[P, T]) -> Callable[P, T]:
    """Trace `function` with full-precision products, whatever the caller has configured.

    JAX traces derivative and batching rules after the call has returned, so they need this too.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with (
            jax.default_matmul_precision("highest"),
            jax.numpy_dtype_promotion("standard"),
            jax.numpy_rank_promotion("allow"),
        ):
            return function(*args, **kwargs)

    return wrapped


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


@functools.cache
def _constant() -> jax.Array:
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.int32(0))


def is_outermost(tree: Any) -> bool:
    """Whether a call with these arguments runs now, rather than inside a JAX transformation."""
    # Under `jit` even a constant's transfer is traced. Outside, a transfer compiles nothing.
    return not is_traced(tree) and not is_traced(jax.device_put(_constant()))
