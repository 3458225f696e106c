"""Each user's channel, whether a file holds them apart, in a cell array or in one array."""

import contextlib
import dataclasses
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._inputs.axes import Axes, Names, grid_of_positions, without
from .._formats.entry import is_vector
from .._limits import Refusal
from .._selection import is_squeezed
from .._wording import by, listing
from . import axes, guesses
from .catalogue import Catalogue, Found, fold
from .layout import Batch, Misfit

_WIRETAP_NUMBERS = {"hb": 1, "hbob": 1, "he": 2, "heve": 2}


class Channels(NamedTuple):
    users: list[Found]
    numbers: list[int]  # by which the file knows them, and names their noise
    everyone: list[int]  # the numbers of all the users in the file
    names: Names | None = None  # if known, the arrays have been put in the library's order
    carriers: int | None = None
    sources: Mapping[str, Found] = {}  # the variables that they came from, by role

    @property
    def places(self) -> list[int]:
        """Where each user stands in a list of everyone."""
        return [self.everyone.index(k) for k in self.numbers]


def _is_list(a: np.ndarray) -> bool:
    return a.dtype == object and a.size > 0 and is_vector(a)


def _are_counts(a: np.ndarray) -> bool:
    return a.dtype.kind in "iuf" and is_vector(a) and bool(np.all((a >= 1) & (a == np.floor(a))))


def _cells(found: Found) -> list[Found]:
    return [Found(f"{found.label}{{{k + 1}}}", a) for k, a in enumerate(found.value.flat)]


def _number_in(label: str) -> int | None:
    """The user that a name such as H2, He, G{2}, H(:,:,2) or H[1] stands for."""
    name = label.partition("+")[0]
    if index := re.search(r"([({[])[:., ]*(\d+)[:., ]*[)}\]](?:\.\w+)*$", name):
        return int(index[2]) + (index[1] == "[")
    if numbered := re.fullmatch(r"[a-z](\d{1,3})(?:re|real|r)?", fold(name)):
        return int(numbered[1])
    return _WIRETAP_NUMBERS.get(fold(name))


