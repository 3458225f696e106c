"""`certify`: judge a point from anywhere."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._form import kkt
from .._form.form import expand
from .._form.problem import Problem
from .._linalg import adjoint, eigh, epsilon, eye, hermitian, matmul, standard_settings, whitener
from .._runtime.compile import is_traced, jit
from .results import Certificate, Optimality
from .solve import (
    as_variables,
    caller_multipliers,
    default_tolerance,
    grade,
    solve,
    whitened_point,
)


def _violation(matrix: Array, scale: Array) -> Array:
    """How far `matrix` is from positive semidefinite, as a share of `scale` in each direction."""
    # A cap of zero has no scale, and allows nothing but zero.
    largest = jnp.max(jnp.abs(scale))
    largest = jnp.where(largest > 0, largest, jnp.max(jnp.abs(matrix)))
    # Without a floor, rounding in the null space of a singular cap would count as infinite.
    floor = jnp.where(largest > 0, epsilon(scale) ** 0.4 * largest, 1)
    w, _ = whitener(hermitian(scale) + floor * eye(scale))
    relative = matmul(w, matrix, adjoint(w))
    asymmetry = jnp.max(jnp.abs(relative - hermitian(relative)))
    return jnp.maximum(-jnp.min(eigh(relative)[0]), asymmetry)


@jit
@standard_settings
def _judge(problem: Problem, x: Any, lower_bound: Array) -> Certificate:
    problem, valid = problem._sanitised()
    form, roots = problem._whiten()
    violation = jnp.max(jnp.stack([_violation(*slack) for slack in problem._slacks(x)]))
    feasible = violation <= epsilon(violation) ** 0.5
    local = expand(form, whitened_point(problem, form, roots, x))
    value, tol = problem.objective(x), jnp.asarray(default_tolerance(violation.dtype))
    residual = jnp.maximum(kkt.assess(local).residual, violation)
    residual = jnp.where(jnp.isposinf(local.value) | jnp.isposinf(value), jnp.inf, residual)
    optimality = grade(problem, local, value - lower_bound, residual <= 100 * tol, tol)
    numbers = violation, value, residual, caller_multipliers(problem, roots, local)
    violation, value, residual, multipliers = jax.tree.map(
        lambda a: jnp.where(valid, a, jnp.nan), numbers
    )
    judged = valid & feasible & jnp.isfinite(residual)
    optimality = jnp.where(judged, optimality, int(Optimality.UNKNOWN))
    return Certificate(
        valid & feasible, violation, value, optimality, residual, lower_bound, multipliers
    )


def certify(problem: Problem, x: Any) -> Certificate:
    """Judge `x`: its feasibility, its value, its KKT residual and how far it can be from optimal.

    The bound comes from solving the problem, so it is tight however poor `x` is. Use `vmap` for a
    batch. The result is not differentiated; `problem.objective(x)` is.

    >>> import dcprox_jax as dc
    >>> problem = dc.PrivateBroadcast([[1.0]], [[3.0]], cap=[[4.0]], lam=2.0)
    >>> certificate = dc.certify(problem, [[2.0]])
    >>> print(certificate.feasible, f"{certificate.gap:.4f}")
    True 0.0408
    """
    if not isinstance(problem, Problem):
        raise TypeError(
            f"expected a problem such as PrivateBroadcast, got {type(problem).__name__}"
        )
    x = as_variables(problem, "x", x)
    if problem.batch_shape or any(matrix.ndim > 2 for matrix in jax.tree.leaves(x)):
        raise ValueError("certify takes one instance and one point: use jax.vmap for a batch")
    if not is_traced(x) and not all(np.isfinite(a).all() for a in jax.tree.leaves(x)):
        raise ValueError("x must be finite")
    problem, x = jax.lax.stop_gradient((problem, x))
    return _judge(problem, x, solve(problem).lower_bound)
