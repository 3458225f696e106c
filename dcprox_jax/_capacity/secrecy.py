"""The secrecy capacity of the Gaussian wiretap channel."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import engine
from .._core.conic import conic_workload, solve_conic
from .._core.instance import solve_instance
from .._core.results import Result, Solution, Status, grade
from .._core.solve import NEWTON_COST
from .._form.arguments import as_array, check_options
from .._form.checked import Arguments
from .._form.conic.blocks import unknowns
from .._form.problem import ConicShape
from .._linalg import (
    adjoint,
    congruence,
    diagonal_matrix,
    eigh,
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
    trace,
)
from .._problems.broadcast.modes import modes_of
from .._problems.broadcast.private import PrivateBroadcast
from .._problems.program.declarations import (
    DiagonalBudget,
    Limit,
    Linear,
    LogDet,
    TraceBudget,
    Variable,
)
from .._problems.program.problem import LogDetProgram
from .._runtime.compile import Workload
from .._runtime.tracing import is_traced
from .._solvers.default import FIRST_ATTEMPT, WITH_RESCUES, WITH_RESTARTS
from .._solvers.interior.method import MAX_UNKNOWNS, InteriorPoint, is_affordable
from .channels import (
    accept,
    heard_space,
    information,
    size_of,
    unless_broken,
    white_channels,
)
from .secrecy_bound import gap_under_budget, gap_under_limits

# The bound magnifies the interior-point method's gap by as much as the SNR.
_TOLERANCE_SHARE = 1e-3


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


def _unless_hopeless(bob: Array, eve: Array) -> tuple[Array, Array, Array]:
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


def _transmit_root(arguments: Arguments, channels: Array) -> Array:
    """R such that the limit on Q = RZRᴴ is a unit limit on Z."""
    if "cap" in arguments:
        return semidefinite_root(hermitian(arguments["cap"])).forward
    if "power" in arguments:
        return root_of(arguments["power"]) * heard_space(channels)
    return jnp.diag(root_of(arguments["antenna_power"])).astype(channels.dtype)


def _under_one_limit(arguments: Arguments, channels: Array, **options: Any) -> _Found:
    root = _transmit_root(arguments, channels)
    bob, eve, hopeless = _unless_hopeless(*(matmul(h, root) for h in channels))
    if "cap" in arguments:
        solution = solve_instance(PrivateBroadcast.from_channels(bob, eve, eye(root), 1), **options)
        z, rate, bound = solution.x, -solution.value, -solution.lower_bound
    else:
        n, per_antenna = root.shape[1], "antenna_power" in arguments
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


def _under_several_limits(
    arguments: Arguments, channels: Array, tol: Array, **options: Any
) -> _Found:
    protected = arguments["g"] if "g" in arguments else channels[:0]
    basis = eye(channels, 1)
    if "antenna_power" not in arguments:
        rows = max(channels.shape[1], protected.shape[1])
        padded = (
            jnp.pad(a, ((0, 0), (0, rows - a.shape[1]), (0, 0))) for a in (channels, protected)
        )
        basis = heard_space(jnp.concatenate(list(padded)))
    n, matrices = basis.shape[1], gram(adjoint(matmul(protected, basis)))
    bob, eve, hopeless = _unless_hopeless(*matmul(channels, basis))
    limits = (
        jnp.broadcast_to(arguments["limit"], len(matrices)) if "g" in arguments else trace(matrices)
    )
    constraints: list[Any] = [
        Limit(Linear("Z", a), at_most=b) for a, b in zip(matrices, limits, strict=True)
    ]
    if "power" in arguments:
        constraints.append(TraceBudget({"Z": n}, arguments["power"]))
        matrices, limits = (
            jnp.vstack([matrices, eye(bob, 1)[None]]),
            jnp.append(limits, arguments["power"]),
        )
    if "antenna_power" in arguments:
        constraints.append(DiagonalBudget(["Z"], arguments["antenna_power"]))
        matrices = jnp.vstack([matrices, diagonal_matrix(eye(bob, 1))])
        limits = jnp.append(limits, arguments["antenna_power"])
    finer = jnp.where(tol < 1, _TOLERANCE_SHARE * tol, tol)
    # Every stationary point is a global maximum, so one start is enough.
    solution = solve_conic(
        _program(bob, eve, [*constraints, Variable("Z", n)]), tol=finer, **options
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


def _has_several_limits(arguments: Arguments) -> bool:
    return "g" in arguments or ("power" in arguments and "antenna_power" in arguments)


def _switched_on(arguments: Arguments, channels: Array) -> tuple[Arguments, Array]:
    """A limit of zero raised so slightly that the rate is still linear in it, and whether any was.

    The slopes there are those at zero, where the limit's square root has none.
    """
    gain = squared_norm(jax.lax.stop_gradient(channels))
    slight = epsilon(gain) ** 0.5 / jnp.where(gain > 0, gain, 1)
    arrays, is_off = {}, jnp.bool_(False)
    for (name, _), array in zip(arguments.arguments, arguments.arrays, strict=True):
        arrays[name] = array
        if name in ("cap", "power", "antenna_power"):
            is_zero = jnp.all(array == 0)
            arrays[name] += jnp.where(is_zero, slight, 0) * (eye(array) if name == "cap" else 1)
            is_off |= is_zero
    return jax.tree.unflatten(jax.tree.structure(arguments), arrays.values()), is_off


def _secrecy(
    arguments: Arguments, tol: Array, method: Any, unit: str, max_steps: int
) -> SecrecyCapacity:
    channels, scale = white_channels(arguments, "_bob", "_eve"), arguments["scale"]
    arguments, is_off = _switched_on(arguments, channels)
    channels = jnp.where(is_off, jax.lax.stop_gradient(channels), channels)
    under = _under_several_limits if _has_several_limits(arguments) else _under_one_limit
    found = under(arguments, channels, method=method, tol=tol, max_steps=max_steps)

    def reported(a: Array) -> Array:
        a = jnp.where(found.rate <= 0, 0, a)
        return a - jnp.where(is_off, jax.lax.stop_gradient(a), 0)

    rate, covariance = reported(found.rate), reported(hermitian(found.covariance))
    bound = jax.lax.stop_gradient(jnp.where(is_off, 0, jnp.maximum(found.bound, rate)))
    status = jnp.where(is_off, int(Status.CONVERGED), found.status)
    status = jnp.where(status == int(Status.UNBOUNDED), status, unless_broken(status, rate))
    size = jnp.maximum(rate, jnp.fmin(found.gain, 1))
    optimality = grade(
        bound - rate, size, tol, status == int(Status.CONVERGED), has_one_minimum=True
    )
    return SecrecyCapacity(scale * rate, scale * bound, covariance, status, optimality, unit)


def _protected(interference: Any, h_bob: Any) -> tuple[Any, Any]:
    """The channels as (..., receiver, rx, tx), and the limits as (..., receiver or 1)."""
    if not isinstance(interference, tuple | list) or len(interference) != 2:
        raise ValueError("interference must be a pair (g, limit)")
    g, limit = interference[0], as_array("limit", interference[1])
    if isinstance(g, tuple | list) and g and as_array("g", g[0]).ndim >= 2:
        parts, xp = [as_array("g", part) for part in g], jnp if is_traced(g) else np
        if len({part.shape[-1] for part in parts}) > 1:
            raise ValueError("each channel in g must have a column for each transmit antenna")
        rows = max(part.shape[-2] for part in parts)
        padded = (
            xp.pad(a, [(0, 0)] * (a.ndim - 2) + [(0, rows - a.shape[-2]), (0, 0)]) for a in parts
        )
        g = xp.stack(xp.broadcast_arrays(*padded), axis=-3)
    elif (g := as_array("g", g)).ndim == 2:
        return g[None], limit[..., None]
    elif g.ndim == 3 and len(g) > 1 and as_array("h_bob", h_bob).shape[-3:-2] == g.shape[:1]:
        raise ValueError(
            f"g has shape {g.shape}, which could be a channel for each instance or for each "
            "protected receiver: pass g[:, None] for the first, or list(g) for the second"
        )
    if limit.shape[-1:] not in ((), (1,), g.shape[-3:-2]):
        raise ValueError(
            f"limit must be a number, or have one for each protected receiver in g, whose shape "
            f"is {g.shape}; got shape {limit.shape}"
        )
    return g, limit if limit.ndim else limit[None]


def _several_limits_workload(arguments: Arguments) -> Workload:
    (rows, n), limits = arguments["h_bob"].shape[-2:], 2
    rows = min(max(rows, arguments["h_eve"].shape[-2]), n)
    receivers, heard = arguments["g"].shape[-3:-1] if "g" in arguments else (0, 0)
    if "antenna_power" in arguments:
        limits += n
    else:
        n = min(n, (2 + receivers) * max(rows, heard))
    count = unknowns(n, arguments._dtype.kind == "c") + limits + receivers
    if not is_affordable(shape := ConicShape(count, 2 * rows**2, False, True)):
        raise ValueError(
            f"{n} transmit dimensions are too many for several limits at once: they make "
            f"{count:,} unknowns, and the size limit is {MAX_UNKNOWNS:,}. One limit alone has none"
        )
    return conic_workload(n, shape)


def secrecy_capacity(
    h_bob: Any,
    h_eve: Any,
    power: Any = None,
    *,
    cap: Any = None,
    antenna_power: Any = None,
    interference: tuple[Any, Any] | None = None,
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
        power: the limit tr Q ≤ power.
        cap: the limit Q ⪯ cap. It stands alone, while any of the other three hold together.
        antenna_power: the limits Qᵢᵢ ≤ antenna_power[i].
        interference: a pair (g, limit), for tr(GQGᴴ) ≤ limit at each protected receiver. `g` is one
            channel, a list of them, or of shape (..., receiver, receive, transmit). `limit` is a
            number, or has one for each receiver.
        noise_bob, noise_eve: the noise covariances, or the variance at each antenna.
        unit, real, tol, max_steps, chunk_size, progress: as in `capacity_region`, which also says
            how batches and bad input are met.

    >>> import dcprox_jax as dc
    >>> h_bob, h_eve = [[0.77, -0.30], [-0.32, -0.64]], [[0.54, -0.11], [-0.93, -1.71]]
    >>> print(f"{dc.secrecy_capacity(h_bob, h_eve, power=10, unit='nats').rate:.4f}")
    0.3589
    """
    receivers = {"_bob": (h_bob, noise_bob), "_eve": (h_eve, noise_eve)}
    limits = {"power": power, "cap": cap, "antenna_power": antenna_power}
    given = {name: value for name, value in limits.items() if value is not None}
    if interference is not None:
        given["g"], given["limit"] = _protected(interference, h_bob)
    if not given or (cap is not None and len(given) > 1):
        raise ValueError(
            "give exactly one of power, cap, antenna_power; or any of power, antenna_power and "
            "interference, which hold together"
        )
    arguments = accept(receivers, given, unit, real, together=True)
    tol, max_steps = check_options(arguments._dtype, tol, max_steps)
    n = size_of(arguments)
    workload = Workload(n, n * n, NEWTON_COST if cap is None else 1)
    # Under a cap the weights are equal, which only the restarts' Newton method handles.
    stages: tuple[Any, ...] = (FIRST_ATTEMPT, WITH_RESCUES) if cap is None else (WITH_RESTARTS,)
    if _has_several_limits(arguments):
        workload, stages = _several_limits_workload(arguments), (InteriorPoint(),)
    return engine.run(
        _secrecy,
        arguments,
        tol,
        workload,
        stages=stages,
        chunk_size=chunk_size,
        progress=progress,
        unit=unit,
        max_steps=max_steps,
    )
