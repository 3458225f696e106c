"""The set Z₁ + … + Z_K = I, Zₖ ⪰ 0: a matrix interval when K = 2.

The factors side by side are the top rows of a unitary matrix. A step rotates each pair of its
block columns, so every point is feasible and nothing is ever projected.
"""

import dataclasses
import itertools
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from ..._linalg import adjoint, eigh, eye, gram, hermitian, matmul, positive_factor, row_whitener
from .base import CURVATURE_SHARE, Axes, Factors, GradientTerm, Scales

_FEWEST_ROWS_FOR_BLOCKS = 128  # below this, one factorisation beats several


def _contrast(slopes: Sequence[GradientTerm], gaining: int, losing: int) -> list[GradientTerm]:
    """The summands of the gradient for moving mass from one block to another."""
    signs = [(gaining in slope.blocks) - (losing in slope.blocks) for slope in slopes]
    return [
        slope._replace(weight=sign * slope.weight)
        for sign, slope in zip(signs, slopes, strict=True)
        if sign
    ]


def _side(factor: Array, slopes: Sequence[GradientTerm]) -> tuple[Array, Array]:
    """A basis that diagonalises the cost of moving `factor`'s columns, and that cost."""
    cost = jnp.zeros_like(factor)
    for slope in slopes:
        extra = CURVATURE_SHARE * jnp.abs(slope.weight) if slope.is_curved else 0
        cost += slope._replace(weight=slope.weight + extra).between(factor, factor)
    _, basis = eigh(cost)
    columns = matmul(factor, basis)
    diagonal = sum((slope.along(columns) for slope in slopes), jnp.zeros_like(factor[0].real))
    return basis, jnp.abs(diagonal)


def orthonormal_top(columns: Array, count: int) -> Factors:
    """Orthonormalise `columns` in order, and cut the top rows into `count` factors."""
    n = len(columns) // count
    w, _ = row_whitener(adjoint(columns))
    return tuple(jnp.split(matmul(columns[:n], adjoint(w)), count, axis=1))


def _orthonormal_blocks(blocks: Sequence[Array]) -> list[Array]:
    """Gram–Schmidt on blocks of rows. For three large ones, twice as fast as whitening all."""
    done: list[Array] = []
    for rows in blocks:
        for earlier in done:
            rows -= matmul(rows, adjoint(earlier), earlier)
        done.append(matmul(row_whitener(rows)[0], rows))
    return done


@dataclasses.dataclass(frozen=True)
class Partition:
    count: int  # K, the slack included

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return list(itertools.combinations(range(self.count), 2))

    def repair(self, variables: Sequence[Array]) -> Factors:
        if self.count == 2:
            values, vectors = eigh(variables[0])
            # Just short of the cap, the value's error is first order. At it, second order.
            values = jnp.where(values > 1 - 1e-6, 1, jnp.maximum(values, 0))
            return vectors * jnp.sqrt(values), vectors * jnp.sqrt(1 - values)
        factors = [positive_factor(z) for z in variables]
        values, vectors = eigh(sum(map(gram, factors), jnp.zeros_like(factors[0])))
        shrink = matmul(vectors / jnp.sqrt(jnp.maximum(values, 1)), adjoint(vectors))
        slack = vectors * jnp.sqrt(jnp.maximum(1 - values, 0))
        return (*(matmul(shrink, factor) for factor in factors), slack)

    def normalise(self, factors: Sequence[Array]) -> Factors:
        w, _ = row_whitener(jnp.hstack(list(factors)))
        w *= jnp.conj(jnp.sign(jnp.diagonal(w)))[:, None]  # so that a feasible point stays put
        return tuple(matmul(w, factor) for factor in factors)

    def total(self, blocks: Sequence[Array]) -> Array:
        return sum(blocks[1:], blocks[0])

    def prices(self, point: Factors, slopes: Sequence[GradientTerm], scales: Scales) -> Factors:
        # At a solution Sⱼ = Σ Zₖ(Fⱼ − Fᵢ)Zₘ over k, m ≠ j, where i may be either k or m. Taking
        # the one nearer to j leaves out the terms that would only cancel.
        def price(j: int, scale: Array | None) -> Array:
            def reach(slope: GradientTerm, k: int) -> Array:
                seen = point[k] if scale is None else matmul(scale, point[k])
                return matmul(slope.root, point[k], adjoint(seen))

            result = jnp.zeros_like(point[j])
            others = [k for k in range(self.count) if k != j]
            for k, m in itertools.combinations_with_replacement(others, 2):
                for slope in _contrast(slopes, j, k if abs(k - j) < abs(m - j) else m):
                    piece = matmul(adjoint(reach(slope, k)), slope.weigh(reach(slope, m)))
                    result += piece if k == m else 2 * piece
            return hermitian(result)

        return tuple(itertools.starmap(price, enumerate(scales)))

    def imbalances(self, point: Factors, slopes: Sequence[GradientTerm]) -> list[tuple[int, Array]]:
        result = []
        for k, m in self.pairs:
            pieces = (slope.between(point[k], point[m]) for slope in _contrast(slopes, k, m))
            result.append((k, matmul(sum(pieces, jnp.zeros_like(point[k])), adjoint(point[m]))))
        return result

    def velocity(self, point: Factors, step: Factors) -> Factors:
        change = [jnp.zeros_like(factor) for factor in point]
        for (k, m), angle in zip(self.pairs, step, strict=True):
            change[k] += matmul(point[m], angle)
            change[m] -= matmul(point[k], adjoint(angle))
        return tuple(change)

    def pullback(self, point: Factors, forces: Factors) -> Factors:
        return tuple(
            matmul(adjoint(point[m]), forces[k]) - matmul(adjoint(forces[m]), point[k])
            for k, m in self.pairs
        )

    def retract(self, point: Factors, step: Factors) -> Factors:
        blocks = range(self.count)
        table = [[eye(point[0]) * (k == m) for k in blocks] for m in blocks]
        for (k, m), angle in zip(self.pairs, step, strict=True):
            table[m][k] = angle
        turn = jnp.block(table)
        if self.count > 2 and len(point[0]) >= _FEWEST_ROWS_FOR_BLOCKS:
            turned = _orthonormal_blocks(jnp.split(adjoint(turn), self.count))
            return tuple(matmul(jnp.hstack(point), adjoint(rows)) for rows in turned)
        w, _ = row_whitener(adjoint(turn))
        return tuple(jnp.split(matmul(jnp.hstack(point), turn, adjoint(w)), self.count, axis=1))

    def axes(self, point: Factors, slopes: Sequence[GradientTerm]) -> tuple[Axes, ...]:
        def for_pair(k: int, m: int) -> Axes:
            into_k = _contrast(slopes, k, m)
            left, left_cost = _side(point[m], into_k)
            right, right_cost = _side(point[k], _contrast(slopes, m, k))
            columns = matmul(point[m], left), matmul(point[k], right)
            moved = [s for s in slopes if s.is_curved and (k in s.blocks) != (m in s.blocks)]
            curvature = sum(slope.curvature(*columns) for slope in moved)
            return Axes(left, right, left_cost[:, None] + right_cost[None, :] + jnp.abs(curvature))

        return tuple(itertools.starmap(for_pair, self.pairs))
