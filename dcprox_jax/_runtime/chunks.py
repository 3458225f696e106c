"""Cutting a broadcast batch into chunks, and running them on threads or as one program."""

import collections
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from . import memory
from .rows import set_rows
from .tracing import standard_settings

T = TypeVar("T")
Shape = tuple[int, ...]


def _as_slice(rows: np.ndarray) -> Any:
    """NumPy copies a slice several times as fast as a list of the same rows."""
    return slice(rows[0], rows[-1] + 1) if np.all(np.diff(rows) == 1) else rows


class Chunk(NamedTuple):
    """The arguments of some instances, as the leaves of a pytree.

    A leaf that differs between instances is in `own`, with a row for each. One that is the same for
    all is in `shared`. The other list has None in its place.
    """

    own: list[Any]
    shared: list[Any]
    stopping: Any  # the same for all
    is_padding: Any  # for each row


class Batch(NamedTuple):
    """Arrays whose `leading` axes broadcast to `shape`. Rows are numbered as if that were flat."""

    leaves: list[Any]
    leading: list[Shape]
    shape: Shape
    stopping: Any

    @property
    def total(self) -> int:
        return math.prod(self.shape)

    @property
    def signature(self) -> Hashable:
        """What a program for its chunks depends on."""
        pairs = zip(self.leaves, self.leading, strict=True)
        shapes = ((a.shape[len(axes) :], a.dtype, bool(axes)) for a, axes in pairs)
        return jax.tree.structure(self.stopping), *shapes

    def chunk(self, rows: Any, is_padding: Any) -> Chunk:
        """The instances at `rows`. Those that only pad the chunk are to take no step."""
        xp: Any = np if isinstance(rows, np.ndarray) else jnp
        run = _as_slice(rows) if xp is np else rows

        def gather(leaf: Any, axes: Shape) -> Any:
            if len(axes) == 1 and axes == self.shape:
                return leaf[run if isinstance(leaf, np.ndarray) else rows]
            index = xp.unravel_index(rows, self.shape or (1,))
            return leaf[tuple(i % n for i, n in zip(index[-len(axes) :], axes, strict=True))]

        pairs = list(zip(self.leaves, self.leading, strict=True))
        return Chunk(
            [gather(a, axes) if axes else None for a, axes in pairs],
            [None if axes else a for a, axes in pairs],
            self.stopping,
            is_padding,
        )

    def outline(self, rows: int) -> Chunk:
        """The shapes of a chunk."""
        like, pairs = jax.ShapeDtypeStruct, list(zip(self.leaves, self.leading, strict=True))
        return Chunk(
            [like((rows, *a.shape[len(axes) :]), a.dtype) if axes else None for a, axes in pairs],
            [None if axes else like(a.shape, a.dtype) for a, axes in pairs],
            jax.tree.map(lambda a: like(a.shape, a.dtype), self.stopping),
            like((rows,), bool),
        )


def room_on_host(one: Any, count: int) -> Any:
    """Zeros to hold `count` results, each with the shapes of `one`."""
    return jax.tree.map(lambda a: memory.aligned_zeros((count, *a.shape), a.dtype), one)


def room_on_device(one: Any, count: int) -> Any:
    return jax.tree.map(lambda a: jnp.zeros((count, *a.shape), a.dtype), one)


def scatter(room: T, rows: Any, piece: T) -> T:
    return jax.tree.map(lambda whole, part: set_rows(whole, rows, part), room, piece)


_scatter_in_place = jax.jit(scatter, donate_argnums=0)


def store(room: T, rows: np.ndarray, piece: T) -> T:
    """Write a chunk's results, less its padding, into `room` at `rows`. This is done in place."""
    wholes, parts = jax.tree.leaves(room), jax.tree.leaves(piece)
    if not isinstance(wholes[0], np.ndarray):
        padded = np.pad(rows, (0, len(parts[0]) - len(rows)), constant_values=len(wholes[0]))
        return _scatter_in_place(room, padded, piece)
    run = _as_slice(rows)
    for whole, part in zip(wholes, parts, strict=True):
        whole[run] = np.asarray(part)[: len(rows)]
    return room


def stream(work: Callable[[Any], T], jobs: Sequence[Any], threads: int) -> Iterator[T]:
    """`map`, on a few threads that stay only just ahead of the consumer."""

    def context() -> tuple[Any, Any]:
        return jax.dtypes.canonicalize_dtype(float), jax.config.values["jax_default_device"]

    pending: collections.deque[Future[T]] = collections.deque()
    with ThreadPoolExecutor(threads) as pool:
        # A setting made by a context manager holds only for the thread that entered it.
        if len(jobs) <= 1 or pool.submit(context).result() != context():
            yield from map(work, jobs)
            return
        for job in jobs:
            pending.append(pool.submit(work, job))
            if len(pending) > threads:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)


def _in_turn(solve: Callable[[Chunk], T], batch: Batch, size: int) -> T:
    """Solve a traced batch in equal chunks of at most `size` rows."""
    total, count = batch.total, math.ceil(batch.total / size)
    rows = jnp.arange(count * math.ceil(total / count))
    whole = batch.chunk(jnp.minimum(rows, total - 1), rows >= total)
    if count == 1:
        return solve(whole)
    parts = whole._replace(shared=[], stopping=None)
    parts = jax.tree.map(lambda a: a.reshape(count, -1, *a.shape[1:]), parts)
    common = {"shared": whole.shared, "stopping": whole.stopping}
    pieces = jax.lax.map(lambda part: solve(part._replace(**common)), parts)
    return jax.tree.map(lambda a: a.reshape(len(rows), *a.shape[2:])[:total], pieces)


def in_one_program(solve: Callable[[Chunk], T], batch: Batch, size: int, most_kept: int) -> T:
    """Solve a batch inside a JAX transformation, `size` rows at a time.

    Reverse mode stores data for every row, which it may do for `most_kept` rows at once. A larger
    batch is solved again in the backward pass instead, a chunk at a time.
    """

    def by_chunks_of(size: int, solve: Callable[[Chunk], T]) -> Callable[[list[Any], Any], T]:
        return lambda leaves, stopping: _in_turn(
            solve, batch._replace(leaves=leaves, stopping=stopping), size
        )

    if batch.total <= min(size, most_kept):
        return _in_turn(solve, batch, size)
    in_chunks = jax.custom_jvp(by_chunks_of(size, solve))

    # Reverse mode through `lax.map` discards the derivative rules inside it, which would make
    # second derivatives wrong. Those that a checkpoint moves to the backward pass survive.
    @in_chunks.defjvp
    @standard_settings
    def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[T, T]:
        if batch.total <= most_kept:
            return jax.jvp(by_chunks_of(batch.total, solve), primals, tangents)
        recomputing = by_chunks_of(min(size, most_kept), jax.checkpoint(solve))
        return in_chunks(*primals), jax.jvp(recomputing, primals, tangents)[1]

    return in_chunks(batch.leaves, batch.stopping)
