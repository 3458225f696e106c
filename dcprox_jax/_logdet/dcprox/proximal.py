"""Closed-form proximal steps for F(U) = −w logdet(U + Σ), and for the dual of Z ⪰ 0.

Each maps (y, t) to argmin tF + φ − ⟨y, ·⟩, as `Prox` says. A congruence reduces that to one scalar
problem for each eigenvalue, so a step costs one eigendecomposition. Matrices are (..., n, n).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dcprox_jax._linalg import (
    adjoint,
    cholesky,
    compose,
    compose_factor,
    definite_inverse,
    eigh,
    eye,
    gram,
    hermitian,
    lower_inverse,
    matmul,
)

from .saddle import Mirrored, Prox


class Block(NamedTuple):
    """The convex function −weight · logdet(U + shift)."""

    weight: Array  # one for each matrix of the stack
    shift: Array  # Σ

    def times(self, matrices: Array) -> Array:
        return jnp.expand_dims(self.weight, (-2, -1)) * matrices

    @property
    def column(self) -> Array:
        """The weight, shaped to scale eigenvalues."""
        return jnp.expand_dims(self.weight, -1)

    def gradient(self, u: Array) -> Array:
        return -self.times(definite_inverse(u + self.shift))


def _root_and_inverse(metric: Array) -> tuple[Array, Array]:
    """R with RRᴴ = `metric`, and R⁻ᴴ."""
    root, _ = cholesky(metric)
    return root, adjoint(lower_inverse(root))


def bregman_above_zero(block: Block) -> Prox:
    """F on U ⪰ 0, with the block itself as the kernel. The factor is that of U.

    With RRᴴ = −y/(w(1 + t)) and RᴴΣR = Q diag(γ) Qᴴ, the step is RᴴUR = Q diag(max(1 − γ, 0)) Qᴴ.
    """

    def step(y: Array, size: Array) -> tuple[Mirrored, Array]:
        # Factoring the linear term, rather than Σ, allows a singular Σ.
        root, inverse = _root_and_inverse(hermitian(-y) / (block.column[..., None] * (1 + size)))
        values, vectors = eigh(matmul(adjoint(root), block.shift, root))
        factor = compose_factor(matmul(inverse, vectors), 1 - values)
        mirror = compose(matmul(root, vectors), -block.column / jnp.maximum(values, 1))
        return Mirrored(gram(factor), mirror), factor

    return Prox(block.gradient, step)


def bregman_below_identity(block: Block) -> Prox:
    """F on U ⪯ I, with the block itself as the kernel. The factor is that of I − U.

    With RRᴴ = I + Σ and −RᴴyR/(w(1 + t)) = Q diag(γ) Qᴴ, the step is
    U + Σ = RQ diag(1/max(γ, 1)) QᴴRᴴ.
    """
    root, inverse = _root_and_inverse(eye(block.shift) + block.shift)

    def step(y: Array, size: Array) -> tuple[Mirrored, Array]:
        values, vectors = eigh(matmul(adjoint(root), -y, root))
        values = jnp.maximum(values / (block.column * (1 + size)), 1)
        factor = compose_factor(matmul(root, vectors), 1 - 1 / values)
        mirror = compose(matmul(inverse, vectors), -block.column * values)
        return Mirrored(eye(root) - gram(factor), mirror), factor

    return Prox(block.gradient, step)


def euclidean(block: Block, near: Array) -> Prox:
    """F with no constraint, and the Frobenius norm in coordinates where `near` + Σ = I.

    In those coordinates each eigenvalue γ of y/w gives U + Σ the positive root of s² − γs − t.
    """
    root, inverse = _root_and_inverse(near + block.shift)
    precision = gram(inverse)

    def step(y: Array, size: Array) -> tuple[Mirrored, None]:
        values, vectors = eigh(matmul(adjoint(root), y, root))
        half = values / (2 * block.column)
        larger = jnp.abs(half) + jnp.sqrt(half**2 + size)
        values = jnp.where(half > 0, larger, size / larger)  # neither form cancels
        point = compose(matmul(root, vectors), values) - block.shift
        return Mirrored(point, compose(matmul(inverse, vectors), block.column * values)), None

    return Prox(lambda u: block.times(matmul(precision, u + block.shift, precision)), step)


def cone_dual(metric: Array) -> Prox:
    """Projection onto V ⪯ 0, with the Frobenius norm in coordinates where `metric` = I.

    The factor is that of the part that the projection removes, which tends to the constrained Z.
    """
    root, inverse = _root_and_inverse(metric)

    def step(y: Array, size: Array) -> tuple[Mirrored, Array]:
        values, vectors = eigh(matmul(adjoint(inverse), y, inverse))
        axes, kept = matmul(root, vectors), jnp.minimum(values, 0)
        end = Mirrored(compose(matmul(inverse, vectors), kept), compose(axes, kept))
        return end, compose_factor(axes, values / size)

    return Prox(lambda v: matmul(metric, v, metric), step)
