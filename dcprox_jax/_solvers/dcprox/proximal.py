"""Closed-form proximal steps for F(U) = −w logdet(U + Σ) + ⟨T, U⟩, and for the dual of Z ⪰ 0."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg import adjoint, compose, eigh, eye, gram, hermitian, matmul, whitener
from .saddle import Mirrored, Side


class Block(NamedTuple):
    """The convex function −weight · logdet(U + shift)."""

    weight: Array  # one for each matrix of the stack
    shift: Array

    def times(self, matrices: Array) -> Array:
        return jnp.expand_dims(self.weight, (-2, -1)) * matrices

    @property
    def column(self) -> Array:
        """The weight, shaped to scale eigenvalues."""
        return jnp.expand_dims(self.weight, -1)

    def gradient(self, u: Array) -> Array:
        return -self.times(gram(adjoint(whitener(u + self.shift)[0])))


def _frame(metric: Array) -> tuple[Array, Array]:
    """R with RRᴴ = `metric`, and R⁻ᴴ."""
    inverse = adjoint(whitener(metric)[0])
    return matmul(metric, inverse), inverse


def bregman_above_zero(block: Block, tangent: Array) -> Side:
    """F on U ⪰ 0, with the block itself as the kernel."""

    def step(y: Array, size: Array) -> Mirrored:
        # Factoring the linear term, rather than Σ, allows a singular Σ.
        root, inverse = _frame(
            hermitian(size * tangent - y) / (block.column[..., None] * (1 + size))
        )
        values, vectors = eigh(matmul(adjoint(root), block.shift, root))
        return Mirrored(
            compose(matmul(inverse, vectors), jnp.maximum(1 - values, 0)),
            compose(matmul(root, vectors), -block.column / jnp.maximum(values, 1)),
        )

    return Side(block.gradient, step)


def bregman_below_identity(block: Block, tangent: Array) -> Side:
    """F on U ⪯ I, with the block itself as the kernel."""
    root, inverse = _frame(eye(block.shift) + block.shift)

    def step(y: Array, size: Array) -> Mirrored:
        values, vectors = eigh(matmul(adjoint(root), size * tangent - y, root))
        values = jnp.maximum(values / (block.column * (1 + size)), 1)
        return Mirrored(
            eye(root) - compose(matmul(root, vectors), 1 - 1 / values),
            compose(matmul(inverse, vectors), -block.column * values),
        )

    return Side(block.gradient, step)


def euclidean(block: Block, tangent: Array, near: Array) -> Side:
    """F with no constraint, and the Frobenius norm in coordinates where `near` + Σ = I."""
    root, inverse = _frame(near + block.shift)
    precision = gram(inverse)

    def step(y: Array, size: Array) -> Mirrored:
        values, vectors = eigh(matmul(adjoint(root), y - size * tangent, root))
        half = values / (2 * block.column)
        far = jnp.abs(half) + jnp.sqrt(half**2 + size)
        values = jnp.where(half > 0, far, size / far)
        return Mirrored(
            compose(matmul(root, vectors), values) - block.shift,
            compose(matmul(inverse, vectors), block.column * values),
        )

    return Side(lambda u: block.times(matmul(precision, u + block.shift, precision)), step)


def cone_dual(metric: Array) -> Side:
    """Projection onto V ⪯ 0, with the Frobenius norm in coordinates where `metric` = I."""
    root, inverse = _frame(metric)

    def step(y: Array, _: Array) -> Mirrored:
        values, vectors = eigh(matmul(adjoint(inverse), y, inverse))
        values = jnp.minimum(values, 0)
        return Mirrored(*(compose(matmul(a, vectors), values) for a in (inverse, root)))

    return Side(lambda v: matmul(metric, v, metric), step)