@dataclasses.dataclass(frozen=True)
class ChannelReader:
    """Reads channels for a command.

    Attributes:
        given, picked, user_antennas: from --axes, --users and --user-antennas.
        advice: from ways to read the channels, a phrase that offers those that fit the file.
        link: "downlink" or "uplink".
        many: whether the command takes any number of users. Such a command shares power over the
            carriers, and refuses an array where the two-receiver commands guess and warn.
        is_pair: whether exactly two users are wanted.
    """

    file: Catalogue
    given: Axes | None
    picked: Sequence[int] | None
    user_antennas: Sequence[float] | str | None
    advice: Callable[[list[guesses.Option]], str]
    link: str
    many: bool
    is_pair: bool

    @property
    def names(self) -> Names | None:
        return None if self.given is None else self.given.names

    def _with_names(self, names: Names | None) -> "ChannelReader":
        return dataclasses.replace(self, given=None if names is None else Axes(names, ""))

    @property
    def _is_matlab(self) -> bool:
        return self.file.variables.is_matlab

    def _advice(self, found: Found, all_users: bool) -> str:
        options = guesses.options(found, all_users, self.link, self._is_matlab)
        if self.user_antennas is not None:
            return 'name its axes, as in --axes "rx tx carrier" or --axes "batch rx tx"'
        if all_users and self.many:
            options[:0] = guesses.stacked_options(found.value, self._antenna_counts(found.value))
        return self.advice(options)

    def _antenna_counts(self, a: np.ndarray) -> list[str]:
        """The variables that could hold each user's antennas: they add up to an axis of `a`."""
        names = []
        for name in self.file.scopes()[0]:
            with contextlib.suppress(Refusal):
                counts = self.file.peek(name)
                if _are_counts(counts) and 1 < counts.size < counts.sum() in a.shape:
                    names += [name] * (name not in self.file.candidates("weights"))
        return names

    def _unclear(self, found: Found, all_users: bool) -> Misfit:
        advice = self._advice(found, all_users)
        return Misfit(f"{guesses.describe(found)}, which can be read in several ways: {advice}")

    def _warn_of_guess(self, found: Found, reading: str, advice: str) -> None:
        self.file.warnings.append(
            f"{guesses.describe(found)}, and was read as {reading}; to be sure, {advice}"
        )

    def check_guesses(self, channels: Channels, batch: Batch) -> None:
        """Warn once if it was a guess which axes are antennas, and once of amplitudes in dB."""
        if in_db := [user.label for user in channels.users if guesses.may_be_decibels(user.value)]:
            self.file.warnings.append(
                f"{in_db[0]} is real and far from zero mean, so it looks like amplitudes in dB, "
                "with no phases. It was taken as a real channel; rates need the complex channel"
            )
        if self.given is not None or self.user_antennas or len(channels.names or ()) > 2:
            return
        for found, matrix in zip(channels.users, batch.matrix_shapes(), strict=False):
            a, in_parts = found.value, guesses.may_hold_parts(found.value)
            ndim = len(axes.cell_shape(a)) + a.flat[0].ndim if a.dtype == object else a.ndim
            reading = f"{'real ' * in_parts}{by(matrix)} (receive × transmit)"
            is_odd = guesses.is_odd_matrix(matrix, self.link) or is_squeezed(found.label)
            is_guess = ndim > 3 or in_parts or is_odd or (ndim == 3 and batch.is_unusual)
            if is_guess and channels.names is None:
                return self._warn_of_guess(found, reading, self._advice(found, all_users=False))
            if ndim == 2 and guesses.may_be_draws(matrix, self.link):
                draws = "draw rx" if self.link == "uplink" else "tx draw"
                advice = self.advice([guesses.Option(draws), guesses.Option("rx tx")])
                return self._warn_of_guess(found, reading, advice)

    def _place(self, found: Found, names: Names) -> tuple[np.ndarray, int | None]:
        core = ("carrier", "rx", "tx") if self.many and "carrier" in names else ("rx", "tx")
        return axes.by_user(self.file, found, names, core)

    def _place_apart(self, users: list[Found], names: Names) -> tuple[list[Found], int | None]:
        ndim = max(user.value.ndim for user in users)
        if "user" in names and (len(names) == ndim + 1 or "..." in names):
            names = without(names, "user")
        elif "user" in names and self.many:
            raise Misfit(
                f"{users[0].label} is one user's channel, so it has no axis user: call that axis "
                "batch, or take all the users from one variable with --var h=NAME"
            )
        names = tuple("batch" if name == "user" else name for name in names)
        antennas = tuple(name for name in names if name in ("rx", "tx"))
        placed, carriers = [], None
        for user in users:
            is_shared = user.value.ndim == len(antennas) < ndim and not self.many
            a, count = self._place(user, antennas if is_shared else names)
            placed.append(Found(user.label, a[0]))
            carriers = carriers or count
        return placed, carriers

    def _names_of_matrices(self, users: list[Found]) -> Names:
        """With no --axes, the many-user commands take only plain matrices or vectors."""
        if all(user.value.ndim == 1 and user.value.dtype != object for user in users):
            return ("rx",) if self.link == "uplink" else ("tx",)
        for user in users:
            a = user.value
            if a.dtype == object or a.ndim != 2 or guesses.is_odd_matrix(a.shape, self.link):
                raise self._unclear(user, all_users=False)
        return "rx", "tx"

    def _apart(self, users: list[Found], numbers: list[int], everyone: list[int]) -> Channels:
        names = self.names or (self._names_of_matrices(users) if self.many else None)
        if names is None:
            return Channels(users, numbers, everyone)
        placed, carriers = self._place_apart(users, names)
        return Channels(placed, numbers, everyone, names, carriers)

    def _pick(self, everyone: list[int], where: str, guessed: Found | None = None) -> list[int]:
        """The numbers of the users to serve. `guessed` is their variable, if it lacks --axes."""
        if self.picked is None:
            if not self.is_pair or len(everyone) == 2:
                return everyone
            hint = f"; if it was misread, {self._advice(guessed, True)}" if guessed else ""
            if len(everyone) < 2:
                raise Misfit(f"{where} holds one user, and two are needed{hint}")
            raise Misfit(
                f"{where} holds {len(everyone)} users: pick two, as in --users 1,2, or serve them "
                f"all with dcprox downlink{hint}"
            )
        if self.is_pair and len(self.picked) != 2:
            raise Misfit(f"--users must pick two users, not {len(self.picked)}")
        if absent := set(self.picked) - set(everyone):
            raise Misfit(
                f"--users: there is no user {min(absent)}; those of {where} are numbered "
                f"{listing(map(str, everyone))}"
            )
        if len(set(self.picked)) < len(self.picked):
            self.file.warnings.append("--users picks the same user twice")
        return list(self.picked)

    def _two_variables(self, roles: Sequence[str]) -> Channels:
        """Two receivers, each in a variable of its own."""
        users = [self.file.take(role) for role in roles]
        if users[0].label == users[1].label:
            self.file.warnings.append(f"{users[0].label} is given for both receivers")
        first, second = (_number_in(user.label) for user in users)
        numbers = [1, 2] if first is None or second is None or first == second else [first, second]
        known = [*numbers, *self.file.user_numbers()]
        everyone = list(range(min(1, *known), max(known) + 1))
        sources = dict(zip(roles, users, strict=True))
        return self._apart(users, numbers, everyone)._replace(sources=sources)

    def _numbered(self) -> Channels:
        """Users H1, H2 and so on."""
        everyone = self.file.user_numbers()
        if self.picked is None and everyone != list(range(min(everyone[0], 1), everyone[-1] + 1)):
            raise Misfit(
                f"the channels {listing(f'H{k}' for k in everyone)} are not numbered 1, 2, 3 and "
                "so on: pick the users with --users"
            )
        numbers = self._pick(everyone, "the file")
        sources = {f"h{k}": self.file.take(f"h{k}") for k in numbers}
        users = [sources[f"h{k}"] for k in numbers]
        return self._apart(users, numbers, everyone)._replace(sources=sources)

    def _lists_users(self, found: Found) -> bool:
        """Whether a cell array has a user in each cell, rather than an instance or a carrier."""
        a, names = found.value, self.names
        if not _is_list(a) or names is None or "..." in names:
            return _is_list(a)
        first = a.flat[0]
        cell_name = names[-1] if names[0] in ("rx", "tx") else names[0]
        if "user" in names and cell_name != "user" and len(names) == first.ndim + 1:
            self.file.warnings.append(
                f'the cells of {found.label} were taken for the axis "{cell_name}"; if each is a '
                "user, leave user out of --axes"
            )
            return False
        return len(without(names, "user")) in (first.ndim, np.squeeze(first).ndim)

    def _guessed_names(self, found: Found) -> Names:
        """The format's habit, where that is the only sound reading or a warning may do."""
        a = found.value
        if a.size == 1 and a.dtype != object:
            raise Misfit(f"{found.label} is one number: name the channels with --var h=NAME")
        if a.dtype == object or a.ndim not in ((3,) if self.many else (3, 4)):
            raise self._unclear(found, all_users=True)
        usual, other = (guesses.habit(a.ndim, m) for m in (self._is_matlab, not self._is_matlab))
        names = tuple(usual.split())
        sizes = dict(zip(names, a.shape, strict=True))
        oddness = [guesses.oddness(layout, a.shape, self.link) for layout in (usual, other)]
        # MATLAB's habit is not the library's order, so it counts only if that order is unlikely.
        is_contested = oddness[0] + self._is_matlab > oddness[1]
        is_suspect = (
            sizes["user"] > guesses.MOST_USERS
            or guesses.may_hold_parts(a)
            or guesses.is_odd_matrix((sizes["rx"], sizes["tx"]), self.link)
        )
        if self.many and (is_suspect or (is_contested and self._is_matlab)):
            raise self._unclear(found, all_users=True)
        if is_suspect or is_contested or a.ndim > 3:
            self._warn_of_guess(found, f'"{usual}"', self._advice(found, all_users=True))
        return names

    def _one_variable(self, found: Found) -> Channels:
        """All the users in one array or cell array."""
        if self.user_antennas is not None:
            return self._divided(found, self.user_antennas)
        if self._lists_users(found):
            cells = _cells(found)
            if self.many and len(cells) > guesses.MOST_USERS and not (self.names or self.picked):
                raise Misfit(
                    f"{guesses.describe(found)}, which could be users or instances: name the axes "
                    'of one cell, as in --axes "rx tx" for a user, or --axes "user tx" for an '
                    "instance"
                )
            everyone = list(range(1, len(cells) + 1))
            numbers = self._pick(everyone, found.label)
            inner = self._with_names(self.names and without(self.names, "user"))
            channels = inner._apart([cells[k - 1] for k in numbers], numbers, everyone)
            return channels._replace(sources={"h": found})
        names = self.names or self._guessed_names(found)
        a, carriers = self._place(found, names)
        return self._picked_from(a, found, names, carriers)

    def _divided(self, found: Found, given: Sequence[float] | str) -> Channels:
        """All the users in one array, with their antennas one after another along rx or tx."""
        counts = self.file.load(given).value if isinstance(given, str) else np.array(given)
        if self.names is None and (found.value.ndim != 2 or found.value.dtype == object):
            raise self._unclear(found, all_users=True)
        names, own = self.names or ("rx", "tx"), "tx" if self.link == "uplink" else "rx"
        if "user" in names:
            raise Misfit(f"--user-antennas divides the axis {own}, so leave user out of --axes")
        (a,), carriers = self._place(found, names)
        axis = -1 if own == "tx" else -2
        if not _are_counts(counts) or counts.sum() != a.shape[axis]:
            raise Misfit(
                f"--user-antennas must be whole numbers above 0 that add up to the {a.shape[axis]} "
                f"{own} antennas of {found.label}"
            )
        parts = np.split(a, np.cumsum(counts.astype(int))[:-1], axis)
        return self._picked_from(parts, found, names, carriers)

    def _picked_from(self, each: Any, found: Found, names: Names, carriers: int | None) -> Channels:
        everyone = list(range(1, len(each) + 1))
        numbers = self._pick(everyone, found.label, None if self.names else found)
        if self.given is not None:
            self.file.warnings += grid_of_positions(self.given, len(numbers), '--axes "{}"')
        users = [Found(f"user {k} of {found.label}", each[k - 1]) for k in numbers]
        return Channels(users, numbers, everyone, names, carriers, {"h": found})

    def read(self, roles: Sequence[str]) -> Channels:
        """The channels in `roles`: "h" for all the users, one for each of two, or none."""
        if roles == ("h",):
            return self._one_variable(self.file.take("h"))
        if self.user_antennas is not None:
            raise Misfit("--user-antennas divides one array H: name it with --var h=NAME")
        if self.many or (self.picked is not None and roles == ("h1", "h2")):
            return self._numbered()
        if self.picked is not None:
            raise Misfit("--users picks from H, or from H1, H2, H3 and so on")
        channels = self._two_variables(roles)
        others = [n for k in self.file.user_numbers() for n in self.file.candidates(f"h{k}")]
        if left_out := [name for name in others if not self.file.is_used(name)]:
            self.file.warnings.append(
                f"{listing(left_out)} is left out, since this command has two receivers: pick "
                "them with --users, or serve every user with dcprox downlink"
            )
        return channels

    def protected(self, found: Found, like: Channels) -> Channels:
        """Protected receivers, laid out like the users. One of them needs no axis of its own."""
        a, names = found.value, like.names
        reader = dataclasses.replace(
            self._with_names(names), picked=None, user_antennas=None, is_pair=False
        )
        named = without(names or (), "...")
        if _is_list(a) or ("user" in named and a.ndim >= len(named)):
            return reader._one_variable(found)
        if self.names is None and a.ndim == 3 and all(u.value.ndim == 2 for u in like.users):
            return reader._with_names(None)._one_variable(found)
        return reader._apart([found], [1], [1])
