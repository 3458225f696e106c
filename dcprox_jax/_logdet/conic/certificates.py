"""Certificates that a program in conic form is infeasible, or unbounded below.

Each function checks a candidate that the solver supplies, and assumes nothing of how it was found.
A certificate that is exact for data within rounding of the given data is accepted. See Boyd and
Vandenberghe, Convex Optimization (2004), section 5.8, for the theorems of alternatives.
"""

import jax
import jax.numpy as jnp
from jax import Array

from dcprox_jax._linalg import (
    adjoint,
    beside,
    diagonal_matrix,
    epsilon,
    eye,
    gram,
    matmul,
    row_whitener,
    squared_norm,
    whitener,
)

from .duality import lagrangian_intercept
from .form import SIDES, Conic, Local, apply, combine, with_objective
from .geometry import Geometry, ratio

_ROUNDING = 16  # the relative error, in units of ε, that factorising and adding up the data leaves
_SPARE_SHARE = 0.9  # of a dual ray's value, which is spent on making its gradient semidefinite


def _product_above_rounding(a: Array, b: Array) -> Array:
    """AB, with zero for each entry that cancels to about the rounding error of its summands."""
    product, uncancelled = matmul(a, b), matmul(squared_norm(a, ()), squared_norm(b, ()))
    is_rounding = squared_norm(product, ()) < epsilon(a) ** 1.5 * uncancelled
    return jnp.where(is_rounding & jnp.isfinite(uncancelled), 0, product)


def is_dual_ray(geometry: Geometry, local: Local, factor: Array, multipliers: Array) -> Array:
    """Whether the multipliers y prove that no Z meets the limits.

    L(Z) = Σ yₗ(cₗ(Z) − endₗ) is at most 0 at any feasible Z. It is convex, so it lies above its
    tangent b + ⟨G, Z⟩ at the point `factor`. If b > 0 and G ⪰ 0, it is positive at every Z ⪰ 0.
    """
    form, eps = local.form, epsilon(factor)
    weights, intercept = lagrangian_intercept(local, with_objective(multipliers, 0))
    weights *= ratio(1, intercept)  # so that b = 1

    def gradient_and_sizes(weights: Array, maps: Array, vectors: Array) -> tuple[Array, Array]:
        """G, and the diagonal that it would have if none of its summands cancelled."""
        coefficients = combine(weights, form.coefficients)
        both = form.summed(jnp.stack([coefficients, jnp.abs(coefficients)]), maps, vectors)
        return both[0], jnp.real(jnp.diagonal(both[1]))

    # Linearly dependent limits, such as contradictory equalities, have G = 0. Its error is that
    # of several matrices together.
    gradient, sizes = gradient_and_sizes(weights, local.whitened, form.vectors)
    roots = jnp.sqrt(4 * _ROUNDING * eps * sizes)
    is_zero = jnp.all(jnp.abs(gradient) <= roots[:, None] * roots)

    # Adding κ times a limit ⟨A, Z⟩ ≤ 1 with A ⪰ 0 raises G by κA, and lowers b by only κ.
    count = jnp.sum(geometry.ceilings != 0, dtype=intercept.dtype)
    weights += ratio(_SPARE_SHARE, count) * geometry.ceilings
    # G ⪰ 0 is tested by factorising UᴴGU. Each column of U is allowed only its own rounding error,
    # so a slight negative slope in one direction is not hidden by a steep one in another.
    images = (_product_above_rounding(a, factor) for a in (local.whitened, form.vectors))
    gradient, column_sizes = gradient_and_sizes(weights, *images)
    errors = _ROUNDING * eps * column_sizes
    _, logdet = whitener(gradient + diagonal_matrix(jnp.where(errors == 0, 1, errors)))
    is_finite = jnp.isfinite(intercept + jnp.sum(sizes))
    return is_finite & (intercept > 0) & (is_zero | jnp.isfinite(logdet))


def nullities(bases: Array, maps: Array, images: Array) -> Array:
    """The dimension of the null space of BBᴴ + AVVᴴAᴴ, for each term.

    `bases` is B, `maps` is A and `images` is AV, each (terms, rows, columns), with ‖V‖ ≤ 1. A rank
    does not depend on units, so [B, A] is given orthonormal rows first: a weak gain still counts.
    """
    eps, identity = epsilon(maps), jnp.broadcast_to(eye(bases), bases.shape)
    row_scales = jnp.sqrt(ratio(1, squared_norm(maps, 2), 1))[..., None]
    bases, maps, images = (row_scales * a for a in (bases, maps, images))
    bases *= jnp.sqrt(ratio(1, squared_norm(bases, 1)))[:, None]
    w, _ = row_whitener(beside([eps**0.75 * identity, bases, maps]))
    # δ tr(δI + FFᴴ)⁻¹ counts the eigenvalues of FFᴴ that are far below δ.
    delta = _ROUNDING * eps
    w, _ = row_whitener(beside([delta**0.5 * identity, matmul(w, beside([bases, images]))]))
    return jnp.round(delta * squared_norm(w, (1, 2)))


