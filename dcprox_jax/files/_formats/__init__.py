"""A reader for each file format. The first bytes of a file decide which is used."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import BinaryIO, NamedTuple

from .._limits import MemoryBudget, ReadError
from . import hdf5, json_text, mat5, npy
from .entry import Entry

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_HDF5_OFFSETS = (0, 512, 1024, 2048)  # HDF5 allows a user block before the signature


class Format(NamedTuple):
    entries: Callable[[BinaryIO, MemoryBudget], AbstractContextManager[dict[str, Entry]]]
    is_matlab: bool = False


def format_of(stream: BinaryIO, suffix: str) -> Format:
    start = stream.read(_HDF5_OFFSETS[-1] + len(_HDF5_SIGNATURE))
    stream.seek(0)
    matlab_version = start[mat5.HEADER_BYTES - 4 : mat5.HEADER_BYTES]
    if not start:
        raise ReadError("the file is empty")
    if start.startswith(b"PK"):
        return Format(npy.archive_entries)
    if start.startswith(b"\x93NUMPY"):
        return Format(npy.array_entries)
    if matlab_version in (b"\0\1IM", b"\1\0MI"):
        return Format(mat5.entries, is_matlab=True)
    if matlab_version in (b"\0\2IM", b"\2\0MI"):
        return Format(hdf5.entries, is_matlab=True)
    if any(start.startswith(_HDF5_SIGNATURE, offset) for offset in _HDF5_OFFSETS):
        return Format(hdf5.entries)
    if suffix == ".json" or start.lstrip(b"\xef\xbb\xbf\xfe\xff\0 \t\r\n").startswith(b"{"):
        return Format(json_text.entries)
    if suffix == ".mat":
        raise ReadError(
            "not a MATLAB file of v5 to v7.3, or a damaged one: save it again with -v7 (in Octave "
            "too)"
        )
    raise ReadError("not a NumPy .npz or .npy, MATLAB .mat, HDF5 or JSON file, or a damaged one")
