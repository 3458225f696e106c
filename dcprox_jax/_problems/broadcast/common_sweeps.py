"""Sweeps for the common problem, as a channel of three receivers. docs/methods.md describes them.

At the outer variable W, the terms α logdet(W + Σ₁) + (λ − β) logdet(W + Σ₂) have the gradient of
one receiver of weight μ₃ = α + λ − β. The other two have μ₁ = 1 and μ₂ = λ. Each has a line
ℓₖ(Z) = (Z + Nₖ)/μₖ, where Nₖ is its enhanced noise. ℓ₂ crosses ℓ₁ at X, and ℓ₃ at W.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._form.form import Form
from ..._form.problem import FixedPoint, Jacobian, Sweep
from ..._form.sets import Point
from ..._linalg import (
    adjoint,
    compose,
    congruence,
    definite_inverse,
    epsilon,
    eye,
    gram,
    hermitian,
    in_single_precision,
    inner,
    matmul,
    row_whitener,
    squared_norm,
    thin_qr,
    whitener,
)
from .pencil import Pencil, at_full_power
from .receivers import channels_of

Pair = tuple[Array, Array]

_PATIENCE = 40
_MOST_ROUNDING, _LEAST_GAIN = 1e-4, 0.05  # past either, Newton's method is faster
_ERROR_GROWTH = 4  # by which a Newton step may raise the error, since no merit is known to fall


def suits(alpha: Any, beta: Any, lam: Any) -> Any:
    """Whether the three weights rise clearly, and the third receiver is a mixture of the others."""
    rise = (lam - 1 > 1e-3) & (alpha - beta > 0.03 * lam)
    return rise & (alpha > 1e-3 * lam) & (lam - beta > 1e-3 * lam)


def _heard(channel: Array, signal: Array) -> Array:
    """The channel, whitened against its noise and `signal`."""
    return matmul(whitener(eye(channel) + congruence(channel, signal))[0], channel)


def _with_deaf_directions_priced(h1: Array, capped: Array) -> Array:
    """H₁ with gain added where neither receiver hears, which keeps power out of there."""
    size = squared_norm(capped) / len(capped) + jnp.finfo(capped.dtype).tiny ** 0.5
    faint = jnp.sqrt(epsilon(size) ** 1.5 * size)
    deaf = faint * row_whitener(jnp.hstack([faint * eye(capped), capped]))[0]
    return thin_qr(jnp.vstack([h1, jnp.sqrt(size) * deaf]))[1]


def _round_trip(turns: tuple[Array, ...], slopes: tuple[Array, ...], lines: Pair, y: Pair) -> Pair:
    """A sweep's derivative, with each change in the basis of the pencil that it enters."""
    first_to_last, first_to_middle, last_to_middle, middle_to_first, middle_to_top = turns
    (first, last, last_gain, middle, middle_gain), (s2, s3) = slopes, lines
    line1 = congruence(first_to_middle, first * y[0])
    line3 = congruence(last_to_middle, last * congruence(first_to_last, y[0]) + last_gain * y[1])
    cross = (line3 - line1) / (1 - s3)
    line2 = middle * (line1 + cross) + s2 * (middle_gain - 1) * cross
    outer = (line3 - line2) / (s2 - s3)
    return congruence(middle_to_first, line2), congruence(middle_to_top, outer)


