"""Newton's method on the factors: the loop that proposes a move, and judges where it led."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from optax.tree_utils import tree_zeros_like

from .._form import kkt
from .._form.form import expand
from .._form.sets import Point
from .._linalg import is_double_precision, select
from .._runtime import loop
from .._runtime.sharding import switch
from .method import Outcome, Progress, Task
from .moves import Move, Trust, error_of, escape_move, newton_move

_IDLE_LIMIT = 12  # steps in a row that improve neither the value nor the residual
_SADDLE_RATIO = 30  # of the multipliers' negativity to the gradient, from which a point is a saddle
_LEAST_QUALITY = 0.01  # the share of its promised gain that a step must deliver to be accepted
_OVERSHOOT, _IMPROVEMENT = 4, 0.9  # ratios of a new residual to the last, and to the best
_CLEAR_LOSS = 100  # in rounding errors
# In single precision the value's error can be a few residuals, so go on while that is cheap.
_SINGLE_PRECISION_MARGIN = 0.1
_CPU_TILE = 48


class _State(NamedTuple):
    current: Outcome
    error: Array
    candidate: Point
    move: Move
    trust: Trust
    best_residual: Array
    idle: Array
    progress: Progress


def newton(
    task: Task, start: Point, progress: Progress, until: Array, wanted: Array
) -> tuple[Outcome, Progress]:
    """Descend from `start` until converged, stalled, or `progress.steps` reaches `until`."""
    form = task.form
    goal = task.tol * (1 if is_double_precision(task.tol) else _SINGLE_PRECISION_MARGIN)

    def step(old: _State) -> _State:
        local = expand(form, old.candidate)
        assessment = kkt.assess(local)
        residual = error_of(assessment)
        is_first = jnp.isposinf(old.current.value)
        gained = old.current.value - local.value
        promised = -2 * old.move.slope - old.move.curvature
        quality = (gained + local.rounding_error) / (promised + local.rounding_error)
        accepted = jnp.isfinite(residual) & (is_first | (quality > _LEAST_QUALITY))
        outcome = Outcome(
            old.candidate, local.value, assessment.residual, assessment.objective_scale
        )
        current, error = select(accepted, (outcome, residual), (old.current, old.error))
        # Once rounding hides the change of value, only the residual can show a step too long.
        overshot = (jnp.abs(gained) < local.rounding_error) & (residual > _OVERSHOOT * old.error)
        was_newton = old.move.length > 0
        trust = select(was_newton, old.trust.after(old.move, quality, overshot), old.trust)

        def no_steps(move: Move) -> tuple[Move, Array]:
            return move, jnp.int32(0)

        at_saddle = assessment.negativity > _SADDLE_RATIO * assessment.stationarity
        at_saddle &= is_first | (was_newton & ~old.move.truncated)
        move, inner_steps = switch(
            jnp.where(accepted & (residual > goal), 1 + at_saddle, 0),
            [
                lambda: no_steps(old.move.shortened()),
                lambda: newton_move(local, assessment, trust, goal, old.error),
                lambda: no_steps(escape_move(local, assessment)),
            ],
        )
        improved = accepted & (
            (gained > local.rounding_error) | (residual < _IMPROVEMENT * old.best_residual)
        )
        # A search for the right length ends by itself, so it is not idleness.
        searching = old.move.truncated & (trust.radius > old.trust.radius)
        searching |= (gained < -_CLEAR_LOSS * local.rounding_error) & (
            promised > local.rounding_error
        )
        counted = old.progress.advance(entry=old.progress.entry(task, current.point))
        counted = select(is_first, old.progress, counted)
        return _State(
            current,
            error,
            form.apply("retract", current.point, move.step),
            move,
            select(move.truncated & (move.length > 0), trust._replace(radius=move.length), trust),
            jnp.where(improved, residual, old.best_residual),
            jnp.where(improved, 0, old.idle + ~searching),
            counted._replace(inner_steps=counted.inner_steps + inner_steps),
        )

    def running(state: _State) -> Array:
        unseen = jnp.isposinf(state.current.value)
        in_budget = unseen | (state.progress.steps < until)
        patience = jnp.where(state.error > task.tol, _IDLE_LIMIT, 1)
        return wanted & (state.error > goal) & (state.idle < patience) & in_budget

    zero, never = jnp.zeros_like(task.tol), jnp.full_like(task.tol, jnp.inf)
    rest = Move(
        tree_zeros_like(form.apply("pullback", start, start)), zero, zero, zero, jnp.bool_(False)
    )
    state = _State(
        Outcome.unseen(start, task.tol),
        never,
        start,
        rest,
        Trust.unset(zero),
        never,
        jnp.int32(0),
        progress,
    )
    state = loop.run(running, step, state, entries=task.entries, cpu_tile=_CPU_TILE)
    return state.current, state.progress
