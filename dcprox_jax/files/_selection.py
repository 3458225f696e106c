"""Picking from a variable: fields (sim.H), MATLAB's H{1} and H(:,:,2), and Python's H[0]."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from ._formats.entry import Entry, cell_array, is_vector
from ._limits import MemoryBudget, ReadError
from ._wording import dims, listing

_STEP = re.compile(r"[./](\w+)|\{([^{}]*)\}|\(([^()]*)\)|\[([^][]*)\]")
_SYNTAX = "write fields and indices as in sim.H, H{1}, H(:,:,1) or H[0]"

Node = Entry | np.ndarray  # the array holds numbers, arrays or entries


def _steps(path: str) -> Iterator[tuple[str, str]]:
    """The opening mark and the text of each step."""
    while path := path.strip():
        if (step := _STEP.match(path)) is None:
            raise ReadError(f"cannot read {path!r}: {_SYNTAX}")
        yield path[0], next(text for text in step.groups() if text is not None)
        path = path[step.end() :]


def _matlab_subscript(text: str, size: int) -> int | slice:
    if text == ":":
        return slice(None)
    bounds = [size if part.strip() == "end" else int(part) for part in text.split(":")]
    if not all(1 <= bound <= size for bound in (bounds[0], bounds[-1])):
        raise ReadError(f"{text} is outside 1:{size}; in () and {{}} indices count from 1")
    if len(bounds) == 1:
        return bounds[0] - 1
    first, step, last = (bounds[0], 1, bounds[1]) if len(bounds) == 2 else bounds
    if step < 1:
        raise ReadError(f"the step of {text} must be positive")
    return slice(first - 1, last, step)


def _matlab_index(a: np.ndarray, subscripts: list[str]) -> Any:
    if len(subscripts) == 1 and (a.dtype == object or is_vector(a)):
        a = a.ravel("F")
    if len(subscripts) < a.ndim:
        raise ReadError(f"the array is {dims(a.shape)}, so it takes {a.ndim} indices")
    a = a.reshape(a.shape + (1,) * (len(subscripts) - a.ndim))  # MATLAB drops these axes
    index = list(map(_matlab_subscript, subscripts, a.shape))
    if a.dtype != object and sum(isinstance(i, slice) for i in index) < 2:  # a vector keeps 2 axes
        index[:2] = [i if isinstance(i, slice) else slice(i, i + 1) for i in index[:2]]
    return a[tuple(index)]


def _python_subscript(text: str) -> Any:
    if text == "...":
        return ...
    bounds = [int(part) if part.strip() else None for part in text.split(":")]
    return slice(*bounds) if len(bounds) > 1 else int(text)


def _index(node: Node, mark: str, text: str, budget: MemoryBudget) -> Node:
    a: Any = node
    if isinstance(node, Entry):
        a = node.open(budget) if node.open else node.load(budget)
        a = cell_array([node]) if isinstance(a, dict) else a  # in MATLAB, s(1) is s
    if mark == "{" and a.dtype != object:
        raise ReadError("it is not a cell array: index it as in H(:,:,1) or H[0]")
    subscripts = [part.strip() for part in text.split(",")]
    try:
        if mark == "[":
            is_list = a.dtype == object and is_vector(a) and len(subscripts) == 1
            picked = (a.ravel() if is_list else a)[tuple(map(_python_subscript, subscripts))]
        else:
            picked = _matlab_index(a, subscripts)
    except ReadError:
        raise
    except IndexError as error:
        raise ReadError(f"the array is {dims(a.shape)}, so {error}; [] counts from 0") from None
    except (ValueError, TypeError):
        raise ReadError(f"cannot read the index {text!r}: {_SYNTAX}") from None
    return picked if isinstance(picked, Entry) else np.asarray(picked)


def _field(node: Node, name: str, budget: MemoryBudget) -> Node:
    inside = node.open(budget) if isinstance(node, Entry) and node.open else node
    if isinstance(inside, dict):
        if name not in inside:
            raise ReadError(f"there is no field {name}, only {listing(inside)}")
        return inside[name]
    if isinstance(inside, Entry) or inside.dtype != object:
        raise ReadError(f"it is not a struct, so it has no field {name}")
    return cell_array([_field(item, name, budget) for item in inside.flat]).reshape(inside.shape)


def _loaded(node: Node, budget: MemoryBudget) -> np.ndarray:
    if isinstance(node, Entry):
        return node.load(budget)
    if node.dtype != object:
        return node
    return cell_array([_loaded(item, budget) for item in node.flat]).reshape(node.shape)


def select(entry: Entry, path: str, budget: MemoryBudget) -> np.ndarray:
    """Follow `path`, such as "{2}.H(:,:,1)". A field of many structs gives a cell array."""
    node: Node = entry
    for mark, text in _steps(path):
        node = _field(node, text, budget) if mark in "./" else _index(node, mark, text, budget)
    return _loaded(node, budget)


def is_squeezed(name: str) -> bool:
    """Whether a MATLAB index such as H(1,:,:) drops one of the first two axes."""
    if (index := re.search(r"\(([^()]*)\)\s*$", name)) is None:
        return False
    is_range = [":" in text for text in index[1].split(",")]
    return sum(is_range) >= 2 and not all(is_range[:2])
