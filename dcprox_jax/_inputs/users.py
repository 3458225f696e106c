"""The arguments of the many-user functions: converting them, and reading one instance's."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._linalg import namespace

from . import axes as axis_names
from .arguments import POSITIVE, REAL, Kind, anything, as_array, at_least, convert, finite, positive
from .axes import PARTS, ROLES, STATION, Axes, Names
from .checked import Arguments
from .receivers import rate_scale
from .warnings import warn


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


_DEFAULT_AXES = Axes(("...", "user", "rx", "tx"), 'the default axes "... user rx tx"')
_ADD_STREAMS = (
    "the streams axis is missing. With a column for each user, as pinv(h) has, pass "
    "{0}.swapaxes(-1, -2)[..., None]; with a row for each user, pass {0}[..., None]"
)

# An array, or each entry of a list of users, by its label in messages, with the names of its axes.
Entries = dict[str, tuple[Any, Names]]


def _labelled(name: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, list | tuple):
        return {name: value}
    if not value:
        raise ValueError(f"{name} is an empty list: it needs an entry for each user")
    return {f"{name}[{k}]": entry for k, entry in enumerate(value)}


def _with_sionna_parts_joined(name: str, value: Any) -> Any:
    """Sionna RT's cfr() returns the tuple (real, imaginary) unless it is asked for NumPy."""
    if not isinstance(value, list | tuple) or len(value) != 2:
        return value
    real, imaginary = (as_array(*entry) for entry in _labelled(name, value).items())
    if real.shape != imaginary.shape or jnp.iscomplexobj(real) or jnp.iscomplexobj(imaginary):
        return value
    if isinstance(value, list):
        warn(f"{name} is read as two real users; if it is (real, imaginary), pass tuple({name})")
        return value
    dtype = np.result_type(real.dtype, imaginary.dtype, np.complex64)
    return real.astype(dtype) + 1j * imaginary.astype(dtype)


def _names_of_channels(label: str, array: Any, axes: Axes, link: str, is_one_user: bool) -> Names:
    """A name for each axis of an array of all users, or of one entry in a list of users."""
    names = axis_names.without(axes.names, "user") if is_one_user else axes.names
    names = axis_names.expanded(names, array.ndim)
    misfit = f"{label} has shape {array.shape}, which does not fit {axes.quoted}"
    station = "tx" if link == "downlink" else "rx"
    for role in ("user", station)[is_one_user:]:
        if role not in names:
            raise ValueError(f"{misfit}: no axis is named {role}")
    if len(names) != array.ndim:
        remedy = f'Users with one antenna may be given as axes="user {station}", one user as [h]'
        if is_one_user:
            remedy = "A list holds one entry for each user, with no user axis"
        raise ValueError(f"{misfit}: it has {array.ndim} axes, not {len(names)}. {remedy}")
    for at, (word, length) in enumerate(zip(names, array.shape, strict=True)):
        if word == STATION and length != 1:
            raise ValueError(f"{misfit}: it holds {length} base stations, so pick one")
        if word in ROLES and length == 0:
            raise ValueError(f"{misfit}: its {word} axis is empty")
        is_saved_pair = axes.simulator == "sionna" and at == 0 and word == "batch"
        if (word == PARTS or is_saved_pair) and length == 2 and not jnp.iscomplexobj(array):
            warn(
                f"axis {at} of {label} is read as a batch of two real channels; if it holds the "
                "real and imaginary parts, pass one complex array"
            )
    return names


def _channel_entries(name: str, value: Any, axes: Axes, link: str) -> Entries:
    if axes.simulator == "sionna":
        value = _with_sionna_parts_joined(name, value)
    is_list = isinstance(value, list | tuple)
    entries = {
        label: (entry, _names_of_channels(label, as_array(label, entry), axes, link, is_list))
        for label, entry in _labelled(name, value).items()
    }
    if is_list and "user" in axes.names[1:] and axes.names[0] not in ("...", "rx", "tx"):
        warn(
            f'{name} is a list, so its entries are read as users, not as "{axes.names[0]}" in '
            f"{axes.quoted}. If they are that axis, pass np.stack({name}); if they are users, "
            'name the axes of one entry, without "user"'
        )
    return entries


