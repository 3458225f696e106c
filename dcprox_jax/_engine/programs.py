"""What the engine compiles: a plan's function with its checks, for an instance or a chunk."""

import collections
import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from dcprox_jax._inputs.checked import Checked
from dcprox_jax._inputs.stopping import Stopping
from dcprox_jax._runtime.chunks import Batch, Chunk
from dcprox_jax._runtime.compile import Program, Usage, Workload
from dcprox_jax._runtime.tracing import standard_settings

from .plan import Plan
from .results import Status


class Call(NamedTuple):
    """One stage of a plan. It is a static argument of `jit`, so equal ones share a program."""

    function: Callable[..., Any]
    stage: Hashable
    static: tuple[tuple[str, Hashable], ...]  # the function's keyword arguments


class Job(NamedTuple):
    """One call of `engine.run`."""

    plan: Plan
    calls: Sequence[Call]  # one for each stage
    arguments: Checked
    chunk_size: int | None
    progress: bool | None

    @property
    def workload(self) -> Workload:
        return self.plan.workload

    @property
    def quiet(self) -> bool:
        return self.progress is False


def _blank(leaf: Array) -> Any:
    return jnp.nan if jnp.issubdtype(leaf.dtype, jnp.inexact) else jnp.zeros_like(leaf)


@standard_settings
def _instance(call: Call, arguments: Checked, stopping: Stopping) -> Any:
    """Solve one instance. An invalid one takes no step, and gets NaN and `INVALID_INPUT`."""
    arguments, valid = arguments._sanitised()
    result = call.function(arguments, stopping.only_if(valid), call.stage, **dict(call.static))
    result = jax.tree.map(lambda a: jnp.where(valid, a, _blank(a)), result)
    if not hasattr(result, "status"):
        return result
    status = jnp.where(valid, result.status, int(Status.INVALID_INPUT))
    return dataclasses.replace(result, status=status)


def _chunk(static: tuple[Call, Any, Mesh | None], chunk: Chunk) -> Any:
    """`_instance` for each row of a chunk. The rows are divided among the devices of the mesh."""
    call, structure, mesh = static

    def row(own: list[Any], shared: list[Any], stopping: Stopping, is_padding: Array) -> Any:
        leaves = [a if b is None else b for a, b in zip(shared, own, strict=True)]
        return _instance(call, jax.tree.unflatten(structure, leaves), stopping.only_if(~is_padding))

    rows = jax.vmap(row, (0, None, None, 0))
    if mesh is not None:
        split, whole = PartitionSpec("batch"), PartitionSpec()
        specs = split, whole, whole, split
        rows = jax.shard_map(rows, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    return rows(*chunk)


INSTANCE, CHUNK = Program(_instance), Program(_chunk)
# For each stage and shapes of arguments: the work that it has done, and its compiled programs.
usages: dict[Hashable, Usage] = collections.defaultdict(Usage)


def result_shapes(job: Job, call: Call, batch: Batch, rows: int, mesh: Mesh | None) -> Any:
    """The shapes of one instance's result."""
    static = call, jax.tree.structure(job.arguments), mesh
    shapes = CHUNK.nested.eval_shape(static, batch.outline(rows))
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), shapes)
