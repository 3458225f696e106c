"""From a `Link` to the problem of beamforming, and back: max-min rates and the least power."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._engine.results import Optimality, status_of
from dcprox_jax._inputs.limits import Budget, amplitude, budget, zero_where
from dcprox_jax._inputs.link import Link
from dcprox_jax._inputs.stopping import Stopping
from dcprox_jax._linalg import select, squared_norm
from dcprox_jax._runtime.compile import Workload

from . import derivatives, solver
from .derivatives import Answer, Point
from .model import Beamforming


class MaxMin(NamedTuple):
    """Rates are in nats, with no factor ½."""

    rate: Array  # the smallest rₖ/wₖ
    rates: Array
    upper_bound: Array
    precoders: Array  # (1, user, tx, 1)
    prices: dict[str, Array]  # the derivatives of `rate` in the limits
    status: Array
    optimality: Array
    steps: Array


def workload(link: Link) -> Workload:
    carriers, users, rx, tx = link.shape
    rows, bases = users * min(rx, tx), users if "serving" in link else 1
    entries = max(carriers * rows * (rows + tx) * (bases + rows // 4) // 16, 1)
    return Workload(rows + tx, entries, 8, typical_size=rows)


def is_heard(channels: Array, serving: Array | None) -> Array:
    """(carrier, user): whether an antenna that serves the user reaches it."""
    gains = squared_norm(channels, ())
    return jnp.sum(gains if serving is None else gains * serving, axis=-1) > 0


def beamforming(
    channels: Array, serving: Array | None, demands: Array, power: Budget, costs: Array | None
) -> Beamforming:
    """In the units of `power`. Users that ask for nothing, or that hear nothing, are left out."""
    channels = channels * jnp.sqrt(power.scales)
    serving = None if serving is None else serving.astype(demands.dtype)
    is_active = (demands > 0) & is_heard(channels, serving)
    channels, demands = jnp.where(is_active[..., None], channels, 0), demands * is_active
    return Beamforming(channels, serving, power.coefficients, demands, costs)


def differentiable(
    problem: Beamforming, found: solver.Solution, value: Array, beams: Array, is_solved: Array
) -> Answer:
    """Without a solution there are no derivatives, and no NaN may reach those of a batch."""
    fixed = jax.lax.stop_gradient(problem)
    slacks = 1 - fixed.usage(squared_norm(beams, (0, 1)))
    scale = jnp.ones_like(value)
    if problem.costs is None:  # κ, from the sum of π = κλ + Pᵀπ
        scale = jnp.sum(found.prices) / fixed.total(found.powers)
    point = Point(found.powers, found.prices, found.multipliers, value, scale)
    answer = derivatives.answer(select(is_solved, problem, fixed), point, slacks, value, beams)
    return select(is_solved, answer, jax.lax.stop_gradient(answer))


def max_min(link: Link, stopping: Stopping) -> MaxMin:
    """The largest smallest rₖ/wₖ, for one instance with one carrier and one antenna at each user.

    It is zero if no user has a weight, or if one that has cannot be reached.
    """
    channels, stopping = link.channels[:, :, 0], jax.lax.stop_gradient(stopping)
    weights = jnp.ones(channels.shape[1], stopping.tol.dtype)
    weights = weights if link.weights is None else link.weights
    unit = jax.lax.stop_gradient(jnp.where(jnp.any(weights > 0), jnp.max(weights), 1))
    power = budget(link.limits, channels.shape[-1], channels)
    problem = beamforming(channels, link.serving, weights[None] / unit, power, None)
    fixed = jax.lax.stop_gradient(problem)
    has_users = jnp.any(fixed.is_active)
    end = solver.solve(fixed, jnp.inf + stopping.tol, stopping.only_if(has_users))

    worst = jnp.max(fixed.usage(squared_norm(end.best.beams, (0, 1))))
    beams = end.best.beams * jax.lax.rsqrt(jnp.where(worst > 0, worst, 1))
    level = jnp.min(fixed.levels(fixed.downlink_sinrs(beams), jnp.inf))
    is_proven = jnp.abs(end.bound - level) <= stopping.tol * level
    is_solved = has_users & (level > 0)
    answer = differentiable(problem, end.best, level, beams, is_solved)

    # A user that only silent antennas reach has a rate of zero, which rises with their limits.
    is_reached = is_heard(channels * (power.caps > 0), link.serving)[0]
    is_zero = jnp.any((weights > 0) & ~is_reached) | ~has_users
    is_constant = jnp.any((weights > 0) & ~fixed.is_active) | ~is_solved
    rate = zero_where(is_zero, jnp.where(is_constant, 0, answer.value / unit))
    rates = zero_where(~is_reached, jnp.log1p(problem.downlink_sinrs(answer.beams)[0]))
    bound = jax.lax.stop_gradient(jnp.maximum(end.bound / unit - rate, 0)) + rate
    is_proven |= is_zero
    status = status_of(is_proven, end.steps >= stopping.max_steps, is_solved | is_zero)
    return MaxMin(
        rate=rate,
        rates=rates,
        upper_bound=jnp.where(is_zero, rate, bound),
        precoders=(answer.beams * amplitude(power.caps))[..., None],
        prices=power.split(jnp.where(is_constant, 0, answer.by_limit / unit)),
        status=status,
        optimality=jnp.where(is_proven, np.int32(Optimality.PROVEN), np.int32(Optimality.UNKNOWN)),
        steps=end.steps,
    )
