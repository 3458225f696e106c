"""The downlink with linear precoders, in which each user hears all the others."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._families.rates import Reception, receive
from dcprox_jax._inputs.link import Link
from dcprox_jax._linalg import matmul, squared_norm
from dcprox_jax._runtime.compile import Workload

from .utility import WeightedSum


class Point(NamedTuple):
    """The variables of the dual uplink."""

    combiners: Array  # C: (carrier, user, stream, rx)
    prices: Array  # q: (limit,)


class LocalMaximum(NamedTuple):
    """`point` is scaled so that its prices are the value's derivatives in the limits."""

    point: Point
    slopes: Array  # (user,): of the value in the rates
    value: Array
    rates: Array  # (user,)
    beams: Array
    is_stationary: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LinearDownlink:
    """Every limit is scaled to 1, and the noise too.

    Beams have the axes (carrier, user, stream, tx): each row is a precoding vector's conjugate.
    There are as many streams as a user has antennas.
    """

    channels: Array  # (carrier, user, rx, tx)
    utility: WeightedSum
    coefficients: Array  # (limit, tx): each limit is this weighted sum of the antennas' powers
    serving: Array | None  # booleans (user, tx), unless every antenna serves every user
    cluster_size: int = dataclasses.field(metadata={"static": True})  # antennas of a user, at most
    streams: tuple[int, ...] | None = dataclasses.field(metadata={"static": True})  # at most

    @property
    def is_allowed(self) -> np.ndarray:
        """Booleans (user, stream, 1): the streams that may be sent."""
        _, users, streams, _ = self.channels.shape
        return (np.arange(streams) < np.array(self.streams or [streams] * users)[:, None])[
            ..., None
        ]

    def silence(self) -> LocalMaximum:
        """No beams, and no claim that this is stationary: the state before any search."""
        carriers, users, streams, _ = self.channels.shape
        prices = jnp.ones_like(self.coefficients[:, 0])
        combiners = jnp.zeros((carriers, users, streams, streams), self.channels.dtype)
        rates = jnp.zeros(users, prices.dtype)
        return LocalMaximum(
            point=Point(combiners, prices),
            slopes=rates,
            value=rates[0],
            rates=rates,
            beams=jnp.zeros_like(self.channels),
            is_stationary=jnp.bool_(False),
        )

    def on_serving_antennas(self, a: Array) -> Array:
        return a if self.serving is None else jnp.where(self.serving[:, None], a, 0)

    def receive(self, beams: Array) -> Reception:
        return receive(self.channels, beams, ~np.eye(beams.shape[1], dtype=bool))

    def usage(self, beams: Array) -> Array:
        """Of each limit: (carrier, user, limit)."""
        return matmul(squared_norm(beams, 2), self.coefficients.T)

    def within_limits(self, beams: Array) -> Array:
        """The beams scaled together, so that they just meet the tightest limit."""
        worst = jnp.max(jnp.sum(self.usage(beams), axis=(0, 1)))
        return beams * jax.lax.rsqrt(jnp.where(worst > 0, worst, 1))


def workload(link: Link, cost: float, cluster_size: int = 0) -> Workload:
    carriers, users, rx, tx = link.shape
    streams = min(rx, tx)
    rows = users * streams
    numbers = max(rows * (rows + tx), users * cluster_size * (cluster_size + rows))
    size = max(rows, cluster_size or min(tx, 2 * rows))
    return Workload(size, max(carriers * numbers // 8, 1), 4 * streams * cost, streams)
