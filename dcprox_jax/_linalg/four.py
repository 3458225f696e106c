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

_MAX_ROUNDS = 36
_OFF_DIAGONAL = ~np.eye(2, dtype=bool)[..., None]


class _State(NamedTuple):
    rounds: Array
    diagonal: Array  # [pair, member]
    pivots: Array  # [pair]: the entry inside it
    between: Array  # [member of the first pair, member of the second]
    vectors: Array  # [row, pair, member]


def _squared(a: Array) -> Array:
    return jnp.real(a) ** 2 + jnp.imag(a) ** 2


def _table(rows: list[list[int]], like: Array) -> np.ndarray:
    """A 2×2 pattern for each pair. The second pair's members change places."""
    pattern = np.array(rows, jnp.finfo(like.dtype).dtype)
    return np.stack([pattern, pattern[:, ::-1]])[..., None]


def _play_round(state: _State) -> _State:
    rounds, diagonal, pivots, between, vectors = state
    half_gap, size = (diagonal[:, 1] - diagonal[:, 0]) / 2, _squared(pivots)
    far = jnp.sqrt(half_gap**2 + size)
    slope = 1 / jnp.where(half_gap < 0, half_gap - far, half_gap + far)
    slope = jnp.where(size > (epsilon(size) / 2) ** 2, slope, 0)
    cosine = jax.lax.rsqrt(1 + slope**2 * size)[:, None, None]
    sine = cosine * slope[:, None, None]
    turn = cosine * _table([[1, 0], [0, 1]], size)
    turn += sine * jnp.real(pivots)[:, None, None] * _table([[0, 1], [-1, 0]], size)
    if jnp.iscomplexobj(pivots):
        twist = sine * jnp.imag(pivots)[:, None, None] * _table([[0, 1], [1, 0]], size)
        turn = jax.lax.complex(turn, twist)

    diagonal += (slope * size)[:, None] * np.array([[-1], [1]], size.dtype)
    between = between[:, :1] * turn[1, 0] + between[:, 1:] * turn[1, 1]
    back = jnp.conj(turn[0, :, :, None])
    between = back[0] * between[0] + back[1] * between[1]
    mirrored = jnp.where(np.array([False, True])[:, None, None], jnp.conj(between), between)
    turn = turn.transpose(1, 2, 0, 3)
    return _State(
        rounds + 1,
        jnp.stack([diagonal[0], diagonal[1, ::-1]], axis=1),
        jnp.stack([between[0, 0], between[1, 1]]),
        jnp.where(_OFF_DIAGONAL, mirrored, 0),
        vectors[:, None, :, 0] * turn[0] + vectors[:, None, :, 1] * turn[1],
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
        jnp.int32(0),
        jnp.stack([jnp.real(a[i, i]) for i in range(4)]).reshape(2, 2, batch),
        jnp.stack([a[0, 1], a[2, 3]]),
        a[:2, 2:],
        jnp.broadcast_to(jnp.eye(4, dtype=a.dtype).reshape(4, 2, 2, 1), (4, 2, 2, batch)),
    )
    end = jax.lax.while_loop(_unfinished, _play_round, varying_alike(start))
    values, vectors = end.diagonal.reshape(4, batch) * scale, end.vectors.reshape(4, 4, batch)
    return values[:n].T, jnp.moveaxis(vectors[:n, :n], -1, 0)
