"""Newton's equations by conjugate gradients, where their matrix is too large to form.

In the terms of newton.py, with a Hermitian D for each user and carrier, they are

    A D + B δ = f,    BᵀD − C δ = g.

A is the barrier's curvature plus Σₖ Δₖ GₖDGₖ, where Δₖ = wₖ − wₖ₊₁ and Gₖ = F Mₖ⁻¹Fᴴ for the
stacked signals F of users 1 to k. The preconditioner solves the same equations with A replaced by
an approximation of each user's own block. Every iterate therefore meets the second equation, and on
that subspace the system is positive definite. This is the projected conjugate gradient method of
Gould, Hribar and Nocedal (2001).
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from optax.tree_utils import tree_add_scale

from dcprox_jax._linalg import (
    adjoint,
    all_rows,
    as_hermitian,
    as_real,
    by_user,
    congruence,
    eigh,
    epsilon,
    gram,
    hermitian,
    inner,
    matmul,
    solve_damped,
)
from dcprox_jax._runtime.sharding import varying_alike

from ..model.records import Step
from ..model.recursion import Recursion
from ..model.saddle import Evaluation, PrimalDual, Saddle, Triangular, Uplink
from . import newton

Map = Callable[[Array], Array]


class Accuracy(NamedTuple):
    exponent: float  # the error falls by the machine epsilon to this power
    max_steps: int
    is_required: bool  # whether a step that misses it is NaN


# A rough step only slows the interior-point method, whose gap is proven. A derivative has no check.
FOR_A_STEP, FOR_A_DERIVATIVE = Accuracy(0.25, 200, False), Accuracy(0.5, 5000, True)


class _Curvature(NamedTuple):
    """The sums that `newton.sum_over_users` describes, with the first as a function of D."""

    product: Map
    mixed: Array | None
    priced: Array | None


def _from_rows(saddle: Saddle, found: Triangular, beams: Array | None) -> _Curvature:
    """For few users: every Gₖ is stored."""
    sums = newton.sum_over_users(saddle, None, found, beams)
    users = len(saddle.weights)
    gains = by_user(sums.gains, users)  # (term, carrier, user, stream, all streams)
    weighted = gains * saddle.weight_steps[:, None, None, None, None]

    def product(change: Array) -> Array:
        half = by_user(adjoint(all_rows(matmul(change, gains))), users)  # GₖD
        return jnp.sum(matmul(half, adjoint(weighted)), axis=0)

    return _Curvature(product, sums.mixed, sums.priced)


def _from_recursion(saddle: Saddle, found: Recursion, beams: Array | None) -> _Curvature:
    """For many users: D changes each Mₖ by a running sum of N × N matrices."""
    signals, inverses, weight_steps = (
        found.signals,
        found.inverses,
        saddle.weight_steps[:, None, None],
    )

    def running_sum(left: Array, right: Array) -> Array:
        left, right = (by_user(all_rows(a), len(weight_steps)) for a in (left, right))
        return jnp.cumsum(matmul(adjoint(left), right), axis=1)

    def as_users_see(terms: Array) -> Array:
        """Fⱼ (Σ over k ≥ j of Δₖ termₖ) Fⱼᴴ."""
        later = jax.lax.cumsum(weight_steps * terms, axis=1, reverse=True)
        half = matmul(by_user(all_rows(signals), len(weight_steps)), later)
        return matmul(half.reshape(signals.shape), adjoint(signals))

    def product(change: Array) -> Array:
        moved = running_sum(signals, matmul(change, signals))
        return as_users_see(matmul(inverses, moved, inverses))

    if beams is None or found.priced_rows is None:
        return _Curvature(product, None, None)
    mixed = jax.lax.map(
        lambda row: as_real(as_users_see(gram(matmul(inverses, adjoint(row[:, None, None]))))),
        found.priced_rows.swapaxes(0, 1),
    )
    sent = running_sum(beams[:, None], beams[:, None])
    priced = jnp.sum(weight_steps * jnp.real(sent * jnp.conj(sent)), axis=1)
    return _Curvature(product, jnp.moveaxis(mixed, 0, -1), priced)


def _own_block_inverse(saddle: Saddle, point: PrimalDual, local: Evaluation) -> Map:
    """Inverts D → ḠDḠ / w + (ZD + DZ) / 2, for each user's gradient Ḡ and multiplier Z.

    With equal weights the first term is the user's own block of the Hessian. On the central path Z
    is a multiple of I, so little is lost by keeping only its diagonal in the eigenbasis of Ḡ.
    """
    values, vectors = eigh(local.gradient)
    weights = jnp.where(saddle.weights > 0, saddle.weights, 1)[:, None]
    gains = jnp.maximum(values, 0) * jax.lax.rsqrt(weights)
    duals = jnp.real(jnp.sum(jnp.conj(vectors) * matmul(point.duals, vectors), axis=-2))
    diagonal = gains[..., None] * gains[..., None, :] + (duals[..., None] + duals[..., None, :]) / 2
    return lambda a: hermitian(
        congruence(vectors, congruence(adjoint(vectors), a) * (1 / diagonal))
    )


class _Limits(NamedTuple):
    """The prices' part in the equations. Â is the preconditioner's approximation of A."""

    apply: Map  # δ → Bδ
    response: Map  # δ → Â⁻¹Bδ
    apply_transposed: Map  # D → BᵀD
    solve: Map  # the inverse of C + BᵀÂ⁻¹B


def _user_limits(saddle: Uplink, point: PrimalDual, inverse: Map) -> _Limits:
    """The limits meet only in the total power, so their system is diagonal but for one row."""
    powers, prices, shared = gram(adjoint(point.factors)), point.prices, len(saddle.coefficients)
    responses = inverse(powers)

    def spent(change: Array) -> Array:
        return jnp.sum(jnp.real(jnp.conj(powers) * change), axis=(0, 2, 3))

    def costs(change: Array) -> Array:
        return saddle.costs(prices * change)[:, None, None]

    # Each user's own price is eliminated first. Without such a limit it is fixed: 0 × δ = 0.
    sensitivity, barrier = spent(responses), prices * point.slacks
    own, own_barrier = jnp.zeros_like(sensitivity), jnp.ones_like(sensitivity)
    if saddle.own is not None:
        own, own_barrier = prices[shared:] * saddle.own, barrier[shared:]
    total = prices[:shared, None] * saddle.coefficients  # one row, or none
    diagonal = own_barrier + own * (own * sensitivity)
    coupling = total * (own * sensitivity / diagonal)
    corner = barrier[:shared] + jnp.sum(total * (total * sensitivity) * (own_barrier / diagonal), 1)

    def solve(target: Array) -> Array:
        if saddle.own is None:
            return target / corner
        first = (target[:shared] - jnp.sum(coupling * target[shared:], axis=1)) / corner
        rest = target[shared:] / diagonal - jnp.sum(first[:, None] * coupling, axis=0)
        return jnp.concatenate([first, rest])

    return _Limits(
        apply=lambda change: costs(change) * powers,
        response=lambda change: costs(change) * responses,
        apply_transposed=lambda change: prices * saddle.per_limit(spent(change)),
        solve=solve,
    )


def _station_limits(
    saddle: Saddle, point: PrimalDual, local: Evaluation, sums: _Curvature, inverse: Map
) -> _Limits:
    """B is stored, with a row for each limit."""
    assert sums.mixed is not None
    priced_rows, shape = point.prices[:, None] * saddle.coefficients, point.factors.shape

    def hermitians(rows: Array) -> Array:
        return as_hermitian(rows.reshape(*rows.shape[:-1], *shape), point.factors)

    mixed = matmul(priced_rows, sums.mixed.reshape(-1, priced_rows.shape[1]).T)
    responses = jax.lax.map(lambda row: as_real(inverse(hermitians(row))).ravel(), mixed)
    schur = matmul(mixed, responses.T) + newton.price_curvature(saddle, point, local, sums.priced)
    return _Limits(
        apply=lambda change: hermitians(matmul(change[None], mixed)[0]),
        response=lambda change: hermitians(matmul(change[None], responses)[0]),
        apply_transposed=lambda change: matmul(mixed, as_real(change).reshape(-1, 1))[:, 0],
        solve=lambda target: solve_damped(schur, target[:, None])[:, 0],
    )


class _State(NamedTuple):
    solution: Step  # with D Hermitian, as in `direction`
    residual: Array  # of the first equation
    direction: Step
    error: Array  # the residual's squared size, in the preconditioner's metric
    goal: Array  # the error at which to stop
    steps: Array


class _ConjugateGradients(NamedTuple):
    rate_curvature: Map  # the product with A, less its barrier
    barrier: Map
    inverse: Map  # the product with Â⁻¹
    limits: _Limits
    accuracy: Accuracy

    def _curvature(self, change: Array) -> Array:
        return hermitian(self.rate_curvature(change)) + self.barrier(change)

    def _precondition(self, first: Array, second: Array | float = 0) -> Step:
        """Solve both equations for these right sides, with Â in place of A."""
        free = self.inverse(first)
        prices = self.limits.solve(self.limits.apply_transposed(free) - second)
        return Step(free - self.limits.response(prices), prices)

    def init(self, f: Array, g: Array) -> _State:
        first = self._precondition(f, g)
        image = self._curvature(first.covariances)
        residual = f - image - self.limits.apply(first.prices)
        descent = self._precondition(residual)
        error = inner(residual, descent.covariances)
        goal = epsilon(error) ** (2 * self.accuracy.exponent) * inner(first.covariances, image)
        return _State(first, residual, descent, error, goal, steps=jnp.int32(0))

    def step(self, state: _State) -> _State:
        direction = state.direction
        image = self._curvature(direction.covariances) + self.limits.apply(direction.prices)
        length = state.error / inner(direction.covariances, image)
        residual = state.residual - length * image
        descent = self._precondition(residual)
        error = inner(residual, descent.covariances)
        return state._replace(
            solution=tree_add_scale(state.solution, length, direction),
            residual=residual,
            direction=tree_add_scale(descent, error / state.error, direction),
            error=error,
            steps=state.steps + 1,
        )

    def is_running(self, state: _State) -> Array:
        return (state.error > state.goal) & (state.steps < self.accuracy.max_steps)


def solve(
    saddle: Saddle,
    point: PrimalDual,
    local: Evaluation,
    balance: Array,
    right_side: Step,
    accuracy: Accuracy,
) -> Step:
    """As `newton.solve`, which this calls if the matrix is small."""
    if saddle.size.forms_newton_matrix:
        return newton.solve(saddle, point, local, balance, right_side)
    found, beams = local.factorisation, None if isinstance(saddle, Uplink) else local.beams
    if isinstance(found, Recursion):
        sums = _from_recursion(saddle, found, beams)
    else:
        sums = _from_rows(saddle, found, beams)
    inverse = _own_block_inverse(saddle, point, local)
    if isinstance(saddle, Uplink):
        limits = _user_limits(saddle, point, inverse)
    else:
        limits = _station_limits(saddle, point, local, sums, inverse)
    barrier = functools.partial(newton.barrier_product, balance, point.duals)
    method = _ConjugateGradients(sums.product, barrier, inverse, limits, accuracy)

    # The error is a square, so the right side is scaled to keep it from underflowing.
    f, g = right_side.covariances, right_side.prices
    size = jnp.maximum(jnp.max(jnp.abs(f)), jnp.max(jnp.abs(g)))
    size = jnp.where(size > 0, size, 1)
    start = method.init(as_hermitian(f / size, point.factors), g / size)
    end = jax.lax.while_loop(method.is_running, method.step, varying_alike(start))
    if accuracy.is_required:
        size = jnp.where(end.error <= end.goal, size, jnp.nan)
    return Step(size * as_real(end.solution.covariances), size * end.solution.prices)
