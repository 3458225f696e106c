"""While loops whose batching rule skips the instances that have finished.

Under plain `vmap` a while loop steps every instance until the slowest is done. Here the batch
gathers its unfinished instances into a "tile", which is a sub-batch of fixed size. It steps the
tile, and gathers again once a quarter of the tile has finished.

Inside, a step is a function of two flat lists of arrays: the data that it closes over, and the
state. The last entry of the state is a flag that says whether the instance is still running.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from . import platform
from .rows import set_rows
from .sharding import is_split_across_devices, varying_alike
from .tiles import MOST_TILE_BYTES
from .tracing import standard_settings

State = TypeVar("State")
Loop = Callable[[list[Any], list[Array]], list[Array]]  # from data and a state to a later state

_SERIAL_TILE = 16  # instances: enough serial factorisations to dwarf the cost of gathering them


class Solver(Protocol[State]):
    """An iterative method for one instance. Its state is a pytree of fixed shapes."""

    def step(self, state: State, /) -> State: ...

    def terminate(self, state: State, /) -> Array: ...


class _Pending(NamedTuple):
    """The state of a loop that takes one step, or none."""

    is_due: Array
    state: Any


def _once(step: Callable[[State], State]) -> Callable[[_Pending], _Pending]:
    return lambda old: _Pending(is_due=old.is_due & False, state=step(old.state))


def only_if(condition: Array, step: Callable[[State], State], state: State) -> State:
    """Unlike `lax.cond`, this skips the step under `vmap` too, once no instance needs it."""
    start = varying_alike(_Pending(condition, state))
    return jax.lax.while_loop(lambda pending: pending.is_due, _once(step), start).state


class _Counted(NamedTuple):
    state: Any
    steps: Array


def scan_while(
    running: Callable[[State], Array], step: Callable[[State], State], state: State, length: int
) -> State:
    """A `lax.scan` of steps while `running`, which must turn false within `length` of them.

    It scans over runs of steps, so once finished it tests `running` only about √length times more.
    On a GPU each test waits for the host.
    """
    runs = math.isqrt(length) + 1

    def run(state: State, _: None) -> tuple[State, None]:
        return jax.lax.while_loop(
            lambda old: running(old.state) & (old.steps < runs),
            lambda old: _Counted(step(old.state), old.steps + 1),
            varying_alike(_Counted(state, jnp.int32(0))),
        ).state, None

    return jax.lax.scan(run, varying_alike(state), length=runs)[0]


def _step_together(
    advance: Loop, data: list[Any], batched: list[bool], state: list[Array], until: Array | int = 0
) -> list[Array]:
    """Step a batch `until` no more than this many instances are running. The rest keep their state.

    Each entry of `state` has the batch on its first axis, as have the `data` marked in `batched`.
    `vmap` of a while loop would do the same, but traces the step at least twice, and so the step of
    a loop inside it four times.
    """

    def step(old: list[Array]) -> list[Array]:
        new = jax.vmap(advance, (_axes(batched), 0))(data, old)
        return [jax.vmap(jnp.where)(old[-1], a, b) for a, b in zip(new, old, strict=True)]

    return jax.lax.while_loop(lambda s: jnp.sum(s[-1], dtype=jnp.int32) > until, step, state)


def _regrouping_loop(
    advance: Loop, data: list[Any], batched: list[bool], state: list[Array], tile: int
) -> list[Array]:
    """`_step_together` to the end, `tile` instances at a time."""

    def run_tile(state: list[Array]) -> list[Array]:
        # The rows of the first `tile` running instances. If there are too few, finished ones fill
        # the spare places: unlike copies, they start no inner loops.
        _, rows = jax.lax.top_k(state[-1].astype(jnp.float32), tile)
        tile_data = [a[rows] if own else a for a, own in zip(data, batched, strict=True)]
        regroup_at = jnp.where(jnp.sum(state[-1], dtype=jnp.int32) > tile, 3 * tile // 4, 0)
        members = _step_together(advance, tile_data, batched, [a[rows] for a in state], regroup_at)
        return [set_rows(a, rows, new) for a, new in zip(state, members, strict=True)]

    return jax.lax.while_loop(lambda state: jnp.any(state[-1]), run_tile, state)


def _axes(batched: list[bool]) -> list[int | None]:
    """The `in_axes` of `vmap`."""
    return [0 if own else None for own in batched]


def _merge_axes(a: Array, has_outer: bool, has_inner: bool, shape: tuple[int, ...]) -> Array:
    """Join two batch axes into one, adding either that is missing. With neither, change nothing."""
    if not (has_outer or has_inner):
        return a
    a = jnp.expand_dims(a, [axis for axis, has in enumerate((has_outer, has_inner)) if not has])
    return jnp.broadcast_to(a, (*shape, *a.shape[2:])).reshape(math.prod(shape), *a.shape[2:])


def _with_batching_rule(function: Loop, rule: Callable[..., list[Array]]) -> Loop:
    """`rule(which data are batched, data, state)` is given every entry of the state batched."""
    loop = jax.custom_batching.custom_vmap(function)

    @loop.def_vmap
    @standard_settings
    def _(size: int, batched: Any, data: list[Any], state: list[Array]) -> Any:
        pairs = zip(state, batched[1], strict=True)
        state = [a if own else jnp.broadcast_to(a, (size, *a.shape)) for a, own in pairs]
        return rule(batched[0], data, state), [True] * len(state)

    return loop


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
    tile = platform.tile_size(entries, cpu_tile)
    return _run(running, step, start, tile, platform.most_without_regrouping(tile))


def run_solves(
    running: Callable[[State], Array], step: Callable[[State], State], start: State, entries: int
) -> State:
    """`run`, for a step that is itself a whole solve."""
    tile = platform.solves_at_once(entries)
    return _run(running, step, start, tile, tile)


def iterate(solver: Solver[State], start: State, entries: int, *, cpu_tile: int) -> State:
    """`run` a solver from `start`, which its `init` has made, until it terminates."""
    return run(
        lambda state: ~solver.terminate(state),
        solver.step,
        start,
        entries=entries,
        cpu_tile=cpu_tile,
    )


def only_where(
    condition: Array, step: Callable[[State], State], state: State, *, bytes_each: int
) -> State:
    """`only_if`, for a step so large that a batch must take it a few instances at a time."""
    tile = max(MOST_TILE_BYTES // bytes_each, 1)
    start = _Pending(condition, state)
    return _run(lambda pending: pending.is_due, _once(step), start, tile, tile).state


def eigh_only_if(
    condition: Array, step: Callable[[State], State], state: State, *, size: int
) -> State:
    """`only_if`, for a step that is mostly one eigendecomposition of a matrix of this `size`.

    Where those are serial, a batch must not take the step for thousands because one needs it.
    """
    if not platform.has_serial_eigh(size):
        return only_if(condition, step, state)
    return only_where(condition, step, state, bytes_each=MOST_TILE_BYTES // _SERIAL_TILE)


def _run(
    running: Callable[[State], Array],
    step: Callable[[State], State],
    start: State,
    tile: int,
    most_together: int,
) -> State:
    """A batch of more than `most_together` instances is stepped a `tile` at a time."""
    start = varying_alike(start)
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

    def stacked(own: list[bool]) -> Loop:
        """The loop for a batch of states, where `own` says which data are batched too."""

        @standard_settings
        def function(data: list[Any], state: list[Array]) -> list[Array]:
            if is_split_across_devices((data, state)):
                return jax.vmap(plain, (_axes(own), 0))(data, state)
            if len(state[-1]) <= most_together:
                return _step_together(advance, data, own, state)
            return _regrouping_loop(advance, data, own, state, tile)

        def merged(outer: list[bool], data: list[Any], state: list[Array]) -> list[Array]:
            """A further `vmap` joins the batch, so that it is regrouped as a whole."""
            if is_split_across_devices((data, state)):
                return jax.vmap(function, (_axes(outer), 0))(data, state)
            shape = state[-1].shape
            either = [a or b for a, b in zip(outer, own, strict=True)]
            data = [_merge_axes(*row, shape) for row in zip(data, outer, own, strict=True)]
            state = stacked(either)(data, [_merge_axes(a, True, True, shape) for a in state])
            return [a.reshape(*shape, *a.shape[1:]) for a in state]

        return _with_batching_rule(function, merged)

    loop = _with_batching_rule(plain, lambda own, data, state: stacked(own)(data, state))
    result = loop([jnp.asarray(a) for a in traced.consts], [*leaves, running(start)])
    return jax.tree.unflatten(structure, result[:-1])
