"""Links as a problem for branch and bound (`_search/`).

Link k has the gain aₖ = directₖ/Nₖ, where Nₖ = 1 + Σⱼ Cₖⱼxⱼ is its noise and interference. At a
fixed signal S, its rate log(1 + S/Nₖ) is convex in Nₖ. So on a box it lies below its chord between
the least Nₖ and the most, and that chord is linear in the powers.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dcprox_jax._search import Chords, SumRate, mean_log_slope

from .model import Network


class Links(NamedTuple):
    direct: Array  # (link, box)
    cross: Array  # C: (receiver, transmitter, box)

    def _interference(self, powers: Array) -> Array:
        return 1 + jnp.sum(self.cross * powers, axis=1)

    def gains(self, powers: Array) -> Array:
        return self.direct / self._interference(powers)

    def chords(self, weights: Array, low: Array, high: Array) -> Chords:
        least, spread = self._interference(low), jnp.sum(self.cross * (high - low), axis=1)
        gains = self.direct / least

        def costs(own: Array) -> Array:
            # From end to end the rate falls by log(1 + `ratio` × `spread`).
            ratio = gains * own / (least + spread + self.direct * own)
            slopes = weights * ratio * mean_log_slope(ratio * spread)
            return jnp.sum(self.cross * slopes[:, None], axis=0)

        # Nothing here cancels, so every error is relative.
        return Chords(gains, costs(low), costs(high), condition=jnp.zeros_like(low[0]))


def as_sum_rate(network: Network, weights: Array) -> SumRate:
    shares = None if network.shares is None else jnp.where(weights > 0, network.shares, 1)
    return SumRate(Links(network.direct, network.cross), weights, network.ceilings, shares)
