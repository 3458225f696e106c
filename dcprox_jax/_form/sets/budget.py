"""The set Σ tr Zₖ ≤ 1, or Σ (Zₖ)ᵢᵢ ≤ 1 for each i, with Zₖ ⪰ 0.

With a slack, the rows that share a limit form a unit vector, so a step moves on spheres.
"""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from ..._linalg import adjoint, eigh, eye, hermitian, matmul, positive_factor
from .base import CURVATURE_SHARE, Axes, Factors, GradientTerm, Scales


@dataclasses.dataclass(frozen=True)
class Budget:
    per_row: bool  # one limit for each diagonal entry, or one for the whole trace

    def _pool(self, rows: Sequence[Array]) -> Array:
        """Add up a number for each row of each block into one for each limit."""
        pooled = [row if self.per_row else jnp.sum(row, keepdims=True) for row in rows]
        return sum(pooled[1:], pooled[0])

    def _overlap(self, a: Sequence[Array], b: Sequence[Array]) -> Array:
        pairs = zip(a, b, strict=True)
        return self._pool([jnp.sum(jnp.real(jnp.conj(x) * y), axis=1) for x, y in pairs])

    def _priced(self, point: Factors, slopes: Sequence[GradientTerm]) -> list[list[GradientTerm]]:
        """For each block, the summands of its gradient and then its share of the multiplier."""
        own = [[slope for slope in slopes if k in slope.blocks] for k in range(len(point))]
        spent = []
        for factor, block_slopes in zip(point, own, strict=True):
            forces = (slope.between(eye(factor), factor) for slope in block_slopes)
            spent.append(sum(forces, jnp.zeros_like(factor)))
        multiplier = -self._overlap(point, spent)[:, None]
        return [
            [*own[k], GradientTerm((k,), multiplier * eye(factor), eye(factor))]
            for k, factor in enumerate(point)
        ]

    def repair(self, variables: Sequence[Array]) -> Factors:
        factors = [positive_factor(z) for z in variables]
        used = self._overlap(factors, factors)
        shrink = 1 / jnp.sqrt(jnp.maximum(used, 1))[:, None]
        slack = jnp.diag(jnp.sqrt(jnp.maximum(1 - used, 0))).astype(factors[0].dtype)
        return (*(shrink * factor for factor in factors), slack)

    def normalise(self, factors: Sequence[Array]) -> Factors:
        length = jnp.sqrt(self._overlap(factors, factors))[:, None]
        return tuple(factor / length for factor in factors)

    def total(self, blocks: Sequence[Array]) -> Array:
        return self._pool([jnp.real(jnp.diagonal(z)) for z in blocks])

    def prices(self, point: Factors, slopes: Sequence[GradientTerm], scales: Scales) -> Factors:
        matrices = [eye(u) if w is None else w for u, w in zip(point, scales, strict=True)]
        return tuple(
            hermitian(sum((s.between(adjoint(w), adjoint(w)) for s in own), jnp.zeros_like(w)))
            for own, w in zip(self._priced(point, slopes), matrices, strict=True)
        )

    def imbalances(self, point: Factors, slopes: Sequence[GradientTerm]) -> list[tuple[int, Array]]:
        return [
            (k, sum((s.between(factor, eye(factor)) for s in own), jnp.zeros_like(factor)))
            for k, (factor, own) in enumerate(zip(point, self._priced(point, slopes), strict=True))
        ]

    def velocity(self, point: Factors, step: Factors) -> Factors:
        outward = self._overlap(point, step)[:, None]
        return tuple(move - outward * factor for factor, move in zip(point, step, strict=True))

    def pullback(self, point: Factors, forces: Factors) -> Factors:
        return self.velocity(point, forces)

    def retract(self, point: Factors, step: Factors) -> Factors:
        moves = self.velocity(point, step)
        return self.normalise([u + du for u, du in zip(point, moves, strict=True)])

    def axes(self, point: Factors, slopes: Sequence[GradientTerm]) -> tuple[Axes, ...]:
        def for_block(factor: Array, own: list[GradientTerm]) -> Axes:
            curved = [slope for slope in own if slope.is_curved]
            stiff = [slope._replace(weight=jnp.abs(slope.weight)) for slope in curved]
            extra = [slope._replace(weight=CURVATURE_SHARE * slope.weight) for slope in stiff]
            zero, identity = jnp.zeros_like(factor), eye(factor)
            _, left = eigh(sum((s.between(identity, identity) for s in own + extra), zero))
            _, right = eigh(sum((s.between(factor, factor) for s in stiff), zero))
            columns = matmul(factor, right)
            price = jnp.abs(sum(slope.along(left) for slope in own))
            curvature = jnp.abs(sum(slope.curvature(left, columns) for slope in curved))
            # A step along the factor is projected away, and so moves every other entry.
            radial = jnp.abs(matmul(adjoint(left), columns)) ** 2 * jnp.max(jnp.abs(own[-1].weight))
            return Axes(left, right, price[:, None] + curvature + radial)

        return tuple(map(for_block, point, self._priced(point, slopes)))
