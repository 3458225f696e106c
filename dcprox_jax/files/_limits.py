"""The limits on what a file may expand to, each checked before the memory is taken."""

import math
from collections.abc import Iterable

from dcprox_jax._runtime.memory import available_memory

from ._wording import dims

MAX_BYTES = 2 * 2**30
MAX_DEPTH = 16  # axes of an array, or levels of nested lists, cells and structs

_BYTES_PER_ITEM = 128  # counted for each array or instance, so that empty ones are limited too
_COPIES = 2  # converting an array holds the old one and the new
_RAISE_IT = "raise the limit with --max-gib (max_bytes in Python)"


class ReadError(ValueError):
    """A file that this package declines to read, as opposed to one on which a parser fails."""


def _in_units(size: float) -> str:
    power = min(int(math.log2(max(size, 1))) // 10, 3)
    return f"{size / 1024**power:,.4g} {('bytes', 'KiB', 'MiB', 'GiB')[power]}"


def require_shallow(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise ReadError(f"its axes or nested lists go deeper than the limit of {MAX_DEPTH}")


class MemoryBudget:
    """Counts memory before it is allocated, since a small file can expand without bound."""

    def __init__(self, max_bytes: float) -> None:
        memory = available_memory()
        self.limit, self.reserved = min(max_bytes, memory / _COPIES), 0.0
        self._remedy = _RAISE_IT
        if self.limit < max_bytes:
            self._remedy = f"allow this process more memory than its {_in_units(memory)}"

    def require(
        self, size: float, what: str = "the data would expand to at least", share: float = 1
    ) -> None:
        """Refuse unless `size` more bytes fit in `share` of the limit."""
        if self.reserved + size > share * self.limit:
            raise ReadError(
                f"{what} {_in_units(self.reserved + size)}, over the limit of "
                f"{_in_units(share * self.limit)}: split the batch into several files, or "
                f"{self._remedy}"
            )

    def reserve(self, shape: Iterable[int], is_complex: bool = False) -> None:
        """Count a dense array in double precision, whatever it is stored as."""
        size = _BYTES_PER_ITEM + abs(math.prod(map(int, shape))) * (16 if is_complex else 8)
        self.require(size)
        self.reserved += size

    def require_instances(self, shape: tuple[int, ...]) -> None:
        """Small arrays can broadcast to a batch that would run for weeks."""
        require_shallow(len(shape))
        if (count := math.prod(shape)) * _BYTES_PER_ITEM > self.limit:
            raise ReadError(
                f"the batch axes broadcast to {count:,} instances ({dims(shape)}), "
                f"over the limit of {int(self.limit / _BYTES_PER_ITEM):,}: check the shapes, or "
                f"{self._remedy}"
            )
