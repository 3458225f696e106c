"""Sharing a CPU's cores between LAPACK and XLA.

LAPACK's threads spin for a while after each call, on the cores that XLA needs for the products that
follow, and wait for one another when a core is busy. OpenBLAS starts them even for a triangular
solve of a few rows. So small matrices get one thread, and large ones half of the cores.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator

import scipy.linalg  # noqa: F401  (loads the LAPACK that jaxlib calls, so that it can be found)
from threadpoolctl import ThreadpoolController

from . import platform

_in_use = threading.Lock()


@functools.cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def _limited_to(threads: int) -> Iterator[None]:
    """The limit is process-wide, so of overlapping calls only the first sets and lifts it."""
    if not _in_use.acquire(blocking=False):
        yield
        return
    with contextlib.ExitStack() as restore:
        restore.callback(_in_use.release)
        # Each library keeps any lower limit of its own, without imposing it on the others.
        for library in _libraries().lib_controllers:
            if (allowed := library.num_threads) > threads:
                restore.callback(library.set_num_threads, allowed)
                library.set_num_threads(threads)
        yield


def lapack_on_half_the_cores() -> contextlib.AbstractContextManager[None]:
    return _limited_to(max((os.cpu_count() or 1) // 2, 1))


def lapack_threads_for(size: int) -> contextlib.AbstractContextManager[None]:
    """Around work on matrices of this size, which must have finished before the context ends.

    Enter it on the caller's thread: threadpoolctl may ignore a limit that another thread sets.
    """
    if not platform.calls_lapack():
        return contextlib.nullcontext()
    return lapack_on_half_the_cores() if platform.threads_help_lapack(size) else _limited_to(1)
