"""The one engine behind every entry point: it checks, compiles, and runs one instance or a batch.

An entry point is a function of one valid instance, `function(arguments, tol, stage, **static)`,
which returns a dataclass with a `status`. It may come in several `stages`, each a larger program
that repeats the last and then tries more. A later stage is compiled only when an instance needs it.
Inside a JAX transformation nothing can wait for an answer, so only the last stage is used.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import jax

from dcprox_jax._inputs.arguments import require_count
from dcprox_jax._inputs.checked import Checked
from dcprox_jax._runtime import chunks, compile, memory
from dcprox_jax._runtime.chunks import Batch
from dcprox_jax._runtime.compile import Usage, Workload, compiling
from dcprox_jax._runtime.sharding import with_automatic_sharding, without_mesh
from dcprox_jax._runtime.tracing import is_outermost

from .batch import run_concrete, run_traced
from .programs import INSTANCE, Call, Job, outline, usages
from .results import Status

R = TypeVar("R")

VERDICTS = Status.CONVERGED, Status.INVALID_INPUT, Status.INFEASIBLE, Status.UNBOUNDED
_FEWEST_ENTRIES_TO_MEASURE = 2**12  # a smaller instance takes only megabytes


def _run_stage(job: Job, call: Call, usage: Usage, arguments: Checked, tol: Any) -> Any:
    workload = job.workload
    usage.record(workload, 1, 1)
    optimise = usage.repays_optimising(workload, 1)
    if optimise in usage.compiled:
        return compile.run(usage.compiled[optimise], workload.size, call, arguments, tol)
    with compiling(job.quiet):
        jitted = INSTANCE.outermost(workload.kernel_size, optimise)
        memory.require_room_for_results(INSTANCE.nested.eval_shape(call, arguments, tol), 1)
        if workload.entries >= _FEWEST_ENTRIES_TO_MEASURE:
            # The workload gave only an estimate. The call below reuses this compilation.
            executable = jitted.lower(call, arguments, tol).compile()
            memory.require_room_for_chunk(memory.bytes_to_run(executable), 1)
        result = compile.run(jitted, workload.size, call, arguments, tol)
    usage.compiled[optimise] = jitted
    return result


def _run_one(job: Job, tol: Any) -> Any:
    arguments, calls, workload = job.arguments, job.calls, job.workload
    memory.require_room_to_solve(workload.entries, arguments._dtype, 1)
    if not is_outermost((arguments, tol)):
        nested = functools.partial(INSTANCE.nested, calls[-1])
        return with_automatic_sharding(nested, arguments, tol)
    leaves, structure = jax.tree.flatten(arguments)
    shapes = structure, *((leaf.shape, leaf.dtype) for leaf in leaves)
    # A later stage that is compiled already costs no more than an earlier one.
    first = max(i for i, call in enumerate(calls) if i == 0 or (call, shapes) in usages)
    if (calls[first], shapes) not in usages:
        arguments._raise_if_invalid()
    for call in calls[first:]:
        run_stage = functools.partial(_run_stage, job, call, usages[call, shapes])
        result = with_automatic_sharding(run_stage, arguments, tol)
        status = int(getattr(result, "status", Status.CONVERGED))
        if status == Status.INVALID_INPUT:
            arguments._raise_if_invalid()
        if status in job.verdicts:
            break
    return result


def run(
    function: Callable[..., R],
    arguments: Checked,
    tol: Any,
    workload: Workload,
    *,
    stages: Sequence[Hashable] = (None,),
    verdicts: Sequence[Status] = VERDICTS,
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
    calls = [Call(function, stage, tuple(static.items())) for stage in stages]
    job = Job(calls, arguments, workload, verdicts, chunk_size, progress)
    shape = arguments.batch_shape
    if not shape and not as_batch:
        return _run_one(job, tol)
    batch = Batch(jax.tree.leaves(arguments), arguments._leading_shapes(), shape, tol)

    def shaped(flat: Any) -> Any:
        return jax.tree.map(lambda a: a[: batch.total].reshape(shape + a.shape[1:]), flat)

    if batch.total == 0:
        return jax.device_put(
            shaped(chunks.room_on_host(outline(job, calls[0], batch, 1, None), 0))
        )
    if not is_outermost((arguments, tol)):
        return shaped(run_traced(job, batch))
    with without_mesh():
        flat = run_concrete(job, batch)
    return jax.device_put(shaped(flat))
