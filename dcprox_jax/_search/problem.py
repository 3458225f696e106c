"""The problem that the search solves. With K powers x, and unit noise,

    maximise Σ wₖ log(1 + aₖ(x)xₖ)    subject to    0 ≤ x ≤ u,    s·x ≤ 1.

The "gain" aₖ does not depend on xₖ, and falls as any other power rises. Raising all the powers by
one factor raises every rate. The powers are scaled so that the limits imply x ≤ 1.

A family states one instance. The search stacks instances along a last axis, one for each box,
because the same operation on many boxes vectorises and a sum over a few users does not.
"""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array


class Chords(NamedTuple):
    """How the users interfere on a box low ≤ x ≤ high. Arrays are (user, box).

    With φₖ(x) = log(1 + aₖ(x)lowₖ), `costs` c have Σ wₖ(φₖ(low) − φₖ(x)) ≥ c·(x − low) at every
    feasible x in the box. Each φₖ is convex, so the slopes of its chords serve.
    """

    gains: Array  # a(low)
    costs: Array
    full_costs: Array  # the same with highₖ for lowₖ in φₖ. They only guide the splitting
    condition: Array  # (box,): an error of ε in the data moves each rate by ε times this


class Interference(Protocol):
    """A pytree that holds the channels. Powers and weights are (user, box)."""

    def gains(self, powers: Array) -> Array: ...

    def chords(self, weights: Array, low: Array, high: Array) -> Chords: ...


class SumRate(NamedTuple):
    interference: Interference
    weights: Array  # w, (user,); zero for a user that can have no rate, and so stays off
    ceilings: Array  # u ≥ 1, (user,)
    shares: Array | None  # 0 < s ≤ 1, (user,); None if the total power is free

    def value(self, powers: Array) -> Array:
        return jnp.sum(self.weights * jnp.log1p(self.interference.gains(powers) * powers), axis=0)

    def at_the_limit(self, powers: Array) -> Array:
        """The powers scaled together, so that they just meet the tightest limit."""
        used = jnp.max(powers / self.ceilings, axis=0)
        if self.shares is not None:
            used = jnp.maximum(used, jnp.sum(self.shares * powers, axis=0))
        return powers / jnp.where(used > 0, used, 1)


def mean_log_slope(x: Array) -> Array:
    """A lower bound on log(1 + x)/x for x ≥ 0, within 5% up to x = 1000, that takes no logarithm.

    The logarithmic mean L = x/log(1 + x) of 1 and 1 + x is L(1, r)(1 + r)/2, for r = √(1 + x). That
    L(1, r) is at most a third of the arithmetic mean plus two thirds of the geometric one.
    """
    root = jnp.sqrt(1 + x)
    return 12 / ((1 + root) * (1 + root + 4 * jnp.sqrt(root)))
