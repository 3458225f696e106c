"""`solve_batch`: broadcast, cut into chunks of one size, and spread them over devices and hosts."""

import collections
import functools
import math
import numbers
import os
import sys
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, PartitionSpec

from .._form.problem import Problem
from .._runtime import memory as _memory
from .._runtime.compile import is_outermost, jit
from .._runtime.sharding import with_automatic_sharding, without_mesh
from .results import Solution
from .solve import as_variables, settings, solve_instance

# Matrix entries in a chunk, for each device. On CPU a chunk should stay in a core's cache; an
# accelerator needs far more work in each kernel.
_CPU_CHUNK_ENTRIES, _CPU_CHUNK_LIMIT = 8192, 1024
_ACCELERATOR_CHUNK_ENTRIES = 2**20
_SMALL_CHUNK_RATIO = 16
_MOST_THREADS, _LARGE_ENTRIES = 8, 256**2
_SECONDS_BEFORE_PROGRESS = 2


def _entries(problem: Problem) -> int:
    return max(n * n for sizes in problem._sizes() for n in sizes)


def _default_chunk(problem: Problem, count: int) -> int:
    """One of two sizes, so that a small batch is not padded to a large one."""
    entries = _entries(problem)
    full = _ACCELERATOR_CHUNK_ENTRIES // entries
    if jax.default_backend() == "cpu":
        full = min(_CPU_CHUNK_ENTRIES // entries, _CPU_CHUNK_LIMIT)
    return max(full if 4 * count > full else full // _SMALL_CHUNK_RATIO, 1)


def _thread_count(problem: Problem) -> int:
    """Chunks in flight. XLA runs small kernels on one core, so each core takes a chunk."""
    if _entries(problem) > _LARGE_ENTRIES:
        return 1  # its kernels are threaded already, and more at once would multiply the memory
    if jax.default_backend() != "cpu" or jax.local_device_count() > 1:
        return 2
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


def _solve_chunk(
    own: list[Any], shared: list[Any], *, structure: Any, mesh: Mesh | None, **static: Any
) -> Solution:
    """Each argument is in `own`, with a leading axis, or in `shared`; the other list has None."""

    def solve_rows(own: list[Any], shared: list[Any]) -> Solution:
        def solve_row(own: list[Any]) -> Solution:
            leaves = [a if b is None else b for a, b in zip(shared, own, strict=True)]
            return solve_instance(*jax.tree.unflatten(structure, leaves), **static)

        return jax.vmap(solve_row)(own)

    if mesh is None:
        return solve_rows(own, shared)
    rows = PartitionSpec("batch")
    specs = (rows, PartitionSpec())
    split = jax.shard_map(solve_rows, mesh=mesh, in_specs=specs, out_specs=rows, check_vma=False)
    return split(own, shared)


_compiled_chunk = jit(_solve_chunk, ("structure", "mesh", "method", "max_steps", "history"))


def _rows(leaf: Any, leading: tuple[int, ...], shape: tuple[int, ...], rows: Any) -> Any:
    """Some rows of a leaf as if it were broadcast to `shape` and flattened, without doing that."""
    unravel = np.unravel_index if isinstance(rows, np.ndarray) else jnp.unravel_index
    index = unravel(rows, shape)[len(shape) - len(leading) :]
    return leaf[tuple(i % size for i, size in zip(index, leading, strict=True))]


def _with_progress(pieces: Iterator[Any], total: int, wanted: bool | None) -> Iterator[Any]:
    if wanted is None:
        wanted = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        delay = _SECONDS_BEFORE_PROGRESS
    else:
        delay = 0
    if not wanted or jax.process_index() != 0:
        yield from pieces
        return
    from tqdm import tqdm

    with tqdm(total=total, unit=" instances", unit_scale=total > 1000, delay=delay) as bar:
        for rows, solution in pieces:
            yield rows, solution
            bar.update(len(rows))


def _stream(launch: Any, mine: range, chunk: int, threads: int) -> Iterator[tuple[range, Solution]]:
    """Solve chunks on a few threads, only just ahead of the consumer."""

    def solve(start: int) -> tuple[range, Solution]:
        rows = range(start, min(start + chunk, mine.stop))
        return rows, jax.block_until_ready(launch(np.arange(start, start + chunk), rows.stop))

    def context() -> tuple[Any, Any]:
        return jax.dtypes.canonicalize_dtype(float), jax.config.values["jax_default_device"]

    starts = mine[::chunk]
    flying: collections.deque[Future[tuple[range, Solution]]] = collections.deque()
    with ThreadPoolExecutor(threads) as pool:
        # A setting made by a context manager holds only for the thread that entered it.
        if len(starts) <= 1 or pool.submit(context).result() != context():
            yield from map(solve, starts)
            return
        for start in starts:
            flying.append(pool.submit(solve, start))
            if len(flying) > threads:
                yield flying.popleft().result()
        yield from (future.result() for future in flying)


def _streamed(
    launch: Any, blank: Solution, total: int, chunk: int, threads: int, progress: bool | None
) -> Any:
    """The whole batch on the host, with this process solving its share a chunk at a time."""
    share = math.ceil(total / jax.process_count())
    mine = range(total)[jax.process_index() * share :][:share]
    flat = jax.tree.map(lambda a: _memory.aligned_zeros((share, *a.shape), a.dtype), blank)
    for done, piece in _with_progress(_stream(launch, mine, chunk, threads), len(mine), progress):
        place = slice(done.start - mine.start, done.stop - mine.start)
        for whole, part in zip(jax.tree.leaves(flat), jax.tree.leaves(piece), strict=True):
            whole[place] = np.asarray(part)[: len(done)]
    return multihost_utils.process_allgather(flat, tiled=True) if jax.process_count() > 1 else flat


def _staged(launch: Any, leaves: list[Any], total: int, chunk: int) -> Solution:
    """The whole batch as one program, for use inside a JAX transformation."""

    def at_once(leaves: list[Any]) -> Solution:
        return launch(leaves, jnp.arange(total), total)

    @jax.custom_jvp
    def in_chunks(leaves: list[Any]) -> Solution:
        rows = jnp.arange(math.ceil(total / chunk) * chunk).reshape(-1, chunk)
        pieces = jax.lax.map(lambda rows: launch(leaves, rows, total), rows)
        return jax.tree.map(lambda a: a.reshape(rows.size, *a.shape[2:])[:total], pieces)

    # Reverse mode through `lax.map` discards the derivative rules inside it, which would make
    # second derivatives wrong. It also keeps data for every instance, so chunks would save little.
    in_chunks.defjvp(lambda primals, tangents: jax.jvp(at_once, primals, tangents))
    return at_once(leaves) if total <= chunk else in_chunks(leaves)


def solve_batch(
    problem: Problem,
    method: Any = None,
    *,
    tol: Any = None,
    max_steps: int | None = None,
    init: Any = None,
    starts: int | None = None,
    history: bool = False,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Solution:
    """Solve every instance of a batch. Leading axes broadcast as in NumPy, weights included.

    The work is done in chunks of one of two sizes, so it compiles at most twice whatever the size
    of the batch, and working memory stays fixed. Chunks are split over all local devices. Under
    `jax.distributed`, every process passes the same problem and receives the whole answer.
    An invalid instance gets `Status.INVALID_INPUT` and NaN results, and affects no other.

    Args:
        problem, method, tol, max_steps, init, starts, history: as in `solve`.
        chunk_size: instances that each device solves at once. The default follows their size.
        progress: whether to show a bar. The default shows one for a long run in a terminal or
            a notebook.

    >>> import numpy as np, dcprox_jax as dc
    >>> problem = dc.PrivateBroadcast([[1.0]], [[3.0]], [[4.0]], lam=np.array([1.0, 2.0, 3.0]))
    >>> np.asarray(dc.solve_batch(problem).x[:, 0, 0]).round(4).tolist()
    [4.0, 1.0, 0.0]
    """
    (tol, starts), static = settings(problem, method, tol, max_steps, starts, history)
    if chunk_size is not None and not (
        isinstance(chunk_size, numbers.Integral) and chunk_size >= 1
    ):
        raise ValueError(f"chunk_size must be a positive integer, got {chunk_size!r}")
    init = None if init is None else as_variables(problem, "init", init)
    init_shapes = [matrix.shape[:-2] for matrix in jax.tree.leaves(init)]
    try:
        shape = np.broadcast_shapes(problem.batch_shape, *init_shapes)
    except ValueError:
        raise ValueError(
            f"init has batch shape {init_shapes[0]}, but the problem has {problem.batch_shape}"
        ) from None
    total, eager = math.prod(shape), is_outermost((problem, init, tol))
    leaves, structure = jax.tree.flatten((problem, init, tol, starts))
    leading = [*problem._leading_shapes(), *init_shapes, (), ()]
    numpy: Any = np if eager else jnp
    leaves = [numpy.asarray(leaf) for leaf in leaves]

    devices = jax.local_devices() if eager else []
    mesh = Mesh(np.array(devices), ("batch",)) if len(devices) > 1 else None
    parts = max(len(devices), 1)
    chunk = int(chunk_size or _default_chunk(problem, math.ceil(total / parts))) * parts
    if not eager and total > 0:
        chunk = math.ceil(total / math.ceil(total / chunk))

    def launch(leaves: list[Any], rows: Any, stop: int) -> Solution:
        pairs = list(zip(leaves, leading, strict=True))
        shared = [None if axes else leaf for leaf, axes in pairs]
        last = numpy.minimum(rows, stop - 1)
        own = [_rows(leaf, axes, shape, last) if axes else None for leaf, axes in pairs]
        # Spare rows meet this tolerance at once, so padding takes no steps.
        own[-2], shared[-2] = numpy.where(rows < stop, leaves[-2], np.finfo(tol.dtype).max), None
        return _compiled_chunk(own, shared, structure=structure, mesh=mesh, **static)

    cores = [a.shape[len(axes) :] for a, axes in zip(leaves, leading, strict=True)]
    one = [jax.ShapeDtypeStruct(core, a.dtype) for a, core in zip(leaves, cores, strict=True)]
    blank = solve_instance.eval_shape(*jax.tree.unflatten(structure, one), **static)
    _memory.require_room_to_solve(problem, chunk // parts)
    _memory.require_room_for_results(blank, total)
    if total == 0:
        return jax.tree.map(lambda a: jnp.zeros(shape + a.shape, a.dtype), blank)

    def shaped(flat: Solution) -> Solution:
        return jax.tree.map(lambda a: a[:total].reshape(shape + a.shape[1:]), flat)

    if not eager:
        return shaped(with_automatic_sharding(lambda a: _staged(launch, a, total, chunk), leaves))
    with without_mesh():
        work, threads = functools.partial(launch, leaves), _thread_count(problem)
        flat = _streamed(work, blank, total, chunk, threads, progress)
    return jax.device_put(shaped(flat))
