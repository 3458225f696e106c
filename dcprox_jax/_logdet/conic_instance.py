"""Solving one valid instance in conic form, and reporting what was established."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dcprox_jax._engine.results import Status, grade, overruled, status_of
from dcprox_jax._inputs.stopping import Stopping
from dcprox_jax._linalg import gram, select
from dcprox_jax._runtime.tracing import standard_settings

from .conic.barrier import Elastic
from .conic.centred import BarrierProblem, PrimalDual
from .conic.duality import dual_bound, multipliers_at
from .conic.form import Conic, Local, evaluate
from .conic.geometry import Geometry, presolve
from .derivatives import conic_matrix, conic_minimum
from .method import Arrival, ConicMethod, ConicTask, End, Progress
from .problem import STARTS_IF_NOT_CONVEX, Embedding, Problem
from .solution import Solution


def _centred(form: Conic, geometry: Geometry, local: Local, found: Arrival) -> BarrierProblem:
    """The barrier problem whose centre was found, for implicit differentiation."""
    y, rho, mu = found.multipliers, found.penalties, found.weight
    stiffness, _ = Elastic.at(local, rho, mu).slope_derivatives(y / rho)
    uses_upper = jnp.where(y == 0, jnp.isfinite(form.ends[1]), y > 0).astype(y.dtype)
    roots = jnp.sqrt(stiffness) * rho / mu
    return BarrierProblem(form, geometry.tight, geometry.excluded.factor, mu, roots, uses_upper)


class _Verdict(NamedTuple):
    status: Array
    optimality: Array
    bound: Array  # on the minimum, with the offset
    has_point: Array  # whether `x` is reported
    is_regular: Array  # whether it also has multipliers and derivatives
    has_no_minimum: Array  # if so, the bound is infinite, and is the value too


def _verdict(
    task: ConicTask, local: Local, answer: Arrival, centre: Arrival, steps: Array
) -> _Verdict:
    """What was established. `local` holds the functions at the central point."""
    geometry, tol, form = task.geometry, task.tol, task.geometry.form
    is_infeasible = geometry.is_contradictory | (centre.end == End.INFEASIBLE)
    is_unbounded, is_violating = centre.end == End.UNBOUNDED, centre.end == End.VIOLATING
    has_point = jnp.isfinite(answer.value + form.offset) & ~is_infeasible
    is_regular = has_point & ~is_violating & ~is_unbounded
    converged = (answer.end == End.ARRIVED) & (answer.residual <= tol) & is_regular
    status = overruled(
        status_of(converged, steps >= task.stopping.step_limit, has_point),
        {
            Status.INFEASIBLE: is_infeasible,
            Status.UNBOUNDED: is_unbounded,
            Status.NO_FEASIBLE_POINT: is_violating,
        },
    )
    bound = dual_bound(geometry, local, centre.frame, centre.multipliers)
    bound = jnp.where(is_regular, jnp.minimum(bound, answer.value), -jnp.inf)
    gap = jnp.where(answer.residual <= tol**0.5, answer.value - bound, jnp.inf)
    infinity = jnp.where(is_infeasible, jnp.inf, -jnp.inf)
    return _Verdict(
        status=status,
        optimality=grade(gap, answer.scale, tol, converged, form.is_convex_program),
        bound=jnp.where(is_regular, bound + form.offset, infinity),
        has_point=has_point,
        is_regular=is_regular,
        has_no_minimum=is_infeasible | is_unbounded,
    )


def _solution(
    embedding: Embedding, task: ConicTask, answer: Arrival, centre: Arrival, progress: Progress
) -> Solution:
    """The answer in the caller's variables, with derivatives in the data of `embedding`."""
    geometry, point = task.geometry, PrimalDual(centre.frame.factor, centre.multipliers)
    local = evaluate(geometry.form, centre.frame.factor)
    verdict = _verdict(task, local, answer, centre, progress.steps)

    form = select(verdict.is_regular, embedding.form, jax.lax.stop_gradient(embedding.form))
    centred = _centred(form, geometry, local, centre)
    of_cone, of_tight = multipliers_at(geometry, local, centre.multipliers)
    value = conic_minimum(centred, point, answer.value, of_tight)
    matrix = conic_matrix(centred, point, gram(answer.frame.factor))

    def or_nan(a: Array, is_known: Array = verdict.is_regular) -> Array:
        return jnp.where(is_known, a, jnp.nan)

    return Solution(
        x=embedding.variables(or_nan(matrix, verdict.has_point)),
        value=jnp.where(verdict.has_no_minimum, verdict.bound, or_nan(value, verdict.has_point)),
        status=verdict.status,
        optimality=verdict.optimality,
        residual=or_nan(answer.residual, verdict.has_point),
        lower_bound=verdict.bound,
        steps=progress.steps,
        inner_steps=progress.inner_steps,
        multipliers=embedding.multipliers(or_nan(of_cone), or_nan(centre.multipliers + of_tight)),
        history=progress.history,
    )


@standard_settings
def solve_conic(
    problem: Problem,
    method: ConicMethod,
    stopping: Stopping,
    init: Any = None,
    starts: Array | int = 1,
    history: bool = False,
) -> Solution:
    """For use while tracing. With `starts` zero, convexity decides how many there are."""
    embedding = problem._embedding()
    form, stopping = jax.lax.stop_gradient((embedding.form, stopping))
    geometry, convex = presolve(form), form.is_convex_program
    if init is None:
        starts = jnp.where(starts > 0, starts, jnp.where(convex, 1, STARTS_IF_NOT_CONVEX))
    else:
        # A failed instance of an earlier batch has NaN for its solution.
        init = jax.lax.stop_gradient(jnp.nan_to_num(embedding.matrix(init)))
    is_wanted = stopping.is_wanted & ~geometry.is_contradictory
    starts = jnp.where(is_wanted, jnp.maximum(starts, 1), 0)
    task, progress = (
        ConicTask(geometry, stopping),
        Progress.begin(stopping.max_steps, stopping.tol, history),
    )
    return _solution(embedding, task, *method._minimise_conic(task, init, starts, progress))
