"""DCA for the Brascamp–Lieb problem, whose subproblems have a closed form."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from ..._form.form import Point, Term
from ..._form.problem import FixedPoint, Jacobian, Sweep
from ..._linalg import (
    adjoint,
    clip_slopes,
    congruence,
    eigh,
    epsilon,
    gram,
    hermitian,
    in_single_precision,
    matmul,
    squared_norm,
    total,
    whitener,
)

Table = list[list[Array]]  # a matrix for each term, and within it for each block


class _Block(NamedTuple):
    """The minimiser of ⟨K, Z⟩ − β logdet Z over 0 ⪯ Z ⪯ I, in the eigenbasis of K."""

    basis: Array
    prices: Array  # the eigenvalues of K
    powers: Array  # those of Z
    cost: Array  # −β logdet Z

    @classmethod
    def at(cls, gradient: Array, beta: Array) -> Self:
        prices, basis = eigh(gradient)
        powers = jnp.where(beta > 0, beta / jnp.maximum(prices, beta), 0)
        return cls(basis, prices, powers, jnp.where(beta > 0, -beta * jnp.sum(jnp.log(powers)), 0))

    def change(self, gradient: Array) -> Array:
        """The squared distance from K to a gradient in its eigenbasis, in the metric of Z."""
        roots = jnp.sqrt(self.powers)
        return squared_norm((gradient - jnp.diag(self.prices)) * jnp.outer(roots, roots))

    def slopes(self, beta: Array) -> Array:
        """Each entry of Z falls by the square of this, times the rise of that entry of K."""
        rates = jnp.outer(self.powers, self.powers) / jnp.where(beta > 0, beta, 1)
        return jnp.sqrt(rates * (1 - clip_slopes(self.prices, beta)))


def _whiten(base: Array, maps: list[Array], powers: list[Array]) -> tuple[Array, list[Array]]:
    """A term's log-determinant at diagonal blocks, and its maps where its matrix is I."""
    seen = (gram(a * jnp.sqrt(z)) for a, z in zip(maps, powers, strict=True))
    w, logdet = whitener(total([base, *seen]))
    return logdet, [matmul(w, a) for a in maps]


def _pull_back(weights: list[Array], maps: Table, images: Table) -> list[Array]:
    """Σ weight · mapᴴ · image over the terms, for each block."""

    def block(maps: Sequence[Array], images: Sequence[Array]) -> Array:
        triples = zip(weights, maps, images, strict=True)
        return total(weight * matmul(adjoint(a), image) for weight, a, image in triples)

    return list(map(block, zip(*maps, strict=True), zip(*images, strict=True)))


def _respond(weights: list[Array], maps: Table, slopes: list[Array], y: list[Array]) -> list[Array]:
    """How far the gradients rise when the blocks fall by slopes · y."""
    falls = list(map(jnp.multiply, slopes, y))

    def term(maps: list[Array]) -> list[Array]:
        fall = total(map(congruence, maps, falls))
        return [matmul(fall, a) for a in maps]

    return _pull_back(weights, maps, list(map(term, maps)))


def _unturn(block: _Block, gradient: Array) -> Array:
    return hermitian(congruence(block.basis, gradient))


def _jacobian(beta: Array, weights: list[Array], maps: Table, blocks: list[_Block]) -> Jacobian:
    slopes = list(map(_Block.slopes, blocks, beta))
    weights32, maps32, slopes32 = in_single_precision((weights, maps, slopes))

    def enter(block: _Block, slope: Array, change: Array) -> Array:
        return slope * congruence(adjoint(block.basis), change)

    return Jacobian(
        lambda changes: list(map(enter, blocks, slopes, changes)),
        lambda y: list(map(_unturn, blocks, _respond(weights, maps, slopes, y))),
        lambda y: list(map(jnp.multiply, slopes32, _respond(weights32, maps32, slopes32, y))),
    )


def exact_dca(beta: Array, terms: Sequence[Term]) -> FixedPoint:
    """The state is the gradient K of the concave `terms`, so any extrapolation stays feasible."""
    maps = [[entry.matrix for entry in term.inputs] for term in terms]
    weights, bases = [term.weight for term in terms], [term.base for term in terms]
    sizes = [a.shape[1] for a in maps[0]]
    objective_scale = jnp.maximum(jnp.sum(beta), epsilon(beta))

    def linearise(maps: Table, powers: list[Array]) -> tuple[Array, list[Array], Table]:
        found = [_whiten(base, row, powers) for base, row in zip(bases, maps, strict=True)]
        value = total(weight * logdet for weight, (logdet, _) in zip(weights, found, strict=True))
        whitened = [row for _, row in found]
        return value, _pull_back(weights, whitened, whitened), whitened

    def apply(gradients: list[Array]) -> Sweep:
        blocks = list(map(_Block.at, gradients, beta))
        turned = [list(map(matmul, row, (block.basis for block in blocks))) for row in maps]
        concave, images, whitened = linearise(turned, [block.powers for block in blocks])
        value = concave + total(block.cost for block in blocks)
        return Sweep(
            list(map(_unturn, blocks, images)),
            value,
            64 * epsilon(value) * (value + max(sizes) * objective_scale),
            jnp.sqrt(total(map(_Block.change, blocks, images)) / max(sizes)) / objective_scale,
            [(block.powers, block.basis) for block in blocks],
            lambda: _jacobian(beta, weights, whitened, blocks),
        )

    def point(spectra: list[tuple[Array, Array]]) -> Point:
        return tuple((v * jnp.sqrt(z), v * jnp.sqrt(1 - z)) for z, v in spectra)

    _, start, _ = linearise(maps, [jnp.ones(n, beta.dtype) for n in sizes])
    return FixedPoint(start, apply, point, patience=100)
