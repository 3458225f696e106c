"""From a link to the problem of linear precoding, in which every limit is 1, and back."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._families.rates import narrowed, served
from dcprox_jax._inputs.limits import Budget, amplitude, budget, zero_where
from dcprox_jax._inputs.link import Link
from dcprox_jax._inputs.stopping import Stopping
from dcprox_jax._linalg import adjoint, matmul, row_basis
from dcprox_jax._search import FOUND

from ..derivatives import differentiable
from ..model.downlink import LinearDownlink
from ..model.uplink import dual_uplink
from ..model.utility import GeometricMean, Minimum, WeightedSum
from . import search

_UTILITIES = {"sum": WeightedSum, "proportional": GeometricMean, "max-min": Minimum}


class Options(NamedTuple):
    """What is known while tracing."""

    utility: str
    starts: int
    streams: tuple[int, ...] | None  # the most for each user
    cluster_size: int  # the most antennas that serve one user; 0 if all serve all

    def stream_counts(self, link: Link) -> np.ndarray:
        _, users, rx, tx = link.shape
        return np.minimum(self.streams or [rx] * users, min(rx, tx))

    def problem(
        self, link: Link, channels: Array, power: Budget, utility: WeightedSum
    ) -> LinearDownlink:
        """For the link's `narrowed` channels, in the units of `power`."""
        streams = self.stream_counts(link)
        return LinearDownlink(
            channels=channels * jnp.sqrt(power.scales),
            utility=utility,
            coefficients=power.coefficients,
            serving=link.serving if self.cluster_size else None,
            cluster_size=self.cluster_size,
            streams=None if np.all(streams == channels.shape[2]) else tuple(streams.tolist()),
        )


class Precoders(NamedTuple):
    """Rates are in nats."""

    rate: Array
    rates: Array
    precoders: Array  # (carrier, user, tx, streams)
    prices: dict[str, Array]
    slopes: Array  # weights μ with rate ≤ Σ μₖrₖ for any rates r, and equality at these
    is_stationary: Array
    steps: Array


def _with_every_stream(beams: Array, problem: LinearDownlink) -> Array:
    """Beams with a row for each of a user's antennas. More than that cannot all be heard."""
    spare = problem.channels.shape[2] - beams.shape[2]
    if spare >= 0:
        return jnp.pad(beams, ((0, 0), (0, 0), (0, spare), (0, 0)))
    bases = jax.vmap(jax.vmap(row_basis))(matmul(problem.channels, adjoint(beams)))
    return matmul(adjoint(bases), beams)


def _from_uplink_powers(problem: LinearDownlink, powers: Array) -> Array:
    """Beams for users with one antenna under a total power: the dual uplink's MMSE filters."""
    combiners = jnp.sqrt(powers).astype(problem.channels.dtype)[None, :, None, None]
    return dual_uplink(problem, combiners, jnp.ones(1, powers.dtype)).beams(problem.utility.weights)


def find(link: Link, options: Options, stopping: Stopping) -> Precoders:
    kind, serving = _UTILITIES[options.utility], link.serving if options.cluster_size else None
    channels, _ = narrowed(served(link.channels, link.weights))
    _, users, _, antennas = channels.shape
    weights = given = jnp.ones(users, link.scale.dtype) if link.weights is None else link.weights
    power = budget(link.limits, antennas, channels)
    is_starved = jnp.bool_(False)
    if not kind.is_linear:
        # One user that cannot be reached makes a fair utility 0. The others are then served fairly.
        can_send = (power.caps > 0) & (True if serving is None else serving[:, None])
        weights = jnp.where(jnp.any((channels != 0) & can_send, axis=(0, 2, 3)), weights, 0)
        channels = served(channels, weights)
        is_starved = jnp.any(weights != given) | jnp.all(weights == 0)

    unit = jax.lax.stop_gradient(jnp.where(jnp.any(weights > 0), jnp.max(weights), 1))
    amplitudes, scale = jnp.sqrt(power.scales), unit**kind.degree
    problem = options.problem(link, channels, power, kind(weights * (1 / unit)))
    fixed, stopping, init = *jax.lax.stop_gradient((problem, stopping)), None
    starts = options.starts
    if FOUND in link:
        init, starts = _from_uplink_powers(fixed, link[FOUND]), 1
        stopping = stopping.only_if(jnp.any(link[FOUND] > 0))
    elif "init" in link:
        init = jnp.where(power.caps > 0, adjoint(link.on_every_carrier("init")) / amplitudes, 0)
        init = _with_every_stream(jax.lax.stop_gradient(init), fixed)
    end = search.solve(fixed, init, starts, stopping)

    found, is_silent = differentiable(problem, end.best), power.is_silent(problem.channels)
    is_worthless = is_starved | jnp.all(problem.on_serving_antennas(channels) == 0)
    beams = found.beams[:, :, : options.stream_counts(link).max()] * amplitude(power.caps)
    return Precoders(
        rate=jnp.where(is_starved, 0, zero_where(is_silent, scale * found.value)),
        rates=zero_where(is_silent, found.rates),
        precoders=adjoint(beams),
        prices=power.split(jnp.where(is_worthless, 0, scale * found.point.prices)),
        slopes=jax.lax.stop_gradient(jnp.where(is_starved, 0, scale * found.slopes)),
        is_stationary=found.is_stationary,
        steps=end.steps,
    )
