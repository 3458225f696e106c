"""A point on the boundary of the capacity region with a common message, under a cap C.

The private messages have covariances X and Y, and the common one has C − X − Y. Receiver k can
decode the common message at a rate cₖ, so with private rates r a boundary point solves

    max over X, Y of  w₀ min(c₁, c₂) + ⟨w, r⟩  =  min over 0 ≤ s ≤ 1 of  V(s),
    V(s) = max over X, Y of  w₀(s c₁ + (1 − s)c₂) + ⟨w, r⟩.

For each "share" s, V(s) is a `CommonBroadcast` problem. V is convex, with slope w₀(c₁ − c₂), so a
bracketing search finds s. Receivers are in the order of their weights, (other, favoured), as in
boundary.py.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from optax.tree_utils import tree_add_scale, tree_sub

from dcprox_jax._engine.implicit import implicit_function
from dcprox_jax._engine.plan import Plan
from dcprox_jax._engine.results import Status, unless_broken
from dcprox_jax._families.rates import information
from dcprox_jax._inputs.link import Link
from dcprox_jax._inputs.receivers import size_of
from dcprox_jax._inputs.stopping import Stopping
from dcprox_jax._linalg import epsilon, select, semidefinite_root
from dcprox_jax._logdet.instance import solve_instance, with_derivatives
from dcprox_jax._logdet.method import Method
from dcprox_jax._logdet.plans import factored_plan
from dcprox_jax._runtime import loop
from dcprox_jax._runtime.tracing import standard_settings

from ..model.common import CommonBroadcast, uses_sweeps
from ..model.superposition import Superposition, Weights, common_rates, superposed_rates

_MAX_TRIALS = 40
_MAX_FAILURES = 3
_USUAL_TRIALS = 8


class _Trial(NamedTuple):
    """A share, with covariances and the rates that they achieve."""

    share: Array
    layers: Array  # (2, n, n): X and Y
    common: Array  # (2,): c₁ and c₂
    private: Array  # (2,): r

    @property
    def imbalance(self) -> Array:
        """c₁ − c₂."""
        return self.common[0] - self.common[1]

    def common_rate(self, share: Array) -> Array:
        """s c₁ + (1 − s)c₂."""
        return self.common[1] + share * self.imbalance


class _Direction(NamedTuple):
    """The data of one boundary point, and the weights that are the boundary's normal there."""

    channels: Array  # (2, rx, n)
    cap: Array
    common: Array  # w₀
    private: Array  # (2,): w

    def problem(self, share: Array) -> CommonBroadcast:
        other, favoured = self.private
        alpha, beta = share * self.common, favoured - (1 - share) * self.common
        h1, h2 = self.channels
        return CommonBroadcast.from_channels(
            h1, h2, self.cap, alpha / other, beta / other, jnp.maximum(favoured / other, 1)
        )

    def trial(self, share: Array, layers: Array) -> _Trial:
        both = layers[0] + layers[1]
        common = common_rates(self.channels, both, self.cap)
        return _Trial(share, layers, common, superposed_rates(self.channels, layers[0], both))

    def achieved(self, trial: _Trial) -> Array:
        """The weighted sum rate."""
        return self.common * jnp.min(trial.common) + jnp.sum(self.private * trial.private)

    def tangent(self, trial: _Trial, share: Array) -> Array:
        """The tangent to V at the trial's share, evaluated at `share`."""
        return self.common * trial.common_rate(share) + jnp.sum(self.private * trial.private)


class _Bracket(NamedTuple):
    low: _Trial  # where V falls
    high: _Trial  # where it rises
    blend: _Trial  # the best achievable point seen
    least_value: Array  # of V, which no achievable point exceeds
    bound: Array  # the same, allowing for each solution's proven gap
    trials: Array
    failures: Array
    status: Array  # to report if `blend` never meets the bound


