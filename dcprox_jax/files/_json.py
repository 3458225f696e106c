"""JSON: one object of nested lists, with `{"re": ..., "im": ...}` for complex data."""

import collections
import contextlib
import functools
import json
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from ._entry import NUMBERS, TEXT, Allowance, Entry, Refusal, cell_array, not_numbers

_PART_NAMES = (("re", "im"), ("real", "imag"))
_OBJECT = 'an object that is not {"re": ..., "im": ...}'


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found = dict(pairs)
    if len(found) < len(pairs):
        [(name, _)] = collections.Counter(name for name, _ in pairs).most_common(1)
        raise Refusal(f'"{name}" is defined twice: remove one')
    return found


def _complex_parts(value: dict[str, Any]) -> list[Any] | None:
    parts = {name.lower(): part for name, part in value.items()}
    for names in _PART_NAMES:
        if len(value) == 2 and set(parts) == set(names):
            return [parts[name] for name in names]
    return None


def _join(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    if real.shape != imaginary.shape or real.dtype != float or imaginary.dtype != float:
        raise Refusal("its real and imaginary parts must be real rectangular arrays of one shape")
    joined = real.astype(complex)
    joined.imag = imaginary
    return joined


def _array(value: Any) -> np.ndarray:
    if isinstance(value, str):
        raise not_numbers(f"the text {value[:40]!r}")
    if isinstance(value, dict):
        if (parts := _complex_parts(value)) is None:
            raise not_numbers(_OBJECT)
        return _join(*map(_array, parts))
    if not isinstance(value, list) or not any(isinstance(v, list | dict | str) for v in value):
        return np.array(value, float)  # null, which MATLAB writes for NaN, becomes NaN
    items = [_array(item) for item in value]
    if all(item.shape == items[0].shape and item.dtype != object for item in items):
        return np.array(items)
    return cell_array(items)


def _holds(value: Any) -> str:
    while isinstance(value, list) and value:
        value = value[0]
    if isinstance(value, dict) and _complex_parts(value) is None:
        return _OBJECT
    return TEXT if isinstance(value, str) else NUMBERS


def _load(value: Any, allowance: Allowance) -> np.ndarray:
    return _array(value)  # JSON does not expand, so the limit on the file is enough


@contextlib.contextmanager
def entries(stream: BinaryIO) -> Iterator[dict[str, Entry]]:
    data = stream.read()
    # A legacy code page garbles only text, which is never used, or else fails to parse.
    text = data.decode(json.detect_encoding(data), errors="replace")
    try:
        document = json.loads(text, parse_int=float, object_pairs_hook=_unique)
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        near = text[max(error.pos - 20, 0) : error.pos + 20]
        hint = "; the file is not Unicode, so save it as UTF-8" if "\ufffd" in text else ""
        raise Refusal(f"not valid JSON at {place}, near {near!r}: {error.msg}{hint}") from None
    if not isinstance(document, dict):
        raise Refusal('the JSON must be one object of variables, such as {"H1": [[1, 0]], ...}')
    yield {name: Entry(_holds(v), functools.partial(_load, v)) for name, v in document.items()}
