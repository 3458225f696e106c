"""Gathering the channels, the noise and the other arguments into one batch."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import DTypeLike

from .._formats.entry import is_vector
from .._limits import MemoryBudget
from .._wording import dims, flag
from . import stations
from .catalogue import Catalogue, Labelled
from .channels import ChannelReader, Channels
from .hermitian import is_covariance, whitener, without_single_rounding
from .layout import Argument, Batch, ShapeError, Sizes, arrange

_TX = "the number of transmit antennas (a channel is receive × transmit)"
_RX = "the number of receive antennas (a channel is receive × transmit)"
_CARRIERS = "the number of carriers"
_ONE_FOR_EACH_USER = ("weights", "user_power", "sinr", "rates")


def _channel_slots(reader: ChannelReader, prefix: str, channels: Channels) -> dict[str, Argument]:
    """`prefix` is "h" for users, "g" for protected receivers or "sigma" for noise covariances."""
    carriers = (_CARRIERS,) if reader.guesser.many and channels.lengths.carriers else ()
    slots = {}
    for k, found in enumerate(channels.users, 1):
        own = _TX if prefix == "sigma" else f"the antennas of {prefix}{k}"
        antennas = (_RX, own) if reader.guesser.link == "uplink" else (own, _TX)
        slots[f"{prefix}{k}"] = Argument(found, carriers + antennas, channels.names is not None)
    return slots


def _of_picked(found: Labelled, channels: Channels) -> Labelled:
    """The entries of the users that were picked, if the file has one for each of its users."""
    label, a = found
    covers_file = is_vector(a) and a.size == len(channels.in_file)
    if not covers_file or (label.startswith("--") and a.size == len(channels.users)):
        return found
    return Labelled(label, a.ravel()[channels.indices])


def require_real(role: str, found: Labelled) -> None:
    if np.iscomplexobj(found.value):
        raise ShapeError(
            f"{role} must be real, but {found.label} is complex: give {flag(role)}, or name "
            f"another variable with --var {role}=NAME"
        )


def slots(
    reader: ChannelReader,
    prefix: str,
    channels: Channels,
    others: Mapping[str, Labelled],
    station_count: int,
) -> dict[str, Argument]:
    """Every argument but the noise, with the axes that one instance of it has."""
    result = _channel_slots(reader, prefix, channels)
    users = (len(result),)
    vectors: dict[str, Sizes] = {"antenna_power": (_TX,), "station_power": (station_count,)}
    if "g" in others:
        protected = reader.protected(others["g"], channels)
        result |= _channel_slots(reader, "g", protected)
        vectors["g_limit"] = (len(protected.users),)
    for role, found in others.items():
        if role not in ("g", "cap"):
            require_real(role, found)
        if role == "serving":
            result[role] = stations.serving(reader.file, found, channels, station_count)
        elif role in _ONE_FOR_EACH_USER:
            result[role] = Argument(_of_picked(found, channels), users, is_repeatable=True)
        elif role in vectors:
            result[role] = Argument(found, vectors[role], is_repeatable=True)
        elif role != "g":
            result[role] = Argument(found, (_TX, _TX) if role == "cap" else ())
    return result


def arranged(
    file: Catalogue, slots: Mapping[str, Argument], batch_axis: str | None, if_unclear: str | None
) -> Batch:
    batch = arrange(lambda _: slots, batch_axis, file.is_matlab, if_unclear)
    file.budget.require_instances(batch.shape)
    return batch


def check_power(file: Catalogue, found: Labelled, batch: Batch, users: int) -> None:
    """Warn if the variable P may be a precoder, or a power for each user or antenna."""
    label, a = found
    remedy = "name the total power with --var power=NAME, or give --power"
    if "power" in file.given or a.size == 1:
        return
    if np.squeeze(a).ndim > 1:
        file.warnings.append(
            f"{label} is a {dims(a.shape)} matrix, and each of its entries was taken as the total "
            f"power of an instance; if it is a precoder or a covariance, {remedy}"
        )
    elif batch.shape == (a.size,) and a.size in (users, batch.matrix_shapes()[0][1]):
        file.warnings.append(
            f"each of the {a.size} entries of {label} was taken as the total power of an instance; "
            "if they are for antennas or users, name it with --var antenna_power=NAME or "
            "--var user_power=NAME"
        )


def with_noise(slots: Mapping[str, Argument], each: Sequence[Labelled]) -> dict[str, Argument]:
    """`slots`, and noise1, noise2, …: each user's variance, or its rx × rx covariance."""
    added = dict(slots)
    for k, found in enumerate(each, 1):
        rows = slots[f"h{k}"].axes[-2]
        added[f"noise{k}"] = Argument(found, (rows, rows) if is_covariance(found.value) else ())
    return added


def with_unit_noise(batch: Batch, budget: MemoryBudget) -> Batch:
    """The batch with each H replaced by Σ^(−1/2) H, which gives the same rates with unit noise."""
    arrays = dict(batch.arrays)
    for name in (name for name in batch.arrays if name.startswith("noise")):
        user, value = name.replace("noise", "h"), arrays.pop(name)
        if batch.ranks[name]:
            arrays[user] = whitener(value.astype(np.result_type(value, float))) @ arrays[user]
            continue
        deviation = np.sqrt(value, dtype=float).reshape(value.shape + (1,) * batch.ranks[user])
        if (shape := np.broadcast_shapes(arrays[user].shape, deviation.shape)) != arrays[
            user
        ].shape:
            budget.reserve(shape, np.iscomplexobj(arrays[user]))
        with np.errstate(invalid="ignore"):  # an infinite entry marks its instance as invalid
            arrays[user] = arrays[user] / deviation
    return batch._replace(arrays=arrays)


def cast(batch: Batch, dtype: DTypeLike) -> Batch:
    """Every array in the precision of the real `dtype`. Complex arrays stay complex."""
    real: np.dtype = np.dtype(dtype)

    def convert(name: str, a: np.ndarray) -> np.ndarray:
        result = np.asarray(a, np.result_type(real, 1j) if np.iscomplexobj(a) else real)
        widened = a.dtype.kind in "fc" and np.finfo(a.dtype).bits == 32 < np.finfo(real).bits
        is_hermitian = name.startswith(("cap", "sigma"))
        return without_single_rounding(result) if widened and is_hermitian else result

    return batch._replace(arrays={name: convert(name, a) for name, a in batch.arrays.items()})


def covariances_as_channels(batch: Batch) -> Batch:
    """Noise of covariance Σ is the channel Σ^(−1/2) with unit noise."""
    arrays, ranks = {}, {}
    for name, a in batch.arrays.items():
        if name.startswith("sigma"):
            a = whitener(a)
            if not np.isfinite(a).all(axis=(-2, -1)).any():
                raise ValueError(f"{name} must be finite, Hermitian and positive definite")
        renamed = name.replace("sigma", "h")
        arrays[renamed], ranks[renamed] = a, batch.ranks[name]
    return batch._replace(arrays=arrays, ranks=ranks)
