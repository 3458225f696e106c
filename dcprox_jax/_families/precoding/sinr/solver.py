"""The prices of the limits, by a barrier Newton method on the dual problem.

Let W(q) be the total uplink power that meets the targets at the prices q. It is concave, and its
gradient is the usage of the limits by the corresponding downlink. The least power is the maximum of
W(q) − Σq over q ≥ 0. The max-min level is the one at which that maximum, over Σq = 1, is zero.

Each step balances the uplink at new prices. If the barrier function W − Σq + μ Σ log q has risen,
it takes the next Newton direction from there, and otherwise it halves the last (Boyd and
Vandenberghe, 2004, chapter 11). Directions are relative changes, so no scale matters.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dcprox_jax._inputs.stopping import Stopping
from dcprox_jax._linalg import (
    diagonal_matrix,
    epsilon,
    matmul,
    select,
    solve_definite,
    squared_norm,
)
from dcprox_jax._runtime import loop

from . import balance
from .balance import Balance
from .model import Beamforming

_AIM_PER_TOL = 1e-2  # where rounding allows; prices and beams are less accurate than the value
_MOST_IMBALANCE = 1e-2
_CENTRING, _FAST_CENTRING = 0.1, 0.01  # μ as a share of the mean complementarity
_MOST_FALL, _MOST_RISE = 0.995, 10  # of a price in one step, relative to it
_PATIENCE = 12  # steps without progress


class Solution(NamedTuple):
    powers: Array  # λ: (carrier, user)
    prices: Array  # q: (limit,)
    multipliers: Array  # π: (carrier, user)
    beams: Array  # (carrier, user, tx), within the limits
    value: Array  # their level, or their power
    bound: Array  # proven: above the level, or below the power
    gap: Array  # relative: between those two, or between an SINR and its target if that is more


class _Line(NamedTuple):
    """The last accepted point, and the direction that is searched from it."""

    prices: Array
    powers: Array
    price_changes: Array  # relative
    power_changes: Array  # relative, and to first order
    value: Array  # W − Σq, or for max-min rates −log level
    weight: Array  # of that value in the barrier function: 1, or dW / d log level
    error: Array  # of weight × value
    barrier: Array  # μ
    length: Array  # of the next trial
    imbalance: Array  # that the uplink may keep there, without hiding a gain of about μ


class State(NamedTuple):
    line: _Line
    best: Solution
    is_infeasible: Array
    idle: Array  # steps since the last progress
    steps: Array  # evaluations of the uplink


def _direction(
    problem: Beamforming, found: Balance, prices: Array, gradient: Array, diagonal: Array
) -> tuple[Array, Array]:
    """Newton's relative changes of the prices, and those of the uplink powers that follow.

    With zₖ user k's amplitudes and X the sources' relative changes, fₖ curves by
    −2fₖ(‖Xzₖ‖² − ‖QXzₖ‖² − (zₖᴴXzₖ)²/(1 + SINRₖ)). W curves by the sum of these, times πₖ/fₖ.
    """
    uplink, multipliers, count = found.uplink, found.multipliers, len(prices)
    of_noise = (prices[:, None] * problem.coefficients / problem.noise(prices)).T  # (tx, limit)
    of_powers = matmul(found.inverse, matmul(uplink.noise, of_noise))  # (carrier, user, limit)
    if problem.costs is None:  # λ is proportional to q, which an imbalance must not hide
        of_powers /= jnp.where(problem.is_active, jnp.sum(of_powers, axis=-1), 1)[..., None]
    of_noise = jnp.broadcast_to(of_noise, (len(of_powers), *of_noise.shape))
    changes = jnp.concatenate([of_powers, of_noise], axis=1)  # (carrier, source, limit)

    def gram(rows: Array, weights: Array) -> Array:
        rows = (rows * jnp.sqrt(weights)[..., None]).reshape(-1, count)
        return matmul(rows.T, rows)

    shares = jnp.concatenate([uplink.interference, uplink.noise], axis=-1)
    whole = gram(changes, jnp.sum(multipliers[..., None] * shares, axis=1))
    rows = uplink.basis * uplink.amplitudes[:, :, None]  # (carrier, user, user, source)
    rows = jnp.concatenate([rows.real, rows.imag], axis=2) if jnp.iscomplexobj(rows) else rows
    projected = matmul(rows.reshape(len(rows), -1, rows.shape[-1]), changes)
    curvature = whole - gram(projected, jnp.repeat(multipliers, rows.shape[2], axis=1))
    curvature -= gram(matmul(shares, changes), multipliers / (1 + uplink.sinrs))
    diagonal += 64 * epsilon(prices) * jnp.diagonal(whole)  # what the subtractions may have lost
    matrix = 2 * curvature + diagonal_matrix(diagonal)
    if problem.costs is None:
        # The step keeps Σq, so adding qqᵀ changes nothing but the condition number.
        matrix += prices[:, None] * prices
        free, along = solve_definite(matrix, jnp.stack([gradient, prices], axis=1)).T
        step = free - along * (jnp.sum(prices * free) / jnp.sum(prices * along))
    else:
        step = solve_definite(matrix, gradient[:, None])[:, 0]
    return step, jnp.sum(of_powers * step, axis=-1)


@dataclasses.dataclass(frozen=True)
class _Barrier:
    problem: Beamforming
    ceiling: Array  # the most power that the limits allow; a higher bound proves infeasibility
    stopping: Stopping

    def init(self, powers: Array | None, prices: Array | None) -> State:
        """The least power is first sought with no prices, since often no limit binds."""
        problem, zero = self.problem, jnp.zeros_like(self.stopping.tol)
        count = len(problem.coefficients)
        if prices is None:
            prices = jnp.full(count, 1 / count if problem.costs is None else 0, zero.dtype)
        if powers is None:
            powers = jnp.where(problem.is_active, problem.demands, 1) / problem.gains(prices)
        infinite = zero + jnp.inf
        bound = infinite if problem.costs is None else zero
        return State(
            line=_Line(
                prices=prices,
                powers=powers,
                price_changes=0 * prices,
                power_changes=0 * powers,
                value=-infinite,
                weight=zero + 1,
                error=zero,
                barrier=infinite,
                length=zero + 1,
                imbalance=zero + _MOST_IMBALANCE,
            ),
            best=Solution(powers, prices, 0 * powers, 0 * problem.channels, zero, bound, infinite),
            is_infeasible=jnp.bool_(False),
            idle=jnp.int32(0),
            steps=jnp.int32(0),
        )

    def _solution(self, found: Balance, prices: Array) -> tuple[Solution, Array]:
        """The downlink at these prices, and its usage of the limits before it is scaled to fit.

        The gap is measured on the beams themselves, so it includes their rounding errors.
        """
        problem = self.problem
        beams = problem.beams(found.uplink, found.multipliers, prices)
        powers = squared_norm(beams, (0, 1))
        usage = problem.usage(powers)
        worst = jnp.max(usage, initial=0 if problem.costs is None else 1)
        beams *= jax.lax.rsqrt(worst)
        sinrs = problem.downlink_sinrs(beams)
        if problem.costs is None:
            value = jnp.min(problem.levels(sinrs, jnp.inf))
            gap = jnp.abs(1 - value / found.bound)
        else:
            value = jnp.sum(problem.costs * powers) / worst
            shortfall = jnp.max(jnp.where(problem.is_active, 1 - sinrs / problem.demands, 0))
            gap = jnp.maximum(jnp.abs(1 - found.bound / value), shortfall)
        solution = Solution(found.powers, prices, found.multipliers, beams, value, found.bound, gap)
        return solution, usage

    def _next_line(
        self, line: _Line, found: Balance, prices: Array, usage: Array
    ) -> tuple[_Line, Array]:
        """The line from these prices, or the old one with half the length; and whether it rose."""
        problem, count, eps = self.problem, len(prices), epsilon(prices)
        total, worst = problem.total(found.powers), jnp.maximum(jnp.max(usage), 1)
        sensitivity = problem.total(found.multipliers)  # of W to the logarithms of all targets
        error = sensitivity * (found.imbalance + 8 * eps)
        slacks = prices * (worst - usage)
        complementarity = jnp.sum(slacks)
        if problem.costs is None:
            value = -jnp.log(found.bound)
            weight = problem.total(found.multipliers * problem.slopes(found.bound))
            error += 8 * eps * weight * jnp.abs(value)
        else:
            value, weight = total - jnp.sum(prices), jnp.ones_like(total)
            complementarity += total * (1 - 1 / worst)
        gain = line.weight * (value - line.value) / (error + line.error)
        gain += line.barrier * jnp.sum(jnp.log(prices / line.prices)) / (error + line.error)
        is_accepted = jnp.isinf(line.value) | (gain >= -1)

        centring = jnp.where(line.length == 1, _FAST_CENTRING, _CENTRING)
        centring = jnp.where(jnp.isinf(line.value), _CENTRING, centring)
        # A smaller μ than the tolerance needs would only make the prices' range harder to resolve.
        least = _CENTRING * jnp.maximum(_AIM_PER_TOL * self.stopping.tol, eps)
        least *= 1 if problem.costs is None else value
        barrier = jnp.minimum(line.barrier, jnp.maximum(centring * complementarity, least) / count)
        gradient = prices * (usage - 1) + barrier
        changes = _direction(problem, found, prices, gradient, jnp.maximum(slacks, barrier))
        reach = jnp.max(jnp.maximum(-changes[0] / _MOST_FALL, changes[0] / _MOST_RISE))
        new = _Line(
            prices=prices,
            powers=found.powers,
            price_changes=changes[0],
            power_changes=changes[1],
            value=value,
            weight=weight,
            error=error,
            barrier=barrier,
            length=1 / jnp.maximum(reach, 1),
            imbalance=jnp.minimum(count * barrier / sensitivity, _MOST_IMBALANCE),
        )
        new = select(is_accepted & jnp.isfinite(reach), new, line._replace(length=line.length / 2))
        if problem.costs is not None:
            # After the attempt with no prices, start where they add up to the power.
            first = line._replace(prices=prices + total / count, powers=found.powers)
            new = select(jnp.all(prices == 0), first, new)
        return new, gain > 1

    def step(self, state: State) -> State:
        problem, line, best = self.problem, state.line, state.best
        prices = line.prices * (1 + line.length * line.price_changes)
        powers = line.powers * jnp.maximum(1 + line.length * line.power_changes, 1 - _MOST_FALL)
        tol = _AIM_PER_TOL * self.stopping.tol
        if self.has_prices:
            tol = jnp.where(jnp.all(prices == 0), tol, line.imbalance)
        # Under `vmap`, finished instances still execute this step, so they are given no steps.
        until = jnp.where(self.terminate(state), 0, self.stopping.step_limit)
        start = balance.init(problem, powers, state.steps)
        found = balance.solve(problem, prices, start, tol, self.ceiling, until)

        new, usage = self._solution(found, prices)
        idle = jnp.int32(_PATIENCE)
        if self.has_prices:
            line, has_risen = self._next_line(line, found, prices, usage)
            idle = jnp.where(has_risen | (new.gap < 0.9 * best.gap), 0, state.idle + 1)
        best = select(new.gap < best.gap, new, best)
        return State(line, best, found.bound > self.ceiling, idle, found.steps)

    @property
    def has_prices(self) -> bool:
        """Whether any price is unknown. For max-min rates they add up to 1."""
        return len(self.problem.coefficients) > (self.problem.costs is None)

    def terminate(self, state: State) -> Array:
        tol, gap = self.stopping.tol, state.best.gap
        is_done = (gap <= _AIM_PER_TOL * tol) | ((gap <= tol) & (state.idle > 0))
        is_spent = (state.idle >= _PATIENCE) | (state.steps >= self.stopping.step_limit)
        return is_done | is_spent | state.is_infeasible


def solve(
    problem: Beamforming,
    ceiling: Array,
    stopping: Stopping,
    powers: Array | None = None,
    prices: Array | None = None,
) -> State:
    """`ceiling` is the most power that the limits allow, or infinite for max-min rates.

    `powers` and `prices` are a positive start. For max-min rates the prices must add up to 1.
    """
    method = _Barrier(problem, ceiling, stopping)
    return loop.iterate(method, method.init(powers, prices), problem.channels.size, cpu_tile=128)
