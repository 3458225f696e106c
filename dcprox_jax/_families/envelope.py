"""Attaching derivatives to an answer that a loop has found."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dcprox_jax._runtime.tracing import standard_settings


class Answer(NamedTuple):
    rate: Array
    rates: Array
    precoders: Array
    prices: Array


def differentiable(
    follow: Callable[[Any, Any], tuple[Array, Array]],
    read: Callable[[Any, Array, Array], tuple[Array, Array]],
) -> Callable[[Any, Any, Answer], Answer]:
    """A function that takes a problem, a stationary point and its answer, and returns the answer.

    `follow(problem, point)` gives the variables and the prices, as they move with the problem.
    `read` gives the precoders and rates for those, and `problem.lagrangian` is stationary in them.
    """

    @jax.custom_jvp
    def attach(problem: Any, point: Any, answer: Answer) -> Answer:
        return answer

    @attach.defjvp
    @standard_settings
    def _(primals: tuple[Any, Any, Answer], tangents: Any) -> tuple[Answer, Answer]:
        (problem, point, _), tangent = primals, tangents[0]

        def details(problem: Any) -> tuple[Array, Array, Array]:
            variables, prices = follow(problem, point)
            precoders, rates = read(problem, variables, prices)
            return rates, precoders, prices

        # By the envelope theorem the rate's derivative needs no linear system. The checkpoint keeps
        # the rules in `follow` for second derivatives; reverse mode through a scan would drop them.
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def rate_change(problem: Any, point: Any, tangent: Any) -> Array:
            at = follow(problem, point)
            return jax.jvp(lambda problem: problem.lagrangian(*at), (problem,), (tangent,))[1]

        _, changes = jax.jvp(details, (problem,), (tangent,))
        return attach(*primals), Answer(rate_change(problem, point, tangent), *changes)

    return attach


class Step(NamedTuple):
    covariances: Array  # D
    prices: Array  # δ


def no_step(factors: Array, prices: Array) -> Step:
    """Zeros that `vmap` batches along with the point, as a custom derivative rule needs."""
    return Step(0 * jnp.real(factors), 0 * prices)
