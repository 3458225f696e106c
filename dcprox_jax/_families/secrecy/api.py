"""The secrecy capacity of the Gaussian wiretap channel.

Bob is the receiver and Eve the eavesdropper. The capacity is the largest difference of their rates
over transmit covariances (Khisti and Wornell, 2010; Oggier and Hassibi, 2011).
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from dcprox_jax._engine import engine
from dcprox_jax._engine.plan import Plan
from dcprox_jax._engine.results import Result, Status, grade, unless_broken
from dcprox_jax._inputs.limits import constant_where, raised_if_zero, zero_where
from dcprox_jax._inputs.link import Link
from dcprox_jax._inputs.receivers import read_protected, read_receivers, size_of
from dcprox_jax._inputs.stopping import Stopping
from dcprox_jax._linalg import hermitian
from dcprox_jax._logdet.conic.blocks import unknowns
from dcprox_jax._logdet.interior.method import MAX_UNKNOWNS, is_affordable
from dcprox_jax._logdet.plans import conic_plan, factored_plan
from dcprox_jax._logdet.problem import ConicShape

from .solver import under_one_limit, under_several_limits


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


def _has_several_limits(link: Link) -> bool:
    return "g" in link or ("power" in link and "antenna_power" in link)


def _secrecy(link: Link, stopping: Stopping, method: Any, unit: str) -> SecrecyCapacity:
    channels, scale, cap = link.channels[0], link.scale, link.cap
    limits, is_off = {}, jnp.bool_(False)
    for name, limit in (link.limits.by_name if cap is None else {"cap": cap}).items():
        limits[name], is_zero = raised_if_zero(limit, channels)
        is_off |= is_zero
    channels = constant_where(is_off, channels)  # with no power, the rate is 0 for any channel
    if _has_several_limits(link):
        found = under_several_limits(channels, limits, link.interference, stopping, method)
    else:
        found = under_one_limit(channels, limits, stopping, method)

    def reported(a: Array) -> Array:
        return zero_where(is_off, jnp.where(found.rate <= 0, 0, a))

    rate, covariance = reported(found.rate), reported(hermitian(found.covariance))
    bound = jax.lax.stop_gradient(jnp.where(is_off, 0, jnp.maximum(found.bound, rate)))
    status = jnp.where(is_off, int(Status.CONVERGED), found.status)
    status = jnp.where(status == int(Status.UNBOUNDED), status, unless_broken(status, rate))
    size = jnp.maximum(rate, jnp.fmin(found.gain, 1))
    optimality = grade(
        bound - rate, size, stopping.tol, status == int(Status.CONVERGED), has_one_minimum=True
    )
    return SecrecyCapacity(scale * rate, scale * bound, covariance, status, optimality, unit)


def _plan(link: Link) -> Plan:
    if not _has_several_limits(link):
        # Under a cap the weights are equal, which the sweeps leave to Newton's method.
        cost = 1 if "cap" in link else None
        return factored_plan(_secrecy, [size_of(link)], sweep_cost=cost, restarts=bool(cost))
    # The size of the conic program. Without antenna limits it spans only the directions heard.
    _, _, rows, n = link.shape
    protected, protected_rows = link["g"].shape[-3:-1] if "g" in link else (0, 0)
    limits = 2 + protected
    if "antenna_power" in link:
        limits += n
    else:
        n = min(n, (2 + protected) * max(rows, protected_rows))
    count = unknowns(n, link._dtype.kind == "c") + limits
    if not is_affordable(shape := ConicShape(count, 2 * rows**2, False, True)):
        raise ValueError(
            f"{n} transmit dimensions are too many for several limits at once: they make "
            f"{count:,} unknowns, and the size limit is {MAX_UNKNOWNS:,}. One limit alone has none"
        )
    return conic_plan(_secrecy, n, shape)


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
        given |= read_protected(interference, h_bob)
    if not given or (cap is not None and len(given) > 1):
        raise ValueError(
            "give exactly one of power, cap, antenna_power; or any of power, antenna_power and "
            "interference, which hold together"
        )
    link = read_receivers(receivers, unit, real, **given)
    stopping = Stopping.read(link._dtype, tol, max_steps)
    return engine.run(
        _plan(link), link, stopping, chunk_size=chunk_size, progress=progress, unit=unit
    )
