"""Linear precoding in the downlink: finding precoders, and scoring any."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._engine import engine
from dcprox_jax._engine.plan import Plan
from dcprox_jax._engine.results import Optimality, Precoded, Result, status_of
from dcprox_jax._families.multiuser import downlink_bound
from dcprox_jax._families.rates import receive
from dcprox_jax._inputs.arguments import require_count
from dcprox_jax._inputs.link import Link
from dcprox_jax._inputs.stopping import Stopping
from dcprox_jax._inputs.users import read_users
from dcprox_jax._linalg import adjoint
from dcprox_jax._runtime.compile import Workload

from .solver import precoders as search

_DEFAULT_STARTS, _STARTS_WITH_INIT, _STEPS_FOR_EACH_START = 5, 3, 500


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class LinearPrecoding(Precoded):
    """The best linear precoders that were found.

    Attributes:
        rate, rates, precoders, status, unit: as in the result of `downlink_capacity`.
        optimality: `Optimality.LOCAL` at a KKT point. Other starts may find a better one.
        steps: how many steps were taken, over all starts.
    """

    rate: Array
    rates: Array
    precoders: Array
    status: Array
    optimality: Array
    steps: Array
    unit: str = dataclasses.field(metadata={"static": True})
    _downlink: Link

    @property
    def upper_bound(self) -> Array:
        """A proven bound on `rate`: the capacity, which is computed each time that this is read."""
        return downlink_bound(self._downlink)


def _workload(link: Link, cost: float) -> Workload:
    carriers, users, rx, tx = link.shape
    streams = min(rx, tx)
    rows = users * streams
    entries = max(carriers * rows * (rows + tx) // 8, 1)
    return Workload(max(rows, tx), entries, 4 * streams * cost, typical_size=streams)


def _precode(
    link: Link,
    stopping: Stopping,
    _: None,
    starts: int,
    unit: str,
) -> LinearPrecoding:
    channels, weights = link.channels, link.weights
    limits, scale = link.limits, link.scale
    init = link.on_every_carrier("init") if "init" in link else None
    _point, answer, is_stationary, steps = search.find(
        channels, weights, limits, init, starts, stopping
    )
    arrays = {"h": channels, "scale": scale, **limits.by_name}
    arrays |= {} if weights is None else {"weights": weights}
    return LinearPrecoding(
        scale * answer.rate,
        scale * answer.rates,
        answer.precoders if link.has_carriers else answer.precoders[0],
        status_of(is_stationary, steps >= stopping.max_steps, jnp.isfinite(answer.rate)),
        jnp.where(is_stationary, np.int32(Optimality.LOCAL), np.int32(Optimality.UNKNOWN)),
        steps,
        unit,
        Link(arrays, {}, stations=link.stations),
    )


def linear_precoding(
    h: Any,
    *,
    power: Any = None,
    antenna_power: Any = None,
    weights: Any = None,
    noise: Any = None,
    axes: str | None = None,
    init: Any = None,
    starts: int | None = None,
    unit: str = "bits",
    real: bool | None = None,
    tol: Any = None,
    max_steps: int | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> LinearPrecoding:
    """Linear precoders with a large Σ wₖRₖ, where each user hears the others' signals as noise.

    This is the problem that WMMSE solves. It has several local maxima, and the answer is the best
    one found. It is never below greedy or regularised zero forcing, block diagonalisation or the
    best single user, unless `init` is the only start. Its `upper_bound` is the capacity.

    Args:
        init: precoders to start from, laid out as in a result; or an earlier result.
        starts: how many starts to try. The default is 5, or `init` and 2 more, which can switch
            to other users as a channel changes. With `starts=1`, `init` is only refined.
        tol: about how far `rate` may lie below the local maximum, relative to it. The default is
            1e-8, or 1e-4 in float32.
        max_steps: the limit on steps, over all starts. The default is 500 for each start, and 500
            more.

    The other arguments are those of `downlink_capacity`.

    >>> import dcprox_jax as dc
    >>> found = dc.linear_precoding([[[1, 0]], [[0, 1]]], power=6)
    >>> print(f"{found.rate:.6f} {found.upper_bound:.6f}")
    2.000000 2.000000
    """
    if power is None and antenna_power is None:
        raise ValueError("give at least one of power and antenna_power")
    if starts is None:
        starts = _DEFAULT_STARTS if init is None else _STARTS_WITH_INIT
    starts = require_count("starts", starts)
    matrices = {"h": h, "init": init.precoders if isinstance(init, Precoded) else init}
    numbers = {"power": power, "antenna_power": antenna_power, "weights": weights, "noise": noise}
    link = read_users("downlink", axes, matrices, unit, real, **numbers)
    default_steps = (starts + 1) * _STEPS_FOR_EACH_START
    stopping = Stopping.read(link._dtype, tol, max_steps, default_steps)
    return engine.run(
        Plan(_precode, _workload(link, cost=starts + 1)),
        link,
        stopping,
        chunk_size=chunk_size,
        progress=progress,
        starts=starts,
        unit=unit,
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class _Score(Result):
    rates: Array
    status: Array


def _score(link: Link, stopping: Stopping, _: None) -> _Score:
    channels = link.channels
    places = np.arange(channels.shape[1], dtype=np.int32)
    hears: Any = places != places[:, None]
    if "order" in link:
        turns = jnp.sum(jnp.where(link["order"] == places[:, None], places, 0), axis=1)
        hears = turns > turns[:, None]
    beams = adjoint(link.on_every_carrier("precoders"))
    return _Score(link.scale * receive(channels, beams, hears).rates, jnp.int32(0))


def precoded_rates(
    h: Any,
    precoders: Any,
    *,
    stations: Any = None,
    noise: Any = None,
    axes: str | None = None,
    order: Any = None,
    unit: str = "bits",
    real: bool | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Array:
    """Each user's rate in the downlink under the given precoders, added up over the carriers.

    The result has shape (batch..., user). In a batch it is NaN for an instance with a wrong value.

    Args:
        precoders: of shape (batch..., carrier if named, user, tx, streams), whatever the order of
            `axes`; or a list with an entry for each user, whose numbers of streams may then differ.
        order: for dirty-paper coding, the users' indices from the first encoded to the last. By
            default the precoding is linear, and each user hears all the others.

    The other arguments are those of `downlink_capacity`.

    >>> import dcprox_jax as dc
    >>> h, precoders = [[[1]], [[1]]], [[[3]], [[1]]]
    >>> print(dc.precoded_rates(h, precoders, order=[1, 0], real=False).round(2))
    [3.32 0.14]
    """
    if precoders is None:
        raise ValueError("precoders must hold numbers, got None")
    matrices = {"h": h, "precoders": precoders}
    link = read_users("downlink", axes, matrices, unit, real, stations, noise=noise, order=order)
    stopping = Stopping.read(link._dtype)
    workload = _workload(link, cost=0.03)
    return engine.run(
        Plan(_score, workload), link, stopping, chunk_size=chunk_size, progress=progress
    ).rates
