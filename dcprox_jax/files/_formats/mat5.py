"""MATLAB files from v5 to v7.

SciPy decodes the values, one variable at a time. The tagged elements are parsed here because
`whosmat` neither gives expanded sizes nor survives a `string` or a `table`, and because SciPy's
compiled reader trusts the type codes of a damaged file.
"""

import contextlib
import functools
import io
import math
import struct
import zlib
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from .._limits import MemoryBudget, require_shallow
from .entry import NUMBERS, STRUCT, TEXT, Entry, cell_array, not_numbers, struct_array, struct_entry

HEADER_BYTES = 128
_PEEK_BYTES = 4096  # enough for a variable's class, shape and name
_INT8, _MATRIX, _COMPRESSED = 1, 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _CHAR, _SPARSE, _OPAQUE = 1, 2, 4, 5, 17
_HOLDS = dict.fromkeys([_CELL, *range(_SPARSE, 16)], NUMBERS) | {_STRUCT: STRUCT, _CHAR: TEXT}
_COMPLEX_FLAG = 0x800

Elements = Iterator[tuple[int, memoryview]]


class _Header(NamedTuple):
    name: str
    matlab_class: int
    is_complex: bool
    shape: tuple[int, ...]

    @property
    def holds(self) -> str:
        return _HOLDS.get(self.matlab_class, "a MATLAB object")


def _elements(data: memoryview, order: str) -> Elements:
    """The type code and the bytes of each tagged element."""
    while data:
        code, size = struct.unpack_from(order + "II", data)
        if code >> 16:  # up to four bytes are packed into the tag itself
            yield code & 0xFFFF, data[4 : 4 + (code >> 16)]
            data = data[8:]
        else:
            yield code, data[8 : 8 + size]
            data = data[8 + size + -size % 8 :]


def _header(parts: Elements, order: str) -> _Header:
    (flags,) = struct.unpack_from(order + "I", next(parts)[1])
    matlab_class = flags & 0xFF
    shape = [] if matlab_class == _OPAQUE else np.frombuffer(next(parts)[1], order + "u4").tolist()
    name = bytes(next(parts)[1]).decode("latin1")
    return _Header(name, matlab_class, bool(flags & _COMPLEX_FLAG), tuple(shape))


def _inspect(matrix: memoryview, order: str, budget: MemoryBudget, depth: int = 0) -> None:
    """Count a matrix against the memory limit, and check that it is what its header says."""
    require_shallow(depth)
    if not matrix:
        return budget.reserve(())
    parts = _elements(matrix, order)
    header = _header(parts, order)
    if depth and header.holds != NUMBERS:
        raise not_numbers(f"a cell with {header.holds}")
    budget.reserve(header.shape, header.is_complex)
    is_cell, count = header.matlab_class == _CELL, 0
    for code, data in parts:
        count += 1
        if code not in ({_MATRIX} if is_cell else _DATA_TYPES):
            raise ValueError(f"unknown type code {code}")
        if is_cell:
            _inspect(data, order, budget, depth + 1)
    arrays = 1 + header.is_complex + 2 * (header.matlab_class == _SPARSE)
    if count != (math.prod(header.shape) if is_cell else arrays):
        raise ValueError("part of a matrix is missing")


def _dense(value: np.ndarray) -> np.ndarray:
    import scipy.sparse

    if scipy.sparse.issparse(value):
        matrix = scipy.sparse.csc_array(value)
        matrix.check_format(full_check=True)
        return matrix.toarray()
    if value.dtype == object:
        for index in np.ndindex(value.shape):
            value[index] = _dense(value[index])
    return value


def _tagged(code: int, order: str, *pieces: bytes | memoryview) -> list[bytes | memoryview]:
    size = sum(map(len, pieces))
    return [struct.pack(order + "II", code, size), *pieces, bytes(-size % 8)]


