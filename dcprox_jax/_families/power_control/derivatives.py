"""Derivatives of an optimum, from its optimality conditions with the binding limits held fixed.

The unknown of each system is a step from the point that was found, in units that suit each link.
"""

import functools

import jax.numpy as jnp
from jax import Array

from dcprox_jax._engine.implicit import envelope, implicit_function, with_derivatives_of
from dcprox_jax._linalg import epsilon

from .model import Network, Optimum, objective
from .solver import max_min
from .solver.newton import Point, slopes

# Rounding errors added to the Jacobian's diagonal. It is singular if the powers are not unique.
_DAMPING = 8


def _balance_residual(network: Network, step: Array, found: Optimum, binds: Array) -> Array:
    """Every link that is served has rₖ = wₖt, and one limit binds. `step` is in (log x, log t)."""
    powers, level = found.powers * jnp.exp(step[:-1]), found.value * jnp.exp(step[-1])
    shortfalls = max_min.shortfalls(network, powers, level) - _DAMPING * epsilon(step) * step[:-1]
    used = jnp.sum(jnp.where(binds, max_min.uses(network, powers), 0))
    return jnp.where(
        jnp.append(network.is_served, found.value > 0), jnp.append(shortfalls, used - 1), step
    )


def of_max_min(network: Network, found: Optimum, binds: Array) -> Optimum:
    def follow(network: Network, found: Optimum, binds: Array) -> Optimum:
        no_step = 0 * jnp.append(found.powers, found.value)
        factors = jnp.exp(implicit_function(_balance_residual)(network, no_step, found, binds))
        powers, level = found.powers * factors[:-1], found.value * factors[-1]
        return max_min.optimum_at(network, powers, level, binds)

    return with_derivatives_of(found, follow, network, found, binds)


def _moved(
    is_proportional: bool, network: Network, step: Array, point: Point
) -> tuple[Array, Array, Array]:
    """The powers, the total's price and the Lagrangian's gradient, after a step in (x/σ, log μ)."""
    powers, price = point.powers + point.scales * step[:-1], point.price * (1 + step[-1])
    local = slopes(network, powers, point.scales, is_proportional)
    normal = 0 if network.shares is None else network.shares * point.scales
    return powers, price, local.benefit - local.cost - price * normal


def _kkt_residual(is_proportional: bool, network: Network, step: Array, point: Point) -> Array:
    powers, _, gradient = _moved(is_proportional, network, step, point)
    stationary = gradient / point.metric - _DAMPING * epsilon(step) * step[:-1]
    held = jnp.where(point.is_full, (powers - network.ceilings) / point.scales, step[:-1])
    # If no power is free, the conditions do not determine the total's price, so it is held.
    binds = (point.price > 0) & jnp.any(point.is_free)
    total = jnp.where(binds, network.spent(powers) - 1, step[-1])
    return jnp.append(jnp.where(point.is_free, stationary, held), total)


def of_stationary_point(network: Network, point: Point, is_proportional: bool) -> Optimum:
    def optimum(network: Network, point: Point, *moved: Array) -> Optimum:
        powers, price, gradient = moved
        prices = jnp.where(point.is_full, gradient / point.scales * network.ceilings, 0)
        return Optimum(value=point.value, powers=powers, ceiling_prices=prices, total_price=price)

    def follow(network: Network, point: Point) -> Optimum:
        solution = implicit_function(functools.partial(_kkt_residual, is_proportional))
        step = solution(network, 0 * jnp.append(point.powers, point.price), point)
        return optimum(network, point, *_moved(is_proportional, network, step, point))

    def lagrangian(network: Network, at: Optimum) -> Array:
        value = objective(network, at.powers, is_proportional)
        value -= jnp.sum(at.ceiling_prices * (at.powers / network.ceilings - 1))
        return value - at.total_price * (network.spent(at.powers) - 1)

    found = optimum(network, point, point.powers, point.price, point.gradient)
    value = envelope(point.value, lagrangian, follow, network, point)
    return with_derivatives_of(found, follow, network, point)._replace(value=value)
