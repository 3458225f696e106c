"""Scaling every limit to 1, whatever its units, and even if it is zero."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dcprox_jax._linalg import diagonal_matrix, epsilon, squared_norm


@jax.custom_jvp
def amplitude(power: Array) -> Array:
    """The square root. Its square has the right derivative, 1, at zero too."""
    return jnp.sqrt(power)


@amplitude.defjvp
def _amplitude_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Zero becomes a number whose square underflows, and the infinite slope a finite one to match.
    (power,), speck = primals, float(jnp.finfo(primals[0].dtype).tiny) ** 0.6
    root = jnp.where(power > 0, jnp.sqrt(jnp.where(power > 0, power, 1)), speck)
    return root, tangents[0] / (2 * root)


def quotient(a: Array, b: Array) -> Array:
    """a / b, with a derivative that does not square b and so overflow."""
    unit = 1 / jax.lax.stop_gradient(b)
    return (a * unit) / (b * unit)


def zero_where(is_zero: Array, a: Array) -> Array:
    """Set some values to zero, and keep their derivatives."""
    return jnp.where(is_zero, a - jax.lax.stop_gradient(a), a)


class Budget(NamedTuple):
    """Limits on the powers of some sources: the base station's antennas, or the users.

    A limit of zero is raised until it adds a rounding error to a received amplitude. The rate is
    linear in the power there, so that problem has the slopes of the true one.
    """

    limits: dict[str, Array]  # so raised
    shares: dict[str, Array]  # the part of each limit that a source at its full power takes
    scales: Array  # the most power that each source can have, with the limits raised
    caps: Array  # and as they were given
    raised_gain: Array  # the most that raising them adds to the squared norm of the scaled channels

    @property
    def coefficients(self) -> Array:
        """The shares, with a row for each limit in the order of their names."""
        rows = [
            diagonal_matrix(share) if self.limits[name].ndim else share[None]
            for name, share in sorted(self.shares.items())
        ]
        return jnp.concatenate(rows) if rows else self.scales[None][:0]

    def is_silent(self, channels: Array) -> Array:
        """Whether these scaled channels carry nothing but what raising the limits added."""
        return jnp.any(self.caps == 0) & (squared_norm(channels) <= 2 * self.raised_gain)

    def split(self, prices: Array) -> dict[str, Array]:
        """The derivatives of the rate in the limits, from the prices of the scaled ones."""
        named, start = {}, 0
        for name, limit in sorted(self.limits.items()):
            named[name] = quotient(prices[start : start + limit.size].reshape(limit.shape), limit)
            start += limit.size
        return named


def budget(limits: Mapping[str, Array], sources: int, channels: Array) -> Budget:
    """Each limit is a number for all the sources together, or a vector with one for each."""
    if not limits:
        ones = jnp.ones(sources, channels.real.dtype)
        return Budget({}, {}, ones, ones, 0 * ones[0])
    given = [jnp.broadcast_to(limit, sources) for _, limit in sorted(limits.items())]
    fixed, gain = jax.lax.stop_gradient((jnp.stack(given), squared_norm(channels)))
    least = jnp.min(jnp.where(fixed > 0, fixed, jnp.inf))
    floor = epsilon(gain) ** 2 * jnp.minimum(least, 1 / jnp.where(gain > 0, gain, 1))
    raised = {name: a + jnp.where(a > 0, 0, floor) for name, a in sorted(limits.items())}
    caps = given[0] if len(given) == 1 else jnp.minimum(*given)
    scales = caps + jnp.where(caps > 0, 0, floor)
    shares = {name: quotient(scales, a) for name, a in raised.items()}
    return Budget(raised, shares, scales, caps, floor * gain)


def unspent(limits: Mapping[str, Array], powers: Array, tol: Array) -> dict[str, Array]:
    """What these powers of the sources leave of each limit.

    An interior-point method stops just short of a binding limit, so a share below √tol is zero.
    """
    left = {name: a - (powers if a.ndim else jnp.sum(powers)) for name, a in limits.items()}
    return {name: jnp.where(a > jnp.sqrt(tol) * limits[name], a, 0) for name, a in left.items()}
