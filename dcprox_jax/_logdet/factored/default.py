"""The default method for a problem in standard form, min Σ wₜ logdet(Bₜ + Σ AZAᴴ) + linear terms.

The variables are the matrices Z ⪰ 0, and the weights wₜ have either sign (`standard/form.py`).
It runs up to three algorithms, each only if the one before has not converged:

1. The problem's own fixed-point iteration, if it has one (`fixed_point.py`).
2. Newton's method on the factors Z = UUᴴ, from each start in turn (`newton.py`).
3. For a small problem with no fixed point, a "rescue": the dense interior-point method
   (`interior/`), whose end point Newton's method then refines.

docs/how/methods.md says which problem gets which.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dcprox_jax._linalg import select

from ..interior.rescue import is_affordable, rescue
from ..method import Candidate, Method, Progress, Task
from ..multistart import MultiStart, Search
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
    probes: bool = False  # the test that a stationary point is no saddle; see `multistart.py`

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
            rescues = self.rescues and can_rescue(problem)
            attempts = _Attempts(task, has_init=init is not None, starts=starts, rescues=rescues)
            probes = problem._probes() if self.probes else None
            # Few instances get here after a fixed point. Without one all do, and Newton's own loop
            # needs many at once to be able to skip the finished ones.
            tile = 16 if problem._has_fixed_point else 512
            search = MultiStart(attempts.descend, attempts.wants_start, task.stopping, probes)
            return search.run(best, progress, entries=task.entries, cpu_tile=tile)
        if init is None and problem._has_fixed_point:
            return best, progress
        unsolved = ~(best.residual <= task.tol)
        found, progress = newton(task, best.point, progress, _step_limit(task, progress), unsolved)
        return best.or_better(found, task.tol), progress


def can_rescue(problem: Problem) -> bool:
    """Whether the problem has no fixed-point iteration, and is small enough for a dense method."""
    return not problem._has_fixed_point and is_affordable(problem)


def _step_limit(task: Task, progress: Progress) -> Array:
    """The total of steps at which a Newton run that begins now stops, to leave some to a rescue."""
    if not can_rescue(task.problem):
        return task.stopping.step_limit
    return jnp.minimum(progress.steps + _NEWTON_STEPS_BEFORE_RESCUE, task.stopping.step_limit)


class _Attempts(NamedTuple):
    """What the loop over starts tries: first the starts, then the rescues, with probes in between.

    Each attempt ends in one call of Newton's method, which is therefore compiled only once.
    """

    task: Task
    has_init: bool
    starts: Array  # how many
    rescues: bool

    def wants_start(self, search: Search) -> Array:
        """Whether a start is left, or a rescue while the best point is not stationary."""
        # The first start continues from the caller's point or the fixed-point iteration's.
        tried, unsolved = search.tried, ~(search.best.residual <= self.task.tol)
        has_work = jnp.where(tried == 0, unsolved | (self.starts > 1), tried < self.starts)
        return has_work | (unsolved & self.rescues & (tried < self.starts + _RESCUES))

    def descend(self, search: Search, wanted: Array) -> tuple[Candidate, Progress]:
        task, start, progress = self.task, self._start(search), search.progress
        if self.rescues:
            return self._rescue_and_refine(search, start, wanted)
        return newton(task, start, progress, _step_limit(task, progress), wanted)

    def _start(self, search: Search) -> Point:
        """The problem's next start, or for a probe a random perturbation of the best point."""
        task, best, tried = self.task, search.best, search.tried
        has_probes, is_probe = search.probes_left is not None, search.needs_probe(task.tol)
        # The count of steps differs from one probe to the next, and so serves as its seed.
        seed = jnp.where(is_probe, 1 + search.progress.steps, tried) if has_probes else tried
        # `optimization_barrier` stops XLA hoisting `_start` out of this rarely entered loop.
        start = own = task.problem._start(*jax.lax.optimization_barrier((task.form, seed)))
        if self.has_init:
            start = select((tried == 0) & jnp.isfinite(best.value), best.point, own)
        elif task.problem._has_fixed_point:
            is_lower = best.value < expand(task.form, own).value
            start = select((tried == 0) & is_lower, best.point, own)
        return select(is_probe, task.perturb(best.point, own), start) if has_probes else start

    def _rescue_and_refine(
        self, search: Search, start: Point, wanted: Array
    ) -> tuple[Candidate, Progress]:
        """Newton's method from `start` or, once the starts are used up, from a rescue's end."""
        task, best = self.task, search.best
        is_no_probe = jnp.logical_not(search.needs_probe(task.tol))
        number = search.tried - self.starts  # of this rescue; negative during the starts
        is_last = number == _RESCUES - 1
        is_interior = wanted & (number >= 0) & ~is_last & is_no_probe
        interior, progress = rescue(task, best.point, search.progress, is_interior, number == 0)
        start = select(is_last & is_no_probe, best.point, start)
        start = select(is_interior, interior.point, start)
        limit = jnp.where(is_last, task.stopping.step_limit, _step_limit(task, progress))
        # A rescue ends close to the solution, so its eigenbasis is nearly the solution's.
        bases = alignment.eigenbases(task.form, start)
        aligned = task._replace(form=alignment.rotate_form(task.form, bases))
        found, progress = newton(aligned, alignment.rotate(start, bases), progress, limit, wanted)
        found = found._replace(point=alignment.unrotate(found.point, bases))
        # At a high SNR, rounding in the factors can keep Newton's residual up at a minimum.
        better = found.or_better(interior, task.tol)
        return select(found.residual <= task.tol, found, better), progress
