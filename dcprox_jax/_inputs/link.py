"""`Link`: channels, noise, limits and weights, checked and in standard axes.

Every function of channels takes one. `users.read_users` makes it from one array of any number of
users, and `receivers.read_receivers` from two named channels.

The channels "h" are (carrier, user, rx, tx), after any batch axes. A "limit" is a power constraint.
"g" holds the channels to "protected receivers", and the array "limit" bounds the interference power
at each. A "station" is a base station: a group of consecutive transmit antennas.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._linalg import (
    adjoint,
    hermitian,
    matmul,
    namespace,
    padded_stack,
    row_basis,
    whitener,
)
from dcprox_jax._runtime.tracing import is_traced

from .arguments import REAL, SEMIDEFINITE, Kind, anything, at_least, finite
from .checked import Arguments
from .limits import PowerLimits
from .units import rate_scale
from .warnings import warn

_POWER_LIMITS = "power", "antenna_power", "station_power", "user_power"
_LOWEST_PLAUSIBLE_SNR = 1e-6


def _indices(order: Any) -> Any:
    """The identity permutation, in the shape of `order`."""
    return namespace(order).broadcast_to(np.arange(order.shape[-1], dtype=order.dtype), order.shape)


def _is_permutation(order: Any) -> Any:
    return (order[..., None, :] == _indices(order)[..., None]).any(axis=-1).all(axis=-1)


# What each argument must be. A `Kind` has the number of axes of one instance; the rest are batch.
_KINDS = {
    **dict.fromkeys(("h", "g", "precoders", "init"), finite(4)),
    **dict.fromkeys((*_POWER_LIMITS, "limit", "weights", "sinr", "rates"), at_least(0, 1)),
    "power": at_least(0),
    "cap": SEMIDEFINITE,
    "order": Kind(1, "a permutation of the users' indices, from 0", _is_permutation, _indices),
    "serving": finite(2)._replace(requirement="booleans, or stations' indices from 0"),
    "antennas": anything(1),
    "scale": REAL,
}


def one_for_each(name: str, array: Any, count: int, what: str) -> Any:
    """Broadcast the last axis to `count` users or antennas. It is never read as a batch axis."""
    if array.shape[-1:] not in ((), (1,), (count,)):
        raise ValueError(
            f"{name} must be a number or have one entry for each of the {count} {what} on its last "
            f"axis, got shape {array.shape}. For a number in each instance, pass {name}[..., None]"
        )
    return namespace(array).broadcast_to(array, (*array.shape[:-1], count))


def warn_if_noise_was_forgotten(channels: list[Any], limits: list[Any], exponent: int = 2) -> None:
    """Warn if no entry of any channel gives a plausible SNR, under unit noise.

    |entry|^`exponent` is a power gain: 2 suits amplitudes, and 1 suits gains.
    """
    if not limits or is_traced((channels, limits)):
        return
    power = min(float(np.abs(limit).max(initial=0)) for limit in limits)
    # The first few entries nearly always settle it, without a pass over a large batch.
    for count in (64, None):
        largest = max(np.abs(np.asarray(h).flat[:count]).max(initial=0) for h in channels)
        with np.errstate(all="ignore"):
            snr = np.float64(largest) ** exponent * power
        if not snr < _LOWEST_PLAUSIBLE_SNR:
            return
    if snr > 0:
        warn(
            f"the SNR of the strongest channel entry is {10 * np.log10(snr):.0f} dB, with the "
            "default noise of 1. For physical units pass the variance, as in noise=from_dbm(-94)"
        )


@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Link(Arguments):
    """The arrays are kept under the caller's names, for messages. The properties give them in
    standard form. Except for `shape`, they are for one instance, inside an entry point.

    Attributes:
        receivers: the suffixes of channels that are given one by one, as in h1 and noise1. It is
            empty if all are in "h".
        has_carriers: whether the caller named a carrier axis.
        stations: the number of antennas at each station, or empty if no stations were named.
    """

    receivers: tuple[str, ...]
    has_carriers: bool
    stations: tuple[int, ...]
    _static = ("arguments", "receivers", "has_carriers", "stations")

    def __init__(
        self,
        arrays: Mapping[str, Any],
        kinds: Mapping[str, Kind],
        *,
        receivers: tuple[str, ...] = (),
        has_carriers: bool = False,
        stations: tuple[int, ...] = (),
    ) -> None:
        """From converted arrays, channels first, whose limits already have their last axis."""
        vars(self).update(receivers=receivers, has_carriers=has_carriers, stations=stations)
        super().__init__(arrays, {**_KINDS, **kinds})

    @classmethod
    def read(
        cls,
        arrays: Mapping[str, Any],
        kinds: Mapping[str, Kind],
        unit: str,
        real: bool | None,
        **layout: Any,
    ) -> "Link":
        """As the constructor, whose keywords are `layout`, but a limit may be one number for all.

        `unit` ("bits" or "nats") and `real` (whether the signals are) set `scale`.
        """
        arrays, first = dict(arrays), next(iter(arrays.values()))
        counts = {
            "antenna_power": (first.shape[-1], "transmit antennas"),
            "station_power": (len(layout.get("stations", ())), "stations"),
            "user_power": (first.shape[-3] if "h" in arrays else 2, "users"),
            "limit": (arrays["g"].shape[-3] if "g" in arrays else 0, "protected receivers"),
        }
        for name in counts.keys() & arrays.keys():
            arrays[name] = one_for_each(name, arrays[name], *counts[name])
        link = cls({**arrays, "scale": rate_scale(first.dtype, unit, real)}, kinds, **layout)
        if not any(name.startswith("noise") for name in arrays):
            channels = [a for name, a in arrays.items() if name.startswith("h")]
            limits = [arrays[name] for name in (*_POWER_LIMITS, "cap") if name in arrays]
            warn_if_noise_was_forgotten(channels, limits)
        return link

    @property
    def shape(self) -> tuple[int, ...]:
        """(carriers, users, rx, tx), without the batch axes."""
        if not self.receivers:
            return self["h"].shape[-4:]
        rows, columns = zip(*(self[f"h{k}"].shape[-2:] for k in self.receivers), strict=True)
        return 1, len(rows), min(max(rows), columns[0]), columns[0]

    @property
    def channels(self) -> Array:
        """The channels, whitened so that the noise is I: (carrier, user, rx, tx)."""
        if self.receivers:
            return padded_stack(list(map(self._white_channel, self.receivers)))[None]
        if "noise" not in self:
            return self["h"]
        return self["h"] * jax.lax.rsqrt(self["noise"])[..., None, None]

    def _white_channel(self, suffix: str) -> Array:
        """One receiver's channel for unit noise, with the same HᴴH but at most tx rows."""
        h, noise = self[f"h{suffix}"], self.get(f"noise{suffix}")
        if noise is not None:
            h = matmul(whitener(hermitian(noise))[0], h) if noise.ndim else h / jnp.sqrt(noise)
        return matmul(adjoint(row_basis(adjoint(h))), h) if len(h) > h.shape[1] else h

    @property
    def weights(self) -> Array | None:
        """None stands for all ones."""
        return self.get("weights")

    @property
    def limits(self) -> PowerLimits:
        return PowerLimits({k: self[k] for k in _POWER_LIMITS if k in self}, self.stations)

    @property
    def cap(self) -> Array | None:
        """C in the limit Q ⪯ C on the transmit covariance, (tx, tx). Never given with `limits`."""
        return hermitian(self["cap"]) if "cap" in self else None

    @property
    def interference(self) -> tuple[Array, Array] | None:
        """The protected receivers' channels (carrier, receiver, rx, tx), and their limits."""
        return (self.on_every_carrier("g"), self["limit"]) if "g" in self else None

    @property
    def serving(self) -> Array | None:
        """Booleans (user, tx): which antennas send to which user. None stands for all."""
        if "serving" not in self:
            return None
        return jnp.repeat(self["serving"] > 0, np.array(self.stations), axis=1)

    @property
    def scale(self) -> Array:
        """The rate, in the caller's unit, of a log-determinant of one."""
        return self["scale"]

    def on_every_carrier(self, name: str) -> Array:
        return jnp.broadcast_to(self[name], (self.shape[0], *self[name].shape[1:]))
