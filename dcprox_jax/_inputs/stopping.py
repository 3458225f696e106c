"""When a solver stops."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._runtime.tracing import is_traced

from .arguments import as_dtype, require_count

# For each instance. The most is what a count in int32 can hold.
_DEFAULT_BOXES, _MOST_BOXES = 20_000_000, 2_000_000_000


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stopping:
    """The tolerance and the limit on steps, for one instance.

    Attributes:
        tol: a real number of the instance's precision.
        max_steps: known while tracing, since it is also the length of a history.
        is_wanted: false for an instance whose answer will be thrown away, such as an invalid one or
            a row that pads a chunk. It must take no step, or it could hold up its batch.
    """

    tol: Array
    max_steps: int = dataclasses.field(metadata={"static": True})
    is_wanted: Any = np.True_

    @classmethod
    def read(
        cls, dtype: Any, tol: Any = None, max_steps: int | None = None, default_steps: int = 1000
    ) -> Self:
        """From a caller's `tol` and `max_steps`, for data of this dtype."""
        if tol is None:
            tol = 1e-8 if jnp.finfo(dtype).bits == 64 else 1e-4
        if np.ndim(tol) != 0 or not (is_traced(tol) or 0 <= float(tol) < np.inf):
            raise ValueError(f"tol must be a finite number, at least 0, got {tol!r}")
        tol = as_dtype(tol if is_traced(tol) else np.asarray(tol), jnp.finfo(dtype).dtype)
        steps = default_steps if max_steps is None else require_count("max_steps", max_steps)
        return cls(tol, steps)

    @property
    def step_limit(self) -> Array:
        """What a solver's loop compares its count of steps with."""
        return jnp.where(self.is_wanted, np.int32(min(self.max_steps, 2**31 - 1)), 0)

    def only_if(self, is_wanted: Array) -> Self:
        return dataclasses.replace(self, is_wanted=self.is_wanted & is_wanted)

    def with_tol(self, tol: Array) -> Self:
        return dataclasses.replace(self, tol=tol)


def box_budget(prove: Any) -> int:
    """How many boxes a caller's `prove` allows a search. It is 0 if none is wanted."""
    if prove is None:
        return 0
    if not is_traced(prove) and np.ndim(prove) == 0:
        given = np.asarray(prove)
        if given.dtype == bool:
            return _DEFAULT_BOXES if given else 0
        if given.dtype.kind in "iuf" and 0 <= given <= _MOST_BOXES and given == int(given):
            return int(given)
    raise ValueError(
        f"prove must be True, False or a whole number of boxes up to {_MOST_BOXES:,}, and known "
        f"before any jit; got {prove!r}"
    )
