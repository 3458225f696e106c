"""A result as CSV: a row for each instance or, for a region, for each point of each instance."""

import csv
import io
from collections.abc import Mapping
from typing import Any, BinaryIO

import numpy as np

from dcprox_jax import Status

# Fields with an entry for each user, and the stem of their columns.
_PER_USER = {"rates": "rate", "weights": "weight", "order": "order", "powers": "power"}
_LAST_COLUMNS = ("converged", "status_name", "format_version", "power", "power_db")


def _index_names(stem: str, count: int) -> list[str]:
    return [stem] if count == 1 else [f"{stem}_{k}" for k in range(count)]


def _columns(fields: Mapping[str, Any]) -> dict[str, np.ndarray]:
    batch = fields["status"].shape
    rows = fields["rates"].shape[:-1] if "rates" in fields else batch
    names = _index_names("index", len(batch)) + _index_names("point", len(rows) - len(batch))
    columns = dict(zip(names, np.indices(rows), strict=True))
    values = {
        **fields,
        "converged": fields["converged"].astype(int),
        "status_name": np.array([status.name for status in Status])[fields["status"], ...],
    }
    first_user = 0 if "share" in fields else 1  # R₀ is the rate of a common message
    last = {name: values.pop(name) for name in _LAST_COLUMNS if name in values}
    for name, a in (values | last).items():
        if isinstance(a, tuple):
            continue
        if name in _PER_USER:
            users = enumerate(np.moveaxis(a, -1, 0), first_user)
            columns |= {f"{_PER_USER[name]}{k}": column for k, column in users}
        elif a.shape in ((), batch, rows) or name in last:
            padded = np.expand_dims(a, tuple(range(a.ndim, len(rows))))
            columns[name] = np.broadcast_to(padded, rows)
    return columns


def write_table(stream: BinaryIO, fields: Mapping[str, Any]) -> None:
    columns = _columns(fields)
    text = io.TextIOWrapper(stream, "ascii", newline="")
    table = csv.writer(text)
    table.writerow(columns)
    table.writerows(zip(*(np.ravel(column).tolist() for column in columns.values()), strict=True))
    text.detach()
