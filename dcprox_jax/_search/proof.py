"""From a family's local answer to a proven one.

The family's own solver runs first. The search then either shows that nothing beats that answer, or
finds better powers. From those the same solver climbs again, so that every field of the result, and
every derivative, is that of a local maximum and comes from the family's one rule.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._engine import engine
from dcprox_jax._engine.plan import Plan
from dcprox_jax._engine.results import Optimality, Status, grade, overruled
from dcprox_jax._inputs.arguments import anything
from dcprox_jax._inputs.checked import Argument, Arguments
from dcprox_jax._inputs.stopping import Stopping
from dcprox_jax._linalg import namespace
from dcprox_jax._runtime.compile import Workload
from dcprox_jax._runtime.tracing import is_outermost, standard_settings

from .driver import search
from .pool import Record, Task
from .problem import SumRate

A = TypeVar("A", bound=Arguments)

FOUND = "found"  # the name under which a solver is given the search's powers
# The search aims at this part of `tol`. A point that it finds is ignored if it is better than the
# local answer by less than half of the rest.
_AIM = 0.9


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Statement:
    problem: SumRate
    status: Array  # the engine asks for one


def _statement(arguments: A, _: Stopping, state: Callable[[A], SumRate]) -> _Statement:
    return _Statement(state(jax.lax.stop_gradient(arguments)), jnp.int32(Status.CONVERGED))


def _with_powers(arguments: A, powers: Array) -> A:
    names = (*arguments.arguments, Argument(FOUND, anything(1)))
    fields = {**vars(arguments), "arrays": (*arguments.arrays, powers), "arguments": names}
    return arguments._unchecked(**fields)


@jax.jit
@standard_settings
def _better(first: Any, second: Any, is_tried: Array) -> Any:
    is_second = is_tried & (second.rate > first.rate)

    def choose(a: Array, b: Array) -> Array:
        return jnp.where(jnp.expand_dims(is_second, range(is_second.ndim, a.ndim)), b, a)

    steps = first.steps + jnp.where(is_tried, second.steps, 0)
    return dataclasses.replace(jax.tree.map(choose, first, second), steps=steps)


@jax.jit
@standard_settings
def _verdict(
    rate: Array, status: Array, record: Record, other_bound: Array, tol: Array, budget: Array
) -> tuple[Array, Array, Array]:
    """The upper bound, which has the derivatives of the rate; the status; and the optimality."""
    gap = jax.lax.stop_gradient(jnp.maximum(jnp.fmin(record.bound, other_bound) - rate, 0))
    is_stationary = status == np.int32(Status.CONVERGED)
    optimality = grade(gap, rate + gap, tol, is_stationary, has_one_minimum=False)
    is_open = is_stationary & (optimality != np.int32(Optimality.PROVEN))
    reasons = {
        Status.OUT_OF_BOXES: is_open & (record.boxes >= budget),
        Status.POOL_FULL: is_open & record.has_overflowed,
        Status.STALLED: is_open,
    }
    return rate + gap, overruled(status, reasons), optimality


class Search(NamedTuple):
    """What the search needs to know of a family."""

    state: Callable[[Any], SumRate]  # one instance's arguments as a problem, with `rate` its value
    users: int
    bound_field: str  # where the family's result keeps its upper bound

    def _without_bound(self, result: Any) -> Any:
        """A family's own bound need not be an array. The rate holds its place until the end."""
        return dataclasses.replace(result, **{self.bound_field: result.rate})

    def prove(
        self,
        solve: Callable[[A], Any],
        arguments: A,
        stopping: Stopping,
        budget: int,
        progress: bool | None,
    ) -> Any:
        """The result of `solve`, at the best point that a search of `budget` boxes finds.

        `solve` runs the family's solver. If the arguments hold powers under the name `FOUND`, it
        must climb from those alone, and should take no step where they are all zero.
        """
        local, shape = solve(arguments), arguments.batch_shape
        workload = Workload(size=self.users, entries=self.users**2, cost=0)
        plan = Plan(_statement, workload, stages=(self.state,))
        problem = engine.run(plan, arguments, stopping, warns=False, progress=False).problem
        best = self._without_bound(local)

        # Concrete arrays are arranged in NumPy, which compiles nothing.
        is_concrete = is_outermost((arguments, stopping))
        detach = jax.device_get if is_concrete else jax.lax.stop_gradient
        problem, rate, tol = detach((problem, local.rate, stopping.tol))
        each = functools.partial(namespace(rate).full, shape)
        task = Task(problem, rate, each(_AIM * tol, tol.dtype), each(budget, np.int32))
        record = search(task, progress)

        is_beaten = record.value > rate * (1 + (1 - _AIM) / 2 * tol)
        if not is_concrete or is_beaten.any():
            powers = namespace(rate).where(is_beaten[..., None], record.powers, 0)
            climbed = solve(_with_powers(arguments, powers))
            best = _better(best, self._without_bound(climbed), is_beaten)
        # Where the search stopped early, the family's own bound may be the lower. It can be costly.
        is_needed = not is_concrete or np.any(record.bound > record.value * (1 + 2 * tol))
        other = jax.lax.stop_gradient(local).upper_bound if is_needed else record.bound
        bound, status, optimality = _verdict(best.rate, best.status, record, other, tol, budget)
        fields = {self.bound_field: bound, "status": status, "optimality": optimality}
        return dataclasses.replace(best, boxes=jnp.asarray(record.boxes), **fields)
