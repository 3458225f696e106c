"""Solving real linear systems, many at a time."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import dynamic_index_in_dim, dynamic_update_index_in_dim

from .basics import epsilon, matmul
from .dispatch import by_size
from .stacks import beside

_LARGEST_ON_CPU = 24


def _factor_by_library(table: Array) -> tuple[Array, Array]:
    matrix, targets = jnp.split(table, [len(table)], axis=1)
    return jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False), targets


def _by_library(table: Array) -> Array:
    lower, targets = _factor_by_library(table)
    return jax.scipy.linalg.cho_solve((lower, True), targets)


def _factor_across_batch(table: Array) -> Array:
    """From [A, B] to [Lᵀ, L⁻¹B], a row at a time, which writes far less than elimination does."""

    def factor_row(j: Array, upper: Array) -> Array:
        row = dynamic_index_in_dim(table, j, 1, keepdims=False)
        row -= jnp.sum(dynamic_index_in_dim(upper, j, 2) * upper, axis=1)
        row *= jax.lax.rsqrt(dynamic_index_in_dim(row, j, 1))
        return dynamic_update_index_in_dim(upper, row, j, 1)

    return jax.lax.fori_loop(0, table.shape[1], factor_row, jnp.zeros_like(table))


def _across_batch(table: Array) -> Array:
    (batch, n, width), upper = table.shape, _factor_across_batch(table)

    def substitute(done: Array, solution: Array) -> Array:
        j = n - 1 - done
        row = dynamic_index_in_dim(upper, j, 1, keepdims=False)
        rest = row[:, n:] - jnp.sum(row[:, None, :n] * solution, axis=2)
        return dynamic_update_index_in_dim(solution, rest / dynamic_index_in_dim(row, j, 1), j, 2)

    return jax.lax.fori_loop(0, n, substitute, jnp.zeros((batch, width - n, n), table.dtype)).mT


_by_size = functools.partial(
    by_size,
    wins_on_cpu=lambda batch, n: True,
    wins_on_accelerator=lambda n: False,  # which has batched Cholesky and triangular solves
    largest_on_cpu=_LARGEST_ON_CPU,
)
_solve = _by_size(_by_library, _across_batch)
_half_solve = _by_size(
    lambda table: jax.scipy.linalg.solve_triangular(*_factor_by_library(table), lower=True),
    lambda table: _factor_across_batch(table)[:, :, table.shape[1] :],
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


_DAMPING = 8  # rounding errors added to the diagonal, since twin users make the Hessian singular


def solve_damped(matrix: Array, targets: Array) -> Array:
    identity = np.eye(matrix.shape[-1], dtype=bool)
    damped = jnp.where(identity, matrix * (1 + _DAMPING * epsilon(matrix)), matrix)
    return solve_definite(damped, targets)
