"""A primal–dual interior-point method for the saddle point Φ(P, q) of `model/saddle.py`.

P = LLᴴ are the uplink covariances, (carrier, user, stream, stream). The "prices" q are the Lagrange
multipliers of the power limits, and give user k a "cost" cₖ for a unit of power. With Z (`duals`)
the multipliers of P ⪰ 0 and s (`slacks`) those of q ≥ 0, each step is a Newton step on

    ∇_P Φ + Z = 0,    ∇_q Φ = s,    PZ = μI,    qs = μ,

cut short at the boundary of the cones, while μ falls to zero. This is the infeasible path-following
method of semidefinite programming (Helmberg, Rendl, Vanderbei and Wolkowicz, 1996). Every iterate
gives feasible precoders and an upper bound, and the method stops on the gap between them.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dcprox_jax._inputs.stopping import Stopping
from dcprox_jax._linalg import (
    adjoint,
    as_hermitian,
    as_real,
    cholesky,
    congruence,
    diagonal_matrix,
    epsilon,
    eye,
    gram,
    hermitian,
    largest_eigenvalue,
    matmul,
    select,
    singular_pairs,
    trace,
    whitener,
)
from dcprox_jax._runtime import loop

from ..model.records import Answer, Step
from ..model.saddle import Evaluation, PrimalDual, Saddle, Uplink
from . import matrix_free, newton

# The last steps gain several digits each, so aiming this far below the tolerance costs under one
# step, and makes the precoders about as accurate as the rate.
_TOLERANCE_SHARE = 1 / 30
_FIRST_USAGE, _FIRST_DUAL = 0.9, 0.3  # of each uplink limit; of each user's cost
_FIRST_LENGTH = 0.5  # as if a step of this length had led to the start
_LEAST_STEP_FRACTION = 0.95  # of the way to the boundary
# A step aims at this share of the complementarity: `_CENTRING_SLOPE` × √gap, within these ends.
_CENTRING_SLOPE, _LEAST_CENTRING, _MOST_CENTRING = 0.15, 1e-3, 0.05
_LONG_STEP = 0.5  # after a shorter one, the next is HKM's: see `newton.barrier_product`
# The solver has stalled when this many steps in a row fail to cut the gap to this share.
_PATIENCE, _LEAST_GAIN = 20, 0.95
_ROUNDING_ERRORS = 4
_CPU_TILE = 128


class BoundedAnswer(NamedTuple):
    """An iterate, the feasible answer that it gives, and how near the optimum that is."""

    point: PrimalDual
    answer: Answer
    gap: Array  # from the rate up to the bound, relative to the bound


class _BarrierWeights(NamedTuple):
    """The factor on μ for each user and each limit.

    In an uplink they follow the prices at the start, so a weak user is solved to its own scale.
    """

    users: Array
    limits: Array


class _Start(NamedTuple):
    """The first iterate, for weights divided by `scale`. That makes the prices of order one."""

    point: PrimalDual
    local: Evaluation
    barrier: _BarrierWeights
    scale: Array  # Σ ⟨Gₖ, Pₖ⟩ for the gradient G; 0 if every user with a weight has a zero channel


class _State(NamedTuple):
    point: PrimalDual
    local: Evaluation  # the rates and their derivatives at `point`
    gap: Array  # at `point`
    length: Array  # of the last step
    best: BoundedAnswer
    steps: Array
    stalled_steps: Array  # in a row


def _upper_bound(saddle: Saddle, point: PrimalDual, local: Evaluation) -> Array:
    """The weighted sum rate is concave in P, so it lies below its tangent plane.

    With Gₖ its gradient, that plane rises by at most Σq × maxₖ λ_max(Gₖ)/cₖ − Σ ⟨Gₖ, Pₖ⟩.
    """
    gradient = congruence(whitener(gram(adjoint(point.factors)))[0], local.gradient)
    steepest = jnp.max(largest_eigenvalue(gradient / saddle.costs(point.prices)[:, None, None]))
    rise = steepest * jnp.sum(point.prices) - jnp.sum(trace(local.gradient))
    return jnp.sum(saddle.weights * local.rates) + rise


def _bounded_answer(saddle: Saddle, point: PrimalDual, local: Evaluation) -> BoundedAnswer:
    """Feasible precoders from this iterate, and their relative gap to `_upper_bound`."""
    precoders, rates = saddle.transmit(point.factors, local)
    rate, bound = jnp.sum(saddle.weights * rates), _upper_bound(saddle, point, local)
    # A bound below the rate shows how large the rounding errors are, so it counts as a gap too.
    # Rounding also leaks a little of each stream into directions that it does not reach.
    rounding_error = _ROUNDING_ERRORS * epsilon(rate)
    found = local.factorisation
    leakage = saddle.stream_weights * found.resolved * (rounding_error / found.pivots) ** 2
    gap = (jnp.abs(bound - rate) + jnp.sum(leakage)) / bound + rounding_error
    return BoundedAnswer(point, Answer(rate, rates, precoders, point.prices), gap)


def _equal_powers(saddle: Saddle) -> _Start:
    """Every stream gets the same power, well inside the limits."""
    carriers, users, streams, _ = saddle.channels.shape
    limits, sharers = saddle.limit_count, jnp.asarray(users)
    if isinstance(saddle, Uplink):
        sharers = jnp.max(saddle.per_limit(jnp.ones_like(saddle.weights))) / _FIRST_USAGE
    power = jnp.asarray(1 / (carriers * streams * sharers), saddle.weights.dtype)
    identities = jnp.broadcast_to(eye(saddle.channels), (carriers, users, streams, streams))
    factors, prices = jnp.sqrt(power) * identities, jnp.full(limits, 1 / limits, power.dtype)
    local = saddle.expand(factors, prices)
    marginal_rates = jnp.sum(trace(local.gradient), axis=0)
    scale = jnp.sum(marginal_rates)
    unit = 1 / jnp.where(scale > 0, scale, 1)
    local = local._replace(gradient=local.gradient * unit)
    if local.curvature is not None:  # a `Downlink`, whose prices set the noise
        local = local._replace(usage=local.usage * unit, curvature=local.curvature * unit)
        barrier = _BarrierWeights(jnp.ones_like(marginal_rates), jnp.ones_like(prices))
        slacks = _FIRST_DUAL * power / prices
    else:
        assert isinstance(saddle, Uplink)
        prices = saddle.per_limit(marginal_rates * unit) / _FIRST_USAGE
        # A limit weighs as much as the users that it covers, however little they have to gain.
        prices = saddle.per_limit(saddle.costs(prices), jnp.max)
        prices = jnp.maximum(prices, jnp.finfo(prices.dtype).tiny ** 0.6)
        barrier, slacks = _BarrierWeights(saddle.costs(prices), prices), 1 - local.usage
    duals = _FIRST_DUAL * power * barrier.users[:, None, None] * identities
    return _Start(PrimalDual(factors, duals, prices, slacks), local, barrier, scale)


class _PathFollowing(NamedTuple):
    """The method, as a `loop.Solver`. `saddle` has its weights divided by the start's scale."""

    saddle: Saddle
    barrier: _BarrierWeights
    stopping: Stopping

    def init(self, start: _Start) -> _State:
        saddle, point, zero = self.saddle, start.point, jnp.zeros_like(self.stopping.tol)
        precoders = jnp.zeros_like(point.factors if type(saddle) is Uplink else saddle.channels.mT)
        no_rate = Answer(zero, jnp.zeros_like(saddle.weights), precoders, point.prices)
        gap = jnp.where(start.scale == 0, zero, jnp.finfo(zero.dtype).max ** 0.5)
        return _State(
            point=point,
            local=start.local,
            gap=zero,
            length=zero + _FIRST_LENGTH,
            best=BoundedAnswer(point, no_rate, gap),
            steps=jnp.int32(0),
            stalled_steps=jnp.int32(0),
        )

    def step(self, state: _State) -> _State:
        point, length = self._newton_step(state)
        local = self.saddle.expand(point.factors, point.prices)
        found, best = _bounded_answer(self.saddle, point, local), state.best
        return _State(
            point=point,
            local=local,
            gap=found.gap,
            length=length,
            best=select(found.gap < best.gap, found, best),
            steps=state.steps + 1,
            stalled_steps=jnp.where(found.gap > _LEAST_GAIN * best.gap, state.stalled_steps + 1, 0),
        )

    def terminate(self, state: _State) -> Array:
        tol, gap = self.stopping.tol, state.best.gap
        patience = jnp.where(gap <= tol, 1, _PATIENCE)
        has_stalled = (state.stalled_steps >= patience) | ~jnp.isfinite(state.gap)
        is_out_of_steps = state.steps >= self.stopping.step_limit
        return (gap <= _TOLERANCE_SHARE * tol) | has_stalled | is_out_of_steps

    def _target(self, state: _State) -> tuple[Array, Array]:
        """The centring parameter σ, and the next μ: at least σ times the mean of PZ and qs."""
        point, barrier = state.point, self.barrier
        carriers, users, streams, _ = point.factors.shape
        products = jnp.sum(trace(point.duals) / barrier.users)
        products += jnp.sum(point.prices * point.slacks / barrier.limits)
        complementarity = products / (carriers * users * streams + len(point.prices))
        # If complementarity fell faster than the gap, the iterate would jam against the boundary.
        degree = carriers * streams * jnp.sum(barrier.users) + jnp.sum(barrier.limits)
        rate = jnp.sum(self.saddle.weights * state.local.rates)
        gap = jnp.minimum(state.gap, state.best.gap) * rate
        centring = jnp.clip(_CENTRING_SLOPE * jnp.sqrt(state.gap), _LEAST_CENTRING, _MOST_CENTRING)
        centring = jnp.maximum(centring, (1 - state.length) / 2)
        return centring, centring * jnp.maximum(complementarity, gap / degree)

    def _newton_step(self, state: _State) -> tuple[PrimalDual, Array]:
        """The next point, and the length t of the step to it.

        Changes are relative: P becomes L(I + tD)Lᴴ and q becomes q(1 + tδ), where D is `change` and
        δ is `step.prices`. Z and the gradient G are held as LᴴZL and LᴴGL.
        """
        saddle, point, local = self.saddle, state.point, state.local
        factors, duals, prices, slacks = point.factors, point.duals, point.prices, point.slacks
        centring, mu = self._target(state)
        user_target = mu * self.barrier.users[:, None, None] * eye(factors)
        limit_target = mu * self.barrier.limits

        cost = saddle.costs(prices)[:, None, None] * gram(adjoint(factors))
        residual = Step(
            as_real(local.gradient - cost + user_target), prices * (1 - local.usage) - limit_target
        )
        is_long = state.length > _LONG_STEP
        balance = jnp.sqrt(jnp.where(is_long, newton.column_shares(factors), 0.5))
        step = matrix_free.solve(saddle, point, local, balance, residual, matrix_free.FOR_A_STEP)
        change = as_hermitian(step.covariances, factors)
        dual_change = user_target - duals - newton.barrier_product(balance, duals, change)
        slack_change = limit_target / (prices * slacks) - 1 - step.prices

        # The inverse of the length at which a step would reach the boundary of one of the cones.
        relative = jnp.stack([change, congruence(whitener(duals)[0], dual_change)])
        inverse_length = jnp.maximum(
            jnp.max(largest_eigenvalue(-relative)), -jnp.min(jnp.minimum(step.prices, slack_change))
        )
        length = 1 / jnp.maximum(
            inverse_length / jnp.maximum(_LEAST_STEP_FRACTION, 1 - centring), 1
        )
        growth, _ = cholesky(eye(factors) + length * change)
        moved = PrimalDual(
            factors=matmul(factors, growth),
            duals=hermitian(congruence(adjoint(growth), duals + length * dual_change)),
            prices=prices * (1 + length * step.prices),
            slacks=slacks * (1 + length * slack_change),
        )
        return moved, length


