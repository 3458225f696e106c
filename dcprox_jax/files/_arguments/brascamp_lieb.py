"""The maps and caps of a Brascamp–Lieb problem, from cell arrays, lists or stacked arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._formats.entry import is_vector
from .catalogue import Labelled
from .layout import Argument, ShapeError


def _items(label: str, a: np.ndarray, last: bool) -> list[np.ndarray]:
    if a.size == 0:
        raise ShapeError(f"{label} is empty")
    if a.dtype != object:
        return [a] if a.ndim <= 2 else list(np.moveaxis(a, 2 if last else 0, 0))
    if not is_vector(a):
        raise ShapeError(f"{label} must be a list of matrices, not a table of them")
    return list(a.flat)


def _table(maps: Labelled, blocks: int, last: bool) -> list[list[np.ndarray]]:
    """The maps Aᵢⱼ, with a row for each block i. `last` says that matrix axes come first."""
    label, a = maps
    if a.dtype == object and a.ndim == 2 and all(cell.dtype != object for cell in a.flat):
        rows = [list(row) for row in a]
    else:
        rows = [_items(label, row, last) for row in _items(label, a, last)]
    if len({len(row) for row in rows}) > 1:
        raise ShapeError(f"the rows of {label} hold different numbers of maps")
    if 1 in (len(rows), len(rows[0])) and len(rows[0]) == blocks:  # a row or a column will do
        rows = [list(column) for column in zip(*rows, strict=True)]
    if len(rows) != blocks:
        raise ShapeError(f"{label} has {len(rows)} rows of maps, but there are {blocks} caps")
    return rows


def slots(found: Mapping[str, Labelled], last: bool) -> dict[str, Argument]:
    caps = _items(*found["caps"], last)
    table = _table(found["maps"], len(caps), last)
    result = {}
    for i, (cap, row) in enumerate(zip(caps, table, strict=True)):
        n = f"the size of block {i + 1}"
        result[f"cap_{i}"] = Argument(Labelled(f"cap {i + 1} of {len(caps)}", cap), (n, n))
        for j, a in enumerate(row):
            label = f"the map in row {i + 1}, column {j + 1}"
            result[f"map_{i}_{j}"] = Argument(
                Labelled(label, a), (f"the size of output {j + 1}", n)
            )
    return result | {
        "alpha": Argument(found["alpha"], (len(table[0]),)),
        "beta": Argument(found["beta"], (len(table),)),
        "rho": Argument(found["rho"], ()),
    }


def arguments(arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """What `BrascampLieb` takes, from the arranged slots."""
    rows, columns = range(arrays["beta"].shape[-1]), range(arrays["alpha"].shape[-1])
    return {
        "maps": [[arrays[f"map_{i}_{j}"] for j in columns] for i in rows],
        "caps": [arrays[f"cap_{i}"] for i in rows],
        **{name: arrays[name] for name in ("alpha", "beta", "rho")},
    }
