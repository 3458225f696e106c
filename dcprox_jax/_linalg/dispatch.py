"""Choosing a factorisation's kernel by the size of the matrix, of the batch, and the platform."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from dcprox_jax._runtime import platform
from dcprox_jax._runtime.tracing import standard_settings

Kernel = Callable[[Array], Any]

_FEWEST_ACROSS_BATCH, _LARGEST_ON_CPU = 16, 8
# jaxlib keeps a LAPACK batch on one thread below 200,000 operations. A matrix takes under 40n³.
_UNSPLIT_WORK = 200_000 // 40


def _each(library: Kernel, stack: Array) -> Any:
    """Apply `library` to each matrix of a stack of shape (batch, rows, columns)."""
    if len(stack) == 1:
        return jax.tree.map(lambda a: a[None], library(stack[0]))
    if stack.size * max(stack.shape[1:]) < _UNSPLIT_WORK:
        return jax.vmap(library)(stack)
    # A larger batch blocks one thread of XLA's pool while it waits for the others. Independent
    # calls can block them all, and then the program hangs. So a CPU takes one matrix at a time.
    return platform.choose(
        stack, cpu=lambda stack: jax.lax.map(library, stack), accelerator=jax.vmap(library)
    )


def _flattened(stacked: Kernel, a: Array) -> Any:
    flat = stacked(a.reshape(math.prod(a.shape[:-2]), *a.shape[-2:]))
    return jax.tree.map(lambda b: b.reshape(*a.shape[:-2], *b.shape[1:]), flat)


def by_size(
    library: Kernel,
    across_batch: Kernel | None = None,
    wins_on_cpu: Callable[[int, int], bool] = lambda batch, rows: False,
    wins_on_accelerator: Callable[[int], bool] = lambda rows: True,
    largest_on_cpu: int = _LARGEST_ON_CPU,
) -> Kernel:
    """A function of matrices with any leading axes, which uses the faster of two kernels.

    `library` takes one matrix, and calls LAPACK or its like. `across_batch` takes a stack of shape
    (batch, rows, columns), to which the axes of any `vmap` are added. It is used for a large batch
    where `wins_on_cpu(batch, rows)` or `wins_on_accelerator(rows)`.

    On a GPU, jaxlib's QR and SVD may take a batch one matrix at a time, so `across_batch` is the
    default there. It should then be a loop of fixed length, which never waits for the host.
    """

    def choose(stack: Array) -> Any:
        (batch, rows, _), each = stack.shape, functools.partial(_each, library)
        if across_batch is None or batch < _FEWEST_ACROSS_BATCH:
            return each(stack)
        cpu = across_batch if rows <= largest_on_cpu and wins_on_cpu(batch, rows) else each
        accelerator = across_batch if wins_on_accelerator(rows) else each
        if cpu is accelerator:
            return cpu(stack)
        return platform.choose(stack, cpu=cpu, accelerator=accelerator)

    rule = jax.custom_batching.custom_vmap(standard_settings(choose))
    kernel = functools.partial(_flattened, jax.jit(rule))

    @rule.def_vmap
    def _(size: int, _: list[bool], stacks: Array) -> Any:
        result = kernel(stacks)
        return result, jax.tree.map(lambda _: True, result)

    return kernel
