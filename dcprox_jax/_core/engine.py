"""The one engine behind every entry point: it checks, compiles, and runs one instance or a batch.

An entry point is a function of one valid instance, `function(arguments, tol, stage, **static)`,
which returns a dataclass with a `status`. It may come in several `stages`, each a larger program
that repeats the last and then tries more. A later stage is compiled only when an instance needs it.
Inside a JAX transformation nothing can wait for an answer, so only the last stage is used.
"""

import collections
import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh, PartitionSpec

from .._form.arguments import require_count
from .._form.checked import Checked
from .._runtime import chunks, memory, platform
from .._runtime.compile import Program, Usage, Workload, compiling
from .._runtime.display import progress_bar
from .._runtime.sharding import with_automatic_sharding, without_mesh
from .._runtime.tracing import is_outermost, standard_settings
from .results import Status

R = TypeVar("R")

# Chunks are smaller by these factors in a later stage, which gets few instances, and in unoptimised
# code, where they then need no regrouping, which is slow both to compile and to run.
_STRAGGLER_SHARE, _UNOPTIMISED_SHARE = 16, 4
_VERDICTS = Status.CONVERGED, Status.INVALID_INPUT, Status.INFEASIBLE, Status.UNBOUNDED


class _Call(NamedTuple):
    """Everything static about an entry point's program."""

    function: Callable[..., Any]
    stage: Hashable
    static: tuple[tuple[str, Hashable], ...]


def _blank(leaf: Array) -> Any:
    return jnp.nan if jnp.issubdtype(leaf.dtype, jnp.inexact) else jnp.zeros_like(leaf)


@standard_settings
def _instance(call: _Call, arguments: Checked, tol: Array) -> Any:
    arguments, valid = arguments._sanitised()
    tol = jnp.where(valid, tol, jnp.finfo(tol.dtype).max)
    result = call.function(arguments, tol, call.stage, **dict(call.static))
    result = jax.tree.map(lambda a: jnp.where(valid, a, _blank(a)), result)
    if not hasattr(result, "status"):
        return result
    status = jnp.where(valid, result.status, int(Status.INVALID_INPUT))
    return dataclasses.replace(result, status=status)


