"""Solve the private-message problem by block coordinate ascent on its dual.

The dual is the channel enhancement of Weingarten, Steinberg and Shamai (2006); see
`../bounds/enhancement.py`.

Let N₁ be receiver 1's enhanced noise, and N₂ receiver 2's divided by λ. With the matrix minimum of
`pencil.py`, one sweep updates each in turn:

    N₂ = min(N₁ + C, (Σ₂ + C)/λ) − C/λ      (as far as X ⪯ C demands)
    N₁ = min(N₂, Σ₁)                        (as far as X ⪰ 0 demands).

At the fixed point X = (N₂ − N₁) · λ/(λ − 1). `_logdet/factored/fixed_point.py` drives the
iteration.
"""

import functools

import jax.numpy as jnp
from jax import Array

from dcprox_jax._linalg import (
    adjoint,
    congruence,
    definite_inverse,
    eigh,
    epsilon,
    eye,
    gram,
    hermitian,
    in_single_precision,
    matmul,
    row_whitener,
    squared_norm,
)
from dcprox_jax._logdet.problem import FixedPoint, Jacobian, Sweep
from dcprox_jax._logdet.standard.sets import Partition, Point

from ..bounds.enhancement import uncapped_minimum
from .modes import joint_eigenvectors
from .pencil import Pencil, at_full_power

_PATIENCE = 40  # sweeps still needed, beyond which Newton's method on the factors is faster
# Sweeps lose digits in proportion to the gain. Past this error, as in single precision from about
# 18 dB, Newton's method does better from the modes than from where the sweeps end.
_MOST_ROUNDING = 1e-4


def _jacobian(at_cap: Pencil, at_zero: Pencil, lam: Array, change: Array) -> Jacobian:
    """A sweep's derivative. Each minimum's derivative acts entry by entry in its pencil's basis.

    At the solution both bases diagonalise N₂ − N₁, so in its metric the change from one to the
    other is unitary, and the derivative is symmetric.
    """
    metric = jnp.sqrt(lam - at_zero.kept)
    basis, into_cap = at_zero.basis * metric, at_cap.inverse()
    to_cap = matmul(into_cap, basis)
    to_zero = matmul(at_zero.inverse() * (1 / metric)[:, None], at_cap.basis)
    # The second minimum's slopes are split into two roots, one on each side, for symmetry.
    slopes, roots = at_cap.slopes(), jnp.sqrt(at_zero.slopes())
    to_cap32, to_zero32, slopes32, roots32 = in_single_precision((to_cap, to_zero, slopes, roots))

    def round_trip(y: Array) -> Array:
        return roots32 * congruence(to_zero32, slopes32 * congruence(to_cap32, roots32 * y))

    return Jacobian(
        change=roots * congruence(to_zero, slopes * congruence(into_cap, change)),
        leave=lambda y: hermitian(congruence(basis, roots * y)),
        round_trip=round_trip,
    )


def _gain_difference(h1: Array, h2: Array) -> Array:
    """A factor of |G₁ − G₂|, in the basis that diagonalises I + G₁ and I + G₂."""
    w, values, vectors = joint_eigenvectors(h1, h2)
    first, second = (matmul(adjoint(h), adjoint(matmul(w, adjoint(h)))) for h in (h1, h2))
    root = 2 * adjoint(w) + first + second  # W⁻¹ = (2I + G₁ + G₂)Wᴴ
    return matmul(root, vectors * jnp.sqrt(jnp.abs(values)))


def _coordinates(h1: Array, h2: Array) -> tuple[Array, Array, Array]:
    """W that makes both gains WGₖWᴴ diagonal, with sum I; the cap I there; and tr(G₁ + G₂).

    In these coordinates every enhanced noise of interest is of order one.
    """
    both = jnp.hstack([adjoint(h1), adjoint(h2)])
    size = squared_norm(both) + jnp.finfo(h1.dtype).tiny ** 0.5
    both = jnp.hstack([both, jnp.sqrt(epsilon(size) * size) * eye(h1, 1)])
    w, _ = row_whitener(both)
    w = matmul(adjoint(eigh(gram(matmul(w, adjoint(h1))))[1]), w)
    return w, gram(matmul(matmul(w, both), adjoint(both))), size


def least_excess(n: int) -> float:
    """The least λ − 1 for sweeps. Below it, Newton's method from the λ = 1 solution is faster."""
    return 1e-6 if n <= 8 else 1e-4


def dual_sweeps(h1: Array, h2: Array, lam: Array) -> FixedPoint:
    """The map N₁ ↦ N₁ of one sweep, for channels (receive, n) with unit noise and the cap I."""
    eps = epsilon(lam)
    capped = jnp.sqrt(lam) * at_full_power(h2)
    w, cap, size = _coordinates(h1, capped)
    gains = (squared_norm(matmul(w, adjoint(h)), 1)[:, None] for h in (h1, capped))
    first, second = (functools.partial(jnp.multiply, jnp.sqrt(gain)) for gain in gains)
    to_power = lam / jnp.maximum(lam - 1, eps)  # takes N₂ − N₁ to X
    error_scale = to_power / jnp.sqrt(len(w)) / jnp.minimum(size, 1)
    rounding_error = 16 * eps * lam * (len(w) + jnp.real(jnp.trace(cap)))

    def apply(noise1: Array) -> Sweep:
        at_cap = Pencil.of(noise1 + cap, second)
        noise2 = noise1 + cap * (1 - 1 / lam) - gram(at_cap.excess())
        at_zero = Pencil.of(noise2, first)
        primal = at_zero.excess()
        image = hermitian(noise2 - gram(primal))
        # The dual value, less a constant. It loses too many digits at high gain to be a proof.
        bound = lam * (at_zero.logdet - at_cap.logdet - jnp.sum(jnp.log(at_cap.kept)))
        bound += uncapped_minimum(at_zero.ratios, lam)
        error = error_scale * jnp.sqrt(squared_norm(image - noise1))
        jacobian = functools.partial(_jacobian, at_cap, at_zero, lam, image - noise1)
        return Sweep(
            image=image,
            merit=-bound,
            allowance=rounding_error,
            error=error,
            jacobian=jacobian,
            primal=primal,
        )

    def point(primal: Array) -> Point:
        return Partition(1, 2, len(w)).repair(
            (to_power * gram(matmul(adjoint(w), primal))[None, None],)
        )

    # Start where I + gain is the larger of I + G₁ and I + λG₂. That is the solution at λ = 1.
    weighted = jnp.sqrt(lam) * h2
    gain = eye(w) - second(second(eye(w))) + gram(matmul(w, adjoint(weighted)))
    gain += gram(matmul(w, _gain_difference(h1, weighted)))
    start = definite_inverse(gain / 2)
    least_error = 4 * eps * error_scale * jnp.sqrt(squared_norm(cap))
    is_unsuited = (lam - 1 < least_excess(len(w))) | (least_error > _MOST_ROUNDING)
    patience = jnp.where(is_unsuited, 0, _PATIENCE)
    return FixedPoint(start, apply, point, patience=patience, least_error=least_error)
