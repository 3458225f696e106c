"""Presolve for a conic form: the subspace in which Z must lie, and how large Z is likely to be.

Facial reduction: a limit that can hold only with equality at Z = 0, as in zero forcing, forces Z
into the null space of its matrices, and leaves no strictly feasible point. Such a limit is called
tight here. It is dropped, and Z is confined to that null space instead.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._linalg import (
    Root,
    adjoint,
    congruence,
    diagonal_matrix,
    epsilon,
    lower_inverse,
    matmul,
    row_whitener,
    squared_norm,
)

from .blocks import Blocks
from .form import SIDES, Conic, Local, apply, combine, with_objective

_UNLIMITED_SIZE = 4  # of the frame where nothing limits it, as a multiple of the data's sizes


def ratio(a: Array | float, b: Array, otherwise: Array | float = 0) -> Array:
    """a/b where b is positive."""
    return jnp.where(b > 0, a / jnp.where(b > 0, b, 1), otherwise)


class Frame(NamedTuple):
    """A block-diagonal factor U of Z = UUᴴ, some of whose columns are fixed at zero."""

    factor: Array  # (side, side)
    nonzero: Array  # (side,): the columns that are not

    def diagonalise(self, blocks: Blocks, matrix: Array) -> tuple[Array, Array, "Frame"]:
        """The eigenvalues and eigenvectors V of a matrix in the columns' coordinates, and UV."""
        # An unlikely eigenvalue keeps the other columns from mixing with the nonzero ones.
        apart = jnp.where(self.nonzero, 0, -np.pi).astype(matrix.dtype)
        kept = jnp.where(self.nonzero[:, None] & self.nonzero, matrix, diagonal_matrix(apart))
        values, vectors = blocks.eigh(kept)
        nonzero = (
            jnp.sum(jnp.where(self.nonzero[:, None], squared_norm(vectors, ()), 0), axis=0) > 0.5
        )
        return values, vectors, Frame(jnp.where(nonzero, matmul(self.factor, vectors), 0), nonzero)


class Geometry(NamedTuple):
    """What `presolve` finds. The weights are (functions,), and the sizes (side,)."""

    form: Conic  # without the tight limits
    tight: (
        Array  # the weight of each function in `exposing_matrix`, whose sign is that of its terms
    )
    ceilings: Array  # weights that make limits read Σ ⟨A, Z⟩ ≤ 1 with A ⪰ 0; zero for the others
    is_contradictory: Array  # whether some limit can be met by no Z
    frame: Frame  # about the largest Z that the ceilings and the prices allow
    inverse: Array  # of the frame, on its range
    excluded: Frame  # an orthonormal basis of the directions that the tight limits forbid
    largest: Array  # for each row, the greatest size of Z that a number in the data suggests
    smallest: Array  # and the least
    least_scale: Array  # of the objective, for a minimum at which all its terms vanish

    def scale(self, local: Local) -> Array:
        """The change of value that counts as large, beside which a linear term may be huge.

        It is measured at the point, and not at a cap that may be far away.
        """
        logdets = _logdet_scale(self.form.weights[0], local.gains)
        return jnp.where(logdets > 0, logdets, jnp.abs(local.linear[0])) + self.least_scale

    def value_scale(self, local: Local) -> Array:
        """The same, or the linear part if that is larger."""
        return jnp.maximum(self.scale(local), jnp.abs(local.linear[0]))

    @property
    def whole_frame(self) -> Root:
        """With the identity for the slacks, whose units are their caps."""
        slacks = np.diag(slack_rows(self.form)).astype(self.inverse.dtype)
        return Root(self.frame.factor + slacks, self.inverse + slacks)

    def sizes(self, factor: Array) -> Array:
        """Of each column, relative to the frame."""
        return squared_norm(matmul(self.whole_frame.inverse, factor), 0)

    def slacks(self, factor: Array) -> tuple[Array, Array]:
        """The spectra of the slack blocks that these variables leave, and zero for the others."""
        form, blocks, is_slack = self.form, self.form.blocks, slack_rows(self.form)
        count = np.sum(is_slack[blocks.basis.i])
        powers = squared_norm(matmul(form.vectors, jnp.where(is_slack, 0, factor)), 1)
        room = form.ends[1, -count:] - apply(form.prices[-count:], powers)
        return blocks.eigh(blocks.matrix(jnp.pad(room, (blocks.unknowns - count, 0))))

    def complete(self, variables: Frame, least: Array) -> Frame:
        """Shrink the variables until each slack is at least `least`, and fill in the slacks."""
        factor = variables.factor * _fit(self.form, self.ceilings, variables.factor)
        if not self.form.slack_blocks:
            return Frame(factor, variables.nonzero)
        (values, vectors), is_slack = self.slacks(factor), slack_rows(self.form)
        lack = jnp.maximum(least - jnp.min(jnp.where(is_slack, values, least)), 0)
        factor = jnp.where(is_slack, vectors * jnp.sqrt(jnp.maximum(values + lack, least)), factor)
        return Frame(factor * jax.lax.rsqrt(1 + lack), variables.nonzero | is_slack)

    def relative(self, matrix: Array) -> Array:
        """Z in the coordinates of the frame."""
        return congruence(self.inverse, matrix)