def _solve_by_modes(saddle: Uplink, stopping: Stopping) -> tuple[BoundedAnswer, Array, Array]:
    """One user, whose singular vectors turn its channel into scalar ones, as carriers are.

    The gap is proven again for the channel itself.
    """
    vectors, values = singular_pairs(saddle.channels)
    modes = dataclasses.replace(saddle, channels=values.reshape(-1, 1, 1, 1))
    best, scale, steps = solve(modes, stopping)
    point = best.point._replace(
        factors=vectors * best.point.factors.reshape(values.shape)[..., None, :],
        duals=diagonal_matrix(best.point.duals.reshape(values.shape)).astype(vectors.dtype),
    )
    saddle = saddle.in_units_of(scale)
    found = _bounded_answer(saddle, point, saddle.expand(point.factors, point.prices))
    return found._replace(gap=jnp.where(scale == 0, 0, found.gap)), scale, steps


def solve(saddle: Saddle, stopping: Stopping) -> tuple[BoundedAnswer, Array, Array]:
    """The best iterate for the weights divided by a scale; that scale; and the steps taken.

    The scale is 0 if every user with a weight has a zero channel.
    """
    size = saddle.size
    if isinstance(saddle, Uplink) and size.users == 1 and not size.forms_newton_matrix:
        return _solve_by_modes(saddle, stopping)
    start = _equal_powers(saddle)
    method = _PathFollowing(saddle.in_units_of(start.scale), start.barrier, stopping)
    entries = max(a.size for a in jax.tree.leaves(start.local.factorisation))
    end = loop.iterate(method, method.init(start), entries, cpu_tile=_CPU_TILE)
    return end.best, start.scale, end.steps
