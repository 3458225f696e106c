"""The default method for a problem in standard form, min Σ wₜ logdet(Bₜ + Σ AZAᴴ) + linear terms.

It runs up to three algorithms, each only if the one before has not converged:

1. The problem's own fixed-point iteration, if it has one (`fixed_point.py`).
2. Newton's method on the factors Z = UUᴴ, from each start in turn (`newton.py`).
3. For a small problem with no fixed point, a "rescue": the dense interior-point method
   (`interior/`), whose end point Newton's method then refines.

docs/methods.md says which problem gets which.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dcprox_jax._linalg import select
from dcprox_jax._runtime import loop

from ..interior.rescue import is_affordable, rescue
from ..method import Candidate, Incumbent, Method, Progress, Task
from ..problem import Problem
from ..standard.form import expand
from ..standard.sets import Point
from . import alignment
from .fixed_point import accelerate
from .newton import newton

_NEWTON_STEPS_BEFORE_RESCUE = 40
# After the starts come three more attempts: the interior-point method from the centre of the set;
# the same from near the best point, which may lie in a better basin; and Newton's method alone, for
# all the steps that are left.
_RESCUES = 3


@dataclasses.dataclass(frozen=True)
class Default(Method):
    """Each flag adds a part. Few instances need one, and a part that is off is not compiled."""

    restarts: bool = True  # Newton's method after a fixed point, and from further starts
    rescues: bool = True  # the interior-point method, where Newton's converges slowly
    probes: bool = False  # the test that a stationary point is no saddle; see `Incumbent`

    def _minimise(
        self, task: Task, init: Point | None, starts: Array, progress: Progress
    ) -> tuple[Candidate, Progress]:
        problem, form = task.problem, task.form
        if init is not None:
            best = task.evaluate(init)
        elif problem._has_fixed_point:
            point, progress = accelerate(task, problem._fixed_point(form), progress)
            best = task.evaluate(point)
        else:
            best = Candidate.unevaluated(problem._start(form, None), task.tol)
        if self.restarts:
            search = _MultiStart(
                task=task,
                has_init=init is not None,
                starts=starts,
                rescues=self.rescues and can_rescue(problem),
                probes=problem._probes() if self.probes else None,
            )
            return search.run(best, progress)
        if init is None and problem._has_fixed_point:
            return best, progress
        unsolved = ~(best.residual <= task.tol)
        found, progress = newton(task, best.point, progress, _step_limit(task, progress), unsolved)
        return best.or_better(found, task.tol), progress


def can_rescue(problem: Problem) -> bool:
    return not problem._has_fixed_point and is_affordable(problem)


def _step_limit(task: Task, progress: Progress) -> Array:
    """The total of steps at which a Newton run that begins now stops, to leave some to a rescue."""
    if not can_rescue(task.problem):
        return task.stopping.step_limit
    return jnp.minimum(progress.steps + _NEWTON_STEPS_BEFORE_RESCUE, task.stopping.step_limit)


class _State(NamedTuple):
    incumbent: Incumbent
    progress: Progress


class _MultiStart(NamedTuple):
    """The loop over attempts: first the starts, then the rescues, with probes in between.

    Each attempt ends in one call of Newton's method, which is therefore compiled only once.
    """

    task: Task
    has_init: bool
    starts: Array  # how many
    rescues: bool
    probes: Array | None  # how many a stationary point must pass; None compiles no such test

    def run(self, best: Candidate, progress: Progress) -> tuple[Candidate, Progress]:
        """Improve on `best`, which the caller gave or a fixed-point iteration found."""
        # Few instances get here after a fixed point. Without one all do, and Newton's own loop
        # needs many at once to be able to skip the finished ones.
        tile = 32 if self.task.problem._has_fixed_point else 512
        end = loop.iterate(self, self.init(best, progress), self.task.entries, cpu_tile=tile)
        best = end.incumbent.best if self.probes is None else end.incumbent.result(self.task.tol)
        return best, end.progress

    def init(self, best: Candidate, progress: Progress) -> _State:
        probes_left: Any = self.probes
        return _State(Incumbent(best=best, tried=jnp.int32(0), probes_left=probes_left), progress)

    def step(self, state: _State) -> _State:
        task, incumbent, progress = self.task, state.incumbent, state.progress
        # Under `vmap`, finished instances still execute this step; the mask stops them prolonging
        # the inner loops.
        wanted = ~self.terminate(state)
        start = self._start(state)
        if self.rescues:
            found, progress = self._rescue_and_refine(state, start, wanted)
        else:
            found, progress = newton(task, start, progress, _step_limit(task, progress), wanted)
        if self.probes is None:
            best = incumbent.best.or_better(found, task.tol)
            return _State(incumbent._replace(best=best, tried=incumbent.tried + 1), progress)
        is_cut_short = progress.steps >= task.stopping.step_limit
        return _State(incumbent.update(found, task.tol, self.probes, is_cut_short), progress)

    def terminate(self, state: _State) -> Array:
        tried, unsolved = state.incumbent.tried, ~(state.incumbent.best.residual <= self.task.tol)
        has_work = jnp.where(tried == 0, unsolved | (self.starts > 1), tried < self.starts)
        has_work |= unsolved & self.rescues & (tried < self.starts + _RESCUES)
        has_work |= self._is_probe(state.incumbent)
        return ~has_work | (state.progress.steps >= self.task.stopping.step_limit)

    def _is_probe(self, incumbent: Incumbent) -> Any:
        return self.probes is not None and incumbent.needs_probe(self.task.tol)

    def _start(self, state: _State) -> Point:
        """The problem's next start, or for a probe a random perturbation of the best point."""
        task, best, tried = self.task, state.incumbent.best, state.incumbent.tried
        is_probe = self._is_probe(state.incumbent)
        # The count of steps differs from one probe to the next, and so serves as its seed.
        seed = (
            tried if self.probes is None else jnp.where(is_probe, 1 + state.progress.steps, tried)
        )
        # The barrier stops XLA hoisting `_start` out of this rarely entered loop.
        start = own = task.problem._start(*jax.lax.optimization_barrier((task.form, seed)))
        if self.has_init:
            start = select((tried == 0) & jnp.isfinite(best.value), best.point, own)
        elif task.problem._has_fixed_point:
            is_lower = best.value < expand(task.form, own).value
            start = select((tried == 0) & is_lower, best.point, own)
        if self.probes is None:
            return start
        return select(is_probe, task.perturb(best.point, own), start)

    def _rescue_and_refine(
        self, state: _State, start: Point, wanted: Array
    ) -> tuple[Candidate, Progress]:
        """Newton's method from `start` or, once the starts are used up, from a rescue's end."""
        task, best = self.task, state.incumbent.best
        is_no_probe = jnp.logical_not(self._is_probe(state.incumbent))
        number = state.incumbent.tried - self.starts  # of this rescue; negative during the starts
        is_last = number == _RESCUES - 1
        is_interior = wanted & (number >= 0) & ~is_last & is_no_probe
        interior, progress = rescue(task, best.point, state.progress, is_interior, number == 0)
        start = select(is_last & is_no_probe, best.point, start)
        start = select(is_interior, interior.point, start)
        limit = jnp.where(is_last, task.stopping.step_limit, _step_limit(task, progress))
        # A rescue ends close to the solution, so its eigenbasis is nearly the solution's.
        bases = alignment.eigenbases(task.form, start)
        aligned = task._replace(form=alignment.rotate_form(task.form, bases))
        found, progress = newton(aligned, alignment.rotate(start, bases), progress, limit, wanted)
        found = found._replace(point=alignment.unrotate(found.point, bases))
        # At high gain, rounding in the factors can keep Newton's residual up at a minimum.
        better = found.or_better(interior, task.tol)
        return select(found.residual <= task.tol, found, better), progress
