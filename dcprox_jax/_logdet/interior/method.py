"""Minimise a conic form by the interior-point method of `path.py`, from several starts.

The barrier and penalty terms follow Gould, Orban and Toint, "An interior-point ℓ₁-penalty method
for nonlinear optimization" (2003). docs/interior.md describes the whole method.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dcprox_jax._linalg import select
from dcprox_jax._runtime.sharding import varying_alike

from ..conic.geometry import Geometry
from ..method import Arrival, ConicMethod, ConicTask, End, History, Progress
from ..problem import ConicShape
from .path import follow_central_path
from .starts import start_at

# A step factorises a dense matrix with a row for each unknown, and holds the derivative of each
# entry of each term's matrix in each unknown.
MAX_UNKNOWNS, MAX_DERIVATIVES = 1500, 2**24
_SPARE_STARTS = 2  # further starts, if every path so far has ended `STUCK`


def is_affordable(shape: ConicShape) -> bool:
    return shape.unknowns <= MAX_UNKNOWNS and shape.unknowns * shape.term_entries <= MAX_DERIVATIVES


def centre_near(geometry: Geometry, matrix: Array, tol: Array, wanted: Array) -> Arrival:
    """The local minimum that `matrix` lies at, or a lower one if it lies at none."""
    progress, until = Progress.begin(1, tol, False), jnp.where(wanted, jnp.iinfo(jnp.int32).max, 0)
    return follow_central_path(geometry, *start_at(geometry, None, matrix), tol, progress, until)[0]


class _Search(NamedTuple):
    best: Arrival
    tried: Array
    progress: Progress


def _rank(found: Arrival, tol: Array) -> Array:
    """Higher for a more useful ending. A certificate ranks above any local minimum."""
    is_solved = (found.end == End.ARRIVED) & (found.residual <= tol)
    return jnp.where(found.end >= End.UNBOUNDED, 2 * found.end, found.end + is_solved)


@dataclasses.dataclass(frozen=True)
class InteriorPoint(ConicMethod):
    def _minimise_conic(
        self, task: ConicTask, init: Array | None, starts: Array, progress: Progress
    ) -> tuple[Arrival, Arrival, Progress]:
        geometry, tol, max_steps = task.geometry, task.tol, task.stopping.step_limit

        def attempt(old: _Search) -> _Search:
            start = start_at(geometry, old.tried, init)
            until = jnp.where(running(old), max_steps, 0)
            found, progress = follow_central_path(geometry, *start, tol, old.progress, until)
            gain = _rank(found, tol) - _rank(old.best, tol)
            is_lower = found.value < old.best.value - tol * found.scale
            is_better = (old.tried == 0) | (gain > 0) | ((gain == 0) & is_lower)
            return _Search(select(is_better, found, old.best), old.tried + 1, progress)

        def running(state: _Search) -> Array:
            spare = jnp.where((starts > 0) & (state.best.end == End.STUCK), _SPARE_STARTS, 0)
            is_open = (state.tried < starts + spare) & (state.best.end < End.UNBOUNDED)
            return is_open & (state.progress.steps < max_steps)

        state = _Search(Arrival.unseen(geometry), jnp.int32(0), progress)
        state = jax.lax.while_loop(running, attempt, varying_alike(state))
        best = state.best
        entry = History(best.value + geometry.form.offset, best.residual, -jnp.inf * best.scale)
        return best, best, state.progress.record(entry)
