"""Several stations: which transmit antennas each has, and which users it serves."""

from typing import Any

import numpy as np

from dcprox_jax._linalg import namespace
from dcprox_jax._runtime.tracing import is_traced

from .arguments import as_array
from .axes import PARTS, ROLES, STATION, Axes, Names, standard_shape
from .link import one_for_each
from .warnings import warn


def station_axis(stations: Any, axes: Axes) -> str | None:
    """The word in `axes` that `stations` names, if it is a word."""
    if not isinstance(stations, str):
        return None
    word = stations.lower()
    if axes.names.count(word) != 1 or word in (*ROLES, PARTS, "..."):
        raise ValueError(
            f'stations="{stations}" must name one axis of h other than {", ".join(ROLES)}, as in '
            f'axes="... user bs rx tx", stations="bs"; got {axes.quoted}'
        )
    return word


def antenna_counts(stations: Any, shape: tuple[int, ...], names: Names) -> tuple[int, ...]:
    """The antennas of each station, for channels of this shape and these names of axes."""
    antennas = standard_shape(shape, names)[-1]
    if stations is None or isinstance(stations, str):
        count = shape[names.index(STATION)] if STATION in names else 0
        return (antennas // count,) * count if count else ()
    counts = as_array("stations", stations)
    counts = [] if is_traced(counts) or counts.ndim != 1 else counts.tolist()
    if not all(isinstance(n, int) and n > 0 for n in counts) or sum(counts) != antennas:
        raise ValueError(
            "stations must be the name of an axis, or a list of positive integers that add up to "
            f"the {antennas} transmit antennas, got {stations!r}"
        )
    return tuple(counts)


def serving_table(serving: Any, users: int, stations: int) -> Any:
    """Ones and zeros of shape (..., user, station). A wrong index gives a row of NaN."""
    serving = as_array("serving", serving)
    forms = (
        f"serving must be booleans of shape (..., {users} users, {stations} stations), or each "
        f"user's station as integers of shape (..., {users}); got {serving.dtype}"
        f"{list(serving.shape)}"
    )
    is_table = serving.shape[-2:] == (users, stations)
    if serving.dtype == bool:
        if not is_table:
            raise ValueError(forms)
        return serving
    if serving.dtype.kind not in "iu" or serving.shape[-1:] not in ((), (users,)):
        raise ValueError(forms + (". For a table, pass serving != 0" if is_table else ""))
    if is_table and not is_traced(serving) and np.isin(serving, (0, 1)).all():
        warn(
            "serving holds integers, so each row is read as the users' stations in one instance of "
            "a batch. For a table of users by stations, pass serving != 0"
        )
    index = one_for_each("serving", serving, users, "users")[..., None]
    is_known = (index >= 0) & (index < stations)
    return namespace(index).where(is_known, index == np.arange(stations), np.nan)


def with_serving_table(numbers: dict[str, Any], users: int, stations: int) -> dict[str, Any]:
    """The arguments, with "serving" as a table. Those about stations need some to be named."""
    if not stations and (given := numbers.keys() & {"station_power", "serving"}):
        raise ValueError(
            f"{min(given)} needs stations: the name of the axis of h that holds them, or a list of "
            "their numbers of antennas"
        )
    if "serving" not in numbers:
        return numbers
    return numbers | {"serving": serving_table(numbers["serving"], users, stations)}
