"""Running a batch through the stages of a plan, a chunk at a time.

A chunk is a fixed number of instances, or "rows", that one compiled program solves under `vmap`.
The last one is padded. Each stage gets the rows to which the one before gave no final status.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from dcprox_jax._runtime import chunks, memory, platform
from dcprox_jax._runtime.chunks import Batch
from dcprox_jax._runtime.compile import Usage, compiling
from dcprox_jax._runtime.display import progress_bar
from dcprox_jax._runtime.sharding import is_on, with_automatic_sharding
from dcprox_jax._runtime.threads import lapack_threads_for

from .programs import CHUNK, Call, Job, result_shapes, usages

# Chunks are smaller by this factor in a later stage, which gets few instances, and in unoptimised
# code. So few rows fit in one tile of `loop.py` and use LAPACK, which compiles and runs faster.
_SMALL_CHUNK_SHARE = 16
# Reverse mode stores a few kilobytes for each entry, in each pass of a solver. It keeps this many
# entries, or a whole chunk if there is one pass, and recomputes the rest.
_MOST_ENTRIES_KEPT = 2**18


def run_traced(job: Job, batch: Batch) -> Any:
    """The whole batch by the last stage, as part of the caller's own program."""
    entries = job.workload.entries_in_memory
    size = job.chunk_size or platform.full_chunk(entries)
    memory.require_room_to_solve(job.workload.entries, job.arguments._dtype, min(size, batch.total))
    static = job.calls[-1], jax.tree.structure(job.arguments), None
    most_kept = job.chunk_size or max(_MOST_ENTRIES_KEPT // entries, 1)
    if not job.workload.has_passes:
        most_kept = max(most_kept, size)

    def solve_all(leaves: list[Array], stopping: Any) -> Any:
        solve = functools.partial(CHUNK.nested, static)
        traced = batch._replace(leaves=leaves, stopping=stopping)
        return chunks.in_one_program(solve, traced, size, most_kept)

    return with_automatic_sharding(solve_all, list(map(jnp.asarray, batch.leaves)), batch.stopping)


def _chunking(job: Job, usage: Usage, count: int, devices: int, is_first: bool) -> tuple[int, bool]:
    """How many instances each device takes at once, and whether to optimise their program."""
    full = job.chunk_size or platform.full_chunk(job.workload.entries_in_memory)
    if not is_first:
        at_once = full if count >= 2 * full else max(full // _SMALL_CHUNK_SHARE, 1)
    else:
        next_power_of_two = 1 << (math.ceil(count / devices) - 1).bit_length()
        at_once = job.chunk_size or min(next_power_of_two, full)
    usage.record(job.workload, count, at_once)
    optimise = usage.repays_optimising(job.workload, at_once)
    # Small batches are padded to a standard size, so that they share a program. A size that keeps
    # coming is compiled for itself.
    has_own_program = job.chunk_size or not is_first or usage.is_repeated(at_once)
    if has_own_program or not platform.pads_to_full_chunk():
        return at_once, optimise
    return full if optimise else max(full // _SMALL_CHUNK_SHARE, 1), optimise


class _Stage(NamedTuple):
    """A program for chunks of a concrete batch."""

    executable: jax.stages.Compiled
    rows: int  # in a chunk, over all devices
    needed: int  # bytes on each device
    one: Any  # the shapes of an instance's result


def _compile(job: Job, call: Call, batch: Batch, count: int) -> _Stage:
    """The stage for `count` instances, in chunks that the compiler says will fit."""
    devices, structure = platform.local_devices(), jax.tree.structure(job.arguments)
    mesh = Mesh(np.array(devices), ("batch",)) if len(devices) > 1 else None
    usage = usages[call, structure, batch.signature]
    at_once, optimise = _chunking(job, usage, count, len(devices), call is job.calls[0])
    memory.require_room_to_solve(job.workload.entries, job.arguments._dtype, job.chunk_size or 1)
    while True:
        key, rows = (at_once, optimise, platform.default_device()), at_once * len(devices)
        if key not in usage.compiled:
            with compiling(job.quiet):
                one = result_shapes(job, call, batch, rows, mesh)
                if call is job.calls[0]:  # later, the results have their room already
                    memory.require_room_for_results(one, batch.total)
                jitted = CHUNK.outermost(job.workload.kernel_size, optimise)
                executable = jitted.lower((call, structure, mesh), batch.outline(rows)).compile()
            usage.compiled[key] = _Stage(executable, rows, memory.bytes_to_run(executable), one)
        stage = usage.compiled[key]
        share = memory.chunks_that_fit(stage.needed)
        if share >= 1 or at_once == 1 or job.chunk_size:
            memory.require_room_for_chunk(stage.needed, at_once)
            return stage
        # Try again with the largest power of two that should fit.
        at_once = 1 << max(int(share * at_once).bit_length() - 1, 0)


def _run_stage(
    job: Job, stage: _Stage, batch: Batch, rows: np.ndarray
) -> Iterator[tuple[np.ndarray, Any, np.ndarray]]:
    """For each chunk of `rows`: its rows, their results, and those with no final status."""
    verdicts, places = np.array(job.plan.verdicts), np.arange(stage.rows)

    def solve(rows: np.ndarray) -> tuple[np.ndarray, Any, np.ndarray]:
        chunk = batch.chunk(rows[np.minimum(places, len(rows) - 1)], is_padding=places >= len(rows))
        piece = stage.executable(chunk)
        is_open = (np.asarray(piece.status)[: len(rows), None] != verdicts).all(axis=1)
        return rows, piece, rows[is_open]

    fit = max(int(memory.chunks_that_fit(stage.needed)), 1)
    threads = min(platform.chunks_in_flight(job.workload.size), fit)
    return chunks.stream(solve, np.split(rows, range(stage.rows, len(rows), stage.rows)), threads)


def run_concrete(job: Job, batch: Batch) -> Any:
    """The whole batch. Under `jax.distributed` each process solves an equal share of it."""
    share, on_device = math.ceil(batch.total / jax.process_count()), platform.gathers_on_device()
    mine = range(batch.total)[jax.process_index() * share :][:share]
    # An array from anywhere else goes by way of the host, which sends it on a chunk at a time.
    device = platform.default_device()
    leaves = [a if on_device and is_on(device, a) else np.asarray(a) for a in batch.leaves]
    batch = batch._replace(leaves=leaves, stopping=jax.tree.map(np.asarray, batch.stopping))
    stage = _compile(job, job.calls[0], batch, share)
    memory.require_room_for_results(stage.one, batch.total)
    on_device = on_device and memory.results_fit_beside_chunks(stage.one, share)
    results = (chunks.room_on_device if on_device else chunks.room_on_host)(stage.one, share)

    rows = np.arange(mine.start, mine.stop)
    with progress_bar(len(mine), job.progress) as count, lapack_threads_for(job.workload.size):
        for call in job.calls:
            if not len(rows):
                break
            if call is not job.calls[0]:
                stage = _compile(job, call, batch, len(rows))
            left = []
            for done, piece, still_open in _run_stage(job, stage, batch, rows):
                results = chunks.store(results, done - mine.start, piece)
                count(len(done) - (call is not job.calls[-1]) * len(still_open))
                left.append(still_open)
            rows = np.concatenate(left)
    if jax.process_count() > 1:
        return multihost_utils.process_allgather(results, tiled=True)
    return results
