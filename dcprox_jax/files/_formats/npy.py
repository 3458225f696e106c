"""NumPy's .npy and .npz. Headers are read first, so object arrays are never unpickled."""

import contextlib
import functools
import zipfile
from collections.abc import Callable, Iterator
from typing import IO, BinaryIO

import numpy as np
from numpy.lib import format as npy

from .._limits import MemoryBudget
from .entry import NUMBERS, TEXT, Entry

_UNNAMED = "H"  # a .npy file has room for one array, so that is the channels
_HOLDS = dict.fromkeys("biufc", NUMBERS) | {
    "U": TEXT,
    "O": "pickled Python objects (these are never loaded; save each matrix under its own name)",
}


def _entry(reopen: Callable[[], contextlib.AbstractContextManager[IO[bytes]]], size: int) -> Entry:
    with reopen() as stream:
        # Version 3 is version 2 in UTF-8, which changes only the field names of records.
        is_first = npy.read_magic(stream) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(
            stream
        )

    def load(budget: MemoryBudget) -> np.ndarray:
        budget.require(size)
        budget.reserve((*shape, dtype.itemsize) if dtype.kind == "U" else shape, dtype.kind == "c")
        with reopen() as stream:
            return npy.read_array(stream, allow_pickle=False)

    return Entry(_HOLDS.get(dtype.kind, f"data of type {dtype}"), load)


@contextlib.contextmanager
def array_entries(stream: BinaryIO, _: MemoryBudget) -> Iterator[dict[str, Entry]]:
    def rewound() -> contextlib.nullcontext[BinaryIO]:
        stream.seek(0)
        return contextlib.nullcontext(stream)

    yield {_UNNAMED: _entry(rewound, 0)}


@contextlib.contextmanager
def archive_entries(stream: BinaryIO, _: MemoryBudget) -> Iterator[dict[str, Entry]]:
    with zipfile.ZipFile(stream) as archive:
        yield {
            member.filename.removesuffix(".npy"): _entry(
                functools.partial(archive.open, member), member.file_size
            )
            for member in archive.infolist()
            if member.filename.endswith(".npy")
        }
