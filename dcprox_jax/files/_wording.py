"""Shapes, lists and numbers as messages show them."""

from collections.abc import Iterable
from typing import Any

import numpy as np

_NAMES_LISTED = 12


def dims(shape: Iterable[int]) -> str:
    """A shape as in 2×4."""
    return "×".join(map(str, shape))


def listing(names: Iterable[str]) -> str:
    names = list(names)
    more = f" and {len(names) - _NAMES_LISTED} more" if len(names) > _NAMES_LISTED else ""
    return ", ".join(names[:_NAMES_LISTED]) + more or "no variables"


def numbers(values: Any) -> str:
    """A few values in full, or the range of many."""
    values = np.ravel(values)
    if values.size <= _NAMES_LISTED:
        return ", ".join(f"{value:.6g}" for value in values.tolist())
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    return f"{values.size:,} values from {low:.6g} to {high:.6g}"


def flag(role: str) -> str:
    return "--interference" if role == "g_limit" else "--" + role.replace("_", "-")
