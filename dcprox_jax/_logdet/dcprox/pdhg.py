"""The primal–dual hybrid gradient method (PDHG), which solves each subproblem of DCProx.

For min over u, max over v, of F(u) + ⟨c, u⟩ + ⟨v, Au⟩ − G*(v), with Bregman distances d, a step is

    v̄  = v + θ(v − v₋)
    u₊ = argmin F(·) + ⟨c + Aᴴv̄, ·⟩ + d(·, u)/τ
    v₊ = argmin G*(·) − ⟨Au₊, ·⟩ + d(·, v)/σ,

where v₋ is the dual iterate before v, and θ is the factor by which τ and σ have just grown. The
norm of A is not needed: θ shrinks until ⟨v₊ − v̄, A(u₊ − u)⟩ ≤ 0.99 d(u₊, u)/τ + d(v₊, v̄)/σ. That
is the line search of Jiang and Vandenberghe (2022), here with d symmetrised.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from optax.tree_utils import tree_add, tree_add_scale, tree_sub

from dcprox_jax._linalg import epsilon, inner, select
from dcprox_jax._runtime.sharding import varying_alike

from .saddle import Mirrored, Saddle

_GROWTH, _SHRINK = 1.05, 0.7  # θ after an accepted step, and its change after a rejected one
_LONGEST = 10.0  # step size; with no constraint active, every step passes the test
# The most by which √(σ/τ) changes after a subproblem that was solved, and after `FULL_RUN` steps
# that did not solve it. A shorter run says less about the distances, so it changes it less.
_LARGEST_REBALANCE, _LARGEST_IF_UNSOLVED = 1.5, 4.0
FULL_RUN = 50  # the default limit on steps for one subproblem
_MOST_MOMENTUM = 0.9


class Pair(NamedTuple):
    primal: Mirrored  # u
    dual: Mirrored  # v

    def rescaled(self, saddle: Saddle) -> Self:
        """The same points, with the mirror images that the kernels of `saddle` give them."""
        return type(self)(saddle.primal.at(self.primal.point), saddle.dual.at(self.dual.point))


class WarmStart(NamedTuple):
    """What one subproblem hands to the next.

    DCA converges linearly, so each subproblem's solution moves much as the one before it did. The
    next run therefore starts at end + momentum · (end − start).
    """

    end: Pair
    start: Pair
    momentum: Array
    step_size: Array  # √(στ)
    balance: Array  # √(σ/τ)

    def rescaled(self, saddle: Saddle) -> Self:
        return self._replace(end=self.end.rescaled(saddle), start=self.start.rescaled(saddle))

    @property
    def distance(self) -> Array:
        """How far the primal moved."""
        return jnp.sqrt(_squared_distance(self.end.primal, self.start.primal))


class Iterate(NamedTuple):
    """The result of an accepted step."""

    pair: Pair
    last_dual: Mirrored  # v₋
    primal_factors: Any  # see `Prox`
    dual_factors: Any
    step_size: Array
    error: Array  # the step's length over its size, which is zero at a saddle point


class State(NamedTuple):
    iterate: Iterate  # its error is infinite until a step is accepted
    growth: Array  # θ for the next trial
    momentum: Array  # zero once a step is accepted
    steps: Array  # rejected ones included


def _squared_distance(a: Mirrored, b: Mirrored) -> Array:
    """d(a, b) + d(b, a) = ⟨a − b, ∇φ(a) − ∇φ(b)⟩, which has no cancellation of logarithms."""
    return jnp.maximum(inner(tree_sub(a.point, b.point), tree_sub(a.mirror, b.mirror)), 0)


class _PDHG(NamedTuple):
    saddle: Saddle
    tangent: Any  # c
    warm: WarmStart
    last_move: Pair  # its end less its start
    tolerance: Array
    max_steps: Array

    def init(self) -> State:
        start, one = self.warm.end, jnp.ones_like(self.warm.step_size)

        def zero_factors(step: Any, at: Mirrored) -> Any:
            _, shapes = jax.eval_shape(step, at.mirror, one)
            return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)

        iterate = Iterate(
            pair=start,
            last_dual=start.dual,
            primal_factors=zero_factors(self.saddle.primal.step, start.primal),
            dual_factors=zero_factors(self.saddle.dual.step, start.dual),
            step_size=self.warm.step_size,
            error=jnp.inf * one,
        )
        return State(iterate, growth=one, momentum=self.warm.momentum, steps=jnp.int32(0))

    def step(self, state: State) -> State:
        saddle, old = self.saddle, state.iterate
        size = state.growth * old.step_size
        tau, sigma = size / self.warm.balance, size * self.warm.balance
        start = tree_add_scale(old.pair, state.momentum, self.last_move)
        u, v = start.primal, start.dual
        v_bar = tree_add_scale(v, state.growth, tree_sub(old.pair.dual, old.last_dual))
        slope = tree_add(self.tangent, saddle.backward(v_bar.point))
        new_u, primal_factors = saddle.primal.step(tree_add_scale(u.mirror, -tau, slope), tau)
        image = saddle.forward(new_u.point)
        new_v, dual_factors = saddle.dual.step(tree_add_scale(v.mirror, sigma, image), sigma)

        from_u, from_v_bar = _squared_distance(new_u, u), _squared_distance(new_v, v_bar)
        change = tree_sub(image, saddle.forward(u.point))
        coupling = inner(tree_sub(new_v.point, v_bar.point), change)
        error = jnp.sqrt(from_u / tau**2 + from_v_bar + _squared_distance(new_v, v) / sigma**2)
        passed = 2 * coupling <= 0.99 * from_u / tau + from_v_bar / sigma
        # Once the movement is all rounding the test means nothing, and a short step is safe.
        accepted = (passed | (size < epsilon(tau) ** 0.5)) & jnp.isfinite(error)

        new = Iterate(
            pair=Pair(new_u, new_v),
            last_dual=v,
            primal_factors=primal_factors,
            dual_factors=dual_factors,
            step_size=size,
            error=error,
        )
        growth = jnp.where(accepted, jnp.minimum(_GROWTH, _LONGEST / size), _SHRINK * state.growth)
        # The momentum may have led out of the kernel's domain.
        momentum = jnp.where(jnp.isfinite(error), state.momentum, _SHRINK * state.momentum)
        return State(
            iterate=select(accepted, new, old),
            growth=growth,
            momentum=jnp.where(accepted, 0, momentum),
            steps=state.steps + 1,
        )

    def terminate(self, state: State) -> Array:
        return ~(state.iterate.error > self.tolerance) | (state.steps >= self.max_steps)

    def next_start(self, state: State) -> WarmStart:
        start, end, balance = self.warm.end, state.iterate.pair, self.warm.balance
        is_unsolved, size = state.iterate.error > self.tolerance, state.iterate.step_size
        # Steps in proportion to the distances that u and v have to travel converge fastest.
        ideal = jnp.sqrt(
            _squared_distance(end.dual, start.dual) / _squared_distance(end.primal, start.primal)
        )
        change = jnp.sqrt(jnp.where(ideal > 0, ideal / balance, 1))
        run = jnp.minimum(state.steps.astype(size.dtype) / FULL_RUN, 1)
        largest = jnp.where(is_unsolved, _LARGEST_IF_UNSOLVED**run, _LARGEST_REBALANCE)
        # The share of the last move that this one repeated estimates DCA's rate of convergence.
        last = self.last_move.primal
        repeated = inner(tree_sub(end.primal.point, start.primal.point), last.mirror)
        repeated /= inner(last.point, last.mirror)
        return WarmStart(
            end=end,
            start=start,
            momentum=jnp.where(repeated > 0, jnp.minimum(repeated, _MOST_MOMENTUM), 0),
            # A line search that was cut short goes on from the size that it would have tried next.
            step_size=jnp.where(is_unsolved, state.growth * size, size),
            balance=balance * jnp.clip(change, 1 / largest, largest),
        )


def pdhg(
    saddle: Saddle, tangent: Any, warm: WarmStart, tolerance: Array, max_steps: Array
) -> tuple[State, WarmStart]:
    """Step until the error is within `tolerance`. Also returns the next subproblem's start."""
    solver = _PDHG(saddle, tangent, warm, tree_sub(warm.end, warm.start), tolerance, max_steps)
    end = jax.lax.while_loop(
        lambda state: ~solver.terminate(state), solver.step, varying_alike(solver.init())
    )
    return end, solver.next_start(end)
