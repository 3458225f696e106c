"""One local search, or "climb": perturb a start, run an ascent from it, and test where it ends.

The end is stationary if little is left to gain, from the streams that are on or from a new one.
These are the KKT conditions. The "deficit" is the ascent's estimate of what is left to gain.

Hₖ is user k's channel, and M the covariance received in the dual uplink (`model/uplink.py`). The
"prices" are the multipliers of the power limits, and the "slopes" μₖ are ∂utility/∂rateₖ.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._families.rates import Reception
from dcprox_jax._linalg import (
    congruence,
    epsilon,
    largest_eigenvalue,
    matmul,
    safe_sqrt,
    squared_norm,
)

from ..model.downlink import LinearDownlink, LocalMaximum, Point
from ..model.uplink import dual_uplink
from ..model.utility import Minimum
from . import ascent, max_min
from .baselines import eigenmodes
from .starts import Start, strongest

_ACCEPTED_PER_TOL = 1e-2  # the deficit of a converged climb, which is only an estimate
_DISTURBANCE = 1e-2  # of a combiner's amplitude
_LEAST_RATE = 1e-3  # of a user, as a share of the mean, when a start's weights are chosen


class Effort(NamedTuple):
    """A climb ends at a relative deficit of `goal`, or when the count `steps` reaches `until`."""

    goal: Array
    tol: Array
    steps: Array
    until: Array


class _End(NamedTuple):
    point: Point  # scaled as in a `LocalMaximum`
    slopes: Array  # μ: (user,)
    beams: Array  # the precoders' adjoints: (carrier, user, stream, tx)
    reception: Reception  # the users' whitened signals and rates in the downlink, for `beams`
    gains: Array  # HₖM⁻¹Hₖᴴ at `point`
    is_stationary: Array  # whether it is stationary in the streams that have power
    steps: Array


def _perturbation(problem: LinearDownlink) -> Array:
    """A fixed Gaussian perturbation, (user, stream, rx), of the streams that may be sent."""
    _, users, streams, _ = problem.channels.shape
    parts = np.random.default_rng(0).normal(size=(users, streams, streams, 2))
    draws = parts @ [1, 1j] if jnp.iscomplexobj(problem.channels) else parts[..., 0]
    return jnp.asarray(
        draws * problem.is_allowed * _DISTURBANCE / streams**0.5, problem.channels.dtype
    )


def _for_smooth_utility(
    problem: LinearDownlink, start: Start, prices: Array, effort: Effort
) -> _End:
    """Run `ascent.py` from the start's perturbed MMSE combiners, and form downlink precoders."""
    (carriers, users), utility, tol = start.rates.shape, problem.utility, effort.tol
    rates = jnp.sum(start.rates, axis=0)
    weights = utility.slopes(jnp.where(rates > 0, rates, _LEAST_RATE * jnp.mean(rates)))[
        :, None, None
    ]
    combiners = matmul(start.signals, start.whitener) * safe_sqrt(weights)
    # The whitener points the disturbance in directions that have little interference.
    powers = jnp.minimum(weights, squared_norm(combiners) / (carriers * users))
    combiners += jnp.sqrt(powers) * matmul(_perturbation(problem), start.whitener)
    method = ascent.Ascent(problem, effort.goal, tol, effort.until)
    end = method.run(Point(combiners, prices), effort.steps)

    found = end.iterate
    stretch = found.scale / squared_norm(found.point.combiners)
    point = Point(found.point.combiners * jnp.sqrt(stretch), found.point.prices * stretch)
    uplink = dual_uplink(problem, *point)
    rates = jnp.sum(uplink.rates, axis=0)
    slopes = utility.slopes(rates)
    beams = problem.within_limits(uplink.beams(slopes))
    reception = problem.receive(beams)
    shortfall = jnp.sum(slopes * (rates - (1 + tol) * reception.rates))  # of the downlink
    is_stationary = shortfall <= ascent.rounding_error(problem, rates, slopes)
    is_stationary &= found.deficit <= _ACCEPTED_PER_TOL * tol * found.scale
    is_stationary &= found.waste <= tol * found.scale
    return _End(point, slopes, beams, reception, uplink.gains(), is_stationary, end.steps)


def _for_max_min(problem: LinearDownlink, start: Start, _: Array, effort: Effort) -> _End:
    """The same for the smallest rate, which is not smooth, by `max_min.py`. It needs no prices."""
    # A carrier is disturbed in proportion to its gain, since it must then carry that rate.
    gains = squared_norm(problem.on_serving_antennas(problem.channels), (2, 3))
    sizes = jnp.mean(squared_norm(start.signals, (2, 3)), axis=0)
    sizes = jnp.where(sizes > 0, sizes, 1) * jnp.where(gains > 0, gains / jnp.max(gains, 0), 0)
    signals = start.signals + jnp.sqrt(sizes)[..., None, None] * _perturbation(problem)
    # Orthogonal rows need no successive decoding, and have the squared norms SINR/(1 + SINR).
    signals = strongest(eigenmodes(signals), problem.is_allowed)
    rates = -jnp.log1p(-jnp.minimum(squared_norm(signals, -1), 1 - 4 * epsilon(gains)))
    method = max_min.Ascent(problem, effort.goal, effort.tol, effort.until)
    end = method.run(matmul(signals, start.whitener), rates, effort.steps)

    found = end.iterate
    is_stationary = found.deficit <= _ACCEPTED_PER_TOL * effort.tol * found.value
    is_stationary &= found.error <= effort.tol
    # A beam's sign is free, but its derivative will be that of the dual uplink's filter.
    uplink = dual_uplink(problem, *found.point)
    overlaps = jnp.sum(jnp.real(found.beams * jnp.conj(uplink.filters)), axis=-1, keepdims=True)
    beams = jnp.where(overlaps < 0, -found.beams, found.beams)
    reception = problem.receive(beams)
    return _End(
        found.point, found.slopes, beams, reception, uplink.gains(), is_stationary, end.steps
    )


def _has_stream_to_add(problem: LinearDownlink, end: _End, tol: Array) -> Array:
    """Whether a new stream would raise the utility by more than `tol` allows.

    None does if μₖHₖM⁻¹Hₖᴴ ⪯ Nₖ for each user, with Nₖ its noise plus interference in the downlink.
    """
    excess = largest_eigenvalue(congruence(end.reception.whitener, end.gains)) * end.slopes - 1
    # The utility would rise by about the user's slope times the square of a small excess.
    has_gain = end.slopes * jnp.clip(excess, 0, 1) ** 2 > tol * jnp.max(end.slopes)
    if problem.streams is not None:
        information = end.reception.streams.information
        is_off = information <= jnp.sqrt(tol) * jnp.max(information)
        has_gain &= jnp.any(is_off & problem.is_allowed[..., 0], axis=-1)
    return jnp.any(has_gain)


def climb(
    problem: LinearDownlink, start: Start, prices: Array, effort: Effort
) -> tuple[LocalMaximum, Start, Array]:
    """The point reached; that point as a `Start` for another climb; and the total of steps."""
    method = _for_max_min if isinstance(problem.utility, Minimum) else _for_smooth_utility
    end = method(problem, start, prices, effort)
    maximum = LocalMaximum(
        point=end.point,
        slopes=end.slopes,
        value=problem.utility.value(end.reception.rates),
        rates=end.reception.rates,
        beams=end.beams,
        is_stationary=end.is_stationary & ~_has_stream_to_add(problem, end, effort.tol),
    )
    return maximum, Start.of(end.reception), end.steps
