"""What --axes says of an array, and the array with its axes in the library's order."""

import difflib
from collections.abc import Sequence

import numpy as np

from ..._capacity.layout import LAYOUTS, STATION
from .._formats.entry import as_complex, is_vector
from .._wording import by
from .catalogue import Found
from .layout import Misfit, stacked

Names = tuple[str, ...]

PARTS = "reim"
_ROLES = ("user", "rx", "tx", "carrier", PARTS)
_OTHER_WORDS_FOR_PARTS = ("re_im", "real_imag", "realimag", "ri", "iq", "part", "parts", "complex")
_LOOK_ALIKES = {
    **{role: role for role in _ROLES},
    **dict.fromkeys(("ue", "receiver"), "user"),
    **dict.fromkeys(("subcarrier", "frequency", "freq", "sc", "tone"), "carrier"),
    **dict.fromkeys(("nr", "nrx", "rx_ant", "receive"), "rx"),
    **dict.fromkeys(("nt", "ntx", "tx_ant", "transmit"), "tx"),
}
_LIKENESS = 0.8


def parse(text: str, link: str) -> Names:
    words = text.lower().replace(",", " ").replace("…", "...").split()
    if words and words[0] in LAYOUTS:
        words[:1] = LAYOUTS[words[0]][link]
    names = tuple(PARTS if word in _OTHER_WORDS_FOR_PARTS else word for word in words)
    for name in (*_ROLES, "..."):
        if names.count(name) > 1:
            raise ValueError(f'--axes "{text}" names {name} twice')
    if not {"user", "rx", "tx"} & set(names):
        raise ValueError(
            f'--axes "{text}" names none of user, rx and tx: write it as in "batch user rx tx", '
            f"or give one of {', '.join(LAYOUTS)}"
        )
    return names


def misspellings(names: Names) -> list[str]:
    """Any unknown word makes a batch axis, so one that resembles a role deserves a warning."""
    found = []
    for name in (name for name in names if name not in _ROLES):
        close = difflib.get_close_matches(name, _LOOK_ALIKES, 1, _LIKENESS)
        if close and (role := _LOOK_ALIKES[close[0]]) not in names:
            found.append(f'--axes takes "{name}" for a batch axis; did you mean "{role}"?')
    return found


def without(names: Names, name: str) -> Names:
    return tuple(other for other in names if other != name)


def cell_axes(cells: np.ndarray) -> tuple[int, ...]:
    return (cells.size,) if is_vector(cells) else cells.shape


def _fitted(found: Found, names: Names, is_matlab: bool) -> tuple[np.ndarray, Names]:
    """The array and its names, one for each axis."""
    a, given = found.value, names
    if a.size == 0:
        raise Misfit(f"{found.label} is empty")
    if a.dtype == object:
        outer, inner = range(len(cell_axes(a))), a.flat[0].shape
        a = stacked(found).reshape(cell_axes(a) + inner)
        if len(names) == len(inner) and "..." not in names:
            names = ("batch",) * len(outer) + names
        elif names[0] in ("rx", "tx"):  # cells are never antennas, so theirs are the last names
            a = np.moveaxis(a, outer, range(-len(outer), 0))
    if "..." in names:
        at = names.index("...")
        names = names[:at] + ("batch",) * (a.ndim - len(names) + 1) + names[at + 1 :]
    elif a.ndim > len(names) == np.squeeze(a).ndim:
        a = np.squeeze(a)
    if is_matlab and not {"rx", "tx", PARTS} & set(names[a.ndim :]):
        a = a.reshape(a.shape + (1,) * (len(names) - a.ndim))  # MATLAB drops these axes
    if a.ndim != len(names):
        raise Misfit(
            f"{found.label} is {by(a.shape) or 'one number'}, with {a.ndim} axes, but --axes names "
            f"{len(names)}: {' '.join(given).replace(STATION, 'station')}"
        )
    return a, names


def _dropped(label: str, a: np.ndarray, names: Names) -> tuple[np.ndarray, Names]:
    """Without the axis of real and imaginary parts, or that of the one base station."""
    if PARTS in names:
        at = names.index(PARTS)
        if a.shape[at] != 2 or np.iscomplexobj(a):
            raise Misfit(
                f"{label} is a {by(a.shape)} array of {a.dtype}, but the axis {PARTS} needs real "
                "numbers and length 2"
            )
        a, names = as_complex(*np.moveaxis(a, at, 0)), without(names, PARTS)
    if STATION in names:
        at = names.index(STATION)
        if a.shape[at] != 1:
            raise Misfit(
                f"{label} is {by(a.shape)}, which for Sionna means {a.shape[at]} base stations: "
                f"keep one, as in --var h={label}[{':,' * at}0:1]"
            )
        a, names = np.squeeze(a, at), without(names, STATION)
    return a, names


def place(
    found: Found, names: Names, core: Sequence[str], is_matlab: bool
) -> tuple[np.ndarray, int | None]:
    """The array with axes (user, batch..., *core), and its number of carriers if they are named.

    A role that is not named has length one.
    """
    a, names = _dropped(found.label, *_fitted(found, names, is_matlab))
    carriers = a.shape[names.index("carrier")] if "carrier" in names else None
    absent = tuple(name for name in ("user", *core) if name not in names)
    a, names = a.reshape(a.shape + (1,) * len(absent)), names + absent
    ends = [0, *range(-len(core), 0)]
    return np.moveaxis(a, [names.index(name) for name in ("user", *core)], ends), carriers
