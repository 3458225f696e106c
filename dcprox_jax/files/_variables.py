"""Opening a file of any supported format, which its first bytes decide."""

import contextlib
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import ModuleType

import numpy as np

from . import _json, _mat5, _mat73, _npz
from ._entry import (
    MAX_BYTES,
    NUMBERS,
    Allowance,
    Entry,
    NotNumbers,
    Refusal,
    not_numbers,
    too_large,
)

PathLike = str | os.PathLike[str]

_JSON_EXPANSION = 8  # parsed JSON takes several times the memory of its text
_MATLAB_VERSIONS = {b"\0\1IM": _mat5, b"\1\0MI": _mat5, b"\0\2IM": _mat73, b"\2\0MI": _mat73}
_NAMES_LISTED = 12


def listing(names: Iterable[str]) -> str:
    names = list(names)
    more = f" and {len(names) - _NAMES_LISTED} more" if len(names) > _NAMES_LISTED else ""
    return ", ".join(names[:_NAMES_LISTED]) + more or "no variables"


def _reader(start: bytes, suffix: str) -> ModuleType:
    if not start:
        raise Refusal("the file is empty")
    if start.startswith(b"PK"):
        return _npz
    if reader := _MATLAB_VERSIONS.get(start[124:]):
        return reader
    if start.startswith(b"\x93NUMPY"):
        raise Refusal("a .npy file holds one unnamed array: save named ones with numpy.savez")
    if suffix == ".json" or start.lstrip(b"\xef\xbb\xbf\xfe\xff\0 \t\r\n").startswith(b"{"):
        return _json
    if suffix == ".mat":
        raise Refusal(
            "not a MATLAB file of v5 to v7.3, or a damaged one: save it again with -v7 (in Octave "
            "too)"
        )
    raise Refusal("not a NumPy .npz, MATLAB .mat or JSON file, or a damaged one")


@contextlib.contextmanager
def _reading(place: str) -> Iterator[None]:
    try:
        yield
    except Refusal as error:
        raise type(error)(f"{place}: {error}") from None
    except (ImportError, MemoryError):
        raise
    except Exception as error:  # the parsers raise a dozen types on damaged input
        detail = str(error) or type(error).__name__
        raise ValueError(f"{place}: the file is damaged or cut short ({detail})") from error


class Variables:
    """The variables of an open file."""

    def __init__(
        self, path: Path, entries: dict[str, Entry], is_matlab: bool, max_bytes: float
    ) -> None:
        self.path, self.is_matlab = path, is_matlab
        self.holds = {name: entry.holds for name, entry in entries.items()}
        self._entries, self._allowance = entries, Allowance(max_bytes)

    def load(self, name: str, expected: str = NUMBERS) -> np.ndarray:
        if name not in self.holds:
            raise ValueError(f"{self.path} has no variable {name}; it holds {listing(self.holds)}")
        with _reading(f"{self.path}, variable {name}"):
            if self.holds[name] != expected:
                raise not_numbers(self.holds[name])
            return self._entries[name].load(self._allowance)


@contextlib.contextmanager
def open_variables(path: PathLike, max_bytes: float = MAX_BYTES) -> Iterator[Variables]:
    path = Path(path)
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is not a regular file")
    with path.open("rb") as stream, contextlib.ExitStack() as stack:
        with _reading(str(path)):
            size = os.fstat(stream.fileno()).st_size
            if size > max_bytes:
                raise too_large("the file takes", size, max_bytes)
            reader = _reader(stream.read(_mat5.HEADER_BYTES), path.suffix.lower())
            if reader is _json and size * _JSON_EXPANSION > max_bytes:
                raise too_large("the JSON would take about", size * _JSON_EXPANSION, max_bytes)
            stream.seek(0)
            entries = stack.enter_context(reader.entries(stream))
        yield Variables(path, entries, reader in (_mat5, _mat73), max_bytes)


def load_variables(
    path: PathLike, names: Iterable[str] | None = None, *, max_bytes: float = MAX_BYTES
) -> dict[str, np.ndarray]:
    """Read numeric variables, with the names and shapes that the file gives them.

    Sparse matrices become dense. Cell arrays and ragged lists become object arrays of arrays.

    Args:
        path: a `.npz`, MATLAB (v5 to v7.3) or JSON file.
        names: the variables to read. The default is all but text, structs and objects.
        max_bytes: the limit on the file, and on the variables once expanded to double precision.
    """
    with open_variables(path, max_bytes) as variables:
        if names is not None:
            wanted = [names] if isinstance(names, str) else names
            return {name: variables.load(name) for name in wanted}
        found = {}
        for name in variables.holds:
            with contextlib.suppress(NotNumbers):
                found[name] = variables.load(name)
        return found
