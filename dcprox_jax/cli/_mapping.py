"""Applying a function of one instance to a batch, in chunks of one size."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..files._layout import Batch

_CHUNK_ENTRIES = 4096  # of the matrices solved for at once


def map_batch(function: Callable[..., Any], batch: Batch, solves_each: int, bar: bool) -> Any:
    from tqdm import tqdm

    total, n = math.prod(batch.shape), batch.matrix_shapes()[0][1]
    chunk = min(max(_CHUNK_ENTRIES // (solves_each * n * n), 1), total)
    compiled, pieces = jax.jit(jax.vmap(function)), []
    with tqdm(total=total, unit=" instances", disable=not bar) as progress:
        for start in range(0, total, chunk):
            rows = np.minimum(np.arange(start, start + chunk), total - 1)
            pieces.append(jax.device_get(compiled(batch.take(rows).arrays)))
            progress.update(min(chunk, total - start))

    def join(*parts: np.ndarray) -> np.ndarray:
        return np.concatenate(parts)[:total].reshape(batch.shape + parts[0].shape[1:])

    return jax.tree.map(join, *pieces)
