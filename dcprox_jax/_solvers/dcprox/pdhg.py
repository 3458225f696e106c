"""The PDHG loop, with Bregman distances and the line search of Jiang and Vandenberghe (2022)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from optax.tree_utils import tree_add_scale, tree_sub

from ..._linalg import epsilon, inner, select
from .saddle import Mirrored, Saddle

_GROWTH, _SHRINK = 1.1, 0.5
_LONGEST = 10.0  # with no constraint active, every step passes the test
_LARGEST_REBALANCE = 1.5


class Iterate(NamedTuple):
    """What one subproblem hands to the next. τ is size/balance and σ is size·balance."""

    primal: Any
    dual: Any
    size: Array
    balance: Array


class _State(NamedTuple):
    primal: Mirrored
    dual: Mirrored
    last_dual: Mirrored
    projected: Any
    size: Array
    error: Array
    growth: Array
    steps: Array


def _squared_distance(a: Mirrored, b: Mirrored) -> Array:
    """d(a, b) + d(b, a), which has no cancellation of logarithms."""
    return jnp.maximum(inner(tree_sub(a.point, b.point), tree_sub(a.mirror, b.mirror)), 0)


def pdhg(
    saddle: Saddle, start: Iterate, tolerance: Array, max_steps: Array
) -> tuple[Iterate, Any, Array]:
    """The last iterate, a point near Au that meets the dualised constraints, and the steps taken.

    A step that the line search rejects counts as a step.
    """

    def step(old: _State) -> _State:
        size = old.growth * old.size
        tau, sigma = size / start.balance, size * start.balance
        ahead = tree_add_scale(old.dual, old.growth, tree_sub(old.dual, old.last_dual))
        pulled = tree_add_scale(old.primal.mirror, -tau, saddle.backward(ahead.point))
        primal = saddle.primal.step(pulled, tau)
        image = saddle.forward(primal.point)
        dual = saddle.dual.step(tree_add_scale(old.dual.mirror, sigma, image), sigma)
        projected = tree_add_scale(image, -1 / sigma, tree_sub(dual.mirror, old.dual.mirror))

        moved, missed = _squared_distance(primal, old.primal), _squared_distance(dual, ahead)
        change = tree_sub(image, saddle.forward(old.primal.point))
        coupling = inner(tree_sub(dual.point, ahead.point), change)
        error = jnp.sqrt(moved / tau**2 + missed + _squared_distance(dual, old.dual) / sigma**2)
        # Once the movement is all rounding the test means nothing, and a short step is safe.
        passed = (2 * coupling <= 0.99 * moved / tau + missed / sigma) | (
            size < epsilon(tau) ** 0.5
        )
        accepted = passed & jnp.isfinite(error)
        kept = select(accepted, (primal, dual, old.dual, projected, size, error), old[:6])
        growth = jnp.where(accepted, jnp.minimum(_GROWTH, _LONGEST / size), _SHRINK * old.growth)
        return _State(*kept, growth, old.steps + 1)

    primal = Mirrored(start.primal, saddle.primal.mirror(start.primal))
    dual = Mirrored(start.dual, saddle.dual.mirror(start.dual))
    never, one = jnp.full_like(start.size, jnp.inf), jnp.ones_like(start.size)
    image = saddle.forward(start.primal)
    last = jax.lax.while_loop(
        lambda state: (state.error > tolerance) & (state.steps < max_steps),
        step,
        _State(primal, dual, dual, image, start.size, never, one, jnp.int32(0)),
    )
    # Steps in proportion to the distances that the two sides have to travel converge fastest.
    wanted = jnp.sqrt(_squared_distance(last.dual, dual) / _squared_distance(last.primal, primal))
    nudge = jnp.sqrt(jnp.where(wanted > 0, wanted / start.balance, 1))
    balance = start.balance * jnp.clip(nudge, 1 / _LARGEST_REBALANCE, _LARGEST_REBALANCE)
    iterate = Iterate(last.primal.point, last.dual.point, last.size, balance)
    return iterate, last.projected, last.steps
