"""The secrecy capacity under each kind of limit, as a problem for the general solvers.

    maximise logdet(I + H_b Q H_bᴴ) − logdet(I + H_e Q H_eᴴ) over Q ⪰ 0.

Under a cap this is the broadcast problem with equal weights (Liu and Shamai, 2009). Under other
limits it is a `LogDetProgram`. That is not convex, but `bound.py` shows that each KKT point is a
global maximum, so one start is enough. `channels` is (2, rx, tx): Bob's, then Eve's.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dcprox_jax._engine.results import Status
from dcprox_jax._families.broadcast import PrivateBroadcast
from dcprox_jax._families.program import (
    DiagonalBudget,
    Limit,
    Linear,
    LogDet,
    LogDetProgram,
    TraceBudget,
    Variable,
)
from dcprox_jax._families.rates import heard_space, information
from dcprox_jax._inputs.stopping import Stopping
from dcprox_jax._linalg import (
    adjoint,
    congruence,
    diagonal_matrix,
    eigh,
    epsilon,
    eye,
    gram,
    matmul,
    row_whitener,
    safe_sqrt,
    semidefinite_root,
    squared_norm,
    trace,
)
from dcprox_jax._logdet.conic_instance import solve_conic
from dcprox_jax._logdet.instance import solve_instance
from dcprox_jax._logdet.solution import Solution

from .bound import gap_under_budget, gap_under_limits
from .start import first_guess

# The bound magnifies the interior-point method's gap by as much as the SNR.
_TOLERANCE_SHARE = 1e-3


def _eve_dominates(bob: Array, eve: Array) -> Array:
    """Whether Eve's gain is at least Bob's in every direction, up to rounding."""
    w, _ = row_whitener(jnp.hstack([eye(bob, 1), adjoint(bob), adjoint(eve)]))
    bob, eve = matmul(w, adjoint(bob)), matmul(w, adjoint(eve))
    return jnp.max(eigh(gram(bob) - gram(eve))[0]) <= 8 * epsilon(bob) * squared_norm(bob)


def _zero_if_eve_dominates(bob: Array, eve: Array) -> tuple[Array, Array, Array]:
    """Zero channels if Eve dominates, which leave the solver nothing to do."""
    is_zero = _eve_dominates(*jax.lax.stop_gradient((bob, eve)))
    return jnp.where(is_zero, 0, bob), jnp.where(is_zero, 0, eve), is_zero


def _program(bob: Array, eve: Array, constraints: list[Any]) -> LogDetProgram:
    return LogDetProgram([LogDet(-1, {"Z": bob}), LogDet(1, {"Z": eve})], constraints)


def _power_used(z: Array, per_antenna: bool) -> Array:
    return (jnp.max if per_antenna else jnp.sum)(jnp.real(jnp.diagonal(z)))


class SecrecyRate(NamedTuple):
    rate: Array  # a difference of log-determinants
    bound: Array  # on the capacity, in the same unit
    covariance: Array
    status: Array
    gain: Array  # Bob's SNR at full power, which is the scale of a small rate


def _with_slope_of(solution: Solution, achieved: Array) -> Array:
    """A rate that a covariance achieves, with the derivatives of the capacity."""
    return jax.lax.stop_gradient(achieved + solution.value) - solution.value


def _transmit_root(limits: dict[str, Array], channels: Array) -> Array:
    """R such that the limit on Q = RZRᴴ is a unit limit on Z."""
    if "cap" in limits:
        return semidefinite_root(limits["cap"]).forward
    if "power" in limits:
        return safe_sqrt(limits["power"]) * heard_space(channels)
    return jnp.diag(safe_sqrt(limits["antenna_power"])).astype(channels.dtype)


def under_one_limit(
    channels: Array, limits: dict[str, Array], stopping: Stopping, method: Any
) -> SecrecyRate:
    """`limits` holds one of "cap", "power" and "antenna_power"."""
    root = _transmit_root(limits, channels)
    bob, eve, eve_dominates = _zero_if_eve_dominates(*(matmul(h, root) for h in channels))
    if "cap" in limits:
        problem = PrivateBroadcast.from_channels(bob, eve, eye(root), 1)
        solution = solve_instance(problem, method, stopping)
        z, rate, bound = solution.x, -solution.value, -solution.lower_bound
    else:
        n, per_antenna = root.shape[1], "antenna_power" in limits
        budget = DiagonalBudget(["Z"], [1] * n) if per_antenna else TraceBudget({"Z": n}, 1)
        start = first_guess(jax.lax.stop_gradient(jnp.stack([bob, eve])), per_antenna)
        solution = solve_instance(_program(bob, eve, [budget]), method, stopping, init={"Z": start})
        z = solution.x["Z"]
        # The rate must be achievable even if rounding has carried Z past its budget.
        z /= jax.lax.stop_gradient(jnp.maximum(_power_used(z, per_antenna), 1))
        rate = _with_slope_of(solution, information(bob, z) - information(eve, z))
        gap = gap_under_budget(*jax.lax.stop_gradient((bob, eve, z)), per_antenna)
        bound = jnp.fmin(gap + rate, information(bob, n * eye(z)))
    rate, bound = jnp.where(eve_dominates, 0, jnp.stack([rate, bound]))
    return SecrecyRate(rate, bound, congruence(root, z), solution.status, squared_norm(bob))


def _useful_basis(channels: Array, protected: Array) -> Array:
    """Orthonormal columns that span what Bob, Eve and the protected receivers hear."""
    rows = max(channels.shape[1], protected.shape[1])
    padded = [jnp.pad(a, ((0, 0), (0, rows - a.shape[1]), (0, 0))) for a in (channels, protected)]
    return heard_space(jnp.concatenate(padded))


def _linear_limits(
    protected: Array, ceilings: Array, powers: dict[str, Array]
) -> tuple[list[Any], Array, Array]:
    """The constraints; and the same as ⟨Aₗ, Z⟩ ≤ bₗ, with A (limit, n, n) and b (limit,)."""
    matrices, identity = gram(adjoint(protected)), eye(protected, 1)
    constraints: list[Any] = [
        Limit(Linear("Z", a), at_most=b) for a, b in zip(matrices, ceilings, strict=True)
    ]
    if "power" in powers:
        constraints.append(TraceBudget({"Z": len(identity)}, powers["power"]))
        matrices = jnp.vstack([matrices, identity[None]])
        ceilings = jnp.append(ceilings, powers["power"])
    if "antenna_power" in powers:
        constraints.append(DiagonalBudget(["Z"], powers["antenna_power"]))
        matrices = jnp.vstack([matrices, diagonal_matrix(identity)])
        ceilings = jnp.append(ceilings, powers["antenna_power"])
    return constraints, matrices, ceilings


def under_several_limits(
    channels: Array,
    powers: dict[str, Array],
    interference: tuple[Array, Array] | None,
    stopping: Stopping,
    method: Any,
) -> SecrecyRate:
    """`powers` may hold "power" and "antenna_power". `interference` is that of a `Link`."""
    tol = stopping.tol
    (protected,), ceilings = interference or (channels[None, :0], jnp.zeros(0, tol.dtype))
    basis = eye(channels, 1) if "antenna_power" in powers else _useful_basis(channels, protected)
    bob, eve, eve_dominates = _zero_if_eve_dominates(*matmul(channels, basis))
    constraints, matrices, limits = _linear_limits(matmul(protected, basis), ceilings, powers)
    program = _program(bob, eve, [*constraints, Variable("Z", basis.shape[1])])
    finer = stopping.with_tol(_TOLERANCE_SHARE * tol)
    solution = solve_conic(program, stopping=finer, method=method)
    is_close = (solution.status == int(Status.STALLED)) & (solution.residual <= tol)
    status = jnp.where(is_close, int(Status.CONVERGED), solution.status)
    # Each constraint's last multiplier is its limit's. The last constraint is only Z ⪰ 0.
    own = (m[-1] for m in solution.multipliers[:-1])
    multipliers = jnp.hstack([jnp.real(jnp.diagonal(m)) if m.ndim else m for m in own])

    # Scale Z back into any limit that rounding has carried it past.
    z = solution.x["Z"]
    used = jnp.sum(jnp.real(jnp.conj(matrices) * z), axis=(1, 2))
    z /= jax.lax.stop_gradient(jnp.max(jnp.where(limits > 0, used / limits, 1), initial=1))
    is_unbounded = solution.status == int(Status.UNBOUNDED)
    achieved = _with_slope_of(solution, information(bob, z) - information(eve, z))
    rate = jnp.where(eve_dominates, 0, jnp.where(is_unbounded, jnp.inf, achieved))
    gap = gap_under_limits(*jax.lax.stop_gradient((bob, eve, z, matrices, limits, multipliers)))
    bound = jnp.where(eve_dominates, 0, rate + gap)
    gain = squared_norm(bob) * jnp.min(jnp.where(limits > 0, limits / trace(matrices), jnp.inf))
    return SecrecyRate(rate, bound, congruence(basis, z), status, gain)
