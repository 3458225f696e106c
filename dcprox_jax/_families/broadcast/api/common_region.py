"""The capacity region of the Gaussian broadcast channel with a common message, under a cap C.

The private messages have covariances X and Y, and the common one has C − X − Y. Receiver k can
decode the common message at a rate cₖ, so with private rates r a boundary point solves

    max over X, Y of  w₀ min(c₁, c₂) + ⟨w, r⟩  =  min over 0 ≤ s ≤ 1 of  V(s),
    V(s) = max over X, Y of  w₀(s c₁ + (1 − s)c₂) + ⟨w, r⟩.

For each "share" s, V(s) is a `CommonBroadcast` problem. V is convex, with slope w₀(c₁ − c₂), so a
bracketing search finds s. Receivers are in the order of their weights, (other, favoured), as in
boundary.py, except in the result.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from optax.tree_utils import tree_add_scale, tree_sub

from dcprox_jax._engine import engine
from dcprox_jax._engine.implicit import implicit_function
from dcprox_jax._engine.results import Result, Status, unless_broken
from dcprox_jax._families.rates import information
from dcprox_jax._inputs.arguments import as_array, require_count, require_shape
from dcprox_jax._inputs.link import Link
from dcprox_jax._inputs.receivers import read_receivers, size_of
from dcprox_jax._inputs.stopping import Stopping
from dcprox_jax._linalg import epsilon, hermitian, select, semidefinite_root
from dcprox_jax._logdet.instance import solve_instance, with_derivatives
from dcprox_jax._logdet.method import Method
from dcprox_jax._logdet.plans import factored_plan
from dcprox_jax._runtime.tracing import standard_settings

from ..model.common import CommonBroadcast, uses_sweeps
from ..solver.boundary import superposed_rates, swap_if

_MAX_TRIALS = 40
_MAX_FAILURES = 3
_STEPS_PER_TRIAL = 250
_USUAL_TRIALS = 8


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class CommonRegion(Result):
    """Points on the boundary of the region of (R₀, R₁, R₂).

    The leading axes are those of the batch, and then those of `weights`.

    Attributes:
        rate: the weighted sum of `rates`. It has a derivative at kinks too, where theirs is NaN.
        rates: (R₀, R₁, R₂) on the last axis, achieved by `covariances` however the search stopped.
        covariances: the transmit covariances (Q₀, Q₁, Q₂), of shape (..., 3, n, n).
        encoded_last: the receiver, 1 or 2, whose private message is free of interference.
        weights: the weights whose weighted sum rate each point maximises.
        share: the part of the common message's weight that falls on receiver 1.
        status: one `Status` code for all the points: converged only if every point is.
        unit: "bits" or "nats", per channel use.
    """

    rate: Array
    rates: Array
    covariances: Array
    encoded_last: Array
    weights: Array
    share: Array
    status: Array
    unit: str = dataclasses.field(metadata={"static": True})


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
        common = jnp.stack([information(h, self.cap) - information(h, both) for h in self.channels])
        private = superposed_rates(self.channels, layers[0], both)
        return _Trial(share, layers, jnp.maximum(common, 0), private)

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
    upper_bound: Array  # the least V seen, which no achievable point exceeds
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


def _balance(direction: _Direction, method: Method, stopping: Stopping) -> tuple[_Trial, Array]:
    """Search for the share, until an achievable point meets the upper bound."""
    capacity = jnp.max(jax.vmap(information, (0, None))(direction.channels, direction.cap))
    tol, weight = stopping.tol, direction.common + direction.private[1]
    allowance = weight * (tol * capacity / 10 + 16 * epsilon(tol) * len(direction.cap))

    def is_closed(state: _Bracket) -> Array:
        return state.upper_bound - direction.achieved(state.blend) <= allowance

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
        # Only a solved problem gives a bound.
        solved = solution.converged
        value = jnp.where(solved, direction.tangent(new, share), jnp.inf)
        is_worse = direction.achieved(blend) < direction.achieved(old.blend)
        return _Bracket(
            low=low,
            high=high,
            blend=select(is_worse, old.blend, blend),
            upper_bound=jnp.fmin(old.upper_bound, value),
            trials=old.trials + 1,
            failures=old.failures + ~solved,
            status=jnp.where(solved, old.status, solution.status),
        )

    zero, none, stalled = jnp.zeros_like(tol), jnp.int32(0), jnp.int32(Status.STALLED)
    no_rates = jnp.full(2, zero)
    silent = _Trial(zero, jnp.stack([jnp.zeros_like(direction.cap)] * 2), no_rates, no_rates)
    start = _Bracket(silent, silent, silent, zero + jnp.inf, none, none, stalled)
    end = jax.lax.while_loop(running, step, start)
    return end.blend, jnp.where(is_closed(end), int(Status.CONVERGED), end.status)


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


def _boundary_point(
    link: Link, stopping: Stopping, method: Method, unit: str, weights: Array
) -> CommonRegion:
    """The point for one triple of weights."""
    cap, favour_first = hermitian(link["cap"]), weights[1] > weights[2]
    other, favoured = swap_if(favour_first, weights[1:])
    # Common bits could be sent as the favoured receiver's, so they must be worth more.
    has_common, has_private = weights[0] > favoured, favoured > 0
    favoured = jnp.where(has_private, favoured, 1)
    common = jnp.where(has_common & has_private, weights[0] / favoured, 0)
    other = jnp.maximum(other / favoured, epsilon(other) ** 0.5)  # the problem divides by it
    channels = swap_if(favour_first, link.channels[0])
    direction = _Direction(channels, cap, common, jnp.stack([other, jnp.ones_like(other)]))

    found, status = _balance(jax.lax.stop_gradient(direction), method, stopping)
    found = _balanced_trial(direction, found, found.layers)
    only_private = jnp.stack([found.layers[0], cap - found.layers[0]])
    layers = jnp.where(has_common, has_private * found.layers, only_private)
    best = direction.trial(found.share, layers)
    share = jnp.where(has_common & ~has_private, best.imbalance < 0, best.share)

    def in_callers_order(common_rate: Array, private: Array) -> Array:
        common_rate = jnp.where(has_common, common_rate, 0)
        return link.scale * jnp.hstack([common_rate, swap_if(favour_first, private)])

    rates = in_callers_order(jnp.min(best.common), best.private)
    fixed = _held_fixed(direction, share, layers)
    linear = in_callers_order(fixed.common_rate(fixed.share), fixed.private)
    common_covariance = cap - layers[0] - layers[1]
    return CommonRegion(
        rate=jnp.sum(weights * (linear + jax.lax.stop_gradient(rates - linear))),
        rates=rates,
        covariances=jnp.concatenate([common_covariance[None], swap_if(favour_first, layers)]),
        encoded_last=1 + favour_first.astype(jnp.int32),
        weights=weights,
        share=jnp.where(favour_first, 1 - share, share),
        status=unless_broken(status, jnp.hstack([best.common, best.private])),
        unit=unit,
    )


def _common_region(
    link: Link, stopping: Stopping, method: Method, shape: tuple[int, ...], unit: str
) -> CommonRegion:
    point = functools.partial(_boundary_point, link, stopping, method, unit)
    points = jax.vmap(point)(link["weights"].reshape(-1, 3))
    points = jax.tree.map(lambda a: a.reshape((*shape, *a.shape[1:])), points)
    return dataclasses.replace(points, status=jnp.max(points.status))


def _mesh(points: int) -> np.ndarray:
    """The common weight rises from row to row, and receiver 1's from column to column."""
    first = np.linspace(0, 1, points)
    private = np.stack([first, 1 - first], axis=1) / np.maximum(first, 1 - first)[:, None]
    # Common weights from zero up to the larger private one all give the private region.
    level = np.linspace(1, 0, points)[:, None, None]
    weights = np.concatenate([(level < 1) * np.ones((points, 1)), level * private], axis=2)
    return weights / weights.sum(axis=2, keepdims=True)


