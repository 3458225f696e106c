"""What every reader offers: a list of variables, each loaded on demand within a size limit."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from .._limits import MemoryBudget, ReadError

NUMBERS, TEXT, STRUCT = "numbers", "text", "a struct"


class NotNumbers(ReadError):
    """A variable is intact, but is not made of numbers."""


@dataclasses.dataclass(frozen=True)
class Entry:
    """A variable that has not been loaded. Cell arrays and ragged lists count as numbers.

    Attributes:
        holds: NUMBERS, TEXT, STRUCT, or a phrase for anything else.
        load: gives its array.
        open: gives a struct's entries by field, or those of a cell or struct array in an array.
        identity: in a format with links, what tells that two entries are the same array.
    """

    holds: str
    load: Callable[[MemoryBudget], np.ndarray]
    open: Callable[[MemoryBudget], "dict[str, Entry] | np.ndarray"] | None = None
    identity: Hashable = None


def not_numbers(holds: str) -> NotNumbers:
    hint = ": name a field, as in sim.H or runs{1}.H" if holds.endswith(STRUCT) else ""
    return NotNumbers(f"it holds {holds}, where numbers are needed{hint}")


def unloadable(holds: str, **fields: Any) -> Entry:
    def refuse(_: MemoryBudget) -> np.ndarray:
        raise not_numbers(holds)

    return Entry(holds, refuse, **fields)


def struct_entry(open_it: Callable[[MemoryBudget], Any], identity: Hashable = None) -> Entry:
    return unloadable(STRUCT, open=open_it, identity=identity)


def struct_array(records: Sequence[dict[str, Entry]], shape: Sequence[int]) -> Any:
    """What a struct opens to, given the fields of each element in column-major order."""

    def element(fields: dict[str, Entry]) -> Entry:
        return struct_entry(lambda _: fields)

    if len(records) == 1:
        return records[0]
    return cell_array([element(fields) for fields in records]).reshape(shape, order="F")


def cell_array(items: Sequence[Any]) -> np.ndarray:
    """A vector of arrays, which NumPy must not merge even when their shapes agree."""
    return np.fromiter(items, dtype=object, count=len(items))


def is_vector(a: np.ndarray) -> bool:
    return a.ndim <= 2 and a.size == max(a.shape, default=1)


def as_complex(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    """One complex array, or a cell array of them, in the precision of the parts."""
    if real.shape == imaginary.shape and real.dtype == imaginary.dtype == object:
        pairs = zip(real.flat, imaginary.flat, strict=True)
        return cell_array([as_complex(*pair) for pair in pairs]).reshape(real.shape)
    if real.shape != imaginary.shape or {real.dtype.kind, imaginary.dtype.kind} - set("biuf"):
        raise ReadError("its real and imaginary parts must be real rectangular arrays of one shape")
    joined = real.astype(np.result_type(real, imaginary, np.complex64))
    joined.imag = imaginary
    return joined
