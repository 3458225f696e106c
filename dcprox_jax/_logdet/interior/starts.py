"""Where a path begins, and how strong its first barrier is."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._linalg import epsilon, eye, hermitian

from ..conic.blocks import Blocks
from ..conic.geometry import Frame, Geometry

# The first barrier, as a share of the objective. A large one would lead every start to one minimum.
_FROM_CENTRE, _FROM_CORNER, _FROM_GIVEN = 0.4, 0.03, 1e-4
_ON, _OFF = 0.9, 1e-3  # a corner's eigenvalues, relative to the frame
_LEAST_SLACK = 0.05


def scattered(blocks: Blocks, index: Array) -> Array:
    """A Hermitian matrix from a Kronecker sequence, which compiles to far less than random bits."""
    real = np.finfo(blocks.dtype).dtype
    steps, origins = np.random.default_rng(0).random((2, blocks.unknowns)).astype(real)
    return blocks.matrix((origins + index.astype(real) * steps) % 1 - 0.5)


def start_at(
    geometry: Geometry, index: Array | None, given: Array | None, is_given: Array | bool = True
) -> tuple[Frame, Array]:
    """A strictly positive start, and its first barrier as a share of the objective.

    Start 0, or None, is near the matrix `given`, or else half the frame. The others are near
    corners: scattered eigenvectors, each with almost all or almost none of the frame's power.
    """
    frame, blocks = geometry.frame, geometry.form.blocks
    is_first = True if index is None else index == 0
    is_given &= is_first & (given is not None)
    matrix, least = eye(frame.factor) / 2, epsilon(frame.factor) ** 0.65
    if given is not None:
        matrix = jnp.where(is_given, geometry.relative(hermitian(given)), matrix)
    size = jnp.maximum(jnp.max(jnp.abs(matrix)), epsilon(matrix))
    matrix /= size
    if index is not None:
        matrix = jnp.where(is_first, matrix, scattered(blocks, index))
    values, _, frame = frame.diagonalise(blocks, matrix)
    values = jnp.where(
        is_first, size * jnp.maximum(values, least), jnp.where(values > 0, _ON, _OFF)
    )
    frame = frame._replace(factor=frame.factor * jnp.sqrt(values))
    share = jnp.where(is_given, _FROM_GIVEN, jnp.where(is_first, _FROM_CENTRE, _FROM_CORNER))
    return geometry.complete(frame, jnp.where(is_given, least, _LEAST_SLACK)), share
