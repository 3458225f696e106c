"""K links, each a transmitter and a receiver, that hear each other as noise.

Each power is divided by the most that its link may have, and each receiver's noise is scaled to 1.
With those powers x, link k has the rate rₖ = log(1 + SINRₖ) in nats, where

    SINRₖ = aₖxₖ / (1 + Σⱼ Cₖⱼxⱼ),    0 ≤ x ≤ u,    s·x ≤ 1.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._inputs.limits import Budget, quotient

# The ceiling of a link that has no limit of its own, or one that is far above the total. Since the
# total keeps x ≤ 1, this never binds.
_IDLE_CEILING = 2.0


class Network(NamedTuple):
    direct: Array  # a, (link,)
    cross: Array  # C, (receiver, transmitter), with a zero diagonal
    weights: Array  # w, (link,); zero for a link that has no direct gain, and so stays off
    ceilings: Array  # u ≥ 1, (link,)
    shares: Array | None  # s ≤ 1, (link,); None if the total power is free

    @classmethod
    def scaled(cls, gain: Array, noise: Array, weights: Array, budget: Budget) -> "Network":
        gain = quotient(gain, noise[:, None]) * budget.scales
        direct = jnp.diagonal(gain)
        own = budget.shares.get("user_power", jnp.zeros_like(direct))
        return cls(
            direct=direct,
            cross=jnp.where(np.eye(len(gain), dtype=bool), 0, gain),
            weights=jnp.where(direct > 0, weights, 0),
            ceilings=1 / jnp.maximum(own, 1 / _IDLE_CEILING),
            shares=budget.shares.get("power"),
        )

    @property
    def is_served(self) -> Array:
        return self.weights > 0

    def interference(self, powers: Array) -> Array:
        """At each receiver, with the noise."""
        return 1 + jnp.sum(self.cross * powers, axis=1)

    def sinr(self, powers: Array) -> Array:
        return quotient(self.direct * powers, self.interference(powers))

    def rates(self, powers: Array) -> Array:
        return jnp.log1p(self.sinr(powers))

    def spent(self, powers: Array) -> Array:
        """s·x: the part of the total power that is used, or zero if it is free."""
        return jnp.sum(powers * (0 if self.shares is None else self.shares))

    def full_power(self, is_on: Array) -> Array:
        """These links at their limits, scaled down together if that exceeds the total."""
        powers = is_on.astype(self.direct.dtype)
        return powers / jnp.maximum(self.spent(powers), 1)


def objective(network: Network, powers: Array, is_proportional: bool) -> Array:
    """Σ wₖrₖ, or Σ wₖ log rₖ for the proportional utility."""
    rates = network.rates(powers)
    terms = jnp.log(jnp.where(network.is_served, rates, 1)) if is_proportional else rates
    return jnp.sum(network.weights * terms)


class Optimum(NamedTuple):
    """What carries derivatives. A price is the derivative of `value` in the log of a limit."""

    value: Array
    powers: Array
    ceiling_prices: Array  # (link,)
    total_price: Array


class Found(NamedTuple):
    optimum: Optimum
    bound: Array  # on the value
    error: Array  # what is compared with the tolerance
    steps: Array
