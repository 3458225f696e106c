"""When an array's shape leaves its meaning open, and which --axes is then likely."""

from typing import NamedTuple

import numpy as np

from ..._inputs.axes import PARTS
from .._wording import by
from .axes import cell_shape
from .catalogue import Found

# Sizes past which an axis is more likely a batch than what it would otherwise be.
MOST_USERS = 32
_MOST_TERMINAL_ANTENNAS = 8
_MOST_STATION_ANTENNAS = 64
_WIDEST_RATIO = 32
_FEWEST_FOR_A_MEAN = 32  # entries, below which a mean of zero cannot be told from another
_DB_RANGE = 3, 200  # of the size of a mean amplitude in dB

# Layouts by their number of axes, the most common first. The base station's antennas are tx in the
# downlink and rx in the uplink, and a terminal's are the others.
_ALL_USERS = {
    1: ["{station}"],
    2: ["user {station}", "{station} user"],
    3: ["user rx tx", "rx tx user", "batch user {station}"],
    4: ["batch user rx tx", "rx tx user batch", "user rx tx carrier"],
    5: ["batch carrier user rx tx", "rx tx user carrier batch", "batch user rx tx carrier"],
    6: ["sionna"],
    7: ["sionna"],
}
_ONE_USER = {
    2: ["rx tx", "{station} {terminal}", "batch {station}", "{station} batch"],
    3: ["batch rx tx", "rx tx batch"],
    4: ["batch rx tx carrier", "rx tx carrier batch", "batch carrier rx tx"],
    7: ["sionna"],
}
# For an array in which the users' antennas follow one another along one axis.
_STACKED = {
    2: ["rx tx"],
    3: ["rx tx carrier", "rx tx batch", "batch rx tx"],
    4: ["rx tx carrier batch", "batch carrier rx tx"],
}


class Option(NamedTuple):
    """A way to read the channels, which prints as its flags."""

    axes: str
    user_antennas: str | None = None

    def __str__(self) -> str:
        counts = f" --user-antennas {self.user_antennas}" if self.user_antennas else ""
        return f'--axes "{self.axes}"{counts}'


def _ends(link: str) -> dict[str, str]:
    station, terminal = ("rx", "tx") if link == "uplink" else ("tx", "rx")
    return {"station": station, "terminal": terminal}


def _contents(a: np.ndarray) -> np.ndarray:
    return a.flat[0] if a.dtype == object and a.size else a


def describe(found: Found) -> str:
    a = found.value
    if a.dtype == object:
        return f"{found.label} is a {by(a.shape)} cell array of {by(_contents(a).shape)} arrays"
    return f"{found.label} is {by(a.shape) or 'one number'}"


def may_hold_parts(a: np.ndarray) -> bool:
    a = _contents(a)
    return a.ndim > 2 and a.shape[-1] == 2 and not np.iscomplexobj(a)


def may_be_decibels(a: np.ndarray) -> bool:
    """Channel entries have a mean near 0. Amplitudes in dB are real, and lie well to one side."""
    if a.dtype.kind not in "iuf" or a.size < _FEWEST_FOR_A_MEAN:
        return False
    with np.errstate(all="ignore"):
        finite = a[np.isfinite(a)] if np.isinf(a).any() else a  # an amplitude of 0 is −inf dB
        mean = abs(finite.sum(dtype=float) / finite.size)
        return bool(_DB_RANGE[0] < mean < _DB_RANGE[1] and 1 < finite.std(dtype=float) < mean)


def may_be_draws(shape: tuple[int, ...], link: str) -> bool:
    """Whether a station's antennas, such as 20 or 50, are more likely a round number of draws."""
    station, terminal = shape if link == "uplink" else shape[::-1]
    return terminal > 1 and station > 2 * terminal and station > 5 and station % 5 == 0


def oddness(layout: str, shape: tuple[int, ...], link: str) -> int:
    """How many sizes would be unusual for a wireless system, if `shape` had this layout."""
    sizes = dict(zip(layout.split(), shape, strict=False))
    station, terminal = (sizes.get(name, 1) for name in _ends(link).values())
    return (
        (sizes.get("user", 1) > MOST_USERS)
        + (terminal > station)
        + (terminal > _MOST_TERMINAL_ANTENNAS)
        + (station > _MOST_STATION_ANTENNAS)
    )


def is_odd_matrix(shape: tuple[int, ...], link: str) -> bool:
    """Whether a receive × transmit channel looks like a column, or like a batch of vectors."""
    station, terminal = shape if link == "uplink" else shape[::-1]
    return (
        station == 1 < terminal
        or terminal > max(_MOST_TERMINAL_ANTENNAS, 2 * station)
        or (terminal > 1 and station > max(_MOST_STATION_ANTENNAS, _WIDEST_RATIO * terminal))
    )


def habit(ndim: int, is_matlab: bool) -> str:
    """How this format usually lays out all users in three or four axes."""
    return _ALL_USERS[ndim][is_matlab]


def _ranked(shape: tuple[int, ...], all_users: bool, link: str, is_matlab: bool) -> list[str]:
    table, core = (_ALL_USERS, "user rx tx") if all_users else (_ONE_USER, "rx tx")
    layouts = [text.format(**_ends(link)) for text in table.get(len(shape), [])]
    layouts = layouts or [f"... {core}", f"{core} ..."]
    layouts.sort(key=lambda text: is_matlab != text.startswith(("rx", "tx")))
    usual = layouts[0]
    layouts.sort(key=lambda text: oddness(text, shape, link))
    # The format's own habit is always worth a mention.
    return list(dict.fromkeys([layouts[0], usual, *layouts, f"... {core}", f"{core} ..."]))


def options(found: Found, all_users: bool, link: str, is_matlab: bool) -> list[Option]:
    """Ways to read a variable, the likeliest first. They have not been tried on the file."""
    a, outer = _contents(found.value), ""
    if found.value.dtype == object and all_users:
        outer, all_users = "user " + "batch " * (len(cell_shape(found.value)) - 1), False
    layouts = _ranked(a.shape, all_users, link, is_matlab)
    if may_hold_parts(a):
        layouts.insert(0, f"{_ranked(a.shape[:-1], all_users, link, is_matlab)[0]} {PARTS}")
    return [Option(outer + layout) for layout in layouts]


def stacked_options(a: np.ndarray, counts: list[str]) -> list[Option]:
    return [Option(layout, name) for name in counts for layout in _STACKED.get(a.ndim, [])]
