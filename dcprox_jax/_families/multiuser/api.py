"""The largest weighted sum rate of any number of users and carriers, in either direction."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from dcprox_jax._engine import engine
from dcprox_jax._engine.plan import Plan
from dcprox_jax._engine.results import Optimality, Precoded, Status, grade
from dcprox_jax._inputs.link import Link
from dcprox_jax._inputs.receivers import interference_pair
from dcprox_jax._inputs.stopping import Stopping
from dcprox_jax._inputs.users import read_users
from dcprox_jax._linalg import adjoint

from .model.size import downlink_workload, uplink_workload
from .solver import capacity
from .solver.capacity import Optimum

_DEFAULT_MAX_STEPS = 100


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Capacity(Precoded):
    """The best weighted sum rate, and how to reach it.

    In a batch every field gains the batch's leading axes.

    Attributes:
        rate: the weighted sum of `rates`.
        rates: each user's rate, added up over the carriers.
        precoders: of shape (carrier if named, user, tx, streams). They meet every limit however the
            solver stopped. See also `covariances`.
        order: the users' indices, from the first encoded or decoded, which suffers from all the
            others, to the last, which suffers from none.
        upper_bound: a proven bound on the weighted sum rate.
        prices: for each limit, by the name of its argument, the derivative of `rate` in it.
        status: a `Status` code; see also `converged` and `message`.
        optimality: an `Optimality` code.
        steps: how many Newton steps were taken.
        unit: "bits" or "nats", per channel use.
    """

    rate: Array
    rates: Array
    precoders: Array
    order: Array
    upper_bound: Array
    prices: dict[str, Array]
    status: Array
    optimality: Array
    steps: Array
    unit: str = dataclasses.field(metadata={"static": True})


def _report(found: Optimum, link: Link, stopping: Stopping, unit: str) -> Capacity:
    """In the caller's unit and axes, with the bound that the relative gap implies."""
    scale = link.scale
    status, rate = found.status(stopping), scale * found.rate
    tol = stopping.tol
    bound = jnp.where(found.gap < 1, rate / jnp.where(found.gap < 1, 1 - found.gap, 1), jnp.inf)
    precoders = found.precoders if link.has_carriers else found.precoders[0]
    details = scale * found.rates, precoders, {k: scale * a for k, a in found.prices.items()}
    optimality = grade(found.gap, jnp.ones_like(tol), tol, jnp.bool_(False), True)
    if found.is_unbounded is not False:
        if_unbounded: Callable[..., Any] = functools.partial(jnp.where, found.is_unbounded)
        details = jax.tree.map(lambda a: if_unbounded(jnp.nan, a), details)
        rate, bound = if_unbounded(jnp.inf, rate), if_unbounded(jnp.inf, bound)
        status = if_unbounded(int(Status.UNBOUNDED), status)
        optimality = if_unbounded(int(Optimality.UNKNOWN), optimality)
    rates, precoders, prices = details
    return Capacity(
        rate, rates, precoders, found.order, bound, prices, status, optimality, found.steps, unit
    )


def _downlink(link: Link, stopping: Stopping, _: None, unit: str) -> Capacity:
    found = capacity.downlink(link.channels, link.weights, link.limits, link.interference, stopping)
    return _report(found, link, stopping, unit)


def _uplink(link: Link, stopping: Stopping, _: None, unit: str) -> Capacity:
    found = capacity.uplink(adjoint(link.channels), link.weights, link.limits, stopping)
    precoders = found.precoders
    if "antennas" in link:
        exists = jnp.arange(precoders.shape[2]) < link["antennas"][:, None]
        precoders = jnp.where(exists[..., None], precoders, 0)
    found = found._replace(precoders=precoders, order=found.order[::-1])
    return _report(found, link, stopping, unit)


def _run(plan: Plan, link: Link, tol: Any, max_steps: int | None, **options: Any) -> Capacity:
    stopping = Stopping.read(link._dtype, tol, max_steps, _DEFAULT_MAX_STEPS)
    return engine.run(plan, link, stopping, **options)


def downlink_bound(link: Link) -> Array:
    """The proven bound on the capacity. It is NaN for an invalid instance."""
    plan = Plan(_downlink, downlink_workload(link))
    return _run(plan, link, None, None, as_batch=True, warns=False, unit="").upper_bound


