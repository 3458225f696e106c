"""Users with one antenna under a total power, as a problem for branch and bound (`_search/`).

The downlink reaches the same rates as its dual uplink, whose only variables are the users' K powers
x, with Σx ≤ 1. There, with MMSE filters, user k has the gain aₖ = hₖ(I + Σⱼ≠ₖ xⱼhⱼᴴhⱼ)⁻¹hₖᴴ.
All that is needed follows from one K×K matrix, and the users' mean-square errors e:

    T = H(I + Hᴴdiag(x)H)⁻¹Hᴴ,    eₖ = 1 − xₖTₖₖ,    aₖ = Tₖₖ/eₖ.

Raising xⱼ by d subtracts TⱼTⱼᴴ·d/(1 + dTⱼⱼ) from T, where Tⱼ is its column j.

At a fixed power of its own, a user's rate is convex in the others'. So it lies below the plane
through its values at the corners of a simplex, and each corner of one that encloses a box is one
such update away from the box's lowest corner.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._linalg import as_real, epsilon, gram, squared_norm
from dcprox_jax._search import Chords, SumRate, mean_log_slope

_NO_CEILING = 2.0  # the total keeps each power at most 1


def _diagonal(a: Array) -> Array:
    return a[np.arange(len(a)), np.arange(len(a))]


def _simplex_size(low: Array, high: Array) -> Array:
    """The largest Σ (xⱼ − lowⱼ)/(highⱼ − lowⱼ) over any K − 1 users, at a feasible x in the box.

    The spare power goes furthest on the narrowest sides, so it is given to those first.
    """
    width, users = high - low, len(low)
    is_earlier = np.tri(users, k=-1, dtype=bool)[..., None]
    is_before = (width < width[:, None]) | ((width == width[:, None]) & is_earlier)
    spare = 1 + users * epsilon(low) - jnp.sum(low, axis=0)
    left = spare - jnp.sum(jnp.where(is_before, width, 0), axis=1)
    filled = jnp.where(width > 0, jnp.clip(left / width, 0, 1), 0)
    return jnp.clip(jnp.sum(filled, axis=0), 1, max(users - 1, 1))


class UplinkPowers(NamedTuple):
    """A Hermitian matrix A is held as Re A + Im A, since real arithmetic vectorises."""

    gram: Array  # HHᴴ, which is T at zero power: (user, user, box)

    def _filtered(self, powers: Array) -> tuple[Array, Array, Array]:
        """T, its diagonal and e, by switching the users on one after another."""
        users = jnp.arange(len(powers))[:, None]

        def switch_on(j: Array, old: tuple[Array, Array]) -> tuple[Array, Array]:
            (matrix, errors), is_own = old, users == j
            column, row = matrix[:, j], matrix[j]
            error = 1 / (1 + powers[j] * jnp.maximum(row[j], 0))
            real, imaginary = (powers[j] * error * (column + a) / 2 for a in (row, -row))
            change = column[:, None] * real - row[:, None] * imaginary
            # Written in these ways, neither e nor row and column j suffer cancellation.
            matrix = jnp.where(is_own | is_own[:, None], matrix * error, matrix - change)
            errors += powers * (column * real - row * imaginary)
            return matrix, jnp.where(is_own, error, errors)

        matrix, errors = jax.lax.fori_loop(0, len(powers), switch_on, (self.gram, 0 * powers))
        least = epsilon(powers) * _diagonal(self.gram) * errors
        return matrix, jnp.maximum(_diagonal(matrix), least), errors

    def gains(self, powers: Array) -> Array:
        _, diagonal, errors = self._filtered(powers)
        return diagonal / errors

    def chords(self, weights: Array, low: Array, high: Array) -> Chords:
        matrix, diagonal, errors = self._filtered(low)
        gains, reach = diagonal / errors, _simplex_size(low, high) * (high - low)
        # (k, j, box): the corner that raises xⱼ by its `reach` lowers Tₖₖ by `falls` × `reach`.
        squares = (matrix**2 + matrix.swapaxes(0, 1) ** 2) / 2
        falls = jnp.where(
            np.eye(len(low), dtype=bool)[..., None], 0, squares / (1 + reach * diagonal)
        )

        def costs(own: Array) -> Array:
            # To that corner, user k's rate at the power `own` falls by log(1 + `ratio` × `reach`).
            left = jnp.maximum(diagonal[:, None] - falls * reach, 0)
            ratio = (own / errors)[:, None] * falls / (1 + (own - low)[:, None] * left)
            return jnp.sum(weights[:, None] * ratio * mean_log_slope(ratio * reach), axis=0)

        # HHᴴ has rounding errors in proportion to the gains without interference.
        alone = high * _diagonal(self.gram)
        condition = jnp.sum(alone / (1 + high * gains), axis=0)
        return Chords(gains, costs(low), costs(high), condition)


def as_sum_rate(rows: Array, weights: Array) -> SumRate:
    """For channels (user, tx) with unit noise, under a total power of 1."""
    weights, ones = jnp.where(squared_norm(rows, -1) > 0, weights, 0), jnp.ones_like(weights)
    return SumRate(UplinkPowers(as_real(gram(rows))), weights, _NO_CEILING * ones, ones)
