"""Finding each argument among a file's variables, whatever it is called there."""

import itertools
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ._entry import NUMBERS
from ._variables import Variables, listing

# Letter case and underscores are ignored.
SPELLINGS = {
    "sigma1": ("Sigma1", "Σ1"),
    "sigma2": ("Sigma2", "Σ2"),
    "h1": ("H1",),
    "h2": ("H2",),
    "h_bob": ("Hb", "H_bob"),
    "h_eve": ("He", "H_eve"),
    "cap": ("C", "cap"),
    "power": ("P", "power"),
    "antenna_power": ("antenna_power",),
    "lam": ("lambda", "lam", "λ"),
    "alpha": ("alpha", "α"),
    "beta": ("beta", "β"),
    "rho": ("rho", "ρ"),
    "maps": ("A", "maps"),
    "caps": ("C", "caps", "cap"),
}
_NUMBERED = {"maps": r"(?:maps?|a)_?(\d+)_(\d+)", "caps": r"(?:caps?|c)_?(\d+)"}
_WITH_FLAGS = ("lam", "alpha", "beta", "rho", "power", "antenna_power")


def _fold(name: str) -> str:
    return name.strip().replace("_", "").casefold()


def flag(role: str) -> str:
    return "--" + role.replace("_", "-")


class Found(NamedTuple):
    label: str  # what the user calls it
    value: np.ndarray


class Catalogue:
    """A file's variables by role. Values that the caller gives take the place of the file's."""

    def __init__(
        self, variables: Variables, names: Mapping[str, str], given: Mapping[str, Any]
    ) -> None:
        self.variables, self.names = variables, names
        self.given = {role: value for role, value in given.items() if value is not None}
        self.used: list[str] = []
        for role, name in names.items():
            if role not in SPELLINGS:
                raise ValueError(f"--var: {role} is not one of {', '.join(SPELLINGS)}")
            if name not in variables.holds:
                raise self.complaint(f"no variable {name}; it holds {listing(variables.holds)}")

    def complaint(self, cause: str) -> ValueError:
        return ValueError(f"{self.variables.path}: {cause}")

    def is_explicit(self, role: str) -> bool:
        return role in self.given or role in self.names

    def has(self, role: str) -> bool:
        return bool(role in self.given or self._candidates(role) or self._numbered(role))

    def _free_names(self) -> list[str]:
        return [name for name in self.variables.holds if name not in self.names.values()]

    def _candidates(self, role: str) -> list[str]:
        if role in self.names:
            return [self.names[role]]
        spellings = set(map(_fold, SPELLINGS[role]))
        matches = [name for name in self._free_names() if _fold(name) in spellings]
        return [name for name in matches if self.variables.holds[name] == NUMBERS] or matches

    def _numbered(self, role: str) -> list[tuple[tuple[int, ...], str]]:
        if role not in _NUMBERED or role in self.names:
            return []
        matches = [re.fullmatch(_NUMBERED[role], name, re.I) for name in self._free_names()]
        return [(tuple(map(int, match.groups())), match.string) for match in matches if match]

    def missing(self, role: str, remedy: str = "") -> ValueError:
        spellings = " or ".join(name for name in SPELLINGS[role] if name.isascii())
        if not remedy and role in _WITH_FLAGS:
            remedy = f"give {flag(role)}"
        remedy = f"{remedy}, or name" if remedy else "name"
        return self.complaint(
            f"no variable {spellings} (it holds {listing(self.variables.holds)}): "
            f"{remedy} the variable with --var {role}=NAME"
        )

    def _load(self, name: str) -> np.ndarray:
        self.used.append(name)
        return self.variables.load(name)

    def take(self, role: str) -> Found:
        if role in self.given:
            value = np.asarray(self.given[role])
            if value.dtype.kind not in "biuf":
                raise ValueError(f"{role} must be real numbers, got {self.given[role]!r}")
            return Found(flag(role), value)
        candidates = self._candidates(role)
        numbered = self._numbered(role)
        if numbered and candidates:
            raise self.complaint(
                f"both {candidates[0]} and the numbered variables such as {numbered[0][1]} could "
                f"be {role}: choose the first with --var {role}={candidates[0]}, or remove it"
            )
        if numbered:
            return Found(role, self._gather(role, numbered))
        if not candidates:
            raise self.missing(role)
        if len(candidates) > 1:
            raise self.complaint(
                f"{' and '.join(candidates)} could each be {role}: choose with "
                f"--var {role}={candidates[0]}"
            )
        return Found(candidates[0], self._load(candidates[0]))

    def _gather(self, role: str, numbered: list[tuple[tuple[int, ...], str]]) -> np.ndarray:
        """Variables such as map_i_j, counted from 0 or from 1, as one cell array."""
        names: dict[tuple[int, ...], str] = {}
        for index, name in numbered:
            if names.setdefault(index, name) != name:
                raise self.complaint(f"{names[index]} and {name} are the same entry: remove one")
        first = min(1, *itertools.chain(*names))
        shape = [max(axis) + 1 - first for axis in zip(*names, strict=True)]
        # If any entry is absent, one of the first len(names) + 1 is.
        ranges = [range(first, first + min(size, len(names) + 1)) for size in shape]
        for index in itertools.product(*ranges):
            if index not in names:
                absent = "_".join([role.removesuffix("s"), *map(str, index)])
                raise self.complaint(f"no variable {absent}, though there is {names[max(names)]}")
        cells = np.empty(shape, object)
        for index, name in names.items():
            cells[tuple(i - first for i in index)] = self._load(name)
        return cells
