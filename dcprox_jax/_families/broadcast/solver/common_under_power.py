"""A point on the boundary of the capacity region with a common message, under power limits.

With Iₖ(Q) = logdet(I + HₖQHₖᴴ), and covariances X and Y for the private messages and Q for the
common one, the point solves

    maximise    w₀(c₂ − u) + w₁I₁(X) + w₂[I₂(X + Y) − I₂(X)]
    subject to  c₂ − c₁ ≤ u,  u ≥ 0,  and the limits on X + Y + Q,

where cₖ = Iₖ(X + Y + Q) − Iₖ(X + Y), so that c₂ − u is the common rate min(c₁, c₂). With that rate
as a variable under two curved limits, steps would be short when w₀ is close to w₂.

This is a `LogDetProgram`. It is not convex, but `bounds/common.py` shows that each KKT point is a
global maximum, so one start is enough. The multiplier of c₂ − c₁ ≤ u is receiver 1's share of w₀.
Receivers are in the order of their weights, (other, favoured), as in boundary.py.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from dcprox_jax._engine.plan import Plan
from dcprox_jax._engine.results import Status, unless_broken
from dcprox_jax._families.program import (
    DiagonalBudget,
    Limit,
    Linear,
    LogDet,
    LogDetProgram,
    Variable,
)
from dcprox_jax._families.rates import heard_space, information
from dcprox_jax._inputs.limits import (
    Budget,
    PowerLimits,
    amplitude,
    budget,
    constant_where,
    raised_if_zero,
    zero_where,
)
from dcprox_jax._inputs.link import Link
from dcprox_jax._inputs.stopping import Stopping
from dcprox_jax._linalg import congruence, diagonal_matrix, eye, hermitian, matmul, select
from dcprox_jax._logdet.conic.blocks import unknowns
from dcprox_jax._logdet.conic_instance import solve_conic
from dcprox_jax._logdet.interior.method import MAX_UNKNOWNS, is_affordable
from dcprox_jax._logdet.plans import conic_plan
from dcprox_jax._logdet.problem import ConicShape
from dcprox_jax._logdet.solution import Solution

from ..bounds.common import under_power
from ..model.superposition import Superposition, Weights, common_rates, superposed_rates

_LAYERS = "X", "Y", "Q"
# A common weight within this many tolerances of the favoured one counts as equal to it. Y and Q are
# then nearly interchangeable, which stalls the solver, and sending only Y loses less than that.
_TIE = 10


def _program(channels: Array, power: Budget, weights: Weights) -> LogDetProgram:
    def logdet(weight: Array, receiver: int, layers: int) -> LogDet:
        """`weight` times the receiver's Iₖ at the sum of the first few of X, Y and Q."""
        return LogDet(weight, dict.fromkeys(_LAYERS[:layers], channels[receiver]))

    is_sent = weights.has_common.astype(weights.common.dtype)
    # The variable "u" is in units of the larger capacity, which makes it about 1 at any SNR.
    capacities = jax.vmap(information, (0, None))(channels, eye(channels, 1))
    unit = jax.lax.stop_gradient(jnp.where(jnp.any(capacities > 0), jnp.max(capacities), 1))
    unit, common = jnp.full((1, 1), unit, channels.dtype), is_sent * weights.common
    terms: list[Any] = [
        logdet(-weights.other, 0, 1),
        logdet(weights.favoured, 1, 1),
        logdet(common - weights.favoured, 1, 2),
        logdet(-common, 1, 3),
        Linear("u", jnp.where(weights.has_common, common, 1) * unit),
    ]
    excess = [logdet(is_sent, 1, 3), logdet(-is_sent, 1, 2)]  # c₂ − c₁
    excess += [logdet(-is_sent, 0, 3), logdet(is_sent, 0, 2)]
    constraints: list[Any] = [Limit([*excess, Linear("u", -unit)], at_most=0)]
    if "antenna_power" in power.shares:
        constraints.append(DiagonalBudget(_LAYERS, 1 / power.shares["antenna_power"]))
    if "power" in power.shares:
        shares = diagonal_matrix(power.shares["power"]).astype(channels.dtype)
        constraints.append(Limit([Linear(name, shares) for name in _LAYERS], at_most=1))
    constraints += [Variable(name, channels.shape[-1]) for name in _LAYERS]
    return LogDetProgram(terms, [*constraints, Variable("u", 1)])


def _bound(
    channels: Array, power: Budget, weights: Weights, share: Array, layers: Array, prices: Array
) -> Array:
    """On the weighted sum rate, from any share and any `prices` of the limits in `power`."""
    split = jnp.maximum(weights.common, weights.favoured) * jnp.stack([share, 1 - share])
    inner, outer = jnp.stack([-weights.other, weights.favoured]), split.at[1].add(-weights.favoured)
    # Each antenna's power is at most 1, and with a total power alone so is their sum.
    most = len(layers[0]) if "antenna_power" in power.shares else 1
    return -under_power(
        channels * most**0.5,
        jnp.stack([inner, outer, -split]),
        layers / most,
        most * jnp.sum(prices[:, None] * power.coefficients, axis=0),
        jnp.sum(prices),
    )


