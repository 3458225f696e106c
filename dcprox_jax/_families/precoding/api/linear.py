"""The best linear precoders in the downlink."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._engine import engine
from dcprox_jax._engine.plan import Plan
from dcprox_jax._engine.results import Optimality, Precoded, status_of
from dcprox_jax._families.multiuser import downlink_bound
from dcprox_jax._inputs.arguments import as_array, require_count
from dcprox_jax._inputs.link import Link
from dcprox_jax._inputs.stopping import Stopping, box_budget
from dcprox_jax._inputs.users import read_users
from dcprox_jax._inputs.warnings import warn
from dcprox_jax._runtime.tracing import is_traced
from dcprox_jax._search import Search, SumRate

from .. import sinr
from ..model.downlink import workload
from ..model.powers import as_sum_rate
from ..solver.precoders import Options, find

_DEFAULT_STARTS = {"sum": 5, "proportional": 3, "max-min": 3}
_STARTS_WITH_INIT = 3
_STEPS_FOR_EACH_START = {"sum": 500, "proportional": 1000, "max-min": 1000}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class LinearPrecoding(Precoded):
    """Linear precoders, and their rates.

    Attributes:
        rate: the utility of `rates`, which by default is their weighted sum.
        rates, precoders, prices, status, unit: as in the result of `downlink_capacity`.
        optimality: `Optimality.LOCAL` at a KKT point, where other starts may find a better one;
            `PROVEN` if `upper_bound` meets `rate`.
        steps: how many steps were taken, over all starts.
        boxes: how many boxes the search of `prove` bounded, or None if there was no search.
    """

    rate: Array
    rates: Array
    precoders: Array
    prices: dict[str, Array]
    status: Array
    optimality: Array
    steps: Array
    unit: str = dataclasses.field(metadata={"static": True})
    _bound: Array | Link  # or a downlink whose weighted sum capacity is the bound
    boxes: Array | None = None

    @property
    def upper_bound(self) -> Array:
        """A proven bound on `rate`. Unless the solver or `prove` found one, it is a weighted sum
        capacity of all the stations together, which is computed each time that this is read."""
        return downlink_bound(self._bound) if isinstance(self._bound, Link) else self._bound


def report(
    link: Link, found: Any, status: Array, optimality: Array, bound: Array | Link, unit: str
) -> LinearPrecoding:
    """The result in the caller's unit, from the fields of `found` in nats."""
    return LinearPrecoding(
        rate=link.scale * found.rate,
        rates=link.scale * found.rates,
        precoders=found.precoders if link.has_carriers else found.precoders[0],
        prices={name: link.scale * price for name, price in found.prices.items()},
        status=status,
        optimality=optimality,
        steps=found.steps,
        unit=unit,
        _bound=bound,
    )


def with_weights(link: Link, weights: Array | None) -> Link:
    """The link whose capacity bounds the sum of the rates with these weights."""
    arrays = {"h": link.channels, "scale": link.scale, **link.limits.by_name}
    arrays |= {} if weights is None else {"weights": weights}
    return Link(arrays, {}, stations=link.stations)


def _precode(
    link: Link, stopping: Stopping, _: None, options: Options, unit: str
) -> LinearPrecoding:
    found = find(link, options, stopping)
    is_finite = jnp.isfinite(found.rate) & (found.is_stationary | jnp.any(found.rates > 0))
    status = status_of(found.is_stationary, found.steps >= stopping.max_steps, is_finite)
    optimality = jnp.where(
        found.is_stationary, np.int32(Optimality.LOCAL), np.int32(Optimality.UNKNOWN)
    )
    bound = with_weights(link, link.weights if options.utility == "sum" else found.slopes)
    return report(link, found, status, optimality, bound, unit)


def _max_min(link: Link, stopping: Stopping, _: None, unit: str) -> LinearPrecoding:
    found = sinr.max_min(link, stopping)
    return report(link, found, found.status, found.optimality, link.scale * found.upper_bound, unit)


def _for_the_search(link: Link) -> SumRate:
    rows = link.channels[0, :, 0] * jnp.sqrt(link["power"])
    weights = jnp.ones(len(rows), link.scale.dtype) if link.weights is None else link.weights
    return as_sum_rate(rows, link.scale * weights)


def _require_provable(link: Link, options: Options) -> None:
    carriers, _, rx, _ = link.shape
    obstacles = {
        f'utility="{options.utility}"': options.utility != "sum",
        f"users with {rx} antennas": rx > 1,
        f"{carriers} carriers": carriers > 1,
        "antenna_power": "antenna_power" in link,
        "station_power": "station_power" in link,
        "serving": options.cluster_size > 0,
    }
    if any(obstacles.values()):
        raise ValueError(
            "prove covers the weighted sum rate of users with one antenna, on one carrier, served "
            "by all antennas under power alone; max-min for such users is proven under any limits. "
            f"This call has {', '.join(name for name, is_met in obstacles.items() if is_met)}"
            + '. If h has no rx axis, pass axes="... user tx"'
            * (rx > 1)
        )


