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

# WMMSE stops once a run of steps adds less than this part of the rate, or after this many steps.
_WMMSE_TOL, _WMMSE_STEPS = 1e-6, 500
_WMMSE_RUN = 4  # steps between tests, whose logarithms cost as much as a step
_NEARLY_OFF = 1e-4  # of a link's full power
_FIRST_LINKS = 6  # how many of the strongest links each begin a greedy search
_GREEDY_STARTS = 3  # how many of those searches' ends are kept
_CPU_TILE = 256


class WmmseState(NamedTuple):
    powers: Array
    value: Array
    is_rising: Array
    steps: Array


class Wmmse(NamedTuple):
    network: Network

    def init(self, is_wanted: Array) -> WmmseState:
        powers = self.network.full_power(jnp.ones_like(self.network.is_served))
        value = jnp.zeros_like(powers[0])
        return WmmseState(powers=powers, value=value, is_rising=is_wanted, steps=jnp.int32(0))

    def _update(self, powers: Array) -> Array:
        """The receivers, the weights and the transmitters in one formula, in powers."""
        network, shares = self.network, self.network.shares
        signal, interference = network.direct * powers, network.interference(powers)
        benefit = network.weights * network.direct / interference
        harm = benefit * powers / (interference + signal)
        cost = harm * network.direct + jnp.sum(harm[:, None] * network.cross, axis=0)

        def powers_at(cost: Array) -> Array:
            ratio = benefit / cost
            return jnp.where(harm > 0, jnp.minimum(powers * ratio * ratio, network.ceilings), 0)

        if shares is not None:
            cost += shares * least_price(
                lambda price: network.spent(powers_at(cost + price * shares)) <= 1,
                2 * jnp.max(benefit / shares),
            )
        return powers_at(cost)

    def step(self, state: WmmseState) -> WmmseState:
        powers = jax.lax.fori_loop(0, _WMMSE_RUN, lambda _, p: self._update(p), state.powers)
        value = objective(self.network, powers, is_proportional=False)
        is_rising = value - state.value > _WMMSE_TOL * value
        steps = state.steps + _WMMSE_RUN
        return WmmseState(powers=powers, value=value, is_rising=is_rising, steps=steps)

    def terminate(self, state: WmmseState) -> Array:
        return ~state.is_rising | (state.steps >= _WMMSE_STEPS)


class GreedyState(NamedTuple):
    turns: Array  # (search, link): the step that switched the link on, or −1
    values: Array  # (search,)
    is_rising: Array
    steps: Array


class Greedy(NamedTuple):
    """Each step switches on, at full power, the link that adds most to the rate, if any does."""

    network: Network

    def init(self, is_wanted: Array) -> GreedyState:
        alone = self.network.weights * jnp.log1p(self.network.direct)
        is_on = ranks(alone) == np.arange(min(len(alone), _FIRST_LINKS), dtype=np.int32)[:, None]
        return GreedyState(
            turns=(is_on & (alone > 0)).astype(np.int32) - 1,
            values=jnp.sum(jnp.where(is_on, alone, 0), axis=1),
            is_rising=is_wanted,
            steps=jnp.int32(1),
        )

    def _with_one_more(self, turns: Array, value: Array, steps: Array) -> tuple[Array, Array]:
        network, is_on = self.network, turns >= 0
        powers = is_on.astype(value.dtype)
        interference, more_noise = network.interference(powers), jnp.zeros_like(powers)
        if network.shares is not None:  # scaling all the powers down is the same as more noise
            more_noise = jnp.maximum(network.spent(powers) + network.shares - 1, 0)

        # The vectors below run over the link that is added. Few links are on, so a loop over
        # those takes far fewer logarithms than a matrix of all pairs.
        def add_rate(turn: Array, values: Array) -> Array:
            k = jnp.argmax(turns == turn)
            sinr = network.direct[k] / (interference[k] + network.cross[k] + more_noise)
            return values + network.weights[k] * jnp.log1p(sinr)

        own = network.weights * jnp.log1p(network.direct / (interference + more_noise))
        values = jax.lax.fori_loop(jnp.int32(0), steps, add_rate, own)
        is_open = network.is_served & ~is_on & (jnp.max(turns) == steps - 1)
        values = jnp.where(is_open, values, 0)
        is_added = (jnp.arange(len(turns)) == jnp.argmax(values)) & (values > value)
        return jnp.where(is_added, steps, turns), jnp.maximum(jnp.max(values), value)

    def step(self, state: GreedyState) -> GreedyState:
        each = jax.vmap(self._with_one_more, (0, 0, None))
        turns, values = each(state.turns, state.values, state.steps)
        is_rising = jnp.any(values > state.values)
        return GreedyState(turns=turns, values=values, is_rising=is_rising, steps=state.steps + 1)

    def terminate(self, state: GreedyState) -> Array:
        return ~state.is_rising


def starts(network: Network, is_wanted: Array) -> Array:
    """Feasible powers, of shape (start, link)."""
    wmmse, greedy, entries = Wmmse(network), Greedy(network), network.cross.size
    smooth = loop.iterate(wmmse, wmmse.init(is_wanted), entries, cpu_tile=_CPU_TILE)
    ends = loop.iterate(greedy, greedy.init(is_wanted), entries, cpu_tile=_CPU_TILE)
    # Searches often end at the same links. Only the first of them competes for a place.
    is_on = ends.turns >= 0
    is_same = jnp.all(is_on[:, None] == is_on, axis=2)
    is_repeat = jnp.any(is_same & np.tri(len(is_same), k=-1, dtype=bool), axis=1)
    places = ranks(jnp.where(is_repeat, -1, ends.values))
    is_kept = places == np.arange(min(len(places), _GREEDY_STARTS), dtype=np.int32)[:, None]
    is_on = jnp.any(is_kept[:, :, None] & is_on, axis=1)
    # WMMSE only approaches zero. Switching such links off now usually saves a Newton step.
    rounded = jnp.where(smooth.powers > _NEARLY_OFF, smooth.powers, 0)
    is_better = objective(network, rounded, is_proportional=False) >= smooth.value
    last = jnp.where(is_better, rounded, smooth.powers)
    return jnp.vstack([jax.vmap(network.full_power)(is_on), last])
