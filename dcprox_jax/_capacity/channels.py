"""From the caller's channels, noises, limit and unit to channels with unit noise."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._core.results import Status
from .._core.solve import default_tolerance
from .._form.arguments import convert, require_shape
from .._linalg import adjoint, eye, hermitian, matmul, row_basis, whitener
from .guard import Arrays, require_one_instance

_PER_NAT = {"bits": 1 / math.log(2), "nats": 1.0}


def accept(
    receivers: dict[str, tuple[Any, Any]], limits: dict[str, Any], tol: Any, **numbers: Any
) -> Arrays:
    """Convert the arguments and check their shapes.

    `receivers` takes the suffix of each receiver's arguments to its channel and its noise.
    """
    limit = {name: value for name, value in limits.items() if value is not None}
    if len(limit) != 1:
        raise ValueError(f"give exactly one of {', '.join(limits)}")
    matrices = {f"h{k}": h for k, (h, _) in receivers.items()}
    matrices |= {f"noise{k}": noise for k, (_, noise) in receivers.items() if noise is not None}
    (matrices if "cap" in limit else numbers).update(limit)
    arrays = convert(matrices, numbers if tol is None else {**numbers, "tol": tol})
    require_one_instance(arrays)
    first = next(iter(matrices))
    n, reason = arrays[first].shape[1], f"to match the columns of {first}"
    for k in receivers:
        rows = len(arrays[f"h{k}"])
        require_shape(f"h{k}", arrays[f"h{k}"], (rows, n), reason)
        if f"noise{k}" in arrays:
            require_shape(f"noise{k}", arrays[f"noise{k}"], (rows, rows), f"to match h{k}'s rows")
    for name, shape in (("cap", (n, n)), ("antenna_power", (n,))):
        if name in arrays:
            require_shape(name, arrays[name], shape, reason)
    # Always present, so that giving a tolerance compiles nothing new.
    dtype = jnp.finfo(arrays[first].dtype).dtype
    return {"tol": jnp.asarray(default_tolerance(dtype), dtype), **arrays}


def dimension_factor(arrays: Arrays, real: bool | None) -> float:
    """½ for real signals, and 1 for complex ones."""
    if real not in (None, True, False):
        raise ValueError(f"real must be True, False or None, got {real!r}")
    if real is None:
        real = not any(map(jnp.iscomplexobj, arrays.values()))
    return 0.5 if real else 1.0


def rate_scale(arrays: Arrays, unit: str, real: bool | None) -> float:
    """The rate that a log-determinant of one stands for."""
    if unit not in _PER_NAT:
        raise ValueError(f'unit must be "bits" or "nats", got {unit!r}')
    return _PER_NAT[unit] * dimension_factor(arrays, real)


def white_channels(arrays: Arrays, *suffixes: str) -> Array:
    """The channels with unit noise, stacked. Zero rows give them one shape."""

    def whiten(h: Array, noise: Array | None) -> Array:
        h = h if noise is None else matmul(whitener(hermitian(noise))[0], h)
        return matmul(adjoint(row_basis(adjoint(h))), h) if len(h) > h.shape[1] else h

    channels = [whiten(arrays[f"h{k}"], arrays.get(f"noise{k}")) for k in suffixes]
    rows = max(map(len, channels))
    return jnp.stack([jnp.pad(h, ((0, rows - len(h)), (0, 0))) for h in channels])


def heard_space(channels: Array) -> Array:
    """A basis that holds every direction a receiver hears. Power sent elsewhere is wasted."""
    count, rows, n = channels.shape
    if count * rows >= n:
        return jnp.eye(n, dtype=channels.dtype)
    # A weak receiver must not pass for rounding beside a strong one.
    sizes = jnp.max(jnp.abs(jax.lax.stop_gradient(channels)), axis=(1, 2), keepdims=True)
    return row_basis((channels / jnp.where(sizes > 0, sizes, 1)).reshape(-1, n))


def information(h: Array, covariance: Array) -> Array:
    """logdet(I + HQHᴴ)."""
    return whitener(eye(h) + hermitian(matmul(h, covariance, adjoint(h))))[1]


def superposed_rates(channels: Array, inner: Array, outer: Array) -> Array:
    """The rates when the first receiver gets `inner` free of interference, and the second the
    rest of `outer`."""
    first, second = channels
    rates = [information(first, inner), information(second, outer) - information(second, inner)]
    return jnp.maximum(jnp.stack(rates), 0)


def unless_broken(status: Array, rates: Array) -> Array:
    """The arguments were valid, so NaN, or a refusal by the solver, means overflow or rounding."""
    sound = jnp.all(jnp.isfinite(rates)) & (status != int(Status.INVALID_INPUT))
    return jnp.where(sound, status, int(Status.BREAKDOWN))


def root_of(power: Array) -> Array:
    """The square root, with a finite derivative at zero."""
    return jnp.where(power > 0, jnp.sqrt(jnp.where(power > 0, power, 1)), 0)


def swap_if(swap: Array, pair: Array) -> Array:
    return jnp.where(swap, pair[::-1], pair)
