"""Make room for results, and refuse work that cannot fit before it starts."""

import math
import os
from typing import Any

import jax
import numpy as np

from . import platform

# Peak memory of a solve, in copies of its variables. Compiled programs need more
# than this, so only hopeless work is refused.
_WORKING_COPIES = 60
_ALIGNMENT = 64
_CHUNKS_SHARE = 0.6  # of a device's memory, which must also hold the inputs and the results


def _host_bytes() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return math.inf


def _device_bytes() -> float:
    return platform.device_memory() or _host_bytes()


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
    return _CHUNKS_SHARE * _device_bytes() / max(needed, 1)


def require_room_for_results(one: Any, count: int) -> None:
    needed = count * sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(one))
    available = min(_host_bytes(), _device_bytes())
    _require(needed, available, f"the results of {count:,} instances", "solve the batch in parts")


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Host memory that JAX's CPU backend adopts as it is. It would copy NumPy's own."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.zeros(size + _ALIGNMENT, np.uint8)
    return raw[-raw.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)
