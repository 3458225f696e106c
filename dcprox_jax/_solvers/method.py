"""What every method is given, and what it reports."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from .._core.results import History
from .._form import kkt
from .._form.form import Form, Point, expand
from .._form.problem import Problem
from .._linalg import select


class Outcome(NamedTuple):
    """A feasible point, judged."""

    point: Point
    value: Array  # without the form's offset
    residual: Array
    unit: Array  # the change of value that counts as large

    @classmethod
    def unseen(cls, point: Point, like: Array) -> Self:
        never = jnp.full_like(like, jnp.inf)
        return cls(point, never, never, never)

    def or_better(self, other: Self, tol: Array) -> Self:
        # Values closer than the tolerance belong to one minimum, and the residual decides.
        tied = jnp.abs(other.value - self.value) <= tol * (other.unit + jnp.abs(other.value))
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
        matrices = [e.matrix for term in self.form.terms for e in term.inputs]
        return max(a.shape[1] ** 2 for a in matrices + [e.matrix for e in self.form.linear])

    def judge(self, point: Point) -> Outcome:
        local = expand(self.form, point)
        found = kkt.assess(local)
        return Outcome(point, local.value, found.residual, found.unit)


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
        bound = task.problem._lower_bound(local) - local.noise
        offset = task.form.offset
        return History(local.value + offset, kkt.assess(local).residual, bound + offset)
