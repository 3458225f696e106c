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

    def value(self, rates: Array) -> Array:
        return jnp.sum(self.weights * rates)

    def slopes(self, rates: Array) -> Array:
        return self.weights


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GeometricMean(WeightedSum):
    """Π rₖ^(wₖ/Σw). Each log rₖ is convex in the dual uplink's prices, and so this is too."""

    is_linear = False

    def value(self, rates: Array) -> Array:
        total = jnp.sum(self.weights)
        logs = jnp.log(jnp.where(self.weights > 0, rates, 1))
        return jnp.exp(jnp.sum(self.weights * logs) / jnp.where(total > 0, total, 1))

    def slopes(self, rates: Array) -> Array:
        return jax.grad(self.value)(rates)
