"""Block ascent on the dual of the private problem. docs/methods.md describes the sweep."""

import functools

import jax.numpy as jnp
from jax import Array

from ..._form.problem import FixedPoint, Jacobian, Sweep
from ..._form.sets import Partition, Point
from ..._linalg import (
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
from .enhancement import uncapped_minimum
from .pencil import Pencil, at_full_power

_PATIENCE = 40
# Sweeps lose digits in proportion to the gain. Past this error, as in single precision from about
# 18 dB, Newton's method does better from the modes than from where the sweeps end.
_MOST_ROUNDING = 1e-4


def _jacobian(at_cap: Pencil, at_zero: Pencil, lam: Array, change: Array) -> Jacobian:
    # At the solution both bases diagonalise N₂ − N₁, so in its metric the turn between them is
    # unitary, and the round trip is symmetric.
    metric = jnp.sqrt(lam - at_zero.kept)
    basis, into_cap = at_zero.basis * metric, at_cap.inverse()
    there = matmul(into_cap, basis)
    back = matmul(at_zero.inverse() * (1 / metric)[:, None], at_cap.basis)
    inner, outer = at_cap.slopes(), jnp.sqrt(at_zero.slopes())
    there32, back32, inner32, outer32 = in_single_precision((there, back, inner, outer))
    return Jacobian(
        outer * congruence(back, inner * congruence(into_cap, change)),
        lambda y: hermitian(congruence(basis, outer * y)),
        lambda y: outer32 * congruence(back32, inner32 * congruence(there32, outer32 * y)),
    )


def _spread(h1: Array, h2: Array) -> Array:
    """A factor of |G₁ − G₂|, in the basis that diagonalises I + G₁ and I + G₂."""
    wide = jnp.hstack([2**0.5 * eye(h1, 1), adjoint(h1), adjoint(h2)])
    w, _ = row_whitener(wide)
    first, second = matmul(w, adjoint(h1)), matmul(w, adjoint(h2))
    values, vectors = eigh(gram(first) - gram(second))
    root = (
        2 * adjoint(w) + matmul(adjoint(h1), adjoint(first)) + matmul(adjoint(h2), adjoint(second))
    )
    return matmul(root, vectors * jnp.sqrt(jnp.abs(values)))


def least_excess(n: int) -> float:
    """With λ closer to 1 than this, Newton's method from the solution at λ = 1 is faster."""
    return 1e-6 if n <= 8 else 1e-4


def dual_sweeps(h1: Array, h2: Array, lam: Array) -> FixedPoint:
    """The state is the first receiver's enhanced noise."""
    eps = epsilon(lam)
    capped = jnp.sqrt(lam) * at_full_power(h2)
    both = jnp.hstack([adjoint(h1), adjoint(capped)])
    size = squared_norm(both) + jnp.finfo(lam.dtype).tiny ** 0.5
    both = jnp.hstack([both, jnp.sqrt(eps * size) * eye(h1, 1)])
    # In the coordinates that `w` leads to, both gains are diagonal and add up to I. So every
    # enhanced noise of interest is of order one.
    w, _ = row_whitener(both)
    w = matmul(adjoint(eigh(gram(matmul(w, adjoint(h1))))[1]), w)
    gains = (squared_norm(matmul(w, adjoint(h)), 1)[:, None] for h in (h1, capped))
    first, second = (functools.partial(jnp.multiply, jnp.sqrt(gain)) for gain in gains)
    cap = gram(matmul(matmul(w, both), adjoint(both)))
    stretch = lam / jnp.maximum(lam - 1, eps)
    error_scale = stretch / jnp.sqrt(len(w)) / jnp.minimum(size, 1)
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
        return Sweep(image, -bound, rounding_error, error, jacobian, primal)

    def point(primal: Array) -> Point:
        return Partition(1, 2, len(w)).repair(
            (stretch * gram(matmul(adjoint(w), primal))[None, None],)
        )

    # Start where I + gain is the larger of I + G₁ and I + λG₂. That is the solution at λ = 1.
    weighted = jnp.sqrt(lam) * h2
    gain = eye(w) - second(second(eye(w))) + gram(matmul(w, adjoint(weighted)))
    gain += gram(matmul(w, _spread(h1, weighted)))
    start = definite_inverse(gain / 2)
    least_error = 4 * eps * error_scale * jnp.sqrt(squared_norm(cap))
    is_hopeless = (lam - 1 < least_excess(len(w))) | (least_error > _MOST_ROUNDING)
    return FixedPoint(start, apply, point, jnp.where(is_hopeless, 0, _PATIENCE), least_error)
