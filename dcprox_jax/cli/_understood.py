"""What a command understood of its file, said before it solves."""

import math

import numpy as np

from ..files._arguments.catalogue import Found
from ..files._arguments.hermitian import is_covariance
from ..files._arguments.inputs import Inputs
from ..files._arguments.roles import MANY_USERS, PROBLEMS
from ..files._wording import by, listing, numbers
from ._summary import Rows

_TITLES = {
    "private": "broadcast with private messages",
    "common": "broadcast with a common message",
    "brascamp-lieb": "Brascamp-Lieb",
    "region": "capacity region",
    "secrecy": "secrecy capacity",
    "downlink": "downlink capacity, with dirty-paper coding",
    "uplink": "uplink capacity",
    "precode": "linear precoding",
}
_USUAL_SNR_DB = (-60, 100)


def snr_db(inputs: Inputs, is_swept: bool) -> np.ndarray:
    """The mean over the instances that have one, at each power of a sweep."""
    if not inputs.users:
        return np.zeros(0)
    with np.errstate(all="ignore"):
        snr = inputs.snr().reshape(inputs.batch.shape[0] if is_swept else 1, -1)
        known = snr >= 0
        means = 10 * np.log10(np.sum(snr, axis=1, where=known) / np.sum(known, axis=1))
    return means[~np.isnan(means)]


def warnings(inputs: Inputs, snr: np.ndarray) -> list[str]:
    low, high = _USUAL_SNR_DB
    if not (unusual := snr[(snr < low) | (snr > high)]).size:
        return inputs.warnings
    return [
        *inputs.warnings,
        f"the mean SNR is {unusual[0]:.1f} dB, outside the usual {low} to {high} dB: check the "
        "noise variance (--noise), and that the power is linear (--power) or in dB (--power-db)",
    ]


def _of_sizes(inputs: Inputs) -> Rows:
    batch, count = inputs.batch, len(inputs.users)
    shapes = batch.matrix_shapes()[: count or None]
    sizes = listing(dict.fromkeys(map(by, shapes)))
    if not count:
        yield "matrices", sizes
    else:
        picked = f" (numbers {listing(map(str, inputs.users))})"
        yield "users", f"{count}{'' if inputs.users == list(range(1, count + 1)) else picked}"
        yield "antennas", f"{sizes} (receive × transmit)"
        if inputs.carriers is None:
            yield "carriers", "1"
        elif inputs.kind in MANY_USERS:
            yield "carriers", f"{inputs.carriers:,}, which share the power"
        else:
            yield "carriers", f"{inputs.carriers:,}, each an instance with the whole power"
    grid = f" ({by(batch.shape)})" if len(batch.shape) > 1 else ""
    yield "instances", f"{math.prod(batch.shape):,}{grid}"


def _value(found: Found) -> str:
    text = f"a {by(found.value.shape)} covariance" if is_covariance(found.value) else None
    return f"{text or numbers(found.value)} ({found.label})"


def _of_noise(inputs: Inputs) -> Rows:
    each = list(map(_value, inputs.noise))
    if len(set(each)) == 1:
        yield "noise", f"variance {each[0]}, applied to every receiver"
    elif each:
        yield "noise", f"variances {listing(each)}, applied to the receivers in turn"
    elif inputs.users and "sigma1" not in inputs.found:
        yield "noise", "variance 1, since none is given"


def _of_scalars(inputs: Inputs) -> Rows:
    for role, (label, value) in inputs.found.items():
        is_matrix = inputs.batch.ranks.get(role, 2) > 1
        if not is_matrix or (value.size == 1 and value.dtype != object):
            yield role, f"{numbers(value)} ({label})"
    if inputs.kind in PROBLEMS and "power" in inputs.found:
        yield "cap", "(P/n) I; for a limit on total power, see dcprox region"


def rows(inputs: Inputs, snr: np.ndarray, is_inferred: bool) -> Rows:
    """`is_inferred` says that the variables chose the problem, rather than a flag."""
    dtype = np.result_type(*{a.dtype for a in inputs.batch.arrays.values()})
    yield "problem", f"{_TITLES[inputs.kind]}; {dtype}"
    if inputs.kind == "common" and is_inferred:
        yield "chosen", "because there are alpha and beta; --problem private ignores them"
    yield from _of_sizes(inputs)
    labels = {role: found.label for role, found in inputs.found.items()}
    yield "using", listing(f"{role}={name}" for role, name in labels.items() if name[:2] != "--")
    yield from _of_scalars(inputs)
    yield from _of_noise(inputs)
    if snr.size:
        levels = dict.fromkeys(f"{level:z.1f}" for level in (snr.min(), snr.max()))
        yield "mean SNR", f"{' to '.join(levels)} dB"
    if inputs.unused:
        yield "ignoring", listing(inputs.unused)