def weighted_count(weights: Array, counts: Array) -> Array:
    """Σ weight · count along the last axis, or zero if it is zero to rounding."""
    total, size = (jnp.sum(w * counts, axis=-1) for w in (weights, jnp.abs(weights)))
    return jnp.where(jnp.abs(total) <= _ROUNDING * epsilon(total) * size, 0, total)


def _unit_maps(form: Conic) -> Array:
    """The maps, with the part that acts on each block scaled to norm 1. No rank changes."""
    return (
        form.maps * jnp.sqrt(ratio(1, form.blocks.block_sums(squared_norm(form.maps, 1))))[:, None]
    )


def is_recession_direction(geometry: Geometry, factor: Array) -> Array:
    """Whether the objective falls without end along D = UUᴴ, while no limit is ever crossed.

    As t → ∞, each function at Z + tD is slope · t + order · log t + O(1). The slope is its linear
    part at D, and the order is Σ weight · rank(ADAᴴ). The first that is not zero decides. With a
    feasible point, which the caller must have, this proves that the program is unbounded.
    """
    form, rounding = geometry.form, _ROUNDING * epsilon(factor)
    units = jnp.sqrt(geometry.largest)
    direction = factor / units[:, None]
    direction /= jnp.sqrt(squared_norm(direction))

    vectors = form.vectors * units
    lengths, powers = squared_norm(vectors, 1), squared_norm(matmul(vectors, direction), 1)
    prices = jnp.where(powers <= rounding * lengths, 0, form.prices)  # where v is orthogonal to D
    slopes = apply(prices, powers)
    is_level = jnp.abs(slopes) <= rounding * apply(jnp.abs(prices), lengths)

    maps = _unit_maps(form)
    ranks = maps.shape[1] - nullities(jnp.zeros_like(form.bases), maps, matmul(maps, direction))
    trends = jnp.where(is_level, weighted_count(form.weights, ranks), slopes)
    return (trends[0] < 0) & jnp.all((SIDES * trends[1:] <= 0) | jnp.isinf(form.ends))


def is_pole(geometry: Geometry, local: Local, factor: Array) -> Array:
    """Whether the objective falls without end as the tiny eigenvalues of Z = UUᴴ go to zero.

    Write Z = Z₀ + Z₁, with those eigenvalues in Z₁. As t → 0, the objective at Z₀ + tZ₁ is
    order · log t + O(1), where the order is Σ weight · nullity(BBᴴ + AZ₀Aᴴ). The program is
    unbounded if the order is positive, and the limits hold for every t from 0 to 1.
    """
    form, tiny = local.form, epsilon(factor) ** 0.75
    # (I + Z/θ)⁻¹ separates the eigenvalues on either side of θ, however large the largest is.
    scaled = factor * jax.lax.rsqrt(tiny * geometry.smallest)[:, None]
    w, _ = row_whitener(jnp.hstack([eye(factor), scaled]))
    values, vectors = form.blocks.eigh(gram(adjoint(w)))
    maps, is_tiny = _unit_maps(form), values > 0.5
    counts = nullities(form.bases, maps, matmul(maps, jnp.where(is_tiny, 0, vectors)))
    falls = weighted_count(form.weights[0], counts) > 0
    if form.known.is_feasible:  # under caps and budgets alone, any smaller Z is feasible too
        return falls

    # Removing Z₁ lowers a log-determinant by at most −log(1 − s), where s is its whitened trace.
    removed = matmul(gram(jnp.where(is_tiny, vectors, 0)), factor)
    shares = squared_norm(matmul(local.whitened, removed), (1, 2))
    drops = -jnp.log1p(-jnp.where(shares < 0.5, shares, 1))
    harms = -SIDES[..., None] * form.weights[1:]  # (2, limits, terms)
    linear = apply(form.prices[1:], squared_norm(matmul(form.vectors, removed), 1))
    excess = form.excess(local.values) + jnp.maximum(-SIDES * linear, 0)
    excess += jnp.sum(jnp.where(harms > 0, harms * drops, 0), axis=2)
    allowed = form.blocks.side * tiny * local.sizes[1:] + 4 * local.value_errors[1:]
    return falls & jnp.all((excess <= allowed) | jnp.isinf(form.ends))
