"""The prices at which given combiners lead to precoders that meet several limits at once.

Prices are Lagrange multipliers. These minimise the dual uplink's utility, which is convex in them,
among prices with a fixed sum. Each limit is then used as fully as any, or has the price zero. The
method is a projected Newton's.

At a high SNR that minimum can be nearly flat, and then has a kink as a function of the combiners.
So a proximal term holds the prices near a centre, which moves as the combiners settle. That is the
method of multipliers (Rockafellar, 1976).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dcprox_jax._linalg import diagonal_matrix, epsilon, select, solve_damped

_MOST_FALL, _MOST_RISE = 0.03, 100.0  # factors by which one step may multiply a price
_BACKTRACKING = 0.3
_CLEAR_EXCESS = 1e-3  # over a limit, from which the barrier may not slow its price's rise
_PROXIMAL_WEIGHT = 0.03  # beside the utility's own curvature, which is about 1 unless it is flat


class Proximal(NamedTuple):
    """The term Σ stiffness · (share − centre)²/2, in each limit's share of the prices' sum."""

    centre: Array
    stiffness: Array

    @classmethod
    def around(cls, shares: Array, scale: Array) -> "Proximal":
        return cls(shares, _PROXIMAL_WEIGHT * scale / (shares + 1 / len(shares)))

    def slope(self, shares: Array) -> Array:
        return self.stiffness * (shares - self.centre)

    def value(self, shares: Array) -> Array:
        return jnp.sum(self.slope(shares) * (shares - self.centre)) / 2


class Search(NamedTuple):
    """A line search over each limit's share in the sum of the prices."""

    origin: Array
    value: Array  # at the origin
    direction: Array  # relative to the origin

    @property
    def shares(self) -> Array:
        shares = self.origin * jnp.clip(1 + self.direction, _MOST_FALL, _MOST_RISE)
        return shares / jnp.sum(shares)

    @classmethod
    def at(cls, prices: Array) -> "Search":
        return cls(prices, jnp.asarray(jnp.inf, prices.dtype), jnp.zeros_like(prices))


def excess(shares: Array, slopes: Array) -> Array:
    """The most by which other shares can lower a convex function that falls with these slopes."""
    return jnp.max(slopes) - jnp.sum(shares * slopes)


def advance(
    search: Search, value: Array, slopes: Array, hessian: Array, scale: Array, tol: Array
) -> Search:
    """The next trial, given the function to minimise at the present one.

    `slopes` says how fast it falls as each share rises, and `hessian` is in the shares' relative
    changes. A change of `scale` in its value counts as large.
    """
    eps, shares = epsilon(tol), search.shares
    barrier = jnp.maximum(1e-3 * tol, eps) / len(shares)
    idle = shares * (jnp.sum(shares * slopes) - slopes) / scale
    damping = jnp.where(
        idle < -_CLEAR_EXCESS * shares, barrier / _MOST_RISE, jnp.maximum(idle, barrier)
    )
    hessian = hessian / scale + diagonal_matrix(damping)
    free, uniform = solve_damped(hessian, jnp.stack([barrier - idle, shares], axis=1)).T
    direction = free - uniform * jnp.sum(shares * free) / jnp.sum(shares * uniform)

    back = search._replace(direction=_BACKTRACKING * search.direction)
    # Near the minimum the value's changes are lost in rounding, and Newton's step is safe.
    has_fallen = value <= search.value + eps**0.5 * (search.value + eps**0.4)
    return select(has_fallen, Search(shares, value, direction), back)
