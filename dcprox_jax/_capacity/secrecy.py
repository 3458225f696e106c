"""The secrecy capacity of the Gaussian wiretap channel."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._core import engine
from .._core.instance import solve_instance
from .._core.results import Result, Solution, grade
from .._core.solve import NEWTON_COST
from .._form.arguments import DEFAULT_MAX_STEPS, check_options
from .._form.checked import Arguments
from .._linalg import (
    adjoint,
    eigh,
    epsilon,
    eye,
    gram,
    hermitian,
    inner,
    matmul,
    positive_factor,
    root_of,
    row_basis,
    row_whitener,
    semidefinite_root,
    squared_norm,
    whitener,
)
from .._problems.broadcast.modes import modes_of
from .._problems.broadcast.private import PrivateBroadcast
from .._problems.program.declarations import DiagonalBudget, LogDet, TraceBudget
from .._problems.program.problem import LogDetProgram
from .._runtime.compile import Workload
from .._solvers.default import FIRST_ATTEMPT, WITH_RESCUES, WITH_RESTARTS, Default
from .channels import (
    accept,
    heard_space,
    information,
    size_of,
    unless_broken,
    white_channels,
)
from .secrecy_path import LARGEST_SIZE, follow_path

_STEPS_PER_ATTEMPT = 80


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class SecrecyCapacity(Result):
    """A secrecy rate, and how close to the capacity it is known to be.

    Attributes:
        rate: the rate that `covariance` achieves, however the solver stopped.
        upper_bound: a bound on the capacity, proven up to rounding. It carries no derivative.
        covariance: the transmit covariance.
        status: a `Status` code.
        optimality: an `Optimality` code, which is `PROVEN` only if the bound meets the rate.
        unit: "bits" or "nats", per channel use.
    """

    rate: Array
    upper_bound: Array
    covariance: Array
    status: Array
    optimality: Array
    unit: str = dataclasses.field(metadata={"static": True})


def _eve_dominates(bob: Array, eve: Array) -> Array:
    """Whether Eve's gain is at least Bob's in every direction, up to rounding."""
    w, _ = row_whitener(jnp.hstack([eye(bob, 1), adjoint(bob), adjoint(eve)]))
    bob, eve = matmul(w, adjoint(bob)), matmul(w, adjoint(eve))
    return jnp.max(eigh(gram(bob) - gram(eve))[0]) <= 8 * epsilon(bob) * squared_norm(bob)


def _enhancement_gap(bob: Array, eve: Array, z: Array, per_antenna: bool) -> Array:
    """How far the capacity can lie above the rate of Z, under a unit budget (docs/rates.md)."""

    def slope(h: Array) -> Array:
        w, _ = whitener(eye(h) + hermitian(matmul(h, z, adjoint(h))))
        return gram(adjoint(matmul(w, h)))

    gradient = slope(bob) - slope(eve)
    prices = jnp.real(jnp.diagonal(matmul(gradient, z)))
    prices = jnp.maximum(prices if per_antenna else jnp.full_like(prices, jnp.sum(prices)), 0)
    # Where the prices are all one, the optimal gradient is negative only on the null space of Z.
    scale = jnp.sqrt(prices + epsilon(z) ** 0.5 * jnp.max(prices) + epsilon(z) ** 2)
    boost = scale[:, None] * positive_factor(-gradient / scale[:, None] / scale[None, :])
    # Adding `boost` to Bob's slope makes him the stronger everywhere, and so the rate concave.
    overlap = matmul(z, boost)
    spent = hermitian(matmul(adjoint(boost), overlap)) + gram(adjoint(matmul(bob, overlap)))
    cost = -whitener(eye(z) - spent)[1]
    gradient += gram(boost)
    prices += jnp.maximum(jnp.max(eigh(gradient - jnp.diag(prices))[0]), 0)
    gap = cost + (jnp.sum(prices) if per_antenna else prices[0]) - inner(gradient, z)
    return jnp.where(jnp.isfinite(gap), jnp.maximum(gap, 0), jnp.inf)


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


def _under_budget(
    bob: Array, eve: Array, per_antenna: bool, method: Default, tol: Array, max_steps: int
) -> Solution:
    """Solve from the projector. Where that fails, solve again from the barrier path's end."""
    n = bob.shape[1]
    budget = DiagonalBudget(["Z"], [1] * n) if per_antenna else TraceBudget({"Z": n}, 1)
    program = LogDetProgram([LogDet(-1, {"Z": bob}), LogDet(1, {"Z": eve})], [budget])
    bob, eve, tol = jax.lax.stop_gradient((bob, eve, tol))
    start = _scaled_projector(bob, eve, per_antenna)
    if n > LARGEST_SIZE or not method.rescues:
        return solve_instance(program, method, tol, max_steps, {"Z": start})

    def rate(z: Array) -> Array:
        return information(bob, z) - information(eve, z)

    # The two attempts are a loop, so that the solver is compiled once.
    def attempt(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Solution]:
        z, failed = state
        end = follow_path(bob, eve, n if per_antenna else 1, tol, failed)
        z = jnp.where(failed & (rate(end) > rate(z) - tol**0.5), end, z)
        found = solve_instance(program, method, tol, max_steps, {"Z": z})
        return (jax.lax.stop_gradient(found.x["Z"]), ~found.converged), found

    _, both = jax.lax.scan(attempt, (start, jnp.bool_(False)), length=2)
    return jax.tree.map(lambda field: field[-1], both)


