"""The capacity region of the two-receiver Gaussian broadcast channel with private messages."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._engine import engine
from dcprox_jax._engine.results import Result
from dcprox_jax._inputs.arguments import require_count, require_shape
from dcprox_jax._inputs.link import Link
from dcprox_jax._inputs.receivers import read_receivers
from dcprox_jax._inputs.stopping import Stopping
from dcprox_jax._linalg import inner, matmul, squared_norm
from dcprox_jax._logdet.method import Method
from dcprox_jax._runtime.tracing import is_traced

from ..solver import spacing
from ..solver.boundary import BoundaryPoint, boundary_point, plan_for

_MAX_PASSES = 3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Region(Result):
    """The boundary of a capacity region, from receiver 2's corner to receiver 1's.

    In a batch every field gains the batch's leading axes.

    Attributes:
        rates: (R₁, R₂) at each point, of shape (points, 2). R₁ rises and R₂ falls.
        covariances: the transmit covariances (Q₁, Q₂) at each point, of shape (points, 2, n, n).
        encoded_last: the receiver, 1 or 2, that dirty-paper coding frees of interference. It is 0
            inside the sum-rate face, which is reached by sharing time between the face's ends;
            `covariances` then holds the averages over time.
        weights: the weights, with sum 1, whose weighted sum rate each point maximises.
        status: one `Status` code for the whole curve: converged only if every point is.
        unit: "bits" or "nats", per channel use.
    """

    rates: Array
    covariances: Array
    encoded_last: Array
    weights: Array
    status: Array
    unit: str = dataclasses.field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class WeightedSumRate(Result):
    """One point of a capacity region's boundary.

    Attributes:
        rate: the largest w₁R₁ + w₂R₂.
        rates: the (R₁, R₂) that reach it.
        covariances: the transmit covariances (Q₁, Q₂), of shape (2, n, n).
        encoded_last, status, unit: as in `Region`.
    """

    rate: Array
    rates: Array
    covariances: Array
    encoded_last: Array
    status: Array
    unit: str = dataclasses.field(metadata={"static": True})


def snr(h: Array, link: Link) -> Array:
    """About the SNR of this receiver when it gets all the power."""
    if (cap := link.cap) is not None:
        return inner(h, matmul(h, cap))
    totals = [jnp.sum(limit) for limit in link.limits.by_name.values()]
    return jnp.min(jnp.stack(totals)) * squared_norm(h)


def read(
    receivers: dict[str, tuple[Any, Any]],
    cap: Any,
    power: Any,
    antenna_power: Any,
    unit: str,
    real: bool | None,
    **numbers: Any,
) -> Link:
    if (cap is None) == (power is None and antenna_power is None):
        raise ValueError(
            "give exactly one of cap, power and antenna_power, or the last two together"
        )
    limits = {"cap": cap, "power": power, "antenna_power": antenna_power}
    return read_receivers(receivers, unit, real, **limits, **numbers)


def _region(
    link: Link, stopping: Stopping, method: Method | None, points: int, unit: str
) -> Region:
    """Solve at a grid of weights, and respace it until the points are evenly spread."""
    channels = link.channels[0]
    State = tuple[spacing.WeightGrid, BoundaryPoint]

    def solve_at(grid: spacing.WeightGrid) -> State:
        point = functools.partial(boundary_point, channels, link, method=method, stopping=stopping)
        found = jax.vmap(point)(grid.favours_first, grid.ratios)
        grid = grid.widened(found.rates)
        rates, covariances = map(grid.time_shared, (found.rates, found.covariances))
        return grid, BoundaryPoint(rates, covariances, jnp.where(grid.inside_face, 0, found.status))

    # The passes are a loop, so that the solver is compiled once.
    def improve(state: State, index: Array) -> tuple[State, None]:
        grid, found = state
        better = spacing.respaced(grid, found.rates)
        chosen = jax.tree.map(lambda a, b: jnp.where(index == 0, a, b), grid, better)
        done = (index >= 2) & spacing.is_even(grid, found.rates)
        return jax.lax.cond(done, lambda: state, lambda: solve_at(chosen)), None

    guess = spacing.first_guess(points, jnp.stack([snr(h, link) for h in channels]))
    n = channels.shape[-1]
    nothing = BoundaryPoint(
        jnp.zeros((points, 2), guess.tilts.dtype),
        jnp.zeros((points, 2, n, n), channels.dtype),
        jnp.zeros(points, jnp.int32),
    )
    (grid, found), _ = jax.lax.scan(improve, (guess, nothing), jnp.arange(_MAX_PASSES))
    smaller = grid.ratios / (1 + grid.ratios)
    first = jnp.where(grid.favours_first, 1 - smaller, smaller)
    encoded_last = jnp.where(grid.inside_face, 0, 1 + grid.favours_first.astype(jnp.int32))
    weights = jnp.stack([first, 1 - first], axis=1)
    return Region(
        link.scale * found.rates,
        found.covariances,
        encoded_last,
        weights,
        jnp.max(found.status),
        unit,
    )


def capacity_region(
    h1: Any,
    h2: Any,
    cap: Any = None,
    *,
    power: Any = None,
    antenna_power: Any = None,
    points: int = 64,
    noise1: Any = None,
    noise2: Any = None,
    unit: str = "bits",
    real: bool | None = None,
    tol: Any = None,
    max_steps: int | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Region:
    """The boundary of the capacity region of the broadcast channel yₖ = Hₖx + zₖ, k = 1, 2.

    Dirty-paper coding reaches it (Weingarten, Steinberg and Shamai, 2006). The points include both
    single-user corners and both ends of the sum-rate face. Leading axes of the channels, limits and
    noises hold a batch, and broadcast as in NumPy.

    Args:
        h1, h2: the channels, of shape (receive, transmit) and any rank.
        cap: the limit E[xxᴴ] ⪯ cap. Give this, or one or both of the next two.
        power: the limit tr E[xxᴴ] ≤ power.
        antenna_power: the limit at each transmit antenna, or a number for all.
        points: how many points to return, at least 4.
        noise1, noise2: the covariances of z₁ and z₂, or the variance at each antenna. The default
            is 1.
        unit: "bits" or "nats", per channel use.
        real: whether rates carry the factor ½ of real signals. By default the dtype decides.
        tol, max_steps, chunk_size, progress: as in `solve_batch`.

    Raises:
        ValueError: if an argument has a wrong shape or value. In a batch or a JAX transformation
            a wrong value gives `Status.INVALID_INPUT` and NaN results instead.

    >>> import dcprox_jax as dc
    >>> region = dc.capacity_region([[1, 0]], [[0, 1]], cap=[[3, 0], [0, 15]], points=8)
    >>> print(f"{region.rates[0, 0]:.3f} {region.rates[0, 1]:.3f}")  # no interference
    1.000 2.000
    """
    receivers = {"1": (h1, noise1), "2": (h2, noise2)}
    link = read(receivers, cap, power, antenna_power, unit, real)
    stopping = Stopping.read(link._dtype, tol, max_steps)
    points = require_count("points", points, 4)
    plan = plan_for(_region, link, True)
    return engine.run(
        plan.repeated(at_once=points, in_turn=_MAX_PASSES, antennas=link.shape[-1]),
        link,
        stopping,
        chunk_size=chunk_size,
        progress=progress,
        points=points,
        unit=unit,
    )


def _weighted(link: Link, stopping: Stopping, method: Method | None, unit: str) -> WeightedSumRate:
    weights = link["weights"]
    favour_first = weights[0] > weights[1]
    smaller, larger = jnp.where(favour_first, weights[::-1], weights)
    ratio = jnp.where(larger > 0, smaller / jnp.where(larger > 0, larger, 1), 1)
    found = boundary_point(link.channels[0], link, favour_first, ratio, method, stopping)
    rates, encoded_last = link.scale * found.rates, 1 + favour_first.astype(jnp.int32)
    return WeightedSumRate(
        jnp.sum(weights * rates), rates, found.covariances, encoded_last, found.status, unit
    )


def weighted_sum_rate(
    h1: Any,
    h2: Any,
    weights: Any = (1, 1),
    *,
    cap: Any = None,
    power: Any = None,
    antenna_power: Any = None,
    noise1: Any = None,
    noise2: Any = None,
    unit: str = "bits",
    real: bool | None = None,
    tol: Any = None,
    max_steps: int | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> WeightedSumRate:
    """The largest w₁R₁ + w₂R₂ in the capacity region. The default weights give the sum capacity.

    `weights` is any pair of non-negative numbers. The other arguments are those of
    `capacity_region`.

    >>> import dcprox_jax as dc
    >>> print(f"{dc.weighted_sum_rate([[1, 0]], [[0, 1]], (1, 1), power=6).rate:.3f}")
    2.000
    """
    receivers = {"1": (h1, noise1), "2": (h2, noise2)}
    link = read(receivers, cap, power, antenna_power, unit, real, weights=weights)
    weights = link["weights"]
    require_shape("weights", weights, (2,), "(one for each receiver)")
    stopping = Stopping.read(link._dtype, tol, max_steps)
    has_equal_weights = is_traced(weights) or bool(np.any(np.diff(np.asarray(weights)) == 0))
    return engine.run(
        plan_for(_weighted, link, has_equal_weights),
        link,
        stopping,
        chunk_size=chunk_size,
        progress=progress,
        unit=unit,
    )
