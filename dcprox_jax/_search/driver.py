"""Running the rounds of `pool.py` until every instance of a batch is settled.

A concrete batch is searched by short runs of one compiled program. Between them the host shows the
gap, and can be interrupted. Inside a JAX transformation all the rounds are one loop.
"""

import functools
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._runtime.compile import Program, compiling
from dcprox_jax._runtime.display import gap_line
from dcprox_jax._runtime.sharding import varying_alike, with_automatic_sharding, without_mesh
from dcprox_jax._runtime.tracing import is_outermost, standard_settings

from . import pool
from .pool import Pool, Record, Sizes, Task

# A concrete batch enters the pool in groups of this many instances for each box of a round. The
# last group is padded, so that batches of every size share one program.
_INSTANCES_PER_BOX = 8
_FIRST_ROUNDS, _SECONDS_PER_RUN = 16, 0.1
_KERNEL_SIZE = 1  # for the compiler's options: the kernels work along the boxes, not on matrices


@standard_settings
def _run(sizes: Sizes, task: Task, state: Pool, rounds: Array) -> tuple[Pool, Record]:
    state, _ = jax.lax.while_loop(
        lambda old: (old[0].held > 0) & (old[1] < rounds),
        lambda old: (pool.step(sizes, task, old[0]), old[1] + 1),
        (state, jnp.int32(0)),
    )
    return state, pool.summary(state)


_INIT, _RUN = Program(standard_settings(pool.init)), Program(_run)


def _search_group(task: Task, quiet: bool, show: Callable[[Record], None]) -> Record:
    sizes, rounds = Sizes.of(task.problem.weights.shape[1]), _FIRST_ROUNDS
    run, task = _RUN.outermost(_KERNEL_SIZE, optimise=True), jax.device_put(task)
    with compiling(quiet):
        state = _INIT.outermost(_KERNEL_SIZE, optimise=False)(sizes, task)
        state, record = run(sizes, task, state, np.int32(1))
    while int(state.held) > 0:
        start = time.perf_counter()
        state, record = run(sizes, task, state, np.int32(rounds))
        show(jax.device_get(record))
        # The length of a run has no effect on the answer.
        rounds *= 2 if time.perf_counter() - start < _SECONDS_PER_RUN else 1
    return jax.device_get(record)


def _search_concrete(task: Task, progress: bool | None) -> Record:
    task, total = jax.device_get(task), len(task.value)
    size = _INSTANCES_PER_BOX * Sizes.of(task.problem.weights.shape[1]).width
    records: list[Record] = []

    def show(record: Record) -> None:
        is_open = record.bound > record.value * (1 + 2 * task.tol[0])
        gaps = 1 - record.value[is_open] / record.bound[is_open]
        waiting = max(total - size * (len(records) + 1), 0)
        boxes = sum(int(each.boxes.sum(dtype=np.int64)) for each in (*records, record))
        write(len(gaps) + waiting, total, float(gaps.max(initial=0)), boxes)

    with gap_line(progress) as write, without_mesh():
        for start in range(0, total, size):
            rows = np.arange(start, start + size)
            take = functools.partial(np.take, indices=rows, axis=0, mode="clip")
            value = np.where(rows < total, take(task.value), np.nan)
            group = jax.tree.map(take, task)._replace(value=value)
            records.append(_search_group(group, progress is False, show))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:total], *records)


@jax.custom_batching.custom_vmap
@standard_settings
def _search_traced(task: Task) -> Record:
    sizes = Sizes.of(task.problem.weights.shape[1])
    step, start = functools.partial(pool.step, sizes, task), varying_alike(pool.init(sizes, task))
    return pool.summary(jax.lax.while_loop(lambda state: state.held > 0, step, start))


@_search_traced.def_vmap
def _share_the_pool(size: int, batched: list[Task], task: Task) -> tuple[Record, Record]:
    """Under `vmap` the instances join one batch, where each would have had a pool of its own."""

    def joined(a: Array, is_batched: bool) -> Array:
        a = a if is_batched else jnp.broadcast_to(a, (size, *a.shape))
        return a.reshape(-1, *a.shape[2:])

    record = _search_traced(jax.tree.map(joined, task, batched[0]))
    record = jax.tree.map(lambda a: a.reshape(size, -1, *a.shape[1:]), record)
    return record, jax.tree.map(lambda _: True, record)


def search(task: Task, progress: bool | None) -> Record:
    """For a batch that is not empty, with one axis."""
    if is_outermost(task):
        return _search_concrete(task, progress)
    return with_automatic_sharding(_search_traced, task)
