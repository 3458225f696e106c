"""Solving one valid instance: whiten, minimise, and report in the caller's coordinates."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from dcprox_jax._engine.results import Optimality, Status, grade, status_of
from dcprox_jax._inputs.stopping import Stopping
from dcprox_jax._linalg import Root, select
from dcprox_jax._runtime.tracing import standard_settings

from .derivatives import minimum, solution_matrices
from .method import Method, Progress, Task
from .problem import Problem, Roots
from .solution import Solution
from .standard import kkt
from .standard.form import Expansion, Form, expand
from .standard.sets import Point


def optimality_of(
    problem: Problem, local: Expansion, gap: Array, stationary: Array, tol: Array
) -> Array:
    scale = jnp.maximum(jnp.abs(local.value), kkt.objective_scale_of(local))
    return grade(gap, scale, tol, stationary, problem._has_one_minimum())


def whitened_point(problem: Problem, form: Form, roots: Roots, x: Any) -> Point:
    """A feasible point near `x`, which is in the caller's coordinates."""
    return form.apply(
        "repair", list(map(Root.lower, roots, problem._shift(problem._unpack(x), -1)))
    )


def caller_multipliers(roots: Roots, local: Expansion) -> Point:
    return tuple(map(Root.lift_dual, roots, kkt.multipliers(local)))


@standard_settings
def with_derivatives(problem: Problem, x: Any) -> Any:
    """`x`, known to be stationary, as a function of the problem's data."""
    form, roots = problem._whiten()
    point = whitened_point(*jax.lax.stop_gradient((problem, form, roots, x)))
    return problem._pack(problem._shift(solution_matrices(form, roots, point), 1))


@standard_settings
def solve_instance(
    problem: Problem,
    method: Method,
    stopping: Stopping,
    init: Any = None,
    starts: Array | int = 1,
    history: bool = False,
) -> Solution:
    """For use while tracing. With `starts` zero, the problem says how many it needs."""
    live = problem
    live_form, live_roots = live._whiten()
    problem, form, roots, init, stopping = jax.lax.stop_gradient(
        (live, live_form, live_roots, init, stopping)
    )
    tol, max_steps = stopping.tol, stopping.max_steps
    if init is None:
        starts = jnp.where(starts > 0, starts, problem._default_starts())
    else:
        # A failed instance of an earlier batch has NaN for its solution.
        init = whitened_point(problem, form, roots, jax.tree.map(jnp.nan_to_num, init))
    starts = jnp.maximum(starts, 1)
    task, progress = Task(problem, form, stopping), Progress.begin(max_steps, tol, history)
    outcome, progress = method._minimise(task, init, starts, progress)

    local = expand(form, outcome.point)
    finite = jnp.isfinite(local.value + form.offset) & jnp.isfinite(outcome.residual)
    converged = outcome.residual <= tol
    bound = jnp.minimum(problem._lower_bound(local), local.value) - local.rounding_error
    point = jax.tree.map(lambda u: jnp.where(finite, u, 0), outcome.point)
    live_form, live_roots = select(finite, (live_form, live_roots), (form, roots))

    def or_nan(tree: Any) -> Any:
        return jax.tree.map(lambda a: jnp.where(finite, a, jnp.nan), tree)

    optimality = optimality_of(problem, local, local.value - bound, converged, tol)
    solution = Solution(
        x=problem._pack(live._shift(solution_matrices(live_form, live_roots, point), 1)),
        value=or_nan(minimum(live_form, point, local.value)),
        status=status_of(converged, progress.steps >= max_steps, finite),
        optimality=jnp.where(finite, optimality, int(Optimality.UNKNOWN)),
        residual=or_nan(outcome.residual),
        lower_bound=or_nan(bound + form.offset),
        steps=progress.steps,
        inner_steps=progress.inner_steps,
        multipliers=problem._pack_multipliers(or_nan(caller_multipliers(roots, local))),
        history=progress.history,
    )
    if (is_unbounded := problem._is_unbounded(local)) is None:
        return solution
    status = jnp.where(is_unbounded & ~converged, int(Status.UNBOUNDED), solution.status)
    value = jnp.where(is_unbounded & ~converged, -jnp.inf, solution.value)
    return dataclasses.replace(solution, status=status, value=value)
