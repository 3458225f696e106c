"""The best of several local maxima of linear precoding.

A local search, or "climb", runs from each start to a loose tolerance, and then from the best to the
full one. Each begins with a small perturbation, which leaves saddles and lets a stream that is off
come on. The last is repeated until no such stream would raise the utility.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dcprox_jax._inputs.stopping import Stopping
from dcprox_jax._linalg import (
    select,
)
from dcprox_jax._runtime.sharding import varying_alike

from ..model.downlink import LinearDownlink, LocalMaximum
from . import starts
from .climb import Effort, climb
from .starts import Start

_LOOSE_DEFICIT = 1e-5  # the goal of each start, relative to the value
_AIM_PER_TOL = 1e-4  # and of the last climb. A deficit is only an estimate, hence the wide margin
_LEAST_PRICE = 1e-3  # at the start of a climb, as a share of the mean price
_MOST_FINAL_CLIMBS = 6


class _Leader(NamedTuple):
    """The best precoders so far on each carrier."""

    start: Start
    usage: Array  # (carrier, limit)


class State(NamedTuple):
    best: LocalMaximum
    leader: _Leader
    climbs: Array
    steps: Array


class _Search(NamedTuple):
    problem: LinearDownlink
    given: Start  # a stack
    stopping: Stopping

    @property
    def starts(self) -> int:
        return len(self.given.rates)

    def init(self) -> State:
        problem, none = self.problem, jnp.int32(0)
        nobody = jax.tree.map(lambda a: jnp.zeros_like(a[0]), self.given)
        is_unheard = jnp.all(problem.on_serving_antennas(problem.channels) == 0)
        silence = problem.silence()._replace(is_stationary=is_unheard)
        prices = silence.point.prices
        leader = _Leader(nobody, jnp.zeros((len(nobody.rates), len(prices)), prices.dtype))
        return State(silence, leader, climbs=none, steps=none)

    def step(self, old: State) -> State:
        problem, tol, max_steps = self.problem, self.stopping.tol, self.stopping.max_steps
        is_final, prices = old.climbs >= self.starts, old.best.point.prices
        start = jax.tree.map(lambda a: a[jnp.minimum(old.climbs, self.starts - 1)], self.given)
        start = select(is_final, old.leader.start, start)
        prices = jnp.where(is_final, prices + _LEAST_PRICE * jnp.mean(prices), 1)

        goal = jnp.where(is_final, _AIM_PER_TOL * tol, _LOOSE_DEFICIT)
        until = jnp.where(is_final, max_steps, old.steps + max(max_steps // (2 * self.starts), 1))
        # Under `vmap`, finished instances still execute this, so they are given no steps.
        until = jnp.where(self.terminate(old), 0, until)
        new, heard, steps = climb(problem, start, prices, Effort(goal, tol, old.steps, until))
        new = new._replace(is_stationary=is_final & new.is_stationary)
        is_best = new.is_stationary | (new.value > old.best.value)
        rival = _Leader(heard, jnp.sum(problem.usage(new.beams), axis=1))
        leads = is_final | (old.climbs == 0) | self._leads(rival, old.leader, new, is_best)
        return State(
            best=select(is_best, new, old.best),
            leader=jax.vmap(select)(leads & jnp.isfinite(new.value), rival, old.leader),
            climbs=old.climbs + 1,
            steps=steps,
        )

    def terminate(self, state: State) -> Array:
        is_spent = state.steps >= self.stopping.step_limit
        return (
            state.best.is_stationary | is_spent | (state.climbs >= self.starts + _MOST_FINAL_CLIMBS)
        )

    def _leads(self, rival: _Leader, leader: _Leader, new: LocalMaximum, is_best: Array) -> Array:
        """On each carrier. In a sum, carriers meet only in the power, for which each is charged."""
        carriers = len(rival.usage)
        if carriers == 1 or not self.problem.utility.is_linear:
            return jnp.broadcast_to(is_best, carriers)
        gain = jnp.sum((rival.start.rates - leader.start.rates) * new.slopes, axis=1)
        return gain > jnp.sum((rival.usage - leader.usage) * new.point.prices, axis=1)


def solve(problem: LinearDownlink, init: Array | None, count: int, stopping: Stopping) -> State:
    """From `count` starts, of which the first are the beams `init`, if given."""
    search = _Search(problem, starts.choose(problem, init, count), stopping)
    return jax.lax.while_loop(
        lambda s: ~search.terminate(s), search.step, varying_alike(search.init())
    )
