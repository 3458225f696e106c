"""Solving one valid instance, while tracing, and reporting it in the caller's variables.

`solve_in` is the driver. An `Instance` takes a problem to a form that the methods know, and back:
`StandardInstance` here, or `ConicInstance` in `conic_instance.py`.
"""

import functools
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from dcprox_jax._engine.results import Optimality, Status, grade, status_of
from dcprox_jax._inputs.stopping import Stopping
from dcprox_jax._linalg import Root, select
from dcprox_jax._runtime.tracing import standard_settings

from .derivatives import minimum, solution_matrices
from .method import Candidate, Method, Progress, Task
from .problem import Problem, Roots
from .solution import Solution
from .standard import kkt
from .standard.form import Expansion, Form, expand
from .standard.sets import Point


class Instance(Protocol):
    """A problem in one form. It gives a method constants, and its answer the derivatives."""

    def default_starts(self) -> Array | int: ...

    def start_at(self, x: Any) -> Any:
        """The form's point for `x`. That is NaN if it comes from a failed instance of a batch."""

    def solve(self, method: Any, init: Any, starts: Array, progress: Progress) -> Solution: ...


@standard_settings
def solve_in(
    form: Callable[[Problem, Stopping], Instance],
    problem: Problem,
    method: Any,
    stopping: Stopping,
    init: Any = None,
    starts: Array | int = 1,
    history: bool = False,
) -> Solution:
    """The arguments are those of `solve`, except that `starts` is zero for the default."""
    stopping, init = jax.lax.stop_gradient((stopping, init))
    instance = form(problem, stopping)
    if init is None:
        starts = jnp.where(starts > 0, starts, instance.default_starts())
    else:
        init = instance.start_at(init)
    progress = Progress.begin(stopping.max_steps, stopping.tol, history)
    return instance.solve(method, init, jnp.maximum(starts, 1), progress)


def nan_unless(is_known: Array, tree: Any) -> Any:
    return jax.tree.map(lambda a: jnp.where(is_known, a, jnp.nan), tree)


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


class StandardInstance:
    """A problem in standard form. `task` and `fixed_roots` are copies without derivatives."""

    def __init__(self, problem: Problem, stopping: Stopping) -> None:
        self.problem, (self.form, self.roots) = problem, problem._whiten()
        self.task = Task(*jax.lax.stop_gradient((problem, self.form)), stopping)
        self.fixed_roots = jax.lax.stop_gradient(self.roots)

    def default_starts(self) -> Array | int:
        return self.task.problem._default_starts()

    def start_at(self, x: Any) -> Point:
        x = jax.tree.map(jnp.nan_to_num, x)
        return whitened_point(self.task.problem, self.task.form, self.fixed_roots, x)

    def solve(self, method: Method, init: Any, starts: Array, progress: Progress) -> Solution:
        best, progress = method._minimise(self.task, init, starts, progress)
        problem, form, stopping = self.task.problem, self.task.form, self.task.stopping
        local = expand(form, best.point)
        finite = jnp.isfinite(local.value + form.offset) & jnp.isfinite(best.residual)
        converged = best.residual <= stopping.tol
        bound = jnp.minimum(problem._lower_bound(local), local.value) - local.rounding_error
        optimality = optimality_of(problem, local, local.value - bound, converged, stopping.tol)
        status = status_of(converged, progress.steps >= stopping.max_steps, finite)
        multipliers = nan_unless(finite, caller_multipliers(self.fixed_roots, local))
        x, value = self._with_derivatives(best, local.value, finite)
        if (is_unbounded := problem._is_unbounded(local)) is not None:
            status = jnp.where(is_unbounded & ~converged, int(Status.UNBOUNDED), status)
            value = jnp.where(is_unbounded & ~converged, -jnp.inf, value)
        return Solution(
            x=x,
            value=value,
            status=status,
            optimality=jnp.where(finite, optimality, int(Optimality.UNKNOWN)),
            residual=nan_unless(finite, best.residual),
            lower_bound=nan_unless(finite, local.with_offset(bound)),
            steps=progress.steps,
            inner_steps=progress.inner_steps,
            multipliers=problem._pack_multipliers(multipliers),
            history=progress.history,
        )

    def _with_derivatives(self, best: Candidate, value: Array, finite: Array) -> tuple[Any, Array]:
        """`Solution.x` and `value`. After a breakdown their derivatives are zero, and not NaN."""
        point = jax.tree.map(lambda u: jnp.where(finite, u, 0), best.point)
        form, roots = select(finite, (self.form, self.roots), (self.task.form, self.fixed_roots))
        matrices = self.problem._shift(solution_matrices(form, roots, point), 1)
        return self.problem._pack(matrices), nan_unless(finite, minimum(form, point, value))


solve_instance = functools.partial(solve_in, StandardInstance)