def stream_limits(streams: Any, link: Link) -> tuple[int, ...] | None:
    _, users, rx, tx = link.shape
    if streams is None:
        if "init" in link and link["init"].shape[-1] < min(rx, tx):
            given = link["init"].shape[-1]
            warn(
                f"init has {given} of the {min(rx, tx)} streams that a user can receive, and the "
                f"answer may use them all; to keep to {given}, pass streams={given}"
            )
        return None
    counts = as_array("streams", streams)
    if is_traced(counts) or counts.shape not in ((), (users,)):
        raise ValueError(
            f"streams must be one integer, or one for each of the {users} users, and known before "
            f"any jit; got {streams!r}"
        )
    return tuple(require_count("streams", n) for n in np.broadcast_to(counts, users).tolist())


def largest_cluster(serving: Any, link: Link) -> int:
    """The most antennas that may serve one user, or 0 if all serve all."""
    if serving is None:
        return 0
    widest, antennas = max(link.stations), link.shape[-1]
    if as_array("serving", serving).dtype != bool:
        return widest
    if is_traced(link["serving"]):
        return antennas
    table = np.asarray(link["serving"])
    if table.all():
        return 0
    # A power of two, so that other clusters of about this size compile nothing new.
    stations = 1 << (max(int(table.sum(axis=-1).max()), 1) - 1).bit_length()
    return min(stations * widest, antennas)


def linear_precoding(
    h: Any,
    *,
    power: Any = None,
    antenna_power: Any = None,
    stations: Any = None,
    station_power: Any = None,
    serving: Any = None,
    streams: Any = None,
    utility: str = "sum",
    weights: Any = None,
    noise: Any = None,
    axes: str | None = None,
    init: Any = None,
    starts: int | None = None,
    prove: bool | int = False,
    unit: str = "bits",
    real: bool | None = None,
    tol: Any = None,
    max_steps: int | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> LinearPrecoding:
    """The best linear precoders, where each user hears the others' signals as noise.

    For the sum rate this is the problem that WMMSE solves. It has several local maxima, and the
    answer is the best one found. It is never below the schemes of `baseline_precoding` or the best
    single user, unless `init` is the only start. For users with one antenna on one carrier,
    max-min is proven globally optimal, and `prove` finds the global maximum of the sum.

    Args:
        serving: which stations send to which user: booleans of shape (..., user, station), or each
            user's one station as integers (..., user). By default all serve all jointly.
        streams: the most streams for each user: one number, or one for each.
        utility: "sum" for Σ wₖRₖ, "max-min" for the smallest Rₖ/wₖ, or "proportional" for the
            weighted geometric mean. A user of weight 0 is left out.
        init: precoders to start from, laid out as in a result; or an earlier result.
        starts: how many starts to try. The default is 5, and 3 for the fair utilities. With `init`
            it is that and 2 more, which can switch to other users as a channel changes; with
            `starts=1`, `init` is only refined.
        prove: whether to search by branch and bound until the sum is proven globally optimal. A
            number is the budget of boxes for each instance, and True allows 20 million. It needs
            users with one antenna, one carrier, no `serving`, and `power` as the only limit.
        tol: about how far `rate` may lie below the local maximum, or with `prove` below
            `upper_bound`, relative to it. The default is 1e-8, or 1e-4 in float32.
        max_steps: the limit on steps, over all starts. The default is 500 for each start, and 500
            more; for the fair utilities, twice that.

    The other arguments are those of `downlink_capacity`.

    >>> import dcprox_jax as dc
    >>> found = dc.linear_precoding([[[1, 0]], [[0, 1]]], power=6)
    >>> print(f"{found.rate:.6f} {found.upper_bound:.6f}")
    2.000000 2.000000
    """
    limits = {"power": power, "antenna_power": antenna_power, "station_power": station_power}
    if all(limit is None for limit in limits.values()):
        raise ValueError("give at least one of power and antenna_power, or station_power")
    if not isinstance(utility, str) or utility not in _DEFAULT_STARTS:
        raise ValueError(f'utility must be "sum", "max-min" or "proportional", got {utility!r}')
    if starts is None:
        starts = _DEFAULT_STARTS[utility] if init is None else _STARTS_WITH_INIT
    starts, boxes = require_count("starts", starts), box_budget(prove)
    matrices = {"h": h, "init": getattr(init, "precoders", init)}
    numbers = {**limits, "serving": serving, "weights": weights, "noise": noise}
    link = read_users("downlink", axes, matrices, unit, real, stations, **numbers)
    options = Options(utility, starts, stream_limits(streams, link), largest_cluster(serving, link))
    default_steps = (starts + 1) * _STEPS_FOR_EACH_START[utility]
    stopping = Stopping.read(link._dtype, tol, max_steps, default_steps)
    batching: dict[str, Any] = {"chunk_size": chunk_size, "progress": progress}
    if utility == "max-min" and link.shape[0] == link.shape[2] == 1:
        return engine.run(
            Plan(_max_min, sinr.workload(link)), link, stopping, unit=unit, **batching
        )
    plan = Plan(_precode, workload(link, starts + 1, options.cluster_size))

    def solve(link: Link) -> LinearPrecoding:
        return engine.run(plan, link, stopping, options=options, unit=unit, **batching)

    if not boxes:
        return solve(link)
    _require_provable(link, options)
    search = Search(_for_the_search, users=link.shape[1], bound_field="_bound")
    return search.prove(solve, link, stopping, boxes, progress)
