"""HDF5: plain, or as MATLAB v7.3, which marks each array with a class and reverses its axes."""

import contextlib
import functools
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
    unloadable,
)

_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_CLASSES = ["double", "single", "logical", "cell", "canonical empty", *_INTEGERS]
_HOLDS = dict.fromkeys(_CLASSES, NUMBERS) | {"char": TEXT, "struct": STRUCT}
_PART_NAMES = (("real", "imag"), ("re", "im"), ("r", "i"))


def _matlab_class(node: Any) -> str | None:
    name = node.attrs.get("MATLAB_class")
    return name.decode("latin1") if isinstance(name, bytes) else name


def _is_complex_record(dtype: np.dtype) -> bool:
    return tuple(name.lower() for name in dtype.names or ()) in _PART_NAMES


def _is_references(node: Any) -> bool:
    return hasattr(node, "dtype") and "ref" in (node.dtype.metadata or {})


def _holds(node: Any) -> str:
    if (name := _matlab_class(node)) is not None:
        return _HOLDS.get(name, f"a MATLAB {name}")
    if hasattr(node, "keys"):
        return STRUCT
    if not hasattr(node, "shape") or node.shape is None:
        return "no data"
    if node.dtype.kind in "biufc" or _is_complex_record(node.dtype):
        return NUMBERS
    return TEXT if node.dtype.kind in "SO" else f"data of type {node.dtype}"


def _read(dataset: Any, budget: MemoryBudget) -> np.ndarray:
    if dataset.external or dataset.is_virtual:
        raise ReadError("its data is kept in another file")
    in_parts = _is_complex_record(dataset.dtype)
    if not (in_parts or dataset.dtype.kind in "biufc" or _is_references(dataset)):
        raise not_numbers(f"data of type {dataset.dtype}")
    budget.reserve(dataset.shape, in_parts or dataset.dtype.kind == "c")
    data = np.asarray(dataset[()])
    return as_complex(*(data[name] for name in dataset.dtype.names)) if in_parts else data


def _read_sparse(group: Any, budget: MemoryBudget) -> np.ndarray:
    starts = _read(group["jc"], budget).ravel().astype(np.int64)
    shape = int(group.attrs["MATLAB_sparse"]), len(starts) - 1
    values = _read(group["data"], budget).ravel() if "data" in group else np.zeros(0)
    budget.reserve(shape, np.iscomplexobj(values))
    dense, counts = np.zeros(shape, values.dtype), np.diff(starts)
    if not 0 <= starts[0] <= starts[-1] <= len(values) or np.any(counts < 0):
        raise ValueError("the columns of a sparse matrix are out of order")
    if used := starts[-1]:
        rows = _read(group["ir"], budget).ravel()
        dense[rows[:used], np.repeat(np.arange(shape[1]), counts)] = values[:used]
    return dense


def _linked(node: Any, budget: MemoryBudget) -> np.ndarray:
    """The nodes that an array of references points to, in MATLAB's shape."""
    links = _read(node, budget).T
    return cell_array([node.file[link] for link in links.flat]).reshape(links.shape)


def _load(node: Any, budget: MemoryBudget, depth: int = 0) -> np.ndarray:
    require_shallow(depth)
    if (holds := _holds(node)) != NUMBERS:
        raise not_numbers(f"a cell with {holds}" if depth else holds)
    if _matlab_class(node) is None:
        return _read(node, budget)
    if "MATLAB_sparse" in node.attrs:
        return _read_sparse(node, budget)
    if node.attrs.get("MATLAB_empty", 0):
        return np.zeros((0, 0))  # the dataset holds the shape, not values
    if not _is_references(node):
        return _read(node, budget).T
    cells = _linked(node, budget)
    return cell_array([_load(c, budget, depth + 1) for c in cells.flat]).reshape(cells.shape)


def _open_cell(node: Any, budget: MemoryBudget) -> np.ndarray:
    cells = _linked(node, budget)
    return cell_array([_entry(cell) for cell in cells.flat]).reshape(cells.shape)


def _attributes(group: Any) -> Iterator[tuple[str, Entry]]:
    """Plain files often keep their scalars, such as the noise variance, as attributes."""

    def entry(name: str) -> Entry:
        return Entry(NUMBERS, lambda _: np.asarray(group.attrs[name]), identity=(group.id, name))

    for name in group.attrs:
        if not name.startswith("MATLAB_") and group.attrs.get_id(name).dtype.kind in "biufc":
            yield name, entry(name)


def _follow(group: Any, path: str, depth: int = 0) -> Any:
    """The node at `path`, through soft links, or None. Unlike h5py, this opens no other file."""
    import h5py

    node = group.file["/"] if path.startswith("/") else group
    for name in (name for name in path.split("/") if name not in ("", ".")):
        link = node.get(name, getlink=True) if hasattr(node, "keys") else None
        if isinstance(link, h5py.SoftLink) and depth < MAX_DEPTH:
            node = _follow(node, link.path, depth + 1)
        else:
            node = node[name] if isinstance(link, h5py.HardLink) else None
    return node


def _open_group(group: Any, budget: MemoryBudget) -> Any:
    nodes = {name: _follow(group, name) for name in group if not name.startswith("#")}
    if _matlab_class(group) is not None:
        # In a struct array, each field is an array of references with no class of its own.
        if not nodes or not all(_is_references(n) and not _matlab_class(n) for n in nodes.values()):
            return {name: _entry(node) for name, node in nodes.items()}
        columns = [_open_cell(node, budget) for node in nodes.values()]
        rows = zip(*(column.ravel("F") for column in columns), strict=True)
        return struct_array([dict(zip(nodes, row, strict=True)) for row in rows], columns[0].shape)
    found = dict(_attributes(group))
    for name, node in nodes.items():
        found[name] = _entry(node)
        if found[name].holds == NUMBERS and _matlab_class(node) is None:
            found |= {f"{name}.{key}": entry for key, entry in _attributes(node)}
    return found


def _entry(node: Any) -> Entry:
    if node is None:
        return unloadable("a link that is broken or leads to another file")
    if "OCTAVE_NEW_FORMAT" in node.attrs:
        raise ReadError("Octave's own HDF5 layout is not read: save it again with -v7")
    holds = _holds(node)
    if holds == STRUCT:
        # An empty MATLAB struct is a dataset, not a group.
        return struct_entry(
            lambda a: _open_group(node, a) if hasattr(node, "keys") else {}, node.id
        )
    is_cell = holds == NUMBERS and _is_references(node)
    open_it = functools.partial(_open_cell, node) if is_cell else None
    return Entry(holds, functools.partial(_load, node), open_it, identity=node.id)


@contextlib.contextmanager
def entries(stream: BinaryIO, budget: MemoryBudget) -> Iterator[dict[str, Entry]]:
    try:
        import h5py
    except ImportError:
        raise ReadError(
            "HDF5 and MATLAB v7.3 files need h5py: run `pip install h5py`, or in MATLAB save with "
            "-v7"
        ) from None
    with h5py.File(stream, "r") as file:
        yield _open_group(file["/"], budget)