def _logdet_scale(weights: Array, gains: Array) -> Array:
    """Σ |weight| · min(gain, 1), over the convex terms if there are any.

    A heavy concave term acts like a steep price, and would hide the others.
    """
    convex = jnp.sum(jnp.maximum(-weights, 0) * jnp.minimum(gains, 1))
    return jnp.where(convex > 0, convex, jnp.sum(jnp.abs(weights) * jnp.minimum(gains, 1)))


def _fit(form: Conic, ceilings: Array, factor: Array) -> Array:
    """The number by which a factor must shrink to meet the ceilings."""
    used = ceilings * apply(form.prices, squared_norm(matmul(form.vectors, factor), 1))
    return jax.lax.rsqrt(jnp.maximum(jnp.max(used), 1))


def slack_rows(form: Conic) -> np.ndarray:
    return form.blocks.owners >= len(form.blocks.sizes) - form.slack_blocks


def exposing_matrix(form: Conic, tight: Array) -> Array:
    """E ⪰ 0 such that the tight limits say ⟨E, Z⟩ = 0. It is differentiable in the data."""
    matrix = form.summed(combine(tight, form.coefficients), form.maps, form.vectors)
    if form.variations is not None:
        matrix += form.blocks.matrix(combine(tight, form.variations))
    size = form.blocks.block_sums(jnp.real(jnp.diagonal(jax.lax.stop_gradient(matrix))))
    return matrix * ratio(1, size)


def _sizes(form: Conic, reach: Array) -> tuple[Array, Array]:
    """The greatest and least size of each row's block at which some number in the data matters.

    `reach` is the change of each function that counts as large.
    """
    terms, eps = len(form.maps), epsilon(form.maps)
    needed = jnp.max(ratio(reach[:, None], jnp.abs(form.coefficients)), axis=0)
    limited = jnp.any(form.weights[1:] != 0, axis=0)
    growth = jnp.where(limited, jnp.minimum(jnp.exp(needed[:terms]), 1 / eps), 1)
    base = squared_norm(form.bases, (1, 2))
    base = jnp.where((base == 0) & limited, 1, base)
    gains = jnp.concatenate([squared_norm(form.maps, 1), squared_norm(form.vectors, ())])
    gains = form.blocks.block_sums(gains)
    large = ratio(jnp.concatenate([base * growth, needed[terms:]])[:, None], gains)
    small = ratio(jnp.concatenate([base / growth, needed[terms:]])[:, None], gains)
    largest, smallest = jnp.max(large, axis=0), jnp.min(jnp.where(small > 0, small, np.inf), axis=0)
    largest = jnp.where(largest > 0, largest, 1)
    return largest, jnp.minimum(smallest, largest)


class _Headroom(NamedTuple):
    """How far each limit's function may move from its value at Z = 0. All are (limits,)."""

    at_zero: Array
    room: Array  # to the end that it moves towards as Z grows; infinite unless it is monotone
    sign: Array  # 1 if it rises with Z, or else −1
    rounding_error: Array


def _headroom(form: Conic, base_logdets: Array) -> _Headroom:
    coefficients, (lower, upper) = form.coefficients[1:], form.ends
    is_rising, is_falling = jnp.all(coefficients >= 0, axis=1), jnp.all(coefficients <= 0, axis=1)
    logdets = jnp.nan_to_num(base_logdets, nan=-np.inf, neginf=-np.inf)
    parts = jnp.where(form.weights[1:] != 0, form.weights[1:] * logdets, 0)
    at_zero = jnp.sum(parts, axis=1)
    size = jnp.sum(jnp.abs(parts) + jnp.abs(form.weights[1:]), axis=1)
    room = jnp.minimum(
        jnp.where(is_rising, upper - at_zero, np.inf),
        jnp.where(is_falling, at_zero - lower, np.inf),
    )
    return _Headroom(
        at_zero=at_zero,
        room=room,
        sign=jnp.where(is_rising, 1, -1),
        rounding_error=jnp.where(jnp.isfinite(at_zero), 8 * epsilon(size) * size, 0),
    )


