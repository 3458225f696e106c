"""The rates that given precoders reach."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._engine import engine
from dcprox_jax._engine.plan import Plan
from dcprox_jax._engine.results import Result
from dcprox_jax._families.rates import receive
from dcprox_jax._inputs.link import Link
from dcprox_jax._inputs.stopping import Stopping
from dcprox_jax._inputs.users import read_users
from dcprox_jax._linalg import adjoint

from ..model.downlink import workload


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
    plan = Plan(_score, workload(link, cost=0.03))
    return engine.run(plan, link, stopping, chunk_size=chunk_size, progress=progress).rates
