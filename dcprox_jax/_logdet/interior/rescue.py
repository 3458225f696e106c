"""The interior-point method on a problem in standard form, where Newton's method is slow."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._runtime import loop

from ..conic.blocks import unknowns
from ..conic.geometry import presolve
from ..conic.standard import Standard
from ..method import Candidate, End, Progress, Task
from ..problem import Problem
from ..standard.sets import Point
from .path import follow_central_path
from .starts import start_at

_MAX_UNKNOWNS = 1000  # beyond this, Newton's method does better with the time
_MAX_STEPS = 150
_TOLERANCE_SHARE = 0.01
_COPIES = 6  # of its dense matrices, which a step holds at once


def _dense_size(problem: Problem) -> tuple[int, int]:
    """The unknowns of a step and, for a `LogDetProgram`, the entries of its terms.

    Reckoned as if every set were a cap, whose slack and equations count too.
    """
    if (shape := problem._shape()) is not None:
        return shape.unknowns, shape.term_entries
    places = jax.tree.leaves(problem._places())
    slacks = {(place.stack, place.index): place.size for place in places}.values()
    sizes, is_complex = [*problem._sizes(), *slacks, *slacks], np.dtype(problem._dtype).kind == "c"
    return sum(unknowns(n, is_complex) for n in sizes), 0


def is_affordable(problem: Problem) -> bool:
    count, term_entries = _dense_size(problem)
    return count <= _MAX_UNKNOWNS and term_entries <= _MAX_UNKNOWNS**1.4


def rescue(
    task: Task, near: Point, progress: Progress, wanted: Array, afresh: Array
) -> tuple[Candidate, Progress]:
    """Follow the central path, `afresh` or from `near`. Takes no step unless `wanted`."""

    def attempt(state: tuple[Candidate, Progress]) -> tuple[Candidate, Progress]:
        standard, (_, progress) = Standard(task.form, near[0].dtype), state
        geometry = presolve(standard.conic())
        start = start_at(geometry, None, standard.matrix(near), ~afresh)
        until = jnp.where(
            wanted, jnp.minimum(progress.steps + _MAX_STEPS, task.stopping.step_limit), 0
        )
        tol = _TOLERANCE_SHARE * task.tol
        found, progress = follow_central_path(
            geometry, *start, tol, progress, until, certifies=False
        )
        residual = jnp.where(found.end == End.CONVERGED, found.residual, jnp.inf)
        point = standard.point(found.frame.factor)
        return Candidate(point, found.value, residual, found.scale), progress

    count, term_entries = _dense_size(task.problem)
    bytes_each = _COPIES * task.tol.dtype.itemsize * count * (count + term_entries)
    skipped = Candidate.unevaluated(near, task.tol), progress
    return loop.only_where(wanted, attempt, skipped, bytes_each=bytes_each)
