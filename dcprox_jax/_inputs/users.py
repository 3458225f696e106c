"""A `Link` from one array, or a list, that holds the channels of any number of users."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from . import axes as axis_names
from .arguments import POSITIVE, as_array, convert, positive
from .axes import PARTS, ROLES, STATION, Axes, Names
from .link import Link, one_for_each
from .stations import antenna_counts, station_axis, with_serving_table
from .warnings import warn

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


def _names_of_channels(
    label: str, array: Any, axes: Axes, direction: str, is_one_user: bool
) -> Names:
    """A name for each axis of an array of all users, or of one entry in a list of users."""
    names = axis_names.without(axes.names, "user") if is_one_user else axes.names
    names = axis_names.expanded(names, array.ndim)
    misfit = f"{label} has shape {array.shape}, which does not fit {axes.quoted}"
    station = "tx" if direction == "downlink" else "rx"
    for role in ("user", station)[is_one_user:]:
        if role not in names:
            raise ValueError(f"{misfit}: no axis is named {role}")
    if len(names) != array.ndim:
        remedy = f'Users with one antenna may be given as axes="user {station}", one user as [h]'
        if is_one_user:
            remedy = "A list holds one entry for each user, with no user axis"
        raise ValueError(f"{misfit}: it has {array.ndim} axes, not {len(names)}. {remedy}")
    for at, (word, length) in enumerate(zip(names, array.shape, strict=True)):
        if word == STATION and length != 1 and direction == "uplink":
            raise ValueError(f"{misfit}: it holds {length} base stations, so pick one")
        if word in (*ROLES, STATION) and length == 0:
            raise ValueError(f"{misfit}: its {word} axis is empty")
        is_saved_pair = axes.simulator == "sionna" and at == 0 and word == "batch"
        if (word == PARTS or is_saved_pair) and length == 2 and not jnp.iscomplexobj(array):
            warn(
                f"axis {at} of {label} is read as a batch of two real channels; if it holds the "
                "real and imaginary parts, pass one complex array"
            )
    return names


def _channel_entries(name: str, value: Any, axes: Axes, direction: str) -> Entries:
    if axes.simulator == "sionna":
        value = _with_sionna_parts_joined(name, value)
    is_list = isinstance(value, list | tuple)
    entries = {
        label: (entry, _names_of_channels(label, as_array(label, entry), axes, direction, is_list))
        for label, entry in _labelled(name, value).items()
    }
    for label, (entry, names) in entries.items():
        if len(names) == 1:  # a user with one antenna, given as a vector
            entries[label] = [entry], ("rx" if direction == "downlink" else "tx", *names)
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


def _with_station_axis(entries: Entries, word: str | None) -> Entries:
    def marked(label: str, array: Any, names: Names) -> Names:
        if word in names and as_array(label, array).shape[names.index(word)] == 0:
            raise ValueError(f"the {word} axis of {label} is empty")
        return tuple(STATION if name == word else name for name in names)

    return {
        label: (array, marked(label, array, names)) for label, (array, names) in entries.items()
    }


def _require_matching_shapes(arrays: Mapping[str, Any]) -> None:
    carriers, users, _, antennas = arrays["h"].shape[-4:]
    if "g" in arrays and arrays["g"].shape[-4::3] not in ((carriers, antennas), (1, antennas)):
        raise ValueError(
            f"g must have the carriers and transmit antennas of h, {carriers} and {antennas}, got "
            f"{arrays['g'].shape[-4]} and {arrays['g'].shape[-1]}"
        )
    for name in arrays.keys() & {"precoders", "init"}:
        if arrays[name].shape[-4:-1] not in ((carriers, users, antennas), (1, users, antennas)):
            raise ValueError(
                f"{name} must have the carriers, users and transmit antennas of h, "
                f"{(carriers, users, antennas)}, got {arrays[name].shape[-4:-1]}"
            )


def _stacked(name: str, entries: Entries, converted: Mapping[str, Any], direction: str) -> Any:
    """One array in standard order. Users may differ in their own antennas, or in their streams."""
    users = [axis_names.in_standard_order(converted[k], names) for k, (_, names) in entries.items()]
    has_own_rows = direction == "downlink" and name in ("h", "g")
    return axis_names.stack_users(name, users, -2 if has_own_rows else -1)


def read_users(
    direction: str,
    axes: str | None,
    matrices: Mapping[str, Any],
    unit: str,
    real: bool | None,
    stations: Any = None,
    **numbers: Any,
) -> Link:
    """`direction` is "downlink" or "uplink". Arguments that are None are left out.

    `matrices` are "h", then any of "g", "precoders" and "init". "antennas" is added if the users of
    an uplink have unequal numbers of them.
    """
    parsed = _DEFAULT_AXES if axes is None else axis_names.parse(axes, direction)
    word, has_carriers = station_axis(stations, parsed), "carrier" in parsed.names
    other_words = parsed._replace(names=axis_names.without(parsed.names, word or ""))
    for message in axis_names.misspellings(other_words):
        warn(message)
    entries = {
        name: _with_station_axis(_channel_entries(name, value, parsed, direction), word)
        for name, value in matrices.items()
        if name == "h" or (name == "g" and value is not None)
    }
    given = [
        (as_array(label, entry).shape, names) for label, (entry, names) in entries["h"].items()
    ]
    shapes = [axis_names.standard_shape(*pair) for pair in given]
    users, transmit = sum(shape[-3] for shape in shapes), [shape[-1] for shape in shapes]
    for message in axis_names.grid_of_positions(parsed, users, '[h] with axes="{}"'):
        warn(message)
    for name in matrices.keys() - {"h", "g"}:
        if matrices[name] is not None:
            sizes = *shapes[0][:-4], users, transmit[0]
            entries[name] = _precoder_entries(name, matrices[name], sizes, has_carriers)

    numbers = {name: value for name, value in numbers.items() if value is not None}
    counts = antenna_counts(stations, *given[0]) if direction == "downlink" else ()
    numbers = with_serving_table(numbers, users, len(counts))
    flat = {label: entry for each in entries.values() for label, (entry, _) in each.items()}
    converted = convert(flat, numbers)
    arrays = {name: _stacked(name, each, converted, direction) for name, each in entries.items()}
    _require_matching_shapes(arrays)

    # The uplink has one receiver, and so one noise variance.
    per_user = {"weights", "order", "sinr", "rates", *["noise"] * (direction == "downlink")}
    for name in numbers:
        array = converted[name]
        arrays[name] = one_for_each(name, array, users, "users") if name in per_user else array
    if direction == "uplink" and len(set(transmit)) > 1:
        arrays["antennas"] = np.array(transmit, np.finfo(arrays["h"].dtype).dtype)
    kinds = {"noise": positive(1) if "noise" in per_user else POSITIVE}
    return Link.read(arrays, kinds, unit, real, has_carriers=has_carriers, stations=counts)
