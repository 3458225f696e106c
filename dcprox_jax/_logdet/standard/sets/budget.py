"""Limits on sums of diagonal entries, such as Σ tr Zₖ ≤ 1, or Σ (Zₖ)ᵢᵢ ≤ 1 for each i, with Zₖ ⪰ 0.

With Z = UUᴴ, a diagonal entry is the squared norm of a row of U. So the rows that share a limit,
with a slack, form a unit vector, and a step moves on a product of spheres. With F the objective's
gradient in Z and Λ the diagonal matrix of each row's multiplier, a point is stationary if
(F + Λ)U = 0. `base.py` describes each method.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._linalg import (
    adjoint,
    diagonal_matrix,
    eigh,
    eye,
    hermitian,
    inverse_table,
    matmul,
    positive_factor,
    squared_norm,
    take,
    total,
)

from ..gradient import GradientTerm
from .base import CURVATURE_SHARE, Bases, Gradient, Point


@dataclasses.dataclass(frozen=True, eq=False)
class Budget:
    """Each block is a set by itself. One more stack, the last, holds a 1×1 slack for each limit."""

    limits: tuple[np.ndarray, ...]  # the limit of each row, of shape (blocks, n) for each stack

    @functools.cached_property
    def _tables(self) -> tuple[np.ndarray, ...]:
        """`limits`, and then the same for the stack of slacks."""
        count = max(table.max() for table in self.limits) + 1
        return *self.limits, np.arange(count)[:, None]

    @property
    def shapes(self) -> list[tuple[int, int, int]]:
        return [(len(table), 1, table.shape[1]) for table in self._tables]

    def _sum_by_limit(self, rows: list[Array]) -> Array:
        """Add up a number for each row of each block into one for each limit."""
        count, pairs = len(self._tables[-1]), zip(rows, self._tables, strict=False)
        return total(jnp.sum(take(a.ravel(), inverse_table(t, count)), axis=1) for a, t in pairs)

    def spread(self, numbers: Any) -> list[Any]:
        """Each row's number, from one for each limit, of shape (blocks, 1, n) for each stack."""
        return [take(numbers, table[:, None]) for table in self._tables]

    def _overlap(self, a: Point, b: Point) -> Array:
        """For each limit, the real inner product of its rows in `a` and in `b`."""
        pairs = zip(a, b, strict=True)
        return self._sum_by_limit([jnp.sum(jnp.real(jnp.conj(x) * y), axis=-1) for x, y in pairs])

    def _scaled(self, numbers: Array, factors: Point) -> Point:
        pairs = zip(self.spread(numbers), factors, strict=False)
        return tuple(rows[..., None] * factor for rows, factor in pairs)

    def _gradient_and_prices(self, point: Point, gradient: Gradient) -> tuple[Point, Array]:
        """FU, and each limit's multiplier, estimated as −⟨U, FU⟩ over its rows."""
        by_factor = tuple(
            sum((t.applied(t.weights(t.signs), t.images(u)) for t in terms), jnp.zeros_like(u))
            for u, terms in zip(point, gradient, strict=True)
        )
        return by_factor, -self._overlap(point[:-1], by_factor[:-1])

    def split(self, point: Point) -> tuple[Point, Array]:
        return point[:-1], point[-1]

    def join(self, variables: Point, slack: Array) -> Point:
        return *variables, slack

    def used(self, variables: Point) -> Array:
        diagonals = [jnp.sum(jnp.real(z * eye(z)), axis=-1) for z in variables]
        return self._sum_by_limit(diagonals).reshape(-1, 1, 1, 1).astype(variables[0].dtype)

    def repair(self, variables: Point) -> Point:
        factors = tuple(map(positive_factor, variables))
        used = self._overlap(factors, factors)
        slack = jnp.sqrt(jnp.maximum(1 - used, 0)).reshape(-1, 1, 1, 1).astype(factors[0].dtype)
        return *self._scaled(1 / jnp.sqrt(jnp.maximum(used, 1)), factors), slack

    def normalise(self, factors: Point) -> Point:
        return self._scaled(1 / jnp.sqrt(self._overlap(factors, factors)), factors)

    def multipliers(self, point: Point, gradient: Gradient, scales: Point | None = None) -> Point:
        def for_stack(terms: Sequence[GradientTerm], price: Array, w: Array | None) -> Array:
            if w is None:
                return sum((t.summed(t.weights(t.signs)) for t in terms), diagonal_matrix(price))
            pairs = ((t, t.images(adjoint(w))) for t in terms)
            summands = (t.between(t.weights(t.signs), image, image) for t, image in pairs)
            return sum(summands, matmul(w * price[..., None, :], adjoint(w)))

        prices = self.spread(self._gradient_and_prices(point, gradient)[1].astype(point[0].dtype))
        return tuple(
            map(hermitian, map(for_stack, gradient, prices, scales or [None] * len(point)))
        )

    def residuals(self, point: Point, gradient: Gradient) -> list[tuple[np.ndarray, Array]]:
        by_factor, prices = self._gradient_and_prices(point, gradient)
        pairs = zip(by_factor, self._scaled(prices, point), strict=True)
        return [(np.zeros(1, int), adjoint(fu + priced)) for fu, priced in pairs]

    def velocity(self, point: Point, step: Point) -> Point:
        radial = self._scaled(self._overlap(point, step), point)
        return tuple(map(jnp.subtract, step, radial))

    def pullback(self, point: Point, by_factor: Point) -> Point:
        return self.velocity(point, by_factor)

    def retract(self, point: Point, step: Point) -> Point:
        return self.normalise(tuple(map(jnp.add, point, self.velocity(point, step))))

    def bases(self, point: Point, gradient: Gradient) -> list[Bases]:
        """On the left the eigenvectors of F + Λ, and on the right those of Uᴴ|F|U."""

        def for_stack(factor: Array, terms: Sequence[GradientTerm], price: Array) -> Bases:
            cost, gains = diagonal_matrix(price).astype(factor.dtype), jnp.zeros_like(factor)
            for term in terms:
                weights, image = term.weights(term.signs), term.images(factor)
                cost += term.summed(weights + term.is_curved * CURVATURE_SHARE * jnp.abs(weights))
                if term.is_curved:
                    gains += term.between(jnp.abs(weights), image, image)
            left, right = eigh(jnp.stack([cost, gains]))[1]
            columns = matmul(factor, right)
            slope = jnp.sum(price[..., None] * squared_norm(left, ()), axis=-2)
            curvature = jnp.zeros_like(factor.real)
            for term in terms:
                weights, image = term.weights(term.signs), term.images(left)
                slope += term.along(weights, image)
                if term.is_curved:
                    curvature += term.curvature(weights, image, term.images(columns))
            # A step along the factor is projected away, and so moves every other entry.
            radial = squared_norm(matmul(adjoint(left), columns), ())
            radial *= jnp.max(jnp.abs(price), axis=-1)[..., None, None]
            return Bases(left, right, jnp.abs(slope)[..., None] + jnp.abs(curvature) + radial)

        return list(
            map(
                for_stack,
                point,
                gradient,
                self.spread(self._gradient_and_prices(point, gradient)[1]),
            )
        )