def common_sweeps(form: Form, alpha: Array, beta: Array, lam: Array) -> FixedPoint:
    """The state is ℓ₂(0), and the third receiver's line at the cap before it is enhanced."""
    h1, h2 = channels_of(form)
    eps, n = epsilon(lam), h1.shape[1]
    s2, s3 = 1 / lam, 1 / (alpha + lam - beta)  # the slopes of ℓ₂ and ℓ₃; that of ℓ₁ is 1
    # Enhancing each receiver removes these multiples of X, Y and the slack from its line.
    widths = jnp.stack([1 - s2, (1 - s2) * (s2 - s3) / (1 - s3), s2 - s3])

    second = adjoint(at_full_power(h2))
    both = jnp.hstack([adjoint(at_full_power(h1)), second])
    priced = _with_deaf_directions_priced(h1, both)
    # In the coordinates that `w` leads to, the third receiver's gain at the cap is I.
    third = jnp.hstack(
        [jnp.sqrt(alpha) * adjoint(at_full_power(priced)), jnp.sqrt(lam - beta) * second]
    )
    w, _ = row_whitener(third)
    cap = gram(matmul(matmul(w, third), adjoint(third)))
    h1, h2, priced = (matmul(h, adjoint(w)) for h in (h1, h2, priced))
    error_scale = s3 / widths[1] / n**0.5 / jnp.minimum(squared_norm(both), 1)

    def enhanced(noise: Array, channel: Array) -> tuple[Pencil, Array]:
        pencil = Pencil.of(noise, functools.partial(matmul, channel))
        return pencil, noise - gram(pencil.excess())

    def apply(state: Pair) -> Sweep:
        line2, top = state
        first, line1 = enhanced(line2, h1)
        last, line3 = enhanced(line2 + s2 * cap, whitener(top)[0])
        line3 -= s3 * cap
        # The second receiver is enhanced where the other two lines cross.
        cross = (line3 - line1) / (1 - s3)
        middle, new_line2 = enhanced(line1 + cross, jnp.sqrt(lam) * _heard(h2, cross))
        new_line2 -= s2 * cross
        outer = (line3 - new_line2) / (s2 - s3)
        gains = [gram(adjoint(_heard(h, outer))) for h in (priced, h2)]
        noise = definite_inverse(alpha * gains[0] + (lam - beta) * gains[1])
        image = hermitian(new_line2), hermitian(noise + s3 * (cap - outer))
        into_first, into_last = first.inverse(), last.inverse()

        change = congruence(into_first, image[0] - line2), congruence(into_last, image[1] - top)

        def jacobian() -> Jacobian:
            into_middle = middle.inverse()
            mismatch = jnp.sqrt(alpha * (lam - beta) * s3) * matmul(noise, gains[0] - gains[1])
            turns = (
                matmul(into_last, first.basis),
                matmul(into_middle, first.basis),
                matmul(into_middle, last.basis),
                matmul(into_first, middle.basis),
                matmul(into_last, mismatch, middle.basis),
            )
            slopes = first.slopes(), last.slopes(), last.gain_slopes()
            parts = turns, (*slopes, middle.slopes(), middle.gain_slopes()), (s2, s3)

            def leave(y: Pair) -> Pair:
                a, b = _round_trip(*parts, y)
                return hermitian(congruence(first.basis, a)), hermitian(congruence(last.basis, b))

            round_trip = functools.partial(_round_trip, *in_single_precision(parts))
            return Jacobian(change, leave, round_trip, is_symmetric=False)

        error = error_scale * jnp.sqrt(inner(change, change))
        primal = jnp.stack([pencil.excess() for pencil in (first, middle, last)])
        return Sweep(image, error, (1 - 1 / _ERROR_GROWTH) * error, error, jacobian, primal)

    def point(primal: Array) -> Point:
        factors = matmul(adjoint(w), primal) * (1 / jnp.sqrt(widths))[:, None, None]
        found, is_feasible = form.normalised((factors[None],))
        return (jnp.where(is_feasible, found[0], eye(w) / 3**0.5),)

    # Start ℓ₂(0) at the smaller of Σ₁ and Σ₂/λ.
    parallel = definite_inverse(gram(adjoint(priced)) + lam * gram(adjoint(h2)))
    modes = Pencil.of(parallel, functools.partial(matmul, priced))
    start = compose(modes.basis, 1 / jnp.maximum(modes.ratios, 1 - modes.ratios)), eye(w)
    least_error = 16 * eps * error_scale * n**0.5
    is_hopeful = suits(alpha, beta, lam) & (least_error < _MOST_ROUNDING)
    is_hopeful &= squared_norm(both) > _LEAST_GAIN * n
    return FixedPoint(start, apply, point, jnp.where(is_hopeful, _PATIENCE, 0), least_error)
