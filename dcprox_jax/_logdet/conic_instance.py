"""A problem in conic form, as an `Instance` for the driver of `instance.py`."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dcprox_jax._engine.results import Status, grade, overruled, status_of
from dcprox_jax._inputs.stopping import Stopping
from dcprox_jax._linalg import gram, select

from .conic.barrier import Elastic
from .conic.centred import BarrierProblem, Unknowns
from .conic.duality import dual_bound, multipliers_at
from .conic.form import Conic, Local, evaluate
from .conic.geometry import Geometry, presolve
from .derivatives import conic_matrix, conic_minimum
from .instance import nan_unless, solve_in
from .method import CentralPoint, ConicMethod, ConicTask, End, Progress
from .problem import STARTS_IF_NOT_CONVEX, Problem
from .solution import Solution


def _barrier_problem(
    form: Conic, geometry: Geometry, local: Local, found: CentralPoint
) -> BarrierProblem:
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
    task: ConicTask, local: Local, answer: CentralPoint, centre: CentralPoint, steps: Array
) -> _Verdict:
    """What was established. `local` holds the functions at the central point."""
    geometry, tol, form = task.geometry, task.tol, task.geometry.form
    is_infeasible = geometry.is_contradictory | (centre.end == End.INFEASIBLE)
    is_unbounded, is_violating = centre.end == End.UNBOUNDED, centre.end == End.VIOLATING
    has_point = jnp.isfinite(answer.value + form.offset) & ~is_infeasible
    is_regular = has_point & ~is_violating & ~is_unbounded
    converged = (answer.end == End.CONVERGED) & (answer.residual <= tol) & is_regular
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


class ConicInstance:
    """`embedding` carries the derivatives, and `task` holds the presolved form without them."""

    def __init__(self, problem: Problem, stopping: Stopping) -> None:
        self.embedding = problem._embedding()
        self.fixed_form = jax.lax.stop_gradient(self.embedding.form)
        self.task = ConicTask(presolve(self.fixed_form), stopping)

    def default_starts(self) -> Array:
        return jnp.where(self.fixed_form.is_convex_program, 1, STARTS_IF_NOT_CONVEX)

    def start_at(self, x: Any) -> Array:
        return jax.lax.stop_gradient(jnp.nan_to_num(self.embedding.matrix(x)))

    def solve(self, method: ConicMethod, init: Any, starts: Array, progress: Progress) -> Solution:
        task, geometry = self.task, self.task.geometry
        starts = jnp.where(task.stopping.is_wanted & ~geometry.is_contradictory, starts, 0)
        answer, centre, progress = method._minimise_conic(task, init, starts, progress)
        local = evaluate(geometry.form, centre.frame.factor)
        verdict = _verdict(task, local, answer, centre, progress.steps)
        of_cone, of_tight = multipliers_at(geometry, local, centre.multipliers)
        multipliers = nan_unless(verdict.is_regular, (of_cone, centre.multipliers + of_tight))

        # Where there are no derivatives, this makes them zero and not NaN.
        form = select(verdict.is_regular, self.embedding.form, self.fixed_form)
        barrier = _barrier_problem(form, geometry, local, centre)
        point = Unknowns(centre.frame.factor, centre.multipliers)
        value = conic_minimum(barrier, point, answer.value, of_tight)
        matrix = conic_matrix(barrier, point, gram(answer.frame.factor))
        matrix, value, residual = nan_unless(verdict.has_point, (matrix, value, answer.residual))
        return Solution(
            x=self.embedding.variables(matrix),
            value=jnp.where(verdict.has_no_minimum, verdict.bound, value),
            status=verdict.status,
            optimality=verdict.optimality,
            residual=residual,
            lower_bound=verdict.bound,
            steps=progress.steps,
            inner_steps=progress.inner_steps,
            multipliers=self.embedding.multipliers(*multipliers),
            history=progress.history,
        )


solve_conic = functools.partial(solve_in, ConicInstance)