def downlink_capacity(
    h: Any,
    *,
    power: Any = None,
    antenna_power: Any = None,
    stations: Any = None,
    station_power: Any = None,
    interference: tuple[Any, Any] | None = None,
    weights: Any = None,
    noise: Any = None,
    axes: str | None = None,
    unit: str = "bits",
    real: bool | None = None,
    tol: Any = None,
    max_steps: int | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Capacity:
    """The largest Σ wₖRₖ of the broadcast channel yₖ = Hₖx + zₖ. Dirty-paper coding reaches it.

    The limits that are given hold together, and each is a total over all carriers. Limits, weights
    and noise may have batch axes, which broadcast against those of `h`.

    Args:
        h: the channels, of shape (..., user, rx, tx); or a list with an entry for each user, whose
            numbers of antennas may then differ.
        power: the limit on the total power.
        antenna_power: the limit at each transmit antenna, of shape (..., tx), or a number for all.
        stations: the name of the axis of `h` that holds stations, as in axes="... user bs rx tx",
            stations="bs"; or a list of antenna counts, which divides the tx axis. They transmit
            jointly. With axes="sionna", the transmitters are the stations.
        station_power: the limit at each station, of shape (..., station), or a number for all.
        interference: a pair (g, limit). `g` is laid out like `h`, with protected receivers in place
            of users, and `limit` caps the power that each of them receives.
        weights: wₖ ≥ 0, of shape (..., user). The default is all ones.
        noise: the variance at each receive antenna: a number, or of shape (..., user). The default
            is 1.
        axes: the axes of `h` in order, such as "batch user rx tx carrier", or "sionna" or
            "deepmimo". Any word but user, rx, tx and carrier is a batch axis, and "..." is any
            number of them.
        unit: "bits" or "nats", per channel use.
        real: whether rates carry the factor ½ of real signals. By default the dtype decides.
        tol: how far `rate` may lie below `upper_bound`, relative to it. The default is 1e-8, or
            1e-4 in float32.
        max_steps: the limit on Newton steps. The default is 100.
        chunk_size, progress: as in `solve_batch`.

    Raises:
        ValueError: if an argument has a wrong shape or value. In a batch or a JAX transformation
            a wrong value gives `Status.INVALID_INPUT` and NaN results instead.

    >>> import dcprox_jax as dc
    >>> best = dc.downlink_capacity([[[1, 0]], [[0, 1]]], power=6)  # two users, ½ log₂(1 + 3) each
    >>> print(f"{best.rate:.6f} {best.upper_bound:.6f}")
    2.000000 2.000000
    """
    limits = {"power": power, "antenna_power": antenna_power, "station_power": station_power}
    if interference is None and all(limit is None for limit in limits.values()):
        raise ValueError(
            "give at least one of power, antenna_power and interference, or station_power"
        )
    g, limit = (None, None) if interference is None else interference_pair(interference)
    numbers = {**limits, "weights": weights, "noise": noise}
    link = read_users(
        "downlink", axes, {"h": h, "g": g}, unit, real, stations, limit=limit, **numbers
    )
    plan = Plan(_downlink, downlink_workload(link))
    return _run(plan, link, tol, max_steps, chunk_size=chunk_size, progress=progress, unit=unit)


def uplink_capacity(
    h: Any,
    *,
    user_power: Any = None,
    power: Any = None,
    weights: Any = None,
    noise: Any = None,
    axes: str | None = None,
    unit: str = "bits",
    real: bool | None = None,
    tol: Any = None,
    max_steps: int | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Capacity:
    """The largest Σ wₖRₖ of the multiple-access channel y = Σ Hₖxₖ + z, with successive decoding.

    Args:
        h: the channels, of shape (..., user, rx, tx), where rx is the base station's antennas; or a
            list with an entry for each user, whose numbers of antennas may then differ.
        user_power: the limit for each user, of shape (..., user), or a number for all.
        power: the limit on the total over all users. Give either limit, or both.
        noise: the variance at each of the base station's antennas, a number. The default is 1.

    The other arguments, and the result, are those of `downlink_capacity`.

    >>> import dcprox_jax as dc
    >>> best = dc.uplink_capacity([[[1]], [[1]]], user_power=[3, 12], weights=[2, 1])
    >>> print(*(f"{rate:.3f}" for rate in best.rates), best.order)
    1.000 1.000 [1 0]
    """
    if power is None and user_power is None:
        raise ValueError("give at least one of user_power and power")
    numbers = {"power": power, "user_power": user_power, "weights": weights, "noise": noise}
    link = read_users("uplink", axes, {"h": h}, unit, real, **numbers)
    plan = Plan(_uplink, uplink_workload(link))
    return _run(plan, link, tol, max_steps, chunk_size=chunk_size, progress=progress, unit=unit)
