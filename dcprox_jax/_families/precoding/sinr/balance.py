"""The uplink powers λ that give every user its target SINR, at fixed prices.

As a function of the reciprocals y = 1/λ, 1/fₖ is concave and increasing. So Newton's method on
γₖyₖ = 1/fₖ needs no line search: from powers that are too low it rises to the solution, and every
iterate is dual feasible. With ρₖ the target over the present SINR, P the shares of interference and
ν those of noise, the step multiplies y by

    z = (diag ρ − P)⁻¹ν.

The rows of P add up to 1 − ν, so this is an M-matrix and z is positive. If the targets cannot be
met, λ grows without bound. For max-min rates the level of the targets is an unknown too, and
Σλ = Σq is its equation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dcprox_jax._linalg import diagonal_matrix, epsilon, eye, matmul, solve_general
from dcprox_jax._runtime.sharding import varying_alike

from . import bound
from .model import Beamforming, Uplink

# A faster growth could pass over the powers at which infeasibility can be told from rounding.
_MOST_GROWTH = 100
_MOST_STEPS = 60  # enough for a step that only doubles λ to cross the range of float64's digits


class Balance(NamedTuple):
    """The uplink at some powers, and Newton's step from there."""

    powers: Array  # λ: (carrier, user)
    uplink: Uplink
    inverse: Array  # (diag ρ − P)⁻¹: (carrier, user, user)
    multipliers: Array  # π = λ + Pᵀπ; user k receives the power πₖ/fₖ in the downlink
    next_powers: Array
    bound: Array  # proven: above the max-min level, or below the least power
    imbalance: Array  # the largest |log ρₖ|
    change: Array  # the largest relative change of a power in the step
    is_stalled: Array
    steps: Array


def _level(problem: Beamforming, powers: Array, sinrs: Array) -> Array:
    """The level that sets the targets: the highest of any user, which makes every ρₖ at least 1.

    With unequal weights that can be far too high, so no target asks for much more than all power.
    """
    reach = problem.levels(4 * sinrs * (problem.total(powers) / powers), jnp.inf)
    return jnp.minimum(jnp.max(problem.levels(sinrs, 0)), jnp.min(reach))


def _evaluate(problem: Beamforming, prices: Array, old: Balance) -> Balance:
    powers, is_active, eps = old.next_powers, problem.is_active, epsilon(prices)
    if problem.costs is None:
        powers *= jnp.sum(prices) / problem.total(powers)
    powers = jnp.where(is_active, powers, 1)
    uplink = problem.uplink(powers, prices)
    level = _level(problem, powers, uplink.sinrs)
    ratios = problem.targets(level) / uplink.sinrs
    shares, noise = uplink.interference, jnp.sum(uplink.noise, axis=-1)
    noise = jnp.where(is_active, jnp.maximum(noise, 4 * eps), 1)
    # A user above its target has that excess on the right side, which keeps the M-matrix. The
    # diagonal is summed from its parts, so that rounding cannot make the matrix singular.
    diagonal = jnp.sum(shares, axis=-1) + noise + jnp.maximum(ratios - 1, 0)
    # Elimination on the transpose never pivots, and so keeps the small entries of the inverse.
    inverse = solve_general((diagonal_matrix(diagonal) - shares).mT, eye(shares) + 0 * shares).mT
    factors = matmul(inverse, (noise + jnp.maximum(1 / ratios - 1, 0))[..., None])[..., 0]
    multipliers = jnp.sum(jnp.where(is_active, powers, 0)[..., None] * inverse, axis=1)

    if problem.costs is None:
        # Lowering log level by x adds x·growth to z. One Newton step on 1/Σλ finds x.
        growth = matmul(inverse, (problem.slopes(level) * ratios * factors)[..., None])[..., 0]
        asked = problem.total(powers / factors)
        slope = problem.total(powers / factors * (growth / factors)) / asked
        factors += growth * jnp.maximum(asked / jnp.sum(prices) - 1, 0) / slope
        factors *= problem.total(powers / factors) / jnp.sum(prices)
        multipliers *= jnp.sum(prices) / problem.total(multipliers * noise)
        proven = bound.above_level(problem, uplink)
    else:
        proven = bound.below_power(problem, uplink, powers, prices, factors, multipliers)
        # A convex combination of y and its successor is dual feasible too.
        factors += jnp.where(jnp.min(factors) < 1 / _MOST_GROWTH, (1 - factors) / _MOST_GROWTH, 0)

    imbalance = jnp.max(jnp.abs(jnp.log(ratios)))
    change = jnp.max(jnp.where(is_active, jnp.abs(jnp.log(factors)), 0))
    # After a short step, only rounding can keep Newton's method from reducing the imbalance.
    is_rounding = (old.change < 0.01) & (imbalance > 0.9 * old.imbalance)
    return Balance(
        powers=powers,
        uplink=uplink,
        inverse=inverse,
        multipliers=multipliers,
        next_powers=powers / factors,
        bound=proven,
        imbalance=imbalance,
        change=change,
        is_stalled=is_rounding | (imbalance <= 4 * eps) | ~jnp.isfinite(change),
        steps=old.steps + 1,
    )


def init(problem: Beamforming, powers: Array, steps: Array) -> Balance:
    """A state that has yet to evaluate these powers."""
    carriers, users, antennas = problem.channels.shape
    bases, dtype = 1 if problem.serving is None else users, problem.channels.dtype
    infinite = jnp.full((), jnp.inf, powers.dtype)
    return Balance(
        powers=powers,
        uplink=Uplink(
            sinrs=jnp.ones_like(powers),
            amplitudes=jnp.zeros((carriers, users, users + antennas), dtype),
            basis=jnp.zeros((carriers, bases, users, users + antennas), dtype),
        ),
        inverse=jnp.zeros((carriers, users, users), powers.dtype),
        multipliers=jnp.zeros_like(powers),
        next_powers=powers,
        bound=infinite if problem.costs is None else jnp.zeros_like(infinite),
        imbalance=infinite,
        change=infinite,
        is_stalled=jnp.bool_(False),
        steps=steps,
    )


def solve(
    problem: Beamforming, prices: Array, start: Balance, tol: Array, ceiling: Array, until: Array
) -> Balance:
    """Step until the powers settle, or the bound on the least power exceeds `ceiling`."""
    until = jnp.minimum(until, start.steps + _MOST_STEPS)

    def running(state: Balance) -> Array:
        is_settled = (jnp.maximum(state.imbalance, state.change) <= tol) | state.is_stalled
        return ~is_settled & ~(state.bound > ceiling) & (state.steps < until)

    return jax.lax.while_loop(
        running, lambda state: _evaluate(problem, prices, state), varying_alike(start)
    )
