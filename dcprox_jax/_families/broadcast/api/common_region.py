"""The capacity region of the Gaussian broadcast channel with a common message."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._engine import engine
from dcprox_jax._engine.results import Result, Status, grade
from dcprox_jax._inputs.arguments import as_array, require_count, require_shape
from dcprox_jax._inputs.link import Link
from dcprox_jax._inputs.stopping import Stopping

from ..model.superposition import Weights
from ..solver import common_under_cap, common_under_power
from ..solver.boundary import swap_if
from .region import read, snr

_STEPS_PER_SOLVE = 250


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class CommonRegion(Result):
    """Points on the boundary of the region of (R₀, R₁, R₂).

    The leading axes are those of the batch, and then those of `weights`.

    Attributes:
        rate: the weighted sum of `rates`. It has a derivative at kinks too, where theirs is NaN.
        rates: (R₀, R₁, R₂) on the last axis, achieved by `covariances` however the search stopped.
        covariances: the transmit covariances (Q₀, Q₁, Q₂), of shape (..., 3, n, n). They add up
            to the cap or, under power limits, to the best cap.
        encoded_last: the receiver, 1 or 2, whose private message is free of interference.
        weights: the weights whose weighted sum rate each point maximises.
        share: the part of the common message's weight that falls on receiver 1. Under power
            limits it carries no derivative.
        status: one `Status` code for all the points: converged only if every point is.
        unit: "bits" or "nats", per channel use.
        upper_bound: a proven bound on each point's `rate`. It carries no derivative.
        optimality: each point's `Optimality` code, which is `PROVEN` if its bound meets its rate.
    """

    rate: Array
    rates: Array
    covariances: Array
    encoded_last: Array
    weights: Array
    share: Array
    status: Array
    unit: str = dataclasses.field(metadata={"static": True})
    # These have defaults so that a region can be built from the fields above alone.
    upper_bound: Array | None = None
    optimality: Array | None = None


def _boundary_point(
    link: Link, stopping: Stopping, method: Any, unit: str, weights: Array
) -> CommonRegion:
    """The point for one triple of weights."""
    favour_first = weights[1] > weights[2]

    def swapped(triple: Array) -> Array:
        """Between the caller's order and that of `Weights`."""
        return jnp.concatenate([triple[:1], swap_if(favour_first, triple[1:])])

    channels, ordered = swap_if(favour_first, link.channels[0]), Weights(*swapped(weights))
    if link.cap is None:
        found = common_under_power.solve(channels, link.limits, ordered, method, stopping)
    else:
        found = common_under_cap.solve(channels, link.cap, ordered, method, stopping)
    rates = swapped(found.rates)
    rate = found.rate + jax.lax.stop_gradient(jnp.sum(weights * rates) - found.rate)
    bound = jax.lax.stop_gradient(jnp.maximum(found.bound, rate))
    # A rate is a difference of log-determinants, whose size follows the stronger receiver's SNR.
    gain = jnp.minimum(jnp.maximum(*(snr(h, link) for h in channels)), 1)
    size = jnp.maximum(rate, jnp.max(weights) * gain)
    converged = found.status == int(Status.CONVERGED)
    return CommonRegion(
        rate=link.scale * rate,
        rates=link.scale * rates,
        covariances=swapped(found.covariances),
        encoded_last=1 + favour_first.astype(jnp.int32),
        weights=weights,
        share=jnp.where(favour_first, 1 - found.share, found.share),
        status=found.status,
        unit=unit,
        upper_bound=link.scale * bound,
        optimality=grade(bound - rate, size, stopping.tol, converged, has_one_minimum=True),
    )


def _common_region(
    link: Link, stopping: Stopping, method: Any, shape: tuple[int, ...], unit: str
) -> CommonRegion:
    point = functools.partial(_boundary_point, link, stopping, method, unit)
    points = jax.vmap(point)(link["weights"].reshape(-1, 3))
    points = jax.tree.map(lambda a: a.reshape((*shape, *a.shape[1:])), points)
    return dataclasses.replace(points, status=jnp.max(points.status))


def _mesh(points: int) -> np.ndarray:
    """The common weight rises from row to row, and receiver 1's from column to column."""
    first = np.linspace(0, 1, points)
    private = np.stack([first, 1 - first], axis=1) / np.maximum(first, 1 - first)[:, None]
    # Common weights from zero up to the larger private one all give the private region.
    level = np.linspace(1, 0, points)[:, None, None]
    weights = np.concatenate([(level < 1) * np.ones((points, 1)), level * private], axis=2)
    return weights / weights.sum(axis=2, keepdims=True)


def common_capacity_region(
    h1: Any,
    h2: Any,
    cap: Any = None,
    *,
    power: Any = None,
    antenna_power: Any = None,
    points: int = 12,
    weights: Any = None,
    noise1: Any = None,
    noise2: Any = None,
    unit: str = "bits",
    real: bool | None = None,
    tol: Any = None,
    max_steps: int | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> CommonRegion:
    """The boundary of the region of a common rate R₀ and private rates R₁, R₂.

    Superposing the common message on dirty-paper coding reaches it (Geng and Nair, 2014).

    Args:
        points: the side of a mesh of weights, so that `rates` has shape (points, points, 3). The
            first row has R₀ = 0, and the last has R₁ = R₂ = 0.
        weights: non-negative (w₀, w₁, w₂), of shape (..., 3), to use in place of the mesh. Every
            instance of a batch gets all of them.
        max_steps: the limit for each solve, of which a point takes one under power limits, and
            about eight under a cap. The default is 250.
        h1, h2, cap, power, antenna_power, noise1, noise2, unit, real, tol, chunk_size, progress: as
            in `capacity_region`.

    >>> import dcprox_jax as dc
    >>> region = dc.common_capacity_region([[2]], [[1]], [[3]], weights=(2, 1, 0))
    >>> print(*(f"{rate:.3f}" for rate in region.rates))
    0.708 0.792 0.000
    """
    weights = _mesh(require_count("points", points, 2)) if weights is None else weights
    weights = as_array("weights", weights)
    require_shape("weights", weights, (3,), "on its last axis")
    if weights.size == 0:
        raise ValueError(f"weights must not be empty, got shape {weights.shape}")
    receivers = {"1": (h1, noise1), "2": (h2, noise2)}
    link = read(receivers, cap, power, antenna_power, unit, real, weights=weights.ravel())
    solver = common_under_power if cap is None else common_under_cap
    return engine.run(
        solver.plan(_common_region, link, weights.size // 3),
        link,
        Stopping.read(link._dtype, tol, max_steps, _STEPS_PER_SOLVE),
        chunk_size=chunk_size,
        progress=progress,
        shape=weights.shape[:-1],
        unit=unit,
    )
