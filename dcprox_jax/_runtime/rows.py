"""Writing rows of an array in parallel on every platform."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from . import platform


def _set_whole(table: Array, rows: Any, new: Array) -> Array:
    return table.at[rows].set(new, mode="drop")


def _set_by_parts(table: Array, rows: Any, new: Array) -> Array:
    real, imaginary = (_set_whole(part(table), rows, part(new)) for part in (jnp.real, jnp.imag))
    return jax.lax.complex(real, imaginary)


def set_rows(table: Array, rows: Any, new: Array) -> Array:
    """`table.at[rows].set(new)`, leaving out the rows that lie past the end.

    A GPU has no atomic write of 128 bits, so XLA turns a scatter of complex128 into a loop with one
    trip for each row. The real and imaginary parts, taken apart, are each written by one kernel.
    """
    if table.dtype != jnp.complex128:
        return _set_whole(table, rows, new)
    return platform.choose(table, rows, new, cpu=_set_whole, accelerator=_set_by_parts)
