"""A problem's own fixed-point map, accelerated, with a safeguard."""

from typing import Any, NamedTuple, Protocol, Self

import chex
import jax
import jax.numpy as jnp
from jax import Array

from .._linalg import select
from .._problems.base import FixedPoint, Sweep
from .._problems.form import Point
from . import loop
from .anderson import Anderson
from .newton_krylov import NewtonKrylov
from .progress import Progress, Task

_TRIAL_STEPS = 8  # before the rate of convergence is judged
_SAFETY = 0.7  # the map's error is only an estimate of the KKT residual
# Above this, a product with the Jacobian costs far less than a sweep's eigendecompositions.
_MOST_ENTRIES_FOR_ANDERSON = 8 * 8


class Extrapolation(Protocol):
    """A pytree that chooses where to apply the map next."""

    @property
    def is_bold(self) -> Array:
        """Whether the query goes beyond the last image, so that its merit may be worse."""

    def query(self, like: chex.ArrayTree) -> chex.ArrayTree: ...

    def after(self, sweep: Sweep, accepted: Array, target: Array) -> tuple[Self, Array | int]:
        """The next state, and its inner steps. A rejection leads back to the last good image."""


class _State(NamedTuple):
    extrapolation: Any
    merit: Array  # this field and the next three describe the last sweep that was accepted
    error: Array
    first_error: Array
    primal: chex.ArrayTree
    failed: Array
    progress: Progress


def accelerate(task: Task, fixed_point: FixedPoint, progress: Progress) -> tuple[Point, Progress]:
    """Iterate until the error is small, or falls too slowly to be worth the wait."""
    start, patience, target = fixed_point.start, fixed_point.patience, _SAFETY * task.tol

    def step(old: _State) -> _State:
        sweep = fixed_point.apply(old.extrapolation.query(start))
        finite, bold = jnp.isfinite(sweep.merit + sweep.error), old.extrapolation.is_bold
        accepted = finite & (~bold | (sweep.merit <= old.merit + sweep.noise))
        extrapolation, inner_steps = old.extrapolation.after(sweep, accepted, target)
        first_error = jnp.where(old.progress.steps == 0, sweep.error, old.first_error)
        kept = select(accepted, (sweep.merit, sweep.error, first_error, sweep.primal), old[1:5])
        entry = None
        if progress.history is not None:
            entry = progress.entry(task, fixed_point.point(kept[-1]))
        counted = old.progress.advance(inner_steps, entry)
        return _State(extrapolation, *kept, ~finite & ~bold, counted)

    def running(state: _State) -> Array:
        steps = state.progress.steps
        gained, needed = jnp.log(state.first_error / state.error), jnp.log(state.error / target)
        promising = (steps < _TRIAL_STEPS) | (needed * steps <= gained * patience)
        in_budget = steps < jnp.minimum(task.max_steps, 2 * patience)
        return (state.error > target) & promising & ~state.failed & in_budget

    shapes = jax.eval_shape(lambda: fixed_point.apply(start).primal)
    primal = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
    is_small = task.entries <= _MOST_ENTRIES_FOR_ANDERSON
    extrapolation: Extrapolation = Anderson.at(start) if is_small else NewtonKrylov.at(start)
    never = jnp.full_like(task.tol, jnp.inf)
    state = _State(extrapolation, never, never, never, primal, jnp.bool_(False), progress)
    state = loop.run(running, step, state, entries=task.entries, cpu_tile=512)
    return fixed_point.point(state.primal), state.progress
