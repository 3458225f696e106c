"""Every choice that depends on the platform. Tests replace `name` and `choose` to reach them all.

The figures for CPUs are measured. Those for accelerators are reasoned: each kernel launch there
costs as much as thousands of tiny factorisations, so chunks and tiles are far larger.
"""

import os
import sys
from collections.abc import Callable
from typing import Any, TypeVar

import jax

T = TypeVar("T")

# Matrix entries in a chunk, for each device. On a CPU a chunk should stay in a core's cache.
_CPU_CHUNK_ENTRIES, _CPU_CHUNK_LIMIT = 8192, 1024
# An accelerator's chunks and tiles are this many times as large.
_ACCELERATOR_FACTOR = 128
_CPU_SOLVE_TILE_ENTRIES, _LEAST_TILE_TO_DOUBLE = 128, 16
_MOST_THREADS = 8
# Matrix sizes: up to which a program is many small kernels, from which LAPACK gains by several
# threads, and from which one instance fills every core.
_SMALL, _THREADED_BY_LAPACK, _FILLS_THE_CORES = 16, 65, 257

# The largest side for which cuSOLVER has a batched eigendecomposition.
_LARGEST_BATCHED_EIGH = 32

_CPU_OPTIONS_IF_SMALL = {
    # The older emitters compile fused products faster. The newer ones compile equal kernels once,
    # which gains more on large matrices.
    "xla_cpu_use_fusion_emitters": False,
    # XLA's library of reductions is ten times slower than plain loops over short real axes.
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,  # a tenth faster with AVX-512, and ignored without
}
_OPTIMISATION_LEVEL = "xla_backend_optimization_level"


def default_device() -> jax.Device:
    """Where new arrays go. Unlike `jax.default_backend`, this follows `jax.default_device`."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def name() -> str:
    return default_device().platform


def _is_cpu() -> bool:
    return name() == "cpu"


def device_memory() -> int | None:
    """The bytes that are still free on the device, unless it uses the host's memory."""
    stats = default_device().memory_stats() or {}
    return stats["bytes_limit"] - stats.get("bytes_in_use", 0) if "bytes_limit" in stats else None


def has_complex128() -> bool:
    return name() != "tpu"


def local_devices() -> list[jax.Device]:
    return jax.local_devices(backend=default_device().platform)


def gathers_on_device() -> bool:
    """Whether a batch's chunks are cut and joined where they are, with no trip to the host."""
    return not _is_cpu() and len(local_devices()) == 1 and jax.process_count() == 1


def choose(*operands: Any, cpu: Callable[..., T], accelerator: Callable[..., T]) -> T:
    """Call one of two kernels. The choice waits for lowering, when the target is certain."""
    return jax.lax.platform_dependent(*operands, cpu=cpu, default=accelerator)


def has_quick_compiler() -> bool:
    """Whether skipping optimisation is known to pay here, and the user has set no level."""
    return _is_cpu() and _OPTIMISATION_LEVEL not in os.environ.get("XLA_FLAGS", "")


def compiler_options(size: int, optimise: bool) -> dict[str, Any]:
    """For matrices of this size. Unoptimised code compiles three times as fast."""
    options: dict[str, Any] = dict(_CPU_OPTIONS_IF_SMALL) if _is_cpu() and size <= _SMALL else {}
    return options if optimise else options | {_OPTIMISATION_LEVEL: 0}


def calls_lapack() -> bool:
    return _is_cpu()


def threads_help_lapack(size: int) -> bool:
    return size >= _THREADED_BY_LAPACK


def has_serial_eigh(size: int) -> bool:
    """Whether an accelerator would take a batch of such matrices one at a time."""
    return not _is_cpu() and size > _LARGEST_BATCHED_EIGH


def full_chunk(entries: int) -> int:
    """The most instances that a device should solve at once, if each has this many entries."""
    if _is_cpu():
        return max(min(_CPU_CHUNK_ENTRIES // entries, _CPU_CHUNK_LIMIT), 1)
    return max(_ACCELERATOR_FACTOR * _CPU_CHUNK_ENTRIES // entries, 1)


def pads_to_full_chunk() -> bool:
    """Whether a full chunk is so quick that padding a small batch beats compiling for it."""
    return _is_cpu()


def chunks_in_flight(size: int) -> int:
    """XLA runs small kernels on one core, so each core of a CPU takes a chunk."""
    if size >= _FILLS_THE_CORES:
        return 1
    if not _is_cpu() or len(local_devices()) > 1:
        return 2  # one is computed while the next is gathered
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


def tile_size(entries: int, cpu_tile: int) -> int:
    """Instances that a regrouping loop steps at once. `cpu_tile` is for 4×4 matrices.

    Costly steps get small tiles everywhere, which also bounds the memory that they take.
    """
    tile = cpu_tile if _is_cpu() else _ACCELERATOR_FACTOR * cpu_tile
    return max(tile * 16 // max(entries, 16), 1)


def most_without_regrouping(tile: int) -> int:
    """On a CPU, two tiles stepped as one run as fast, and compile to a seventh fewer kernels.

    A small tile means costly steps, and there it pays to skip every finished instance.
    """
    return 2 * tile if _is_cpu() and tile >= _LEAST_TILE_TO_DOUBLE else tile


def solves_at_once(entries: int) -> int:
    """The tile of a loop whose step is a whole solve.

    On a CPU it is so small that the loops inside need no regrouping of their own, and call LAPACK,
    which is not compiled. An accelerator would wait for the host in each of them, for each tile.
    """
    return max(_CPU_SOLVE_TILE_ENTRIES // entries, 1) if _is_cpu() else sys.maxsize
