"""Derivatives of the optimal beams, from the optimality conditions of the dual uplink.

The conditions are that every uplink SINR equals its target; that π = κλ + Pᵀπ, which gives the
downlink the same SINRs; and that each price times its limit's slack is constant. For the least
power κ = 1. For max-min rates κ and the level are unknowns, and Σλ and Σq are constant. Since π is
an unknown, the system stays well conditioned where interference makes I − P nearly singular.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dcprox_jax._engine.implicit import envelope, implicit_function, with_derivatives_of
from dcprox_jax._inputs.limits import quotient
from dcprox_jax._linalg import epsilon, select, squared_norm

from .model import Beamforming, Uplink
from .solver import Solution


class Point(NamedTuple):
    """A solution; or the relative changes of one, which are the unknowns."""

    powers: Array  # λ
    prices: Array  # q
    multipliers: Array  # π
    level: Array  # for max-min rates
    scale: Array  # κ


class Answer(NamedTuple):
    value: Array  # the max-min level, or the least power
    beams: Array  # (carrier, user, tx)
    by_limit: Array  # the derivatives of the value in the logarithms of the limits
    by_target: Array  # and in those of the SINR targets: (carrier, user)


def _moved(point: Point, step: Point) -> Point:
    return Point(*(a * jnp.exp(change) for a, change in zip(point, step, strict=True)))


def _shortfalls(problem: Beamforming, at: Point, uplink: Uplink) -> Array:
    return jnp.log(problem.targets(at.level)) - jnp.log(uplink.sinrs)


def _residual(problem: Beamforming, step: Point, point: Point, slacks: Array) -> Point:
    at, is_active = _moved(point, step), problem.is_active
    uplink = problem.uplink(at.powers, at.prices)
    usage = problem.usage(squared_norm(problem.beams(uplink, at.multipliers, at.prices), (0, 1)))
    heard = at.scale * at.powers + jnp.sum(at.multipliers[..., None] * uplink.interference, axis=1)
    downlink = jnp.log(jnp.where(is_active, quotient(at.multipliers, heard), 1))
    is_max_min = problem.costs is None
    return Point(
        powers=jnp.where(is_active, _shortfalls(problem, at, uplink), step.powers),
        prices=slacks * step.prices - usage,
        multipliers=jnp.where(is_active, downlink, step.multipliers),
        level=problem.total(at.powers) if is_max_min else step.level,
        scale=jnp.sum(at.prices) if is_max_min else step.scale,
    )


_displacement = implicit_function(_residual)


def _solution(problem: Beamforming, point: Point, slacks: Array) -> Point:
    # The floor keeps the system regular where several limits say the same.
    slacks = jnp.maximum(slacks, epsilon(slacks) ** 0.75)
    return _moved(point, _displacement(problem, Point(*(0 * a for a in point)), point, slacks))


def _sensitivities(problem: Beamforming, at: Point) -> tuple[Array, Array]:
    """`by_limit` and `by_target` of an `Answer`."""
    if problem.costs is not None:
        return -at.prices, at.multipliers
    scale = at.level / problem.total(at.multipliers * problem.slopes(at.level))
    return scale * at.prices, -scale * at.multipliers


def _lagrangian(problem: Beamforming, at: Point) -> Array:
    """Up to terms that do not depend on the problem, or that are zero at the solution."""
    shortfalls = _shortfalls(problem, at, problem.uplink(at.powers, at.prices))
    return problem.total(_sensitivities(problem, at)[1] * shortfalls)


def _details(problem: Beamforming, point: Point, slacks: Array) -> tuple[Array, Array, Array]:
    at = _solution(problem, point, slacks)
    beams = problem.beams(problem.uplink(at.powers, at.prices), at.multipliers, at.prices)
    return beams, *_sensitivities(problem, at)


def answer(problem: Beamforming, found: Solution, is_solved: Array) -> Answer:
    """What was found, as a function of `problem`."""
    fixed = jax.lax.stop_gradient(problem)
    # Without a solution there are no derivatives, and no NaN may reach those of a batch.
    problem = select(is_solved, problem, fixed)
    slacks = 1 - fixed.usage(squared_norm(found.beams, (0, 1)))
    point = Point(found.powers, found.prices, found.multipliers, found.value, 1 + 0 * found.value)
    details = found.beams, *_sensitivities(fixed, point)
    moving = Answer(
        envelope(found.value, _lagrangian, _solution, problem, point, slacks),
        *with_derivatives_of(details, _details, problem, point, slacks),
    )
    return select(is_solved, moving, jax.lax.stop_gradient(moving))