def _transmit_root(arguments: Arguments, channels: Array) -> Array:
    """R such that the limit on Q = RZRᴴ is a unit limit on Z."""
    if "cap" in arguments:
        return semidefinite_root(hermitian(arguments["cap"])).forward
    if "power" in arguments:
        return root_of(arguments["power"]) * heard_space(channels)
    return jnp.diag(root_of(arguments["antenna_power"])).astype(channels.dtype)


def _secrecy(
    arguments: Arguments, tol: Array, method: Default, unit: str, max_steps: int
) -> SecrecyCapacity:
    channels, scale = white_channels(arguments, "_bob", "_eve"), arguments["scale"]
    root = _transmit_root(arguments, channels)
    bob, eve = (matmul(h, root) for h in channels)
    hopeless = _eve_dominates(*jax.lax.stop_gradient((bob, eve)))
    bob, eve = jnp.where(hopeless, 0, bob), jnp.where(hopeless, 0, eve)

    if "cap" in arguments:
        problem = PrivateBroadcast.from_channels(bob, eve, eye(root), 1)
        solution = solve_instance(problem, method, tol, max_steps)
        z, rate, bound = solution.x, -solution.value, -solution.lower_bound
    else:
        n, per_antenna = root.shape[1], "antenna_power" in arguments
        solution = _under_budget(bob, eve, per_antenna, method, tol, max_steps)
        z = solution.x["Z"]
        # The rate must be achievable even if rounding has carried Z past its budget.
        z /= jax.lax.stop_gradient(jnp.maximum(_used(z, per_antenna), 1))
        achieved = information(bob, z) - information(eve, z)
        rate = jax.lax.stop_gradient(achieved + solution.value) - solution.value
        gap = _enhancement_gap(*jax.lax.stop_gradient((bob, eve, z)), per_antenna)
        bound = jnp.fmin(gap + rate, information(bob, n * eye(z)))

    silent = hopeless | (rate <= 0)
    rate = jnp.where(silent, 0, rate)
    bound = jax.lax.stop_gradient(jnp.where(hopeless, 0, jnp.maximum(bound, rate)))
    covariance = jnp.where(silent, 0, hermitian(matmul(root, z, adjoint(root))))
    size = jnp.maximum(rate, jnp.minimum(squared_norm(bob), 1))
    optimality = grade(bound - rate, size, tol, solution.converged, has_one_minimum=True)
    status = unless_broken(solution.status, rate)
    return SecrecyCapacity(scale * rate, scale * bound, covariance, status, optimality, unit)


def secrecy_capacity(
    h_bob: Any,
    h_eve: Any,
    power: Any = None,
    *,
    cap: Any = None,
    antenna_power: Any = None,
    noise_bob: Any = None,
    noise_eve: Any = None,
    unit: str = "bits",
    real: bool | None = None,
    tol: Any = None,
    max_steps: int | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> SecrecyCapacity:
    """The largest logdet(I + H_b Q H_bᴴ) − logdet(I + H_e Q H_eᴴ) over transmit covariances Q.

    Args:
        h_bob, h_eve: the channels to the receiver and the eavesdropper, (receive, transmit).
        power: the limit tr Q ≤ power. Give exactly one of the three limits.
        cap: the limit Q ⪯ cap.
        antenna_power: the limits Qᵢᵢ ≤ antenna_power[i].
        noise_bob, noise_eve: the noise covariances, or the variance at each antenna.
        max_steps: the limit for each of at most two solves; see docs/rates.md.
        unit, real, tol, chunk_size, progress: as in `capacity_region`, which also says how batches
            and bad input are met.

    >>> import dcprox_jax as dc
    >>> h_bob, h_eve = [[0.77, -0.30], [-0.32, -0.64]], [[0.54, -0.11], [-0.93, -1.71]]
    >>> print(f"{dc.secrecy_capacity(h_bob, h_eve, power=10, unit='nats').rate:.4f}")
    0.3589
    """
    receivers = {"_bob": (h_bob, noise_bob), "_eve": (h_eve, noise_eve)}
    limits = {"power": power, "cap": cap, "antenna_power": antenna_power}
    arguments = accept(receivers, limits, unit, real)
    n = size_of(arguments)
    steps = DEFAULT_MAX_STEPS if cap is not None or n > LARGEST_SIZE else _STEPS_PER_ATTEMPT
    tol, max_steps = check_options(arguments._dtype, tol, max_steps, steps)
    return engine.run(
        _secrecy,
        arguments,
        tol,
        Workload(n, n * n, NEWTON_COST if cap is None else 1),
        # Under a cap the weights are equal, which only the restarts' Newton method handles.
        stages=(FIRST_ATTEMPT, WITH_RESCUES) if cap is None else (WITH_RESTARTS,),
        chunk_size=chunk_size,
        progress=progress,
        unit=unit,
        max_steps=max_steps,
    )