def _multipliers(solution: Solution, power: Budget) -> tuple[Array, Array]:
    """That of c₂ − c₁ ≤ u, and those of the limits in the order of `power.coefficients`."""
    of_excess, *of_limits = (m[-1] for m in solution.multipliers[: 1 + len(power.shares)])
    prices = [jnp.real(jnp.diagonal(m)) if m.ndim else m[None] for m in of_limits]
    if "antenna_power" in power.shares:
        prices[0] /= power.shares["antenna_power"]
    return jnp.maximum(of_excess, 0), jnp.maximum(jnp.concatenate(prices), 0)


def _solve_scaled(
    channels: Array, power: Budget, weights: Weights, method: Any, stopping: Stopping
) -> Superposition:
    """In the units of `power`, with a largest weight of 1."""
    has_common = weights.common > (1 + _TIE * stopping.tol) * weights.favoured
    solved = weights._replace(common=jnp.where(has_common, weights.common, 0))
    solution = solve_conic(_program(channels, power, solved), method, stopping)
    x, y, q = (solution.x[name] for name in _LAYERS)
    # The rates must be achievable even if rounding has carried the powers past a limit.
    used = jnp.sum(power.coefficients * jnp.real(jnp.diagonal(x + y + q)), axis=1)
    x, y, q = jnp.stack([x, y, q]) / jax.lax.stop_gradient(jnp.max(used, initial=1))
    # A message with no weight has only what the barrier left it, which goes to another.
    zero = jnp.zeros_like(x)
    x, y, q = select(weights.has_private, (x, y, q), (zero, zero, x + y + q))
    y, q = select(has_common, (y, q), (y + q, zero))

    of_excess, prices = _multipliers(solution, power)
    share = jnp.where(has_common, jnp.minimum(of_excess / weights.common, 1), 0)
    # For the bound, the favoured receiver's message takes the place of a missing common one.
    layers = jnp.stack([x, *select(has_common, (y, q), (zero, y))])
    bound = _bound(*jax.lax.stop_gradient((channels, power, weights, share, layers, prices)))
    common = jnp.where(has_common, jnp.min(common_rates(channels, x + y, x + y + q)), 0)
    rates = jnp.hstack([common, superposed_rates(channels, x, x + y)])
    status = unless_broken(solution.status, rates)
    share = jax.lax.stop_gradient(share)
    return Superposition(-solution.value, rates, jnp.stack([q, x, y]), share, bound, status)


def solve(
    channels: Array, limits: PowerLimits, weights: Weights, method: Any, stopping: Stopping
) -> Superposition:
    raised = {name: raised_if_zero(limit, channels) for name, limit in limits.by_name.items()}
    is_off = jnp.any(jnp.stack([is_zero for _, is_zero in raised.values()]))
    channels = constant_where(is_off, channels)  # with no power, any channel gives the rate 0
    basis = eye(channels, 1) if "antenna_power" in raised else heard_space(channels)
    limits = limits.replaced({name: limit for name, (limit, _) in raised.items()})
    power = budget(limits, basis.shape[1], channels)

    unit = jax.lax.stop_gradient(jnp.maximum(weights.common, weights.favoured))
    # With no weight at all, any point will do, such as the favoured receiver's corner.
    weights = weights._replace(favoured=weights.favoured + (unit == 0))
    weights = Weights(*(weight / jnp.where(unit > 0, unit, 1) for weight in weights))
    scaled = matmul(channels, basis) * jnp.sqrt(power.scales)
    found = _solve_scaled(scaled, power, weights, method, stopping)
    covariances = hermitian(congruence(basis * amplitude(power.caps), found.covariances))
    return Superposition(
        rate=zero_where(is_off, unit * found.rate),
        rates=zero_where(is_off, found.rates),
        covariances=zero_where(is_off, covariances),
        share=found.share,
        bound=jnp.where(is_off, 0, unit * found.bound),
        status=jnp.where(is_off, int(Status.CONVERGED), found.status),
    )


def plan(function: Callable[..., Any], link: Link, points: int) -> Plan:
    """For this many points. Raises if the program is too large."""
    _, _, rx, tx = link.shape
    n = tx if "antenna_power" in link else min(tx, 2 * rx)
    count = len(_LAYERS) * unknowns(n, link._dtype.kind == "c") + n + 4
    if not is_affordable(shape := ConicShape(count, 7 * rx**2, False, False)):
        raise ValueError(
            f"{n} transmit dimensions are too many for a common message under power limits: they "
            f"make {count:,} unknowns, and the size limit is {MAX_UNKNOWNS:,}. A cap has none"
        )
    one = conic_plan(function, len(_LAYERS) * n, shape)
    return one.repeated(at_once=points, in_turn=1, antennas=tx)
