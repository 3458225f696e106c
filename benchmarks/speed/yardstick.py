"""A bare solver for the private problem, to measure against: no checks, safeguards or derivatives.

It ascends the dual by channel enhancement (docs/how/proofs.md) until the duality gap closes. One
implementation runs in NumPy and in JAX. The cap must be a multiple of the identity.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

GAP = 1e-8


def _ascend(xp: Any, gains: Any, enhanced: Any, lam: float) -> tuple[Any, Any]:
    """The second receiver's next enhanced gain, and the relative duality gap there."""
    inverse, identity = xp.linalg.inv, xp.eye(enhanced.shape[-1])

    def logdet(a: Any) -> Any:
        return xp.linalg.slogdet(a).logabsdet

    def spectral(vectors: Any, values: Any) -> Any:
        return (vectors * values[..., None, :]) @ vectors.conj().mT

    def pencil(a: Any, b: Any) -> tuple[Any, Any, Any]:
        """A's share of A + B in each common mode, the modes, and their dual basis."""
        root = xp.linalg.cholesky(a + b)
        whiten = inverse(root)
        shares, turn = xp.linalg.eigh(whiten @ a @ whiten.conj().mT)
        return shares, root @ turn, whiten.conj().mT @ turn

    def saturated(gain: Any) -> Any:
        return identity - inverse(identity + gain)

    shares, modes, duals = pencil(gains[0], lam * enhanced)
    louder = xp.maximum(shares, 1 - shares)
    first = saturated(spectral(modes, louder))
    cap_shares, cap_modes, _ = pencil(saturated(gains[1]), first / lam)
    second = spectral(cap_modes, xp.maximum(cap_shares, 1 - cap_shares))
    bound = (
        lam * (logdet(identity + gains[1]) - logdet(first))
        + (lam - 1) * logdet(first - second)
        + logdet(second)
        + logdet(identity - first)
        + len(identity) * (lam * np.log(lam) - (lam - 1) * np.log(lam - 1))
    )
    powers, beams = xp.linalg.eigh(spectral(duals, 1 / (1 - shares) - 1 / louder))
    z = spectral(beams, xp.clip(powers * lam / (lam - 1), 0, 1))
    value = lam * logdet(identity + gains[1] @ z) - logdet(identity + gains[0] @ z)
    return inverse(identity - second) - identity, (value - bound) / xp.maximum(abs(value), 1)


def in_numpy(cap: np.ndarray, lam: float) -> Callable[[Any], Any]:
    """A function from a batch of channel pairs to whether each gap closed."""

    def solve(h: np.ndarray) -> np.ndarray:
        gains = cap[0, 0] * h.conj().mT @ h
        enhanced, gaps = gains[1].copy(), np.full(h.shape[1], np.inf)
        while (rows := gaps > GAP).any():
            enhanced[rows], gaps[rows] = _ascend(np, gains[:, rows], enhanced[rows], lam)
        return gaps <= GAP

    return solve


def in_jax(cap: np.ndarray, lam: float) -> Callable[[Any], Any]:
    """The same for one pair. Its first call is the compile unit."""

    @jax.jit
    def solve(h: jax.Array) -> jax.Array:
        gains = cap[0, 0] * h.conj().mT @ h
        _, gap = jax.lax.while_loop(
            lambda state: state[1] > GAP,
            lambda state: _ascend(jnp, gains, state[0], lam),
            (gains[1], jnp.inf),
        )
        return gap <= GAP

    return solve
