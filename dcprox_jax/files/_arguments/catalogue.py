"""Finding each argument among a file's variables, whatever it is called there."""

import itertools
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._formats.entry import NUMBERS, as_complex
from .._variables import Variables, reading
from .._wording import flag, listing
from .parts import complex_pairs

# Letter case and underscores are ignored. Users after the second are H3, H4 and so on.
_MATRICES = {
    "sigma1": ("Sigma1", "Σ1"),
    "sigma2": ("Sigma2", "Σ2"),
    "h": ("H", "channel", "channels", "h_freq", "arr_0"),
    "h1": ("H1",),
    "h2": ("H2",),
    "h_bob": ("Hb", "H_bob"),
    "h_eve": ("He", "H_eve"),
    "g": ("G",),
    "gain": ("gain", "gains", "G", "arr_0"),
    "cap": ("C", "cap"),
    "maps": ("A", "maps"),
    "caps": ("C", "caps", "cap"),
    "init": ("init",),
    "noise": (),  # it has too many names to list; see noise.py
}
_SCALARS_AND_VECTORS = {
    "power": ("P", "power"),
    "antenna_power": ("antenna_power",),
    "user_power": ("user_power",),
    "station_power": ("station_power",),
    "serving": ("serving",),
    "sinr": ("sinr", "sinr_target"),
    "rates": ("rates", "rate_target"),
    "g_limit": ("g_limit", "interference_limit"),
    "weights": ("weights",),
    "lam": ("lambda", "lam", "λ"),
    "alpha": ("alpha", "α"),
    "beta": ("beta", "β"),
    "rho": ("rho", "ρ"),
}
SPELLINGS = _MATRICES | _SCALARS_AND_VECTORS
_NUMBERED = {"maps": r"(?:maps?|a)_?(\d+)_(\d+)", "caps": r"(?:caps?|c)_?(\d+)"}
_USER = re.compile(r"h(0|[1-9]\d*)")
# Names that mark the struct which holds the channels, from the most specific to the least.
_CHANNEL_NAMES = (
    re.compile(r"h\d+|hb|hbob|he|heve|sigma1|σ1"),
    re.compile(r"h|channels?|hfreq"),
    re.compile(r"a|maps"),
)
_GAIN_NAMES = (re.compile(r"gains?"), re.compile(r"g"))


def last_field(name: str) -> str:
    """The name within its struct. But noise.power is the noise's power, not the transmitter's."""
    *structs, field = (part.strip() for part in re.split(r"[./]", name))
    return f"noise_{field}" if structs and structs[-1].casefold() == "noise" else field


def _struct_of(name: str) -> str:
    return name[: max(name.rfind("."), name.rfind("/"), 0)]


def normalised(name: str) -> str:
    """A name as it is compared: with no struct, no underscores and no letter case."""
    return last_field(name).replace("_", "").casefold()


def _spellings(role: str) -> tuple[str, ...]:
    return SPELLINGS.get(role, (role.upper(),))


def merged_numbers(value: np.ndarray) -> np.ndarray:
    """A cell array of single numbers, such as a field of a struct array, as an ordinary array."""
    if value.dtype == object and all(c.size == 1 and c.dtype != object for c in value.flat):
        return np.array([cell.item() for cell in value.flat]).reshape(value.shape)
    return value


class Labelled(NamedTuple):
    label: str  # what the user calls it
    value: np.ndarray


