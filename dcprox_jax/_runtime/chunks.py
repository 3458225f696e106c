"""Cutting a broadcast batch into chunks, and running them on threads or as one program."""

import collections
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")
Shape = tuple[int, ...]


def take_rows(leaf: Any, leading: Shape, shape: Shape, rows: Any) -> Any:
    """Some rows of a leaf as if it were broadcast to `shape` and flattened, without doing that."""
    unravel = np.unravel_index if isinstance(rows, np.ndarray) else jnp.unravel_index
    index = unravel(rows, shape)[len(shape) - len(leading) :]
    return leaf[tuple(i % size for i, size in zip(index, leading, strict=True))]


def stream(work: Callable[[Any], T], jobs: Sequence[Any], threads: int) -> Iterator[T]:
    """`map`, on a few threads that stay only just ahead of the consumer."""

    def context() -> tuple[Any, Any]:
        return jax.dtypes.canonicalize_dtype(float), jax.config.values["jax_default_device"]

    flying: collections.deque[Future[T]] = collections.deque()
    with ThreadPoolExecutor(threads) as pool:
        # A setting made by a context manager holds only for the thread that entered it.
        if len(jobs) <= 1 or pool.submit(context).result() != context():
            yield from map(work, jobs)
            return
        for job in jobs:
            flying.append(pool.submit(work, job))
            if len(flying) > threads:
                yield flying.popleft().result()
        yield from (future.result() for future in flying)


def in_one_program(
    launch: Callable[[list[Any], Any], T], leaves: list[Any], total: int, chunk: int
) -> T:
    """`launch(leaves, rows)` for all rows, inside a JAX transformation. Spare rows pass `total`."""

    def at_once(leaves: list[Any]) -> T:
        return launch(leaves, jnp.arange(total))

    @jax.custom_jvp
    def in_chunks(leaves: list[Any]) -> T:
        count = math.ceil(total / chunk)
        rows = jnp.arange(count * math.ceil(total / count)).reshape(count, -1)
        pieces = jax.lax.map(lambda rows: launch(leaves, rows), rows)
        return jax.tree.map(lambda a: a.reshape(rows.size, *a.shape[2:])[:total], pieces)

    # Reverse mode through `lax.map` discards the derivative rules inside it, which would make
    # second derivatives wrong. It also keeps data for every instance, so chunks would save little.
    in_chunks.defjvp(lambda primals, tangents: jax.jvp(at_once, primals, tangents))
    return at_once(leaves) if total <= chunk else in_chunks(leaves)
