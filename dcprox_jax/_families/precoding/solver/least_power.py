"""The least power for rate targets, for users with several antennas or carriers.

Let t(P) be the largest smallest ratio of a user's rate to its target, within the total power P and
the other limits. The least power solves t(P) = 1. The search for max-min rates finds a local
maximum, and the price of P there is dt/dP, so Newton's method on log t against log P applies. It
starts from a lower bound, and each round starts from the precoders of the last.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dcprox_jax._engine.implicit import implicit_function
from dcprox_jax._engine.results import Status, grade, overruled, status_of
from dcprox_jax._families.rates import narrowed, served
from dcprox_jax._inputs.limits import Budget, amplitude, budget, zero_where
from dcprox_jax._inputs.link import Link
from dcprox_jax._inputs.stopping import Stopping
from dcprox_jax._linalg import adjoint, select, squared_norm
from dcprox_jax._runtime.sharding import varying_alike

from ..derivatives import differentiable
from ..model.downlink import LinearDownlink, LocalMaximum
from ..model.utility import Minimum
from ..sinr import Cheapest, most_power
from . import search
from .alone import least_cost
from .precoders import Options

_MOST_ROUNDS = 30
_MOST_FALL, _MOST_RISE = 0.25, 100  # of the power in one round, as factors
_MOST_EXCESS = 1e8  # of the power over its bound, beyond which the search gives up
_LOOSEST_TOL = 1e-4


class _Demands(NamedTuple):
    link: Link
    targets: Array  # (user,): rates in nats


class State(NamedTuple):
    found: LocalMaximum  # of the last round
    power: Array  # P in that round
    beams: Array  # its precoders' adjoints, in the caller's units
    next_power: Array
    next_tol: Array
    is_converged: Array
    is_out_of_reach: Array  # the targets are missed, and more power would not help
    rounds: Array
    steps: Array


def _max_min(options: Options, demands: _Demands, total: Array) -> tuple[LinearDownlink, Budget]:
    """The problem whose value is t(total) times the largest target."""
    link, targets = demands
    channels, _ = narrowed(served(link.channels, targets))
    limits = link.limits.replaced({**link.limits.by_name, "power": total})
    power = budget(limits, channels.shape[-1], channels)
    return options.problem(link, channels, power, Minimum(targets / _largest(targets))), power


def _largest(targets: Array) -> Array:
    return jnp.where(jnp.any(targets > 0), jnp.max(targets), 1)


def _bound(options: Options, demands: _Demands, prices: dict[str, Array]) -> Array:
    """By weak duality, with these prices of the limits, and with all interference left out."""
    link, targets = demands
    limits, antennas = link.limits, link.shape[-1]
    costs, is_usable = jnp.ones(antennas, targets.dtype), jnp.ones(antennas, bool)
    worth = jnp.zeros((), targets.dtype)
    for name, limit in limits.by_name.items():
        costs += limits.replaced(prices).at_sources(name, antennas)
        is_usable &= limits.at_sources(name, antennas) > 0
        worth += jnp.sum(prices[name] * limit)
    is_usable = is_usable if link.serving is None else is_usable & link.serving[:, None]
    channels = jnp.where(is_usable, link.channels * jax.lax.rsqrt(costs), 0)
    return least_cost(channels, options.stream_counts(link), targets) - worth


class _Newton(NamedTuple):
    options: Options
    demands: _Demands
    ceiling: Array
    stopping: Stopping

    def init(self, power: Array) -> State:
        """The first of the first round's starts is the matched filter."""
        problem, _ = _max_min(self.options, self.demands, power)
        no = jnp.bool_(False)
        return State(
            found=problem.silence(),
            power=power,
            beams=problem.channels,
            next_power=power,
            next_tol=jnp.maximum(self.stopping.tol, _LOOSEST_TOL),
            is_converged=no,
            is_out_of_reach=no,
            rounds=jnp.int32(0),
            steps=jnp.int32(0),
        )

    def step(self, state: State) -> State:
        total, tol = state.next_power, self.stopping.tol
        problem, power = _max_min(self.options, self.demands, total)
        # Under `vmap`, finished instances still execute this, so they are given no steps.
        stopping = self.stopping.with_tol(state.next_tol).only_if(~self.terminate(state))
        init = state.beams * jax.lax.rsqrt(power.scales)
        end = search.solve(problem, init, self.options.starts, stopping)

        found, beams = end.best, end.best.beams * jnp.sqrt(power.caps)
        shortfall, used = jnp.log(_largest(self.demands.targets) / found.value), squared_norm(beams)
        slope = power.split(found.point.prices)["power"] * total / found.value
        factor = jnp.clip(jnp.exp(shortfall / slope), _MOST_FALL, _MOST_RISE)
        is_root = (shortfall <= tol) & (shortfall >= -tol * jnp.minimum(slope, 1))
        is_short = shortfall > jnp.where(state.next_tol > tol, 10 * state.next_tol, tol)
        return State(
            found=found,
            power=total,
            beams=beams,
            next_power=jnp.minimum(jnp.where(shortfall > 0, total, used) * factor, self.ceiling),
            next_tol=jnp.maximum(tol, jnp.minimum(shortfall**2 / 100, _LOOSEST_TOL)),
            is_converged=is_root & found.is_stationary & (state.next_tol <= tol),
            is_out_of_reach=is_short & ((total >= self.ceiling) | (used < total / 2)),
            rounds=state.rounds + 1,
            steps=state.steps + end.steps,
        )

    def terminate(self, state: State) -> Array:
        is_spent = (state.rounds >= _MOST_ROUNDS) | (state.steps >= self.stopping.step_limit)
        return state.is_converged | state.is_out_of_reach | is_spent | jnp.isnan(state.next_power)


