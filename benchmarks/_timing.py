"""Wall-clock times of work that may run asynchronously, and the peak of memory."""

import sys
import time
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

T = TypeVar("T")

_WARMING_CALLS = 9


def timed(work: Callable[[], T]) -> tuple[float, T]:
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return time.perf_counter() - start, result


def fastest(work: Callable[[], T], budget: float = 2.0, runs: int = 20) -> tuple[float, T]:
    """The best of up to `runs` calls. None starts once `budget` seconds are spent."""
    deadline = time.perf_counter() + budget
    best = timed(work)
    for _ in range(runs - 1):
        if time.perf_counter() > deadline:
            break
        best = min(best, timed(work), key=lambda run: run[0])
    return best


def in_turns(*works: Callable[[], Any], runs: int = 10, budget: float = 0.0) -> list[float]:
    """The best seconds of each. Taking turns exposes them all to the same drift in speed.

    A turn is one call, repeated as in `fastest` while `budget` seconds last.
    """
    rounds = [[fastest(work, budget)[0] for work in works] for _ in range(runs)]
    return [min(times) for times in zip(*rounds, strict=True)]


def warmed(work: Callable[[], T], calls: int = _WARMING_CALLS) -> Callable[[], T]:
    """`work`, after enough calls for the library to have optimised its program."""
    for _ in range(calls):
        timed(work)
    return work


def peak_gib() -> float:
    """Of this process so far."""
    import resource  # which Windows lacks

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 2 ** (30 if sys.platform == "darwin" else 20)


def eigh_work(shape: tuple[int, ...], dtype: Any) -> Callable[[], Any]:
    """One compiled `eigh` of dense Hermitian matrices, whose time is the unit of speed."""
    g = jax.random.normal(jax.random.key(0), shape, dtype)
    matrices, eigh = g + jnp.conj(g.mT), jax.jit(jnp.linalg.eigh)
    jax.block_until_ready(eigh(matrices))
    return lambda: eigh(matrices)
