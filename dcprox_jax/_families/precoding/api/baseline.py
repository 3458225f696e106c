"""The textbook precoders, to compare with."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._engine import engine
from dcprox_jax._engine.plan import Plan
from dcprox_jax._engine.results import Optimality, Status, unless_broken
from dcprox_jax._families.rates import narrowed, receive, served
from dcprox_jax._inputs.limits import PowerLimits, budget, quotient, zero_where
from dcprox_jax._inputs.link import Link
from dcprox_jax._inputs.stopping import Stopping
from dcprox_jax._inputs.users import read_users
from dcprox_jax._linalg import adjoint, squared_norm
from dcprox_jax._runtime.tracing import is_traced

from ..model.downlink import workload
from ..solver import baselines
from ..solver.baselines import Streams
from .linear import LinearPrecoding, report, with_weights

_DEFAULT_ALLOCATIONS = {
    "mrt": "equal",
    "zf": "equal",
    "rzf": "equal",
    "bd": "water-filling",
    "greedy": "water-filling",
}


class _Baseline(NamedTuple):
    rate: Array
    rates: Array
    precoders: Array
    prices: dict[str, Array]
    steps: Array


def _streams(scheme: str, channels: Array, weights: Array) -> Streams:
    """For a total power of 1."""
    if scheme == "bd":
        return baselines.block_diagonalisation(narrowed(channels)[0])
    if scheme == "greedy":
        # Which modes are chosen has no derivative. Their beams do, so those are computed again.
        modes = baselines.eigenmodes(narrowed(channels)[0])
        chosen = baselines.greedy_zero_forcing(*jax.lax.stop_gradient((modes, weights))).gains > 0
        modes = jnp.where(chosen[..., None], modes, 0)
        return Streams.along(baselines.zero_forcing(modes), modes)
    inverse = {"zf": baselines.zero_forcing, "rzf": baselines.regularised_zero_forcing}
    return Streams.along(channels if scheme == "mrt" else inverse[scheme](channels), channels)


def _baseline(
    link: Link, _: Stopping, __: None, scheme: str, allocation: str, unit: str
) -> LinearPrecoding:
    channels, (_carriers, users, _rx, antennas) = served(link.channels, link.weights), link.shape
    weights = jnp.ones(users, link.scale.dtype) if link.weights is None else link.weights
    power = budget(link.limits, antennas, channels)

    def rate_under(limits: PowerLimits) -> tuple[Array, tuple[Array, Array]]:
        total = jnp.min(jnp.stack([jnp.sum(limit) for limit in limits.by_name.values()]))
        streams = _streams(scheme, channels * jnp.sqrt(total), weights)
        beams = (
            streams.with_equal_powers()
            if allocation == "equal"
            else streams.with_water_filling(weights)
        )
        powers = squared_norm(beams, (0, 1, 2))
        usages = [quotient(limits.used(k, powers), a).ravel() for k, a in limits.by_name.items()]
        worst = jnp.max(jnp.concatenate(usages))
        beams *= jax.lax.rsqrt(jnp.where(worst > 0, worst, 1))
        rates = receive(channels, beams, ~np.eye(users, dtype=bool)).rates
        return jnp.sum(weights * rates), (rates, beams)

    # A limit of zero has been raised a little, which gives it its slope.
    (rate, (rates, beams)), prices = jax.value_and_grad(rate_under, has_aux=True)(power.limits)
    is_off = jnp.any((power.caps == 0) & (squared_norm(beams, (0, 1, 2)) > 0))
    rate, rates, beams = (zero_where(is_off, a) for a in (rate, rates, beams))
    found = _Baseline(rate, rates, adjoint(beams), prices.by_name, jnp.int32(0))
    status = unless_broken(jnp.int32(Status.CONVERGED), rates)
    optimality = jnp.int32(Optimality.UNKNOWN)
    return report(link, found, status, optimality, with_weights(link, link.weights), unit)


def _require_room_for_nulls(scheme: str, link: Link) -> None:
    """Antennas that hear nothing in any instance, as those that pad a list of users, need none."""
    _, users, rx, tx = link.shape
    counts = np.full(users, rx)
    if users * rx > tx and not is_traced(link["h"]):
        counts = np.any(np.asarray(link["h"]).reshape(-1, users, rx, tx), axis=(0, 3)).sum(axis=1)
    least = np.min(counts, where=counts > 0, initial=rx)
    needed = {"zf": counts.sum(), "bd": counts.sum() - least + 1}.get(scheme, 0)
    if needed > tx:
        nulls = "every other receive antenna" if scheme == "zf" else "every other user's antennas"
        raise ValueError(
            f'"{scheme}" steers a null at {nulls}, which takes {needed} transmit antennas here, '
            f'and there are {tx}. "greedy" chooses which users to serve, and "rzf" needs no nulls'
        )


def baseline_precoding(
    h: Any,
    scheme: str,
    *,
    power: Any = None,
    antenna_power: Any = None,
    stations: Any = None,
    station_power: Any = None,
    allocation: str | None = None,
    weights: Any = None,
    noise: Any = None,
    axes: str | None = None,
    unit: str = "bits",
    real: bool | None = None,
    tol: Any = None,
    max_steps: int | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> LinearPrecoding:
    """A textbook linear precoder, with the same kind of result as `linear_precoding`.

    The precoders are designed for the total power. Under limits on antennas or stations, they are
    then scaled down together until all hold.

    Args:
        scheme: "mrt" (the matched filter), "zf" (zero forcing) or "rzf" (regularised zero forcing),
            which send a stream to each receive antenna; "bd" (block diagonalisation); or "greedy"
            (zero forcing, with the users' eigenmodes added one by one while the rate rises).
        allocation: "equal" power for each stream, or "water-filling", which leaves interference
            out of account. The default is equal; for "bd" and "greedy", water-filling.
        tol, max_steps: not needed, since every scheme has a closed form.

    The other arguments are those of `downlink_capacity`.

    Raises:
        ValueError: also if there are too few transmit antennas for the scheme's nulls.

    >>> import dcprox_jax as dc
    >>> print(dc.baseline_precoding([[[1, 0]], [[1, 1]]], "zf", power=12).rates.round(3))
    [1.    1.404]
    """
    if not isinstance(scheme, str) or scheme not in _DEFAULT_ALLOCATIONS:
        raise ValueError(f"scheme must be one of {', '.join(_DEFAULT_ALLOCATIONS)}, got {scheme!r}")
    allocation = _DEFAULT_ALLOCATIONS[scheme] if allocation is None else allocation
    if allocation not in ("equal", "water-filling"):
        raise ValueError(f'allocation must be "equal" or "water-filling", got {allocation!r}')
    limits = {"power": power, "antenna_power": antenna_power, "station_power": station_power}
    if all(limit is None for limit in limits.values()):
        raise ValueError("give at least one of power and antenna_power, or station_power")
    link = read_users(
        "downlink", axes, {"h": h}, unit, real, stations, **limits, weights=weights, noise=noise
    )
    _require_room_for_nulls(scheme, link)
    return engine.run(
        Plan(_baseline, workload(link, cost=0.2)),
        link,
        Stopping.read(link._dtype, tol, max_steps),
        chunk_size=chunk_size,
        progress=progress,
        scheme=scheme,
        allocation=allocation,
        unit=unit,
    )
