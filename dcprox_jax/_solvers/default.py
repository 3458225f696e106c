"""The default method: a problem's own fixed point first, then Newton's method where needed."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._form.form import expand
from .._form.problem import Problem
from .._form.sets import Point
from .._linalg import select
from .._runtime import loop
from . import alignment
from .fixed_point import accelerate
from .interior.rescue import is_affordable, rescue
from .method import Incumbent, Method, Outcome, Progress, Task
from .newton import newton

_NEWTON_STEPS_BEFORE_RESCUE = 40
# The interior-point method from the centre; from near the best point, which may lie in a better
# basin; and Newton's method alone, for all the steps that are left.
_RESCUES = 3


class _Search(NamedTuple):
    best: Outcome
    tried: Array
    untested: Array | None  # None if there are no probes
    progress: Progress


@dataclasses.dataclass(frozen=True)
class Default(Method):
    """Few instances need more than a first attempt, and what is left out is not compiled."""

    restarts: bool = True  # Newton's method after a fixed point, and from further starts
    rescues: bool = True  # the interior-point method, where Newton's crawls
    probes: bool = False  # the test that a stationary point is no saddle

    def _minimise(
        self, task: Task, init: Point | None, starts: Array, progress: Progress
    ) -> tuple[Outcome, Progress]:
        problem, form = task.problem, task.form
        if init is not None:
            best = task.judge(init)
        elif problem._has_fixed_point:
            point, progress = accelerate(task, problem._fixed_point(form), progress)
            best = task.judge(point)
        else:
            best = Outcome.unseen(problem._start(form, None), task.tol)
        if self.restarts:
            rescues = self.rescues and _can_rescue(problem)
            return _search(task, best, init is not None, starts, progress, rescues, self.probes)
        if init is None and problem._has_fixed_point:
            return best, progress
        unsolved = ~(best.residual <= task.tol)
        found, progress = newton(task, best.point, progress, _until(task, progress), unsolved)
        return best.or_better(found, task.tol), progress


FIRST_ATTEMPT = Default(restarts=False, rescues=False)
WITH_RESTARTS = Default(rescues=False)
WITH_RESCUES = Default()


def _can_rescue(problem: Problem) -> bool:
    return not problem._has_fixed_point and is_affordable(problem)


def stages_for(problem: Problem, restarts: bool) -> tuple[Default, ...]:
    """Ever more thorough methods. `restarts` skips the one that makes a single attempt."""
    second, third = (Default(True, rescues, problem._may_have_saddles) for rescues in (False, True))
    if _can_rescue(problem):
        return second if restarts else FIRST_ATTEMPT, third
    if restarts:
        return (second,)
    return (FIRST_ATTEMPT, second) if problem._has_fixed_point else (FIRST_ATTEMPT,)


def _until(task: Task, progress: Progress) -> Array:
    """The step at which Newton's method gives way to a rescue."""
    if not _can_rescue(task.problem):
        return jnp.int32(task.max_steps)
    return jnp.minimum(progress.steps + _NEWTON_STEPS_BEFORE_RESCUE, task.max_steps)


def _search(
    task: Task,
    best: Outcome,
    is_given: bool,
    starts: Array,
    progress: Progress,
    rescues: bool,
    probes: bool,
) -> tuple[Outcome, Progress]:
    """Improve on `best`, which the caller gave or a fixed point found, by each start in turn."""
    problem, form = task.problem, task.form

    count: Any = problem._probes() if probes else None

    def incumbent(state: Any) -> Incumbent:
        return Incumbent(*state[:3])

    def step(old: _Search) -> _Search:
        best, progress = old.best, old.progress
        # In a batch, finished instances ride along. They must not hold up the inner loops.
        wanted = running(old)
        is_first, turn = old.tried == 0, old.tried - starts
        # The barrier stops XLA hoisting `_start` out of this rarely entered loop.
        is_probe: Any = probes and incumbent(old).probes_next(task.tol)
        index = jnp.where(is_probe, 1 + progress.steps, old.tried) if probes else old.tried
        start = random = problem._start(*jax.lax.optimization_barrier((form, index)))
        if is_given:
            start = select(is_first & jnp.isfinite(best.value), best.point, start)
        elif problem._has_fixed_point:
            start = select(is_first & (best.value < expand(form, start).value), best.point, start)
        until = _until(task, progress)
        if rescues:
            is_last = turn == _RESCUES - 1
            on_path = wanted & (turn >= 0) & ~is_last & jnp.logical_not(is_probe)
            end, progress = rescue(task, best.point, progress, on_path, turn == 0)
            start = select(on_path, end.point, select(is_last, best.point, start))
            until = jnp.where(is_last, task.max_steps, _until(task, progress))
        if probes:
            start = select(is_probe, task.beside(best.point, random), start)
        # This pays off in a rescue, whose start is close to the solution.
        bases = alignment.eigenbases(form, start) if rescues else {}
        aligned = task._replace(form=alignment.rotate_form(form, bases))
        found, progress = newton(aligned, alignment.rotate(start, bases), progress, until, wanted)
        found = found._replace(point=alignment.unrotate(found.point, bases))
        if rescues:
            # At high gain, rounding in the factors can keep Newton's residual up at a minimum.
            found = select(found.residual <= task.tol, found, found.or_better(end, task.tol))
        if probes:
            is_cut_short = progress.steps >= task.max_steps
            return _Search(*incumbent(old).after(found, task.tol, count, is_cut_short), progress)
        return _Search(best.or_better(found, task.tol), old.tried + 1, None, progress)

    def running(state: _Search) -> Array:
        unsolved = ~(state.best.residual <= task.tol)
        more = jnp.where(state.tried == 0, unsolved | (starts > 1), state.tried < starts)
        more |= unsolved & rescues & (state.tried < starts + _RESCUES)
        if probes:
            more |= incumbent(state).probes_next(task.tol)
        return more & (state.progress.steps < task.max_steps)

    state = _Search(best, jnp.int32(0), count, progress)
    # Few instances outlast a fixed point. Without one, Newton's loop needs many to regroup.
    tile = 32 if problem._has_fixed_point else 512
    state = loop.run(running, step, state, entries=task.entries, cpu_tile=tile)
    return incumbent(state).verdict(task.tol) if probes else state.best, state.progress
