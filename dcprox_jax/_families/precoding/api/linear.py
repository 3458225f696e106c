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
from dcprox_jax._inputs.arguments import require_count
from dcprox_jax._inputs.link import Link
from dcprox_jax._inputs.stopping import Stopping
from dcprox_jax._inputs.users import read_users

from ..model import workload
from ..solver import precoders as search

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
        Plan(_precode, workload(link, cost=starts + 1)),
        link,
        stopping,
        chunk_size=chunk_size,
        progress=progress,
        starts=starts,
        unit=unit,
    )
