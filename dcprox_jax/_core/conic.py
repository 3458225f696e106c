"""Solving one valid instance in conic form, and deciding which instances are."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._form.conic.barrier import Elastic
from .._form.conic.centred import Centred
from .._form.conic.duality import dual_bound, multipliers_at
from .._form.conic.form import Conic, Local, evaluate
from .._form.conic.geometry import Geometry, survey
from .._form.problem import STARTS_IF_NOT_CONVEX, ConicShape, Problem
from .._linalg import gram, select
from .._runtime.compile import Workload
from .._runtime.tracing import standard_settings
from .._solvers.interior.method import MAX_DERIVATIVES, MAX_UNKNOWNS, is_affordable
from .._solvers.method import Arrival, ConicMethod, ConicTask, End, Progress
from .implicit import conic_matrix, minimum, moving_as
from .results import Solution, Status, grade, overruled, status_of

# Beyond this size Newton's method on the factors is much the faster, where it applies.
_MOST_UNKNOWNS_BY_CHOICE = 320
_COST = 8  # in the units of `Workload.cost`
_DENSE_ENTRIES_PER_ENTRY, _FEWEST_ENTRIES = 32, 16


def conic_shape(problem: Problem, method: Any) -> ConicShape | None:
    """The shape of a problem that is to be solved in conic form. Raises if it cannot be."""
    shape = problem._shape()
    if shape is None:
        return None
    if shape.has_standard_form:
        is_small = shape.unknowns <= _MOST_UNKNOWNS_BY_CHOICE and is_affordable(shape)
        return shape if is_small and method is None else None
    if not is_affordable(shape):
        raise ValueError(
            f"this program is too large: it has {shape.unknowns:,} unknowns, counting limits and "
            f"slacks, and {shape.term_entries:,} entries in its log-determinants. With a Limit, a "
            "bare Variable, or a variable under two constraints, the size limit is "
            f"{MAX_UNKNOWNS:,} unknowns, and {MAX_DERIVATIVES:,} for the product of the two. "
            "There is none if each variable is under exactly one cap or budget"
        )
    if method is not None and not shape.has_linear_limits:
        raise ValueError(
            "DCProx handles only linear limits, and a Limit here holds a LogDet term: leave out "
            "the method to use the default"
        )
    return shape


def conic_workload(size: int, shape: ConicShape) -> Workload:
    dense = shape.unknowns * (shape.unknowns + shape.term_entries) // _DENSE_ENTRIES_PER_ENTRY
    return Workload(
        max(size, shape.unknowns // 4), max(shape.unknowns, dense, _FEWEST_ENTRIES), _COST
    )


def _centred(form: Conic, geometry: Geometry, local: Local, found: Arrival) -> Centred:
    y, rho, mu = found.multipliers, found.penalties, found.weight
    stiffness, _ = Elastic.at(local, rho, mu).response(y / rho)
    uses_upper = jnp.where(y == 0, jnp.isfinite(form.ends[1]), y > 0).astype(y.dtype)
    roots = jnp.sqrt(stiffness) * rho / mu
    return Centred(form, geometry.closed, geometry.barred.factor, mu, roots, uses_upper)


@standard_settings
def solve_conic(
    problem: Problem,
    method: ConicMethod,
    tol: Array,
    max_steps: int,
    init: Any = None,
    starts: Array | int = 1,
    history: bool = False,
) -> Solution:
    """As `solve_instance`."""
    embedding = problem._embedding()
    form, tol = jax.lax.stop_gradient((embedding.form, tol))
    geometry, convex = survey(form), form.is_convex_program
    if init is None:
        starts = jnp.where(starts > 0, starts, jnp.where(convex, 1, STARTS_IF_NOT_CONVEX))
    else:
        # A failed instance of an earlier batch has NaN for its solution.
        init = jax.lax.stop_gradient(jnp.nan_to_num(embedding.matrix(init)))
    is_wanted = (tol < jnp.finfo(tol.dtype).max) & ~geometry.is_contradictory
    starts = jnp.where(is_wanted, jnp.maximum(starts, 1), 0)
    progress = Progress.begin(max_steps, tol, history)
    answer, centre, progress = method._minimise_conic(
        ConicTask(geometry, tol, max_steps), init, starts, progress
    )

    (frame, multipliers), is_violating = centre[:2], centre.end == End.VIOLATING
    local = evaluate(geometry.form, frame.factor)
    bound = dual_bound(geometry, local, frame, multipliers)
    is_infeasible = geometry.is_contradictory | (centre.end == End.INFEASIBLE)
    is_unbounded = centre.end == End.UNBOUNDED
    is_finite = jnp.isfinite(answer.value + form.offset) & ~is_infeasible
    is_regular = is_finite & ~is_violating & ~is_unbounded
    converged = (answer.end == End.ARRIVED) & (answer.residual <= tol) & is_regular
    status = overruled(
        status_of(converged, progress.steps >= max_steps, is_finite),
        {
            Status.INFEASIBLE: is_infeasible,
            Status.UNBOUNDED: is_unbounded,
            Status.NO_FEASIBLE_POINT: is_violating,
        },
    )
    bound = jnp.where(is_regular, jnp.minimum(bound, answer.value), -jnp.inf)
    is_feasible = answer.residual <= tol**0.5
    optimality = grade(
        jnp.where(is_feasible, answer.value - bound, jnp.inf), answer.scale, tol, converged, convex
    )

    live_form = select(is_regular, embedding.form, form)
    centred, point = _centred(live_form, geometry, local, centre), (frame.factor, multipliers)
    cone, closed = multipliers_at(geometry, local, multipliers)
    value = minimum(centred, point, answer.value)
    # A huge slope stands for an infinite one, which would turn a zero tangent into NaN.
    huge = jnp.finfo(closed.dtype).max ** 0.5
    slopes = jnp.clip(closed, -huge, huge)
    ends = jnp.where(closed > 0, live_form.ends[1], jnp.where(closed < 0, live_form.ends[0], 0))
    value = moving_as(value, value - jnp.sum(slopes * ends))
    matrix = conic_matrix(centred, point, gram(answer.frame.factor))

    def or_nan(a: Array, is_known: Array = is_regular) -> Array:
        return jnp.where(is_known, a, jnp.nan)

    extreme = jnp.where(is_infeasible, jnp.inf, -jnp.inf)
    return Solution(
        x=embedding.variables(or_nan(matrix, is_finite)),
        value=jnp.where(is_infeasible | is_unbounded, extreme, or_nan(value, is_finite)),
        status=status,
        optimality=optimality,
        residual=or_nan(answer.residual, is_finite),
        lower_bound=jnp.where(is_regular, bound + form.offset, extreme),
        steps=progress.steps,
        inner_steps=progress.inner_steps,
        multipliers=embedding.multipliers(or_nan(cone), or_nan(multipliers + closed)),
        history=progress.history,
    )