def _residual(options: Options, demands: _Demands, total: Array, found: LocalMaximum) -> Array:
    value = differentiable(_max_min(options, demands, total)[0], found).value
    return value / _largest(demands.targets)


def least_power(link: Link, targets: Array, options: Options, stopping: Stopping) -> Cheapest:
    """For one instance, and targets in nats."""
    demands = _Demands(link, targets)
    fixed, stopping = jax.lax.stop_gradient((demands, stopping))
    first_bound = _bound(options, fixed, {k: 0 * a for k, a in fixed.link.limits.by_name.items()})
    ceiling = most_power(fixed.link.limits, targets.dtype)
    is_zero, is_open = jnp.all(targets == 0), (first_bound > 0) & ~(first_bound > ceiling)
    highest = jnp.minimum(ceiling, _MOST_EXCESS * first_bound)
    method = _Newton(options, fixed, highest, stopping.only_if(is_open))
    start = varying_alike(method.init(jnp.where(is_open, first_bound, 1)))
    end = jax.lax.while_loop(lambda state: ~method.terminate(state), method.step, start)

    # Without a solution there are no derivatives, and no NaN may reach those of a batch.
    demands = select(end.is_converged, demands, fixed)
    total = implicit_function(functools.partial(_residual, options))(demands, end.power, end.found)
    problem, power = _max_min(options, demands, total)
    found = differentiable(problem, end.found)
    prices = power.split(found.point.prices)
    of_power = prices.pop("power")
    prices = {name: jnp.where(is_zero, 0, -price / of_power) for name, price in prices.items()}
    beams = found.beams[:, :, : options.stream_counts(link).max()] * amplitude(power.caps)
    used = squared_norm(jax.lax.stop_gradient(beams))
    moving = zero_where(jnp.bool_(True), total), beams, found.rates, prices, found.slopes / of_power
    change, beams, rates, prices, by_target = select(
        end.is_converged, moving, jax.lax.stop_gradient(moving)
    )

    charges = jax.lax.stop_gradient({name: -price for name, price in prices.items()})
    bound = jnp.fmax(first_bound, _bound(options, fixed, charges))
    is_converged, is_infeasible = end.is_converged | is_zero, bound > ceiling
    is_met = jnp.all(rates >= targets * (1 - stopping.tol))
    status = status_of(is_converged, end.steps >= stopping.max_steps, is_zero | (used > 0))
    verdicts = {
        Status.INFEASIBLE: is_infeasible & ~is_converged,
        Status.NO_FEASIBLE_POINT: (status == int(Status.STALLED)) & end.is_out_of_reach,
    }
    gap = jnp.where(is_met & is_converged, used - bound, jnp.inf)
    return Cheapest(
        power=used + change,
        lower_bound=jnp.where(is_converged, jnp.minimum(bound, used), bound),
        precoders=adjoint(beams),
        rates=rates,
        prices=prices,
        by_target=jnp.where(targets > 0, by_target, 0),
        status=overruled(status, verdicts),
        optimality=grade(gap, used, stopping.tol, is_converged, False),
        steps=end.steps,
    )
