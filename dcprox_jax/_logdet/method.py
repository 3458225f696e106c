"""The interface of a method: the `Task` that it is given, and what it reports.

A `Form` is a problem in standard form, with its caps whitened to I. A `Point` holds the factors U
of its variables Z = UUᴴ: an array of shape (sets, blocks, n, n) for each stack of equal sets.
"""

import abc
import enum
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from dcprox_jax._inputs.stopping import Stopping
from dcprox_jax._linalg import select

from .conic.geometry import Frame, Geometry
from .problem import Problem
from .standard import kkt
from .standard.form import Form, expand
from .standard.sets import Point

# A stationary point is tested by descending again from this far away, relative to its size.
PROBE_DISTANCE = 0.01


class History(NamedTuple):
    """The state after each step, of length `max_steps`. Steps not taken hold NaN."""

    value: Array
    residual: Array
    lower_bound: Array


class Candidate(NamedTuple):
    """A feasible point, with its value and KKT residual."""

    point: Any  # a `Point`, for a problem in standard form
    value: Array  # without the form's offset
    residual: Array
    objective_scale: Array  # the change of value that counts as large

    @classmethod
    def unevaluated(cls, point: Point, like: Array) -> Self:
        """A placeholder that any candidate beats. `like` is a scalar that gives the dtype."""
        infinity = jnp.full_like(like, jnp.inf)
        return cls(point, value=infinity, residual=infinity, objective_scale=infinity)

    def or_better(self, other: Self, tol: Array) -> Self:
        """The candidate with the lower value."""
        # Values closer than the tolerance belong to one minimum, and the residual decides.
        tied = jnp.abs(other.value - self.value) <= tol * (
            other.objective_scale + jnp.abs(other.value)
        )
        tied &= jnp.isfinite(self.value)
        better = jnp.where(tied, other.residual < self.residual, ~(other.value > self.value))
        return select(better & jnp.isfinite(other.value), other, self)


class Task(NamedTuple):
    """One instance to solve. `form` is `problem` after whitening."""

    problem: Problem
    form: Form
    stopping: Stopping

    @property
    def tol(self) -> Array:
        return self.stopping.tol

    @property
    def entries(self) -> int:
        """The number of entries in the largest variable."""
        return self.form.size**2

    def perturb(self, point: Point, other: Point) -> Point:
        """A probe's start, a short way towards `other`. The higher the gain, the shorter."""
        gain = sum(jnp.sum(gains) for _, gains in expand(self.form, point).gains())
        share = PROBE_DISTANCE / jnp.sqrt(1 + jnp.asarray(gain, self.tol.dtype) / self.form.size)
        return self.form.apply(
            "normalise", [u + share * v for u, v in zip(point, other, strict=True)]
        )

    def evaluate(self, point: Point) -> Candidate:
        local = expand(self.form, point)
        found = kkt.assess(local)
        return Candidate(point, local.value, found.residual, found.objective_scale)


class Progress(NamedTuple):
    """The counts of steps over all starts, and the history if one is kept."""

    steps: Array
    inner_steps: Array
    history: History | None

    @classmethod
    def begin(cls, length: int, like: Array, record: bool) -> Self:
        blank = jnp.full(length, jnp.nan, like.dtype)
        return cls(jnp.int32(0), jnp.int32(0), History(blank, blank, blank) if record else None)

    def advance(self, inner_steps: Array | int = 0, entry: History | None = None) -> Self:
        """Add one step. `entry` is needed only when a history is kept."""
        counted = self._replace(steps=self.steps + 1, inner_steps=self.inner_steps + inner_steps)
        return counted.rewrite(self.steps, entry)

    def rewrite(self, since: Array, entry: History | None) -> Self:
        """Put `entry` in the history for each step counted so far, from the index `since` on."""
        if self.history is None or entry is None:
            return self
        index = jnp.arange(len(self.history.value))
        is_rewritten = (since <= index) & (index < self.steps)
        return self._replace(history=select(is_rewritten, entry, self.history))

    def record(self, entry: History | None) -> Self:
        """Give the entry for the step that was counted last."""
        return self.rewrite(self.steps - 1, entry)

    def entry(self, task: Task, point: Point) -> History | None:
        """What the history should say of `point`. With no history, nothing is computed."""
        if self.history is None:
            return None
        local = expand(task.form, point)
        bound = task.problem._lower_bound(local) - local.rounding_error
        value = local.value + task.form.offset
        return History(value, kkt.assess(local).residual, local.with_offset(bound))


