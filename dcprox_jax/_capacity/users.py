"""The arguments of the many-user functions: converting them, and reading one instance's."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._form.arguments import (
    POSITIVE,
    REAL,
    Kind,
    anything,
    as_array,
    at_least,
    convert,
    finite,
    positive,
)
from .._form.checked import Arguments
from .._linalg import namespace
from .._runtime.compile import Workload
from .channels import rate_scale
from .layout import Layout, arranged, joined


def _in_turn(order: Any) -> Any:
    return namespace(order).broadcast_to(np.arange(order.shape[-1], dtype=order.dtype), order.shape)


def _is_permutation(order: Any) -> Any:
    return (order[..., None, :] == _in_turn(order)[..., None]).any(axis=-1).all(axis=-1)


_LIMITS = "power", "antenna_power", "user_power"
KINDS = {
    **dict.fromkeys(("h", "g", "precoders", "init"), finite(4)),
    **dict.fromkeys(("antenna_power", "user_power", "limit", "weights"), at_least(0, 1)),
    "order": Kind(1, "a permutation of the users' indices, from 0", _is_permutation, _in_turn),
    "power": at_least(0),
    "antennas": anything(1),
    "scale": REAL,
}


def _parts(name: str, value: Any, layout: Layout) -> dict[str, tuple[Any, list[str]]]:
    """An array, or each entry of a list, with the names of its axes."""
    is_list = isinstance(value, list | tuple)
    if is_list and not value:
        raise ValueError(f"{name} is an empty list: it needs an entry for each user")
    parts = {f"{name}[{k}]": part for k, part in enumerate(value)} if is_list else {name: value}
    return {
        label: (part, layout.fitted(label, as_array(label, part).shape, is_list))
        for label, part in parts.items()
    }


def one_for_each(name: str, array: Any, count: int, what: str) -> Any:
    """The last axis always counts users or antennas. Its length never decides its meaning."""
    if array.shape[-1:] not in ((), (1,), (count,)):
        raise ValueError(
            f"{name} must be a number or have one entry for each of the {count} {what} on its last "
            f"axis, got shape {array.shape}. For a number in each instance, pass {name}[..., None]"
        )
    return namespace(array).broadcast_to(array, (*array.shape[:-1], count))


def _precoder_layout(layout: Layout) -> Layout:
    """That of a result. The antennas take the place of the rows, and the streams the columns'."""
    core = ("carrier", "user") if layout.has_carriers else ("user",)
    return Layout(("...", *core, "rx", "tx"), f"the axes (..., {', '.join(core)}, tx, streams)", "")


def accept(
    link: str,
    axes: str | None,
    matrices: Mapping[str, Any],
    unit: str,
    real: bool | None,
    **numbers: Any,
) -> tuple[Arguments, bool]:
    """The arguments that are not None, and whether the caller named a carrier axis.

    `matrices` are "h", then any of "g", "precoders" and "init". "scale" is added, from
    `rate_scale`, and "antennas" if the users of an uplink have unequal numbers of them.
    """
    layout = Layout.parse(axes, link)
    layouts = {
        name: layout if name in ("h", "g") else _precoder_layout(layout) for name in matrices
    }
    parts = {
        name: _parts(name, a, layouts[name])
        for name, a in matrices.items()
        if a is not None or name == "h"
    }
    numbers = {name: value for name, value in numbers.items() if value is not None}
    flat = {label: part for entries in parts.values() for label, (part, _) in entries.items()}
    converted = convert(flat, numbers)
    arrays, sizes = {}, {}
    for name, entries in parts.items():
        users = [arranged(converted[label], names) for label, (_, names) in entries.items()]
        arrays[name] = joined(name, users, -2 if layouts[name].own == "rx" else -1)
        sizes[name] = [user.shape[-1] for user in users]

    carriers, count, _, antennas = arrays["h"].shape[-4:]
    if "g" in arrays and arrays["g"].shape[-4::3] not in ((carriers, antennas), (1, antennas)):
        raise ValueError(
            f"g must have the carriers and transmit antennas of h, {carriers} and {antennas}, got "
            f"{arrays['g'].shape[-4]} and {arrays['g'].shape[-1]}"
        )
    for name in arrays.keys() & {"precoders", "init"}:
        if arrays[name].shape[-4:-1] not in ((carriers, count, antennas), (1, count, antennas)):
            raise ValueError(
                f"{name} must have the carriers, users and transmit antennas of h, "
                f"{(carriers, count, antennas)}, got {arrays[name].shape[-4:-1]}"
            )
    counted = dict.fromkeys(("weights", "user_power", "order"), (count, "users"))
    counted["antenna_power"] = antennas, "transmit antennas"
    if "g" in arrays:
        counted["limit"] = arrays["g"].shape[-3], "protected receivers"
    if link == "downlink":
        counted["noise"] = count, "users"
    for name in numbers:
        arrays[name] = converted[name]
        if name in counted:
            arrays[name] = one_for_each(name, arrays[name], *counted[name])
    arrays["scale"] = rate_scale(arrays["h"].dtype, unit, real)
    if link == "uplink" and len(set(sizes["h"])) > 1:
        arrays["antennas"] = np.array(sizes["h"], arrays["scale"].dtype)
    kinds = KINDS | {"noise": positive(1) if "noise" in counted else POSITIVE}
    return Arguments(arrays, kinds), layout.has_carriers


def workload_of(
    carriers: int, users: int, streams: int, station: int, has_newton_matrix: bool = True
) -> Workload:
    rows, unknowns = users * streams, users * streams**2 * has_newton_matrix
    # Newton's matrix is real, and is held for only a few carriers at a time.
    entries = max(carriers * rows * (rows + station) // 8, unknowns**2 // 64, 1)
    return Workload(max(rows, station, unknowns), entries, cost=4 * streams, typical_size=streams)


def workload(arguments: Arguments, link: str, cost: float = 1, **options: bool) -> Workload:
    carriers, users, *sides = arguments["h"].shape[-4:]
    one = workload_of(carriers, users, min(sides), sides[link == "downlink"], **options)
    return one._replace(cost=cost * one.cost)


def white_channels(arguments: Arguments) -> Array:
    if "noise" not in arguments:
        return arguments["h"]
    return arguments["h"] * jax.lax.rsqrt(arguments["noise"])[..., None, None]


def power_limits(arguments: Arguments) -> dict[str, Array]:
    return {name: arguments[name] for name in _LIMITS if name in arguments}


def optional(arguments: Arguments, name: str) -> Array | None:
    return arguments[name] if name in arguments else None  # noqa: SIM401


def on_every_carrier(arguments: Arguments, name: str) -> Array:
    return jnp.broadcast_to(arguments[name], (len(arguments["h"]), *arguments[name].shape[1:]))