def _chunk(
    static: tuple[_Call, Any, Mesh | None], own: list[Any], shared: list[Any], tol: Array
) -> Any:
    """Each leaf is in `own`, with a leading axis, or in `shared`; the other list has None."""
    call, structure, mesh = static

    def row(own: list[Any], shared: list[Any], tol: Array) -> Any:
        leaves = [a if b is None else b for a, b in zip(shared, own, strict=True)]
        return _instance(call, jax.tree.unflatten(structure, leaves), tol)

    rows = jax.vmap(row, (0, None, 0))
    if mesh is not None:
        split, whole = PartitionSpec("batch"), PartitionSpec()
        specs = split, whole, split
        rows = jax.shard_map(rows, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    return rows(own, shared, tol)


_INSTANCE, _CHUNK = Program(_instance), Program(_chunk)
_usage: dict[Hashable, Usage] = collections.defaultdict(Usage)


def _is_unfinished(status: Any) -> np.ndarray:
    """Whether a later stage might do better."""
    return ~np.isin(np.asarray(status), _VERDICTS)


def _run_one(
    calls: Sequence[_Call], arguments: Checked, tol: Any, workload: Workload, quiet: bool
) -> Any:
    memory.require_room_to_solve(workload.entries, arguments._dtype, 1)
    if not is_outermost((arguments, tol)):
        nested = functools.partial(_INSTANCE.nested, calls[-1])
        return with_automatic_sharding(nested, arguments, tol)
    leaves, structure = jax.tree.flatten(arguments)
    shapes = structure, *((leaf.shape, leaf.dtype) for leaf in leaves)
    # A later stage that is compiled already costs no more than an earlier one.
    first = max(i for i, call in enumerate(calls) if i == 0 or (call, shapes) in _usage)
    if (calls[first], shapes) not in _usage:
        arguments._raise_if_invalid()
    for call in calls[first:]:
        usage = _usage[call, shapes]
        usage.record(workload, 1, 1)
        program = functools.partial(
            _INSTANCE,
            call,
            signature=(call, shapes),
            size=workload.size,
            optimise=usage.repays_optimising(workload, 1),
            quiet=quiet,
        )
        result = with_automatic_sharding(program, arguments, tol)
        status = int(getattr(result, "status", Status.CONVERGED))
        if status == Status.INVALID_INPUT:
            arguments._raise_if_invalid()
        if status in _VERDICTS:
            break
    return result


class _Batch(NamedTuple):
    leaves: list[Any]
    structure: Any
    leading: list[tuple[int, ...]]
    shape: tuple[int, ...]
    dtype: np.dtype
    tol: Any

    def chunk(self, rows: Any, is_spare: Any) -> tuple[list[Any], list[Any], Any]:
        """The traced arguments of `_chunk`. Spare rows meet their tolerance with no step."""
        pairs = list(zip(self.leaves, self.leading, strict=True))
        own = [chunks.take_rows(a, axes, self.shape, rows) if axes else None for a, axes in pairs]
        where: Any = np.where if isinstance(rows, np.ndarray) else jnp.where
        tol = where(is_spare, np.finfo(self.tol.dtype).max, self.tol)
        return own, [None if axes else a for a, axes in pairs], tol

    def outline(self, rows: int) -> tuple[list[Any], list[Any], Any]:
        """The shapes of `chunk`."""
        own, shared = [], []
        for a, axes in zip(self.leaves, self.leading, strict=True):
            own.append(
                jax.ShapeDtypeStruct((rows, *a.shape[len(axes) :]), a.dtype) if axes else None
            )
            shared.append(None if axes else jax.ShapeDtypeStruct(a.shape, a.dtype))
        return own, shared, jax.ShapeDtypeStruct((rows,), self.tol.dtype)

    @property
    def signature(self) -> Hashable:
        pairs = zip(self.leaves, self.leading, strict=True)
        return self.structure, *((a.shape[len(axes) :], a.dtype, bool(axes)) for a, axes in pairs)


def _fitted(count: int, full: int) -> int:
    """The least power of two that holds `count` instances, up to a full chunk."""
    return min(1 << max(count - 1, 0).bit_length(), full)


def _run_traced(call: _Call, batch: _Batch, workload: Workload, chunk_size: int | None) -> Any:
    total, static = math.prod(batch.shape), (call, batch.structure, None)
    chunk = chunk_size or platform.full_chunk(workload.entries)
    memory.require_room_to_solve(workload.entries, batch.dtype, min(chunk, total))
    if total == 0:
        one = _CHUNK.nested.eval_shape(static, *batch.outline(1))
        return jax.tree.map(lambda a: np.zeros((0, *a.shape[1:]), a.dtype), one)

    def launch(leaves: list[Any], rows: Array) -> Any:
        moved = batch._replace(leaves=leaves[:-1], tol=leaves[-1])
        return _CHUNK.nested(static, *moved.chunk(jnp.minimum(rows, total - 1), rows >= total))

    leaves = [jnp.asarray(leaf) for leaf in (*batch.leaves, batch.tol)]
    return with_automatic_sharding(lambda a: chunks.in_one_program(launch, a, total, chunk), leaves)


class _Stage:
    """One stage of a concrete batch, with the size of chunk and the effort that suit its rows."""

    def __init__(
        self, call: _Call, batch: _Batch, workload: Workload, count: int, full: int, exact: bool
    ) -> None:
        devices = jax.local_devices(backend=platform.default_device().platform)
        mesh = Mesh(np.array(devices), ("batch",)) if len(devices) > 1 else None
        each = math.ceil(count / len(devices))
        fitted = full if exact else _fitted(each, full)
        usage = _usage[call, batch.signature]
        usage.record(workload, count, fitted)
        optimise = usage.repays_optimising(workload, fitted)
        # One size serves every batch, until a small one comes often enough to repay its own.
        if exact or usage.is_repeated(fitted) or not platform.pads_to_full_chunk():
            at_once = fitted
        else:
            at_once = full if optimise else max(full // _UNOPTIMISED_SHARE, 1)
        memory.require_room_to_solve(workload.entries, batch.dtype, at_once)
        self.batch, self.chunk = batch, at_once * len(devices)
        self.static = call, batch.structure, mesh
        self.options: dict[str, Any] = {
            "signature": (call, batch.signature, self.chunk),
            "size": workload.size,
            "optimise": optimise,
        }

    def outline(self) -> Any:
        """The shapes of one instance's result."""
        shapes = _CHUNK.nested.eval_shape(self.static, *self.batch.outline(self.chunk))
        return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), shapes)

    def solve(self, rows: np.ndarray, quiet: bool) -> tuple[np.ndarray, Any]:
        places = np.arange(self.chunk)
        arrays = self.batch.chunk(rows[np.minimum(places, len(rows) - 1)], places >= len(rows))
        result = _CHUNK(self.static, *arrays, **self.options, quiet=quiet)
        return rows, jax.tree.map(lambda a: np.asarray(a)[: len(rows)], result)


