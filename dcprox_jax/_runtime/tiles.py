"""Bounding the scratch memory of a function under `vmap`, by taking the batch a tile at a time."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .sharding import is_split_across_devices
from .tracing import standard_settings

T = TypeVar("T")
Flat = Callable[[list[Array]], list[Array]]

MOST_TILE_BYTES = 2**31
# Compiled for a GPU, forming a Jacobian takes up to this many times its largest array.
_COPIES_OF_LARGEST = 6
# A small matrix product and its derivative are these and then a sum, which is all that XLA stores.
_NEVER_STORED = "broadcast_in_dim", "mul", "add_any"


def _largest_array(program: Any) -> int:
    """In bytes, over every value that a jaxpr computes, and the jaxprs inside it."""
    stored = (step for step in program.eqns if step.primitive.name not in _NEVER_STORED)
    values = (value.aval for step in stored for value in step.outvars)
    sizes = (a.size * a.dtype.itemsize for a in values if isinstance(a, jax.core.ShapedArray))
    parameters = jax.tree.leaves([step.params for step in program.eqns])
    return max([1, *sizes, *(_largest_array(p) for p in parameters if hasattr(p, "eqns"))])


def in_groups_of(most: int, count: int, function: Callable[[Array], T]) -> T:
    """`function(arange(count))`, from at most `most` indices at a time. Results have a row each."""
    groups = math.ceil(count / most)
    # The last group is filled with repeats, so that one program serves every group.
    members = jnp.arange(groups * math.ceil(count / groups)).reshape(groups, -1) % count
    pieces = jax.lax.map(function, members)
    return jax.tree.map(lambda a: a.reshape(members.size, *a.shape[2:])[:count], pieces)


def _tiled(function: Flat, bytes_each: int) -> Flat:
    tiled = jax.custom_batching.custom_vmap(standard_settings(function))
    tile = max(MOST_TILE_BYTES // bytes_each, 1)

    @tiled.def_vmap
    @standard_settings
    def _(size: int, batched: list[list[bool]], arrays: list[Array]) -> Any:
        (is_own,) = batched
        at_once = jax.vmap(function, ([0 if own else None for own in is_own],))

        def in_turn(arrays: list[Array]) -> list[Array]:
            def one_tile(rows: Array) -> list[Array]:
                pairs = zip(arrays, is_own, strict=True)
                return at_once([a[rows] if own else a for a, own in pairs])

            return in_groups_of(tile, size, one_tile)

        whole = at_once if size <= tile or is_split_across_devices(arrays) else in_turn
        # To a further `vmap`, this batch is one instance.
        results = _tiled(whole, min(size, tile) * bytes_each)(arrays)
        return results, [True] * len(results)

    return tiled


def in_tiles(function: Callable[[], list[Array]]) -> list[Array]:
    """`function()`, for one that needs far more scratch than its results.

    Under `vmap` it is applied to as many instances at a time as fit in `MOST_TILE_BYTES`. Its
    own derivatives take the whole batch at once.
    """
    # Tracing turns whatever the function closes over into data that can be cut into tiles.
    traced = jax.make_jaxpr(function)()
    program = traced.jaxpr
    bytes_each = _COPIES_OF_LARGEST * _largest_array(program)

    def evaluate(data: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(program, data)

    tiled = jax.custom_jvp(_tiled(evaluate, bytes_each))
    tiled.defjvp(standard_settings(lambda data, tangents: jax.jvp(evaluate, data, tangents)))
    return tiled([jnp.asarray(a) for a in traced.consts])
