"""The saddle function and its derivatives in time linear in the users, from N × N matrices.

With many more users than the N antennas of the base station, factoring all their signals at once
would take cubic time. Instead each stream f, a row of Fₖ = LₖᴴHₖ, updates a square root T of
M⁻¹ = TᴴT, as in Potter's square-root filter (see Bierman, "Factorization Methods for Discrete
Sequential Estimation", 1977):

    z = fTᴴ,    W = (1 + |z|²)^(−½),    s = Wz,    T ← (I − sᴴs / (1 + W)) T.

W is the stream's diagonal entry in `whiten_successively`, and sT before the update is its row of
WF. The channels here are white, so M₀ = I.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dcprox_jax._linalg import (
    adjoint,
    all_rows,
    congruence,
    eye,
    gram,
    hermitian,
    matmul,
    squared_norm,
)


class Recursion(NamedTuple):
    """What Newton's equations and the downlink's rates need. The leading axis is the carrier."""

    pivots: Array  # W, for each stream
    resolved: Array  # 1 − W²
    signals: Array  # Fₖ: (carrier, user, stream, N)
    inverses: Array  # Mₖ⁻¹ for each user, or for the last alone if the weights are equal
    interference: Array  # HₖQHₖᴴ, where Q adds up the downlink covariances of the later users
    priced_rows: Array | None = None  # in a downlink, what its limits measure, whitened


class _Stream(NamedTuple):
    gain: Array  # |z|²
    direction: Array  # s
    beam: Array  # sT


def _contract(stream: _Stream, a: Array) -> Array:
    """(I − sᴴs / (1 + W)) A."""
    row, pivot = stream.direction, jax.lax.rsqrt(1 + stream.gain)
    return a - adjoint(row) * (matmul(row, a) * (1 / (1 + pivot)))


def _add_stream(root: Array, signal: Array) -> tuple[Array, _Stream]:
    white = matmul(signal, adjoint(root))
    gain = squared_norm(white, -1)[..., None]
    direction = white * jax.lax.rsqrt(1 + gain)
    stream = _Stream(gain, direction, matmul(direction, root))
    return _contract(stream, root), stream


def decode(
    channels: Array, factors: Array, weights: Array, has_equal_weights: bool
) -> tuple[Array, Array, Array, Recursion]:
    """The uplink's rates, the gradient of their weighted sum as LᴴGL, the rows of WF, and the rest.

    Going back through the users adds up Sₖ, where TₖᴴSₖTₖ = Σ over j > k of wⱼ(Mⱼ₋₁⁻¹ − Mⱼ⁻¹). That
    is the later users' downlink covariance, and Gₖ = HₖTₖᴴ(wₖI − Sₖ)TₖHₖᴴ.
    """
    signals = matmul(adjoint(factors), channels)
    # Adding zeros gives the scans' first value the shape and the sharding of the later ones.
    identity = eye(channels, 1) + 0 * matmul(adjoint(signals[:, 0]), signals[:, 0])

    def add_user(root: Array, rows: Array) -> tuple[Array, tuple[Array, _Stream]]:
        root, streams = jax.lax.scan(_add_stream, root, rows)
        return root, (root, streams)

    def remove_user(later: Array, user: tuple[Array, _Stream]) -> tuple[Array, Array]:
        weight, streams = user

        def remove_stream(later: Array, stream: _Stream) -> tuple[Array, None]:
            earlier = _contract(stream, adjoint(_contract(stream, later)))
            return earlier + weight * gram(adjoint(stream.direction)), None

        return jax.lax.scan(remove_stream, later, streams, reverse=True)[0], later

    # The scans run over users and then streams, and take a 1 × N row for each carrier.
    rows = jnp.moveaxis(signals, 0, 2)[..., None, :]
    roots, streams = jax.lax.scan(add_user, identity, rows)[1]
    _, later = jax.lax.scan(remove_user, 0 * identity, (weights, streams), reverse=True)
    roots, later = roots.swapaxes(0, 1), later.swapaxes(0, 1)
    gains, beams = (
        all_rows(jnp.moveaxis(a[..., 0, :], 2, 0)) for a in (streams.gain, streams.beam)
    )

    white = matmul(channels, adjoint(roots))
    interference = hermitian(congruence(white, later))
    gradient = congruence(adjoint(factors), weights[:, None, None] * gram(white) - interference)
    rates = jnp.sum(jnp.log1p(gains).reshape(signals.shape[:3]), axis=(0, 2))
    rest = Recursion(
        pivots=jax.lax.rsqrt(1 + gains[..., 0]),
        resolved=(gains / (1 + gains))[..., 0],
        signals=signals,
        inverses=gram(adjoint(roots[:, -1:] if has_equal_weights else roots)),
        interference=interference,
    )
    return rates, gradient, beams, rest
