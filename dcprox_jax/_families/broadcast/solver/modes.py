"""Starting points for broadcast problems, from the modes that solve λ = 1.

In the basis that diagonalises I + G₁ and I + G₂ the problem is nearly one scalar problem for each
mode. That is exact for λ = 1 and for commuting gains, and nearly so at high SNR.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dcprox_jax._linalg import adjoint, cut_row, eigh, eye, gram, matmul, row_whitener, squared_norm
from dcprox_jax._logdet.standard.sets import Point


class Modes(NamedTuple):
    """The generalised eigenvectors t of (I + G₁, I + G₂), where Gₖ = HₖᴴHₖ."""

    directions: Array  # (n, n), with unit columns
    gain1: Array  # (n,), ‖H₁t‖²
    gain2: Array  # (n,), ‖H₂t‖²

    def cost(self, weight1: Array | float, weight2: Array, power: Array) -> Array:
        """weight1 log(1 + g₁z) + weight2 log(1 + g₂z), with the modes on the last axis."""
        return weight1 * jnp.log1p(self.gain1 * power) + weight2 * jnp.log1p(self.gain2 * power)

    def stationary_point(self, weight1: Array | float, weight2: Array) -> Array:
        """Where `cost` is stationary, clipped to [0, 1]."""
        slope = weight1 * self.gain1 + weight2 * self.gain2
        power = -slope / ((weight1 + weight2) * self.gain1 * self.gain2)
        return jnp.clip(jnp.nan_to_num(power), 0, 1)

    def point(self, shares: Array) -> Point:
        """The point that splits each mode between the blocks as `shares`, of shape (K, n), says."""
        count, n = shares.shape
        # A Householder reflection for each mode, whose first row is minus the roots of its shares.
        normal = jnp.sqrt(shares).at[0].add(1)
        reflection = (
            jnp.eye(count, dtype=shares.dtype)[..., None] - normal[:, None] * normal / normal[0]
        )
        columns = reflection[:, None] * eye(self.directions)[None, :, None]
        columns = columns.at[0].set(self.directions[:, None] * reflection[0])
        # Orthonormal columns make the top rows feasible.
        columns = columns.reshape(count * n, count * n)
        w, _ = row_whitener(adjoint(columns))
        return (cut_row(matmul(columns[:n], adjoint(w)), count)[None],)


def joint_eigenvectors(h1: Array, h2: Array) -> tuple[Array, Array, Array]:
    """W with W(2I + G₁ + G₂)Wᴴ = I, and the eigenvalues and eigenvectors of W(G₁ − G₂)Wᴴ."""
    w, _ = row_whitener(jnp.hstack([2**0.5 * eye(h1, 1), adjoint(h1), adjoint(h2)]))
    return w, *eigh(gram(matmul(w, adjoint(h1))) - gram(matmul(w, adjoint(h2))))


def modes_of(h1: Array, h2: Array) -> Modes:
    w, _, vectors = joint_eigenvectors(h1, h2)
    directions = matmul(adjoint(w), vectors)
    directions *= 1 / jnp.sqrt(squared_norm(directions, 0))
    return Modes(
        directions, squared_norm(matmul(h1, directions), 0), squared_norm(matmul(h2, directions), 0)
    )
