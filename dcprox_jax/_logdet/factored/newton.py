"""A trust-region Newton method for a problem in standard form, on the factors Z = UUᴴ.

The factors of Z₁ + … + Z_K = I, side by side, form a matrix with orthonormal rows. So the problem
is a smooth one on a manifold, with no inequalities. Each step minimises a quadratic model in the
tangent space (`moves.py`), and is retracted onto the manifold. It is accepted if

    ratio = (actual decrease) / (decrease that the model predicts)

is large enough. See Absil, Baker and Gallivan (2007), "Trust-region methods on Riemannian
manifolds", and Nocedal and Wright (2006), "Numerical Optimization", chapter 4.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from optax.tree_utils import tree_zeros_like

from dcprox_jax._linalg import is_double_precision, select
from dcprox_jax._runtime import loop
from dcprox_jax._runtime.sharding import switch

from ..method import Candidate, Progress, Task
from ..standard import kkt
from ..standard.form import Expansion, expand
from ..standard.sets import Point
from .moves import Move, TrustRegion, escape_move, newton_move, stopping_error

_STALL_LIMIT = 12  # steps in a row that improve neither the value nor the residual
# A point is a saddle if the negative part of its multipliers is this many times its gradient.
_SADDLE_RATIO = 30
_LEAST_RATIO = 0.01  # of the actual decrease to the predicted one, for a step to be accepted
_OVERSHOOT = 4  # a step that multiplies the error by this much was too long
_IMPROVEMENT = 0.9  # the share of the least error so far below which a new one counts as progress
_CLEAR_INCREASE = 100  # of the value, in rounding errors
# In single precision the value's error can be a few residuals, so aim this far below `tol`.
_SINGLE_PRECISION_MARGIN = 0.1
_CPU_TILE = 48


class _State(NamedTuple):
    current: Candidate  # the last point that was accepted
    error: Array  # its `stopping_error`
    trial: Point  # where `move` leads from it; not yet evaluated
    move: Move
    region: TrustRegion
    least_error: Array
    stalled_steps: Array
    progress: Progress


class _Newton(NamedTuple):
    task: Task
    goal: Array  # the error to reach
    step_limit: Array
    wanted: Array

    def init(self, start: Point, progress: Progress) -> _State:
        """The start is the first trial point, and is accepted whatever its value."""
        tol, form = self.task.tol, self.task.form
        zero, infinity = jnp.zeros_like(tol), jnp.full_like(tol, jnp.inf)
        no_step = tree_zeros_like(form.apply("pullback", start, start))
        return _State(
            current=Candidate.unevaluated(start, tol),
            error=infinity,
            trial=start,
            move=Move(no_step, slope=zero, curvature=zero, length=zero, truncated=jnp.bool_(False)),
            region=TrustRegion.unset(zero),
            least_error=infinity,
            stalled_steps=jnp.int32(0),
            progress=progress,
        )

    def step(self, old: _State) -> _State:
        """Accept or reject the trial point, update the trust region, and propose the next."""
        task = self.task
        local = expand(task.form, old.trial)
        assessment, rounding = kkt.assess(local), local.rounding_error
        trial = Candidate(old.trial, local.value, assessment.residual, assessment.objective_scale)
        trial_error, is_first = stopping_error(assessment), jnp.isposinf(old.current.value)

        decrease, predicted = old.current.value - local.value, old.move.predicted_decrease
        ratio = (decrease + rounding) / (predicted + rounding)
        accepted = jnp.isfinite(trial_error) & (is_first | (ratio > _LEAST_RATIO))
        # A point within `tol` is given up only for a better one, since rounding may allow no other.
        accepted &= (old.error > task.tol) | (trial_error < old.error)
        current, error = select(accepted, (trial, trial_error), (old.current, old.error))
        # Once rounding hides the change of value, only the error can show a step too long.
        overshot = (jnp.abs(decrease) < rounding) & (trial_error > _OVERSHOOT * old.error)
        region = select(
            old.move.is_newton, old.region.update(old.move, ratio, overshot), old.region
        )

        goes_on = accepted & (trial_error > self.goal)
        move, inner_steps = self._next_move(old, local, assessment, region, goes_on)

        is_smaller = trial_error < _IMPROVEMENT * old.least_error
        improved = accepted & ((decrease > rounding) | is_smaller)
        # Growing the radius and backtracking both end by themselves, so neither is a stall.
        is_resizing = old.move.truncated & (region.radius > old.region.radius)
        is_resizing |= (decrease < -_CLEAR_INCREASE * rounding) & (predicted > rounding)
        progress = old.progress.advance(entry=old.progress.entry(task, current.point))
        progress = select(is_first, old.progress, progress)  # evaluating the start is no step
        return _State(
            current=current,
            error=error,
            trial=task.form.apply("retract", current.point, move.step),
            move=move,
            region=select(
                move.truncated & move.is_newton, region._replace(radius=move.length), region
            ),
            least_error=jnp.where(improved, trial_error, old.least_error),
            stalled_steps=jnp.where(improved, 0, old.stalled_steps + ~is_resizing),
            progress=progress._replace(inner_steps=progress.inner_steps + inner_steps),
        )

    def terminate(self, state: _State) -> Array:
        is_first = jnp.isposinf(state.current.value)
        in_budget = is_first | (state.progress.steps < self.step_limit)
        # Between `tol` and the goal, the first step that gains nothing is the last.
        stall_limit = jnp.where(state.error > self.task.tol, _STALL_LIMIT, 1)
        is_moving = state.stalled_steps < stall_limit
        return ~(self.wanted & (state.error > self.goal) & is_moving & in_budget)

    def _next_move(
        self,
        old: _State,
        local: Expansion,
        assessment: kkt.Assessment,
        region: TrustRegion,
        goes_on: Array,
    ) -> tuple[Move, Array]:
        """The move and its conjugate-gradient steps. Unless `goes_on`, the last is shortened."""
        at_saddle = assessment.negativity > _SADDLE_RATIO * assessment.stationarity
        at_saddle &= jnp.isposinf(old.current.value) | (old.move.is_newton & ~old.move.truncated)
        return switch(
            jnp.where(goes_on, 1 + at_saddle, 0),
            [
                lambda: (old.move.shortened(), jnp.int32(0)),
                lambda: newton_move(local, assessment, region, self.goal, old.error),
                lambda: (escape_move(local, assessment), jnp.int32(0)),
            ],
        )


def newton(
    task: Task, start: Point, progress: Progress, step_limit: Array, wanted: Array
) -> tuple[Candidate, Progress]:
    """Descend from `start` until converged, stalled, or `progress.steps` reaches `step_limit`.

    Unless `wanted`, it takes no step, and the result has an infinite value.
    """
    share = task.problem._share_of_tol(task.form)
    goal = task.tol * (share if is_double_precision(task.tol) else _SINGLE_PRECISION_MARGIN)
    solver = _Newton(task=task, goal=goal, step_limit=step_limit, wanted=wanted)
    end = loop.iterate(solver, solver.init(start, progress), task.entries, cpu_tile=_CPU_TILE)
    return end.current, end.progress
