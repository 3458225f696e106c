"""Make room for results, and refuse work that cannot fit before it starts."""

import contextlib
import ctypes
import functools
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from . import platform

# Peak memory of a solve, in copies of its variables. Compiled programs need more than this, so
# only work that certainly cannot fit is refused.
_WORKING_COPIES = 60
_ALIGNMENT = 64
_CGROUP_MEMBERSHIP, _CGROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_CHUNKS_SHARE = 0.6  # of a device's free memory; the rest is for the results
# Results that are gathered on a device are copied as each chunk is stored, whole and in parts.
_COPIES_OF_RESULTS = 3


def _container_limits() -> Iterator[int]:
    """The memory limit of this process's control group, and of each group above it."""
    for line in _CGROUP_MEMBERSHIP.read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        # Version 2 has one hierarchy, and so names no controller.
        mount, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            with contextlib.suppress(OSError, ValueError):  # not mounted here, or "max"
                yield int((_CGROUP_ROOT / mount / folder / name).read_text())


def _physical_memory() -> float:
    """The machine's memory in bytes, or infinity if the system does not say."""
    if sys.platform == "win32":
        # MEMORYSTATUSEX is 64 bytes. It starts with its own length, and the total is at byte 8.
        status = (ctypes.c_uint64 * 8)(64)
        return status[1] if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else math.inf
    try:
        pages, page_size = os.sysconf("SC_PHYS_PAGES"), os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return math.inf
    return pages * page_size if min(pages, page_size) > 0 else math.inf  # −1 means unknown


def available_memory() -> float:
    """The least of the machine's memory, a container's limit and what `ulimit -v` leaves.

    It is in bytes, and infinite if none of them is known.
    """
    limits = [_physical_memory()]
    if sys.platform == "linux":
        import resource

        with contextlib.suppress(ValueError, OSError):
            limits.extend(_container_limits())
            if (addresses := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
                pages = int(Path("/proc/self/statm").read_text().split()[0])
                limits.append(max(addresses - pages * resource.getpagesize(), 0))
    return min(limits)


_host_bytes = functools.cache(available_memory)  # every solve asks, and the files are slow to read


def _device_bytes() -> float:
    free = platform.device_memory()
    return _host_bytes() if free is None else free


def _require(needed: float, available: float, purpose: str, remedy: str) -> None:
    if needed > available:
        raise MemoryError(
            f"{purpose} would need at least {needed / 2**30:,.1f} GiB of memory, and there is "
            f"{available / 2**30:,.1f} GiB: {remedy}"
        )


def require_room_for_chunk(needed: float, at_once: int) -> None:
    if at_once == 1:
        _require(needed, _device_bytes(), "this instance", "use float32, or a larger machine")
    _require(needed, _device_bytes(), f"a chunk of {at_once:,} instances", "lower chunk_size")


def require_room_to_solve(entries: int, dtype: np.dtype, at_once: int) -> None:
    require_room_for_chunk(at_once * _WORKING_COPIES * entries * dtype.itemsize, at_once)


def bytes_to_run(compiled: jax.stages.Compiled) -> int:
    """On each device, by the compiler's own count. Zero where it gives none."""
    analysis = compiled.memory_analysis()
    kinds = "temp", "argument", "output"
    return sum(getattr(analysis, f"{kind}_size_in_bytes", 0) for kind in kinds)


def chunks_that_fit(needed: int) -> float:
    """How many chunks of `needed` bytes fit at once. Finite even if the memory is unknown."""
    return _CHUNKS_SHARE * min(_device_bytes(), sys.maxsize) / max(needed, 1)


def _bytes_of(tree: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def results_fit_beside_chunks(one: Any, count: int) -> bool:
    """Whether the device has room to gather `count` results like `one` while it solves."""
    return _COPIES_OF_RESULTS * count * _bytes_of(one) <= (1 - _CHUNKS_SHARE) * _device_bytes()


def require_room_for_results(one: Any, count: int) -> None:
    needed, available = count * _bytes_of(one), min(_host_bytes(), _device_bytes())
    if count == 1:
        _require(needed, available, "the result", "ask for fewer points, or use float32")
    _require(needed, available, f"the results of {count:,} instances", "solve the batch in parts")


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Host memory that JAX's CPU backend adopts as it is. It would copy NumPy's own."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.zeros(size + _ALIGNMENT, np.uint8)
    return raw[-raw.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)
