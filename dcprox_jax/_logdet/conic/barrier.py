"""The barrier problem of a conic form, and its Newton equations.

Each end of each limit, r ≤ 0, becomes r + s − e = 0 with a slack s > 0 and a violation e > 0 that
costs ρe (Gould, Orban and Toint's elastic form). Every Z ≻ 0 is then an interior point, whether the
limits are equalities, redundant or contradictory. With a barrier weight μ, the merit is

    c₀ − μ logdet Z + Σ (ρe − μ log s − μ log e).

Here s, e and r are in units of μ/ρ, multipliers in units of ρ, and the merit in units of μ.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._linalg import (
    NOTHING,
    diagonal_matrix,
    eigh,
    epsilon,
    eye,
    gram,
    half_solve,
    matmul,
    row_whitener,
    take,
)
from dcprox_jax._runtime import loop

from .blocks import Blocks
from .form import SIDES, Local, apply, combine

_FUSED_PRODUCT_LIMIT = 1024
_LEAST_CURVATURE = 0.1  # as a share of the barrier's
_LEAST_SHARE = 0.1  # of its central value, which a multiplier keeps


class Elastic(NamedTuple):
    """The best slack and violation for given values of the functions. All are (2, limits)."""

    is_present: Array
    slack: Array
    violation: Array

    @classmethod
    def at(
        cls, local: Local, penalties: Array, weight: Array, values: Array | None = None
    ) -> "Elastic":
        """For the values of `local`, or for others nearby."""
        is_present = jnp.isfinite(local.form.ends)
        excess = local.form.excess(local.values if values is None else values)
        # An equality is never met more closely than rounding, which the penalty would magnify.
        error = jnp.where(is_present.all(0), 2 * local.value_errors[1:], 0)
        excess = jnp.where(is_present, excess - jnp.clip(excess, -error, error), 0)
        half = excess * (penalties / weight / 2)
        far = jnp.abs(half) + jnp.hypot(half, 1)
        slack, violation = (1 + jnp.where(side, far, 1 / far) for side in (half < 0, half > 0))
        return cls(is_present, slack, violation)

    def total(self, numbers: Array) -> Array:
        return jnp.sum(jnp.where(self.is_present, numbers, 0), axis=0)

    @property
    def merit(self) -> Array:
        return jnp.sum(self.total(self.violation - jnp.log(self.slack) - jnp.log(self.violation)))

    @property
    def slope(self) -> Array:
        """The slope of the merit in each function."""
        return self.total(SIDES / self.slack)

    def slope_derivatives(self, multipliers: Array) -> tuple[Array, Array]:
        """Primal–dual derivatives of `slope`: in the function (its stiffness), and in log μ."""
        # Both ends of a narrow interval have a multiplier, and only their difference is stored.
        width = jnp.sum(self.slack - self.violation, axis=0)
        shared = jnp.minimum(1 / jnp.abs(width), (1 - jnp.abs(multipliers)) / 2)
        own = jnp.maximum(SIDES * multipliers, 0) + jnp.where(self.is_present.all(0), shared, 0)
        rest = jnp.maximum(1 - own, _LEAST_SHARE / self.violation)
        own = jnp.clip(own, _LEAST_SHARE / self.slack, 1)
        stiffness = 1 / (self.slack / own + self.violation / rest)
        return self.total(stiffness), self.total(SIDES * stiffness * (1 / own - 1 / rest))


def _overlaps(a: Array, b: Array) -> Array:
    """ABᵀ. For a few short rows, a fused sum is several times faster than a batched product."""
    is_small = a.size * len(b) <= _FUSED_PRODUCT_LIMIT
    return jnp.sum(a[:, None] * b, axis=2) if is_small else matmul(a, b.T)


def step_factor(blocks: Blocks, step: Array) -> Array:
    """T such that a step takes U to UT, where TTᴴ = I + Δ to first order.

    T = (I + N)(I + D)^½, where D is the diagonal of Δ and N its upper triangle. So a large column
    can rotate far towards a small one, which U(I + Δ)Uᴴ could not do while staying semidefinite.
    """
    delta = blocks.matrix(step[: blocks.unknowns])
    return (eye(delta) + jnp.triu(delta, 1)) * jnp.sqrt(1 + jnp.real(jnp.diagonal(delta)))


def _step_curvature(blocks: Blocks, gradient: Array) -> Array:
    """The Hessian in Δ of ⟨gradient, TTᴴ⟩, which a curved step adds to a function's own."""
    (i, j, phase), (row, column) = blocks.basis, blocks.entries
    entry = np.where(i == j, 0, np.where(i < j, phase, np.conj(phase))).astype(phase.dtype)
    is_shared = column[:, None] == column
    table = np.where(
        is_shared & (i != j) & (i != j)[:, None], row[:, None] * blocks.side + row, NOTHING
    )
    turning = 2 * jnp.real(
        take(blocks.matrix(gradient).ravel(), table) * entry * np.conj(entry)[:, None]
    )
    scaling = jnp.where(is_shared & (i == j) & (i != j)[:, None], gradient[:, None], 0)
    return turning + scaling + scaling.T


