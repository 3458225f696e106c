"""Lagrange duality for a conic form: a lower bound on its minimum, and its multipliers."""

import jax.numpy as jnp
from jax import Array

from dcprox_jax._linalg import (
    adjoint,
    congruence,
    diagonal_matrix,
    epsilon,
    matmul,
    squared_norm,
    whitener,
)

from .form import Local, apply, combine, with_objective
from .geometry import Frame, Geometry


def lagrangian_intercept(local: Local, weights: Array) -> tuple[Array, Array]:
    """The value at Z = 0 of the tangent to Σ weightₗ · (cₗ − endₗ), less its rounding error.

    `weights` is (functions,). Those that would make a function not convex are set to zero, so that
    the sum lies above its tangent. Returns the weights that were used, and the value.
    """
    form = local.form
    weights = jnp.where(form.is_convex(weights), weights, 0)
    ends = with_objective(jnp.where(weights[1:] != 0, form.end(weights[1:] > 0), 0), 0)
    intercepts = local.values - local.linear - apply(form.weights, local.gains)
    errors = local.value_errors + epsilon(ends) * jnp.abs(ends)
    return weights, jnp.sum(weights * (intercepts - ends) - 4 * jnp.abs(weights) * errors)


def dual_bound(geometry: Geometry, local: Local, frame: Frame, multipliers: Array) -> Array:
    """A lower bound on the objective, without its offset, or −inf.

    A convex Lagrangian lies above its tangent b + ⟨G, Z⟩, which on Z ⪰ 0 is at least b if G ⪰ 0.
    That is tested on UᴴGU, where U is the point's factor.
    """
    form, blocks = local.form, local.form.blocks
    weights, bound = lagrangian_intercept(local, with_objective(multipliers))
    both = combine(jnp.stack([weights, geometry.ceilings]), form.coefficients)
    gradient, ceiling = form.summed(
        both, *(matmul(a, frame.factor) for a in (local.whitened, form.vectors))
    )
    # If the ceilings ⟨A, Z⟩ ≤ 1 bound Z, adding κ of each makes G ⪰ 0, and lowers b by κ for each.
    w, logdet = whitener(ceiling + diagonal_matrix(~frame.nonzero))
    is_confined = jnp.isfinite(logdet)
    matrices = gradient, jnp.where(is_confined, congruence(w, gradient), 0)
    least, relative = (jnp.min(blocks.eigh(matrix)[0]) for matrix in matrices)
    repair = jnp.where(is_confined, jnp.maximum(-relative, 0), jnp.inf)
    repair *= jnp.sum(geometry.ceilings != 0)
    is_semidefinite = least >= -8 * jnp.sum(jnp.abs(weights) * local.gradient_errors)
    bound -= jnp.where(is_semidefinite, 0, repair)
    return jnp.where((weights[0] > 0) & ~jnp.isnan(bound), bound, -jnp.inf)


def multipliers_at(geometry: Geometry, local: Local, multipliers: Array) -> tuple[Array, Array]:
    """The multiplier of Z ⪰ 0, and that of each tight limit, which is zero for the others.

    If a tight limit leaves part of its block free, the value falls as the square root of any
    allowance, and the multiplier is infinite.
    """
    form, blocks, excluded = local.form, local.form.blocks, geometry.excluded
    weights = jnp.stack([with_objective(multipliers), geometry.tight])
    gradient, tight = form.summed(combine(weights, form.coefficients), local.whitened, form.vectors)
    on_excluded = congruence(adjoint(excluded.factor), jnp.stack([gradient, tight]))
    w, _ = whitener(on_excluded[1] + diagonal_matrix(~excluded.nonzero))
    needed = jnp.maximum(-blocks.eigh(congruence(w, on_excluded[0]))[0], 0)
    has_room = blocks.block_sums((~excluded.nonzero).astype(needed.dtype)) > 0
    needed = jnp.max(jnp.where(blocks.mask & ~has_room, needed, 0), axis=1)
    seen = jnp.concatenate([squared_norm(form.maps, 1), squared_norm(form.vectors, ())])
    touches = matmul(jnp.abs(form.coefficients[1:]), seen) > 0
    levels = jnp.max(jnp.where(touches, jnp.where(has_room, jnp.inf, needed), 0), axis=1)
    own = jnp.where(geometry.tight[1:] != 0, geometry.tight[1:] * levels, 0)
    return gradient + needed * tight, own
