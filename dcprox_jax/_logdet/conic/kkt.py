"""The violation and KKT residual of any point of a conic form, even on or beyond the boundary."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._linalg import adjoint, congruence, gram, hermitian, matmul, squared_norm, whitener

from .form import Local, combine, with_objective
from .geometry import Geometry, exposing_matrix, ratio, slack_rows


def factored(geometry: Geometry, matrix: Array) -> tuple[Array, Array]:
    """A factor near Z, with its slacks, and by what share Z or a slack is not semidefinite."""
    form, blocks = geometry.form, geometry.form.blocks
    values, vectors = blocks.eigh(hermitian(matrix))
    sizes = blocks.block_sums(jnp.abs(values) + squared_norm(geometry.frame.factor, 1))
    faults = [-values, jnp.max(jnp.abs(matrix - hermitian(matrix)), axis=1)]
    faults.append(jnp.real(jnp.diagonal(matmul(exposing_matrix(form, geometry.tight), matrix))))
    violation = jnp.max(ratio(jnp.stack(faults), sizes))
    factor = vectors * jnp.sqrt(jnp.maximum(values, 0))
    if not form.slack_blocks:
        return factor, violation
    values, vectors = geometry.slacks(factor)
    factor = jnp.where(slack_rows(form), vectors * jnp.sqrt(jnp.maximum(values, 0)), factor)
    return factor, jnp.maximum(violation, -jnp.min(values))


def limit_violation(local: Local) -> Array:
    """The largest excess over a limit, as a share of the limit and of its terms."""
    ends = jnp.where(jnp.isfinite(local.form.ends), jnp.abs(local.form.ends), 0)
    spans = jnp.where(jnp.any(local.form.weights[1:] != 0, axis=1), 0, ends) + local.sizes[1:]
    excess = local.form.excess(local.values) - 4 * local.value_errors[1:]
    return jnp.max(jnp.where(excess > 0, ratio(excess, spans, 1), 0))


def residual(geometry: Geometry, local: Local, factor: Array, multipliers: Array) -> Array:
    """As for the standard form: Z and its multiplier are measured in the metric I + K/s, where K
    adds up the sizes of the gradient's summands and s is the objective's scale."""
    form, frame = local.form, geometry.whole_frame
    scale = geometry.value_scale(local)
    weights = combine(with_objective(multipliers) / scale, form.coefficients)
    images = (matmul(a, frame.forward) for a in (local.whitened, form.vectors))
    gradient, sizes = form.summed(jnp.stack([weights, jnp.abs(weights)]), *images)
    metric = np.eye(form.blocks.side, dtype=factor.dtype) + sizes
    w, _ = whitener(metric)
    primal = gram(matmul(w, metric, frame.inverse, factor))
    values, vectors = form.blocks.eigh(primal - congruence(w, gradient))
    mismatch = primal - matmul(vectors * jnp.maximum(values, 0), adjoint(vectors))
    gap = jnp.sum(jnp.abs(multipliers * local.beyond(multipliers))) / scale
    return jnp.maximum(jnp.sqrt(squared_norm(mismatch)) + gap, limit_violation(local))
