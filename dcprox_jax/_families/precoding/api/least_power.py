"""The least power with which linear precoders meet every user's target."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from dcprox_jax._engine import engine
from dcprox_jax._engine.plan import Plan
from dcprox_jax._engine.results import Precoded, Status
from dcprox_jax._inputs.link import Link
from dcprox_jax._inputs.stopping import Stopping
from dcprox_jax._inputs.users import read_users

from .. import sinr as single_antenna
from ..model.downlink import workload
from ..solver import least_power as several_streams
from ..solver.precoders import Options
from .linear import largest_cluster, stream_limits

_STEPS_FOR_ONE_ANTENNA, _STEPS_FOR_SEVERAL = 500, 12_000
_STARTS, _USUAL_ROUNDS = 3, 5  # of the search for max-min rates, with several antennas or carriers


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class LeastPower(Precoded):
    """The least total power that meets the targets, and the precoders that do.

    In a batch every field gains the batch's leading axes. If the status is `Status.INFEASIBLE`,
    `power` and `lower_bound` are infinite, and `precoders`, `rates` and `prices` are NaN.

    Attributes:
        power: the total, over all users, antennas and carriers.
        lower_bound: a proven bound: no linear precoders meet the targets with less power.
        precoders: of shape (carrier if named, user, tx, streams). They meet every limit however the
            solver stopped. If it converged, they meet the targets to within a relative `tol`.
        rates: each user's rate under `precoders`, added up over the carriers.
        prices: for the targets and for each limit, by the name of its argument, the derivative of
            `power` in it. Those of the limits are negative or zero. With several antennas or
            carriers, a user whose target is zero is left out, and its price is zero.
        status: a `Status` code; see also `converged` and `message`.
        optimality: an `Optimality` code.
        steps: how many steps were taken.
        unit: "bits" or "nats", per channel use.
    """

    power: Array
    lower_bound: Array
    precoders: Array
    rates: Array
    prices: dict[str, Array]
    status: Array
    optimality: Array
    steps: Array
    unit: str = dataclasses.field(metadata={"static": True})


def _least_power(
    link: Link, stopping: Stopping, _: None, options: Options | None, unit: str
) -> LeastPower:
    """Without `options` the users have one antenna, on one carrier."""
    name = "sinr" if "sinr" in link else "rates"
    nats = jnp.log1p(link["sinr"]) if name == "sinr" else link["rates"] / link.scale
    if options is None:
        targets = link["sinr"] if name == "sinr" else jnp.expm1(nats)
        found = single_antenna.least_power(link, targets, stopping)
        by_target = found.by_target * (1 if name == "sinr" else (1 + targets) / link.scale)
    else:
        found = several_streams.least_power(link, nats, options, stopping)
        by_target = found.by_target / (1 + link["sinr"] if name == "sinr" else link.scale)

    is_infeasible = found.status == int(Status.INFEASIBLE)
    precoders, rates, prices = jax.tree.map(
        lambda a: jnp.where(is_infeasible, jnp.nan, a),
        (found.precoders, link.scale * found.rates, {**found.prices, name: by_target}),
    )
    return LeastPower(
        power=jnp.where(is_infeasible, jnp.inf, found.power),
        lower_bound=jnp.where(is_infeasible, jnp.inf, found.lower_bound),
        precoders=precoders if link.has_carriers else precoders[0],
        rates=rates,
        prices=prices,
        status=found.status,
        optimality=found.optimality,
        steps=found.steps,
        unit=unit,
    )


def least_power(
    h: Any,
    *,
    sinr: Any = None,
    rates: Any = None,
    antenna_power: Any = None,
    stations: Any = None,
    station_power: Any = None,
    serving: Any = None,
    streams: Any = None,
    noise: Any = None,
    axes: str | None = None,
    unit: str = "bits",
    real: bool | None = None,
    tol: Any = None,
    max_steps: int | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> LeastPower:
    """Linear precoders that give every user its target with the least total power.

    For users with one antenna on one carrier the answer is the proven optimum, or a proof that the
    targets cannot be met. Otherwise it is a local optimum, and where none is found the status is
    `INFEASIBLE` if that is proven, and else `NO_FEASIBLE_POINT`. The limits are optional.

    Args:
        sinr: each user's least SINR, of shape (..., user), or a number for all. It is a plain
            ratio, for one stream on one carrier; see `from_db`.
        rates: in place of `sinr`, each user's least rate in `unit`, added up over the carriers.
        serving: booleans of shape (..., user, station), or each user's one station as integers of
            shape (..., user). By default all stations serve all users jointly.
        streams: the most streams for each user: one number, or one for each.
        tol: how far `power` may lie above the optimum, and a user below its target, relative to
            them. The default is 1e-8, or 1e-4 in float32.
        max_steps: the limit on steps. The default is 500. With several antennas or carriers it is
            12,000, and the search for the power that is being tried may run to its end.

    The other arguments are those of `downlink_capacity`.

    >>> import dcprox_jax as dc
    >>> found = dc.least_power([[[1, 0]], [[0, 2]]], sinr=4)  # 4/1² + 4/2²
    >>> print(f"{found.power:.4f} {found.lower_bound:.4f}")
    5.0000 5.0000
    """
    if (sinr is None) == (rates is None):
        raise ValueError("give the users' targets as one of sinr and rates")
    limits = {"antenna_power": antenna_power, "station_power": station_power}
    numbers = {"sinr": sinr, "rates": rates, **limits, "serving": serving, "noise": noise}
    link = read_users("downlink", axes, {"h": h}, unit, real, stations, **numbers)
    carriers, _, rx, _ = link.shape
    counts = stream_limits(1 if streams is None and rates is None else streams, link)
    if rates is None and carriers * max(counts or [1]) > 1:
        raise ValueError("sinr is for one stream on one carrier; for more, give rates")
    options, work, steps = None, single_antenna.workload(link), _STEPS_FOR_ONE_ANTENNA
    if carriers * rx > 1:
        options = Options("max-min", _STARTS, counts, largest_cluster(serving, link))
        work = workload(link, _USUAL_ROUNDS * (_STARTS + 1), options.cluster_size)
        steps = _STEPS_FOR_SEVERAL
    stopping = Stopping.read(link._dtype, tol, max_steps, steps)
    batching: dict[str, Any] = {"chunk_size": chunk_size, "progress": progress}
    plan = Plan(_least_power, work)
    return engine.run(plan, link, stopping, options=options, unit=unit, **batching)
