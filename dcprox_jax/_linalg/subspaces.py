"""Roots and bases of matrices of unknown rank, with fixed shapes.

Missing directions become zero columns. Derivatives are those along which the rank stays the same,
and are finite at repeated eigenvalues.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._runtime.sharding import switch
from dcprox_jax._runtime.tracing import standard_settings

from .basics import adjoint, epsilon, eye, gram, hermitian, matmul, namespace, squared_norm
from .dispatch import by_size
from .factorisations import (
    FEWEST_ROWS_FOR_CHOLESKY,
    cholesky,
    eigh,
    lower_inverse,
    row_whitener,
    thin_qr,
)


class Root(NamedTuple):
    """A change of variables X = RZRᴴ, with a generalised inverse of R."""

    forward: Array  # R
    inverse: Array

    def lift(self, z: Array) -> Array:
        """X from Z."""
        return hermitian(matmul(self.forward, z, adjoint(self.forward)))

    def lower(self, x: Array) -> Array:
        """Z from X."""
        return hermitian(matmul(self.inverse, x, adjoint(self.inverse)))

    def lift_dual(self, price: Array) -> Array:
        """The multiplier of a constraint on X, from that of the same constraint on Z."""
        return hermitian(matmul(adjoint(self.inverse), price, self.inverse))

    def restrict(self, basis: Array) -> "Root":
        """The same, with Z confined to the span of an orthonormal `basis`."""
        return Root(matmul(self.forward, basis), matmul(adjoint(basis), self.inverse))


def _equilibrated(a: Any) -> tuple[Any, Any]:
    """d and D⁻¹AD⁻¹, with d² about A's diagonal. A weak antenna is then not taken for rounding."""
    xp = namespace(a)
    diagonal = xp.real(xp.linalg.diagonal(a))
    # The floor keeps rounding in a row that should be zero from being blown up.
    floor = epsilon(a) ** 0.25 * xp.max(diagonal, -1, keepdims=True) + jnp.finfo(a.dtype).tiny
    scale = xp.sqrt(xp.maximum(diagonal, floor))
    return scale, a * (1 / scale)[..., :, None] * (1 / scale)[..., None, :]


def _is_above_rounding(values: Any) -> Any:
    rounding_error = 8 * values.shape[-1] ** 0.5 * epsilon(values)
    return values > rounding_error * values.max(-1, keepdims=True)


def _root_by_eigh(a: Array) -> tuple[Root, Array]:
    values, vectors = eigh(a)
    kept = _is_above_rounding(values)[..., None, :]
    roots = jnp.sqrt(jnp.where(kept, values[..., None, :], 1))
    forward, back = (vectors * jnp.where(kept, size, 0) for size in (roots, 1 / roots))
    return Root(forward, adjoint(back)), kept.all(axis=(-2, -1))


@by_size
def _root_by_cholesky_if_definite(a: Array) -> tuple[Root, Array]:
    lower, _ = cholesky(a)
    inverse = lower_inverse(lower)
    is_clear = squared_norm(inverse) < epsilon(a) ** -0.5
    return switch(
        is_clear.astype(jnp.int32),
        [lambda: _root_by_eigh(a), lambda: (Root(lower, inverse), is_clear)],
    )


def _root_and_rank(a: Array) -> tuple[Root, Array]:
    """Of an equilibrated matrix. The second result says whether the rank is full."""
    if a.shape[-1] < FEWEST_ROWS_FOR_CHOLESKY:
        return _root_by_eigh(a)
    return _root_by_cholesky_if_definite(a)


def has_full_rank(a: Any) -> Any:
    """Whether `semidefinite_root` keeps every direction of A, a NumPy or JAX array."""
    _, scaled = _equilibrated(a)
    if namespace(a) is np:
        return _is_above_rounding(np.linalg.eigh(scaled)[0]).all(axis=-1)
    return _root_and_rank(jax.lax.stop_gradient(scaled))[1]


@jax.custom_jvp
def semidefinite_root(a: Array) -> Root:
    """R with RRᴴ = A. Eigenvalues at rounding level, of either sign, count as zero."""
    scale, scaled = _equilibrated(a)
    root, _ = _root_and_rank(scaled)
    return Root(root.forward * scale[..., :, None], root.inverse * (1 / scale)[..., None, :])


@semidefinite_root.defjvp
@standard_settings
def _semidefinite_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Root, Root]:
    root = semidefinite_root(*primals)
    product = matmul(hermitian(tangents[0]), adjoint(root.inverse))
    forward = product - matmul(root.forward, matmul(root.inverse, product)) / 2
    return root, Root(forward, -matmul(root.inverse, forward, root.inverse))


def signed_root(a: Array) -> tuple[Array, Array]:
    """Signs s and rows V with Vᴴ diag(s) V = A, for any Hermitian A. Never differentiated.

    Eigenvalues at rounding level get the sign zero. Rows are scaled first, so that a small entry
    beside a large one is kept.
    """
    largest = jnp.max(jnp.abs(a), axis=-1)
    scale = jnp.sqrt(jnp.where(largest > 0, largest, 1))
    values, vectors = eigh(a * ((1 / scale)[..., :, None] * (1 / scale)[..., None, :]))
    values = jnp.where(_is_above_rounding(jnp.abs(values)), values, 0)
    lengths = jnp.sqrt(jnp.abs(values))[..., :, None] * jnp.sqrt(largest)[..., None, :]
    return jnp.sign(values), adjoint(vectors) * lengths


def _unit_scale(a: Array) -> Array:
    """What brings the largest entry to about 1. A subnormal scale would be flushed to zero."""
    tiny = jnp.finfo(a.dtype).tiny
    return 1 / jnp.clip(jnp.max(jnp.abs(a)), tiny, 1 / tiny)


@jax.custom_jvp
def row_basis(a: Array) -> Array:
    """B, with min(A.shape) columns, such that BBᴴ projects onto the row space of A."""
    columns = adjoint(a) * _unit_scale(a)
    thin = None
    if a.shape[0] < a.shape[1]:
        thin, columns = thin_qr(columns)
    # δ²(AᴴA + δ²I)⁻¹ is the projector onto the null space, at a fraction of the cost of an SVD.
    delta = epsilon(a) ** 0.75  # singular values below this share of the largest count as zero
    w, _ = row_whitener(jnp.hstack([delta * eye(columns), columns]))
    projector = eye(columns) - gram(adjoint(delta * w))
    projector = matmul(projector, projector)
    return projector if thin is None else matmul(thin, projector)


@row_basis.defjvp
@standard_settings
def _row_basis_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (a,), basis = primals, row_basis(*primals)
    scale = _unit_scale(jax.lax.stop_gradient(a))
    # With C = AB, the pseudo-inverse is B(CᴴC + I − BᴴB)⁻¹Cᴴ, which needs no SVD.
    image, null = adjoint(matmul(a * scale, basis)), eye(basis, 1) - gram(adjoint(basis))
    w, _ = row_whitener(jnp.hstack([image, null]))
    change = matmul(adjoint(tangents[0] * scale), matmul(adjoint(matmul(w, image)), w))
    return basis, change - matmul(basis, matmul(adjoint(basis), change))
