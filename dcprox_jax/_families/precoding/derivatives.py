"""Derivatives of linear precoders, from the optimality conditions of the dual uplink.

On each carrier the unknowns are a Hermitian E for each user, which multiplies its combiners C by
I + E. With G the Lagrangian's gradient in C, their equations are CᴴG + GᴴC = 0, which unlike G = 0
do not depend on the free rotations of C. The carriers share the relative changes of the prices and
of the utility's slopes, whose equations hold the limits and define those slopes.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dcprox_jax._engine.implicit import envelope, implicit_function, with_derivatives_of
from dcprox_jax._linalg import (
    adjoint,
    as_hermitian,
    as_real,
    epsilon,
    hermitian,
    matmul,
    solve_general,
    squared_norm,
)
from dcprox_jax._runtime.carriers import in_groups

from .model.downlink import LinearDownlink, LocalMaximum, Point
from .model.uplink import dual_uplink


class _Step(NamedTuple):
    own: Array  # (carrier, user × rx × rx): each E, held as Re E + Im E
    shared: Array  # the prices' changes, and then the slopes' unless the utility is linear


def _moved(problem: LinearDownlink, found: LocalMaximum, step: _Step) -> tuple[Point, Array]:
    """The point, and the utility's slopes."""
    combiners, prices = found.point
    change = matmul(combiners, as_hermitian(step.own.reshape(combiners.shape), combiners))
    of_prices, of_utility = jnp.split(step.shared, [len(prices)])
    point = Point(combiners + change, prices * (1 + of_prices))
    if problem.utility.is_linear:
        return point, problem.utility.weights
    return point, found.slopes * (1 + of_utility)


def _on_carriers(problem: LinearDownlink, step: _Step, found: LocalMaximum) -> _Step:
    """Each carrier's own equations, and what it adds to the limits' usage and to the rates."""
    (point, slopes), eps = _moved(problem, found, step), epsilon(step.own)
    uplink = dual_uplink(problem, *point)
    gradient = uplink.gradient(slopes) - point.combiners
    equations = as_real(hermitian(matmul(adjoint(point.combiners), gradient)))
    sizes = squared_norm(found.point.combiners, (2, 3)) + eps * jnp.sum(found.point.prices)
    # E has no effect on a stream that is off, so the equations are singular without the last term.
    equations = (equations / sizes[..., None, None]).reshape(step.own.shape) - eps**0.5 * step.own
    usage = jnp.sum(slopes[:, None] * problem.usage(uplink.filters), axis=1)
    return _Step(equations, jnp.concatenate([usage, uplink.rates], axis=1))


def _shared(problem: LinearDownlink, sums: Array, step: Array, found: LocalMaximum) -> Array:
    """The shared equations, from the carriers' sums. A limit with slack keeps its price of zero."""
    limits = len(found.point.prices)
    (usage, rates), (of_prices, of_utility) = jnp.split(sums, [limits]), jnp.split(step, [limits])
    fixed = jax.lax.stop_gradient(usage)
    slacks = 1 - fixed / jnp.maximum(jnp.max(fixed), 0.5) + epsilon(usage) ** 0.5
    if problem.utility.is_linear:
        return usage - slacks * of_prices
    mismatch = problem.utility.mismatch(rates, found.slopes * (1 + of_utility))
    mismatch = jnp.where(found.slopes > 0, mismatch, of_utility)
    return jnp.concatenate([usage - slacks * of_prices, mismatch])


def _residual(problem: LinearDownlink, step: _Step, found: LocalMaximum) -> _Step:
    own, parts = _on_carriers(problem, step, found)
    return _Step(own, _shared(problem, jnp.sum(parts, axis=0), step.shared, found))


def _linear_solver(
    problem: LinearDownlink, here: _Step, found: LocalMaximum
) -> Callable[[_Step], _Step]:
    """Each carrier eliminates its own unknowns, which leaves a small system for the shared ones."""
    count = here.own.shape[1]

    def jacobians(channels: Array, combiners: Array) -> tuple[_Step, _Step]:
        group = dataclasses.replace(problem, channels=channels)
        there = found._replace(point=found.point._replace(combiners=combiners))

        # Carriers do not affect each other, so one direction serves them all at once.
        def shifted(shift: Array) -> tuple[_Step, _Step]:
            step = _Step(jnp.broadcast_to(shift[:count], (len(channels), count)), shift[count:])
            return (values := _on_carriers(group, step, there)), values

        zero = jnp.zeros(count + len(here.shared), here.shared.dtype)
        return jax.jacfwd(shifted, has_aux=True)(zero)

    combiners = found.point.combiners
    entries = count * combiners[0, ..., 0].size
    (of_own, of_parts), values = in_groups(jacobians, problem.channels, combiners, entries=entries)
    by_sums, by_shared = jax.jacfwd(_shared, (1, 2))(
        problem, jnp.sum(values.shared, axis=0), here.shared, found
    )
    own, through = of_own[..., :count], matmul(by_sums, of_parts)
    response = solve_general(own, of_own[..., count:])
    schur = by_shared + jnp.sum(through[..., count:] - matmul(through[..., :count], response), 0)

    def solve(target: _Step) -> _Step:
        direct = solve_general(own, target.own[..., None])
        rest = target.shared[:, None] - jnp.sum(matmul(through[..., :count], direct), axis=0)
        shared = solve_general(schur, rest)
        return _Step((direct - matmul(response, shared))[..., 0], shared[:, 0])

    return solve


_step_to_maximum = implicit_function(_residual, _linear_solver)


def _followed(problem: LinearDownlink, found: LocalMaximum) -> LocalMaximum:
    """The maximum, as a function of the problem."""
    combiners, prices = found.point
    shared = 0 * (prices if problem.utility.is_linear else jnp.concatenate([prices, found.slopes]))
    zero = _Step(0 * jnp.real(combiners).reshape(len(combiners), -1), shared)
    point, slopes = _moved(problem, found, _step_to_maximum(problem, zero, found))
    beams = problem.within_limits(dual_uplink(problem, *point).beams(slopes))
    return found._replace(
        point=point, slopes=slopes, rates=problem.receive(beams).rates, beams=beams
    )


def _lagrangian(problem: LinearDownlink, at: LocalMaximum) -> Array:
    slacks = 1 - jnp.sum(problem.usage(at.beams), axis=(0, 1))
    value = problem.utility.lagrangian(problem.receive(at.beams).rates, at.slopes)
    return value + jnp.sum(at.point.prices * slacks)


def differentiable(problem: LinearDownlink, found: LocalMaximum) -> LocalMaximum:
    """`found`, with its derivatives in the problem."""
    value = envelope(found.value, _lagrangian, _followed, problem, found)
    return with_derivatives_of(found, _followed, problem, found)._replace(value=value)
