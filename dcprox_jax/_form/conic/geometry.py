"""What the data of a conic form say before it is solved: where Z may lie, and how large it is."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._linalg import (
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
from .form import Conic, Local, apply, combine, with_objective

_UNLIMITED_SIZE = 4  # of the frame where nothing limits it, as a multiple of the data's sizes


def ratio(a: Array | float, b: Array, otherwise: Array | float = 0) -> Array:
    """a/b where b is positive."""
    return jnp.where(b > 0, a / jnp.where(b > 0, b, 1), otherwise)


class Frame(NamedTuple):
    """A block-diagonal factor. Its columns that are not live are zero, and stay so."""

    factor: Array
    live: Array

    def diagonalise(self, blocks: Blocks, matrix: Array) -> tuple[Array, Array, "Frame"]:
        """Turn the columns into eigenvectors of a matrix that is given in their coordinates."""
        # An unlikely eigenvalue keeps the other columns from mixing with the live ones.
        apart = jnp.where(self.live, 0, -np.pi).astype(matrix.dtype)
        kept = jnp.where(self.live[:, None] & self.live, matrix, diagonal_matrix(apart))
        values, vectors = blocks.eigh(kept)
        live = jnp.sum(jnp.where(self.live[:, None], squared_norm(vectors, ()), 0), axis=0) > 0.5
        return values, vectors, Frame(jnp.where(live, matmul(self.factor, vectors), 0), live)


class Geometry(NamedTuple):
    """A limit is closed if it holds only where its function is least, as in zero forcing.

    It then leaves no interior. So it is dropped, and Z is confined to the null space instead.
    """

    form: Conic  # without the closed limits
    closed: Array  # the weight of each function in `forbidden`, whose sign is that of its terms
    ceilings: Array  # weights that make limits read Σ ⟨A, Z⟩ ≤ 1 with A ⪰ 0; zero for the others
    is_contradictory: Array  # whether some limit can be met by no Z
    frame: Frame  # about the largest Z that the ceilings and the prices allow
    inverse: Array  # of the frame, on its range
    barred: Frame  # an orthonormal basis of the directions that the closed limits forbid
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
            return Frame(factor, variables.live)
        (values, vectors), is_slack = self.slacks(factor), slack_rows(self.form)
        lack = jnp.maximum(least - jnp.min(jnp.where(is_slack, values, least)), 0)
        factor = jnp.where(is_slack, vectors * jnp.sqrt(jnp.maximum(values + lack, least)), factor)
        return Frame(factor * jax.lax.rsqrt(1 + lack), variables.live | is_slack)

    def relative(self, matrix: Array) -> Array:
        """Z in the coordinates of the frame."""
        return congruence(self.inverse, matrix)


def _logdet_scale(weights: Array, gains: Array) -> Array:
    """A heavy concave term acts as a steep price, so it counts only if there is no convex one."""
    convex = jnp.sum(jnp.maximum(-weights, 0) * jnp.minimum(gains, 1))
    return jnp.where(convex > 0, convex, jnp.sum(jnp.abs(weights) * jnp.minimum(gains, 1)))


def _fit(form: Conic, ceilings: Array, factor: Array) -> Array:
    """The number by which a factor must shrink to meet the ceilings."""
    used = ceilings * apply(form.prices, squared_norm(matmul(form.vectors, factor), 1))
    return jax.lax.rsqrt(jnp.maximum(jnp.max(used), 1))


def slack_rows(form: Conic) -> np.ndarray:
    return form.blocks.owners >= len(form.blocks.sizes) - form.slack_blocks


def forbidden(form: Conic, closed: Array) -> Array:
    """A positive semidefinite matrix, differentiable in the data, to which Z is orthogonal."""
    matrix = form.summed(combine(closed, form.coefficients), form.maps, form.vectors)
    if form.variations is not None:
        matrix += form.blocks.matrix(combine(closed, form.variations))
    size = form.blocks.pooled(jnp.real(jnp.diagonal(jax.lax.stop_gradient(matrix))))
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
    gains = form.blocks.pooled(gains)
    large = ratio(jnp.concatenate([base * growth, needed[terms:]])[:, None], gains)
    small = ratio(jnp.concatenate([base / growth, needed[terms:]])[:, None], gains)
    largest, smallest = jnp.max(large, axis=0), jnp.min(jnp.where(small > 0, small, np.inf), axis=0)
    largest = jnp.where(largest > 0, largest, 1)
    return largest, jnp.minimum(smallest, largest)


def survey(form: Conic) -> Geometry:
    form = dataclasses.replace(form, variations=None)
    blocks, eps = form.blocks, epsilon(form.maps)
    coefficients = form.coefficients[1:]
    is_rising, is_falling = jnp.all(coefficients >= 0, axis=1), jnp.all(coefficients <= 0, axis=1)
    whiteners, logdets = row_whitener(form.bases)
    logdets = jnp.nan_to_num(logdets, nan=-np.inf, neginf=-np.inf)
    parts = jnp.where(form.weights[1:] != 0, form.weights[1:] * logdets, 0)
    at_zero = jnp.sum(parts, axis=1)
    rounding_error = jnp.sum(jnp.abs(parts) + jnp.abs(form.weights[1:]), axis=1)
    rounding_error = jnp.where(jnp.isfinite(at_zero), 8 * eps * rounding_error, 0)
    lower, upper = form.ends
    room = jnp.minimum(
        jnp.where(is_rising, upper - at_zero, np.inf),
        jnp.where(is_falling, at_zero - lower, np.inf),
    )
    is_closed, sign = room <= rounding_error, jnp.where(is_rising, 1, -1)
    strengths = jnp.concatenate([squared_norm(form.maps, (1, 2)), squared_norm(form.vectors, 1)])
    closed = jnp.where(is_closed, sign * ratio(1, apply(jnp.abs(coefficients), strengths)), 0)
    ceilings = jnp.where(is_closed, 0, sign * ratio(1, room))
    ceilings = jnp.where(jnp.any(form.weights[1:] != 0, axis=1), 0, ceilings)
    closed, ceilings = with_objective(closed, 0), with_objective(ceilings, 0)
    is_contradictory = jnp.any((room < -rounding_error) | (lower > upper))

    values, vectors = blocks.eigh(forbidden(form, closed))
    live = values <= 16 * eps
    basis = jnp.where(live, vectors, 0)
    ends = jnp.where(is_closed, np.array([[-np.inf], [np.inf]], np.float32), form.ends)
    form = dataclasses.replace(form, ends=ends)

    reward = jnp.sum(jnp.maximum(-form.weights[0], 0))
    reach = jnp.abs(ends - jnp.where(jnp.isfinite(at_zero), at_zero, 0))
    reach = jnp.max(jnp.where(jnp.isfinite(reach), reach, 0), axis=0)
    largest, smallest = _sizes(form, with_objective(reach, reward))
    costs = combine(ceilings, form.prices) + ratio(jnp.maximum(form.prices[0], 0), reward)
    rows = jnp.sqrt(costs)[:, None] * matmul(form.vectors, basis)
    floor = diagonal_matrix(jax.lax.rsqrt(_UNLIMITED_SIZE * largest))
    w = jnp.where(blocks.mask, row_whitener(jnp.hstack([floor, adjoint(rows)]))[0], 0)
    is_free = live & ~slack_rows(form)
    factor = jnp.where(is_free, matmul(basis, adjoint(w)), 0)
    # By the inequality of means, a ceiling on log-determinants holds if their gains are this small.
    per_row = ratio(room, jnp.sum(jnp.abs(form.weights[1:]), axis=1) * len(whiteners[0]), np.inf)
    per_row = jnp.where((form.weights[1:] != 0) & ~is_closed[:, None], per_row[:, None], np.inf)
    allowed = len(whiteners[0]) * jnp.expm1(jnp.min(per_row, axis=0))
    used = ratio(squared_norm(matmul(whiteners, form.maps, factor), (1, 2)), allowed)
    used = jnp.max(jnp.where(jnp.isfinite(used), used, 0), initial=1)
    shrink = jnp.minimum(_fit(form, ceilings, factor), jax.lax.rsqrt(used))
    factor *= shrink
    gains = ratio(
        squared_norm(matmul(form.maps, factor), (1, 2)), squared_norm(form.bases, (1, 2)), 1
    )
    logdets = _logdet_scale(form.weights[0], gains)
    linear = jnp.sum(jnp.abs(form.prices[0]) * squared_norm(matmul(form.vectors, factor), 1))
    return Geometry(
        form,
        closed,
        ceilings,
        is_contradictory,
        Frame(factor, is_free),
        jnp.where(is_free[:, None], adjoint(matmul(basis, lower_inverse(w))), 0) / shrink,
        Frame(jnp.where(live, 0, vectors), ~live),
        largest,
        smallest,
        jnp.where(logdets > 0, 1e-3 * logdets, jnp.where(linear > 0, eps**3 * linear, 1)),
    )