def _limit_weights(form: Conic, headroom: _Headroom, is_tight: Array) -> tuple[Array, Array]:
    """`Geometry.tight` and `Geometry.ceilings`."""
    norms = jnp.concatenate([squared_norm(form.maps, (1, 2)), squared_norm(form.vectors, 1)])
    sizes = apply(jnp.abs(form.coefficients[1:]), norms)
    tight = jnp.where(is_tight, headroom.sign * ratio(1, sizes), 0)
    has_logdets = jnp.any(form.weights[1:] != 0, axis=1)
    ceilings = jnp.where(is_tight | has_logdets, 0, headroom.sign * ratio(1, headroom.room))
    return with_objective(tight, 0), with_objective(ceilings, 0)


def _cost_whitener(
    form: Conic, basis: Array, ceilings: Array, reward: Array, largest: Array
) -> Array:
    """W with WKWᴴ = I, where ⟨K, Z⟩ is about 1 at the largest Z that is worth its cost.

    K adds up the ceilings, the objective's positive prices over the `reward` of its convex terms,
    and a floor for directions that cost nothing. It is in the coordinates of `basis`.
    """
    costs = combine(ceilings, form.prices) + ratio(jnp.maximum(form.prices[0], 0), reward)
    rows = jnp.sqrt(costs)[:, None] * matmul(form.vectors, basis)
    floor = diagonal_matrix(jax.lax.rsqrt(_UNLIMITED_SIZE * largest))
    return jnp.where(form.blocks.mask, row_whitener(jnp.hstack([floor, adjoint(rows)]))[0], 0)


def _fit_logdets(form: Conic, base_whiteners: Array, room: Array, factor: Array) -> Array:
    """The number by which a factor must shrink for limits on log-determinants to keep to `room`.

    By the inequality of arithmetic and geometric means, logdet(I + M) ≤ n log(1 + tr M/n).
    """
    n, weights = base_whiteners.shape[-1], form.weights[1:]
    per_row = ratio(room, jnp.sum(jnp.abs(weights), axis=1) * n, np.inf)
    allowed = n * jnp.expm1(jnp.min(jnp.where(weights != 0, per_row[:, None], np.inf), axis=0))
    used = ratio(squared_norm(matmul(base_whiteners, form.maps, factor), (1, 2)), allowed)
    return jax.lax.rsqrt(jnp.max(jnp.where(jnp.isfinite(used), used, 0), initial=1))


def _least_scale(form: Conic, factor: Array) -> Array:
    """A small share of the size of the objective's terms at this factor."""
    signals = squared_norm(matmul(form.maps, factor), (1, 2))
    logdets = _logdet_scale(form.weights[0], ratio(signals, squared_norm(form.bases, (1, 2)), 1))
    linear = jnp.sum(jnp.abs(form.prices[0]) * squared_norm(matmul(form.vectors, factor), 1))
    otherwise = jnp.where(linear > 0, epsilon(linear) ** 3 * linear, 1)
    return jnp.where(logdets > 0, 1e-3 * logdets, otherwise)


def presolve(form: Conic) -> Geometry:
    """Drop the tight limits, and choose the frame, which sets the units of Z."""
    form = dataclasses.replace(form, variations=None)
    base_whiteners, base_logdets = row_whitener(form.bases)
    headroom, (lower, upper) = _headroom(form, base_logdets), form.ends
    is_tight = headroom.room <= headroom.rounding_error
    is_contradictory = jnp.any((headroom.room < -headroom.rounding_error) | (lower > upper))
    tight, ceilings = _limit_weights(form, headroom, is_tight)

    values, vectors = form.blocks.eigh(exposing_matrix(form, tight))
    is_allowed = values <= 16 * epsilon(values)
    basis, is_free = jnp.where(is_allowed, vectors, 0), is_allowed & ~slack_rows(form)
    form = dataclasses.replace(form, ends=jnp.where(is_tight, SIDES * np.inf, form.ends))

    reward = jnp.sum(jnp.maximum(-form.weights[0], 0))
    changes = jnp.abs(form.ends - jnp.where(jnp.isfinite(headroom.at_zero), headroom.at_zero, 0))
    changes = jnp.max(jnp.where(jnp.isfinite(changes), changes, 0), axis=0)
    largest, smallest = _sizes(form, with_objective(changes, reward))

    w = _cost_whitener(form, basis, ceilings, reward, largest)
    factor = jnp.where(is_free, matmul(basis, adjoint(w)), 0)
    inverse = jnp.where(is_free[:, None], adjoint(matmul(basis, lower_inverse(w))), 0)
    room = jnp.where(is_tight, np.inf, headroom.room)
    shrink = jnp.minimum(
        _fit(form, ceilings, factor), _fit_logdets(form, base_whiteners, room, factor)
    )
    factor *= shrink
    return Geometry(
        form=form,
        tight=tight,
        ceilings=ceilings,
        is_contradictory=is_contradictory,
        frame=Frame(factor, is_free),
        inverse=inverse / shrink,
        excluded=Frame(jnp.where(is_allowed, 0, vectors), ~is_allowed),
        largest=largest,
        smallest=smallest,
        least_scale=_least_scale(form, factor),
    )
