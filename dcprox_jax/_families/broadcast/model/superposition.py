"""The rates of a common message that is superposed on two private ones.

The private messages have the covariances X and Y, and the common one C − X − Y. Pairs are in the
order of the receivers' weights, (other, favoured), and X is the other receiver's. `channels` is
(2, rx, n), and rates are log-determinants.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dcprox_jax._families.rates import information


def superposed_rates(channels: Array, inner: Array, outer: Array) -> Array:
    """I₁(inner) and I₂(outer) − I₂(inner), where Iₖ(Q) = logdet(I + HₖQHₖᴴ).

    The first receiver gets the covariance `inner` free of interference, and the second the rest of
    `outer`.
    """
    first, second = channels
    rates = [information(first, inner), information(second, outer) - information(second, inner)]
    return jnp.where(jnp.stack(rates) < 0, 0, jnp.stack(rates))  # `maximum` halves the slope at 0


def common_rates(channels: Array, outer: Array, total: Array) -> Array:
    """The rate at which each receiver can decode what `total` adds to the covariance `outer`."""
    rates = [information(h, total) - information(h, outer) for h in channels]
    return jnp.maximum(jnp.stack(rates), 0)


class Weights(NamedTuple):
    """Of the three rates, with other ≤ favoured."""

    common: Array
    other: Array
    favoured: Array

    @property
    def has_common(self) -> Array:
        """Common bits could be sent as the favoured receiver's, so they must be worth more."""
        return self.common > self.favoured

    @property
    def has_private(self) -> Array:
        return self.favoured > 0


class Superposition(NamedTuple):
    """A point on the boundary of the region. Triples are in the order of `Weights`."""

    rate: Array  # about the weighted sum of `rates`, with the derivatives of its largest value
    rates: Array  # (3,)
    covariances: Array  # (3, n, n)
    share: Array  # of the common weight, which falls on the other receiver
    bound: Array  # on the weighted sum
    status: Array
