"""What `solve` and `certify` return."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from dcprox_jax._engine.results import Report, Result

from .method import History


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Solution(Result):
    """The answer to a problem. In a batch every field gains the batch's leading axes.

    Attributes:
        x: X, the pair (X, Y) or the tuple of Xᵢ, feasible to rounding however the solver stopped.
            For a program it is a dict, and meets a `Limit` once converged
            (docs/using/programs.md).
        value: the objective at `x`.
        status: a `Status` code; see also `converged` and `message`.
        optimality: an `Optimality` code.
        residual: the KKT residual, which does not depend on units.
        lower_bound: a bound on the global minimum, or −inf where none is known.
        steps, inner_steps: outer steps, and PDHG or conjugate-gradient steps in all.
        multipliers: the dual matrices of each variable's constraint X ⪰ 0, then of its cap.
        history: a `History` if one was asked for.
    """

    x: Any
    value: Array
    status: Array
    optimality: Array
    residual: Array
    lower_bound: Array
    steps: Array
    inner_steps: Array
    multipliers: Any
    history: History | None

    @property
    def gap(self) -> Array:
        """The most by which `value` can exceed the global minimum."""
        return jnp.subtract(self.value, self.lower_bound)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Certificate(Report):
    """A judgement of a point.

    Attributes:
        feasible: whether `violation` is at rounding level.
        violation: how far the point is outside the constraints, relative to the cap.
        value: the objective at the point, feasible or not.
        optimality, residual, lower_bound, multipliers: as in `Solution`.
    """

    feasible: Array
    violation: Array
    value: Array
    optimality: Array
    residual: Array
    lower_bound: Array
    multipliers: Any

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return self.value.shape

    @property
    def gap(self) -> Array:
        """The most by which `value` can exceed the global minimum."""
        return jnp.subtract(self.value, self.lower_bound)
