"""A barrier method for the secrecy rate under a unit budget, on the trace or on each antenna.

At high SNR the rate has narrow curved ridges, on which a local method crawls. The maximisers of

    (1 − t) logdet(I + G_b Z) − logdet(I + G_e Z) + t logdet Z + t Σ log slack

form a smooth path from the centre to the optimum (docs/rates.md), which this file follows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._linalg import (
    adjoint,
    compose,
    eigh,
    epsilon,
    eye,
    full_qr,
    gram,
    hermitian,
    inner,
    lower_inverse,
    matmul,
    row_whitener,
    squared_norm,
)
from .._runtime import loop

LARGEST_SIZE = 16  # a step solves for n² unknowns
_MAX_STEPS = 500
_SHRINK = 8
_LENGTHS = 12  # tried at each step, each half the last


class _Path(NamedTuple):
    factor: Array  # U, with Z = UUᴴ. To first order, a step moves Z to U(I + Δ)Uᴴ
    slack: Array
    weight: Array
    steps: Array
    done: Array


def _coordinates(a: Array) -> Array:
    """An isometry from Hermitian matrices, on the last two axes, to real vectors."""
    return (jnp.real(a) + jnp.imag(a)).reshape(*a.shape[:-2], -1)


def _from_coordinates(x: Array, like: Array) -> Array:
    return hermitian(x.reshape(like.shape) * (1 + 1j if jnp.iscomplexobj(like) else 1))


def _sandwich(s: Array) -> Array:
    """The matrix of Δ ↦ SΔS in those coordinates."""
    products = s[:, None, :, None] * s.T[None, :, None, :]
    return (jnp.real(products) + jnp.imag(products).swapaxes(2, 3)).reshape(s.size, s.size)


def _pooled(rows: Array, limits: int) -> Array:
    """Add up what each row of U contributes to each limit."""
    return rows.reshape(limits, -1, *rows.shape[1:]).sum(axis=1)


def _seen(h: Array, factor: Array) -> tuple[Array, Array]:
    """The gradient in Δ of logdet(I + HZHᴴ), and its value."""
    image = matmul(h, factor)
    w, logdet = row_whitener(jnp.hstack([eye(h), image]))
    return gram(adjoint(matmul(w, image))), logdet


def _growth(move: Array, n: int) -> Array:
    """The relative change of each column's power, and of each slack."""
    return jnp.concatenate([move[: n * n : n + 1], move[n * n :]])


def _moved(factor: Array, slack: Array, move: Array) -> tuple[Array, Array, Array]:
    """The new factor and slack, and the change of the barrier.

    A column takes on only earlier ones, which the receivers hear less. That keeps it on the ridge.
    """
    delta = _from_coordinates(move[: factor.size], factor)
    growth = _growth(move, len(factor))
    turn = jnp.triu(delta, 1) + jnp.diag(jnp.sqrt(1 + growth[: len(factor)]))
    return matmul(factor, turn), slack * (1 + growth[len(factor) :]), jnp.sum(jnp.log1p(growth))


def _bend(gradient: Array, like: Array) -> Array:
    """What the curve that `_moved` follows adds to the Hessian."""

    def second_order(move: Array) -> Array:
        delta = _from_coordinates(move, like)
        upper = jnp.triu(delta, 1)
        return inner(_from_coordinates(gradient, like), gram(upper) + upper * jnp.diagonal(delta))

    return jax.hessian(second_order)(jnp.zeros(like.size, gradient.dtype))


