"""Solve the common-message problem by sweeps, as a broadcast channel of three receivers.

At W = X + Y, the terms α logdet(W + Σ₁) + (λ − β) logdet(W + Σ₂) have the gradient of one receiver
of weight μ₃ = α + λ − β. The other two have μ₁ = 1 and μ₂ = λ. Each has a line ℓₖ(Z) = (Z + Nₖ)/μₖ,
the inverse of its gradient, where Nₖ is its enhanced noise. At the solution ℓ₂ crosses ℓ₁ at X, and
ℓ₃ at W.

As in `sweeps.py`, a sweep enhances each receiver by a matrix minimum (`pencil.py`): receiver 1 at
Z = 0, receiver 3 at the cap, and receiver 2 where the other two lines cross. It then updates
receiver 3 for the new W. No merit function is known to fall, so the KKT residual alone decides.
"""

import functools
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from dcprox_jax._linalg import (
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
from dcprox_jax._logdet.problem import FixedPoint, Jacobian, Sweep
from dcprox_jax._logdet.standard.form import Form
from dcprox_jax._logdet.standard.sets import Point

from ..model.receivers import channels_of
from .pencil import Pencil, at_full_power

_PATIENCE = 40  # sweeps still needed, beyond which Newton's method on the factors is faster
_MOST_ROUNDING, _LEAST_GAIN = 1e-4, 0.05  # past either, Newton's method is faster
_ERROR_GROWTH = 4  # by which a Newton step may raise the error, since no merit is known to fall


class _State(NamedTuple):
    """The two n×n matrices that a sweep updates, or changes in them."""

    line2: Array  # ℓ₂(0)
    at_cap: Array  # ℓ₃(C), before receiver 3 is enhanced


def suits(alpha: Any, beta: Any, lam: Any) -> Any:
    """Whether the sweeps converge well for these weights.

    That needs 1 < λ < μ₃ by some margin, and a positive weight on both terms of the third receiver.
    """
    rise = (lam - 1 > 1e-3) & (alpha - beta > 0.03 * lam)
    return rise & (alpha > 1e-3 * lam) & (lam - beta > 1e-3 * lam)


def _whitened(channel: Array, signal: Array) -> Array:
    """(I + HSHᴴ)^−½ H: the channel, whitened against its noise and a signal of covariance S."""
    return matmul(whitener(eye(channel) + congruence(channel, signal))[0], channel)


def _with_null_space_filled(h1: Array, capped: Array) -> Array:
    """H₁ with gain added where neither receiver hears, which keeps power out of there."""
    size = squared_norm(capped) / len(capped) + jnp.finfo(capped.dtype).tiny ** 0.5
    floor = jnp.sqrt(epsilon(size) ** 1.5 * size)
    null_space = floor * row_whitener(jnp.hstack([floor * eye(capped), capped]))[0]
    return thin_qr(jnp.vstack([h1, jnp.sqrt(size) * null_space]))[1]


class _Derivative(NamedTuple):
    """A sweep's derivative, with each change in the basis of the pencil that it enters.

    The first, middle and last pencils enhance receivers 1, 2 and 3. Each `a_to_b` takes a change
    from one's basis to another's, by a congruence.
    """

    first_to_last: Array
    first_to_middle: Array
    last_to_middle: Array
    middle_to_first: Array
    outer_to_last: Array  # from a change of W, in the middle basis, to one of ℓ₃(C)
    first_slopes: Array
    last_slopes: Array
    last_gain_slopes: Array
    middle_slopes: Array
    middle_gain_slopes: Array
    s2: Array  # 1/μ₂
    s3: Array  # 1/μ₃

    @classmethod
    def of(
        cls,
        first: Pencil,
        middle: Pencil,
        last: Pencil,
        into: _State,
        coupling: Array,
        s2: Array,
        s3: Array,
    ) -> Self:
        """A change D of W changes ℓ₃(C) by KDKᴴ, where K is `coupling`.

        `into` holds the inverses of the first and the last basis.
        """
        into_first, into_last, into_middle = into.line2, into.at_cap, middle.inverse()
        return cls(
            first_to_last=matmul(into_last, first.basis),
            first_to_middle=matmul(into_middle, first.basis),
            last_to_middle=matmul(into_middle, last.basis),
            middle_to_first=matmul(into_first, middle.basis),
            outer_to_last=matmul(into_last, coupling, middle.basis),
            first_slopes=first.slopes(),
            last_slopes=last.slopes(),
            last_gain_slopes=last.gain_slopes(),
            middle_slopes=middle.slopes(),
            middle_gain_slopes=middle.gain_slopes(),
            s2=s2,
            s3=s3,
        )

    def apply(self, y: _State) -> _State:
        line1 = congruence(self.first_to_middle, self.first_slopes * y.line2)
        line3 = self.last_slopes * congruence(self.first_to_last, y.line2)
        line3 = congruence(self.last_to_middle, line3 + self.last_gain_slopes * y.at_cap)
        cross = (line3 - line1) / (1 - self.s3)
        line2 = self.middle_slopes * (line1 + cross)
        line2 += self.s2 * (self.middle_gain_slopes - 1) * cross
        outer = (line3 - line2) / (self.s2 - self.s3)
        return _State(
            congruence(self.middle_to_first, line2), congruence(self.outer_to_last, outer)
        )


def _jacobian(derivative: _Derivative, first: Pencil, last: Pencil, change: _State) -> Jacobian:
    def leave(y: _State) -> _State:
        image = derivative.apply(y)
        return _State(
            line2=hermitian(congruence(first.basis, image.line2)),
            at_cap=hermitian(congruence(last.basis, image.at_cap)),
        )

    return Jacobian(change, leave, in_single_precision(derivative).apply, is_symmetric=False)


def _enhanced(noise: Array, channel: Array) -> tuple[Pencil, Array]:
    """The pencil, and min(N, G⁻¹)."""
    pencil = Pencil.of(noise, functools.partial(matmul, channel))
    return pencil, noise - gram(pencil.excess())


class _ThreeReceivers(NamedTuple):
    """The problem in the coordinates where the third receiver's gain at the cap is I."""

    h1: Array
    h2: Array
    filled: Array  # H₁, from `_with_null_space_filled`
    cap: Array
    alpha: Array
    beta: Array
    lam: Array
    s2: Array  # the slope of ℓ₂, 1/μ₂. That of ℓ₁ is 1
    s3: Array  # the slope of ℓ₃, 1/μ₃
    error_scale: Array  # takes a change of the state to about the KKT residual

    def start(self) -> _State:
        """ℓ₂(0) at the smaller of Σ₁ and Σ₂/λ."""
        noise = definite_inverse(gram(adjoint(self.filled)) + self.lam * gram(adjoint(self.h2)))
        modes = Pencil.of(noise, functools.partial(matmul, self.filled))
        smaller = compose(modes.basis, 1 / jnp.maximum(modes.ratios, 1 - modes.ratios))
        return _State(line2=smaller, at_cap=eye(self.cap))

    def sweep(self, state: _State) -> Sweep:
        h2, cap, s2, s3 = self.h2, self.cap, self.s2, self.s3
        alpha, beta, lam = self.alpha, self.beta, self.lam
        first, line1 = _enhanced(state.line2, self.h1)
        last, line3 = _enhanced(state.line2 + s2 * cap, whitener(state.at_cap)[0])
        line3 -= s3 * cap
        cross = (line3 - line1) / (1 - s3)  # the Z at which ℓ₁ = ℓ₃
        middle, line2 = _enhanced(line1 + cross, jnp.sqrt(lam) * _whitened(h2, cross))
        line2 -= s2 * cross
        outer = (line3 - line2) / (s2 - s3)  # W, at which ℓ₂ = ℓ₃
        gain1, gain2 = (gram(adjoint(_whitened(h, outer))) for h in (self.filled, h2))
        at_outer = definite_inverse(alpha * gain1 + (lam - beta) * gain2)  # the new ℓ₃(W)
        image = _State(line2=hermitian(line2), at_cap=hermitian(at_outer + s3 * (cap - outer)))
        into = _State(line2=first.inverse(), at_cap=last.inverse())
        change = _State(
            line2=congruence(into.line2, image.line2 - state.line2),
            at_cap=congruence(into.at_cap, image.at_cap - state.at_cap),
        )

        def jacobian() -> Jacobian:
            coupling = jnp.sqrt(alpha * (lam - beta) * s3) * matmul(at_outer, gain1 - gain2)
            derivative = _Derivative.of(first, middle, last, into, coupling, s2, s3)
            return _jacobian(derivative, first, last, change)

        error = self.error_scale * jnp.sqrt(inner(change, change))
        return Sweep(
            image=image,
            merit=error,
            allowance=(1 - 1 / _ERROR_GROWTH) * error,
            error=error,
            jacobian=jacobian,
            primal=jnp.stack([pencil.excess() for pencil in (first, middle, last)]),
        )


def common_sweeps(form: Form, alpha: Array, beta: Array, lam: Array) -> FixedPoint:
    """The map of one sweep on a `_State`, for the whitened problem `form`."""
    h1, h2 = channels_of(form)
    n, s2, s3 = h1.shape[1], 1 / lam, 1 / (alpha + lam - beta)
    # Enhancing each receiver removes these multiples of X, Y and the slack from its line.
    widths = jnp.stack([1 - s2, (1 - s2) * (s2 - s3) / (1 - s3), s2 - s3])

    second = adjoint(at_full_power(h2))
    both = jnp.hstack([adjoint(at_full_power(h1)), second])
    filled = _with_null_space_filled(h1, both)
    third = jnp.hstack(
        [jnp.sqrt(alpha) * adjoint(at_full_power(filled)), jnp.sqrt(lam - beta) * second]
    )
    w, _ = row_whitener(third)
    cap = gram(matmul(matmul(w, third), adjoint(third)))
    h1, h2, filled = (matmul(h, adjoint(w)) for h in (h1, h2, filled))
    error_scale = s3 / widths[1] / n**0.5 / jnp.minimum(squared_norm(both), 1)
    problem = _ThreeReceivers(h1, h2, filled, cap, alpha, beta, lam, s2, s3, error_scale)

    def point(primal: Array) -> Point:
        factors = matmul(adjoint(w), primal) * (1 / jnp.sqrt(widths))[:, None, None]
        found, is_feasible = form.normalised((factors[None],))
        return (jnp.where(is_feasible, found[0], eye(w) / 3**0.5),)

    least_error = 16 * epsilon(lam) * error_scale * n**0.5
    is_suited = suits(alpha, beta, lam) & (least_error < _MOST_ROUNDING)
    is_suited &= squared_norm(both) > _LEAST_GAIN * n
    patience = jnp.where(is_suited, _PATIENCE, 0)
    return FixedPoint(
        problem.start(), problem.sweep, point, patience=patience, least_error=least_error
    )
