"""A bound on the least power for any users: what each would need if it had no interference."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._linalg import eigh, epsilon, gram, ranks


def least_cost(channels: Array, streams: np.ndarray, targets: Array) -> Array:
    """The sum over the users of their least powers for these rates in nats, by water-filling.

    `channels` are (carrier, user, rx, tx), and zero where an antenna may not send to a user. User k
    has at most `streams[k]` on each carrier. With gains g, the rate at the water level w is
    Σ max(log wg, 0), which is the largest over m of that sum over the m strongest modes. So the
    level for a given rate is the smallest of those that the m strongest modes would need.
    """
    gains, eps = eigh(gram(channels))[0], epsilon(targets)
    # Raising each gain by its rounding error keeps this a bound.
    gains = jnp.maximum(gains, 0) + 8 * eps * jnp.max(gains, axis=-1, keepdims=True)
    gains = jnp.where(ranks(gains) < streams[:, None], gains, 0)
    gains = -jnp.sort(-gains.swapaxes(0, 1).reshape(len(targets), -1))  # (user, mode)
    logs = jnp.log(gains / gains[:, :1])
    counts = jnp.arange(1, logs.shape[1] + 1, dtype=logs.dtype)
    levels = jnp.min((targets[:, None] - jnp.cumsum(logs, axis=1)) / counts, axis=1, keepdims=True)
    powers = jnp.sum(jnp.where(levels + logs > 0, jnp.expm1(levels + logs) / gains, 0), axis=1)
    powers = jnp.where(gains[:, 0] > 0, powers * (1 - 8 * eps * (1 + levels[:, 0])), jnp.inf)
    return jnp.sum(jnp.where(targets > 0, powers, 0))
