"""The optimality conditions of the saddle function Φ (`model/saddle.py`), for the implicit rule.

The unknown is a `Step` from the saddle point that was found, and the condition is that the gradient
of Φ in that step is zero. Its Jacobian is the matrix of the interior-point method's Newton step.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from optax.tree_utils import tree_scale

from dcprox_jax._engine.implicit import envelope, implicit_function, with_derivatives_of
from dcprox_jax._linalg import adjoint, as_hermitian, epsilon, gram, matmul

from .model.records import Answer, Step
from .model.saddle import PrimalDual, Saddle
from .solver import matrix_free, newton


def _moved(point: PrimalDual, step: Step) -> tuple[Array, Array]:
    """The factors U and prices q after a step. P = UUᴴ ⪰ 0 and q ≥ 0 hold for any step."""
    change = as_hermitian(step.covariances, point.factors)
    turn = matmul(point.factors, newton.column_shares(point.factors) * change)
    return point.factors + turn, point.prices * (1 + step.prices / 2) ** 2


def _gradient(saddle: Saddle, step: Step, point: PrimalDual) -> Step:
    return jax.grad(lambda step: saddle.lagrangian(*_moved(point, step)))(step)


def _hessian_solver(saddle: Saddle, _: Step, point: PrimalDual) -> Callable[[Step], Step]:
    def solve(target: Step) -> Step:
        local = saddle.expand(point.factors, point.prices)
        balance = jnp.sqrt(newton.column_shares(point.factors))
        # At low SNR the rate is nearly linear, and the barrier alone leaves too little curvature.
        spent = saddle.costs(point.prices)[:, None, None] * gram(adjoint(point.factors))
        damped = point._replace(duals=point.duals + epsilon(spent) ** 0.5 * spent)
        negated, accuracy = tree_scale(-1, target), matrix_free.FOR_A_DERIVATIVE
        return matrix_free.solve(saddle, damped, local, balance, negated, accuracy)

    return solve


_step_to_saddle_point = implicit_function(_gradient, _hessian_solver, symmetric=True)


def _solution(saddle: Saddle, point: PrimalDual) -> tuple[Array, Array]:
    """The factors and prices of the saddle point, as functions of the data."""
    no_step = Step(0 * jnp.real(point.factors), 0 * point.prices)
    return _moved(point, _step_to_saddle_point(saddle, no_step, point))


def _details(saddle: Saddle, point: PrimalDual) -> tuple[Array, Array, Array]:
    factors, prices = _solution(saddle, point)
    precoders, rates = saddle.transmit(factors, saddle.expand(factors, prices))
    return rates, precoders, prices


def attach_derivatives(saddle: Saddle, point: PrimalDual, answer: Answer) -> Answer:
    """`answer`, which was read from the saddle point `point`, as a function of the data."""
    rate = envelope(answer.rate, lambda s, at: s.lagrangian(*at), _solution, saddle, point)
    found = answer.rates, answer.precoders, answer.prices
    return Answer(rate, *with_derivatives_of(found, _details, saddle, point))
