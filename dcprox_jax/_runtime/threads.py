"""Sharing a CPU's cores between LAPACK and XLA.

LAPACK's threads spin for a while after each factorisation, on the cores that XLA needs for the
products that follow. With fewer of them a large solve takes about a third less time.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator

import scipy.linalg  # noqa: F401  (loads the LAPACK that jaxlib calls, so that it can be found)
from threadpoolctl import ThreadpoolController

_in_use = threading.Lock()


@functools.cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def lapack_on_half_the_cores() -> Iterator[None]:
    """The limit is process-wide, so of overlapping calls only the first sets and lifts it."""
    if not _in_use.acquire(blocking=False):
        yield
        return
    try:
        allowed = [library["num_threads"] for library in _libraries().info()]
        with _libraries().limit(limits=min([*allowed, max((os.cpu_count() or 1) // 2, 1)])):
            yield
    finally:
        _in_use.release()
