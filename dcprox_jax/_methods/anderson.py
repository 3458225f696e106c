"""Safeguarded Anderson acceleration of a problem's own fixed-point map."""

from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from .._linalg import adjoint, epsilon, eye, matmul, select, whitener
from .._problems.base import FixedPoint
from .._problems.form import Point
from . import loop
from .progress import Progress, Task

_DEPTH = 5
_TRIAL_STEPS = 8  # before the rate of convergence is judged
_SAFETY = 0.7  # the map's error is only an estimate of the KKT residual


class _Memory(NamedTuple):
    """Differences between recent sweeps, the newest first. Rows from `filled` on are stale."""

    images: Array
    changes: Array
    products: Array  # of the rows of `changes`
    filled: Array

    def remember(self, image: Array, change: Array, keep: Array) -> "_Memory":
        """Add a difference, or forget everything unless `keep`."""
        images = jnp.vstack([image[None], self.images[:-1]])
        changes = jnp.vstack([change[None], self.changes[:-1]])
        newest = jnp.sum(changes * change, axis=1)
        older = jnp.hstack([newest[1:, None], self.products[:-1, :-1]])
        filled = jnp.where(keep, self.filled + 1, 0)
        return _Memory(images, changes, jnp.vstack([newest[None], older]), filled)

    def extrapolate(self, image: Array, change: Array) -> Array:
        """The combination of recent images whose changes cancel best."""
        fresh = jnp.arange(len(self.products)) < self.filled
        products = jnp.where(fresh[:, None] & fresh, self.products, 0)
        diagonal = jnp.diagonal(products)
        ridge = jnp.where(diagonal > 0, epsilon(image) ** 0.6 * diagonal, 1)
        w, _ = whitener(products + ridge * eye(products))
        target = jnp.where(fresh, jnp.sum(self.changes * change, axis=1), 0)
        weights = matmul(adjoint(w), matmul(w, target[:, None]))
        rows = zip(fresh, weights, self.images, strict=True)
        return image - sum(jnp.where(use, weight * row, 0) for use, weight, row in rows)


class _State(NamedTuple):
    query: Array
    image: Array  # this field and the next five describe the last sweep that was accepted
    change: Array
    merit: Array
    error: Array
    first_error: Array
    primal: chex.ArrayTree
    memory: _Memory
    failed: Array
    progress: Progress


def _flatten(matrices: chex.ArrayTree) -> tuple[Array, Callable[[Array], chex.ArrayTree]]:
    """Hermitian matrices as one real vector of the same norm, and the way back."""
    vector, unravel = ravel_pytree(jax.tree.map(lambda a: a.real + a.imag, matrices))

    def restore(a: Array, like: Array) -> Array:
        return jax.lax.complex(a + a.T, a - a.T) / 2 if jnp.iscomplexobj(like) else a

    return vector, lambda vector: jax.tree.map(restore, unravel(vector), matrices)


def accelerate(task: Task, fixed_point: FixedPoint, progress: Progress) -> tuple[Point, Progress]:
    """Iterate until the error is small, or falls too slowly to be worth the wait."""
    start, unravel = _flatten(fixed_point.start)
    depth = min(_DEPTH, len(start))
    target = _SAFETY * task.tol

    def step(old: _State) -> _State:
        sweep = fixed_point.apply(unravel(old.query))
        image = _flatten(sweep.image)[0]
        change = image - old.query
        is_first = old.progress.steps == 0
        finite = jnp.isfinite(sweep.merit + sweep.error)
        extrapolated = old.memory.filled > 0
        accepted = finite & (~extrapolated | (sweep.merit <= old.merit + sweep.noise))
        memory = old.memory.remember(image - old.image, change - old.change, accepted & ~is_first)
        query = memory.extrapolate(image, change)
        first_error = jnp.where(is_first, sweep.error, old.first_error)
        kept = select(
            accepted,
            (query, image, change, sweep.merit, sweep.error, first_error, sweep.primal),
            (old.image, *old[1:7]),
        )
        entry = None
        if progress.history is not None:
            entry = progress.entry(task, fixed_point.point(kept[-1]))
        return _State(*kept, memory, ~finite & ~extrapolated, old.progress.advance(entry=entry))

    def running(state: _State) -> Array:
        steps = state.progress.steps
        gained, needed = jnp.log(state.first_error / state.error), jnp.log(state.error / target)
        promising = (steps < _TRIAL_STEPS) | (needed * steps <= gained * fixed_point.patience)
        in_budget = steps < min(task.max_steps, 2 * fixed_point.patience)
        return (state.error > target) & promising & ~state.failed & in_budget

    shapes = jax.eval_shape(fixed_point.apply, fixed_point.start).primal
    primal = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
    never, rows = jnp.full_like(task.tol, jnp.inf), jnp.zeros((depth, len(start)), start.dtype)
    memory = _Memory(rows, rows, jnp.zeros((depth, depth), start.dtype), jnp.int32(0))
    state = _State(
        start, start, start, never, never, never, primal, memory, jnp.bool_(False), progress
    )
    state = loop.run(running, step, state, entries=task.entries, cpu_tile=512)
    return fixed_point.point(state.primal), state.progress