def follow_path(bob: Array, eve: Array, limits: int, tol: Array, wanted: Array) -> Array:
    """The last Z reached, for one limit or one for each antenna. Takes no step unless `wanted`."""
    n, objective_scale = bob.shape[1], jnp.minimum(squared_norm(bob), 1)
    last_weight = objective_scale * jnp.maximum(tol / 100, 100 * epsilon(tol))
    rounding_error = 16 * epsilon(tol) * (n + jnp.sqrt(squared_norm(bob) + squared_norm(eve)))

    def used(factor: Array, slack: Array) -> Array:
        return _pooled(squared_norm(factor, 1), limits) + slack

    def step(old: _Path) -> _Path:
        (gain, logdet_bob), (leak, logdet_eve) = _seen(bob, old.factor), _seen(eve, old.factor)
        eigenvalues, axes = eigh(gain + leak)
        axes = axes[:, jnp.argsort(eigenvalues)]
        factor = matmul(old.factor, axes)
        gain, leak = (matmul(adjoint(axes), a, axes) for a in (gain, leak))

        rows = _pooled(_coordinates(jnp.conj(factor)[:, :, None] * factor[:, None, :]), limits)
        basis, triangle = full_qr(jnp.hstack([rows, jnp.diag(old.slack)]).T)
        free = basis[:, limits:]
        repair = matmul(basis[:, :limits], lower_inverse(triangle[:limits].T))

        def slope(t: Array) -> Array:
            in_z = _coordinates((1 - t) * gain - leak + t * eye(gain))
            return jnp.concatenate([in_z, jnp.full(limits, t)])

        drift = matmul(free, matmul(free.T, slope(old.weight)[:, None]))[: n * n]
        hessian = (1 - old.weight) * _sandwich(gain) - _sandwich(leak) - _bend(drift, gain)
        hessian = jnp.pad(hessian, (0, limits)) + old.weight * eye(basis)
        values, vectors = eigh(matmul(free.T, hessian, free))
        # Away from the path the curvature can have the wrong sign.
        values = jnp.maximum(jnp.abs(values), 16 * epsilon(tol) * objective_scale)
        inverse = compose(matmul(free, vectors), 1 / values)
        # The cheapest move that changes each limit's use by one.
        repair -= matmul(inverse, matmul(hessian, repair))

        def newton(t: Array) -> tuple[Array, Array]:
            direction = matmul(inverse, slope(t)[:, None])[:, 0]
            return direction, jnp.sum(slope(t) * direction)

        # With the old weight's Hessian, the step to a new weight is along the path's tangent.
        distance = newton(old.weight)[1] / old.weight
        t = jnp.where(distance < 0.3, jnp.maximum(old.weight / _SHRINK, last_weight), old.weight)
        direction, _ = newton(t)
        direction *= 0.9 / jnp.maximum(-jnp.min(_growth(direction, n)), 0.9)

        def attempt(length: Array) -> tuple[Array, Array, Array]:
            def repaired(_: int, move: Array) -> Array:
                excess = used(*_moved(factor, old.slack, move)[:2]) - 1
                return move - jnp.sum(repair * excess, axis=1)

            move = jax.lax.fori_loop(0, 2, repaired, length * direction)
            new, slack, barrier = _moved(factor, old.slack, move)
            total = used(new, slack)
            new /= jnp.repeat(jnp.sqrt(total), n // limits)[:, None]
            merit = (1 - t) * (_seen(bob, new)[1] - logdet_bob) - (_seen(eve, new)[1] - logdet_eve)
            merit += t * (barrier - (1 + n // limits) * jnp.sum(jnp.log(total)))
            return new, slack / total, jnp.nan_to_num(merit, nan=-jnp.inf)

        factors, slacks, merits = jax.vmap(attempt)(0.5 ** jnp.arange(_LENGTHS, dtype=t.dtype))
        best = jnp.argmax(merits >= jnp.max(merits) - rounding_error)
        arrived = (old.weight <= last_weight) & ~(distance > 1e-2)
        return _Path(factors[best], slacks[best], t, old.steps + 1, arrived)

    share = jnp.full(limits, 1 / (1 + n // limits), objective_scale.dtype)
    centre = _Path(
        jnp.sqrt(share[0]) * eye(bob, 1), share, objective_scale / 2, jnp.int32(0), ~wanted
    )

    def running(path: _Path) -> Array:
        return ~path.done & (path.steps < _MAX_STEPS)

    return gram(loop.run(running, step, centre, entries=n * n, cpu_tile=8).factor)
