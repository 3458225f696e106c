"""Rearranging stacks of matrices, such as an array of shape (carriers, users, rows, columns).

A "table" is a NumPy array of indices. It is known while tracing, so it costs nothing to compute.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .basics import LARGE, adjoint, matmul, namespace, total

T = TypeVar("T")

NOTHING = -1  # an index that `take` turns into a zero
_MOST_UNROLLED = 8


def take(a: Any, table: np.ndarray, axis: int = 0) -> Any:
    """`a[table]` along an axis of a NumPy or JAX array. Simple tables need no gather."""
    xp, flat = namespace(a), np.maximum(table.ravel(), 0)
    before, after = a.shape[:axis], a.shape[axis + 1 :]
    if xp is np:
        taken = np.take(a, flat, axis)
    elif np.all(flat == flat[0]):
        one = jax.lax.slice_in_dim(a, flat[0], flat[0] + 1, axis=axis)
        taken = jnp.broadcast_to(one, (*before, len(flat), *after))
    elif np.all(np.diff(flat) == 1):
        taken = jax.lax.slice_in_dim(a, flat[0], flat[-1] + 1, axis=axis)
    elif np.all(np.diff(flat) == -1):
        taken = jax.lax.rev(jax.lax.slice_in_dim(a, flat[-1], flat[0] + 1, axis=axis), (axis,))
    else:
        others = tuple(i for i in range(a.ndim) if i != axis)
        numbers = jax.lax.GatherDimensionNumbers(others, (axis,), (axis,))
        rows, sizes = flat[:, None].astype(np.int32), (*before, 1, *after)
        taken = jax.lax.gather(a, rows, numbers, sizes, mode="promise_in_bounds")
    taken = taken.reshape(*before, *table.shape, *after)
    if np.all(table != NOTHING):
        return taken
    return xp.where((table != NOTHING).reshape(*table.shape, *[1] * len(after)), taken, 0)


def inverse_table(table: np.ndarray, count: int) -> np.ndarray:
    """Row i lists where, in the flattened table, the number i occurs."""
    flat = table.ravel()
    places = np.argsort(flat, kind="stable")[np.sum(flat == NOTHING) :]
    owners = flat[places]
    rank = np.arange(len(places)) - np.searchsorted(owners, owners)
    inverse = np.full((count, rank.max() + 1), NOTHING)
    inverse[owners, rank] = places
    return inverse


def add_up(a: Any, axis: int) -> Any:
    """The sum over one of the axes before the matrix's two."""
    count = a.shape[axis]
    if count == 1:
        return a.squeeze(axis)
    if count <= _MOST_UNROLLED and min(a.shape[-2:]) >= LARGE and isinstance(a, Array):
        # XLA would fuse one sum with the product before it, and run that several times slower.
        return total(jnp.unstack(a, axis=axis))
    return a.sum(axis)


def summed_overlaps(left: Array, right: Array) -> Array:
    """Σ LᴴR over axis −3. For large matrices that is one long product."""
    if min(left.shape[-2:]) < LARGE:
        return add_up(matmul(adjoint(left), right), -3)
    left, right = (a.reshape(*a.shape[:-3], -1, a.shape[-1]) for a in (left, right))
    return matmul(adjoint(left), right)


def beside(matrices: Sequence[Array]) -> Array:
    """Join matrices side by side, broadcasting their leading axes."""
    leading = np.broadcast_shapes(*(a.shape[:-2] for a in matrices))
    return jnp.concatenate([jnp.broadcast_to(a, (*leading, *a.shape[-2:])) for a in matrices], -1)


def padded_stack(matrices: Sequence[Array]) -> Array:
    """Stack matrices, with zero rows below the shorter ones."""
    rows = max(map(len, matrices))
    return jnp.stack(
        [a if len(a) == rows else jnp.pad(a, ((0, rows - len(a)), (0, 0))) for a in matrices]
    )


def in_a_row(stack: Array) -> Array:
    """Join matrices side by side: (..., count, rows, columns) → (..., rows, count · columns)."""
    *leading, count, rows, columns = stack.shape
    return jnp.swapaxes(stack, -3, -2).reshape(*leading, rows, count * columns)


def cut_row(row: Array, count: int) -> Array:
    """The inverse of `in_a_row`."""
    return jnp.swapaxes(row.reshape(*row.shape[:-1], count, -1), -3, -2)


def grouped(items: Iterable[T], key: Callable[[T], Hashable]) -> list[list[T]]:
    """The items with each key, in the order in which the keys first occur."""
    groups: dict[Hashable, list[T]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return list(groups.values())


def all_rows(blocks: Array) -> Array:
    """Put users' matrices above one another: (..., users, rows, n) → (..., users · rows, n)."""
    return blocks.reshape(*blocks.shape[:-3], -1, blocks.shape[-1])


def by_user(rows: Array, users: int) -> Array:
    """The inverse of `all_rows`."""
    return rows.reshape(*rows.shape[:-2], users, -1, rows.shape[-1])
