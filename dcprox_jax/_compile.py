"""`jit` with compiler settings that suit programs made of many small kernels."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

# On CPU the older kernel emitters compile the solvers in about two thirds of the time.
_CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False}


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_outermost(tree: Any) -> bool:
    """Whether a call with these arguments runs now, rather than inside a JAX transformation."""
    return not is_traced((tree, jax.lax.iota(np.int32, 1)))


@functools.cache
def _options() -> dict[str, Any] | None:
    if jax.default_backend() != "cpu":
        return None
    try:
        jax.jit(lambda: 0, compiler_options=_CPU_OPTIONS).lower().compile()
    except jax.errors.JaxRuntimeError:
        return None  # this jaxlib has dropped the option
    return _CPU_OPTIONS


def jit(function: Callable[..., Any], static_argnames: tuple[str, ...] = ()) -> Callable[..., Any]:
    """Like `jax.jit`. JAX accepts compiler options only on the outermost call."""
    nested = jax.jit(function, static_argnames=static_argnames)

    @functools.cache
    def outermost() -> Callable[..., Any]:
        return jax.jit(function, static_argnames=static_argnames, compiler_options=_options())

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        return (outermost() if is_outermost((args, kwargs)) else nested)(*args, **kwargs)

    return call
