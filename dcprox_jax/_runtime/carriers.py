"""Working through many carriers a few at a time, so that scratch arrays stay small."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

from . import platform
from .tiles import in_groups_of

T = TypeVar("T")


def in_groups(function: Callable[..., T], *arrays: Any, entries: int) -> T:
    """`function(*arrays)`, which must treat each carrier, along the leading axis, by itself."""
    carriers, most = len(jax.tree.leaves(arrays)[0]), platform.full_chunk(entries)
    if carriers <= most:
        return function(*arrays)
    return in_groups_of(most, carriers, lambda i: function(*jax.tree.map(lambda a: a[i], arrays)))