def _blend(direction: _Direction, low: _Trial, high: _Trial) -> _Trial:
    """The point between two trials at which the common rates are equal, or else `low`.

    It is found by bisection. At a kink of V the trials stay far apart, and the rates are not linear
    between them.
    """

    def at(part: Array) -> _Trial:
        mixed = jax.tree.map(lambda a, b: a + part * (b - a), low, high)
        return direction.trial(mixed.share, mixed.layers)

    def halve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        part, step = state
        return jnp.where(at(part + step).imbalance < 0, part + step, part), step / 2

    zero = jnp.zeros_like(low.share)
    part, _ = jax.lax.fori_loop(0, jnp.finfo(zero.dtype).nmant, halve, (zero, zero + 0.5))
    return at(jnp.where((low.imbalance < 0) & (high.imbalance >= 0), part, 0))


def _next_share(direction: _Direction, bracket: _Bracket) -> Array:
    """0, then 1; then by turns a secant step, and the tangents' crossing, which finds a kink."""
    low, high = bracket.low, bracket.high
    width = high.share - low.share
    lead = direction.tangent(low, low.share) - direction.tangent(high, low.share)
    part = lead / (direction.common * (high.imbalance - low.imbalance) * width)
    part = jnp.where(
        bracket.trials % 2 == 1, low.imbalance / (low.imbalance - high.imbalance), part
    )
    share = low.share + width * jnp.clip(jnp.nan_to_num(part, nan=0.5), 1e-3, 1 - 1e-3)
    return jnp.where(bracket.trials < 2, bracket.trials.astype(share.dtype), share)


def _balance(direction: _Direction, method: Method, stopping: Stopping) -> _Bracket:
    """Search for the share, until an achievable point meets the least value of V."""
    capacity = jnp.max(jax.vmap(information, (0, None))(direction.channels, direction.cap))
    tol, weight = stopping.tol, direction.common + direction.private[1]
    allowance = weight * (tol * capacity / 10 + 16 * epsilon(tol) * len(direction.cap))

    def is_closed(state: _Bracket) -> Array:
        return state.least_value - direction.achieved(state.blend) <= allowance

    def running(state: _Bracket) -> Array:
        return ~is_closed(state) & (state.trials < _MAX_TRIALS) & (state.failures < _MAX_FAILURES)

    def step(old: _Bracket) -> _Bracket:
        share = _next_share(direction, old)
        # Under `vmap`, finished points still execute this step, but must not hold up the solver.
        solution = solve_instance(direction.problem(share), method, stopping.only_if(running(old)))
        new = direction.trial(share, jnp.stack(solution.x))
        low = select((new.imbalance < 0) | (old.trials == 0), new, old.low)
        high = select((new.imbalance >= 0) | (old.trials == 0), new, old.high)
        blend = _blend(direction, low, high)
        solved, value = solution.converged, direction.tangent(new, share)
        is_worse = direction.achieved(blend) < direction.achieved(old.blend)
        return _Bracket(
            low=low,
            high=high,
            blend=select(is_worse, old.blend, blend),
            least_value=jnp.fmin(old.least_value, jnp.where(solved, value, jnp.inf)),
            bound=jnp.fmin(old.bound, value + direction.private[0] * solution.gap),
            trials=old.trials + 1,
            failures=old.failures + ~solved,
            status=jnp.where(solved, old.status, solution.status),
        )

    zero, none, stalled = jnp.zeros_like(tol), jnp.int32(0), jnp.int32(Status.STALLED)
    no_rates = jnp.full(2, zero)
    silent = _Trial(zero, jnp.stack([jnp.zeros_like(direction.cap)] * 2), no_rates, no_rates)
    start = _Bracket(silent, silent, silent, zero + jnp.inf, zero + jnp.inf, none, none, stalled)
    end = loop.run_solves(running, step, start, direction.cap.size)
    return end._replace(status=jnp.where(is_closed(end), int(Status.CONVERGED), end.status))


def _optimal_trial(direction: _Direction, share: Array, layers: Array) -> _Trial:
    """The trial at this share, whose optimal `layers` are known, as a function of both."""
    optimal = with_derivatives(direction.problem(share), tuple(layers))
    return direction.trial(share, jnp.stack(optimal))


def _conditions(direction: _Direction, trial: _Trial, layers: Array) -> _Trial:
    """Zero if the trial is the optimal one for its share, and its two common rates are equal."""
    optimal = _optimal_trial(direction, trial.share, layers)
    return tree_sub(trial, optimal)._replace(share=trial.imbalance)


