"""The loop that runs every method but DCProx, with a batching rule that skips finished instances.

Under plain `vmap` a while loop steps every instance until the slowest is done. Here the batch
gathers its unfinished instances into a tile, steps the tile, and gathers again once enough of the
tile has finished.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from . import platform
from .sharding import is_split_across_devices
from .tracing import standard_settings

State = TypeVar("State")


def _pack(arrays: list[Array]) -> tuple[dict[str, Array], Callable[..., list[Array]]]:
    """One table for each dtype, a row for each instance, so that a move compiles to few kernels."""
    columns: dict[str, list[Array]] = {}
    places = []
    for array in arrays:
        flat = array.reshape(len(array), -1)
        earlier = columns.setdefault(array.dtype.name, [])
        start = sum(piece.shape[1] for piece in earlier)
        places.append((array.dtype.name, start, start + flat.shape[1], array.shape[1:]))
        earlier.append(flat)

    def unpack(tables: dict[str, Array]) -> list[Array]:
        return [tables[k][:, a:b].reshape(len(tables[k]), *shape) for k, a, b, shape in places]

    return {name: jnp.hstack(pieces) for name, pieces in columns.items()}, unpack


def _regrouping_loop(
    advance: Callable[[list[Any], list[Array]], list[Array]],
    data: list[Any],
    batched: list[bool],
    state: list[Array],
    tile: int,
) -> list[Array]:
    """Run a batch to its end. The last entry of `state` says which instances are running."""
    batch = len(state[-1])
    own_data, unpack_data = _pack([a for a, own in zip(data, batched, strict=True) if own])
    tables, unpack = _pack(state)
    step_tile = jax.vmap(advance, ([0 if own else None for own in batched], 0))

    def run_tile(tables: dict[str, Array]) -> dict[str, Array]:
        running = unpack(tables)[-1]
        # Finished instances fill the spare places. Unlike copies, they start no inner loops.
        count = jnp.cumsum(running, dtype=jnp.int32)
        place = jnp.arange(tile, dtype=jnp.int32)
        counts = jnp.hstack([count, count[-1] + jnp.cumsum(~running, dtype=jnp.int32)])
        rows = jnp.searchsorted(counts, place + 1).astype(jnp.int32) % batch
        own = iter(unpack_data({name: table[rows] for name, table in own_data.items()}))
        tile_data = [next(own) if is_own else a for a, is_own in zip(data, batched, strict=True)]
        leave_at = jnp.where(jnp.sum(running) > tile, tile // 2, 0)

        def step(old: list[Array]) -> list[Array]:
            keep = jax.vmap(jnp.where)
            return [
                keep(old[-1], a, b) for a, b in zip(step_tile(tile_data, old), old, strict=True)
            ]

        members = unpack({name: table[rows] for name, table in tables.items()})
        members = jax.lax.while_loop(lambda s: jnp.sum(s[-1]) > leave_at, step, members)
        return {name: tables[name].at[rows].set(new) for name, new in _pack(members)[0].items()}

    return unpack(jax.lax.while_loop(lambda t: jnp.any(unpack(t)[-1]), run_tile, tables))


def run(
    running: Callable[[State], Array],
    step: Callable[[State], State],
    start: State,
    *,
    entries: int,
    cpu_tile: int,
) -> State:
    """`lax.while_loop`, without derivatives.

    On CPU a tile holds `cpu_tile` instances of 4×4 matrices, and fewer as the `entries` of a matrix
    grow. Cheap steps want a large tile, to share the cost of each kernel call. Costly ones want a
    small tile, since the last one is mostly empty.
    """
    leaves, structure = jax.tree.flatten(start)

    def flat_step(*leaves: Array) -> list[Array]:
        state = step(jax.tree.unflatten(structure, leaves))
        return [*jax.tree.leaves(state), running(state)]

    # Tracing turns whatever the step closes over into data that can be gathered with the state.
    traced = jax.make_jaxpr(flat_step)(*leaves)
    program = traced.jaxpr

    def advance(data: list[Any], state: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(program, data, *state[:-1])

    @standard_settings
    def plain(data: list[Any], state: list[Array]) -> list[Array]:
        return jax.lax.while_loop(lambda s: s[-1], lambda s: advance(data, s), state)

    loop = jax.custom_batching.custom_vmap(plain)

    @loop.def_vmap
    @standard_settings
    def _(batch: int, batched: Any, data: list[Any], state: list[Array]) -> Any:
        pairs = zip(state, batched[1], strict=True)
        shaped = [a if own else jnp.broadcast_to(a, (batch, *a.shape)) for a, own in pairs]
        tile = platform.tile_size(batch, entries, cpu_tile)
        if batch <= tile or is_split_across_devices((data, state)):
            axes = [0 if own else None for own in batched[0]]
            return jax.vmap(plain, (axes, 0))(data, shaped), [True] * len(state)
        return _regrouping_loop(advance, data, batched[0], shaped, tile), [True] * len(state)

    result = loop([jnp.asarray(a) for a in traced.consts], [*leaves, running(start)])
    return jax.tree.unflatten(structure, result[:-1])
