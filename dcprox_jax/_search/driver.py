"""Running the rounds of `pool.py` until every instance of a batch is settled.

A concrete batch calls one compiled program for each short run. Between them the host shows the
gap, and can be interrupted. Inside a JAX transformation all the rounds are one loop.
"""

import functools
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
# last group is padded, so that batches of every size share one program; but an accelerator's far
# larger groups are not padded beyond a power of two.
_INSTANCES_PER_BOX, _LEAST_PADDED = 8, 1024
_KERNEL_SIZE = 1  # for the compiler's options: the kernels work along the boxes, not on matrices


@standard_settings
def _run(sizes: Sizes, task: Task, state: Pool) -> tuple[Pool, Record]:
    state = pool.advance(sizes, task, state)
    return state, pool.summary(state)


_INIT, _RUN = Program(standard_settings(pool.init)), Program(_run)


def _search_group(task: Task, quiet: bool, show: Callable[[Record], None]) -> Record:
    sizes = Sizes.of(task.problem.weights.shape[1])
    run, task = _RUN.outermost(_KERNEL_SIZE, optimise=True), jax.device_put(task)
    with compiling(quiet):
        state = _INIT.outermost(_KERNEL_SIZE, optimise=False)(sizes, task)
        state, record = run(sizes, task, state)
    while True:
        record = jax.device_get(record)
        show(record)
        if int(state.held) == 0:
            return record
        state, record = run(sizes, task, state)


def _search_concrete(task: Task, progress: bool | None) -> Record:
    task, total = jax.device_get(task), len(task.value)
    size = _INSTANCES_PER_BOX * Sizes.of(task.problem.weights.shape[1]).width
    size = min(size, max(1 << (total - 1).bit_length(), _LEAST_PADDED))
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


def _on_any_axes(search_rows: Callable[[Task], Record], task: Task) -> Record:
    """Apply a search of one or more rows to a batch of any shape."""
    shape = task.value.shape
    if 0 in shape:
        return Record.before(task)
    record = search_rows(jax.tree.map(lambda a: a.reshape(-1, *a.shape[len(shape) :]), task))
    return jax.tree.map(lambda a: a.reshape(shape + a.shape[1:]), record)


@jax.custom_batching.custom_vmap
@standard_settings
def _search_traced(task: Task) -> Record:
    sizes = Sizes.of(task.problem.weights.shape[1])
    run, start = functools.partial(pool.advance, sizes, task), pool.init(sizes, task)
    return pool.summary(jax.lax.while_loop(lambda s: s.held > 0, run, varying_alike(start)))


@_search_traced.def_vmap
def _share_the_pool(size: int, batched: list[Task], task: Task) -> tuple[Record, Record]:
    """Under `vmap` the instances join one batch, where each would have had a pool of its own."""

    def whole(a: Array, is_batched: bool) -> Array:
        return a if is_batched else jnp.broadcast_to(a, (size, *a.shape))

    record = _on_any_axes(_search_traced, jax.tree.map(whole, task, batched[0]))
    return record, jax.tree.map(lambda _: True, record)


def search(task: Task, progress: bool | None) -> Record:
    """For one instance, or a batch with any axes."""
    if is_outermost(task):
        return _on_any_axes(functools.partial(_search_concrete, progress=progress), task)
    return with_automatic_sharding(functools.partial(_on_any_axes, _search_traced), task)