def _precoder_entries(name: str, value: Any, sizes: Sequence[int], has_carriers: bool) -> Entries:
    """Precoders are laid out as in a result. `sizes` are the channels' (batch..., user, tx).

    They are stored as channels are, so their antennas are named "rx" and their streams "tx".
    """
    is_list = isinstance(value, list | tuple)
    leading = ("carrier",) * has_carriers + ("user",) * (not is_list)
    *batch, users, antennas = sizes
    entries = {}
    for label, entry in _labelled(name, value).items():
        shape = as_array(label, entry).shape
        names = axis_names.expanded(("...", *leading, "rx", "tx"), len(shape))
        misfit = (
            f"{label} has shape {shape}, but needs the axes ({', '.join(('...', *leading))}, tx, "
            f"streams), here with {users} users and {antennas} transmit antennas"
        )
        is_one_matrix = not is_list and shape[-2:] in ((antennas, users), (users, antennas))
        if is_one_matrix and (len(names) != len(shape) or shape[-3:-1] != (users, antennas)):
            raise ValueError(f"{misfit}: {_ADD_STREAMS.format(label)}")
        if is_list and shape[-1:] == (antennas,) and len(names) == len(shape) + 1:
            raise ValueError(f"{misfit}: the streams axis is missing, so pass {label}[..., None]")
        if len(names) != len(shape) or 0 in shape[len(shape) - len(leading) - 2 :]:
            raise ValueError(misfit)
        if is_one_matrix and users > 1 and shape[: -2 - has_carriers] == tuple(batch):
            warn(
                f"{label} is read as {shape[-1]} streams for each user, shared by a batch. If it "
                f"has a matrix for each instance, {_ADD_STREAMS.format(label)}"
            )
        entries[label] = entry, names
    return entries


def one_for_each(name: str, array: Any, count: int, what: str) -> Any:
    """The last axis always counts users or antennas. Its length never decides its meaning."""
    if array.shape[-1:] not in ((), (1,), (count,)):
        raise ValueError(
            f"{name} must be a number or have one entry for each of the {count} {what} on its last "
            f"axis, got shape {array.shape}. For a number in each instance, pass {name}[..., None]"
        )
    return namespace(array).broadcast_to(array, (*array.shape[:-1], count))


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
    parsed = _DEFAULT_AXES if axes is None else axis_names.parse(axes, link)
    for message in axis_names.misspellings(parsed):
        warn(message)
    has_carriers = "carrier" in parsed.names
    entries = {"h": _channel_entries("h", matrices["h"], parsed, link)}
    shapes = [
        axis_names.standard_shape(as_array(label, entry).shape, names)
        for label, (entry, names) in entries["h"].items()
    ]
    count, transmit = sum(shape[-3] for shape in shapes), [shape[-1] for shape in shapes]
    for message in axis_names.grid_of_positions(parsed, count, '[h] with axes="{}"'):
        warn(message)
    for name, value in matrices.items():
        if name == "g" and value is not None:
            entries[name] = _channel_entries(name, value, parsed, link)
        elif name != "h" and value is not None:
            sizes = *shapes[0][:-4], count, transmit[0]
            entries[name] = _precoder_entries(name, value, sizes, has_carriers)
    numbers = {name: value for name, value in numbers.items() if value is not None}
    flat = {label: entry for each in entries.values() for label, (entry, _) in each.items()}
    converted = convert(flat, numbers)
    arrays = {}
    for name, each in entries.items():
        users = [
            axis_names.in_standard_order(converted[k], names) for k, (_, names) in each.items()
        ]
        # Users may differ in their own antennas, or in their streams.
        has_own_rows = link == "downlink" and name in ("h", "g")
        arrays[name] = axis_names.stack_users(name, users, -2 if has_own_rows else -1)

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
    if link == "uplink" and len(set(transmit)) > 1:
        arrays["antennas"] = np.array(transmit, arrays["scale"].dtype)
    kinds = KINDS | {"noise": positive(1) if "noise" in counted else POSITIVE}
    return Arguments(arrays, kinds), has_carriers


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
