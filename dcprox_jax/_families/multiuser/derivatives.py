"""Derivatives of the saddle point, of any order, from its optimality conditions."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from dcprox_jax._families.envelope import Step, differentiable, no_step
from dcprox_jax._linalg import adjoint, as_hermitian, epsilon, gram, matmul
from dcprox_jax._runtime.tracing import standard_settings

from .model.saddle import Point, Saddle
from .solver import matrix_free, newton


def _moved(point: Point, step: Step) -> tuple[Array, Array]:
    """The factors and prices near a point. As functions of these, Φ needs no constraints."""
    change = as_hermitian(step.covariances, point.factors)
    turn = matmul(point.factors, newton.column_shares(point.factors) * change)
    return point.factors + turn, point.prices * (1 + step.prices / 2) ** 2


@jax.custom_jvp
def _displacement(saddle: Saddle, point: Point) -> Step:
    """From `point` to the saddle point: zero, but a function of the data."""
    return no_step(point.factors, point.prices)


@_displacement.defjvp
@standard_settings
def _displacement_jvp(primals: tuple[Saddle, Point], tangents: Any) -> tuple[Step, Step]:
    saddle, point = primals
    here = _displacement(saddle, point)
    gradient = jax.grad(lambda step, saddle: saddle.lagrangian(*_moved(point, step)))

    def hessian(step: Array) -> Array:
        # Never run for a first derivative. Higher ones differentiate it.
        return ravel_pytree(jax.jvp(lambda at: gradient(at, saddle), (here,), (unravel(step),))[1])[
            0
        ]

    def solve(_: Any, target: Array) -> Array:
        fixed = jax.lax.stop_gradient(saddle)
        local = fixed.expand(point.factors, point.prices)
        balance = jnp.sqrt(newton.column_shares(point.factors))
        # At low SNR the rate is nearly linear, and the barrier alone leaves too little curvature.
        spent = fixed.costs(point.prices)[:, None, None] * gram(adjoint(point.factors))
        damped = point._replace(duals=point.duals + epsilon(spent) ** 0.5 * spent)
        force, accuracy = unravel(-target), matrix_free.FOR_A_DERIVATIVE
        return ravel_pytree(matrix_free.solve(fixed, damped, local, balance, force, accuracy))[0]

    # One vector, because JAX cannot transpose a solve whose target has a part known to be zero.
    drift, unravel = ravel_pytree(
        jax.jvp(lambda data: gradient(here, data), (saddle,), (tangents[0],))[1]
    )
    step = jax.lax.custom_linear_solve(
        standard_settings(hessian), -drift, standard_settings(solve), symmetric=True
    )
    return here, unravel(step)


def _follow(saddle: Saddle, point: Point) -> tuple[Array, Array]:
    return _moved(point, _displacement(saddle, point))


def _read(saddle: Saddle, factors: Array, prices: Array) -> tuple[Array, Array]:
    return saddle.transmit(factors, saddle.expand(factors, prices))


attach_derivatives = differentiable(_follow, _read)