def _run_concrete(
    calls: Sequence[_Call],
    batch: _Batch,
    workload: Workload,
    chunk_size: int | None,
    progress: bool | None,
) -> Any:
    """The whole batch on the host, with this process solving its share a chunk at a time."""
    total, full = math.prod(batch.shape), chunk_size or platform.full_chunk(workload.entries)
    share = math.ceil(total / jax.process_count())
    mine = range(total)[jax.process_index() * share :][:share]
    stage = _Stage(calls[0], batch, workload, share, full, exact=chunk_size is not None)
    with compiling(quiet=progress is False):
        one = stage.outline()
    memory.require_room_for_results(one, total)
    flat = jax.tree.map(lambda a: memory.aligned_zeros((share, *a.shape), a.dtype), one)
    rows, threads = np.arange(mine.start, mine.stop), platform.chunks_in_flight(workload.size)
    with progress_bar(len(mine), progress) as count:
        for call in calls:
            if not len(rows):
                break
            if call is not calls[0]:
                size = full if len(rows) >= 2 * full else max(full // _STRAGGLER_SHARE, 1)
                stage = _Stage(call, batch, workload, len(rows), size, exact=True)
            jobs = np.split(rows, range(stage.chunk, len(rows), stage.chunk))
            solve = functools.partial(stage.solve, quiet=progress is False)
            for done, piece in chunks.stream(solve, jobs, threads):
                for whole, part in zip(jax.tree.leaves(flat), jax.tree.leaves(piece), strict=True):
                    whole[done - mine.start] = part
                count(len(done) - (call is not calls[-1]) * int(_is_unfinished(piece.status).sum()))
            rows = rows[_is_unfinished(flat.status[rows - mine.start])]
    return multihost_utils.process_allgather(flat, tiled=True) if jax.process_count() > 1 else flat


def run(
    function: Callable[..., R],
    arguments: Checked,
    tol: Any,
    workload: Workload,
    *,
    stages: Sequence[Hashable] = (None,),
    as_batch: bool = False,
    chunk_size: int | None = None,
    progress: bool | None = None,
    **static: Hashable,
) -> R:
    """Apply an entry point to each instance of `arguments`.

    A wrong value in one concrete instance raises, unless `as_batch`. Elsewhere it gives NaN results
    and `Status.INVALID_INPUT`. Such instances, and the rows that pad a chunk, are given the largest
    finite `tol`, at which `function` should take no step.
    """
    chunk_size = None if chunk_size is None else require_count("chunk_size", chunk_size)
    calls = [_Call(function, stage, tuple(static.items())) for stage in stages]
    shape = arguments.batch_shape
    if not shape and not as_batch:
        return _run_one(calls, arguments, tol, workload, quiet=progress is False)
    leaves, structure = jax.tree.flatten(arguments)
    batch = _Batch(leaves, structure, arguments._leading_shapes(), shape, arguments._dtype, tol)
    total = math.prod(shape)

    def shaped(flat: Any) -> Any:
        return jax.tree.map(lambda a: a[:total].reshape(shape + a.shape[1:]), flat)

    if not is_outermost((arguments, tol)) or total == 0:
        flat = shaped(_run_traced(calls[-1], batch, workload, chunk_size))
        return flat if total else jax.device_put(flat)
    batch = batch._replace(leaves=[np.asarray(leaf) for leaf in batch.leaves], tol=np.asarray(tol))
    with without_mesh():
        flat = _run_concrete(calls, batch, workload, chunk_size, progress)
    return jax.device_put(shaped(flat))
