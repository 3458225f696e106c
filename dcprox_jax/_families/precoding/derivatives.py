"""Derivatives of linear precoders, from the optimality conditions of the dual uplink.

The unknowns are a Hermitian E for each user and carrier, which multiplies its combiners by I + E,
and the relative change δ of each price. With G the Lagrangian's gradient in the combiners C, the
equations are CᴴG + GᴴC = 0, which unlike G = 0 do not depend on the free rotations of C.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from dcprox_jax._families.envelope import Step, differentiable, no_step
from dcprox_jax._linalg import (
    adjoint,
    as_hermitian,
    as_real,
    diagonal_matrix,
    epsilon,
    hermitian,
    matmul,
    solve_general,
    squared_norm,
)
from dcprox_jax._runtime.carriers import in_groups
from dcprox_jax._runtime.tracing import standard_settings

from .model import LinearDownlink, Point


def _moved(point: Point, step: Step) -> Point:
    change = matmul(point.combiners, as_hermitian(step.covariances, point.combiners))
    return Point(point.combiners + change, point.prices * (1 + step.prices))


def _residuals(problem: LinearDownlink, point: Point, step: Step) -> tuple[Array, Array]:
    """On each carrier, the left side of the equations, and the usage of each limit."""
    moved, eps = _moved(point, step), epsilon(point.prices)
    uplink = problem.uplink(*moved)
    beams = uplink.beams
    change = as_real(hermitian(matmul(adjoint(moved.combiners), uplink.gradient - moved.combiners)))
    sizes = squared_norm(point.combiners, (2, 3)) + eps * jnp.sum(point.prices)
    # E has no effect on a dead stream, so the equations are singular without the last term.
    change = change / sizes[..., None, None] - eps**0.5 * step.covariances
    return change.reshape(len(change), -1), problem.usage(beams)


@jax.custom_jvp
def _displacement(problem: LinearDownlink, point: Point) -> Step:
    """From `point` to the local maximum: zero, but a function of the data."""
    return no_step(point.combiners, point.prices)


@_displacement.defjvp
@standard_settings
def _displacement_jvp(primals: tuple[LinearDownlink, Point], tangents: Any) -> tuple[Step, Step]:
    problem, point = primals
    here, shape = _displacement(problem, point), point.combiners.shape
    unknowns = point.combiners[0].size

    def jacobians(channels: Array, combiners: Array, changes: Array) -> tuple[Array, Array]:
        # Carriers do not affect each other, so one direction serves them all at once.
        def shifted(shift: Array) -> tuple[Array, Array]:
            step = Step(
                changes + shift[:unknowns].reshape(shape[1:]), here.prices + shift[unknowns:]
            )
            group = dataclasses.replace(problem, channels=channels)
            return _residuals(group, Point(combiners, point.prices), step)

        return jax.jacfwd(shifted)(jnp.zeros(unknowns + len(here.prices), here.prices.dtype))

    arrays = problem.channels, point.combiners, here.covariances
    of_equations, of_usage = in_groups(
        jacobians, *arrays, entries=unknowns * point.combiners[0, ..., 0].size
    )
    (_, usage), (drift, usage_drift) = jax.jvp(
        lambda problem: _residuals(problem, point, here), (problem,), (tangents[0],)
    )
    usage = jnp.sum(jax.lax.stop_gradient(usage), axis=0)
    slacks = 1 - usage / jnp.maximum(jnp.max(usage), 0.5) + epsilon(usage) ** 0.5

    own = -of_equations[..., :unknowns]
    direct = solve_general(own, drift[..., None])
    by_price = solve_general(own, of_equations[..., unknowns:])
    through = of_usage[..., :unknowns]
    schur = jnp.sum(of_usage[..., unknowns:] + matmul(through, by_price), axis=0)
    excess = jnp.sum(usage_drift[..., None] + matmul(through, direct), axis=0)
    prices = solve_general(diagonal_matrix(slacks) - schur, excess)
    return here, Step((direct + matmul(by_price, prices)).reshape(shape), prices[:, 0])


def _follow(problem: LinearDownlink, point: Point) -> tuple[Array, Array]:
    moved = _moved(point, _displacement(problem, point))
    return problem.within_limits(problem.uplink(*moved).beams), moved.prices


def _read(problem: LinearDownlink, beams: Array, prices: Array) -> tuple[Array, Array]:
    return adjoint(beams), problem.receive(beams).rates


attach_derivatives = differentiable(_follow, _read)
