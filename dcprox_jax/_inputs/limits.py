"""Power limits: scaling each to 1, and the one treatment of a limit of zero.

The solvers work with Q = p·Z under a unit limit on Z, so the channel becomes √p·H. At p = 0 that
loses the optimal Z, and √p has no derivative. So a zero limit is raised to a floor at which the
rate is still linear in the power, and that problem is solved. `zero_where` then sets its results to
zero and keeps their derivatives, which are the one-sided derivatives of the true problem.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._linalg import epsilon, eye, squared_norm


@jax.custom_jvp
def amplitude(power: Array) -> Array:
    """The square root. Its square has the right derivative, 1, at zero too."""
    return jnp.sqrt(power)


@amplitude.defjvp
def _amplitude_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Zero becomes a number whose square underflows, and the infinite slope a finite one to match.
    (power,) = primals
    root_of_zero = float(jnp.finfo(power.dtype).tiny) ** 0.6
    root = jnp.where(power > 0, jnp.sqrt(jnp.where(power > 0, power, 1)), root_of_zero)
    return root, tangents[0] / (2 * root)


def quotient(a: Array, b: Array) -> Array:
    """a / b, with a derivative that does not square b and so overflow."""
    unit = 1 / jax.lax.stop_gradient(b)
    return (a * unit) / (b * unit)


def zero_where(is_zero: Array, a: Array) -> Array:
    """Set some values to zero, and keep their derivatives."""
    return jnp.where(is_zero, a - jax.lax.stop_gradient(a), a)


def constant_where(is_constant: Array, a: Array) -> Array:
    """Keep some values, and set their derivatives to zero."""
    return jnp.where(is_constant, jax.lax.stop_gradient(a), a)


def _floor(gain: Array, snr: float, ceiling: Array | float = np.inf) -> Array:
    """The power that gives this SNR at the gain ‖H‖², but at most `snr` × `ceiling`."""
    return snr * jnp.minimum(ceiling, 1 / jnp.where(gain > 0, gain, 1))


def raised_if_zero(limit: Array, channels: Array) -> tuple[Array, Array]:
    """A power, a vector of powers or a matrix cap, raised if it is all zero; and whether it was.

    This is for the solvers that form I + HQHᴴ, and so have an absolute error of ε in each rate. An
    SNR of √ε makes that error as small as the one from the rate's curvature.
    """
    gain, is_zero = squared_norm(jax.lax.stop_gradient(channels)), jnp.all(limit == 0)
    floor = jnp.where(is_zero, _floor(gain, epsilon(gain) ** 0.5), 0)
    return limit + (floor * eye(limit) if limit.ndim == 2 else floor), is_zero


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PowerLimits:
    """Limits on the powers of some sources: the transmit antennas, or the users of an uplink.

    Each is one number for all the sources together, or a vector with one for each. The exception is
    "station_power", whose entries each cover the next few sources, as `stations` counts them.
    """

    by_name: dict[str, Array]
    stations: tuple[int, ...] = dataclasses.field(default=(), metadata={"static": True})

    def replaced(self, by_name: dict[str, Array]) -> "PowerLimits":
        return PowerLimits(by_name, self.stations)

    def covers(self, name: str, sources: int) -> np.ndarray:
        """Booleans (limit, source): which sources each number of this limit covers."""
        if name == "station_power":
            return np.eye(len(self.stations), dtype=bool).repeat(self.stations, axis=1)
        return (
            np.eye(sources, dtype=bool) if self.by_name[name].ndim else np.ones((1, sources), bool)
        )

    def at_sources(self, name: str, sources: int) -> Array:
        """The number that covers each source."""
        if name == "station_power":
            return self.by_name[name][np.arange(len(self.stations)).repeat(self.stations)]
        return jnp.broadcast_to(self.by_name[name], sources)

    def used(self, name: str, powers: Array) -> Array:
        """What these powers of the sources add up to, in the shape of the limit."""
        if name == "station_power":
            return jnp.sum(jnp.where(self.covers(name, len(powers)), powers, 0), axis=1)
        return powers if self.by_name[name].ndim else jnp.sum(powers)

    def unspent(self, powers: Array, tol: Array) -> "PowerLimits":
        """What these powers of the sources leave of each limit.

        An interior-point method stops just short of a binding limit, so a share below √tol is zero.
        """
        left = {name: limit - self.used(name, powers) for name, limit in self.by_name.items()}
        least = {name: jnp.sqrt(tol) * limit for name, limit in self.by_name.items()}
        return self.replaced({name: jnp.where(a > least[name], a, 0) for name, a in left.items()})


class Budget(NamedTuple):
    """Power limits in the units in which each is 1, and each source's most power is 1 too.

    A limit of zero may stand beside positive ones here. So it is raised only to an SNR of ε², where
    it adds a rounding error to a received amplitude. A solver that uses this must be accurate at
    any SNR, however low.
    """

    limits: PowerLimits  # with each zero raised
    shares: dict[str, Array]  # the part of each limit that a source at its full power takes
    scales: Array  # the most power that each source can have, with the limits raised
    caps: Array  # the same, with the limits as they were given
    raised_gain: Array  # the most that raising them adds to the squared norm of the scaled channels

    @property
    def coefficients(self) -> Array:
        """(limit, source): the shares, with the limits in the order of their names."""
        rows = [
            jnp.where(self.limits.covers(name, len(share)), share, 0)
            for name, share in sorted(self.shares.items())
        ]
        return jnp.concatenate(rows) if rows else self.scales[None][:0]

    def is_silent(self, channels: Array) -> Array:
        """Whether these scaled channels carry nothing but what raising the limits added."""
        return jnp.any(self.caps == 0) & (squared_norm(channels) <= 2 * self.raised_gain)

    def split(self, prices: Array) -> dict[str, Array]:
        """The derivatives of the rate in the limits, from the prices of the scaled ones."""
        named, start = {}, 0
        for name, limit in sorted(self.limits.by_name.items()):
            named[name] = quotient(prices[start : start + limit.size].reshape(limit.shape), limit)
            start += limit.size
        return named


def budget(limits: PowerLimits, sources: int, channels: Array) -> Budget:
    """Scale the limits on this many sources. `channels`, of any shape, only set the floor."""
    if not limits.by_name:
        ones = jnp.ones(sources, channels.real.dtype)
        return Budget(limits, {}, ones, ones, 0 * ones[0])
    given = [limits.at_sources(name, sources) for name in sorted(limits.by_name)]
    fixed, gain = jax.lax.stop_gradient((jnp.stack(given), squared_norm(channels)))
    least = jnp.min(jnp.where(fixed > 0, fixed, jnp.inf))
    floor = _floor(gain, epsilon(gain) ** 2, least)
    raised = limits.replaced({k: a + jnp.where(a > 0, 0, floor) for k, a in limits.by_name.items()})
    caps = functools.reduce(jnp.minimum, given)
    scales = caps + jnp.where(caps > 0, 0, floor)
    shares = {name: quotient(scales, raised.at_sources(name, sources)) for name in raised.by_name}
    return Budget(raised, shares, scales, caps, floor * gain)
