"""Upper bounds on min rₖ/wₖ, Σ wₖ log rₖ and Σ wₖrₖ. Each holds wherever a solver stops.

As in `model.py`, link k has the weight wₖ, the scaled power xₖ and the rate rₖ = log(1 + SINRₖ):

    SINRₖ = aₖxₖ / (1 + Σⱼ Cₖⱼxⱼ),    0 ≤ x ≤ u,    s·x ≤ 1.

In the code a, C, u and s are `direct`, `cross`, `ceilings` and `shares`. The "price" μ is the
Lagrange multiplier of the total power, s·x ≤ 1. Powers and gradients have the shape (link,).
"""

import jax
import jax.numpy as jnp
from jax import Array

from .model import Network
from .solver.total_price import least_price


def max_min_bound(network: Network, powers: Array) -> Array:
    """The largest rₖ/wₖ, at powers that meet some limit with equality.

    To raise every SINR at once, every power would have to rise, which that limit forbids.
    """
    is_served = network.is_served
    return jnp.max(network.rates(powers) / jnp.where(is_served, network.weights, jnp.inf))


def proportional_gap(network: Network, powers: Array, gradient: Array, price: Array) -> Array:
    """How far Σ wₖ log rₖ can lie above its value at these powers, for weights that add up to 1.

    For any `price` μ ≥ 0, the Lagrangian Σ wₖ log rₖ − μ(s·x − 1) is concave in log x. So it lies
    below its tangent plane, whose `gradient` is given, on any box that holds the optimum.

    The box's lower end comes from stationarity. A link below its ceiling gains wₖφ(SINRₖ) from a
    unit of log xₖ, where φ(z) = z / ((1 + z) log(1 + z)) falls from 1, so it gains at least
    wₖφ(aₖ). That equals what it costs the others and the total, at most xₖ(Σⱼ wⱼCⱼₖ + sₖ).
    """
    weights, is_served = network.weights, network.is_served
    direct = jnp.where(is_served, network.direct, 1)
    least_gain = weights * (direct / (1 + direct) / jnp.log1p(direct))
    most_cost = jnp.sum(weights[:, None] * network.cross, axis=0)
    if network.shares is not None:
        most_cost += network.shares
    log_powers = jnp.log(powers)
    down = jnp.minimum(jnp.log(least_gain) - jnp.log(most_cost), 0) - log_powers
    up = jnp.log(network.ceilings) - log_powers
    rise = jnp.where(is_served, jnp.maximum(gradient * down, gradient * up), 0)
    return jnp.maximum(jnp.sum(rise) + price * (1 - network.spent(powers)), 0)


def sum_rate_bound(network: Network) -> Array:
    """The largest Σ wₖrₖ if there were no interference.

    Under a total power it is the dual function of water-filling, which is a bound at any price.
    """
    weights, shares = network.weights, network.shares
    if shares is None:
        return jnp.sum(weights * jnp.log1p(network.direct * network.ceilings))

    def water_filling(network: Network, shares: Array, price: Array) -> tuple[Array, Array]:
        """The powers, and which lie strictly between their limits."""
        benefit, cost = network.weights * network.direct, price * shares
        is_full = benefit > cost * (1 + network.direct * network.ceilings)
        is_between = (benefit > cost) & ~is_full
        snr = jnp.where(is_between, benefit, 1) / jnp.where(is_between, cost, 1) - 1
        between = snr / jnp.where(is_between, network.direct, 1)
        return jnp.where(is_full, network.ceilings, between), is_between

    fixed, fixed_shares = jax.lax.stop_gradient((network, shares))
    price = least_price(
        lambda price: fixed.spent(water_filling(fixed, fixed_shares, price)[0]) <= 1,
        2 * jnp.max(fixed.weights * fixed.direct / fixed_shares),
    )
    # The total is linear in 1/μ, so one Newton step in 1/μ gives μ its derivatives of every order.
    powers, is_between = water_filling(network, shares, price)
    slope, excess = jnp.sum(jnp.where(is_between, weights, 0)), network.spent(powers) - 1
    excess -= jax.lax.stop_gradient(excess)
    price /= 1 - price * excess / jnp.where(slope > 0, slope, jnp.inf)
    powers = water_filling(network, shares, price)[0]
    rate = jnp.sum(weights * jnp.log1p(network.direct * powers))
    return rate + price * (1 - network.spent(powers))
