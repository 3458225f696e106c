"""Solve x = T(x), for a problem's own closed-form map T, by a damped inexact Newton method.

One application of T is called a sweep. With J its Jacobian at x and a damping δ, a step solves

    ((1 + δ)I − J)s = T(x) − x    by a Krylov method, and moves to    T(x) + Js.

With δ = 0 that is Newton's step x + s, and as δ → ∞ it is the plain step to T(x). A step that
raises the map's merit function is replaced by the plain step, and δ grows. For Newton–Krylov
methods see Kelley (1995), "Iterative Methods for Linear and Nonlinear Equations", chapter 6.

The linear equations are solved in single precision. That only slows convergence a little, since
each sweep is in the problem's own.
"""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array
from optax.tree_utils import tree_add, tree_scale, tree_sub

from dcprox_jax._linalg import bicgstab, conjugate_gradient, in_single_precision, inner, select
from dcprox_jax._runtime import loop
from dcprox_jax._runtime.sharding import switch

from ..method import Progress, Task
from ..problem import FixedPoint, Jacobian, Sweep
from ..standard.sets import Point

_TRIAL_STEPS = 8  # before the rate of convergence is estimated
_SAFETY = 0.7  # the share of `tol` to reach, since a sweep's error only estimates the KKT residual
_FIRST_DAMPING_SCALE, _DAMP_IF_ACCEPTED, _DAMP_IF_REJECTED = 2, 0.5, 8
_DAMPING_RANGE = 1e-7, 4  # single precision resolves no less, and more is plain iteration
# A Krylov solve shrinks its residual by this factor at least, and at most to this share of `goal`.
_LOOSEST_REDUCTION, _GOAL_SHARE = 0.1, 0.3
_CPU_TILE = 128
_MAX_KRYLOV_STEPS = 100


class _Accepted(NamedTuple):
    """What is kept of the last `Sweep` that was accepted."""

    image: chex.ArrayTree
    merit: Array
    error: Array
    primal: chex.ArrayTree


class _State(NamedTuple):
    x: chex.ArrayTree  # where T is applied next
    is_newton_step: Array  # x is not simply the last image, so its merit may be worse
    damping_scale: Array  # δ for each unit of error
    last: _Accepted
    first_error: Array
    failed: Array  # a plain step was not finite
    progress: Progress


def _correction(jacobian: Jacobian, damping: Array, reduction: Array) -> tuple[Any, Array]:
    """Js, and the number of Krylov steps.

    J comes as a product BA, in which B is `leave`, AB is `round_trip`, and A(T(x) − x) is `change`.
    So this solves ((1 + δ)I − AB)y = `change` for y = As, and returns By.
    """
    size = jnp.sqrt(inner(jacobian.change, jacobian.change)) + jnp.finfo(damping.dtype).tiny
    right_side, damping, reduction = in_single_precision(
        (tree_scale(1 / size, jacobian.change), damping, reduction)
    )

    def operator(y: Any) -> Any:
        return tree_sub(tree_scale(1 + damping, y), jacobian.round_trip(y))

    if jacobian.is_symmetric:
        ones = jax.tree.map(lambda _: jnp.ones_like(damping), right_side)
        radius = 1 / damping  # where T is a contraction, no solution is longer
        found = conjugate_gradient(operator, right_side, ones, reduction, _MAX_KRYLOV_STEPS, radius)
        solution, steps = found.solution, found.steps
    else:
        solution, steps = bicgstab(operator, right_side, reduction, _MAX_KRYLOV_STEPS)
    return jacobian.leave(tree_scale(size, solution)), steps


class _NewtonKrylov(NamedTuple):
    task: Task
    fixed_point: FixedPoint
    goal: Array  # the error to reach

    def init(self, progress: Progress) -> _State:
        start, tol = self.fixed_point.start, self.task.tol
        shapes = jax.eval_shape(lambda: self.fixed_point.apply(start).primal)
        primal = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
        infinity = jnp.full_like(tol, jnp.inf)
        return _State(
            x=start,
            is_newton_step=jnp.bool_(False),
            damping_scale=jnp.full_like(tol, _FIRST_DAMPING_SCALE),
            last=_Accepted(image=start, merit=infinity, error=infinity, primal=primal),
            first_error=infinity,
            failed=jnp.bool_(False),
            progress=progress,
        )

    def step(self, old: _State) -> _State:
        sweep = self.fixed_point.apply(old.x)
        finite = jnp.isfinite(sweep.merit + sweep.error)
        is_no_worse = sweep.merit <= old.last.merit + sweep.allowance
        accepted = finite & (~old.is_newton_step | is_no_worse)
        found = _Accepted(sweep.image, sweep.merit, sweep.error, sweep.primal)
        last = select(accepted, found, old.last)
        damping_scale = old.damping_scale * jnp.where(
            old.is_newton_step, jnp.where(accepted, _DAMP_IF_ACCEPTED, _DAMP_IF_REJECTED), 1
        )
        # Under `vmap`, finished instances still execute this step, and both branches of the switch;
        # the mask stops them prolonging the Krylov loop.
        is_newton_step = accepted & (last.error > self.goal) & ~self.terminate(old)
        x, inner_steps = switch(
            is_newton_step.astype(jnp.int32),
            [
                lambda: (last.image, jnp.int32(0)),
                lambda: self._newton_step(sweep, last, damping_scale, is_newton_step),
            ],
        )
        entry = None
        if old.progress.history is not None:
            entry = old.progress.entry(self.task, self.fixed_point.point(last.primal))
        is_first = accepted & (old.progress.steps == 0)
        return _State(
            x=x,
            is_newton_step=is_newton_step,
            damping_scale=damping_scale,
            last=last,
            first_error=jnp.where(is_first, last.error, old.first_error),
            failed=~finite & ~old.is_newton_step,
            progress=old.progress.advance(inner_steps, entry),
        )

    def terminate(self, state: _State) -> Array:
        steps, error, patience = state.progress.steps, state.last.error, self.fixed_point.patience
        # At the mean rate so far, the goal is steps · needed / gained further steps away.
        gained, needed = jnp.log(state.first_error / error), jnp.log(error / self.goal)
        is_fast = (steps < _TRIAL_STEPS) | (needed * steps <= gained * patience)
        in_budget = steps < jnp.minimum(self.task.stopping.step_limit, 2 * patience)
        return ~((error > self.goal) & is_fast & in_budget) | state.failed

    def _newton_step(
        self, sweep: Sweep, last: _Accepted, damping_scale: Array, wanted: Array
    ) -> tuple[Any, Array]:
        """T(x) + Js, and the number of Krylov steps. Accuracy beyond the goal would be wasted."""
        tightest = _GOAL_SHARE * self.goal / last.error
        reduction = jnp.clip(jnp.sqrt(last.error), tightest, _LOOSEST_REDUCTION)
        damping = jnp.clip(damping_scale * jnp.minimum(last.error, 1), *_DAMPING_RANGE)
        change, steps = _correction(sweep.jacobian(), damping, jnp.where(wanted, reduction, 1))
        return tree_add(last.image, change), steps


def accelerate(task: Task, fixed_point: FixedPoint, progress: Progress) -> tuple[Point, Progress]:
    """Iterate until the error is small, or falls so slowly that `newton.py` would be faster."""
    goal = jnp.maximum(_SAFETY * task.tol, fixed_point.least_error)
    solver = _NewtonKrylov(task=task, fixed_point=fixed_point, goal=goal)
    end = loop.iterate(solver, solver.init(progress), task.entries, cpu_tile=_CPU_TILE)
    return fixed_point.point(end.last.primal), end.progress
