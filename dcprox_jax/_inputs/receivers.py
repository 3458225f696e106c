"""A `Link` from two channels that are named one by one, each with its own noise."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from dcprox_jax._runtime.tracing import is_traced

from .arguments import DEFINITE, MATRIX, POSITIVE, as_array, convert, require_shape
from .link import Link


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


def interference_pair(interference: Any) -> tuple[Any, Any]:
    is_pair = isinstance(interference, tuple | list) and len(interference) == 2
    if not is_pair or any(part is None for part in interference):
        raise ValueError("interference must be a pair (g, limit)")
    return interference[0], interference[1]


def read_protected(interference: Any, h: Any) -> dict[str, Any]:
    """The pair (g, limit) as "g", of shape (..., 1, receiver, rx, tx), and "limit"."""
    g, limit = interference_pair(interference)
    limit = as_array("limit", limit)
    if isinstance(g, tuple | list) and g and as_array("g", g[0]).ndim >= 2:
        parts, xp = [as_array("g", part) for part in g], jnp if is_traced(g) else np
        if len({part.shape[-1] for part in parts}) > 1:
            raise ValueError("each channel in g must have a column for each transmit antenna")
        rows = max(part.shape[-2] for part in parts)
        padded = (
            xp.pad(a, [(0, 0)] * (a.ndim - 2) + [(0, rows - a.shape[-2]), (0, 0)]) for a in parts
        )
        g = xp.stack(xp.broadcast_arrays(*padded), axis=-3)
    elif (g := as_array("g", g)).ndim < 2:
        raise ValueError(f"g must be a non-empty matrix, got shape {g.shape}")
    elif g.ndim == 2:
        g, limit = g[None], limit[..., None]
    elif g.ndim == 3 and len(g) > 1 and as_array("h", h).shape[-3:-2] == g.shape[:1]:
        raise ValueError(
            f"g has shape {g.shape}, which could be a channel for each instance or for each "
            "protected receiver: pass g[:, None] for the first, or list(g) for the second"
        )
    return {"g": g[..., None, :, :, :], "limit": limit}


def read_receivers(
    receivers: dict[str, tuple[Any, Any]], unit: str, real: bool | None, **others: Any
) -> Link:
    """`receivers` takes the suffix of each receiver's arguments to its channel and its noise.

    `others` are limits and weights, or None where they are not given.
    """
    numbers = {name: value for name, value in others.items() if value is not None}
    matrices = {f"h{k}": h for k, (h, _) in receivers.items()}
    kinds = dict.fromkeys(matrices, MATRIX)
    for k, (h, noise) in receivers.items():
        if noise is not None:
            name = f"noise{k}"
            variance = _variance(name, noise, as_array(f"h{k}", h))
            if variance is None:
                matrices[name], kinds[name] = noise, DEFINITE
            else:
                numbers[name], kinds[name] = variance, POSITIVE
    matrices |= {name: numbers.pop(name) for name in ("cap", "g") if name in numbers}
    arrays, first = convert(matrices, numbers), next(iter(matrices))
    n, reason = arrays[first].shape[-1], f"to match the columns of {first}"
    for k in receivers:
        rows = arrays[f"h{k}"].shape[-2]
        require_shape(f"h{k}", arrays[f"h{k}"], (rows, n), reason)
        if f"noise{k}" in matrices:
            require_shape(f"noise{k}", arrays[f"noise{k}"], (rows, rows), f"to match h{k}'s rows")
    for name, shape in (("cap", (n, n)), ("g", (n,))):
        if name in arrays:
            require_shape(name, arrays[name], shape, reason)
    for name in ("power", "antenna_power"):
        # `scipy.io.loadmat` gives a 1×1 array for a number. To the wiretap channel with one
        # antenna, such antenna powers have always been a batch of one.
        is_batch = name == "antenna_power" and n == 1 and first == "h_bob"
        if name in arrays and arrays[name].shape == (1, 1) and not is_batch:
            arrays[name] = arrays[name][0, 0]
    return Link.read(arrays, kinds, unit, real, receivers=tuple(receivers))


def size_of(link: Link) -> int:
    """The side of the covariances that are solved for. No receiver hears the other directions."""
    rows = sum(link[f"h{k}"].shape[-2] for k in link.receivers)
    return link.shape[-1] if "antenna_power" in link else min(link.shape[-1], rows)
