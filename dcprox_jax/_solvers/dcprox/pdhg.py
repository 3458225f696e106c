"""The PDHG loop, with Bregman distances and the line search of Jiang and Vandenberghe (2022)."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from optax.tree_utils import tree_add, tree_add_scale, tree_sub

from ..._linalg import epsilon, inner, select
from ..._runtime.sharding import varying_alike
from .saddle import Mirrored, Saddle

_GROWTH, _SHRINK = 1.05, 0.7
_LONGEST = 10.0  # with no constraint active, every step passes the test
# The most by which √(σ/τ) changes after a subproblem that was solved, and after `FULL_RUN` steps
# that did not solve it. A shorter run says less about the distances, so it changes it less.
_LARGEST_REBALANCE, _LARGEST_IF_UNSOLVED = 1.5, 4.0
FULL_RUN = 50  # the default limit on steps for one subproblem
_MOST_DRIFT = 0.9


class Pair(NamedTuple):
    primal: Mirrored
    dual: Mirrored

    @classmethod
    def at(cls, saddle: Saddle, primal: Any, dual: Any) -> Self:
        return cls(saddle.primal.at(primal), saddle.dual.at(dual))


class Iterate(NamedTuple):
    """What one subproblem hands to the next. τ is size/balance and σ is size·balance."""

    end: Pair
    start: Pair
    drift: Array  # the share of the move from `start` to `end` that the next is expected to repeat
    size: Array
    balance: Array

    def rescaled(self, saddle: Saddle) -> Self:
        """With its mirrors in the distances of another subproblem."""
        end, start = (Pair.at(saddle, u.point, v.point) for u, v in self[:2])
        return self._replace(end=end, start=start)

    @property
    def distance(self) -> Array:
        """How far the primal moved."""
        return jnp.sqrt(_squared_distance(self.end.primal, self.start.primal))


class _State(NamedTuple):
    pair: Pair
    last_dual: Mirrored
    factors: Any
    size: Array
    error: Array
    growth: Array
    drift: Array
    steps: Array


def _squared_distance(a: Mirrored, b: Mirrored) -> Array:
    """d(a, b) + d(b, a), which has no cancellation of logarithms."""
    return jnp.maximum(inner(tree_sub(a.point, b.point), tree_sub(a.mirror, b.mirror)), 0)


def pdhg(
    saddle: Saddle, tangent: Any, last: Iterate, tolerance: Array, max_steps: Array
) -> tuple[Iterate, Any, Array, Array]:
    """The new iterate, both sides' factors, the error, and the steps taken.

    A step that the line search rejects counts as a step. If it rejects all, the error is infinite.
    """
    # DCA converges linearly, so each subproblem's solution moves much as the one before it did.
    move = tree_sub(last.end, last.start)

    def step(old: _State) -> _State:
        size = old.growth * old.size
        tau, sigma = size / last.balance, size * last.balance
        u, v = tree_add_scale(old.pair, old.drift, move)
        ahead = tree_add_scale(v, old.growth, tree_sub(old.pair.dual, old.last_dual))
        slope = tree_add(tangent, saddle.backward(ahead.point))
        primal, primal_factors = saddle.primal.step(tree_add_scale(u.mirror, -tau, slope), tau)
        image = saddle.forward(primal.point)
        dual, dual_factors = saddle.dual.step(tree_add_scale(v.mirror, sigma, image), sigma)

        moved, missed = _squared_distance(primal, u), _squared_distance(dual, ahead)
        change = tree_sub(image, saddle.forward(u.point))
        coupling = inner(tree_sub(dual.point, ahead.point), change)
        error = jnp.sqrt(moved / tau**2 + missed + _squared_distance(dual, v) / sigma**2)
        # Once the movement is all rounding the test means nothing, and a short step is safe.
        passed = (2 * coupling <= 0.99 * moved / tau + missed / sigma) | (
            size < epsilon(tau) ** 0.5
        )
        accepted = passed & jnp.isfinite(error)
        new = Pair(primal, dual), v, (primal_factors, dual_factors), size, error
        growth = jnp.where(accepted, jnp.minimum(_GROWTH, _LONGEST / size), _SHRINK * old.growth)
        # The drift may have left the kernel's domain.
        drift = jnp.where(jnp.isfinite(error), old.drift, _SHRINK * old.drift)
        drift = jnp.where(accepted, 0, drift)
        return _State(*select(accepted, new, old[:5]), growth, drift, old.steps + 1)

    start, one = last.end, jnp.ones_like(last.size)
    shapes = [
        jax.eval_shape(side.step, at.mirror, one)[1]
        for side, at in zip(saddle[:2], start, strict=True)
    ]
    factors = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), tuple(shapes))
    first = _State(
        start, start.dual, factors, last.size, jnp.inf * one, one, last.drift, jnp.int32(0)
    )
    found = jax.lax.while_loop(
        lambda state: (state.error > tolerance) & (state.steps < max_steps),
        step,
        varying_alike(first),
    )
    # Steps in proportion to the distances that the two sides have to travel converge fastest.
    primal, dual = map(_squared_distance, found.pair, start)
    wanted = jnp.sqrt(dual / primal)
    nudge = jnp.sqrt(jnp.where(wanted > 0, wanted / last.balance, 1))
    is_unsolved = found.error > tolerance
    run = jnp.minimum(found.steps.astype(one.dtype) / FULL_RUN, 1)
    largest = jnp.where(is_unsolved, _LARGEST_IF_UNSOLVED**run, _LARGEST_REBALANCE)
    balance = last.balance * jnp.clip(nudge, 1 / largest, largest)
    repeated = inner(tree_sub(found.pair.primal.point, start.primal.point), move.primal.mirror)
    repeated /= inner(*move.primal)
    drift = jnp.where(repeated > 0, jnp.minimum(repeated, _MOST_DRIFT), 0)
    # A line search that was cut short goes on from the step size that it would have tried next.
    size = jnp.where(is_unsolved, found.growth * found.size, found.size)
    iterate = Iterate(found.pair, start, drift, size, balance)
    return iterate, found.factors, found.error, found.steps
