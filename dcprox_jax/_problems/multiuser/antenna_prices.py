"""The prices at which given combiners lead to precoders that meet several limits at once.

They minimise the uplink's weighted sum rate, which is convex in them, among prices with a fixed
sum. Each limit is then used as fully as any, or is free. The method is a projected Newton's.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg import adjoint, diagonal_matrix, epsilon, gram, matmul, select
from .linear import LinearDownlink, Transmission
from .newton import solve_damped

_MOST_FALL, _MOST_RISE = 0.03, 100.0  # factors by which one step may multiply a price
_BACKTRACKING = 0.3
_CLEAR_EXCESS = 1e-3  # over a limit, from which the barrier may not slow its price's rise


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
    def at(cls, shares: Array) -> "Search":
        return cls(shares, jnp.asarray(jnp.inf, shares.dtype), jnp.zeros_like(shares))


def _direction(
    problem: LinearDownlink, sent: Transmission, prices: Array, usage: Array, barrier: Array
) -> Array:
    assert sent.whitener is not None
    each = gram(adjoint(sent.beams / sent.noise_whitener))
    inverse = gram(adjoint(sent.whitener / sent.noise_whitener))
    per_weight = 1 / jnp.where(problem.weights > 0, problem.weights, 1)[:, None, None]
    hessian = jnp.real(jnp.conj(2 * inverse[:, None] + per_weight * each) * each).sum(axis=(0, 1))
    rows = prices[:, None] * problem.coefficients * sent.noise_whitener**2
    spent, shares = jnp.sum(prices * usage), prices / jnp.sum(prices)
    idle = shares - prices * usage / spent
    damping = jnp.where(
        idle < -_CLEAR_EXCESS * shares, barrier / _MOST_RISE, jnp.maximum(idle, barrier)
    )
    hessian = matmul(rows, hessian / spent, rows.T) + diagonal_matrix(damping)
    free, uniform = solve_damped(hessian, jnp.stack([barrier - idle, shares], axis=1)).T
    return free - uniform * jnp.sum(shares * free) / jnp.sum(shares * uniform)


def advance(
    search: Search,
    problem: LinearDownlink,
    sent: Transmission,
    prices: Array,
    usage: Array,
    tol: Array,
) -> Search:
    """The next trial, given what the last one's `prices` sent and used."""
    eps = epsilon(tol)
    barrier = jnp.maximum(1e-3 * tol, eps) / len(prices)
    onward = Search(search.shares, sent.rate, _direction(problem, sent, prices, usage, barrier))
    back = search._replace(direction=_BACKTRACKING * search.direction)
    # Near the minimum the rate's changes are lost in its rounding error, and Newton's step is safe.
    return select(sent.rate <= search.value + eps**0.5 * (search.value + eps**0.4), onward, back)
