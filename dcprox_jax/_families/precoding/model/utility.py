"""What is maximised, as a function of the users' rates r and weights w.

Near any point a utility acts as a weighted sum rate, whose weights are its slopes in the rates.
"""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class WeightedSum:
    """Σ wₖrₖ. A user of weight 0 is left out."""

    weights: Array  # (user,)

    is_linear: ClassVar[bool] = True
    degree: ClassVar[int] = 1  # weights times c multiply the value by this power of c

    def value(self, rates: Array) -> Array:
        return jnp.sum(self.weights * rates)

    def slopes(self, rates: Array) -> Array:
        return self.weights

    def lagrangian(self, rates: Array, slopes: Array) -> Array:
        """The value as a smooth function, near an optimum with these slopes."""
        return self.value(rates)

    def mismatch(self, rates: Array, slopes: Array) -> Array:
        """For each user, a relative error that is zero if these are the slopes at these rates."""
        return 1 - self.slopes(rates) / jnp.where(slopes > 0, slopes, 1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GeometricMean(WeightedSum):
    """Π rₖ^(wₖ/Σw). Each log rₖ is convex in the dual uplink's prices, and so this is too."""

    is_linear, degree = False, 0

    def value(self, rates: Array) -> Array:
        total = jnp.sum(self.weights)
        logs = jnp.log(jnp.where(self.weights > 0, rates, 1))
        return jnp.exp(jnp.sum(self.weights * logs) / jnp.where(total > 0, total, 1))

    def slopes(self, rates: Array) -> Array:
        return jax.grad(self.value)(rates)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Minimum(WeightedSum):
    """The smallest rₖ/wₖ. At an optimum all are equal, and the slopes are the multipliers μ of
    those equations, with Σ μₖwₖ = 1. So they are unknowns, and no function of the rates."""

    is_linear, degree = False, -1

    def value(self, rates: Array) -> Array:
        levels = rates / jnp.where(self.weights > 0, self.weights, 1)
        return jnp.min(jnp.where(self.weights > 0, levels, jnp.max(levels)))

    def lagrangian(self, rates: Array, slopes: Array) -> Array:
        total = jnp.sum(slopes * self.weights)
        return jnp.sum(slopes * rates) / jnp.where(total > 0, total, 1)

    def mismatch(self, rates: Array, slopes: Array) -> Array:
        # The ratios have the mean 1 under the weights μw, which leaves room for Σ μw = 1.
        due = self.weights * self.lagrangian(rates, slopes)
        return rates / jnp.where(due > 0, due, 1) + jnp.sum(slopes * self.weights) - 2
