"""Where the search for linear precoders starts.

The best of the textbook precoders comes first. The ascent never lowers the rate, so the answer is
at least as good as each of them. No start depends on the order of the users or of the antennas.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._families.rates import Reception
from dcprox_jax._linalg import adjoint, matmul, ranks, safe_sqrt, squared_norm

from ..model import LinearDownlink
from . import baselines
from .baselines import unit_rows

_GREEDY_VARIANTS = 5  # which begin from the best stream, the second best, and so on
_SAME_RATE = 1e-5  # two precoders whose rates are this close, relatively, count as one


class Start(NamedTuple):
    """What the users hear of some precoders. Both arrays are (carrier, user, stream or rx, rx)."""

    combiners: Array
    whitener: Array  # of each user's noise and interference

    @classmethod
    def of(cls, problem: LinearDownlink, heard: Reception) -> "Start":
        return cls(problem.combiners(heard), heard.whitener)


def _best_single_user(problem: LinearDownlink, modes: Array) -> Array:
    """Water-filling for one user alone. With several limits, every antenna sends all it may."""
    carriers, users, streams, _ = modes.shape
    gains = squared_norm(modes, -1).swapaxes(0, 1).reshape(users, -1)
    powers = baselines.water_filling(gains, jnp.ones_like(gains))
    beams = unit_rows(modes) * safe_sqrt(powers).reshape(users, carriers, streams, 1).swapaxes(0, 1)
    if len(problem.coefficients) > 1:
        beams = unit_rows(beams, (0, 2))
    worst = jnp.max(matmul(squared_norm(beams, (0, 2)), problem.coefficients.T), axis=1)
    snrs = squared_norm(matmul(beams, adjoint(problem.channels)), -1) / worst[:, None]
    rates = problem.weights * jnp.sum(jnp.log1p(jnp.where(snrs > 0, snrs, 0)), axis=(0, 2))
    return jnp.where((ranks(rates) == 0)[:, None, None], beams, 0)


def _textbook(problem: LinearDownlink, channels: Array, modes: Array) -> Array:
    """A stack of beams, with regularised zero forcing last."""
    weights, firsts = problem.weights, jnp.arange(_GREEDY_VARIANTS, dtype=np.int32)
    greedy = jax.vmap(lambda first: baselines.greedy_zero_forcing(modes, weights, first))(firsts)
    block = baselines.block_diagonalisation(channels)
    streams = jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), greedy, block)
    regularised = baselines.regularised_zero_forcing(channels)
    others = [_best_single_user(problem, modes), unit_rows(regularised), regularised]
    filled = jax.vmap(baselines.Streams.with_water_filling, (0, None))(streams, weights)
    return jnp.concatenate([filled, jnp.stack(others)])


def _scattered(modes: Array, count: int) -> Array:
    """Matched filters with random powers. The draws are fixed, and dealt by the modes' strength."""
    carriers, users, streams, _ = modes.shape
    draws = np.random.default_rng(0).rayleigh(size=(count, users * streams))
    places = ranks(squared_norm(modes, -1).reshape(carriers, -1))
    amplitudes = jnp.asarray(draws, modes.real.dtype)[:, places]
    return amplitudes.reshape(count, carriers, users, streams, 1) * modes


def _score(problem: LinearDownlink, beams: Array) -> tuple[Start, Array]:
    """Beams that reach nobody give way to matched filters."""
    is_heard = jnp.any(matmul(beams, adjoint(problem.channels)) != 0)
    heard = problem.receive(problem.within_limits(jnp.where(is_heard, beams, problem.channels)))
    return Start.of(problem, heard), jnp.sum(problem.weights * heard.rates)


def choose(problem: LinearDownlink, init: Array | None, count: int) -> Start:
    """A stack of `count` starts.

    In order, they are the beams `init`, if given; the best textbook precoder; regularised zero
    forcing; the second and third best; and random ones.
    """
    given = [] if init is None else [init[None]]
    if len(given) == count:
        return jax.vmap(lambda beams: _score(problem, beams)[0])(*given)

    # The textbook precoders get the total power that meets the limits when it is spread evenly.
    channels = problem.channels * jax.lax.rsqrt(jnp.max(jnp.mean(problem.coefficients, axis=1)))
    modes = baselines.eigenmodes(channels)
    textbook = _textbook(problem, channels, modes)
    beams = jnp.concatenate([textbook, _scattered(modes, max(count - len(given) - 4, 0)), *given])
    starts, rates = jax.lax.map(lambda beams: _score(problem, beams), beams)

    known = len(textbook)
    is_close = jnp.abs(rates[:known, None] - rates[:known]) <= _SAME_RATE * rates[:known]
    is_repeat = jnp.any(is_close & np.tri(known, k=-1, dtype=bool), axis=1)
    places = ranks(jnp.where(is_repeat, 0, rates[:known]))
    best, second, third = jnp.argmax(places == np.arange(3)[:, None], axis=1)
    order = [best, known - 1, second, third, *range(known, len(beams))]
    order = [len(beams) - 1] * len(given) + order
    return jax.tree.map(lambda a: a[jnp.array(order[:count])], starts)
