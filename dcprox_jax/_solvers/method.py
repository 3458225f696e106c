"""The interface of a method: what it is given, and what it reports."""

import abc
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from .._form import kkt
from .._form.form import Form, expand
from .._form.problem import Problem
from .._form.sets import Point
from .._linalg import select


class History(NamedTuple):
    """The state after each step, of length `max_steps`. Steps not taken hold NaN."""

    value: Array
    residual: Array
    lower_bound: Array


class Outcome(NamedTuple):
    """A feasible point, judged."""

    point: Point
    value: Array  # without the form's offset
    residual: Array
    objective_scale: Array  # the change of value that counts as large

    @classmethod
    def unseen(cls, point: Point, like: Array) -> Self:
        never = jnp.full_like(like, jnp.inf)
        return cls(point, never, never, never)

    def or_better(self, other: Self, tol: Array) -> Self:
        # Values closer than the tolerance belong to one minimum, and the residual decides.
        tied = jnp.abs(other.value - self.value) <= tol * (
            other.objective_scale + jnp.abs(other.value)
        )
        tied &= jnp.isfinite(self.value)
        better = jnp.where(tied, other.residual < self.residual, ~(other.value > self.value))
        return select(better & jnp.isfinite(other.value), other, self)


class Task(NamedTuple):
    problem: Problem
    form: Form
    tol: Array
    max_steps: int

    @property
    def entries(self) -> int:
        """The size of the largest variable."""
        return self.form.size**2

    def judge(self, point: Point) -> Outcome:
        local = expand(self.form, point)
        found = kkt.assess(local)
        return Outcome(point, local.value, found.residual, found.objective_scale)


class Progress(NamedTuple):
    steps: Array
    inner_steps: Array
    history: History | None

    @classmethod
    def begin(cls, length: int, like: Array, record: bool) -> Self:
        blank = jnp.full(length, jnp.nan, like.dtype)
        return cls(jnp.int32(0), jnp.int32(0), History(blank, blank, blank) if record else None)

    def advance(self, inner_steps: Array | int = 0, entry: History | None = None) -> Self:
        """Add one step. `entry` is needed only when a history is kept."""
        history = self.history
        if history is not None and entry is not None:
            here = jnp.arange(len(history.value)) == self.steps
            history = select(here, entry, history)
        return type(self)(self.steps + 1, self.inner_steps + inner_steps, history)

    def entry(self, task: Task, point: Point) -> History | None:
        if self.history is None:
            return None
        local = expand(task.form, point)
        bound = task.problem._lower_bound(local) - local.rounding_error
        offset = task.form.offset
        return History(local.value + offset, kkt.assess(local).residual, bound + offset)


class Method(abc.ABC):
    """A way to minimise a `Form`. Instances are static arguments, so equal ones must hash alike."""

    @abc.abstractmethod
    def _minimise(
        self, task: Task, init: Point | None, starts: Array, progress: Progress
    ) -> tuple[Outcome, Progress]:
        """The best point found from `init`, if any, and the problem's own starts: `starts` in all.

        It is never differentiated. It must take no step if the start meets `task.tol`.
        """
