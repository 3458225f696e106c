"""`certify`: judge a point from anywhere."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._engine import engine
from dcprox_jax._engine.results import Optimality, grade
from dcprox_jax._inputs.stopping import Stopping
from dcprox_jax._linalg import adjoint, eigh, epsilon, eye, gram, hermitian, matmul, whitener
from dcprox_jax._runtime.tracing import is_traced

from .conic import kkt as conic_kkt
from .conic.duality import multipliers_at
from .conic.form import evaluate
from .conic.geometry import presolve
from .factored.default import Default
from .instance import caller_multipliers, optimality_of, solve_instance, whitened_point
from .interior.method import centre_near
from .method import End
from .plans import conic_plan, standard_plan
from .problem import Problem
from .solution import Certificate
from .solve import ProblemAndPoint, as_variables, require_problem, solve
from .standard import kkt
from .standard.form import expand

_TOLERANCE_FACTOR = 100  # a point from elsewhere may miss the default tolerance by this factor


@dataclasses.dataclass(frozen=True, eq=False)
class _Request(ProblemAndPoint):
    """`x` is the point to judge."""

    lower_bound: Array  # on the problem's minimum


def _is_confirmed(value: Array, nearby: Array, scale: Array, tol: Array) -> Array:
    """Whether a descent from beside a point found nothing lower. Beside a saddle it would."""
    return value <= nearby + _TOLERANCE_FACTOR * tol * scale


def _violation(matrix: Array, scale: Array) -> Array:
    """How far a stack is from positive semidefinite, as a share of `scale` in each direction."""
    # A cap of zero has no scale, and allows nothing but zero.
    largest = jnp.max(jnp.abs(scale), axis=(-2, -1), keepdims=True)
    largest = jnp.where(
        largest > 0, largest, jnp.max(jnp.abs(matrix), axis=(-2, -1), keepdims=True)
    )
    # Without a floor, rounding in the null space of a singular cap would count as infinite.
    floor = jnp.where(largest > 0, epsilon(scale) ** 0.4 * largest, 1)
    w, _ = whitener(hermitian(scale) + floor * eye(scale))
    relative = matmul(w, matrix, adjoint(w))
    asymmetry = jnp.max(jnp.abs(relative - hermitian(relative)))
    return jnp.maximum(-jnp.min(eigh(relative)[0]), asymmetry)


def _judge(request: _Request, stopping: Stopping, _: None) -> Certificate:
    """For a problem in standard form."""
    problem, x, lower_bound, tol = request.problem, request.x, request.lower_bound, stopping.tol
    form, roots = problem._whiten()
    violation = jnp.max(jnp.stack([_violation(*slack) for slack in problem._slacks(x)]))
    feasible = violation <= epsilon(violation) ** 0.5
    local = expand(form, whitened_point(problem, form, roots, x))
    value = problem.objective(x)
    residual = jnp.maximum(kkt.assess(local).residual, violation)
    residual = jnp.where(jnp.isposinf(local.value) | jnp.isposinf(value), jnp.inf, residual)
    stationary = residual <= _TOLERANCE_FACTOR * tol
    if problem._may_have_saddles:
        nearby = solve_instance(problem, Default(rescues=False, probes=True), stopping, x)
        scale = kkt.objective_scale_of(local)
        stationary &= _is_confirmed(value, nearby.value, scale, tol)
        # Beside a loose cap, a small violation can be worth a great deal.
        feasible &= value >= local.value + form.offset - epsilon(value) ** 0.25 * scale
    optimality = optimality_of(problem, local, value - lower_bound, stationary, tol)
    optimality = jnp.where(feasible & jnp.isfinite(residual), optimality, int(Optimality.UNKNOWN))
    multipliers = problem._pack_multipliers(caller_multipliers(roots, local))
    return Certificate(feasible, violation, value, optimality, residual, lower_bound, multipliers)


def _judge_conic(request: _Request, stopping: Stopping, _: None) -> Certificate:
    """Likewise in conic form, with the multipliers of an interior-point solve that starts at x."""
    problem, x, lower_bound, tol = request.problem, request.x, request.lower_bound, stopping.tol
    embedding = problem._embedding()
    geometry, matrix = presolve(embedding.form), embedding.matrix(x)
    factor, violation = conic_kkt.factored(geometry, matrix)
    local, value = evaluate(geometry.form, factor), problem.objective(x)
    violation = jnp.maximum(violation, conic_kkt.limit_violation(local))
    violation = jnp.where(geometry.is_contradictory, jnp.inf, violation)
    feasible = violation <= epsilon(violation) ** 0.5
    nearby = centre_near(geometry, gram(factor), tol, stopping.is_wanted)
    residual = jnp.maximum(
        conic_kkt.residual(geometry, local, factor, nearby.multipliers), violation
    )
    residual = jnp.where(jnp.isfinite(value + residual), residual, jnp.inf)
    scale = geometry.value_scale(local)
    stationary = (residual <= _TOLERANCE_FACTOR * tol) & (nearby.end == End.CONVERGED)
    stationary &= _is_confirmed(value, nearby.value + geometry.form.offset, scale, tol)
    gap = jnp.abs(value - lower_bound)
    optimality = grade(gap, scale, tol, stationary, geometry.form.is_convex_program)
    optimality = jnp.where(feasible & jnp.isfinite(residual), optimality, int(Optimality.UNKNOWN))
    cone, tight = multipliers_at(geometry, local, nearby.multipliers)
    multipliers = embedding.multipliers(cone, nearby.multipliers + tight)
    return Certificate(feasible, violation, value, optimality, residual, lower_bound, multipliers)


def certify(problem: Problem, x: Any) -> Certificate:
    """Judge `x`: its feasibility, its value, its KKT residual and how far it can be from optimal.

    The bound comes from solving the problem, so it is tight however poor `x` is. Use `vmap` for a
    batch. A program's point is `LOCAL` only if a descent from beside it finds nothing lower. The
    result is not differentiated; `problem.objective(x)` is.

    >>> import dcprox_jax as dc
    >>> problem = dc.PrivateBroadcast([[1.0]], [[3.0]], cap=[[4.0]], lam=2.0)
    >>> certificate = dc.certify(problem, [[2.0]])
    >>> print(certificate.feasible, f"{certificate.gap:.4f}")
    True 0.0408
    """
    require_problem(problem)
    x = as_variables(problem, "x", x)
    if problem.batch_shape or any(matrix.ndim > 2 for matrix in jax.tree.leaves(x)):
        raise ValueError("certify takes one instance and one point: use jax.vmap for a batch")
    if not is_traced(x) and not all(np.isfinite(a).all() for a in jax.tree.leaves(x)):
        raise ValueError("x must be finite")
    problem, x = jax.lax.stop_gradient((problem, x))
    request = _Request(problem, x, solve(problem).lower_bound)
    if (shape := problem._shape()) is not None and not shape.has_standard_form:
        plan = conic_plan(_judge_conic, max(problem._sizes()), shape)
    else:
        plan = standard_plan(_judge, problem)
    return engine.run(plan._replace(stages=(None,)), request, Stopping.read(problem._dtype))
