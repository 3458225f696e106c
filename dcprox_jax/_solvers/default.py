"""The default method: a problem's own fixed point first, then Newton's method where needed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._form.form import Point, expand
from .._linalg import select
from .._runtime import loop
from . import alignment, barrier
from .fixed_point import accelerate
from .method import Outcome, Progress, Task
from .newton import newton

_NEWTON_STEPS_BEFORE_RESCUE = 40
# The barrier method from the centre; from near the best point, which may lie in a better basin;
# and Newton's method alone, for all the steps that are left.
_RESCUES = 3


class _Search(NamedTuple):
    best: Outcome
    tried: Array
    progress: Progress


def run_default(
    task: Task, init: Point | None, starts: Array, progress: Progress
) -> tuple[Outcome, Progress]:
    problem, form = task.problem, task.form
    fixed_point = problem._fixed_point(form)
    if init is not None:
        best = task.judge(init)
    elif fixed_point is not None:
        point, progress = accelerate(task, fixed_point, progress)
        best = task.judge(point)
    else:
        best = Outcome.unseen(problem._start(form, jnp.int32(0)), task.tol)
    can_rescue = fixed_point is None and barrier.is_affordable(best.point)

    def step(old: _Search) -> _Search:
        best, progress = old.best, old.progress
        # In a batch, finished instances ride along. They must not hold up the inner loops.
        wanted = running(old)
        is_first, rescue = old.tried == 0, old.tried - starts
        # Or the compiler computes the start ahead of a loop that seldom runs.
        start = problem._start(*jax.lax.optimization_barrier((form, old.tried)))
        if init is not None:
            start = select(is_first & jnp.isfinite(best.value), best.point, start)
        elif fixed_point is not None:
            start = select(is_first & (best.value < expand(form, start).value), best.point, start)
        until = jnp.int32(task.max_steps)
        if can_rescue:
            is_last = rescue == _RESCUES - 1
            on_path = wanted & (rescue >= 0) & ~is_last
            end, progress = barrier.barrier(task, best.point, progress, on_path, rescue == 0)
            start = select(on_path, end, select(is_last, best.point, start))
            soon = jnp.minimum(until, progress.steps + _NEWTON_STEPS_BEFORE_RESCUE)
            until = jnp.where(is_last, until, soon)
        # This pays off in a rescue, whose start is close to the solution.
        bases = alignment.eigenbases(form, start) if can_rescue else {}
        aligned = task._replace(form=alignment.rotate_form(form, bases))
        found, progress = newton(aligned, alignment.rotate(start, bases), progress, until, wanted)
        found = found._replace(point=alignment.unrotate(found.point, bases))
        return _Search(best.or_better(found, task.tol), old.tried + 1, progress)

    def running(state: _Search) -> Array:
        unsolved = ~(state.best.residual <= task.tol)
        more = jnp.where(state.tried == 0, unsolved | (starts > 1), state.tried < starts)
        more |= unsolved & can_rescue & (state.tried < starts + _RESCUES)
        return more & (state.progress.steps < task.max_steps)

    state = _Search(best, jnp.int32(0), progress)
    # Few instances outlast a fixed point. Without one, Newton's loop needs many to regroup.
    tile = 512 if fixed_point is None else 32
    state = loop.run(running, step, state, entries=task.entries, cpu_tile=tile)
    return state.best, state.progress
