"""Damped Newton steps on a problem's own fixed-point map, with a safeguard.

The linear equations are solved in single precision. That only slows convergence a little, since
each sweep is in the problem's own.
"""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array
from optax.tree_utils import tree_add, tree_scale, tree_sub

from .._form.problem import FixedPoint, Jacobian
from .._form.sets import Point
from .._linalg import bicgstab, conjugate_gradient, in_single_precision, inner, select
from .._runtime import loop
from .._runtime.sharding import switch
from .method import Progress, Task

_TRIAL_STEPS = 8  # before the rate of convergence is judged
_SAFETY = 0.7  # the map's error is only an estimate of the KKT residual
_FIRST_DAMPING_SCALE, _DAMP_IF_ACCEPTED, _DAMP_IF_REJECTED = 2, 0.5, 8
_DAMPING_RANGE = 1e-7, 4  # single precision resolves no less, and more is plain iteration
# A Krylov solve shrinks the remainder by this much at least, and to this share of the target.
_LOOSEST_REDUCTION, _TARGET_SHARE = 0.1, 0.3
_CPU_TILE = 128
_MAX_KRYLOV_STEPS = 100


class _Accepted(NamedTuple):
    """What is kept of the last sweep that was accepted."""

    image: chex.ArrayTree
    merit: Array
    error: Array
    primal: chex.ArrayTree


class _State(NamedTuple):
    query: chex.ArrayTree
    is_extrapolated: Array  # the query goes beyond the last image, so its merit may be worse
    damping_scale: Array  # the damping for each unit of error
    last: _Accepted
    first_error: Array
    failed: Array
    progress: Progress


def _correction(jacobian: Jacobian, damping: Array, reduction: Array) -> tuple[Any, Array]:
    """Js, where (1 + damping)s − Js is the sweep's change, and the steps that it took."""
    target = jacobian.change
    size = jnp.sqrt(inner(target, target)) + jnp.finfo(damping.dtype).tiny
    target, damping, reduction = in_single_precision(
        (tree_scale(1 / size, target), damping, reduction)
    )

    def operator(y: Any) -> Any:
        return tree_sub(tree_scale(1 + damping, y), jacobian.round_trip(y))

    if jacobian.is_symmetric:
        units = jax.tree.map(lambda _: jnp.ones_like(damping), target)
        radius = 1 / damping  # no solution is longer where the map contracts
        found = conjugate_gradient(operator, target, units, reduction, _MAX_KRYLOV_STEPS, radius)
        solution, steps = found.solution, found.steps
    else:
        solution, steps = bicgstab(operator, target, reduction, _MAX_KRYLOV_STEPS)
    return jacobian.leave(tree_scale(size, solution)), steps


def accelerate(task: Task, fixed_point: FixedPoint, progress: Progress) -> tuple[Point, Progress]:
    """Iterate until the error is small, or falls too slowly to be worth the wait."""
    start, patience = fixed_point.start, fixed_point.patience
    target = jnp.maximum(_SAFETY * task.tol, fixed_point.least_error)

    def step(old: _State) -> _State:
        sweep = fixed_point.apply(old.query)
        finite = jnp.isfinite(sweep.merit + sweep.error)
        accepted = finite & (
            ~old.is_extrapolated | (sweep.merit <= old.last.merit + sweep.allowance)
        )
        found = _Accepted(sweep.image, sweep.merit, sweep.error, sweep.primal)
        last = select(accepted, found, old.last)
        damping_scale = old.damping_scale * jnp.where(
            old.is_extrapolated, jnp.where(accepted, _DAMP_IF_ACCEPTED, _DAMP_IF_REJECTED), 1
        )
        # In a batch, finished instances ride along. They must not hold up the Krylov loop.
        is_extrapolated = accepted & (last.error > target) & running(old)

        def correct() -> tuple[Any, Array]:
            # Accuracy beyond the target is wasted.
            reduction = jnp.clip(
                jnp.sqrt(last.error), _TARGET_SHARE * target / last.error, _LOOSEST_REDUCTION
            )
            change, steps = _correction(
                sweep.jacobian(),
                jnp.clip(damping_scale * jnp.minimum(last.error, 1), *_DAMPING_RANGE),
                jnp.where(is_extrapolated, reduction, 1),
            )
            return tree_add(last.image, change), steps

        query, inner_steps = switch(
            is_extrapolated.astype(jnp.int32), [lambda: (last.image, jnp.int32(0)), correct]
        )
        first_error = jnp.where(accepted & (old.progress.steps == 0), last.error, old.first_error)
        entry = None
        if progress.history is not None:
            entry = progress.entry(task, fixed_point.point(last.primal))
        counted = old.progress.advance(inner_steps, entry)
        return _State(
            query,
            is_extrapolated,
            damping_scale,
            last,
            first_error,
            ~finite & ~old.is_extrapolated,
            counted,
        )

    def running(state: _State) -> Array:
        steps, error = state.progress.steps, state.last.error
        gained, needed = jnp.log(state.first_error / error), jnp.log(error / target)
        promising = (steps < _TRIAL_STEPS) | (needed * steps <= gained * patience)
        in_budget = steps < jnp.minimum(task.max_steps, 2 * patience)
        return (error > target) & promising & ~state.failed & in_budget

    shapes = jax.eval_shape(lambda: fixed_point.apply(start).primal)
    primal = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
    never, no = jnp.full_like(task.tol, jnp.inf), jnp.bool_(False)
    damping_scale = jnp.full_like(task.tol, _FIRST_DAMPING_SCALE)
    nothing = _Accepted(start, never, never, primal)
    state = _State(start, no, damping_scale, nothing, never, no, progress)
    state = loop.run(running, step, state, entries=task.entries, cpu_tile=_CPU_TILE)
    return fixed_point.point(state.last.primal), state.progress