class Catalogue:
    """A file's variables by role, where a role is an argument's name, such as "h1" or "power".

    `names` takes a role to its variable, as --var does, and `given` to numbers from a flag.

    The top level is searched first, with the struct that holds the channels. Other structs only
    supply what is still missing, so that a field such as `pathloss.alpha` changes nothing. If
    `wants_gains`, a matrix of power gains takes the place of the channels.
    """

    def __init__(
        self,
        variables: Variables,
        names: Mapping[str, str],
        given: Mapping[str, Any],
        wants_gains: bool,
    ) -> None:
        self.variables, self.names = variables, names
        self.is_matlab, self.budget = variables.is_matlab, variables.budget
        self.given = {role: value for role, value in given.items() if value is not None}
        self.warnings: list[str] = []
        self.role_of: dict[str, str] = {}  # by label, for the matrices that were taken
        self._used: set[str] = set()
        self._loaded: dict[str, np.ndarray] = {}
        numeric = [name for name, holds in variables.holds.items() if holds == NUMBERS]
        self._pairs = complex_pairs(numeric)
        self._numeric = {*numeric, *self._pairs}
        for role in names:
            if role not in SPELLINGS and not _USER.fullmatch(role):
                raise ValueError(f"--var: {role} is not one of {', '.join(SPELLINGS)}")
        named = {role: self._split(name)[0] for role, name in names.items()}
        everything = dict.fromkeys([*variables.holds, *self._pairs])
        free = [name for name in everything if name not in named.values()]
        named_structs = {
            _struct_of(name) for role, name in named.items() if role[0] == "h" or role == "gain"
        }
        channels = _first_matches(_GAIN_NAMES if wants_gains else _CHANNEL_NAMES, free)
        channel_structs = set(map(_struct_of, channels))
        # Channels at the top level win. If they are HDF5 links, their targets' structs count too.
        at_top = {variables.identity(name) for name in channels if not _struct_of(name)}
        chosen = [name for name in channels if not at_top or variables.identity(name) in at_top]
        near = {"", *(named_structs or map(_struct_of, chosen))}
        self._primary = [name for name in free if _struct_of(name) in near]
        self._secondary = [name for name in free if _struct_of(name) not in near | channel_structs]

    def error(self, cause: str) -> ValueError:
        return ValueError(f"{self.variables.path}: {cause}")

    def is_explicit(self, role: str) -> bool:
        """Whether a flag gave or named it."""
        return role in self.given or role in self.names

    def has(self, role: str) -> bool:
        """Whether a flag gave it, or it is among the variables that are searched first."""
        return bool(role in self.given or self.candidates(role) or self._numbered(role))

    def has_anywhere(self, role: str) -> bool:
        return self.has(role) or bool(self._matches(role, self._secondary))

    def scopes(self) -> list[list[str]]:
        """The numeric variables that no --var has claimed: those searched first, then the rest."""
        return [
            [n for n in scope if n in self._numeric] for scope in (self._primary, self._secondary)
        ]

    def unused(self) -> list[str]:
        return [name for name in self.variables.names if name not in self._used]

    def is_used(self, name: str) -> bool:
        whole = self._split(name)[0]
        return whole in self._used or (
            whole in self._pairs and self._pairs[whole].real in self._used
        )

    def user_numbers(self) -> list[int]:
        """Each k for which there is a channel Hk."""
        matches = map(_USER.fullmatch, [*self.names, *map(normalised, self._primary)])
        return sorted({int(match[1]) for match in matches if match})

    def _matches(self, role: str, names: Iterable[str]) -> list[str]:
        spellings = set(map(normalised, _spellings(role)))
        matches = self.variables.distinct(name for name in names if normalised(name) in spellings)
        if role not in _SCALARS_AND_VECTORS:
            return [name for name in matches if name in self._numeric] or matches
        holds = {n: self.variables.holds[n] for n in matches if n in self.variables.holds}
        return [name for name in holds if holds[name] == NUMBERS] or list(holds)

    def candidates(self, role: str) -> list[str]:
        return [self.names[role]] if role in self.names else self._matches(role, self._primary)

    def _numbered(self, role: str) -> list[tuple[tuple[int, ...], str]]:
        if role not in _NUMBERED or role in self.names:
            return []
        matches = {n: re.fullmatch(_NUMBERED[role], last_field(n), re.I) for n in self._primary}
        return [(tuple(map(int, match.groups())), n) for n, match in matches.items() if match]

    def missing(self, role: str, remedy: str = "") -> ValueError:
        spellings = " or ".join(name for name in _spellings(role) if name.isascii())
        if not remedy and role in _SCALARS_AND_VECTORS:
            remedy = f"give {flag(role)}"
        remedy = f"{remedy}, or name" if remedy else "name"
        return self.error(
            f"no variable {spellings} (it holds {listing(self.variables.names)}): "
            f"{remedy} the variable with --var {role}=NAME"
        )

    def _split(self, expression: str) -> tuple[str, str]:
        """The variable and the indices in, say, H{1}, where H may stand for H_re with H_im."""
        for whole in self._pairs:
            rest = expression.removeprefix(whole)
            if rest != expression and rest[:1] in "{([":
                return whole, rest
        return self.variables.split(expression)

    def peek(self, expression: str) -> np.ndarray:
        """A variable's value, which is not thereby counted as used."""
        if expression not in self._loaded:
            is_whole = expression in self._pairs and expression not in self.variables.holds
            real = self._pairs[expression].real if is_whole else expression
            self._loaded[expression] = self.variables.load(real)
        return self._loaded[expression]

    def _use(self, expression: str) -> Labelled:
        self._used.add(self.variables.split(expression)[0])
        return Labelled(expression, self.peek(expression))

    def load(self, expression: str) -> Labelled:
        """A variable, joined with its imaginary part if that is stored beside it."""
        name, rest = self._split(expression)
        parts = self._pairs.get(name) or next(
            (pair for pair in self._pairs.values() if pair.real == name), None
        )
        if parts is None:
            return self._use(expression)
        if self.variables.holds.get(name) == NUMBERS:
            if _has_complex(self.peek(expression)):  # the parts are only copies
                return self._use(expression)
            if name != parts.real:
                raise self.error(
                    f"{name} is real, yet there are also {parts.real} and {parts.imaginary}: to "
                    f"join those, name {parts.real} with --var; to use {name}, remove them"
                )
        if not parts.is_certain:
            self.warnings.append(
                f"{parts.imaginary} is not used; if it is part of {name}, save the two as one "
                f"complex array, or as {name}_re and {name}_im"
            )
            return self._use(expression)
        real, imaginary = self._use(parts.real + rest), self._use(parts.imaginary + rest)
        label = f"{real.label}+i*{imaginary.label}"
        with reading(f"{self.variables.path}, variable {label}"):
            return Labelled(label, as_complex(real.value, imaginary.value))

    def take(self, role: str) -> Labelled:
        if role in self.given:
            value = np.asarray(self.given[role])
            if value.dtype.kind not in "biuf":
                raise ValueError(f"{role} must be real numbers, got {self.given[role]!r}")
            return Labelled(flag(role), value)
        candidates, numbered = self.candidates(role), self._numbered(role)
        if numbered and candidates:
            raise self.error(
                f"both {candidates[0]} and the numbered variables such as {numbered[0][1]} could "
                f"be {role}: choose the first with --var {role}={candidates[0]}, or remove it"
            )
        if numbered:
            return Labelled(role, self._gather(role, numbered))
        candidates = candidates or self._matches(role, self._secondary)
        if not candidates:
            raise self.missing(role)
        if len(candidates) > 1:
            raise self.error(
                f"{' and '.join(candidates)} could each be {role}: choose with "
                f"--var {role}={candidates[0]}"
            )
        if role in _SCALARS_AND_VECTORS:
            label, value = self._use(candidates[0])
            return Labelled(label, merged_numbers(value))
        found = self.load(candidates[0])
        self.role_of[found.label] = role
        return found

    def _gather(self, role: str, numbered: list[tuple[tuple[int, ...], str]]) -> np.ndarray:
        """Variables such as map_i_j, counted from 0 or from 1, as one cell array."""
        names: dict[tuple[int, ...], str] = {}
        for index, name in numbered:
            if names.setdefault(index, name) != name:
                raise self.error(f"{names[index]} and {name} are the same entry: remove one")
        first = min(1, *itertools.chain(*names))
        shape = [max(axis) + 1 - first for axis in zip(*names, strict=True)]
        # Search no further than len(names) + 1 along an axis, so that map_1_999999 is quick.
        ranges = [range(first, first + min(size, len(names) + 1)) for size in shape]
        for index in itertools.product(*ranges):
            if index not in names:
                absent = "_".join([role.removesuffix("s"), *map(str, index)])
                raise self.error(f"no variable {absent}, though there is {names[max(names)]}")
        cells = np.empty(shape, object)
        for index, name in names.items():
            cells[tuple(i - first for i in index)] = self.load(name).value
        return cells


def _has_complex(a: np.ndarray) -> bool:
    return any(map(_has_complex, a.flat)) if a.dtype == object else np.iscomplexobj(a)


def _first_matches(patterns: Iterable[re.Pattern[str]], names: list[str]) -> list[str]:
    matches = ([name for name in names if kind.fullmatch(normalised(name))] for kind in patterns)
    return next(filter(None, matches), [])
