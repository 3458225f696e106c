"""Each user's channel, whether a file holds them apart, in a cell array or in one array."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dcprox_jax._inputs.axes import Axes, Names, grid_of_positions, without

from .._formats.entry import is_vector
from .._wording import listing
from . import axes, guesses
from .axes import Lengths
from .catalogue import Catalogue, Labelled, normalised
from .layout import ShapeError

_WIRETAP_NUMBERS = {"hb": 1, "hbob": 1, "he": 2, "heve": 2}


class Channels(NamedTuple):
    users: list[Labelled]
    numbers: list[int]  # of those users, as in H2, by which the file also names their noise
    in_file: list[int]  # the numbers of all the users in the file
    names: Names | None = None  # if known, the arrays are (batch..., carrier if shared, rx, tx)
    lengths: Lengths = Lengths()
    sources: Mapping[str, Labelled] = {}  # the variables that they came from, by role

    @property
    def indices(self) -> list[int]:
        """Each user's index among all the users in the file."""
        return [self.in_file.index(k) for k in self.numbers]


def _is_list(a: np.ndarray) -> bool:
    return a.dtype == object and a.size > 0 and is_vector(a)


def _number_in(label: str) -> int | None:
    """The user that a name such as H2, He, G{2}, H(:,:,2) or H[1] stands for."""
    name = label.partition("+")[0]
    if index := re.search(r"([({[])[:., ]*(\d+)[:., ]*[)}\]](?:\.\w+)*$", name):
        return int(index[2]) + (index[1] == "[")
    if numbered := re.fullmatch(r"[a-z](\d{1,3})(?:re|real|r)?", normalised(name)):
        return int(numbered[1])
    return _WIRETAP_NUMBERS.get(normalised(name))


