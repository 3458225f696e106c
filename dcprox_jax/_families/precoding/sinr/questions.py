"""From a `Link` to the problem of beamforming, and back: max-min rates and the least power."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._engine.results import Optimality, Status, overruled, status_of
from dcprox_jax._inputs.limits import Budget, PowerLimits, amplitude, budget, quotient, zero_where
from dcprox_jax._inputs.link import Link
from dcprox_jax._inputs.stopping import Stopping
from dcprox_jax._linalg import epsilon, squared_norm
from dcprox_jax._runtime.compile import Workload

from . import derivatives, solver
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


class Cheapest(NamedTuple):
    """Rates are in nats, with no factor ½. Only `status` and `steps` count if it is infeasible."""

    power: Array
    lower_bound: Array
    precoders: Array  # (carrier, user, tx, streams)
    rates: Array
    prices: dict[str, Array]  # the derivatives of `power` in the limits
    by_target: Array  # and in each user's target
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


def _optimality(is_proven: Array) -> Array:
    return jnp.where(is_proven, np.int32(Optimality.PROVEN), np.int32(Optimality.UNKNOWN))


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

    is_proven, is_solved = end.best.gap <= stopping.tol, end.best.value > 0
    answer = derivatives.answer(problem, end.best, is_solved)

    # A user that only silent antennas reach has a rate of zero, which rises with their limits.
    is_reached = is_heard(channels * (power.caps > 0), link.serving)[0]
    is_zero = jnp.any((weights > 0) & ~is_reached) | ~has_users
    is_constant = jnp.any((weights > 0) & ~fixed.is_active) | ~is_solved
    rate = zero_where(is_zero, jnp.where(is_constant, 0, answer.value / unit))
    rates = zero_where(~is_reached, jnp.log1p(problem.downlink_sinrs(answer.beams)[0]))
    bound = jax.lax.stop_gradient(jnp.maximum(end.best.bound / unit - rate, 0)) + rate
    is_proven |= is_zero
    status = status_of(is_proven, end.steps >= stopping.max_steps, is_solved | is_zero)
    return MaxMin(
        rate=rate,
        rates=rates,
        upper_bound=jnp.where(is_zero, rate, bound),
        precoders=(answer.beams * amplitude(power.caps))[..., None],
        prices=power.split(jnp.where(is_constant, 0, answer.by_limit / unit)),
        status=status,
        optimality=_optimality(is_proven),
        steps=end.steps,
    )


def most_power(limits: PowerLimits, dtype: Any) -> Array:
    """A bound on the total power within the limits. With none, the largest finite number."""
    totals = map(jnp.sum, limits.by_name.values())
    return functools.reduce(jnp.minimum, totals, jnp.asarray(jnp.finfo(dtype).max))


def _raised(targets: Array, problem: Beamforming) -> Array:
    """A target of zero, raised until it adds a rounding error to the power. It then has a price."""
    gains = jax.lax.stop_gradient(problem).gains(0 * problem.coefficients[:, 0])[0]
    fixed, reach = jax.lax.stop_gradient((targets, squared_norm(problem.channels[0], -1)))
    least_power = jnp.min(jnp.where(fixed > 0, fixed / gains, jnp.inf))
    floor = epsilon(gains) ** 2 * jnp.minimum(jnp.minimum(gains * least_power, reach), 1)
    return targets + jnp.where(targets > 0, 0, floor)


def least_power(link: Link, targets: Array, stopping: Stopping) -> Cheapest:
    """For SINR targets, and one instance with one carrier and one antenna at each user."""
    channels, stopping = link.channels[:, :, 0], jax.lax.stop_gradient(stopping)
    power = budget(link.limits, channels.shape[-1], channels)
    is_reached = is_heard(channels * (power.caps > 0), link.serving)[0]
    is_cut_off = jnp.any((targets > 0) & ~is_reached)
    everyone = is_reached[None].astype(targets.dtype)
    problem = beamforming(channels, link.serving, everyone, power, power.scales)
    targets_used = jnp.where(is_reached, _raised(targets, problem), 0)
    problem = dataclasses.replace(problem, demands=targets_used[None])
    fixed, ceiling = jax.lax.stop_gradient((problem, most_power(power.limits, targets.dtype)))
    end = solver.solve(fixed, ceiling, stopping.only_if(~is_cut_off & jnp.any(is_reached)))

    is_infeasible = is_cut_off | end.is_infeasible
    is_proven = ((end.best.gap <= stopping.tol) | ~jnp.any(is_reached)) & ~is_infeasible
    answer = derivatives.answer(problem, end.best, (end.best.value > 0) & ~is_infeasible)

    is_zero, is_sound = jnp.all(targets == 0), jnp.isfinite(end.best.gap) | ~jnp.any(is_reached)
    status = status_of(is_proven, end.steps >= stopping.max_steps, is_sound)
    total = zero_where(is_zero, answer.value)
    bound = jnp.where(is_proven, jnp.minimum(end.best.bound, total), end.best.bound)
    beams = jnp.where(targets[:, None] > 0, answer.beams, 0)
    by_target = quotient(answer.by_target[0], jnp.where(is_reached, targets_used, 1))
    return Cheapest(
        power=total,
        lower_bound=jax.lax.stop_gradient(bound) + (total - jax.lax.stop_gradient(total)),
        precoders=(beams * amplitude(power.caps))[..., None],
        rates=zero_where(targets == 0, jnp.log1p(problem.downlink_sinrs(answer.beams)[0])),
        prices=power.split(answer.by_limit),
        by_target=jnp.where(is_reached, by_target, jnp.inf),
        status=overruled(status, {Status.INFEASIBLE: is_infeasible}),
        optimality=_optimality(is_proven),
        steps=end.steps,
    )