def common_capacity_region(
    h1: Any,
    h2: Any,
    cap: Any,
    *,
    points: int = 12,
    weights: Any = None,
    noise1: Any = None,
    noise2: Any = None,
    unit: str = "bits",
    real: bool | None = None,
    tol: Any = None,
    max_steps: int | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> CommonRegion:
    """The boundary of the region of a common rate R₀ and private rates R₁, R₂ under a cap.

    Superposing the common message on dirty-paper coding reaches it (Geng and Nair, 2014).

    Args:
        points: the side of a mesh of weights, so that `rates` has shape (points, points, 3). The
            first row has R₀ = 0, and the last has R₁ = R₂ = 0.
        weights: non-negative (w₀, w₁, w₂), of shape (..., 3), to use in place of the mesh. Every
            instance of a batch gets all of them.
        max_steps: the limit for each of the search's solves. The default is 250.
        h1, h2, cap, noise1, noise2, unit, real, tol, chunk_size, progress: as in `capacity_region`.

    >>> import dcprox_jax as dc
    >>> region = dc.common_capacity_region([[2]], [[1]], [[3]], weights=(2, 1, 0))
    >>> print(*(f"{rate:.3f}" for rate in region.rates))
    0.708 0.792 0.000
    """
    weights = _mesh(require_count("points", points, 2)) if weights is None else weights
    weights = as_array("weights", weights)
    require_shape("weights", weights, (3,), "on its last axis")
    if weights.size == 0:
        raise ValueError(f"weights must not be empty, got shape {weights.shape}")
    receivers = {"1": (h1, noise1), "2": (h2, noise2)}
    if cap is None:
        raise ValueError("give a cap")
    link = read_receivers(receivers, unit, real, cap=cap, weights=weights.ravel())
    stopping = Stopping.read(link._dtype, tol, max_steps, _STEPS_PER_TRIAL)
    n = size_of(link)
    # The search tries a share of 0, where α = 0 and a first attempt by sweeps must fail.
    cost = CommonBroadcast._sweep_cost if uses_sweeps(n) else None
    plan = factored_plan(_common_region, [n, n], sweep_cost=cost, restarts=cost is not None)
    return engine.run(
        plan.repeated(at_once=weights.size // 3, in_turn=_USUAL_TRIALS),
        link,
        stopping,
        chunk_size=chunk_size,
        progress=progress,
        shape=weights.shape[:-1],
        unit=unit,
    )
