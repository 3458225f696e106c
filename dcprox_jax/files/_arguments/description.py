"""An account of what was read from a file, so that a user can check it before trusting a rate."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from .._wording import dims, listing, numbers
from .catalogue import Labelled
from .hermitian import is_covariance, whitener
from .inputs import LINKS, PROBLEMS, Inputs

_USUAL_SNR_DB = (-60, 100)


def _power_of_each_user(inputs: Inputs) -> list[np.ndarray]:
    """The power sent into each user's channel: the total, or where each has its own, that share."""
    arrays, count = inputs.batch.arrays, len(inputs.users)
    if inputs.kind in ("uplink", "gains"):
        own = arrays.get("user_power", np.full(count, math.inf))
        share = arrays.get("power", math.inf) / count
        return [np.minimum(own[..., k], share) for k in range(count)]
    totals = [arrays["power"]] if "power" in arrays else []
    if "cap" in arrays:
        totals.append(np.trace(arrays["cap"], axis1=-2, axis2=-1).real)
    totals += [
        arrays[name].sum(-1) for name in ("antenna_power", "station_power") if name in arrays
    ]
    return [np.min(np.broadcast_arrays(*totals or [np.array(np.nan)]), axis=0)] * count


@np.errstate(all="ignore")
def _mean_snr_db(inputs: Inputs, is_swept: bool) -> np.ndarray:
    """P·mean|Hᵢⱼ|²/carriers, averaged over users and valid instances, at each power of a sweep."""
    channels = inputs.numbered("h") or list(map(whitener, inputs.numbered("sigma")))
    if inputs.kind == "gains":  # each link's direct gain, as a 1×1 channel
        direct = np.diagonal(inputs.batch.arrays["gain"], axis1=-2, axis2=-1)
        channels = list(np.sqrt(np.moveaxis(direct, -1, 0))[..., None, None])
    rank, snr = inputs.batch.ranks.get("h1", 2), np.zeros(inputs.batch.shape)
    for h, power in zip(channels, _power_of_each_user(inputs), strict=True):
        gain = np.mean(np.square(np.abs(h), dtype=float), axis=tuple(range(-rank, 0)))
        snr += power * gain / (h.shape[-3] if rank == 3 else 1) / len(channels)
    snr = snr.reshape(len(snr) if is_swept else 1, -1)
    means = 10 * np.log10(np.sum(snr, axis=1, where=snr >= 0) / np.sum(snr >= 0, axis=1))
    return means[~np.isnan(means)]


def _value(found: Labelled) -> str:
    text = f"a {dims(found.value.shape)} covariance" if is_covariance(found.value) else None
    return f"{text or numbers(found.value)} ({found.label})"


def _sizes(inputs: Inputs) -> Iterator[tuple[str, str]]:
    batch, count = inputs.batch, len(inputs.users)
    sizes = listing(dict.fromkeys(map(dims, batch.matrix_shapes()[: count or None])))
    if not count:
        yield "matrices", sizes
    elif inputs.kind == "gains":
        yield (
            "links",
            f"{count}; each row of the power gains is a receiver, and each column a transmitter",
        )
    else:
        picked = f" (numbers {listing(map(str, inputs.users))})"
        yield "users", f"{count}{'' if inputs.users == list(range(1, count + 1)) else picked}"
        yield "antennas", f"{sizes} (receive × transmit)"
        if inputs.stations:
            antennas = inputs.stations[:1] if len(set(inputs.stations)) == 1 else inputs.stations
            senders = "as in serving" if "serving" in batch.arrays else "all serving every user"
            yield (
                "stations",
                f"{len(inputs.stations)}, of {listing(map(str, antennas))} antennas; {senders}",
            )
        power = "which share the" if inputs.kind in LINKS else "each an instance with the whole"
        yield "carriers", f"{inputs.carriers:,}, {power} power" if inputs.carriers else "1"
    grid = f" ({dims(batch.shape)})" if len(batch.shape) > 1 else ""
    yield "instances", f"{math.prod(batch.shape):,}{grid}"


def _variables(inputs: Inputs) -> Iterator[tuple[str, str]]:
    labels = {role: found.label for role, found in inputs.found.items()}
    yield "using", listing(f"{role}={name}" for role, name in labels.items() if name[:2] != "--")
    for role, (label, value) in inputs.found.items():
        is_matrix = inputs.batch.ranks.get(role, 2) > 1
        if not is_matrix or (value.size == 1 and value.dtype != object):
            yield role, f"{numbers(value)} ({label})"
    if inputs.kind in PROBLEMS and "power" in inputs.found:
        yield "cap", "(P/n) I; for a limit on total power, see dcprox region"
    noise = list(map(_value, inputs.noise))
    if len(set(noise)) == 1:
        yield "noise", f"variance {noise[0]}, applied to every receiver"
    elif noise:
        yield "noise", f"variances {listing(noise)}, applied to the receivers in turn"
    elif inputs.users and "sigma1" not in inputs.found:
        yield "noise", "variance 1, since none is given"


def described(inputs: Inputs, is_swept: bool) -> Inputs:
    """`inputs` with its `description`, and with a warning if its SNR is implausible."""
    rows, warnings = [*_sizes(inputs), *_variables(inputs)], list(inputs.warnings)
    snr, (low, high) = (
        _mean_snr_db(inputs, is_swept) if inputs.users else np.zeros(0),
        _USUAL_SNR_DB,
    )
    if snr.size:
        levels = dict.fromkeys(f"{level:z.1f}" for level in (snr.min(), snr.max()))
        rows.append(("mean SNR", f"{' to '.join(levels)} dB"))
    if (unusual := snr[(snr < low) | (snr > high)]).size:
        warnings.append(
            f"the mean SNR is {unusual[0]:.1f} dB, outside the usual {low} to {high} dB: check the "
            "noise variance (--noise), and that the power is linear (--power) or in dB (--power-db)"
        )
    if inputs.unused:
        rows.append(("ignoring", listing(inputs.unused)))
    return dataclasses.replace(inputs, description=rows, warnings=warnings)
