"""What every reader offers: a list of variables, each loaded on demand within a size limit."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

MAX_BYTES = 2 * 2**30
NUMBERS, TEXT = "numbers", "text"
_BYTES_PER_ARRAY = 128  # so that a cell array of countless empty matrices is not free


class Refusal(ValueError):
    """A reader's own complaint, as opposed to a parser's failure on a damaged file."""


class NotNumbers(Refusal):
    """A variable is sound, but is not made of numbers."""


def too_large(what: str, size: float, limit: float) -> Refusal:
    def show(count: float) -> str:
        power = min(int(math.log2(max(count, 1))) // 10, 3)
        return f"{count / 1024**power:,.4g} {('bytes', 'KiB', 'MiB', 'GiB')[power]}"

    return Refusal(
        f"{what} {show(size)}, over the limit of {show(limit)}: split the batch into several "
        "files, or raise the limit with --max-gib (max_bytes in Python)"
    )


class Allowance:
    """Counts memory before it is allocated, since a small file can expand without bound."""

    def __init__(self, limit: float) -> None:
        self.limit, self.spent = limit, 0

    def require(self, size: int) -> None:
        if self.spent + size > self.limit:
            raise too_large("the data would expand to at least", self.spent + size, self.limit)

    def spend(self, shape: Iterable[int], is_complex: bool = False) -> None:
        """Charge for a dense array in double precision, whatever it is stored as."""
        size = _BYTES_PER_ARRAY + abs(math.prod(map(int, shape))) * (16 if is_complex else 8)
        self.require(size)
        self.spent += size


class Entry(NamedTuple):
    """A variable that has not been loaded. Cell arrays and ragged lists count as numbers."""

    holds: str  # NUMBERS, TEXT, or a phrase for anything else
    load: Callable[[Allowance], np.ndarray]


def not_numbers(holds: str) -> NotNumbers:
    return NotNumbers(f"it holds {holds}, where numbers are needed")


def cell_array(items: Sequence[np.ndarray]) -> np.ndarray:
    """A vector of arrays, which NumPy must not merge even when their shapes agree."""
    return np.fromiter(items, dtype=object, count=len(items))
