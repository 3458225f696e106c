"""From the caller's channels, noises, limit and unit to channels with unit noise."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._linalg import adjoint, hermitian, matmul, padded_stack, row_basis, whitener

from .arguments import (
    DEFINITE,
    MATRIX,
    POSITIVE,
    REAL,
    SEMIDEFINITE,
    as_array,
    at_least,
    convert,
    finite,
    require_shape,
)
from .checked import Arguments

_PER_NAT = {"bits": 1 / math.log(2), "nats": 1.0}
_KINDS = {
    "cap": SEMIDEFINITE,
    "power": at_least(0),
    "antenna_power": at_least(0, ndim=1),
    "g": finite(3),
    "limit": at_least(0, ndim=1),
    "weights": at_least(0, ndim=1),
    "scale": REAL,
}


def _number(name: str, value: Any) -> Any:
    """`scipy.io.loadmat` gives a 1×1 array for a number."""
    array = as_array(name, value)
    return array[0, 0] if array.shape == (1, 1) else array


def _variance(name: str, noise: Any, h: Any) -> Any:
    """The noise as a number for each instance, or None if it is a covariance matrix."""
    noise, rows = as_array(name, noise), h.shape[-2:-1]
    if noise.ndim == 1 and noise.shape == rows != (1,):
        raise ValueError(
            f"{name} has shape {noise.shape}, which could be a variance for each antenna or for "
            "each instance: pass a diagonal matrix, or an array of shape (instances, 1, 1)"
        )
    if noise.ndim < 2:
        return noise
    return noise[..., 0, 0] if noise.shape[-2:] == (1, 1) and rows != (1,) else None


def accept(
    receivers: dict[str, tuple[Any, Any]],
    limits: dict[str, Any],
    unit: str,
    real: bool | None,
    together: bool = False,
    **numbers: Any,
) -> Arguments:
    """Convert the arguments and check their shapes. "scale" is added, from `rate_scale`.

    `receivers` takes the suffix of each receiver's arguments to its channel and its noise. Exactly
    one limit must be given, unless they may hold `together`.
    """
    limit = {name: value for name, value in limits.items() if value is not None}
    if len(limit) != 1 and not together:
        raise ValueError(f"give exactly one of {', '.join(limits)}")
    matrices = {f"h{k}": h for k, (h, _) in receivers.items()}
    kinds = _KINDS | dict.fromkeys(matrices, MATRIX)
    for k, (h, noise) in receivers.items():
        if noise is not None:
            name = f"noise{k}"
            variance = _variance(name, noise, as_array(f"h{k}", h))
            if variance is None:
                matrices[name], kinds[name] = noise, DEFINITE
            else:
                numbers[name], kinds[name] = variance, POSITIVE
    if "power" in limit:
        limit["power"] = _number("power", limit["power"])
    for name, value in limit.items():
        (matrices if kinds[name].ndim > 1 else numbers)[name] = value
    arrays = convert(matrices, numbers)
    first = next(iter(matrices))
    n, reason = arrays[first].shape[-1], f"to match the columns of {first}"
    for k in receivers:
        rows = arrays[f"h{k}"].shape[-2]
        require_shape(f"h{k}", arrays[f"h{k}"], (rows, n), reason)
        if f"noise{k}" in matrices:
            require_shape(f"noise{k}", arrays[f"noise{k}"], (rows, rows), f"to match h{k}'s rows")
    for name, shape in (("cap", (n, n)), ("antenna_power", (n,)), ("g", (n,))):
        if name in arrays:
            require_shape(name, arrays[name], shape, reason)
    return Arguments({**arrays, "scale": rate_scale(arrays[first].dtype, unit, real)}, kinds)


def size_of(arguments: Arguments) -> int:
    """The side of the covariances that are solved for. No receiver hears the other directions."""
    first, second = (array.shape for array in arguments.arrays[:2])
    return first[-1] if "antenna_power" in arguments else min(first[-1], first[-2] + second[-2])


def rate_scale(dtype: Any, unit: str, real: bool | None) -> np.ndarray:
    """The rate that a log-determinant of one stands for. Real signals carry half as much."""
    if unit not in _PER_NAT:
        raise ValueError(f'unit must be "bits" or "nats", got {unit!r}')
    if real not in (None, True, False):
        raise ValueError(f"real must be True, False or None, got {real!r}")
    if real is None:
        real = not jnp.issubdtype(dtype, jnp.complexfloating)
    return np.asarray(_PER_NAT[unit] * (0.5 if real else 1), jnp.finfo(dtype).dtype)


def white_channels(arguments: Arguments, *suffixes: str) -> Array:
    """The channels with unit noise, stacked. Zero rows give them one shape."""

    def whiten(suffix: str) -> Array:
        h = arguments[f"h{suffix}"]
        if f"noise{suffix}" in arguments:
            noise = arguments[f"noise{suffix}"]
            h = matmul(whitener(hermitian(noise))[0], h) if noise.ndim else h / jnp.sqrt(noise)
        return matmul(adjoint(row_basis(adjoint(h))), h) if len(h) > h.shape[1] else h

    return padded_stack(list(map(whiten, suffixes)))
