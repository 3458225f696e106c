"""Several stations: which transmit antennas each has, and which users it serves."""

from typing import Any

import numpy as np

from dcprox_jax._linalg import namespace
from dcprox_jax._runtime.tracing import is_traced

from .arguments import as_array
from .axes import PARTS, ROLES, Axes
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


def antenna_counts(stations: Any, on_axis: int | None, antennas: int) -> tuple[int, ...]:
    """The antennas of each station. `on_axis` is the length of the stations' axis, if h has one."""
    if stations is None or isinstance(stations, str):
        return () if on_axis is None else (antennas // on_axis,) * on_axis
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
