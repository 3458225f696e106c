"""The point of the private-message capacity region at which a weighted sum of rates is largest.

The receiver with the larger weight is the favoured one. Its message is encoded first, so it hears
the other's signal as noise, while dirty-paper coding shields the other. Pairs in this file are in
the order (other, favoured), except in `BoundaryPoint`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.instance import solve_instance
from .._form.checked import Arguments
from .._linalg import (
    adjoint,
    epsilon,
    eye,
    gram,
    hermitian,
    matmul,
    root_of,
    row_basis,
    row_whitener,
    semidefinite_root,
    squared_norm,
)
from .._problems.broadcast.private import PrivateBroadcast
from .._problems.program.declarations import LogDet, TraceBudget
from .._problems.program.problem import LogDetProgram
from .._solvers.default import FIRST_ATTEMPT, WITH_RESCUES, WITH_RESTARTS
from .._solvers.method import Method
from .channels import heard_space, superposed_rates, swap_if, unless_broken


class BoundaryPoint(NamedTuple):
    rates: Array  # log-determinants, not yet in the caller's unit
    covariances: Array
    status: Array


def _under_cap(channels: Array, cap: Array, ratio: Array, **options: Any) -> tuple[Array, Array]:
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


def _under_power(
    channels: Array, power: Array, ratio: Array, **options: Any
) -> tuple[Array, Array]:
    """Solve the dual multiple-access problem, which is convex, and return to the broadcast one."""
    # A favoured receiver that hears nothing leaves all the power to the other.
    ratio = jnp.where(jnp.any(channels[1] != 0), ratio, 1)
    basis = heard_space(channels)
    other, favoured = (adjoint(matmul(h, basis)) * root_of(power) for h in channels)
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


def stages_for(arguments: Arguments, has_equal_weights: bool) -> tuple[Method, ...]:
    """Under a cap, equal weights are left to Newton's method, which only the restarts include."""
    if "cap" not in arguments:
        return FIRST_ATTEMPT, WITH_RESCUES
    return (WITH_RESTARTS,) if has_equal_weights else (FIRST_ATTEMPT, WITH_RESTARTS)


def boundary_point(
    channels: Array, arguments: Arguments, favour_first: Array, ratio: Array, **options: Any
) -> BoundaryPoint:
    """`ratio`, from 0 to 1, is the smaller weight over the larger. `options` go to the solver."""
    channels = swap_if(favour_first, channels)
    if "cap" in arguments:
        pair, status = _under_cap(channels, hermitian(arguments["cap"]), ratio, **options)
    else:
        pair, status = _under_power(channels, arguments["power"], ratio, **options)
    rates = superposed_rates(channels, pair[0], pair[0] + pair[1])
    return BoundaryPoint(
        swap_if(favour_first, rates), swap_if(favour_first, pair), unless_broken(status, rates)
    )