class Method(abc.ABC):
    """A way to minimise a `Form`. Instances are static arguments, so equal ones must hash alike."""

    @abc.abstractmethod
    def _minimise(
        self, task: Task, init: Point | None, starts: Array, progress: Progress
    ) -> tuple[Candidate, Progress]:
        """The best point found from `init`, if any, and the problem's own starts: `starts` in all.

        It is never differentiated. It must take no step if the start meets `task.tol`.
        """


class End(enum.IntEnum):
    """How a descent in conic form ended. Of several starts, the highest is reported."""

    NOT_YET = 0
    VIOLATING = 1  # at a local minimum of the violation of limits that are not convex
    STALLED = 2  # or out of steps
    CONVERGED = 3
    UNBOUNDED = 4  # with a certificate that was checked
    INFEASIBLE = 5  # likewise

    @classmethod
    def first_of(cls, **cases: Array) -> Array:
        """The first member named whose condition holds, or else `NOT_YET`."""
        end = jnp.int32(cls.NOT_YET)
        for name, holds in reversed(cases.items()):
            end = jnp.where(holds, int(cls[name]), end)
        return end


class CentralPoint(NamedTuple):
    """A point on the central path of a conic form: the minimiser of one barrier problem."""

    frame: Frame  # holds U, with Z = UUᴴ
    multipliers: Array  # (limits,)
    penalties: Array  # (limits,): ρ, the cost of violating each; see `conic/barrier.py`
    weight: Array  # μ, of the barrier
    value: Array  # without the form's offset
    residual: Array
    scale: Array  # the change of value that counts as large
    end: Array  # an `End` code

    @classmethod
    def unevaluated(cls, geometry: Geometry) -> Self:
        """A placeholder that the end of any descent beats."""
        one, zeros = jnp.ones_like(geometry.least_scale), jnp.zeros_like(geometry.form.ends[0])
        infinity = one * jnp.inf
        return cls(
            frame=geometry.frame,
            multipliers=zeros,
            penalties=zeros + 1,
            weight=one,
            value=infinity,
            residual=infinity,
            scale=one,
            end=jnp.int32(End.NOT_YET),
        )

    def or_better(self, other: Self, tol: Array) -> Self:
        """The point with the higher `end`, or else the one within `tol`, or else the lower one."""

        def rank(point: Self) -> Array:
            return 2 * point.end + ((point.end == End.CONVERGED) & (point.residual <= tol))

        gain, is_lower = rank(other) - rank(self), other.value < self.value - tol * other.scale
        return select((gain > 0) | ((gain == 0) & is_lower), other, self)


class ConicTask(NamedTuple):
    """One instance to solve in conic form, which is `geometry.form`."""

    geometry: Geometry
    stopping: Stopping

    @property
    def tol(self) -> Array:
        return self.stopping.tol


class ConicMethod(abc.ABC):
    """A way to minimise a `Conic`. Instances are static arguments, as for `Method`."""

    @abc.abstractmethod
    def _minimise_conic(
        self, task: ConicTask, init: Array | None, starts: Array, progress: Progress
    ) -> tuple[CentralPoint, CentralPoint, Progress]:
        """The best point found, as for `Method`, and a central point close to it.

        The second supplies the multipliers, the bound and the derivatives. With `starts` zero it
        must take no step.
        """
