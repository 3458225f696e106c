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


@functools.cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class _SharedLimit:
    """The limit is process-wide. Of overlapping calls, the first sets it and the last lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._restore = contextlib.ExitStack()

    @contextlib.contextmanager
    def of(self, threads: int) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                self._lower_to(threads)
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._restore.close()

    def _lower_to(self, threads: int) -> None:
        for library in _libraries().lib_controllers:
            if (allowed := library.get_num_threads() or 0) > threads:
                library.set_num_threads(threads)
                self._restore.callback(library.set_num_threads, allowed)


_LIMIT = _SharedLimit()


def lapack_on_one_thread() -> contextlib.AbstractContextManager[None]:
    return _LIMIT.of(1)


def lapack_on_half_the_cores() -> contextlib.AbstractContextManager[None]:
    return _LIMIT.of(max((os.cpu_count() or 1) // 2, 1))
