"""`jit` with compiler settings that suit programs made of many small kernels."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .threads import lapack_on_half_the_cores

_CPU_OPTIONS_IF_SMALL = {
    # The older emitters compile fused products faster. The newer ones compile equal kernels once,
    # which gains more on large matrices.
    "xla_cpu_use_fusion_emitters": False,
    # XLA's library of reductions is ten times slower than plain loops over short real axes.
    "xla_cpu_experimental_ynn_fusion_type": "",
}
_SMALL = 16
_THREADED = 64  # smaller factorisations use one thread anyway


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_outermost(tree: Any) -> bool:
    """Whether a call with these arguments runs now, rather than inside a JAX transformation."""
    return not is_traced((tree, jax.lax.iota(np.int32, 1)))


def _is_known(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def _options(small: bool) -> dict[str, Any] | None:
    if jax.default_backend() != "cpu" or not small:
        return None
    return {key: value for key, value in _CPU_OPTIONS_IF_SMALL.items() if _is_known(key, value)}


def _matrix_size(tree: Any) -> int:
    matrices = [leaf for leaf in jax.tree.leaves(tree) if np.ndim(leaf) >= 2]
    return max((min(matrix.shape[-2:]) for matrix in matrices), default=0)


def jit(function: Callable[..., Any], static_argnames: tuple[str, ...] = ()) -> Callable[..., Any]:
    """Like `jax.jit`. JAX accepts compiler options only on the outermost call."""
    build = functools.partial(jax.jit, function, static_argnames=static_argnames)
    nested = build()
    outermost = functools.cache(lambda small: build(compiler_options=_options(small)))

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if not is_outermost((args, kwargs)):
            return nested(*args, **kwargs)
        size = _matrix_size(args)
        if size <= _THREADED or jax.default_backend() != "cpu":
            return outermost(size <= _SMALL)(*args, **kwargs)
        with lapack_on_half_the_cores():
            return jax.block_until_ready(outermost(False)(*args, **kwargs))

    return call
