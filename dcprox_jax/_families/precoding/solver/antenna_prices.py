"""The prices at which given combiners lead to precoders that meet several limits at once.

They minimise the dual uplink's weighted sum rate, which is convex in them, among prices with a
fixed sum. Each limit is then used as fully as any, or is free. The method is a projected Newton's.

At a high SNR that minimum can be nearly flat, and then has a kink as a function of the combiners.
So a proximal term holds the prices near a centre, which moves as the combiners settle. That is the
method of multipliers (Rockafellar, 1976).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dcprox_jax._linalg import adjoint, diagonal_matrix, epsilon, gram, matmul, select, solve_damped

from ..model import LinearDownlink, Uplink

_MOST_FALL, _MOST_RISE = 0.03, 100.0  # factors by which one step may multiply a price
_BACKTRACKING = 0.3
_CLEAR_EXCESS = 1e-3  # over a limit, from which the barrier may not slow its price's rise
_PROXIMAL_WEIGHT = 0.03  # beside the rate's own curvature, which is about 1 unless it is flat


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


def _hessian(problem: LinearDownlink, uplink: Uplink, prices: Array) -> Array:
    """Of the uplink's weighted sum rate, in the relative change of each price."""
    assert uplink.whitener is not None
    noise = problem.noise(prices)
    each = gram(adjoint(uplink.beams * jnp.sqrt(noise)))
    inverse = gram(adjoint(uplink.whitener * jnp.sqrt(noise)))
    per_weight = 1 / jnp.where(problem.weights > 0, problem.weights, 1)[:, None, None]
    in_noise = jnp.real(jnp.conj(2 * inverse[:, None] + per_weight * each) * each).sum(axis=(0, 1))
    rows = prices[:, None] * problem.coefficients / noise
    return matmul(rows, in_noise, rows.T)


def excess(shares: Array, slopes: Array) -> Array:
    """The most by which other shares can lower a convex function that falls with these slopes."""
    return jnp.max(slopes) - jnp.sum(shares * slopes)


def advance(
    search: Search,
    proximal: Proximal,
    problem: LinearDownlink,
    uplink: Uplink,
    prices: Array,
    slopes: Array,
    tol: Array,
) -> Search:
    """The next trial, after one at these `prices`.

    `slopes` says how fast the rate, with the proximal term, falls as each share rises.
    """
    eps, shares = epsilon(tol), search.shares
    barrier = jnp.maximum(1e-3 * tol, eps) / len(prices)
    scale = jnp.sum(problem.usage(uplink.beams) * prices)
    idle = shares * (jnp.sum(shares * slopes) - slopes) / scale
    damping = jnp.where(
        idle < -_CLEAR_EXCESS * shares, barrier / _MOST_RISE, jnp.maximum(idle, barrier)
    )
    damping += proximal.stiffness * shares**2 / scale
    hessian = _hessian(problem, uplink, prices) / scale + diagonal_matrix(damping)
    free, uniform = solve_damped(hessian, jnp.stack([barrier - idle, shares], axis=1)).T
    direction = free - uniform * jnp.sum(shares * free) / jnp.sum(shares * uniform)

    value = uplink.rate + proximal.value(shares)
    back = search._replace(direction=_BACKTRACKING * search.direction)
    # Near the minimum the rate's changes are lost in its rounding error, and Newton's step is safe.
    has_fallen = value <= search.value + eps**0.5 * (search.value + eps**0.4)
    return select(has_fallen, Search(shares, value, direction), back)
