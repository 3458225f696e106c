"""What the many-user families share to give an answer its derivatives.

Their unknowns are the factors of the dual uplink's covariances and the prices of the power limits.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from dcprox_jax._engine.implicit import envelope, with_derivatives_of


class Answer(NamedTuple):
    rate: Array
    rates: Array
    precoders: Array
    prices: Array


def differentiable(
    solution: Callable[[Any, Any], tuple[Array, Array]],
    read: Callable[[Any, Array, Array], tuple[Array, Array]],
) -> Callable[[Any, Any, Answer], Answer]:
    """Make `attach(problem, point, answer)`, which returns `answer` as a function of `problem`.

    `solution(problem, point)` gives the variables and the prices at a stationary point, with their
    derivatives. `problem.lagrangian(variables, prices)` is stationary in both, and equals the rate.
    `read(problem, variables, prices)` gives the precoders and each user's rate.
    """

    def lagrangian(problem: Any, unknowns: tuple[Array, Array]) -> Array:
        return problem.lagrangian(*unknowns)

    def details(problem: Any, point: Any) -> tuple[Array, Array, Array]:
        variables, prices = solution(problem, point)
        precoders, rates = read(problem, variables, prices)
        return rates, precoders, prices

    def attach(problem: Any, point: Any, answer: Answer) -> Answer:
        found = answer.rates, answer.precoders, answer.prices
        rate = envelope(answer.rate, lagrangian, solution, problem, point)
        return Answer(rate, *with_derivatives_of(found, details, problem, point))

    return attach


class Step(NamedTuple):
    """A change of the unknowns, relative to their present values. Both fields are real."""

    covariances: Array  # a Hermitian matrix for each user and carrier, packed by `as_real`
    prices: Array


def no_step(factors: Array, prices: Array) -> Step:
    """Zeros that `vmap` batches along with the point, as the implicit rule needs."""
    return Step(0 * jnp.real(factors), 0 * prices)
