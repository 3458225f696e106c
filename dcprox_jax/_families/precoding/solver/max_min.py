"""Climbing to a local maximum of the smallest rate, for users with several antennas or carriers.

Give each stream a combiner u of unit norm, and the share x² of its user's rate. Each stream is then
a user with one antenna and the channel uH, and the best beams for those are a convex problem, which
`sinr` solves. Its value is a smooth function of u and x, unlike the smallest of several rates, and
limited-memory BFGS climbs it.

The gradient is that of the Lagrangian Σ β log(SINR/target) at fixed beams, with the convex
problem's multipliers β.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._inputs.stopping import Stopping
from dcprox_jax._linalg import (
    adjoint,
    all_rows,
    beside,
    by_user,
    epsilon,
    inner,
    matmul,
    select,
    squared_norm,
    whiten_successively,
)
from dcprox_jax._runtime import loop

from ..model.downlink import LinearDownlink, Point
from ..sinr import solver as convex
from ..sinr.model import Beamforming
from . import bfgs
from .baselines import unit_rows

_MEMORY, _LEAST_TRUSTED_LENGTH = 16, 0.1
_MOST_CONVEX_STEPS, _LEAST_ACCURACY = 300, 1e-2
_LONGEST_MOVE = 0.5  # of a combiner, or of a root of a share


class Iterate(NamedTuple):
    """An accepted point. Its `variables` are (carrier, user, stream, rx + 1): each u, then x."""

    variables: Array
    value: Array
    error: Array  # of the value, relative to it
    gradient: Array
    deficit: Array  # an estimate of how far the value lies below the local maximum
    beams: Array
    point: Point  # of the dual uplink, scaled so that its prices are derivatives of the value
    slopes: Array  # (user,): the multipliers of the users' rates


class State(NamedTuple):
    iterate: Iterate
    direction: Array
    plain: Array  # the direction without the memory
    length: Array  # the next trial is this multiple of `direction` away from the iterate
    memory: bfgs.Memory
    steps: Array


def _split(variables: Array) -> tuple[Array, Array]:
    return variables[..., :-1], jnp.real(variables[..., -1])


def _joined(combiners: Array, roots: Array) -> Array:
    return beside([combiners, roots[..., None].astype(combiners.dtype)])


def _normalised(variables: Array) -> Array:
    combiners, roots = _split(variables)
    return _joined(unit_rows(combiners), unit_rows(roots, (0, 2)))


def _shortened(direction: Array) -> Array:
    """A stream that hardly affects the value can be sent much too far. Only it is held back."""
    reach = jnp.sqrt(squared_norm(direction, -1))[..., None]
    return direction * (_LONGEST_MOVE / jnp.maximum(reach, _LONGEST_MOVE))


def _no_memory(iterate: Iterate) -> bfgs.Memory:
    return bfgs.Memory.empty(_MEMORY, iterate.variables)


def _streams_as_users(problem: LinearDownlink, variables: Array) -> Beamforming:
    """A stream whose share is lost in rounding is left out."""
    combiners, roots = _split(variables)
    carriers, _, streams = roots.shape
    channels = matmul(combiners, problem.channels)
    is_on = squared_norm(problem.on_serving_antennas(channels), -1) > 0
    is_on &= jnp.abs(roots) > epsilon(roots)
    demands = jnp.where(is_on, problem.utility.weights[:, None] * roots**2, 0)
    serving = problem.serving
    return Beamforming(
        channels=all_rows(jnp.where(demands[..., None] > 0, channels, 0)),
        serving=None if serving is None else serving.repeat(streams, axis=0).astype(roots.dtype),
        coefficients=problem.coefficients,
        demands=demands.reshape(carriers, -1),
        costs=None,
    )


def _for_combiners(
    problem: LinearDownlink, combiners: Array, beams: Array, errors: Array, multipliers: Array
) -> tuple[Array, Callable[[Array], Array]]:
    """The gradient in the combiners, and the inverse of the Hessian's positive diagonal blocks.

    A beam resists the turning of a combiner in proportion to `errors`: the mean squared error of
    the combiner's stream in the dual uplink, at the antennas that send the beam.
    """
    _, users, streams, _ = combiners.shape
    arrivals = by_user(matmul(all_rows(problem.channels), adjoint(all_rows(beams))), users)
    heard = matmul(combiners, arrivals)  # (carrier, user, stream, all streams)
    is_own = np.eye(users * streams, dtype=bool).reshape(users, streams, -1)
    signal = squared_norm(jnp.where(is_own, heard, 0), -1)[..., None]
    noise = 1 + squared_norm(jnp.where(is_own, 0, heard), -1)[..., None]
    pulls = heard * jnp.where(is_own, 1 / jnp.where(signal > 0, signal, 1), -1 / noise)
    sizes = 2 * multipliers[..., None]
    gradient = sizes * (matmul(pulls, adjoint(arrivals)) - combiners / noise)

    whitener = whiten_successively(arrivals[:, :, None] * jnp.sqrt(errors)[..., None, :]).whitener
    factors = jnp.where(sizes > 0, noise / sizes, 0)

    def solve(rows: Array) -> Array:
        return factors * matmul(rows[..., None, :], adjoint(whitener), whitener)[..., 0, :]

    return gradient, solve


def _for_shares(roots: Array, rates: Array, outlays: Array) -> tuple[Array, Array]:
    """The gradient in the roots x, and the inverse curvatures.

    A stream's outlay is the loss in the value as the logarithm of its rate rises. Without
    interference, its cost for each unit of rate grows as exp(rate).
    """
    excess = outlays - roots**2 * jnp.sum(outlays, axis=(0, 2), keepdims=True)
    curvature = 4 * outlays * rates + 3 * jnp.abs(excess) + epsilon(rates) ** 0.5 * outlays
    is_on = outlays > 0
    return jnp.where(is_on, -2 * excess / roots, 0), jnp.where(is_on, roots**2 / curvature, 0)


class Ascent(NamedTuple):
    """It stops once the deficit is `goal` of the value, or the count of steps reaches `until`."""

    problem: LinearDownlink
    goal: Array
    tol: Array
    until: Array

    def run(self, combiners: Array, rates: Array, steps: Array) -> State:
        """From these combiners, and shares in proportion to these rates of the streams."""
        carriers, users, streams, _ = combiners.shape
        variables, zero = _normalised(_joined(combiners, jnp.sqrt(rates))), jnp.zeros_like(self.tol)
        first = Iterate(
            variables=variables,
            value=zero,
            error=zero,
            gradient=0 * variables,
            deficit=zero + jnp.inf,
            beams=jnp.zeros_like(self.problem.channels),
            point=Point(combiners, jnp.ones_like(self.problem.coefficients[:, 0])),
            slopes=0 * self.problem.utility.weights,
        )
        start = State(first, 0 * variables, 0 * variables, zero + 1, _no_memory(first), steps)
        # Tiles are small, since each step waits for the slowest convex problem in its tile.
        return loop.iterate(self, start, carriers * (users * streams) ** 2, cpu_tile=4)

    def _accuracy(self, old: Iterate) -> Array:
        """Of the next convex problem, whose solver aims well below it."""
        return jnp.clip(old.deficit / old.value, self.tol, _LEAST_ACCURACY)

    def _best_beams(self, streams: Beamforming, state: State) -> convex.Solution:
        """From the last prices and uplink powers. Neither may start at zero."""
        old, accuracy = state.iterate, self._accuracy(state.iterate)
        prices = old.point.prices + accuracy * jnp.mean(old.point.prices)
        prices /= jnp.sum(prices)
        # Each stream's power follows its demand.
        before = self.problem.utility.weights[:, None] * _split(old.variables)[1] ** 2
        unit_powers = (squared_norm(old.point.combiners, -1) / before).reshape(len(before), -1)
        is_known = (old.value > 0) & (unit_powers > 0)
        unit_powers = jnp.where(is_known, unit_powers, 1 / streams.gains(prices))
        powers = jnp.where(streams.is_active, unit_powers * streams.demands, 1)
        stopping = Stopping(accuracy, _MOST_CONVEX_STEPS, ~self.terminate(state))
        return convex.solve(streams, jnp.inf + accuracy, stopping, powers, prices).best

    def _evaluate(self, state: State, move: Array) -> tuple[Iterate, Callable[[Array], Array]]:
        variables = _normalised(state.iterate.variables + move)
        problem, (combiners, roots) = self.problem, _split(variables)
        streams, users = _streams_as_users(problem, variables), roots.shape[1]
        found = self._best_beams(streams, state)
        powers, outlays = (
            jnp.where(streams.is_active, a, 0).reshape(roots.shape)
            for a in (found.powers, found.multipliers * streams.slopes(found.value))
        )
        scale = found.value / jnp.sum(outlays)
        outlays, rates = scale * outlays, found.value * streams.demands.reshape(roots.shape)
        beams = by_user(jnp.conj(found.beams), users)

        errors = squared_norm(streams.uplink(found.powers, found.prices).basis, 2)
        errors = by_user(errors[..., : streams.demands.shape[1]].mT, users)
        multipliers = jnp.where(outlays > 0, scale * found.multipliers.reshape(roots.shape), 0)
        by_combiners, solve = _for_combiners(problem, combiners, beams, errors, multipliers)
        by_roots, inverses = _for_shares(roots, rates, outlays)

        def precondition(vector: Array) -> Array:
            return _joined(solve(_split(vector)[0]), inverses * _split(vector)[1])

        totals = jnp.sum(rates, axis=(0, 2))
        return Iterate(
            variables=variables,
            value=found.value,
            error=found.gap,
            gradient=_joined(by_combiners, by_roots),
            deficit=0 * scale,
            beams=beams,
            point=Point(combiners * jnp.sqrt(scale * powers)[..., None], scale * found.prices),
            slopes=jnp.sum(outlays, axis=(0, 2)) / jnp.where(totals > 0, totals, 1),
        ), precondition

    def step(self, state: State) -> State:
        """Evaluate one trial point. Then accept it, shorten the step, or forget the curvature."""
        old, move = state.iterate, state.length * state.direction
        new, precondition = self._evaluate(state, move)
        memory, length = bfgs.learn(state.memory, state.length, move, old.gradient, new.gradient)
        direction = bfgs.direction(memory, precondition, new.gradient)
        plain = precondition(new.gradient)
        deficit = jnp.maximum(inner(new.gradient, direction), inner(new.gradient, plain)) / 2
        direction, plain, steps = _shortened(direction), _shortened(plain), state.steps + 1
        direction = jnp.where(inner(new.gradient, direction) > 0, direction, plain)
        accepted = State(new._replace(deficit=deficit), direction, plain, length, memory, steps)

        # As users start or cease to hold the value down, their multipliers change by orders of
        # magnitude, and the curvature that was learnt no longer applies.
        is_misled = (state.length < _LEAST_TRUSTED_LENGTH) & jnp.any(state.memory.steps != 0)
        afresh = State(old, state.plain, state.plain, 1 + 0 * length, _no_memory(old), steps)
        shorter = state._replace(length=bfgs.BACKTRACKING * state.length, steps=steps)

        errors = old.error + jnp.minimum(new.error, self._accuracy(old)) + 16 * epsilon(deficit)
        mean_slope = inner(old.gradient + new.gradient, move)
        has_risen = bfgs.has_risen(new.value - old.value, errors * old.value, mean_slope)
        return select(
            has_risen & jnp.isfinite(deficit), accepted, select(is_misled, afresh, shorter)
        )

    def terminate(self, state: State) -> Array:
        is_open = state.iterate.deficit > self.goal * state.iterate.value
        return ~(is_open & (state.length >= bfgs.SHORTEST) & (state.steps < self.until))
