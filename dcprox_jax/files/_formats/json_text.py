"""JSON: one object of nested lists, with `{"re": ..., "im": ...}` or "1+2j" for complex data."""

import collections
import contextlib
import json
import re
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from .._limits import MAX_DEPTH, MemoryBudget, ReadError, require_shallow
from .entry import (
    NUMBERS,
    STRUCT,
    TEXT,
    Entry,
    as_complex,
    cell_array,
    not_numbers,
    struct_array,
    struct_entry,
)

_PART_NAMES = (("re", "im"), ("real", "imag"))
_IMAGINARY_UNIT = re.compile(r"\s*\*?\s*(?:im|[ij])(?=\s*\)?\s*$)", re.I)  # Julia, MATLAB, Python

# Peak bytes for each character of the text, and for the Python objects that these marks begin.
_BYTES_PER_CHARACTER = 3
_BYTES_PER_MARK = {b",": 56, b"[": 256, b"{": 512, b'"': 112}
# Lists of numbers stay under this multiple of their text. Millions of tiny lists do not, and are
# slow to convert too, so they get only a share of the limit.
_USUAL_EXPANSION, _UNUSUAL_SHARE = 32, 1 / 8


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found = dict(pairs)
    if len(found) < len(pairs):
        [(name, _)] = collections.Counter(name for name, _ in pairs).most_common(1)
        raise ReadError(f'"{name}" is defined twice: remove one')
    return found


def _complex_parts(value: dict[str, Any]) -> list[Any] | None:
    parts = {name.lower(): part for name, part in value.items()}
    for names in _PART_NAMES:
        if len(value) == 2 and set(parts) == set(names):
            return [parts[name] for name in names]
    return None


def _number(text: str) -> complex | None:
    """The value of "(1+2j)", "1 + 2i" or "1.0 + 2.0im", if the text is such."""
    if not re.search(r"\d|nan|inf", text, re.I):  # Python would read a bare "j"
        return None
    tidy = re.sub(r"\s*([+-])\s*", r"\1", _IMAGINARY_UNIT.sub("j", text))
    try:
        return complex(tidy.replace("+-", "-"))
    except ValueError:
        return None


def _array(value: Any, strings: list[str], depth: int = 0) -> np.ndarray:
    """Each string that is read as a number is added to `strings`."""
    require_shallow(depth)
    if isinstance(value, str):
        if (number := _number(value)) is None:
            raise not_numbers(f"the text {value[:40]!r}")
        strings.append(value)
        return np.array(number if _IMAGINARY_UNIT.search(value) else number.real)
    if isinstance(value, dict):
        if (parts := _complex_parts(value)) is None:
            raise not_numbers(STRUCT)
        return as_complex(*(_array(part, strings, depth + 1) for part in parts))
    if not isinstance(value, list) or not any(isinstance(v, list | dict | str) for v in value):
        return np.array(value, float)  # null, which MATLAB writes for NaN, becomes NaN
    items = [_array(item, strings, depth + 1) for item in value]
    if all(item.shape == items[0].shape and item.dtype != object for item in items):
        return np.array(items)
    return cell_array(items)


def _load(value: Any) -> np.ndarray:
    strings: list[str] = []
    array = _array(value, strings)
    # Only complex numbers need quotes. Real ones in quotes are labels, or have lost a part.
    if strings and not any(map(_IMAGINARY_UNIT.search, strings)):
        raise not_numbers(f"the text {strings[0][:40]!r}")
    return array


def _fields(value: dict[str, Any]) -> dict[str, Entry]:
    return {name: _entry(item) for name, item in value.items()}


def _is_struct(value: Any) -> bool:
    return isinstance(value, dict) and _complex_parts(value) is None


def _entry(value: Any) -> Entry:
    if _is_struct(value):
        return struct_entry(lambda _: _fields(value))
    if isinstance(value, list) and value and all(map(_is_struct, value)):
        return struct_entry(lambda _: struct_array(list(map(_fields, value)), (len(value),)))
    first = value
    while isinstance(first, list) and first:
        first = first[0]
    is_text = isinstance(first, str) and (
        _number(first) is None or (first is value and not _IMAGINARY_UNIT.search(first))
    )
    return Entry(TEXT if is_text else NUMBERS, lambda _: _load(value))


def _require_room(data: bytes, budget: MemoryBudget) -> None:
    marks = sum(cost * data.count(mark) for mark, cost in _BYTES_PER_MARK.items())
    size = _BYTES_PER_CHARACTER * len(data) + marks
    if size > _USUAL_EXPANSION * len(data):
        lists = data.count(b"[") + data.count(b"{")
        what = f"the {lists:,} lists and objects of this JSON would take about"
        budget.require(size, what, _UNUSUAL_SHARE)
    budget.require(size, "the JSON would take about")


@contextlib.contextmanager
def entries(stream: BinaryIO, budget: MemoryBudget) -> Iterator[dict[str, Entry]]:
    data = stream.read()
    _require_room(data, budget)
    # A legacy code page garbles only text, which is never used, or else fails to parse.
    text = data.decode(json.detect_encoding(data), errors="replace")
    try:
        document = json.loads(text, parse_int=float, object_pairs_hook=_unique)
    except RecursionError:
        raise ReadError(f"its lists are nested deeper than the limit of {MAX_DEPTH}") from None
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        near = text[max(error.pos - 20, 0) : error.pos + 20]
        hint = "; the file is not Unicode, so save it as UTF-8" if "\ufffd" in text else ""
        raise ReadError(f"not valid JSON at {place}, near {near!r}: {error.msg}{hint}") from None
    if not isinstance(document, dict):
        raise ReadError('the JSON must be one object of variables, such as {"H1": [[1, 0]], ...}')
    yield _fields(document)
