"""The point of the private-message capacity region at which a weighted sum of rates is largest.

The receiver with the larger weight is the favoured one. Its message is encoded first, so it hears
the other's signal as noise, while dirty-paper coding shields the other. Pairs in this file are in
the order (other, favoured), except in `BoundaryPoint`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dcprox_jax._engine.plan import Plan
from dcprox_jax._engine.results import unless_broken
from dcprox_jax._families import multiuser
from dcprox_jax._families.program import LogDet, LogDetProgram, TraceBudget
from dcprox_jax._families.rates import heard_space
from dcprox_jax._inputs.limits import PowerLimits, constant_where, raised_if_zero
from dcprox_jax._inputs.link import Link
from dcprox_jax._inputs.receivers import size_of
from dcprox_jax._inputs.stopping import Stopping
from dcprox_jax._linalg import (
    adjoint,
    epsilon,
    eye,
    gram,
    hermitian,
    matmul,
    row_basis,
    row_whitener,
    semidefinite_root,
    squared_norm,
)
from dcprox_jax._logdet.instance import solve_instance
from dcprox_jax._logdet.method import Method
from dcprox_jax._logdet.plans import factored_plan

from ..model.private import PrivateBroadcast
from ..model.superposition import superposed_rates

# A step of the many-user solver costs the sixth power of the streams, since its Newton matrix is
# dense, and one of the general solver the third. They take the same time here.
_MOST_STREAMS_FOR_INTERIOR_POINT = 8
# `tol` is a KKT residual here, but a duality gap to the many-user solver. For the same accuracy it
# is asked for this share of `tol`, though for no less than this many rounding errors.
_GAP_PER_TOL, _ROUNDING_ERRORS = 1e-2, 256


class BoundaryPoint(NamedTuple):
    rates: Array  # log-determinants, not yet in the caller's unit
    covariances: Array
    status: Array


def _under_cap(channels: Array, cap: Array, ratio: Array, **options: Any) -> tuple[Array, Array]:
    """The two covariances and the status, under Q₁ + Q₂ ⪯ cap."""
    at_corner = ratio < epsilon(ratio) ** 2
    lam = 1 / jnp.where(at_corner, 1, ratio)
    # The corner has a closed form, and the solver is left nothing to do there.
    idle = jnp.where(at_corner, 0, channels)
    solution = solve_instance(PrivateBroadcast.from_channels(idle[0], idle[1], cap, lam), **options)
    # At the corner the other receiver still gets whatever the favoured one cannot hear.
    root = semidefinite_root(cap).forward
    unheard = root - matmul(root, gram(row_basis(matmul(channels[1], root))))
    x = jnp.where(at_corner, hermitian(gram(unheard)), solution.x)
    return jnp.stack([x, cap - x]), solution.status


def _beams(signal: Array) -> tuple[Array, Array]:
    """K and W with KKᴴ = I − (I + SSᴴ)⁻¹ and WᴴW = (I + SSᴴ)⁻¹, free of cancellation."""
    shrink, _ = row_whitener(jnp.hstack([eye(signal, 1), adjoint(signal)]))
    return matmul(signal, adjoint(shrink)), row_whitener(jnp.hstack([eye(signal), signal]))[0]


def _large_under_power(
    channels: Array, power: Array, ratio: Array, **options: Any
) -> tuple[Array, Array]:
    """Solve the dual multiple-access problem, which is convex, and return to the broadcast one.

    The duality is that of Vishwanath, Jindal and Goldsmith (2003).
    """
    basis = heard_space(channels)
    # The solver gives only the covariances' shape. `level`, below, carries their slope at 0.
    raised, is_zero = raised_if_zero(power, channels)
    amplitude = jnp.sqrt(constant_where(is_zero, raised))
    other, favoured = (adjoint(matmul(h, basis)) * amplitude for h in channels)
    other = jnp.where(ratio > 0, other, 0)
    terms = [
        LogDet(ratio - 1, {"favoured": favoured}),
        LogDet(-ratio, {"other": other, "favoured": favoured}),
    ]
    budget = TraceBudget(dict.fromkeys(("other", "favoured"), other.shape[1]), 1)
    solution = solve_instance(LogDetProgram(terms, [budget]), **options)
    uplink = {name: semidefinite_root(x).forward for name, x in solution.x.items()}

    # With B and T the matrices in the two terms, the optimality conditions make the broadcast
    # covariances proportional to ratio · (B⁻¹ − T⁻¹) and I − B⁻¹. Unlike the general uplink–
    # downlink map this needs no SVD, so it is differentiable at every rank.
    outer, whiten = _beams(matmul(favoured, uplink["favoured"]))
    inner = matmul(adjoint(whiten), _beams(matmul(whiten, other, uplink["other"]))[0])
    total = ratio * squared_norm(inner) + squared_norm(outer)
    pair = [ratio * gram(matmul(basis, inner)), gram(matmul(basis, outer))]
    level = power / jnp.where(total > 0, total, 1)
    return level * jax.vmap(hermitian)(jnp.stack(pair)), solution.status


def _as_many_users(
    channels: Array, limits: PowerLimits, ratio: Array, stopping: Stopping
) -> BoundaryPoint:
    """Under power limits, by the many-user solver, which puts the favoured receiver first."""
    tol = stopping.tol
    weights = jnp.stack([jnp.ones_like(ratio), ratio])
    gap = jnp.minimum(jnp.maximum(_GAP_PER_TOL * tol, _ROUNDING_ERRORS * epsilon(tol)), tol)
    found = multiuser.downlink(channels[None, ::-1], weights, limits, None, stopping.with_tol(gap))
    covariances = hermitian(gram(found.precoders[0, ::-1]))
    return BoundaryPoint(found.rates[::-1], covariances, found.status(stopping))


def plan_for(function: Callable[..., Any], link: Link, has_equal_weights: bool) -> Plan:
    """For one point. Its stage is a method, or None for the many-user solver."""
    sizes = [size_of(link)]
    if "cap" in link:
        # The sweeps leave equal weights to Newton's method, which only the restarts include.
        return factored_plan(function, sizes, sweep_cost=1, restarts=has_equal_weights)
    streams = link.shape[2]
    if streams > _MOST_STREAMS_FOR_INTERIOR_POINT and "antenna_power" not in link:
        return factored_plan(function, sizes)
    return Plan(function, multiuser.downlink_workload(link))


def boundary_point(
    channels: Array,
    link: Link,
    favour_first: Array,
    ratio: Array,
    method: Method | None,
    stopping: Stopping,
) -> BoundaryPoint:
    """`channels` is (2, rx, tx). `ratio`, from 0 to 1, is the smaller weight over the larger."""
    channels, cap = swap_if(favour_first, channels), link.cap
    if cap is None:
        # A favoured receiver that hears nothing leaves all the power to the other.
        ratio = jnp.where(jnp.any(channels[1] != 0), ratio, 1)
    if method is None:
        rates, pair, status = _as_many_users(channels, link.limits, ratio, stopping)
    else:
        solve, limit = (_large_under_power, link["power"]) if cap is None else (_under_cap, cap)
        pair, status = solve(channels, limit, ratio, method=method, stopping=stopping)
        rates = superposed_rates(channels, pair[0], pair[0] + pair[1])
    return BoundaryPoint(
        swap_if(favour_first, rates), swap_if(favour_first, pair), unless_broken(status, rates)
    )


def swap_if(swap: Array, pair: Array) -> Array:
    return jnp.where(swap, pair[::-1], pair)
