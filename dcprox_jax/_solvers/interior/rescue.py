"""The interior-point method on a problem in standard form, for when Newton's method crawls."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._form.conic.blocks import unknowns
from ..._form.conic.geometry import survey
from ..._form.conic.standard import Standard
from ..._form.problem import Problem
from ..._form.sets import Point
from ..method import End, Outcome, Progress, Task
from .path import follow
from .starts import start_at

_MAX_UNKNOWNS = 1000  # beyond this, Newton's method does better with the time
_MAX_STEPS = 150
_TOLERANCE_SHARE = 0.01


def is_affordable(problem: Problem) -> bool:
    """Reckoned as if every set were a cap, whose slack and equations count too."""
    if (shape := problem._shape()) is not None:
        return shape.unknowns <= _MAX_UNKNOWNS and shape.term_entries <= _MAX_UNKNOWNS**1.4
    places = jax.tree.leaves(problem._places())
    slacks = {(place.stack, place.index): place.size for place in places}.values()
    sizes, is_complex = [*problem._sizes(), *slacks, *slacks], np.dtype(problem._dtype).kind == "c"
    return sum(unknowns(n, is_complex) for n in sizes) <= _MAX_UNKNOWNS


def rescue(
    task: Task, near: Point, progress: Progress, wanted: Array, afresh: Array
) -> tuple[Outcome, Progress]:
    """Follow the central path, `afresh` or from `near`. Takes no step unless `wanted`."""
    standard = Standard(task.form, near[0].dtype)
    geometry = survey(standard.conic())
    start = start_at(geometry, None, standard.matrix(near), ~afresh)
    until = jnp.where(wanted, jnp.minimum(progress.steps + _MAX_STEPS, task.max_steps), 0)
    found, progress = follow(geometry, *start, _TOLERANCE_SHARE * task.tol, progress, until)
    residual = jnp.where(found.end == End.ARRIVED, found.residual, jnp.inf)
    return Outcome(standard.point(found.frame.factor), found.value, residual, found.scale), progress