def curvature(local: Local, weights: Array, is_curved: Array | bool, diagonal: Array) -> Array:
    """The Hessian of a combination of the functions, plus a diagonal.

    If `is_curved`, it includes the curvature of the step. Otherwise the diagonal stands in for it.
    """
    blocks = local.form.blocks
    gradient = jnp.where(is_curved, combine(weights, local.jacobian), 0)
    return local.hessian(weights) + _step_curvature(blocks, gradient) + diagonal_matrix(diagonal)


class System(NamedTuple):
    """Newton's equations in Δ and one more unknown for each limit, which is √stiffness · Δr.

    A stiff limit would swamp the barrier's curvature if it were added to the Hessian. As an
    equation among the unknowns it is projected out instead. Unknowns are scaled by `units`.
    """

    hessian: Array
    normals: Array  # orthonormal rows
    whitener: Array  # that made them so
    inverse: Array  # R, such that RᵀR inverts the Hessian along the equations
    units: Array
    negative_curvature: Array  # a direction of negative curvature, or zero

    @classmethod
    def at(cls, hessian: Array, rows: Array, lengths: Array, wanted: Array) -> "System":
        """`lengths` is how far a unit of each coordinate of Δ moves the point, at most 1.

        Negative eigenvalues of the Hessian are replaced by their sizes, so that a step descends.
        """
        limits = len(rows)
        stiffness = jnp.maximum(jnp.abs(jnp.diagonal(hessian)), lengths**2)
        units = jnp.pad(jax.lax.rsqrt(jnp.minimum(stiffness, 1)), (0, limits), constant_values=1)
        own = np.diag(np.arange(len(units)) >= len(hessian)).astype(hessian.dtype)
        hessian = (jnp.pad(hessian, (0, limits)) + own) * units * units[:, None]
        rows = jnp.hstack([rows, -eye(rows)]) * units
        w, _ = row_whitener(rows)
        normals = matmul(w, rows)
        reduced = hessian - matmul(_overlaps(hessian, normals), normals)
        reduced -= matmul(normals.T, _overlaps(normals, reduced.T) - normals)
        projector = eye(hessian) - gram(normals.T)

        def with_absolute_eigenvalues(state: tuple[Array, Array]) -> tuple[Array, Array]:
            # Reading the matrix through the state stops XLA hoisting this out of its loop.
            _, zero = state
            values, vectors = eigh(reduced + zero)
            reach = units * jnp.pad(lengths, (0, limits), constant_values=1)
            distances = jnp.max(jnp.abs(vectors) * reach[:, None], axis=0)
            floor = _LEAST_CURVATURE * distances**2 + 4 * epsilon(values) * jnp.max(values)
            depth = values / floor
            is_least = (jnp.arange(len(values)) == jnp.argmin(depth)) & (depth < -1)
            root = vectors.T * jax.lax.rsqrt(jnp.maximum(jnp.abs(values), floor))[:, None]
            negative_curvature = units * apply(vectors, jnp.where(is_least, 1 / distances, 0))
            return matmul(root, projector), negative_curvature

        inverse = half_solve(reduced, projector)
        is_indefinite = wanted & ~jnp.isfinite(inverse[-1, -1])
        inverse, negative_curvature = loop.eigh_only_if(
            is_indefinite,
            with_absolute_eigenvalues,
            (inverse, jnp.zeros_like(units)),
            size=len(units),
        )
        return cls(hessian, normals, w, inverse, units, negative_curvature)

    def whitened_gradient(self, gradient: Array) -> Array:
        """Rg, whose length is the Newton decrement."""
        return apply(self.inverse, self.units * gradient)

    def descent(self, whitened_gradient: Array) -> Array:
        """The Newton step −RᵀRg, from Rg."""
        return -self.units * combine(whitened_gradient, self.inverse)

    def correction(self, change: Array) -> Array:
        """The step of least Hessian norm that changes the equations' left sides by this much."""
        step = combine(apply(self.whitener, change), self.normals)
        return self.units * step + self.descent(apply(self.inverse, apply(self.hessian, step)))

    def multipliers_of(self, gradient: Array, step: Array) -> Array:
        """The multiplier of each equation."""
        remaining = self.units * gradient + apply(self.hessian, step / self.units)
        return -combine(apply(self.normals, remaining), self.whitener)
