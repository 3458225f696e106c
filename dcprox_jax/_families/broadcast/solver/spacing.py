"""Choosing weights so that the points of a region's boundary are evenly spread.

The boundary is an arc on which receiver 2 is favoured, the straight sum-rate face, and an arc on
which receiver 1 is. On an arc a point is named by its tilt, log(λ − 1) for the ratio λ ≥ 1 of the
weights: rates are nearly linear in that, both at high SNR and between very unequal receivers.
Everything here is differentiable, so derivatives of a region follow its points as they move.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dcprox_jax._linalg import epsilon, safe_sqrt

_STEEPEST = 60.0  # stands for an infinite tilt, in arithmetic
_BEND_SHARE = 0.4  # of the points, placed by curvature rather than by length


class WeightGrid(NamedTuple):
    """The weights of each point of a boundary, from receiver 2's corner to receiver 1's."""

    tilts: Array  # log(λ − 1), of shape (points,)
    face: Array  # the indices of the face's two ends

    @property
    def favours_first(self) -> Array:
        return jnp.arange(len(self.tilts)) >= self.face[1]

    @property
    def ratios(self) -> Array:
        """The smaller weight over the larger: exactly 0 at the corners, and 1 on the face."""
        index = jnp.arange(len(self.tilts))
        inside = (index > 0) & (index < len(index) - 1)
        return jnp.where(inside, 1 / (1 + jnp.exp(self.tilts)), 0)

    def widened(self, rates: Array) -> "WeightGrid":
        """The face grown to every point with the best sum rate, which ties can scatter."""
        sums = jnp.sum(rates, axis=1)
        best = sums >= jnp.max(sums) * (1 - epsilon(sums) ** (2 / 3))
        start = jnp.minimum(jnp.argmax(best), self.face[0])
        end = jnp.maximum(len(best) - 1 - jnp.argmax(best[::-1]), self.face[1])
        return _grid(self.tilts, start, end)

    @property
    def inside_face(self) -> Array:
        index = jnp.arange(len(self.tilts))
        return (index > self.face[0]) & (index < self.face[1])

    def time_shared(self, values: Array) -> Array:
        """`values`, with those inside the face interpolated between its ends."""
        start, end = self.face
        share = (jnp.arange(len(values)) - start).astype(self.tilts.dtype) / (end - start)
        column = (-1,) + (1,) * (values.ndim - 1)
        mixed = values[start] + share.reshape(column) * (values[end] - values[start])
        return jnp.where(self.inside_face.reshape(column), mixed, values)


def _grid(tilts: Array, start: Array | int, end: Array | int) -> WeightGrid:
    """With the tilts at the corners and on the face set to ±∞, as `_STEEPEST` stands for it."""
    index = jnp.arange(len(tilts))
    tilts = jnp.where((index == 0) | (index == len(index) - 1), _STEEPEST, tilts)
    tilts = jnp.where((index >= start) & (index <= end), -_STEEPEST, tilts)
    return WeightGrid(tilts, jnp.array([start, end], jnp.int32))


def first_guess(points: int, gains: Array) -> WeightGrid:
    """Tilts over the range in which receivers with these signal-to-noise ratios trade rate."""
    gains = jnp.maximum(gains, epsilon(gains) ** 2)
    index, start = jnp.arange(points, dtype=gains.dtype), points // 2 - 1
    lowest = -2 - jnp.log1p(jnp.min(gains))
    advantage = jnp.log(gains[0]) - jnp.log(gains[1])
    highest = 5 + jnp.maximum(jnp.where(index <= start, advantage, -advantage), 0)
    outward = jnp.abs(index - start - 0.5) / (points / 2)
    return _grid(lowest + outward * (highest - lowest), start, start + 1)


def _shares(sizes: Array, least: float) -> Array:
    return sizes / jnp.maximum(jnp.sum(sizes), least)


def _lengths(grid: WeightGrid, rates: Array) -> Array:
    """Each segment's claim on points, as it looks with each axis scaled to its largest rate."""
    eps = epsilon(rates)
    extent = jnp.maximum(jnp.max(rates, axis=0), eps)
    chords = safe_sqrt(jnp.sum((jnp.diff(rates, axis=0) / extent) ** 2, axis=1))
    chords = jnp.where(chords > eps**0.5, chords, 0)
    slopes = jnp.logaddexp(grid.tilts, 0) * jnp.where(grid.favours_first, 1, -1)
    angles = jnp.arctan(jnp.exp(jnp.clip(slopes + jnp.log(extent[0] / extent[1]), -20, 20)))
    # A chord misses the curve by about its length times the angle turned.
    bends = safe_sqrt(chords * jnp.maximum(jnp.diff(angles), 0))
    return (1 - _BEND_SHARE) * _shares(chords, eps) + _BEND_SHARE * _shares(bends, 0.1)


def is_even(grid: WeightGrid, rates: Array) -> Array:
    """Whether no segment is over twice as long as the mean."""
    lengths = _lengths(grid, rates)
    return jnp.max(lengths) <= 2 * jnp.mean(lengths)


def _tilt_ranges(grid: WeightGrid, rates: Array) -> tuple[Array, Array]:
    """For each segment, the tilt at its middle, and the signed change from there to its end.

    The chord's slope is the tangent's near the middle of a segment. Keeping to a range centred
    there wastes few points on kinks, where many tilts give one point.
    """
    eps, on_right = epsilon(rates), grid.favours_first[:-1]
    steps = jnp.maximum(jnp.abs(jnp.diff(rates, axis=0)), eps**2)
    log_slopes = jnp.log(steps[:, 1]) - jnp.log(steps[:, 0])
    log_slopes = jnp.clip(jnp.where(on_right, log_slopes, -log_slopes), eps, _STEEPEST)
    ends = jnp.stack([grid.tilts[:-1], grid.tilts[1:]])
    low, high = jnp.min(ends, axis=0), jnp.max(ends, axis=0)
    middle = jnp.clip(jnp.log(jnp.expm1(log_slopes)), low, high)
    reach = jnp.minimum(jnp.minimum(middle - low, high - middle), 3)
    return middle, reach * jnp.where(on_right, 1, -1)


def respaced(grid: WeightGrid, rates: Array) -> WeightGrid:
    """Tilts that should spread the points evenly, judging by the rates that `grid` gave."""
    points, eps = len(rates), epsilon(rates)
    lengths = _lengths(grid, rates) + eps
    knots = jnp.cumulative_sum(_shares(lengths, 0), include_initial=True)
    before, after = knots[grid.face]

    # Whole numbers of segments for the arcs, so that both ends of the face are among the points.
    def count(share: Array, exists: Array) -> Array:
        return jnp.where(exists, jnp.clip(jnp.round(share * (points - 2)), 1, points - 3), 0)

    left = count(before, grid.face[0] > 0)
    right = jnp.minimum(count(1 - after, grid.face[1] < points - 1), points - 2 - left)
    index = jnp.arange(points, dtype=rates.dtype)
    targets = jnp.where(
        index <= left,
        before * index / jnp.maximum(left, 1),
        1 - (1 - after) * (points - 1 - index) / jnp.maximum(right, 1),
    )

    middle, reach = _tilt_ranges(grid, rates)
    segment = jnp.clip(jnp.searchsorted(knots, targets, method="compare_all") - 1, 0, points - 2)
    along = (targets - knots[segment]) / jnp.maximum(jnp.diff(knots)[segment], eps)
    tilts = middle[segment] + (2 * jnp.clip(along, 0, 1) - 1) * reach[segment]
    return _grid(tilts, left.astype(jnp.int32), points - 1 - right.astype(jnp.int32))