@dataclasses.dataclass(frozen=True)
class ChannelReader:
    """`given`, `picked` and `user_antennas` are from --axes, --users and --user-antennas."""

    file: Catalogue
    guesser: guesses.Guesser
    given: Axes | None
    picked: Sequence[int] | None
    user_antennas: Sequence[float] | str | None
    is_pair: bool  # whether exactly two users are wanted
    station_axis: str | None = None  # the name of the axis that may hold several stations

    @property
    def names(self) -> Names | None:
        return None if self.given is None else self.given.names

    def _with_names(self, names: Names | None, **changes: Any) -> "ChannelReader":
        return dataclasses.replace(
            self, given=None if names is None else Axes(names, ""), **changes
        )

    def _reordered(self, found: Labelled, names: Names) -> tuple[np.ndarray, Lengths]:
        core = ("carrier", "rx", "tx") if self.guesser.many and "carrier" in names else ("rx", "tx")
        return axes.by_user(self.file, found, names, core, self.station_axis)

    def _separate(self, users: list[Labelled], numbers: list[int], in_file: list[int]) -> Channels:
        """Users that each have a variable or a cell of their own."""
        if self.names is None and not self.guesser.many:
            return Channels(users, numbers, in_file)  # `layout.arrange` finds their batch axes
        names = given = self.names or self.guesser.names_for_each_user(users)
        ndim = max(user.value.ndim for user in users)
        if "user" in names and (len(names) == ndim + 1 or "..." in names):
            names = without(names, "user")
        elif "user" in names and self.guesser.many:
            raise ShapeError(
                f"{users[0].label} is one user's channel, so it has no axis user: call that axis "
                "batch, or take all the users from one variable with --var h=NAME"
            )
        names = tuple("batch" if name == "user" else name for name in names)
        antennas = tuple(name for name in names if name in ("rx", "tx"))
        reordered, lengths = [], []
        for user in users:
            # A plain matrix beside the other receiver's batch serves every instance.
            is_shared = user.value.ndim == len(antennas) < ndim and not self.guesser.many
            a, own = self._reordered(user, antennas if is_shared else names)
            reordered.append(Labelled(user.label, a[0]))
            lengths += [own] * (not is_shared)
        if len({own.stations for own in lengths}) > 1:
            raise ShapeError("the users' channels differ in the number of stations")
        return Channels(reordered, numbers, in_file, given, lengths[0])

    def _pick(self, in_file: list[int], where: str, guessed: Labelled | None = None) -> list[int]:
        """The numbers of the users to serve. `guessed` is their variable, if it lacks --axes."""
        if self.picked is None:
            if not self.is_pair or len(in_file) == 2:
                return in_file
            advice = guessed and self.guesser.advice(self.guesser.options(guessed, all_users=True))
            hint = f"; if it was misread, {advice}" if advice else ""
            if len(in_file) < 2:
                raise ShapeError(f"{where} holds one user, and two are needed{hint}")
            raise ShapeError(
                f"{where} holds {len(in_file)} users: pick two, as in --users 1,2, or serve them "
                f"all with dcprox downlink{hint}"
            )
        if self.is_pair and len(self.picked) != 2:
            raise ShapeError(f"--users must pick two users, not {len(self.picked)}")
        if absent := set(self.picked) - set(in_file):
            raise ShapeError(
                f"--users: there is no user {min(absent)}; those of {where} are numbered "
                f"{listing(map(str, in_file))}"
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
        in_file = list(range(min(1, *known), max(known) + 1))
        sources = dict(zip(roles, users, strict=True))
        return self._separate(users, numbers, in_file)._replace(sources=sources)

    def _numbered(self) -> Channels:
        """Users H1, H2 and so on."""
        in_file = self.file.user_numbers()
        if self.picked is None and in_file != list(range(min(in_file[0], 1), in_file[-1] + 1)):
            raise ShapeError(
                f"the channels {listing(f'H{k}' for k in in_file)} are not numbered 1, 2, 3 and "
                "so on: pick the users with --users"
            )
        numbers = self._pick(in_file, "the file")
        sources = {f"h{k}": self.file.take(f"h{k}") for k in numbers}
        users = [sources[f"h{k}"] for k in numbers]
        return self._separate(users, numbers, in_file)._replace(sources=sources)

    def _lists_users(self, found: Labelled) -> bool:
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

    def _one_variable(self, found: Labelled) -> Channels:
        """All the users in one array or cell array."""
        if self.user_antennas is not None:
            return self._divided(found, self.user_antennas)
        if self._lists_users(found):
            cells = [
                Labelled(f"{found.label}{{{k}}}", a) for k, a in enumerate(found.value.flat, 1)
            ]
            if (
                self.guesser.many
                and len(cells) > guesses.MOST_USERS
                and not (self.names or self.picked)
            ):
                raise ShapeError(
                    f"{guesses.describe(found)}, which could be users or instances: name the axes "
                    'of one cell, as in --axes "rx tx" for a user, or --axes "user tx" for an '
                    "instance"
                )
            in_file = list(range(1, len(cells) + 1))
            numbers = self._pick(in_file, found.label)
            inner = self._with_names(self.names and without(self.names, "user"))
            channels = inner._separate([cells[k - 1] for k in numbers], numbers, in_file)
            return channels._replace(sources={"h": found})
        names = self.names or self.guesser.names_for_all_users(found)
        a, lengths = self._reordered(found, names)
        return self._picked_from(a, found, names, lengths)

    def _divided(self, found: Labelled, given: Sequence[float] | str) -> Channels:
        """All the users in one array, with their antennas one after another along rx or tx."""
        counts = self.file.load(given).value if isinstance(given, str) else np.array(given)
        if self.names is None and (found.value.ndim != 2 or found.value.dtype == object):
            raise self.guesser.unclear(found, all_users=True, is_stacked=True)
        names, own = self.names or ("rx", "tx"), self.guesser.ends[1]
        if "user" in names:
            raise ShapeError(f"--user-antennas divides the axis {own}, so leave user out of --axes")
        (a,), lengths = self._reordered(found, names)
        axis = -1 if own == "tx" else -2
        if not guesses.are_counts(counts) or counts.sum() != a.shape[axis]:
            raise ShapeError(
                f"--user-antennas must be whole numbers above 0 that add up to the {a.shape[axis]} "
                f"{own} antennas of {found.label}"
            )
        parts = np.split(a, np.cumsum(counts.astype(int))[:-1], axis)
        return self._picked_from(parts, found, names, lengths)

    def _picked_from(self, each: Any, found: Labelled, names: Names, lengths: Lengths) -> Channels:
        in_file = list(range(1, len(each) + 1))
        numbers = self._pick(in_file, found.label, None if self.names else found)
        if self.given is not None:
            self.file.warnings += grid_of_positions(self.given, len(numbers), '--axes "{}"')
        users = [Labelled(f"user {k} of {found.label}", each[k - 1]) for k in numbers]
        return Channels(users, numbers, in_file, names, lengths, {"h": found})

    def read(self, roles: Sequence[str]) -> Channels:
        """The channels in `roles`: "h" for all the users, one for each of two, or none."""
        if roles == ("h",):
            return self._one_variable(self.file.take("h"))
        if self.user_antennas is not None:
            raise ShapeError("--user-antennas divides one array H: name it with --var h=NAME")
        if self.guesser.many or (self.picked is not None and roles == ("h1", "h2")):
            return self._numbered()
        if self.picked is not None:
            raise ShapeError("--users picks from H, or from H1, H2, H3 and so on")
        channels = self._two_variables(roles)
        others = [n for k in self.file.user_numbers() for n in self.file.candidates(f"h{k}")]
        if left_out := [name for name in others if not self.file.is_used(name)]:
            self.file.warnings.append(
                f"{listing(left_out)} is left out, since this command has two receivers: pick "
                "them with --users, or serve every user with dcprox downlink"
            )
        return channels

    def protected(self, found: Labelled, like: Channels) -> Channels:
        """Protected receivers, with the axes of the users. A single one needs no user axis."""
        a, names = found.value, like.names
        reader = self._with_names(names, picked=None, user_antennas=None, is_pair=False)
        named = without(names or (), "...")
        if _is_list(a) or ("user" in named and a.ndim >= len(named)):
            return reader._one_variable(found)
        if self.names is None and a.ndim == 3 and all(u.value.ndim == 2 for u in like.users):
            return reader._with_names(None)._one_variable(found)
        return reader._separate([found], [1], [1])
