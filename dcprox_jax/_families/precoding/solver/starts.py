"""Where the search for linear precoders starts.

For a sum rate, the best of the textbook precoders comes first. The ascent never lowers the rate, so
the answer is at least as good as each of them. No start depends on the order of the users or of
the antennas.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._families.rates import Reception
from dcprox_jax._linalg import adjoint, matmul, ranks, safe_sqrt, squared_norm

from ..model.downlink import LinearDownlink
from . import baselines
from .baselines import unit_rows

_GREEDY_VARIANTS = 5  # which begin from the best stream, the second best, and so on
# Where users with one antenna outnumber the antennas, the choice of users decides the answer, and a
# greedy one often misses. So there are more variants, and each tries to replace its weakest users.
_VARIANTS_IF_CROWDED, _EXCHANGES_IF_CROWDED = 8, 4
_SAME_RATE = 1e-5  # two precoders whose rates are this close, relatively, count as one


class Start(NamedTuple):
    """What the users hear of some precoders. Ω is a user's noise and interference."""

    # (carrier, user, stream, rx): SW are MMSE combiners C, with CᴴC = Ω⁻¹ − (Ω + its signal)⁻¹
    signals: Array  # S
    whitener: Array  # W: (carrier, user, rx, rx), of Ω
    rates: Array  # (carrier, user)

    @classmethod
    def of(cls, heard: Reception) -> "Start":
        rates = jnp.sum(heard.streams.information, axis=-1)
        return cls(heard.streams.signals, heard.whitener, rates)


def strongest(rows: Array, is_kept: np.ndarray) -> Array:
    """Each user's rows from the strongest down, with zeros where `is_kept` is false."""
    places = ranks(squared_norm(rows, -1))[..., None, :]
    is_there = (places == np.arange(rows.shape[-2])[:, None]) & is_kept
    return matmul(is_there.astype(rows.dtype), rows)


def _best_single_user(problem: LinearDownlink, modes: Array) -> Array:
    """Water-filling for one user alone. Every antenna or station then sends all that it may."""
    carriers, users, streams, _ = modes.shape
    gains = squared_norm(modes, -1).swapaxes(0, 1).reshape(users, -1)
    powers = baselines.water_filling(gains, jnp.ones_like(gains))
    beams = unit_rows(modes) * safe_sqrt(powers).reshape(users, carriers, streams, 1).swapaxes(0, 1)
    if len(problem.coefficients) > 1:
        # Each antenna is scaled by the limit on it that covers the fewest antennas.
        is_covered = problem.coefficients > 0
        breadth = jnp.where(
            is_covered, jnp.sum(is_covered, axis=1, keepdims=True), modes.shape[-1] + 1
        )
        used = jnp.sum(problem.usage(beams), axis=0)[:, jnp.argmin(breadth, axis=0)]
        beams *= jax.lax.rsqrt(jnp.where(used > 0, used, 1))[:, None]
    worst = jnp.max(jnp.sum(problem.usage(beams), axis=0), axis=1)
    snrs = squared_norm(matmul(beams, adjoint(problem.channels)), -1) / worst[:, None]
    rates = jnp.sum(jnp.log1p(jnp.where(snrs > 0, snrs, 0)), axis=(0, 2))
    return jnp.where((ranks(problem.utility.weights * rates) == 0)[:, None, None], beams, 0)


def _for_the_sum(problem: LinearDownlink, channels: Array, modes: Array) -> Array:
    """A stack of textbook beams, with regularised zero forcing last."""
    weights, (carriers, users, rx, tx) = problem.utility.weights, modes.shape
    variants, exchanges = _GREEDY_VARIANTS, 0
    if carriers == rx == 1 and users > tx > 1:
        variants, exchanges = min(users, _VARIANTS_IF_CROWDED), min(tx, _EXCHANGES_IF_CROWDED)
    choose_users = functools.partial(
        baselines.greedy_zero_forcing, modes, weights, exchanges=exchanges
    )
    greedy = jax.vmap(choose_users)(jnp.arange(variants, dtype=np.int32))
    block = baselines.block_diagonalisation(channels)
    streams = jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), greedy, block)
    regularised = baselines.regularised_zero_forcing(channels)
    others = [_best_single_user(problem, modes), unit_rows(regularised), regularised]
    filled = jax.vmap(baselines.Streams.with_water_filling, (0, None))(streams, weights)
    return jnp.concatenate([filled, jnp.stack(others)])


