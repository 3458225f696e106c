"""MATLAB v7.3 files, which are HDF5 with every array's axes reversed."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from ._entry import NUMBERS, TEXT, Allowance, Entry, Refusal, cell_array, not_numbers

_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_CLASSES = ["double", "single", "logical", "cell", "canonical empty", *_INTEGERS]
_HOLDS = dict.fromkeys(_CLASSES, NUMBERS) | {"char": TEXT}


def _holds(node: Any) -> str:
    name = node.attrs.get("MATLAB_class", "variable of no class")
    name = name.decode("latin1") if isinstance(name, bytes) else str(name)
    return _HOLDS.get(name, f"a MATLAB {name}")


def _read(dataset: Any, allowance: Allowance) -> np.ndarray:
    if dataset.external or dataset.is_virtual:
        raise Refusal("its data is kept in another file")
    is_complex = dataset.dtype.names == ("real", "imag")
    if not is_complex and dataset.dtype.kind not in "biufcO":
        raise not_numbers(f"data of type {dataset.dtype}")
    allowance.spend(dataset.shape, is_complex)
    data = np.asarray(dataset[()])
    if not is_complex:
        return data
    joined = data["real"].astype(np.result_type(data["real"], np.complex64))
    joined.imag = data["imag"]
    return joined


def _read_sparse(group: Any, allowance: Allowance) -> np.ndarray:
    starts = _read(group["jc"], allowance).ravel().astype(np.int64)
    shape = int(group.attrs["MATLAB_sparse"]), len(starts) - 1
    values = _read(group["data"], allowance).ravel() if "data" in group else np.zeros(0)
    allowance.spend(shape, np.iscomplexobj(values))
    dense, counts = np.zeros(shape, values.dtype), np.diff(starts)
    if not 0 <= starts[0] <= starts[-1] <= len(values) or np.any(counts < 0):
        raise ValueError("the columns of a sparse matrix are out of order")
    if used := starts[-1]:
        rows = _read(group["ir"], allowance).ravel()
        dense[rows[:used], np.repeat(np.arange(shape[1]), counts)] = values[:used]
    return dense


def _load(node: Any, allowance: Allowance) -> np.ndarray:
    if (holds := _holds(node)) != NUMBERS:
        raise not_numbers(holds)
    if "MATLAB_sparse" in node.attrs:
        return _read_sparse(node, allowance)
    if node.attrs.get("MATLAB_empty", 0):
        return np.zeros((0, 0))  # the dataset holds the shape, not values
    data = _read(node, allowance).T
    if data.dtype != object:
        return data
    return cell_array([_load(node.file[link], allowance) for link in data.flat]).reshape(data.shape)


@contextlib.contextmanager
def entries(stream: BinaryIO) -> Iterator[dict[str, Entry]]:
    try:
        import h5py
    except ImportError:
        raise Refusal(
            "a MATLAB v7.3 file needs h5py: run `pip install h5py`, or save it again with -v7"
        ) from None
    with h5py.File(stream, "r") as file:
        own = [name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)]
        nodes = {name: file[name] for name in own if not name.startswith("#")}
        yield {name: Entry(_holds(n), functools.partial(_load, n)) for name, n in nodes.items()}
