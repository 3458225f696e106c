"""Compiling with XLA's optimisations off, until there is enough work to make up for their cost."""

import contextlib
import dataclasses
import functools
import gc
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax

from . import platform
from .display import compiling_notice
from .threads import lapack_threads_for

# Unoptimised code runs a batch five times slower. Optimising pays from about this much work, in
# the units of `Workload.cost`, or when the same call keeps coming.
_WORK_THAT_REPAYS = 2**19
_CALLS_THAT_REPAY = 8
# One instance this small spends its time between kernels, so optimising them gains nothing.
_ENTRIES_THAT_NEVER_REPAY = 16
_LOCATIONS = "jax_traceback_in_locations_limit"


class Workload(NamedTuple):
    """What one instance asks of the machine. It sets chunk sizes and the compiler's effort."""

    size: int  # the side of the largest matrix that is factorised
    entries: int  # of all the variables that are solved for at once
    cost: float = 1  # the time for each entry, where a private-message solve is 1
    typical_size: int | None = None  # if most kernels work on far smaller matrices than the largest
    has_passes: bool = False  # whether it solves several times in a row
    covariance_entries: int = 0  # in its results, if those can be far larger than the variables

    @classmethod
    def of_matrices(cls, sizes: Sequence[int], cost: float = 1) -> "Workload":
        """For square variables with these sides."""
        return cls(max(sizes), sum(n * n for n in sizes), cost)

    @property
    def kernel_size(self) -> int:
        return self.typical_size or self.size

    @property
    def entries_in_memory(self) -> int:
        """What sizes a chunk. Solving for an entry takes the memory of four in a covariance."""
        return max(self.entries, self.covariance_entries // 4)


@dataclasses.dataclass
class Usage:
    """What a program has been asked to do. Counts, unlike clocks, make runs repeatable."""

    work: float = 0
    calls: dict[int, int] = dataclasses.field(default_factory=dict)  # counts, by chunk size
    compiled: dict[Hashable, Any] = dataclasses.field(default_factory=dict)

    def record(self, workload: Workload, instances: int, at_once: int) -> None:
        self.work += instances * workload.entries * workload.cost
        self.calls[at_once] = self.calls.get(at_once, 0) + 1

    def is_repeated(self, at_once: int) -> bool:
        return self.calls.get(at_once, 0) >= _CALLS_THAT_REPAY

    def repays_optimising(self, workload: Workload, at_once: int) -> bool:
        if not platform.has_quick_compiler():
            return True
        if at_once * workload.entries <= _ENTRIES_THAT_NEVER_REPAY:
            return False
        return self.work >= _WORK_THAT_REPAYS or self.is_repeated(at_once)


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    """XLA adds and removes options between releases."""
    try:
        jax.jit(lambda: 0, compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@contextlib.contextmanager
def garbage_collection_paused() -> Iterator[None]:
    """Around tracing, which makes so many objects that collecting takes a third of its time."""
    with contextlib.ExitStack() as restore:
        if gc.isenabled():
            gc.disable()
            restore.callback(gc.enable)
        yield


@contextlib.contextmanager
def compiling(quiet: bool) -> Iterator[None]:
    """Around tracing or compiling a program of our own, which needs no source locations.

    The settings are process-wide. Of overlapping calls, only the first changes and restores them.
    """
    with garbage_collection_paused(), contextlib.ExitStack() as restore, compiling_notice(quiet):
        if frames := jax.config.values[_LOCATIONS]:
            jax.config.update(_LOCATIONS, 0)
            restore.callback(jax.config.update, _LOCATIONS, frames)
        yield


def run(executable: Callable[..., Any], size: int, *args: Any) -> Any:
    """Call a compiled program, with as many LAPACK threads as suit matrices of this `size`."""
    if not platform.calls_lapack():
        return executable(*args)
    with lapack_threads_for(size):
        return jax.block_until_ready(executable(*args))


class Program:
    """`jax.jit` of a function whose first argument is static, with optimisations on or off."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._build = functools.partial(jax.jit, function, static_argnums=0)
        self._jitted: dict[Hashable, Any] = {}
        # For use inside a transformation: JAX accepts compiler options only on the outermost call.
        self.nested = self._build()

    def outermost(self, size: int, optimise: bool) -> Any:
        wanted = tuple(platform.compiler_options(size, optimise).items())
        if wanted not in self._jitted:
            known = {option: value for option, value in wanted if _is_known(option, value)}
            self._jitted[wanted] = self._build(compiler_options=known)
        return self._jitted[wanted]
