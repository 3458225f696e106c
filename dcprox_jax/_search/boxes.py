"""The bound on a box low ≤ x ≤ high of powers, and how the box is then narrowed and split.

Interference costs a user more at a higher power of its own. So with the gains a and the costs c of
`Chords`, every feasible x in the box has

    Σ wₖ log(1 + aₖ(x)xₖ) ≤ Σ [wₖ log(1 + aₖxₖ) − cₖ(xₖ − lowₖ)] + μ(1 − s·x),

for any price μ ≥ 0 of the total power. The right side, the "relaxation", is concave and separable.
Water-filling finds its maximum, whose excess over the true one is of second order in the box's
width. `docs/how/search.md` has the whole argument.

Arrays are (user, box), or (box,).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._linalg import epsilon

from .problem import Chords, SumRate, mean_log_slope

_ROUNDING = 4  # rounding errors in one term. A sum over the users adds one for each
_NEWTON_STEPS = 2  # on the price. One that is inexact still gives a bound
# How much more the others' rates count than a user's own when a side is chosen; and where it is
# cut, from 0 for the midpoint of x to 1 for that of log(1 + ax). Against 1 and 1, these save a
# fifth of the boxes on 14 links, and on 8 users with 8 antennas.
_HARM_FACTOR, _SKEW = 3, 0.25


class Box(NamedTuple):
    low: Array
    high: Array


class Relaxation(NamedTuple):
    chords: Chords
    powers: Array  # its maximiser
    slopes: Array  # its gradient there
    bound: Array  # its maximum, with the allowance added
    allowance: Array  # for rounding


def _rounding(box: Box) -> float:
    return (_ROUNDING + len(box.low)) * epsilon(box.low)


def _needs_the_total(problem: SumRate, box: Box) -> Array:
    """An optimum meets some limit with equality. Is the total the only one that this box can?"""
    return jnp.all(box.high < problem.ceilings, axis=0)


def within_limits(problem: SumRate, box: Box) -> tuple[Box, Array]:
    """The part of the box that can hold an optimum, by the limits alone; and whether any can."""
    (low, high), shares = box, problem.shares
    if shares is None:
        return box, ~_needs_the_total(problem, box)
    spare = 1 + _rounding(box) - jnp.sum(shares * low, axis=0)
    high = jnp.minimum(high, low + jnp.maximum(spare, 0) / shares)
    excess = jnp.sum(shares * high, axis=0) * (1 + _rounding(box)) - 1
    excess = jnp.where(_needs_the_total(problem, Box(low, high)), excess, jnp.inf)
    low = jnp.maximum(low, high - jnp.maximum(excess, 0) / shares)
    return Box(low, high), (spare >= 0) & (excess >= 0)


def _water_filling(weights: Array, gains: Array, costs: Array, box: Box) -> Array:
    """For each user, the x in the box that maximises w log(1 + ax) − cx."""
    return jnp.clip(jnp.where(costs > 0, weights / costs - 1 / gains, jnp.inf), box.low, box.high)


def _price(weights: Array, shares: Array, chords: Chords, box: Box) -> Array:
    """The least μ ≥ 0 at which water-filling keeps to the total power."""
    gains, costs = chords.gains, chords.costs
    # A user leaves `high` at one price and reaches `low` at another. Find the last of these
    # breakpoints at which too much is spent. Up to the next, the same users are between their ends.
    leaves, reaches = ((weights * gains / (1 + gains * x) - costs) / shares for x in box[::-1])
    breakpoints = jnp.concatenate([leaves, reaches])
    each = _water_filling(weights, gains, costs + shares * breakpoints[:, None], box)
    is_over = jnp.sum(shares * each, axis=1) > 1
    price = jnp.max(jnp.where(is_over, breakpoints, jnp.min(leaves, axis=0)), axis=0)
    most = jnp.min(jnp.where(is_over, jnp.max(reaches, axis=0), breakpoints), axis=0)
    is_free = (leaves <= price) & (price < reaches)
    # Those users must have Σ s·w/(c + μs) = `target`. Newton's method on the reciprocal of that
    # equation rises to its root, and is exact if their costs are in proportion to s.
    held = jnp.where(is_free, -1 / gains, jnp.where(price < leaves, box.high, box.low))
    target = 1 - jnp.sum(shares * held, axis=0)
    for _ in range(_NEWTON_STEPS):
        levels = jnp.where(is_free, shares / (costs + shares * price), 0)
        volume, slope = (jnp.sum(weights * a, axis=0) for a in (levels, levels * levels))
        step = (volume / target - 1) * volume / slope
        price = jnp.where(price + step < most, price + jnp.maximum(step, 0), most)
    return jnp.where(jnp.sum(shares * box.high, axis=0) > 1, jnp.maximum(price, 0), 0)


def relax(problem: SumRate, box: Box) -> Relaxation:
    weights, shares, (low, high) = problem.weights, problem.shares, box
    chords, rounding = problem.interference.chords(weights, low, high), _rounding(box)
    chords = chords._replace(gains=jnp.where(weights > 0, chords.gains, 1))
    gains, price, charges = chords.gains, jnp.zeros_like(low[0]), jnp.zeros_like(low)
    if shares is not None:
        price = _price(weights, shares, chords, box)
        charges = price * shares
    powers = _water_filling(weights, gains, chords.costs + charges, box)

    # The tangent at `powers` lies above the relaxation, so they need not be its exact maximiser.
    benefits = weights * gains / (1 + gains * powers)
    slopes = benefits - chords.costs - charges
    doubt = rounding * (benefits + chords.costs + charges)
    rise = jnp.maximum((slopes + doubt) * (high - powers), (slopes - doubt) * (low - powers))
    rates, losses = weights * jnp.log1p(gains * powers), chords.costs * (powers - low)
    allowance = rounding * (jnp.sum(rates + losses, axis=0) + 2 * price)
    allowance += _ROUNDING * epsilon(low) * jnp.sum(weights, axis=0) * chords.condition
    bound = price + jnp.sum(rates - losses - charges * powers + rise, axis=0) + allowance
    return Relaxation(chords, powers, slopes, bound, allowance)


def narrow(problem: SumRate, box: Box, relaxation: Relaxation, level: Array) -> Box:
    """Cut off the ends of each side on which the relaxation is at most `level`.

    Move one power from the maximiser x by zt, where t = x + 1/a. With g its slope, the relaxation
    falls by w(z − log(1 + z)) − gtz. Since z − log(1 + z) ≥ z²/(2 + 4z/3), it has fallen to the
    level by the roots of a quadratic in z.
    """
    weights, powers = jnp.where(problem.weights > 0, problem.weights, 1), relaxation.powers
    unit = powers + 1 / relaxation.chords.gains
    slack, slope = (relaxation.bound - level) / weights, relaxation.slopes * unit / weights
    root, centre = jnp.sqrt((slope - slack * (2 / 3)) ** 2 + 2 * slack), slope + slack * (2 / 3)
    margin = _rounding(box) * root
    down, up = (2 * slack * unit / (root + side - margin) for side in (centre, -centre))
    return Box(
        low=jnp.where(down > 0, jnp.maximum(box.low, powers - down), box.low),
        high=jnp.where(up > 0, jnp.minimum(box.high, powers + up), box.high),
    )


def choose_cut(problem: SumRate, box: Box, chords: Chords) -> tuple[Array, Array]:
    """The side with the most rate at stake, its own and the others'; and where to cut it.

    A wide side is cut nearer its low end, since rates grow as logarithms. The side is −1 if the
    box is too small to cut.
    """
    width = box.high - box.low
    growth = chords.gains * width / (1 + chords.gains * box.low)  # of 1 + SINR, along each side
    own = problem.weights * growth * mean_log_slope(growth)
    middles = box.low + width / (1 + jnp.sqrt(1 + _SKEW * growth))
    can_cut = (box.low < middles) & (middles < box.high)
    stakes = jnp.where(can_cut, own + _HARM_FACTOR * chords.full_costs * width, -1)
    side = jnp.argmax(stakes, axis=0, keepdims=True)
    stake, cut = (jnp.take_along_axis(a, side, axis=0, mode="clip")[0] for a in (stakes, middles))
    return jnp.where(stake >= 0, side[0].astype(np.int32), -1), cut
