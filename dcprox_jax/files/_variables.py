"""The variables of a file of any format, with the fields of its structs under dotted names."""

import contextlib
import functools
import os
from collections.abc import Hashable, Iterable, Iterator
from pathlib import Path

import numpy as np

from ._formats import format_of
from ._formats.entry import NUMBERS, STRUCT, Entry, NotNumbers, not_numbers
from ._limits import MAX_BYTES, MemoryBudget, ReadError, require_shallow
from ._selection import select
from ._wording import listing

PathLike = str | os.PathLike[str]

_LEVELS_LISTED = 3  # fields further down are reached only by their full name


@contextlib.contextmanager
def reading(place: str) -> Iterator[None]:
    """Put `place` before a `ReadError`, and report a parser's own failure as a damaged file."""
    try:
        yield
    except ReadError as error:
        raise type(error)(f"{place}: {error}") from None
    except (ImportError, MemoryError):
        raise
    except Exception as error:  # the parsers raise a dozen types on damaged input
        detail = str(error) or type(error).__name__
        raise ValueError(f"{place}: the file is damaged or cut short ({detail})") from error


def _fields(struct: Entry, budget: MemoryBudget) -> dict[str, Entry]:
    inside = struct.open(budget) if struct.open else {}
    if isinstance(inside, dict):
        return inside
    first = _fields(inside.flat[0], budget) if inside.size else {}
    return {
        name: Entry(NUMBERS, functools.partial(select, struct, f".{name}"))
        for name, entry in first.items()
        if entry.holds == NUMBERS
    }


def _with_fields(entries: dict[str, Entry], budget: MemoryBudget, levels: int) -> dict[str, Entry]:
    found = dict(entries)
    for name, entry in entries.items():
        if levels and entry.holds == STRUCT:
            try:
                fields = _fields(entry, budget)
            except Exception:  # a struct that is too large or damaged matters only if it is named
                continue
            for field, inner in _with_fields(fields, budget, levels - 1).items():
                found.setdefault(f"{name}.{field}", inner)
    return found


class Variables:
    """The variables of an open file."""

    def __init__(
        self, path: Path, entries: dict[str, Entry], is_matlab: bool, budget: MemoryBudget
    ) -> None:
        self.path, self.is_matlab, self.budget = path, is_matlab, budget
        self.top_level = list(entries)
        # Listing the fields of structs has a budget of its own, so it takes none from the data.
        self._entries = _with_fields(entries, MemoryBudget(budget.limit), _LEVELS_LISTED)
        self.holds = {name: entry.holds for name, entry in self._entries.items()}

    @functools.cached_property
    def names(self) -> list[str]:
        """What to show a user: a struct's fields stand for the struct."""
        parents = {name.rpartition(".")[0] for name in self.holds}
        return [n for n, holds in self.holds.items() if holds != STRUCT or n not in parents]

    def identity(self, name: str) -> Hashable:
        """Equal for two names only if they are links to one array."""
        own, (struct, _, field) = self._entries.get(name), name.rpartition(".")
        return (own and own.identity) or (struct and self.identity(struct), field)

    def distinct(self, names: Iterable[str]) -> list[str]:
        return list({self.identity(name): name for name in reversed([*names])}.values())[::-1]

    def split(self, expression: str) -> tuple[str, str]:
        """The listed variable that an expression such as sim.H{1} starts with, and the rest."""
        for text in (expression, expression.strip().lstrip("/").replace("/", ".")):
            for end in range(len(text), 0, -1):
                if text[:end] in self.holds and text[end : end + 1] in ".{([ ":
                    return text[:end], text[end:]
        raise ValueError(f"{self.path}: no variable {expression}; it holds {listing(self.names)}")

    def load(self, expression: str, expected: str = NUMBERS) -> np.ndarray:
        name, path = self.split(expression)
        with reading(f"{self.path}, variable {expression}"):
            holds = self.holds[name]
            if holds != expected and not (path and holds == STRUCT):
                raise not_numbers(holds)
            value = select(self._entries[name], path, self.budget)
            require_shallow(value.ndim)
            return value


@contextlib.contextmanager
def open_variables(path: PathLike, max_bytes: float = MAX_BYTES) -> Iterator[Variables]:
    path, budget = Path(path), MemoryBudget(max_bytes)
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is not a regular file")
    with path.open("rb") as stream, contextlib.ExitStack() as stack:
        with reading(str(path)):
            budget.require(os.fstat(stream.fileno()).st_size, "the file takes")
            kind = format_of(stream, path.suffix.lower())
            entries = stack.enter_context(kind.entries(stream, budget))
        yield Variables(path, entries, kind.is_matlab, budget)


def load_variables(
    path: PathLike, names: Iterable[str] | None = None, *, max_bytes: float = MAX_BYTES
) -> dict[str, np.ndarray]:
    """Read numeric variables, with the names and shapes that the file gives them.

    Sparse matrices become dense. Cell arrays and ragged lists become object arrays of arrays.

    Args:
        path: a `.npz`, `.npy`, MATLAB (v5 to v7.3), HDF5 or JSON file.
        names: the variables to read, which may have fields and indices, as in "sim.H{1}". The
            default is all but text, structs and objects.
        max_bytes: the limit on the file, and on the variables once expanded to double precision.
    """
    with open_variables(path, max_bytes) as variables:
        if names is not None:
            wanted = [names] if isinstance(names, str) else names
            return {name: variables.load(name) for name in wanted}
        found = {}
        for name in variables.top_level:
            with contextlib.suppress(NotNumbers):
                found[name] = variables.load(name)
        return found
