"""Several stations: each one's antennas, and which users it serves."""

from collections.abc import Sequence

import numpy as np

from .._formats.entry import is_vector
from .._wording import dims
from .catalogue import Catalogue, Labelled
from .channels import Channels
from .guesses import are_counts
from .layout import Argument, ShapeError


def antenna_counts(
    file: Catalogue, given: Sequence[float] | str | None, channels: Channels
) -> tuple[int, ...]:
    """From the stations' axis, or from --stations: numbers, or a variable that holds them."""
    antennas, on_axis = channels.users[0].value.shape[-1], channels.lengths.stations
    names_axis = isinstance(given, str) and given.lower() in (channels.names or ())
    if on_axis is not None and (given is None or names_axis):
        return (antennas // on_axis,) * on_axis
    if given is None:
        return ()
    if isinstance(given, str) and given.isidentifier() and given not in file.variables.holds:
        raise ShapeError(
            f"--stations {given} is neither a variable nor a word in --axes. Name the axis that "
            'holds the stations, as in --axes "user bs rx tx" --stations bs'
        )
    counts = file.load(given).value if isinstance(given, str) else np.array(given)
    if not are_counts(counts) or counts.sum() != antennas:
        raise ShapeError(
            "--stations must name an axis, or give each station's antennas: whole numbers above 0 "
            f"that add up to the {antennas} transmit antennas"
        )
    return tuple(counts.astype(int).ravel().tolist())


def _first_index(file: Catalogue, found: Labelled, stations: int) -> int:
    """Whether the stations' numbers in `found` count from 0 or from 1."""
    label, a = found
    firsts = [1] if "serving" in file.given else [int(file.is_matlab), int(not file.is_matlab)]
    fitting = [first for first in firsts if np.isin(a, np.arange(stations) + first).all()]
    if not fitting:
        raise ShapeError(
            f"{label} must hold each user's station, from 1 to {stations}, or be a table of zeros "
            "and ones"
        )
    if len(fitting) > 1:
        file.warnings.append(
            f"the stations in {label} were counted from {fitting[0]}, though they could count from "
            f"{fitting[1]}; a table of users by stations would leave no doubt"
        )
    return fitting[0]


def serving(file: Catalogue, found: Labelled, channels: Channels, stations: int) -> Argument:
    """A table of users by stations, from such a table or from each user's one station."""
    label, a = found
    users, in_file = len(channels.users), len(channels.in_file)
    if a.dtype == object or a.size == 0:
        raise ShapeError(f"{label} must be an array of numbers")
    is_table = a.dtype == bool or (not is_vector(a) and np.isin(a, (0, 1)).all())
    if not is_table:
        is_for_picked = "serving" in file.given and a.size == users
        if not is_vector(a) or not (is_for_picked or a.size == in_file):
            raise ShapeError(
                f"{label} is {dims(a.shape)}, but must hold a station for each of the {in_file} "
                "users; for a batch, save a table of zeros and ones, users by stations"
            )
        table = a.reshape(-1, 1) == np.arange(stations) + _first_index(file, found, stations)
        table = table if is_for_picked else table[channels.indices]
        return Argument(Labelled(label, table), (users, stations), is_batch_first=True)
    fits_first, fits_last = (ends == (in_file, stations) for ends in (a.shape[-2:], a.shape[:2]))
    if not (fits_first or fits_last):
        raise ShapeError(
            f"{label} is {dims(a.shape)}, but a table of users by stations is "
            f"{dims((in_file, stations))}"
        )
    if channels.numbers != channels.in_file:
        is_last = fits_last and (file.is_matlab or not fits_first)
        a = np.take(a, channels.indices, axis=0 if is_last else -2)
    return Argument(Labelled(label, a), (users, stations))
