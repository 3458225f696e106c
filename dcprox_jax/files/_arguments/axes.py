"""Applying --axes to a variable of a file, which may be a cell array or lack MATLAB's last axes."""

from typing import NamedTuple

import numpy as np

from dcprox_jax._inputs.axes import PARTS, STATION, Names, expanded, in_standard_order, without

from .._formats.entry import as_complex, is_vector
from .._wording import dims
from .catalogue import Catalogue, Labelled
from .layout import ShapeError, stacked


class Lengths(NamedTuple):
    """Of the axes that a channel has only if --axes names them."""

    carriers: int | None = None
    stations: int | None = None


def cell_shape(cells: np.ndarray) -> tuple[int, ...]:
    return (cells.size,) if is_vector(cells) else cells.shape


def batch_side(names: Names) -> str | None:
    """Whether the batch axes come "first" or "last", relative to the antennas, if there are any."""
    order = [name in ("rx", "tx") for name in names if name not in ("user", PARTS, STATION)]
    return None if all(order) else "last" if order[0] else "first"


def _one_name_per_axis(
    file: Catalogue, found: Labelled, given: Names, takes_several: bool
) -> tuple[np.ndarray, Names]:
    a, names, is_matlab = found.value, given, file.is_matlab
    if a.size == 0:
        raise ShapeError(f"{found.label} is empty")
    if a.dtype == object:
        outer, inner = range(len(cell_shape(a))), a.flat[0].shape
        a = stacked(found).reshape(cell_shape(a) + inner)
        if len(names) == len(inner) and "..." not in names:
            names = ("batch",) * len(outer) + names
        elif names[0] in ("rx", "tx"):  # cells are never antennas, so theirs are the last names
            a = np.moveaxis(a, outer, range(-len(outer), 0))
    if "..." not in names and a.ndim > len(names) == np.squeeze(a).ndim:
        a = np.squeeze(a)
    # MATLAB drops trailing axes of length one, so Sionna's six axes may be seven with one carrier.
    if not (is_matlab and STATION in names[: a.ndim] and a.shape[names.index(STATION)] == 1):
        names = expanded(names, a.ndim)
    elif (short := expanded(names, a.ndim)) != names and (
        (count := a.shape[short.index(STATION)]) == 1 or takes_several
    ):
        file.warnings.append(
            f"{found.label} was read with a batch axis and one carrier; if it is from Sionna RT, "
            f'give --axes "{" ".join(short).replace(STATION, "station")}"'
            + " --stations station"
            * (count > 1)
        )
    if is_matlab and not {"rx", "tx", PARTS} & set(names[a.ndim :]):
        a = a.reshape(a.shape + (1,) * (len(names) - a.ndim))
    if a.ndim != len(names):
        raise ShapeError(
            f"{found.label} is {dims(a.shape) or 'one number'}, with {a.ndim} axes, but --axes "
            f"names {len(names)}: {' '.join(given).replace(STATION, 'station')}"
        )
    return a, names


def by_user(
    file: Catalogue, found: Labelled, names: Names, roles: Names, station_axis: str | None = None
) -> tuple[np.ndarray, Lengths]:
    """The array with the axes (user, batch..., *roles). Stations follow each other along tx.

    `station_axis` is the name of the axis that may hold several of them.
    """
    label, given = found.label, names
    a, names = _one_name_per_axis(file, found, names, bool(station_axis))
    has_several = STATION in names and a.shape[at := names.index(STATION)] != 1
    if has_several and station_axis == STATION and file.is_matlab and len(names) < len(given):
        file.warnings.append(
            f"{label} was read as Sionna RT's six axes; if it has a batch axis and one carrier, "
            'give --axes "batch user rx bs tx symbol" --stations bs'
        )
    if has_several and station_axis != STATION:
        raise ShapeError(
            f"{label} is {dims(a.shape)}, which for Sionna means {a.shape[at]} base stations: "
            f"keep one, as in --var h={label}[{':,' * at}0:1]"
        )
    if PARTS in names:
        at = names.index(PARTS)
        if a.shape[at] != 2 or np.iscomplexobj(a):
            raise ShapeError(
                f"{label} is a {dims(a.shape)} array of {a.dtype}, but the axis {PARTS} needs real "
                "numbers and length 2"
            )
        a, names = as_complex(*np.moveaxis(a, at, 0)), without(names, PARTS)
    elif STATION in names and (names[0], len(a)) == ("batch", 2) and not np.iscomplexobj(a):
        file.warnings.append(
            f"{label} was read as two real channels; if it holds the real and imaginary parts, "
            f'give --axes "{PARTS} sionna"'
        )
    by_name = dict(zip(names, a.shape, strict=True))
    lengths = Lengths(by_name.get("carrier"), by_name.get(station_axis or ""))
    names = tuple(STATION if name == station_axis else name for name in names)
    return np.moveaxis(in_standard_order(a, names, ("user", *roles)), -1 - len(roles), 0), lengths