@jax.jit  # so that `_jacobian` and `_linear_solver` share one trace
@standard_settings
def _slope_in_share(direction: _Direction, share: Array, layers: Array) -> tuple[_Trial, Array]:
    """The optimal trial's derivative in the share, and whether the share is free to move.

    It is not at 0 or 1, or where V is linear. The derivative is then given as zero.
    """
    at = functools.partial(_optimal_trial, direction, layers=layers)
    _, slope = jax.jvp(at, (share,), (jnp.ones_like(share),))
    is_free = (share > 0) & (share < 1) & (slope.imbalance > epsilon(share))
    return jax.tree.map(lambda a: jnp.where(is_free, a, 0), slope), is_free


def _jacobian(direction: _Direction, trial: _Trial, layers: Array) -> Callable[[_Trial], _Trial]:
    slope, _ = _slope_in_share(direction, trial.share, layers)
    return lambda step: tree_add_scale(step, -step.share, slope)._replace(share=step.imbalance)


def _linear_solver(
    direction: _Direction, trial: _Trial, layers: Array
) -> Callable[[_Trial], _Trial]:
    """The inverse of `_jacobian`, by eliminating all but the share."""
    slope, is_free = _slope_in_share(direction, trial.share, layers)
    reciprocal = jnp.where(is_free, 1 / slope.imbalance, 0)

    def solve(target: _Trial) -> _Trial:
        shift = (target.share - target.imbalance) * reciprocal
        return tree_add_scale(target, shift, slope)._replace(share=shift)

    return solve


_balanced_trial = implicit_function(_conditions, _linear_solver, jacobian=_jacobian)


def _held_fixed(direction: _Direction, share: Array, layers: Array) -> _Trial:
    """The trial whose share and layers, relative to the cap, do not change with the data.

    By the envelope theorem it gives the weighted sum rate its first derivative, even at a kink.
    """
    root = semidefinite_root(direction.cap)
    share, whitened = jax.lax.stop_gradient((share, jax.vmap(root.lower)(layers)))
    return direction.trial(share, jax.vmap(root.lift)(whitened))


def solve(
    channels: Array, cap: Array, weights: Weights, method: Method, stopping: Stopping
) -> Superposition:
    has_common, has_private = weights.has_common, weights.has_private
    unit = jnp.where(has_private, weights.favoured, 1)
    common = jnp.where(has_common & has_private, weights.common / unit, 0)
    other = jnp.maximum(weights.other / unit, epsilon(unit) ** 0.5)  # the problem divides by it
    direction = _Direction(channels, cap, common, jnp.stack([other, jnp.ones_like(other)]))

    end = _balance(jax.lax.stop_gradient(direction), method, stopping)
    found = _balanced_trial(direction, end.blend, end.blend.layers)
    only_private = jnp.stack([found.layers[0], cap - found.layers[0]])
    layers = jnp.where(has_common, has_private * found.layers, only_private)
    best = direction.trial(found.share, layers)
    share = jnp.where(has_common & ~has_private, best.imbalance < 0, best.share)
    fixed = _held_fixed(direction, share, layers)

    def rates(common_rate: Array, private: Array) -> Array:
        return jnp.hstack([jnp.where(has_common, common_rate, 0), private])

    return Superposition(
        rate=jnp.sum(jnp.stack(weights) * rates(fixed.common_rate(fixed.share), fixed.private)),
        rates=rates(jnp.min(best.common), best.private),
        covariances=jnp.concatenate([(cap - layers[0] - layers[1])[None], layers]),
        share=share,
        bound=jnp.where(has_private, unit * end.bound, weights.common * jnp.min(best.common)),
        status=unless_broken(end.status, jnp.hstack([best.common, best.private])),
    )


def plan(function: Callable[..., Any], link: Link, points: int) -> Plan:
    """For this many points."""
    size = size_of(link)
    # The search tries a share of 0, where α = 0 and a first attempt by sweeps must fail.
    cost = CommonBroadcast._sweep_cost if uses_sweeps(size) else None
    one = factored_plan(function, [size, size], sweep_cost=cost, restarts=cost is not None)
    return one.repeated(at_once=points, in_turn=_USUAL_TRIALS, antennas=link.shape[-1])
