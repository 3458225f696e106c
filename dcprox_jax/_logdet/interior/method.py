"""Minimise a conic form by the interior-point method of `path.py`, from several starts.

The barrier and penalty terms follow Gould, Orban and Toint, "An interior-point ℓ₁-penalty method
for nonlinear optimization" (2003). docs/how/interior.md describes the whole method.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from ..conic.geometry import Geometry
from ..method import CentralPoint, ConicMethod, ConicTask, End, History, Progress
from ..multistart import MultiStart, Search
from ..problem import ConicShape
from .path import follow_central_path
from .starts import start_at

# A step factorises a dense matrix with a row for each unknown, and holds the derivative of each
# entry of each term's matrix in each unknown.
MAX_UNKNOWNS, MAX_DERIVATIVES = 1500, 2**24
_SPARE_STARTS = 2  # further starts, if every path so far has ended `STALLED`


def is_affordable(shape: ConicShape) -> bool:
    return shape.unknowns <= MAX_UNKNOWNS and shape.unknowns * shape.term_entries <= MAX_DERIVATIVES


def centre_near(geometry: Geometry, matrix: Array, tol: Array, wanted: Array) -> CentralPoint:
    """The local minimum that `matrix` lies at, or a lower one if it lies at none."""
    progress, until = Progress.begin(1, tol, False), jnp.where(wanted, jnp.iinfo(jnp.int32).max, 0)
    return follow_central_path(geometry, *start_at(geometry, None, matrix), tol, progress, until)[0]


@dataclasses.dataclass(frozen=True)
class InteriorPoint(ConicMethod):
    def _minimise_conic(
        self, task: ConicTask, init: Array | None, starts: Array, progress: Progress
    ) -> tuple[CentralPoint, CentralPoint, Progress]:
        geometry = task.geometry

        def descend(search: Search, wanted: Array) -> tuple[CentralPoint, Progress]:
            start = start_at(geometry, search.tried, init)
            until = jnp.where(wanted, task.stopping.step_limit, 0)
            return follow_central_path(geometry, *start, task.tol, search.progress, until)

        def wants_start(search: Search) -> Array:
            spare = jnp.where(search.best.end == End.STALLED, _SPARE_STARTS, 0)
            return search.tried < starts + spare

        search = MultiStart(
            descend, wants_start, task.stopping, is_final=lambda found: found.end >= End.UNBOUNDED
        )
        best, progress = search.run(CentralPoint.unevaluated(geometry), progress)
        entry = History(best.value + geometry.form.offset, best.residual, -jnp.inf * best.scale)
        return best, best, progress.record(entry)
