"""The set Z₁ + … + Z_K = I, Zₖ ⪰ 0: a matrix interval when K = 2. The last block is the slack.

With Zₖ = UₖUₖᴴ, the factors side by side are the top rows of a unitary matrix. A step rotates each
pair i < j of its block columns by an n×n matrix Θ of angles: to first order

    dUᵢ = UⱼΘ,    dUⱼ = −UᵢΘᴴ.

So every point is feasible and nothing is ever projected. With Fₖ the objective's gradient in Zₖ, a
point is stationary if Uᵢᴴ(Fᵢ − Fⱼ)Uⱼ = 0 for every pair. `base.py` describes each method.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._linalg import (
    NOTHING,
    add_up,
    adjoint,
    cut_row,
    eigh,
    eye,
    gram,
    hermitian,
    in_a_row,
    matmul,
    positive_factor,
    row_whitener,
    take,
)

from .base import CURVATURE_SHARE, Bases, Gradient, Point

_FEWEST_ROWS_FOR_BLOCKS = 128  # below this, one factorisation beats three
_SNAP_TO_CAP = 1e-6  # just short of the cap, the value's error is first order; at it, second order


def _orthonormal_blocks(blocks: list[Array]) -> list[Array]:
    """Gram–Schmidt on blocks of rows. For three large ones, twice as fast as whitening all."""
    done: list[Array] = []
    for rows in blocks:
        for earlier in done:
            rows -= matmul(rows, adjoint(earlier), earlier)
        done.append(matmul(row_whitener(rows)[0], rows))
    return done


@dataclasses.dataclass(frozen=True)
class Partition:
    """One stack of such sets. A step has the shape (sets, pairs of blocks, n, n)."""

    sets: int
    count: int  # K
    size: int  # n

    @property
    def shapes(self) -> list[tuple[int, int, int]]:
        return [(self.sets, self.count, self.size)]

    @functools.cached_property
    def _pairs(self) -> tuple[np.ndarray, ...]:
        """The earlier and the later block of each pair."""
        return np.triu_indices(self.count, 1)

    @functools.cached_property
    def _others(self) -> np.ndarray:
        """(K, K − 1): for each block, the others from the nearest to the farthest."""
        offsets = np.arange(self.count) - np.arange(self.count)[:, None]
        return np.argsort(np.abs(offsets - 0.25), axis=1)[:, 1:]

    @functools.cached_property
    def _pair_numbers(self) -> np.ndarray:
        """(K, K): at [j, i] the index of the pair i < j, and elsewhere NOTHING."""
        table = np.full((self.count, self.count), NOTHING)
        table[self._pairs[::-1]] = np.arange(len(self._pairs[0]))
        return table

    def split(self, point: Point) -> tuple[Point, Array]:
        return (point[0][:, :-1],), point[0][:, -1:]

    def join(self, variables: Point, slack: Array) -> Point:
        return (jnp.concatenate([*variables, slack], axis=1),)

    def used(self, variables: Point) -> Array:
        return add_up(variables[0], 1)[:, None]

    def repair(self, variables: Point) -> Point:
        if self.count == 2:
            values, vectors = eigh(variables[0])
            values = jnp.where(values > 1 - _SNAP_TO_CAP, 1, jnp.maximum(values, 0))
            shares = jnp.concatenate([values, 1 - values], axis=1)
            return (vectors * jnp.sqrt(shares)[..., None, :],)
        factors = positive_factor(variables[0])
        values, vectors = eigh(self.used((gram(factors),)))
        values = values[..., None, :]
        shrink = matmul(vectors / jnp.sqrt(jnp.maximum(values, 1)), adjoint(vectors))
        slack = vectors * jnp.sqrt(jnp.maximum(1 - values, 0))
        return self.join((matmul(shrink, factors),), slack)

    def normalise(self, factors: Point) -> Point:
        w, _ = row_whitener(in_a_row(factors[0]))
        w *= jnp.conj(jnp.sign(jnp.linalg.diagonal(w)))[..., None]  # so a feasible point stays put
        return (matmul(w[:, None], factors[0]),)

    def multipliers(self, point: Point, gradient: Gradient, scales: Point | None = None) -> Point:
        # At a solution Sⱼ = Σ Zₖ(Fⱼ − Fᵢ)Zₘ over k, m ≠ j, where i may be either k or m. Taking
        # the one nearer to j leaves out the terms that would only cancel.
        (factors,), others = point, self._others
        own = np.repeat(np.arange(self.count), self.count - 1)
        seen = take(factors, others.ravel(), 1)
        seen = seen if scales is None else matmul(take(scales[0], own, 1), seen)
        result = jnp.zeros_like(factors)
        for term in gradient[0]:
            near = matmul(take(term.images(factors), others.ravel(), 1), adjoint(seen)[:, :, None])
            farther = near
            if self.count > 2:
                tails = near.reshape(self.sets, *others.shape, *near.shape[2:])
                farther = 2 * jax.lax.cumsum(tails, 2, reverse=True).reshape(near.shape) - near
            difference = term.weights(term.signs[:, own] - term.signs[:, others.ravel()])
            pieces = term.between(difference, near, farther)
            result += add_up(pieces.reshape(self.sets, *others.shape, *pieces.shape[2:]), 2)
        return (hermitian(result),)

    def residuals(self, point: Point, gradient: Gradient) -> list[tuple[np.ndarray, Array]]:
        (factors,), (early, late) = point, self._pairs
        partners = take(factors, late, 1)
        gradient_in_angles = jnp.zeros_like(partners)
        for term in gradient[0]:
            difference = term.weights(term.signs[:, early] - term.signs[:, late])
            images = term.images(factors)
            gradient_in_angles += term.between(
                difference, take(images, early, 1), take(images, late, 1)
            )
        return [(early, matmul(gradient_in_angles, adjoint(partners)))]

    def velocity(self, point: Point, step: Point) -> Point:
        numbers, count = self._pair_numbers, step[0].shape[1]
        table = np.where(numbers == NOTHING, numbers.T + count, numbers).T
        angles = jnp.concatenate([step[0], -adjoint(step[0])], axis=1)
        angles = take(angles, np.take_along_axis(table, self._others, 1), 1)
        return (add_up(matmul(take(point[0], self._others, 1), angles), 2),)

    def pullback(self, point: Point, by_factor: Point) -> Point:
        sides = np.stack(self._pairs)
        products = matmul(adjoint(take(point[0], sides[::-1], 1)), take(by_factor[0], sides, 1))
        return (products[:, 0] - adjoint(products[:, 1]),)

    def retract(self, point: Point, step: Point) -> Point:
        """Multiply by the Q of a QR factorisation of I + N, where N has each Θ at block (j, i)."""
        rows = in_a_row(take(step[0], self._pair_numbers, 1))
        rotation = rows.reshape(self.sets, -1, rows.shape[-1])
        rotation, top = rotation + eye(rotation), in_a_row(point[0])
        if self.count == 3 and self.size >= _FEWEST_ROWS_FOR_BLOCKS:
            orthonormal = _orthonormal_blocks(jnp.split(adjoint(rotation), self.count, axis=1))
            return (jnp.stack([matmul(top, adjoint(rows)) for rows in orthonormal], axis=1),)
        w, _ = row_whitener(adjoint(rotation))
        return (cut_row(matmul(top, rotation, adjoint(w)), self.count),)

    def bases(self, point: Point, gradient: Gradient) -> list[Bases]:
        """For each block j of a pair with i, the eigenvectors of Uⱼᴴ(Fᵢ − Fⱼ)Uⱼ.

        That matrix is the first-order cost of moving power from block j to block i.
        """
        (factors,), (early, late) = point, self._pairs
        losing, gaining = np.concatenate([late, early]), np.concatenate([early, late])
        differences = [term.signs[:, gaining] - term.signs[:, losing] for term in gradient[0]]
        sides = take(factors, losing, 1)
        cost = jnp.zeros_like(sides)
        for term, difference in zip(gradient[0], differences, strict=True):
            weights, images = term.weights(difference), take(term.images(factors), losing, 1)
            weights += term.is_curved * CURVATURE_SHARE * jnp.abs(weights)
            cost += term.between(weights, images, images)
        _, bases = eigh(cost)
        columns, half = matmul(sides, bases), len(early)
        slopes, curvature = jnp.zeros_like(cost[..., 0].real), jnp.zeros_like(cost[:, :half].real)
        for term, difference in zip(gradient[0], differences, strict=True):
            images = term.images(columns)
            slopes += term.along(term.weights(difference), images)
            if term.is_curved:
                moved = term.weights(np.abs(difference[:, :half]))
                curvature += term.curvature(moved, images[:, :half], images[:, half:])
        slopes = jnp.abs(slopes)
        diagonal = slopes[:, :half, :, None] + slopes[:, half:, None, :] + jnp.abs(curvature)
        return [Bases(bases[:, :half], bases[:, half:], diagonal)]
