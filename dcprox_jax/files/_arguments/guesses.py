"""Reading channels without --axes: the likely order of axes, and when to warn or to refuse.

A "station" is the base station, whose antennas are tx in the downlink and rx in the uplink. A
"terminal" is a user, whose antennas are the others.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dcprox_jax._inputs.axes import PARTS, Names

from .._formats.entry import is_vector
from .._selection import is_squeezed
from .._wording import dims
from .axes import cell_shape
from .catalogue import SPELLINGS, Catalogue, Labelled
from .layout import Batch, ShapeError
from .noise_names import classify

# Sizes past which an axis is more likely a batch than what it would otherwise be.
MOST_USERS, _MOST_TERMINAL_ANTENNAS, _MOST_STATION_ANTENNAS, _WIDEST_RATIO = 32, 8, 64, 32
_FEWEST_FOR_A_MEAN = 32  # entries, below which a mean of zero cannot be told from another
_LEAST_DB, _MOST_DB = 3, 200  # the size of a plausible mean amplitude in dB

# Orders of axes by their number: NumPy's usual one, then MATLAB's, then others.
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
_STACKED = {  # the users' antennas follow one another along one axis
    2: ["rx tx"],
    3: ["rx tx carrier", "rx tx batch", "batch rx tx"],
    4: ["rx tx carrier batch", "batch carrier rx tx"],
}


class Option(NamedTuple):
    """A way to read the channels, which prints as its flags."""

    axes: str
    counts: str | None = None  # the variable for --user-antennas

    def __str__(self) -> str:
        return f'--axes "{self.axes}"' + f" --user-antennas {self.counts}" * bool(self.counts)


def _first_cell(a: np.ndarray) -> np.ndarray:
    return a.flat[0] if a.dtype == object and a.size else a


def describe(found: Labelled) -> str:
    label, a = found
    if a.dtype == object:
        return f"{label} is a {dims(a.shape)} cell array of {dims(_first_cell(a).shape)} arrays"
    return f"{label} is {dims(a.shape) or 'one number'}"


def are_counts(a: np.ndarray) -> bool:
    return a.dtype.kind in "iuf" and is_vector(a) and bool(np.all((a >= 1) & (a == np.floor(a))))


def _may_hold_parts(a: np.ndarray) -> bool:
    a = _first_cell(a)
    return a.ndim > 2 and a.shape[-1] == 2 and not np.iscomplexobj(a)


@np.errstate(all="ignore")
def _may_be_decibels(a: np.ndarray) -> bool:
    """Channel entries have a mean near 0. Amplitudes in dB are real, and lie well to one side."""
    if a.dtype.kind not in "iuf" or a.size < _FEWEST_FOR_A_MEAN:
        return False
    finite = a[np.isfinite(a)]  # an amplitude of 0 is −inf dB
    mean = abs(finite.sum(dtype=float) / finite.size)
    return bool(_LEAST_DB < mean < _MOST_DB and 1 < finite.std(dtype=float) < mean)


@dataclasses.dataclass(frozen=True)
class Guesser:
    """The guesses for one file.

    Attributes:
        many: whether the command takes any number of users. Such a command refuses an array where
            those of two receivers guess and warn.
        advice: from options, a phrase that offers those that fit the file.
    """

    file: Catalogue
    link: str
    many: bool
    advice: Callable[[list[Option]], str]

    @property
    def ends(self) -> Names:
        """The axes of the station's antennas and of a terminal's."""
        return ("rx", "tx") if self.link == "uplink" else ("tx", "rx")

    def _antennas(self, order: str, shape: Sequence[int]) -> list[int]:
        sizes = dict(zip(order.split(), shape, strict=False))
        return [sizes.get(name, 1) for name in (*self.ends, "user")]

    def _unusual_sizes(self, order: str, shape: Sequence[int]) -> int:
        """How many sizes would be unusual for a wireless system, if the axes had this order."""
        station, terminal, users = self._antennas(order, shape)
        too_large = terminal > _MOST_TERMINAL_ANTENNAS, station > _MOST_STATION_ANTENNAS
        return sum((users > MOST_USERS, terminal > station, *too_large))

    def _is_unusual_matrix(self, shape: Sequence[int], order: str = "rx tx") -> bool:
        """Whether each channel looks like a transposed vector, or like a batch of vectors."""
        station, terminal, _ = self._antennas(order, shape)
        return (
            station == 1 < terminal
            or terminal > max(_MOST_TERMINAL_ANTENNAS, 2 * station)
            or (terminal > 1 and station > max(_MOST_STATION_ANTENNAS, _WIDEST_RATIO * terminal))
        )

    def _orders(self, shape: Sequence[int], all_users: bool) -> list[str]:
        table, core = (_ALL_USERS, "user rx tx") if all_users else (_ONE_USER, "rx tx")
        ends = dict(zip(("station", "terminal"), self.ends, strict=True))
        general = [f"... {core}", f"{core} ..."]
        orders = [text.format(**ends) for text in table.get(len(shape), general)]
        orders.sort(key=lambda text: self.file.is_matlab != text.startswith(("rx", "tx")))
        formats_own = orders[0]
        orders.sort(key=lambda text: self._unusual_sizes(text, shape))
        return list(dict.fromkeys([orders[0], formats_own, *orders, *general]))

    def options(self, found: Labelled, all_users: bool) -> list[Option]:
        """Ways to read a variable, the likeliest first. They have not been tried on the file."""
        a, outer = _first_cell(found.value), ""
        if found.value.dtype == object and all_users:
            outer, all_users = "user " + "batch " * (len(cell_shape(found.value)) - 1), False
        orders = self._orders(a.shape, all_users)
        if _may_hold_parts(a):
            orders.insert(0, f"{self._orders(a.shape[:-1], all_users)[0]} {PARTS}")
        return [Option(outer + order) for order in orders]

    def unclear(self, found: Labelled, all_users: bool, is_stacked: bool = False) -> ShapeError:
        """The error for an array whose axes must be named. It has --user-antennas if stacked."""
        counts: list[str | None] = [None] * is_stacked
        known = [name for role in SPELLINGS for name in self.file.candidates(role)]
        for name in self.file.scopes()[0] if all_users and not is_stacked else ():
            with contextlib.suppress(ValueError):  # a variable that is not needed may be unreadable
                a = self.file.peek(name)
                if are_counts(a) and 1 < a.size < a.sum() and a.sum() in found.value.shape:
                    counts += [name] * (name not in known and classify(name) is None)
        options = [Option(order, n) for n in counts for order in _STACKED.get(found.value.ndim, [])]
        advice = self.advice(options + self.options(found, all_users))
        return ShapeError(f"{describe(found)}, which can be read in several ways: {advice}")

    def _warn(self, found: Labelled, reading: str, options: list[Option]) -> None:
        warning = (
            f"{describe(found)}, and was read as {reading}; to be sure, {self.advice(options)}"
        )
        self.file.warnings.append(warning)

    def names_for_all_users(self, found: Labelled) -> Names:
        """The format's usual order. If another is plausible too, there is a warning or an error."""
        a, is_matlab = found.value, self.file.is_matlab
        if a.size == 1 and a.dtype != object:
            raise ShapeError(f"{found.label} is one number: name the channels with --var h=NAME")
        if a.dtype == object or a.ndim not in ((3,) if self.many else (3, 4)):
            raise self.unclear(found, all_users=True)
        usual, other = _ALL_USERS[a.ndim][is_matlab], _ALL_USERS[a.ndim][not is_matlab]
        # MATLAB's order is not the library's, so it is trusted only if that one is less plausible.
        margin = self._unusual_sizes(other, a.shape) - self._unusual_sizes(usual, a.shape)
        other_is_plausible = margin < is_matlab
        users = self._antennas(usual, a.shape)[-1]
        is_odd = users > MOST_USERS or _may_hold_parts(a) or self._is_unusual_matrix(a.shape, usual)
        if self.many and (is_odd or (other_is_plausible and is_matlab)):
            raise self.unclear(found, all_users=True)
        if is_odd or other_is_plausible or a.ndim > 3:
            self._warn(found, f'"{usual}"', self.options(found, all_users=True))
        return tuple(usual.split())

    def names_for_each_user(self, users: list[Labelled]) -> Names:
        """The many-user commands take only plain matrices or vectors."""
        if all(user.value.ndim == 1 and user.value.dtype != object for user in users):
            return self.ends[:1]
        for user in users:
            a = user.value
            if a.dtype == object or a.ndim != 2 or self._is_unusual_matrix(a.shape):
                raise self.unclear(user, all_users=False)
        return "rx", "tx"

    def check_matrices(self, users: list[Labelled], batch: Batch) -> None:
        """Warn once if, in the variables of single users, the antennas may be on other axes."""
        for found, matrix in zip(users, batch.matrix_shapes(), strict=False):
            a, in_parts = found.value, _may_hold_parts(found.value)
            ndim = len(cell_shape(a)) + a.flat[0].ndim if a.dtype == object else a.ndim
            reading = f"{'real ' * in_parts}{dims(matrix)} (receive × transmit)"
            is_odd = in_parts or self._is_unusual_matrix(matrix) or is_squeezed(found.label)
            if not self.many and (is_odd or ndim > 3 or (ndim == 3 and batch.is_unusual)):
                return self._warn(found, reading, self.options(found, all_users=False))
            # Arrays have 8, 12 or 64 antennas, and simulations have 10, 20 or 50 draws.
            station, terminal, _ = self._antennas("rx tx", matrix)
            if ndim == 2 and terminal > 1 and station > max(5, 2 * terminal) and station % 5 == 0:
                draws = "draw rx" if self.link == "uplink" else "tx draw"
                return self._warn(found, reading, [Option(draws), Option("rx tx")])

    def check_values(self, users: list[Labelled]) -> None:
        if label := next((label for label, a in users if _may_be_decibels(a)), None):
            self.file.warnings.append(
                f"{label} is real and far from zero mean, so it looks like amplitudes in dB, with "
                "no phases. It was taken as a real channel; rates need the complex channel"
            )
