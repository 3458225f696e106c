"""The one engine behind every public function: it checks, compiles, and runs a `Plan`.

Each family of problems (`_families/`) writes a function that solves one valid instance. Its
"stages" are ever more thorough variants of it (`plan.py`). `run` applies it in one of three ways:

- One instance: the plan's stages run in turn, until one gives a final status.
- A concrete (not traced) batch: the same, a chunk of instances at a time (`batch.py`).
- Inside a JAX transformation: the last stage is traced into the caller's program.
"""

import functools
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from dcprox_jax._inputs.arguments import require_count
from dcprox_jax._inputs.checked import Checked
from dcprox_jax._inputs.stopping import Stopping
from dcprox_jax._inputs.warnings import warn
from dcprox_jax._runtime import chunks, compile, memory, platform
from dcprox_jax._runtime.chunks import Batch
from dcprox_jax._runtime.compile import Usage, compiling, garbage_collection_paused
from dcprox_jax._runtime.sharding import following_placement, with_automatic_sharding, without_mesh
from dcprox_jax._runtime.tracing import is_outermost

from .batch import run_concrete, run_traced
from .plan import Plan
from .programs import INSTANCE, Call, Job, result_shapes, usages
from .results import Status

_FEWEST_ENTRIES_TO_MEASURE = 2**12  # a smaller instance takes only megabytes


def _require_supported(dtype: np.dtype) -> None:
    if dtype == np.complex128 and not platform.has_complex128():
        raise ValueError(
            "a TPU has no complex128: pass the matrices as complex64, or keep double precision on "
            'the CPU by solving inside `with jax.default_device("cpu")`'
        )


def _run_stage(job: Job, call: Call, usage: Usage, arguments: Checked, stopping: Stopping) -> Any:
    """Run one stage on one concrete instance, compiling it first if need be.

    `usage` holds the stage's compiled programs, and the work that it has done so far. That work
    decides whether to `optimise`: to compile more slowly, for a faster program.
    """
    workload = job.workload
    usage.record(workload, 1, 1)
    optimise = usage.repays_optimising(workload, 1)
    if optimise in usage.compiled:
        return compile.run(usage.compiled[optimise], workload.size, call, arguments, stopping)
    with compiling(job.quiet):
        jitted = INSTANCE.outermost(workload.kernel_size, optimise)
        memory.require_room_for_results(INSTANCE.nested.eval_shape(call, arguments, stopping), 1)
        if workload.entries >= _FEWEST_ENTRIES_TO_MEASURE:
            # The workload gave only an estimate. The call below reuses this compilation.
            executable = jitted.lower(call, arguments, stopping).compile()
            memory.require_room_for_chunk(memory.bytes_to_run(executable), 1)
        result = compile.run(jitted, workload.size, call, arguments, stopping)
    usage.compiled[optimise] = jitted
    return result


def _run_one(job: Job, stopping: Stopping) -> Any:
    """Solve one instance: by the stages in turn or, inside a transformation, by the last alone."""
    arguments, calls, workload = job.arguments, job.calls, job.workload
    memory.require_room_to_solve(workload.entries, arguments._dtype, 1)
    if not is_outermost((arguments, stopping)):
        nested = functools.partial(INSTANCE.nested, calls[-1])
        with garbage_collection_paused():
            return with_automatic_sharding(nested, arguments, stopping)
    leaves, structure = jax.tree.flatten(arguments)
    # The compiler's options, and whether the program fits, depend on the device.
    shapes = ((leaf.shape, leaf.dtype) for leaf in leaves)
    key = platform.default_device(), structure, stopping.max_steps, *shapes
    # A later stage that is compiled already costs no more than an earlier one.
    first = max(i for i, call in enumerate(calls) if i == 0 or (call, key) in usages)
    # Check before compiling. A compiled program makes the same checks more quickly.
    if (calls[first], key) not in usages:
        arguments._raise_if_invalid()
    for call in calls[first:]:
        run_stage = functools.partial(_run_stage, job, call, usages[call, key])
        result = with_automatic_sharding(run_stage, arguments, stopping)
        status = int(getattr(result, "status", Status.CONVERGED))
        if status == Status.INVALID_INPUT:
            arguments._raise_if_invalid()
        if status in job.plan.verdicts:
            break
    return result


def run(
    plan: Plan,
    arguments: Checked,
    stopping: Stopping,
    *,
    as_batch: bool = False,
    warns: bool = True,
    chunk_size: int | None = None,
    progress: bool | None = None,
    **static: Hashable,
) -> Any:
    """Apply `plan.function` to each instance of `arguments`. `static` is passed on to it.

    A wrong value in one concrete instance raises, unless `as_batch`. Elsewhere it gives NaN results
    and `Status.INVALID_INPUT`. If that is so of a whole concrete batch, it `warns`.
    """
    chunk_size = None if chunk_size is None else require_count("chunk_size", chunk_size)
    calls = [Call(plan.function, stage, tuple(static.items())) for stage in plan.stages]
    job = Job(plan, calls, arguments, chunk_size, progress)
    shape = arguments.batch_shape
    if not shape and not as_batch:
        with following_placement(arguments):
            _require_supported(arguments._dtype)
            return _run_one(job, stopping)
    _require_supported(arguments._dtype)
    batch = Batch(jax.tree.leaves(arguments), arguments._leading_shapes(), shape, stopping)

    def shaped(flat: Any) -> Any:
        """Drop the rows that pad the last chunk, and restore the batch axes."""
        return jax.tree.map(lambda a: a[: batch.total].reshape(shape + a.shape[1:]), flat)

    if batch.total == 0:
        one = result_shapes(job, calls[0], batch, 1, None)
        return jax.device_put(shaped(chunks.room_on_host(one, 0)))
    if not is_outermost((arguments, stopping)):
        with garbage_collection_paused():
            return shaped(run_traced(job, batch))
    with without_mesh():
        flat = run_concrete(job, batch)
    if warns and np.all(np.asarray(flat.status)[: batch.total] == Status.INVALID_INPUT):
        warn(f"no instance is valid; in the first, {arguments._complaint()}")
    return jax.device_put(shaped(flat))
