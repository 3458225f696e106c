"""The difference-of-convex algorithm for the Brascamp–Lieb problem, with exact steps.

After whitening, the problem is min −Σᵢ βᵢ logdet Zᵢ + Σⱼ αⱼ logdet Sⱼ over 0 ⪯ Zᵢ ⪯ I, where
Sⱼ = I + Σᵢ AᵢⱼZᵢAᵢⱼᴴ. A step replaces the concave terms by their tangent, whose gradient in Zᵢ is

    Kᵢ = Σⱼ αⱼ AᵢⱼᴴSⱼ⁻¹Aᵢⱼ.

The subproblem, which Yao and Jiang (2023) solve by PDHG, has a closed form: Zᵢ has the eigenvectors
of Kᵢ, and for each eigenvalue κ the eigenvalue βᵢ/max(κ, βᵢ).
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from dcprox_jax._linalg import (
    add_up,
    clip_slopes,
    congruence,
    diagonal_matrix,
    eigh,
    epsilon,
    gram,
    hermitian,
    in_single_precision,
    matmul,
    squared_norm,
    summed_overlaps,
    total,
    whitener,
)
from dcprox_jax._logdet.problem import FixedPoint, Jacobian, Sweep
from dcprox_jax._logdet.standard.form import Terms
from dcprox_jax._logdet.standard.sets import Point

# For each stack of terms, and within it each stack of blocks: (blocks, terms, rows, columns).
Table = list[list[Array]]

_PATIENCE = 100  # steps still needed, beyond which Newton's method on the factors is faster


def _outer(a: Array) -> Array:
    return a[..., :, None] * a[..., None, :]


class _Blocks(NamedTuple):
    """The minimisers of ⟨K, Z⟩ − β logdet Z over 0 ⪯ Z ⪯ I, each in the eigenbasis of its K."""

    beta: Array  # (blocks, 1)
    basis: Array  # (blocks, n, n)
    prices: Array  # (blocks, n), the eigenvalues κ of K
    powers: Array  # those of Z

    @classmethod
    def at(cls, gradient: Array, beta: Array) -> Self:
        (prices, basis), beta = eigh(gradient), beta[:, None]
        return cls(beta, basis, prices, jnp.where(beta > 0, beta / jnp.maximum(prices, beta), 0))

    def cost(self) -> Array:
        """−Σ β logdet Z."""
        return -jnp.sum(jnp.where(self.beta > 0, self.beta * jnp.log(self.powers), 0))

    def squared_size(self, change: Array) -> Array:
        """Of a change of K in its eigenbasis, in the metric of Z."""
        return squared_norm(change * _outer(jnp.sqrt(self.powers)))

    def slopes(self) -> Array:
        """Each entry of Z falls by the square of this, times the rise of that entry of K."""
        rates = _outer(self.powers) / jnp.where(self.beta > 0, self.beta, 1)[..., None]
        return jnp.sqrt(rates * (1 - clip_slopes(self.prices, self.beta)))

    def from_eigenbasis(self, gradient: Array) -> Array:
        return hermitian(congruence(self.basis, gradient))


def _whiten(base: Array, maps: list[Array], powers: list[Array]) -> tuple[Array, list[Array]]:
    """Each logdet S and each S^−½A, where the blocks Z are diagonal with entries `powers`."""
    pairs = zip(maps, powers, strict=True)
    w, logdet = whitener(
        total([base, *(add_up(gram(a * jnp.sqrt(z)[:, None, None]), 0) for a, z in pairs)])
    )
    return logdet, [matmul(w, a) for a in maps]


def _pull_back(weights: list[Array], maps: Table, images: Table) -> list[Array]:
    """Σ weight · mapᴴ · image over the terms, for each stack of blocks."""

    def blocks(maps: Sequence[Array], images: Sequence[Array]) -> Array:
        return total(
            summed_overlaps(a, weight[:, None, None] * image)
            for weight, a, image in zip(weights, maps, images, strict=True)
        )

    return list(map(blocks, zip(*maps, strict=True), zip(*images, strict=True)))


def _gradient_change(
    weights: list[Array], maps: Table, slopes: list[Array], y: list[Array]
) -> list[Array]:
    """The change Σⱼ αⱼ AᴴSⱼ⁻¹(Σᵢ ADᵢAᴴ)Sⱼ⁻¹A of each K when each Z falls by D = slopes · y."""
    falls = [(slope * a)[:, None] for slope, a in zip(slopes, y, strict=True)]

    def terms(maps: list[Array]) -> list[Array]:
        fall = total(add_up(image, 0) for image in map(congruence, maps, falls))
        return [matmul(fall, a) for a in maps]

    return _pull_back(weights, maps, list(map(terms, maps)))


def _jacobian(
    weights: list[Array], maps: Table, stacks: list[_Blocks], changes: list[Array]
) -> Jacobian:
    slopes = [blocks.slopes() for blocks in stacks]
    gradient_change = functools.partial(
        _gradient_change, *in_single_precision((weights, maps, slopes))
    )

    def leave(y: list[Array]) -> list[Array]:
        rises = zip(stacks, gradient_change(in_single_precision(y)), strict=True)
        return [blocks.from_eigenbasis(rise.astype(blocks.basis.dtype)) for blocks, rise in rises]

    return Jacobian(
        change=list(map(jnp.multiply, slopes, changes)),
        leave=leave,
        round_trip=lambda y: list(
            map(jnp.multiply, in_single_precision(slopes), gradient_change(y))
        ),
    )


def exact_dca(betas: list[Array], terms: Sequence[Terms]) -> FixedPoint:
    """One step as a map K ↦ K of the gradients of the concave `terms`.

    Any K gives a feasible Z, so a Newton step on this map cannot leave the feasible set.
    """
    maps = [[a.matrices.swapaxes(0, 1) for a in stack.maps] for stack in terms]
    weights, bases = [stack.weight for stack in terms], [stack.base for stack in terms]
    size = max(a.shape[-1] for a in maps[0])
    scale = jnp.maximum(total(map(jnp.sum, betas)), epsilon(betas[0]))

    def linearise(maps: Table, powers: list[Array]) -> tuple[Array, list[Array], Table]:
        found = [_whiten(base, row, powers) for base, row in zip(bases, maps, strict=True)]
        value = total(jnp.sum(w * logdet) for w, (logdet, _) in zip(weights, found, strict=True))
        whitened = [row for _, row in found]
        return value, _pull_back(weights, whitened, whitened), whitened

    def apply(gradients: list[Array]) -> Sweep:
        stacks = list(map(_Blocks.at, gradients, betas))
        rotated = [
            list(map(matmul, row, (blocks.basis[:, None] for blocks in stacks))) for row in maps
        ]
        concave, images, whitened = linearise(rotated, [blocks.powers for blocks in stacks])
        value = concave + total(blocks.cost() for blocks in stacks)
        changes = [a - diagonal_matrix(z.prices) for a, z in zip(images, stacks, strict=True)]
        return Sweep(
            image=list(map(_Blocks.from_eigenbasis, stacks, images)),
            merit=value,
            allowance=64 * epsilon(value) * (value + size * scale),
            error=jnp.sqrt(total(map(_Blocks.squared_size, stacks, changes)) / size) / scale,
            jacobian=lambda: _jacobian(weights, whitened, stacks, changes),
            primal=[(blocks.powers, blocks.basis) for blocks in stacks],
        )

    def point(spectra: list[tuple[Array, Array]]) -> Point:
        return tuple(
            v[:, None] * jnp.sqrt(jnp.stack([z, 1 - z], 1))[:, :, None] for z, v in spectra
        )

    _, start, _ = linearise(maps, [jnp.ones(a.shape[::3], scale.dtype) for a in maps[0]])
    return FixedPoint(start, apply, point, _PATIENCE)
