"""NumPy archives. Headers are read first, so object arrays are never unpickled."""

import contextlib
import zipfile
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np
from numpy.lib import format as npy

from ._entry import NUMBERS, TEXT, Allowance, Entry

_HEADER_READERS = {(1, 0): npy.read_array_header_1_0, (2, 0): npy.read_array_header_2_0}
_HOLDS = dict.fromkeys("biufc", NUMBERS) | {
    "U": TEXT,
    "O": "pickled Python objects (these are never loaded; save each matrix under its own name)",
}


def _entry(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Entry:
    with archive.open(member) as stream:
        read_header = _HEADER_READERS.get(npy.read_magic(stream))
        # Later versions of the header exist only for records with Unicode field names.
        shape, _, dtype = read_header(stream) if read_header else ((), False, np.dtype("V"))

    def load(allowance: Allowance) -> np.ndarray:
        allowance.require(member.file_size)
        allowance.spend((*shape, dtype.itemsize) if dtype.kind == "U" else shape, dtype.kind == "c")
        with archive.open(member) as stream:
            return npy.read_array(stream, allow_pickle=False)

    return Entry(_HOLDS.get(dtype.kind, f"data of type {dtype}"), load)


@contextlib.contextmanager
def entries(stream: BinaryIO) -> Iterator[dict[str, Entry]]:
    with zipfile.ZipFile(stream) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        yield {member.filename.removesuffix(".npy"): _entry(archive, member) for member in members}
