"""Solving real linear systems AX = B, many at a time.

A kernel takes one array, so it is given the `augmented` matrix [A, B].
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import dynamic_index_in_dim, dynamic_update_index_in_dim

from .basics import epsilon, matmul
from .dispatch import by_size
from .stacks import beside

_LARGEST_ON_CPU = 24  # rows, up to which a loop across the batch beats LAPACK
_DAMPING = 8  # rounding errors, which `solve_damped` adds to the diagonal


def _factor_by_library(augmented: Array) -> tuple[Array, Array]:
    matrix, targets = jnp.split(augmented, [len(augmented)], axis=1)
    return jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False), targets


def _by_library(augmented: Array) -> Array:
    lower, targets = _factor_by_library(augmented)
    return jax.scipy.linalg.cho_solve((lower, True), targets)


def _factor_across_batch(augmented: Array) -> Array:
    """From [A, B] to [Lᵀ, L⁻¹B], a row at a time, which writes far less than elimination does."""

    def factor_row(j: Array, upper: Array) -> Array:
        row = dynamic_index_in_dim(augmented, j, 1, keepdims=False)
        row -= jnp.sum(dynamic_index_in_dim(upper, j, 2) * upper, axis=1)
        row *= jax.lax.rsqrt(dynamic_index_in_dim(row, j, 1))
        return dynamic_update_index_in_dim(upper, row, j, 1)

    return jax.lax.fori_loop(0, augmented.shape[1], factor_row, jnp.zeros_like(augmented))


def _across_batch(augmented: Array) -> Array:
    (batch, n, width), upper = augmented.shape, _factor_across_batch(augmented)

    def substitute(done: Array, solution: Array) -> Array:
        j = n - 1 - done
        row = dynamic_index_in_dim(upper, j, 1, keepdims=False)
        rest = row[:, n:] - jnp.sum(row[:, None, :n] * solution, axis=2)
        return dynamic_update_index_in_dim(solution, rest / dynamic_index_in_dim(row, j, 1), j, 2)

    return jax.lax.fori_loop(0, n, substitute, jnp.zeros((batch, width - n, n), augmented.dtype)).mT


_by_size = functools.partial(
    by_size,
    wins_on_cpu=lambda batch, n: True,
    wins_on_accelerator=lambda n: False,  # which has batched Cholesky and triangular solves
    largest_on_cpu=_LARGEST_ON_CPU,
)
_solve = _by_size(_by_library, _across_batch)
_half_solve = _by_size(
    lambda augmented: jax.scipy.linalg.solve_triangular(*_factor_by_library(augmented), lower=True),
    lambda augmented: _factor_across_batch(augmented)[:, :, augmented.shape[1] :],
)


def half_solve(matrix: Array, targets: Array) -> Array:
    """L⁻¹B, where A = LLᵀ. Not finite unless A is positive definite. Never differentiated."""
    return _half_solve(beside([matrix, targets]))


def solve_definite(matrix: Array, targets: Array) -> Array:
    """A⁻¹B. Not finite unless A is positive definite. Never differentiated."""
    return targets / matrix if matrix.shape[-1] == 1 else _solve(beside([matrix, targets]))


_inverse = by_size(jnp.linalg.inv)


def solve_general(matrix: Array, targets: Array) -> Array:
    """A⁻¹B. Its derivative solves again, which is far more accurate than differentiating A⁻¹."""
    inverse = _inverse(jax.lax.stop_gradient(matrix))
    return jax.lax.custom_linear_solve(
        lambda x: matmul(matrix, x),
        targets,
        solve=lambda _, b: matmul(inverse, b),
        transpose_solve=lambda _, b: matmul(inverse.mT, b),
    )


def solve_damped(matrix: Array, targets: Array) -> Array:
    """`solve_definite` for an A that may be singular, as two equal users make a Hessian."""
    identity = np.eye(matrix.shape[-1], dtype=bool)
    damped = jnp.where(identity, matrix * (1 + _DAMPING * epsilon(matrix)), matrix)
    return solve_definite(damped, targets)
