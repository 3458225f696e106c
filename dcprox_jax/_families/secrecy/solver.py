"""The secrecy capacity under each kind of limit, as a problem for the general solvers."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dcprox_jax._engine.results import Status
from dcprox_jax._families.broadcast import PrivateBroadcast, modes_of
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
from dcprox_jax._inputs.link import Link
from dcprox_jax._inputs.stopping import Stopping
from dcprox_jax._linalg import (
    adjoint,
    congruence,
    diagonal_matrix,
    eigh,
    epsilon,
    eye,
    gram,
    hermitian,
    matmul,
    row_basis,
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

# The bound magnifies the interior-point method's gap by as much as the SNR.
_TOLERANCE_SHARE = 1e-3


def _eve_dominates(bob: Array, eve: Array) -> Array:
    """Whether Eve's gain is at least Bob's in every direction, up to rounding."""
    w, _ = row_whitener(jnp.hstack([eye(bob, 1), adjoint(bob), adjoint(eve)]))
    bob, eve = matmul(w, adjoint(bob)), matmul(w, adjoint(eve))
    return jnp.max(eigh(gram(bob) - gram(eve))[0]) <= 8 * epsilon(bob) * squared_norm(bob)


def _zero_if_eve_dominates(bob: Array, eve: Array) -> tuple[Array, Array, Array]:
    """Zero channels if Eve dominates, which leave the solver nothing to do."""
    hopeless = _eve_dominates(*jax.lax.stop_gradient((bob, eve)))
    return jnp.where(hopeless, 0, bob), jnp.where(hopeless, 0, eve), hopeless


def _program(bob: Array, eve: Array, constraints: list[Any]) -> LogDetProgram:
    return LogDetProgram([LogDet(-1, {"Z": bob}), LogDet(1, {"Z": eve})], constraints)


def _used(z: Array, per_antenna: bool) -> Array:
    return (jnp.max if per_antenna else jnp.sum)(jnp.real(jnp.diagonal(z)))


def _scaled_projector(bob: Array, eve: Array, per_antenna: bool) -> Array:
    """The optimum under a cap that shares the budget equally, scaled up to meet the budget."""
    level = 1 if per_antenna else bob.shape[1] ** -0.5
    modes = modes_of(level * bob, level * eve)
    useful = modes.gain1 - modes.gain2 > epsilon(bob) ** 0.75 * jnp.max(modes.gain1)
    z = gram(row_basis(adjoint(modes.directions * useful)))
    used = _used(z, per_antenna)
    return z / jnp.where(used > 0, used, 1)


class _Found(NamedTuple):
    rate: Array  # a difference of log-determinants
    bound: Array
    covariance: Array
    status: Array
    gain: Array  # Bob's, at the limit


def _with_slope_of(solution: Solution, achieved: Array) -> Array:
    """A rate that a covariance achieves, with the derivatives of the capacity."""
    return jax.lax.stop_gradient(achieved + solution.value) - solution.value


def _transmit_root(link: Link, channels: Array) -> Array:
    """R such that the limit on Q = RZRᴴ is a unit limit on Z."""
    if "cap" in link:
        return semidefinite_root(hermitian(link["cap"])).forward
    if "power" in link:
        return safe_sqrt(link["power"]) * heard_space(channels)
    return jnp.diag(safe_sqrt(link["antenna_power"])).astype(channels.dtype)


def under_one_limit(link: Link, channels: Array, **options: Any) -> _Found:
    root = _transmit_root(link, channels)
    bob, eve, hopeless = _zero_if_eve_dominates(*(matmul(h, root) for h in channels))
    if "cap" in link:
        solution = solve_instance(PrivateBroadcast.from_channels(bob, eve, eye(root), 1), **options)
        z, rate, bound = solution.x, -solution.value, -solution.lower_bound
    else:
        n, per_antenna = root.shape[1], "antenna_power" in link
        budget = DiagonalBudget(["Z"], [1] * n) if per_antenna else TraceBudget({"Z": n}, 1)
        start = _scaled_projector(*jax.lax.stop_gradient((bob, eve)), per_antenna)
        solution = solve_instance(_program(bob, eve, [budget]), init={"Z": start}, **options)
        z = solution.x["Z"]
        # The rate must be achievable even if rounding has carried Z past its budget.
        z /= jax.lax.stop_gradient(jnp.maximum(_used(z, per_antenna), 1))
        rate = _with_slope_of(solution, information(bob, z) - information(eve, z))
        gap = gap_under_budget(*jax.lax.stop_gradient((bob, eve, z)), per_antenna)
        bound = jnp.fmin(gap + rate, information(bob, n * eye(z)))
    rate, bound = jnp.where(hopeless, 0, jnp.stack([rate, bound]))
    return _Found(rate, bound, congruence(root, z), solution.status, squared_norm(bob))


def under_several_limits(link: Link, channels: Array, stopping: Stopping, **options: Any) -> _Found:
    tol = stopping.tol
    protected = link["g"][0] if "g" in link else channels[:0]
    basis = eye(channels, 1)
    if "antenna_power" not in link:
        rows = max(channels.shape[1], protected.shape[1])
        padded = (
            jnp.pad(a, ((0, 0), (0, rows - a.shape[1]), (0, 0))) for a in (channels, protected)
        )
        basis = heard_space(jnp.concatenate(list(padded)))
    n, matrices = basis.shape[1], gram(adjoint(matmul(protected, basis)))
    bob, eve, hopeless = _zero_if_eve_dominates(*matmul(channels, basis))
    limits = jnp.broadcast_to(link["limit"], len(matrices)) if "g" in link else trace(matrices)
    constraints: list[Any] = [
        Limit(Linear("Z", a), at_most=b) for a, b in zip(matrices, limits, strict=True)
    ]
    if "power" in link:
        constraints.append(TraceBudget({"Z": n}, link["power"]))
        matrices, limits = (
            jnp.vstack([matrices, eye(bob, 1)[None]]),
            jnp.append(limits, link["power"]),
        )
    if "antenna_power" in link:
        constraints.append(DiagonalBudget(["Z"], link["antenna_power"]))
        matrices = jnp.vstack([matrices, diagonal_matrix(eye(bob, 1))])
        limits = jnp.append(limits, link["antenna_power"])
    finer = stopping.with_tol(_TOLERANCE_SHARE * tol)
    # Every stationary point is a global maximum, so one start is enough.
    solution = solve_conic(
        _program(bob, eve, [*constraints, Variable("Z", n)]), stopping=finer, **options
    )
    is_close = (solution.status == int(Status.STALLED)) & (solution.residual <= tol)
    status = jnp.where(is_close, int(Status.CONVERGED), solution.status)
    own = (m[-1] for m in solution.multipliers[:-1])
    multipliers = jnp.hstack([jnp.real(jnp.diagonal(m)) if m.ndim else m for m in own])

    z = solution.x["Z"]
    used = jnp.sum(jnp.real(jnp.conj(matrices) * z), axis=(1, 2))
    z /= jax.lax.stop_gradient(jnp.max(jnp.where(limits > 0, used / limits, 1), initial=1))
    is_unbounded = solution.status == int(Status.UNBOUNDED)
    achieved = _with_slope_of(solution, information(bob, z) - information(eve, z))
    rate = jnp.where(hopeless, 0, jnp.where(is_unbounded, jnp.inf, achieved))
    gap = gap_under_limits(*jax.lax.stop_gradient((bob, eve, z, matrices, limits, multipliers)))
    bound = jnp.where(hopeless, 0, rate + gap)
    gain = squared_norm(bob) * jnp.min(jnp.where(limits > 0, limits / trace(matrices), jnp.inf))
    return _Found(rate, bound, congruence(basis, z), status, gain)
