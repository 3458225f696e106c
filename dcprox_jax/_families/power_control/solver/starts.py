"""Powers from which to climb the sum rate, which has many local maxima.

One start is the end of WMMSE from full power: Shi, Razaviyayn, Luo and He, "An iteratively weighted
MMSE approach to distributed sum-utility maximization for a MIMO interfering broadcast channel",
IEEE Trans. Signal Process., 2011. The others switch links on greedily, from different first links.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._linalg import ranks
from dcprox_jax._runtime import loop

from ..model import Network, objective
from .total_price import least_price

# WMMSE stops once a step adds less than this part of the rate, or after this many steps.
_WMMSE_TOL, _WMMSE_STEPS = 1e-6, 500
_FIRST_LINKS = 10  # how many of the strongest links each begin a greedy search
_GREEDY_STARTS = 3  # how many of those searches' ends are kept
_CPU_TILE = 512


class WmmseState(NamedTuple):
    powers: Array
    interference: Array
    value: Array
    is_rising: Array
    steps: Array


class Wmmse(NamedTuple):
    network: Network

    def _state(self, powers: Array, last_value: Array | float, steps: Array) -> WmmseState:
        value = objective(self.network, powers, is_proportional=False)
        return WmmseState(
            powers=powers,
            interference=self.network.interference(powers),
            value=value,
            is_rising=value - last_value > _WMMSE_TOL * value,
            steps=steps,
        )

    def init(self, is_wanted: Array) -> WmmseState:
        is_on = jnp.broadcast_to(is_wanted, self.network.direct.shape)
        return self._state(self.network.full_power(is_on), 0, jnp.int32(0))

    def step(self, state: WmmseState) -> WmmseState:
        """The receivers, the weights and the transmitters in one formula, in powers."""
        network, shares = self.network, self.network.shares
        signal = network.direct * state.powers
        benefit = network.weights * network.direct / state.interference
        harm = network.weights * (signal / state.interference) / (state.interference + signal)
        cost = harm * network.direct + jnp.sum(harm[:, None] * network.cross, axis=0)

        def powers_at(cost: Array) -> Array:
            powers = jnp.minimum((jnp.sqrt(state.powers) * benefit / cost) ** 2, network.ceilings)
            return jnp.where(cost > 0, powers, 0)

        if shares is not None:
            cost += shares * least_price(
                lambda price: network.spent(powers_at(cost + price * shares)) <= 1,
                2 * jnp.max(benefit / shares),
            )
        return self._state(powers_at(cost), state.value, state.steps + 1)

    def terminate(self, state: WmmseState) -> Array:
        return ~state.is_rising | (state.steps >= _WMMSE_STEPS)


class GreedyState(NamedTuple):
    is_on: Array  # (search, link)
    values: Array  # (search,)
    is_rising: Array


class Greedy(NamedTuple):
    """Each step switches on, at full power, the link that adds most to the rate, if any does."""

    network: Network

    def init(self, is_wanted: Array) -> GreedyState:
        alone = self.network.weights * jnp.log1p(self.network.direct)
        is_on = ranks(alone) == np.arange(min(len(alone), _FIRST_LINKS), dtype=np.int32)[:, None]
        values = jnp.sum(jnp.where(is_on, alone, 0), axis=1)
        return GreedyState(is_on=is_on & (alone > 0), values=values, is_rising=is_wanted)

    def _with_one_more(self, is_on: Array, value: Array) -> tuple[Array, Array]:
        network, powers = self.network, is_on.astype(value.dtype)
        # Rows are receivers, and columns the link that is added.
        would_be_on = is_on[:, None] | np.eye(len(is_on), dtype=bool)
        interference = network.interference(powers)[:, None] + network.cross
        if network.shares is not None:  # scaling all the powers down is the same as more noise
            interference += jnp.maximum(network.spent(powers) + network.shares - 1, 0)
        rates = jnp.log1p(jnp.where(would_be_on, network.direct[:, None] / interference, 0))
        values = jnp.sum(network.weights[:, None] * rates, axis=0)
        values = jnp.where(network.is_served & ~is_on, values, 0)
        is_added = (ranks(values) == 0) & (values > value)
        return is_on | is_added, jnp.maximum(jnp.max(values), value)

    def step(self, state: GreedyState) -> GreedyState:
        is_on, values = jax.vmap(self._with_one_more)(state.is_on, state.values)
        return GreedyState(is_on=is_on, values=values, is_rising=jnp.any(values > state.values))

    def terminate(self, state: GreedyState) -> Array:
        return ~state.is_rising


def starts(network: Network, is_wanted: Array) -> Array:
    """Feasible powers, of shape (start, link)."""
    wmmse, greedy, entries = Wmmse(network), Greedy(network), network.cross.size
    smooth = loop.iterate(wmmse, wmmse.init(is_wanted), entries, cpu_tile=_CPU_TILE).powers
    ends = loop.iterate(greedy, greedy.init(is_wanted), entries, cpu_tile=_CPU_TILE)
    # Searches often end at the same links. Only the first of them competes for a place.
    is_same = jnp.all(ends.is_on[:, None] == ends.is_on, axis=2)
    is_repeat = jnp.any(is_same & np.tri(len(is_same), k=-1, dtype=bool), axis=1)
    places = ranks(jnp.where(is_repeat, -1, ends.values))
    is_kept = places == np.arange(min(len(places), _GREEDY_STARTS), dtype=np.int32)[:, None]
    is_on = jnp.any(is_kept[:, :, None] & ends.is_on, axis=1)
    smooth = jnp.where(network.is_served, smooth, 0)
    return jnp.vstack([jax.vmap(network.full_power)(is_on), smooth])