class _Matrix(NamedTuple):
    """A variable, a field or a cell. `fetch` gives its bytes, without the tag."""

    file_header: bytes
    order: str
    fetch: Callable[[MemoryBudget], memoryview]

    def load(self, budget: MemoryBudget) -> np.ndarray:
        import scipy.io

        matrix = self.fetch(budget)
        _inspect(matrix, self.order, budget)
        if not matrix:
            return np.zeros((0, 0))
        # Fields and cells have no name, and SciPy decodes only what has one.
        parts = list(_elements(matrix, self.order))
        parts[2] = _INT8, memoryview(b"value")
        pieces = [piece for code, data in parts for piece in _tagged(code, self.order, data)]
        file = b"".join([self.file_header, *_tagged(_MATRIX, self.order, *pieces)])
        return _dense(scipy.io.loadmat(io.BytesIO(file))["value"])

    def open(self, budget: MemoryBudget) -> Any:
        matrix = self.fetch(budget)
        budget.reserve((len(matrix) // 8,))  # the entries keep these bytes alive
        parts = _elements(matrix, self.order)
        header = _header(parts, self.order)
        budget.reserve(header.shape)
        if header.matlab_class == _CELL:
            cells = cell_array([self._inner(data) for _, data in parts])
            return cells.reshape(header.shape, order="F")
        (width,) = struct.unpack(self.order + "I", next(parts)[1])
        text = bytes(next(parts)[1]).decode("latin1")
        names = [text[k : k + width].partition("\0")[0] for k in range(0, len(text), width or 1)]
        count = math.prod(header.shape) if names else 1
        records = [{name: self._inner(next(parts)[1]) for name in names} for _ in range(count)]
        return struct_array(records, header.shape)

    def _inner(self, data: memoryview) -> Entry:
        inner = self._replace(fetch=lambda _: data)
        if not data:  # how MATLAB stores []
            return Entry(NUMBERS, inner.load)
        return inner.entry(_header(_elements(data, self.order), self.order))

    def entry(self, header: _Header) -> Entry:
        if header.matlab_class == _STRUCT:
            return struct_entry(self.open)
        return Entry(header.holds, self.load, self.open if header.matlab_class == _CELL else None)


class _Variable(NamedTuple):
    stream: BinaryIO
    start: int
    stored: int
    compressed: bool

    def read(self, size: int, whole: bool) -> bytes:
        """The variable's element, tag included, or its first `size` bytes."""
        if not self.compressed:
            self.stream.seek(self.start)
            return self.stream.read(min(size, 8 + self.stored))
        self.stream.seek(self.start + 8)
        packed = self.stream.read(self.stored if whole else min(self.stored, 2 * size))
        inflater = zlib.decompressobj()
        data = inflater.decompress(packed, size + 8 * whole)
        if whole and (not inflater.eof or len(data) < size):
            raise ValueError("the compressed data has the wrong length")
        return data

    def fetch(self, size: int, budget: MemoryBudget) -> memoryview:
        budget.require(size)
        return memoryview(self.read(8 + size, whole=True))[8 : 8 + size]


@contextlib.contextmanager
def entries(stream: BinaryIO, budget: MemoryBudget) -> Iterator[dict[str, Entry]]:
    file_header = stream.read(HEADER_BYTES)
    order = "<" if file_header.endswith(b"IM") else ">"
    found, start, end = {}, HEADER_BYTES, stream.seek(0, io.SEEK_END)
    while start < end:
        stream.seek(start)
        code, stored = struct.unpack(order + "II", stream.read(8))
        if code not in (_MATRIX, _COMPRESSED) or start + 8 + stored > end:
            raise ValueError(f"no whole variable at byte {start}")
        variable = _Variable(stream, start, stored, code == _COMPRESSED)
        peek = memoryview(variable.read(_PEEK_BYTES, whole=False))
        _, size = struct.unpack_from(order + "II", peek)
        header = _header(_elements(peek[8:], order), order)
        if header.name:  # MATLAB keeps the data of objects in a variable with no name
            matrix = _Matrix(file_header, order, functools.partial(variable.fetch, size))
            found[header.name] = matrix.entry(header)
        start += 8 + stored
    yield found