def _for_fairness(modes: Array) -> Array:
    """Regularised zero forcing with equal powers: on each user's best mode, and then on all."""
    streams = modes.shape[2]
    choices = (
        [modes] if streams == 1 else [strongest(modes, np.arange(streams)[:, None] == 0), modes]
    )
    return unit_rows(jax.vmap(baselines.regularised_zero_forcing)(jnp.stack(choices)))


def _scattered(modes: Array, count: int) -> Array:
    """Matched filters with random powers. The draws are fixed, and dealt by the modes' strength."""
    carriers, users, streams, _ = modes.shape
    draws = np.random.default_rng(0).rayleigh(size=(count, carriers, users * streams))
    places = ranks(squared_norm(modes, -1).reshape(1, carriers, -1))
    amplitudes = jnp.take_along_axis(jnp.asarray(draws, modes.real.dtype), places, -1, mode="clip")
    return amplitudes.reshape(count, carriers, users, streams, 1) * modes


def _heard(problem: LinearDownlink, beams: Array) -> Start:
    """Beams that reach nobody give way to matched filters."""
    beams, matched = map(problem.on_serving_antennas, (beams, problem.channels))
    is_heard = jnp.any(matmul(beams, adjoint(matched)) != 0)
    beams = jnp.where(is_heard, beams, matched)
    if problem.streams is not None:
        beams = strongest(baselines.eigenmodes(beams), problem.is_allowed)
    return Start.of(problem.receive(problem.within_limits(beams)))


def _by_merit(rates: Array) -> list:
    """The best textbook precoder, the last one, and then the second and the third best."""
    is_close = jnp.abs(rates[:, None] - rates) <= _SAME_RATE * rates
    is_repeat = jnp.any(is_close & np.tri(len(rates), k=-1, dtype=bool), axis=1)
    places = ranks(jnp.where(is_repeat, 0, rates))
    best, second, third = jnp.argmax(places == np.arange(3)[:, None], axis=1)
    return [best, len(rates) - 1, second, third]


def choose(problem: LinearDownlink, init: Array | None, count: int) -> Start:
    """A stack of `count` starts: `init` if given, textbook precoders, and then random ones."""
    given, is_sum = [] if init is None else [init[None]], problem.utility.is_linear
    if len(given) == count:
        return jax.vmap(lambda beams: _heard(problem, beams))(*given)

    # The textbook precoders get the total power that meets the limits when it is spread evenly.
    channels = problem.channels * jax.lax.rsqrt(jnp.max(jnp.mean(problem.coefficients, axis=1)))
    channels = problem.on_serving_antennas(channels)
    modes = baselines.eigenmodes(channels)
    if problem.streams is not None:
        channels = modes = strongest(modes, problem.is_allowed)
    textbook = _for_the_sum(problem, channels, modes) if is_sum else _for_fairness(modes)
    known = len(textbook)
    spare = max(count - len(given) - (4 if is_sum else known), 0)
    scattered = _scattered(modes if is_sum else unit_rows(modes), spare)
    beams = jnp.concatenate([textbook, scattered, *given])
    starts = jax.lax.map(lambda beams: _heard(problem, beams), beams)

    order = list(range(known))
    if is_sum:
        order = _by_merit(jnp.sum(problem.utility.weights * starts.rates[:known], axis=(1, 2)))
    order = [len(beams) - 1] * len(given) + order + list(range(known, known + spare))
    return jax.tree.map(lambda a: a[jnp.array(order[:count])], starts)
