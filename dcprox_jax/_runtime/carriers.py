"""Working through many carriers a few at a time, so that scratch arrays stay small."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from . import platform

T = TypeVar("T")


def in_groups(function: Callable[..., T], *arrays: Any, entries: int) -> T:
    """`function(*arrays)`, which must treat each carrier, along the leading axis, by itself."""
    carriers = len(jax.tree.leaves(arrays)[0])
    groups = math.ceil(carriers / platform.full_chunk(entries))
    if groups == 1:
        return function(*arrays)
    # The last group is filled with repeats, so that one program serves every group.
    members = jnp.arange(groups * math.ceil(carriers / groups)).reshape(groups, -1) % carriers
    pieces = jax.lax.map(lambda i: function(*jax.tree.map(lambda a: a[i], arrays)), members)
    return jax.tree.map(lambda a: a.reshape(members.size, *a.shape[2:])[:carriers], pieces)
