"""Eigendecompositions of many 3×3 or 4×4 matrices, three times as fast as LAPACK's on a CPU.

Jacobi's method, with the batch on the last axis so that it vectorises. The indices form two pairs.
A round zeroes the entry inside each pair, then regroups them so that every three rounds all pairs
meet and the order comes back. No matrix's result depends on the others in its batch.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._runtime.sharding import varying_alike

from .basics import epsilon
from .small import jacobi_rotation

_MAX_ROUNDS = 36
_OFF_DIAGONAL = ~np.eye(2, dtype=bool)[..., None]


class _State(NamedTuple):
    """A rotated matrix [[A₀, B], [Bᴴ, A₁]] of 2×2 blocks. Every array ends in the batch axis."""

    rounds: Array
    diagonal: Array  # (2, 2): the diagonals of A₀ and of A₁
    pivots: Array  # (2,): their off-diagonal entries, which the next round zeroes
    between: Array  # (2, 2): B
    vectors: Array  # (4, 2, 2): the product of the rotations so far, with its columns in pairs


def _squared(a: Array) -> Array:
    return jnp.real(a) ** 2 + jnp.imag(a) ** 2


def _pattern(rows: list[list[int]], like: Array) -> np.ndarray:
    """A 2×2 pattern for each pair. The second pair's members change places."""
    pattern = np.array(rows, jnp.finfo(like.dtype).dtype)
    return np.stack([pattern, pattern[:, ::-1]])[..., None]


def _round(state: _State) -> _State:
    diagonal, pivots, between, vectors = state.diagonal, state.pivots, state.between, state.vectors
    size = _squared(pivots)
    slope, cosine = jacobi_rotation(diagonal[:, 0], diagonal[:, 1], size)
    cosine = cosine[:, None, None]
    sine = cosine * slope[:, None, None]
    rotation = cosine * _pattern([[1, 0], [0, 1]], size)
    rotation += sine * jnp.real(pivots)[:, None, None] * _pattern([[0, 1], [-1, 0]], size)
    if jnp.iscomplexobj(pivots):
        imaginary = sine * jnp.imag(pivots)[:, None, None] * _pattern([[0, 1], [1, 0]], size)
        rotation = jax.lax.complex(rotation, imaginary)

    # B becomes J₀ᴴBJ₁, where Jₚ is the rotation of pair p.
    diagonal += (slope * size)[:, None] * np.array([[-1], [1]], size.dtype)
    between = between[:, :1] * rotation[1, 0] + between[:, 1:] * rotation[1, 1]
    back = jnp.conj(rotation[0, :, :, None])
    between = back[0] * between[0] + back[1] * between[1]
    mirrored = jnp.where(np.array([False, True])[:, None, None], jnp.conj(between), between)
    rotation = rotation.transpose(1, 2, 0, 3)
    # The new pairs each take one index from each old pair, so the diagonal of B gives the pivots.
    return _State(
        rounds=state.rounds + 1,
        diagonal=jnp.stack([diagonal[0], diagonal[1, ::-1]], axis=1),
        pivots=jnp.stack([between[0, 0], between[1, 1]]),
        between=jnp.where(_OFF_DIAGONAL, mirrored, 0),
        vectors=vectors[:, None, :, 0] * rotation[0] + vectors[:, None, :, 1] * rotation[1],
    )


def _unfinished(state: _State) -> Array:
    entries = [*state.pivots, *state.between[0], *state.between[1]]
    large = [_squared(entry) > (epsilon(entry) / 2) ** 2 for entry in entries]
    return (state.rounds < _MAX_ROUNDS) & ((state.rounds % 3 != 0) | jnp.any(sum(large) > 0))


def eigh(a: Array) -> tuple[Array, Array]:
    """Eigenvalues, in no order, and eigenvectors. The batch is on the first axis."""
    batch, n, _ = a.shape
    a = jnp.moveaxis(jnp.pad(a, ((0, 0), (0, 4 - n), (0, 4 - n))), 0, -1)
    scale = jnp.max(jnp.abs(jnp.real(a)) + jnp.abs(jnp.imag(a)), axis=(0, 1))
    a *= 1 / jnp.maximum(scale, jnp.finfo(a.dtype).tiny)
    start = _State(
        rounds=jnp.int32(0),
        diagonal=jnp.stack([jnp.real(a[i, i]) for i in range(4)]).reshape(2, 2, batch),
        pivots=jnp.stack([a[0, 1], a[2, 3]]),
        between=a[:2, 2:],
        vectors=jnp.broadcast_to(jnp.eye(4, dtype=a.dtype).reshape(4, 2, 2, 1), (4, 2, 2, batch)),
    )
    end = jax.lax.while_loop(_unfinished, _round, varying_alike(start))
    values, vectors = end.diagonal.reshape(4, batch) * scale, end.vectors.reshape(4, 4, batch)
    return values[:n].T, jnp.moveaxis(vectors[:n, :n], -1, 0)
