"""The structure of a program: everything but its numbers, so it is known while tracing.

Each array that the user gave has a *label*, such as "terms[0].weight", which messages use too.
Arrays, variables and terms of one shape are *stacked* on a leading axis and handled by one
operation, so the compiled program grows with the number of shapes and not of terms. The tables here
say where in its stack each one lies. A *function* is the objective (0) or a `Limit` (from 1).
"""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from dcprox_jax._inputs.checked import Argument
from dcprox_jax._linalg import NOTHING, grouped
from dcprox_jax._logdet.problem import Place
from dcprox_jax._logdet.standard.sets import Budget, ConstraintSet, Partition
from dcprox_jax._logdet.standard.wiring import Wiring

# Terms share a stack if their numbers of maps are within this factor, which bounds the padding.
_MOST_PADDING = 8


class ConstraintEntry(NamedTuple):
    """A constraint. `limit` and `lower` are labels of arrays."""

    kind: Literal["cap", "trace", "diagonal", "free", "limit"]
    names: tuple[str, ...]
    sizes: tuple[int, ...]
    limit: str
    lower: str | None = None

    @property
    def limit_count(self) -> int:
        return self.sizes[0] if self.kind == "diagonal" else 1


class LogDetEntry(NamedTuple):
    """A log-determinant."""

    label: str
    names: tuple[str, ...]
    rows: int
    function: int  # 0 for the objective, or the number of its `Limit`
    has_base: bool  # whether one was given, which may be singular


class LinearEntry(NamedTuple):
    """A linear term."""

    label: str
    name: str
    function: int


class MapTable(NamedTuple):
    """The maps A from one stack of variables into one stack of terms."""

    labels: np.ndarray  # (term, map): the label of each A, or None where it is padding
    wiring: Wiring  # which variable each is applied to


def map_label(term: str, name: str) -> str:
    return f"{term}.maps[{name!r}]"


@dataclasses.dataclass(frozen=True)
class Structure:
    """The constraints and terms, by label. It is hashable, and a key of the compiled program."""

    arguments: tuple[Argument, ...]  # each a stack of the arrays with one kind and shape
    constraints: tuple[ConstraintEntry, ...]
    logdets: tuple[LogDetEntry, ...]
    linear: tuple[LinearEntry, ...]

    @functools.cached_property
    def locations(self) -> dict[str, tuple[int, int]]:
        """The leaf that holds each labelled array, and its place there."""
        return {
            k: (i, j) for i, leaf in enumerate(self.arguments) for j, k in enumerate(leaf.names)
        }

    def of_kind(self, *kinds: str) -> list[ConstraintEntry]:
        return [c for c in self.constraints if c.kind in kinds]

    @functools.cached_property
    def sizes(self) -> dict[str, int]:
        return {k: n for c in self.constraints for k, n in zip(c.names, c.sizes, strict=True)}

    @functools.cached_property
    def limited(self) -> list[str]:
        """Each variable, once for each cap or budget that it is under."""
        return [name for c in self.of_kind("cap", "trace", "diagonal") for name in c.names]

    @functools.cached_property
    def is_product(self) -> bool:
        """Whether the feasible set is a product of caps and budgets, as in the standard form."""
        return sorted(self.limited) == sorted(self.sizes) and not self.of_kind("limit")

    @property
    def has_no_poles(self) -> bool:
        """Whether each logdet of the objective is of a matrix ⪰ I, and so cannot tend to −∞."""
        return not any(term.has_base and term.function == 0 for term in self.logdets)

    @functools.cached_property
    def lowers(self) -> dict[str, str]:
        """The label of the first lower end of each variable that has one."""
        return {c.names[0]: c.lower for c in reversed(self.of_kind("cap")) if c.lower}

    @functools.cached_property
    def caps(self) -> list[list[ConstraintEntry]]:
        """The matrix constraints, by stack."""
        return grouped(self.of_kind("cap"), lambda c: c.sizes)

    @functools.cached_property
    def budgets(self) -> list[list[ConstraintEntry]]:
        """The budgets, by the shape of their limits. This order numbers the limits."""
        return grouped(self.of_kind("trace", "diagonal"), lambda c: (c.kind, c.limit_count))

    @functools.cached_property
    def limits(self) -> dict[ConstraintEntry, np.ndarray]:
        """The numbers of each budget's limits."""
        budgets = [c for alike in self.budgets for c in alike]
        ends = np.cumsum([c.limit_count for c in budgets], dtype=int)
        return {c: np.arange(k - c.limit_count, k) for c, k in zip(budgets, ends, strict=True)}

    @functools.cached_property
    def _budgeted(self) -> list[list[tuple[str, np.ndarray]]]:
        """The variables under a budget, by stack, each with the limit of each of its rows."""
        rows = [
            (name, np.broadcast_to(limits, n))
            for c, limits in self.limits.items()
            for name, n in zip(c.names, c.sizes, strict=True)
        ]
        return grouped(rows, lambda pair: len(pair[1]))

    @functools.cached_property
    def budget(self) -> Budget:
        return Budget(tuple(np.stack([rows for _, rows in stack]) for stack in self._budgeted))

    @functools.cached_property
    def sets(self) -> tuple[ConstraintSet, ...]:
        """The standard form's sets: one for each stack of caps, then one for all budgets."""
        caps = [Partition(len(s), len(s[0].names) + 1, s[0].sizes[0]) for s in self.caps]
        return (*caps, self.budget) if self.budgets else tuple(caps)

    @functools.cached_property
    def places(self) -> dict[str, Place]:
        """Each variable's stack, and its set and block there."""
        if not self.is_product:
            stacks = enumerate(grouped(self.sizes.items(), lambda pair: pair[1]))
            return {k: Place(s, i, 0, n) for s, alike in stacks for i, (k, n) in enumerate(alike)}
        places = {
            name: Place(stack, index, block, c.sizes[0])
            for stack, alike in enumerate(self.caps)
            for index, c in enumerate(alike)
            for block, name in enumerate(c.names)
        }
        for stack, alike in enumerate(self._budgeted, len(self.caps)):
            places |= {k: Place(stack, i, 0, len(rows)) for i, (k, rows) in enumerate(alike)}
        return places

    @functools.cached_property
    def names(self) -> list[np.ndarray]:
        """The variables in each stack, by set and block."""
        stacks = grouped(
            sorted(self.places, key=self.places.__getitem__), lambda k: self.places[k].stack
        )
        return [np.array(s, object).reshape(self.places[s[-1]].index + 1, -1) for s in stacks]

    def _map_tables(self, terms: Sequence[Sequence[tuple[str, str]]]) -> list[MapTable]:
        """From the label and variable of each map of each term, a table for each stack used."""
        shapes, found = [names.shape for names in self.names], []
        if self.is_product:
            shapes = [shape[:2] for region in self.sets for shape in region.shapes]
        for stack in sorted({self.places[name].stack for maps in terms for _, name in maps}):
            rows = [[m for m in maps if self.places[m[1]].stack == stack] for maps in terms]
            places = np.full((len(rows), max(map(len, rows))), NOTHING)
            labels = np.full(places.shape, None)
            for i, row in enumerate(rows):
                for j, (label, name) in enumerate(row):
                    place = self.places[name]
                    places[i, j], labels[i, j] = place.index * shapes[stack][1] + place.block, label
            found.append(MapTable(labels, Wiring(stack, shapes[stack], places)))
        return found

    @functools.cached_property
    def term_stacks(self) -> list[tuple[list[str], list[MapTable]]]:
        """The labels of each stack's log-determinants, and their maps."""
        widest = max((len(term.names) for term in self.logdets), default=1)

        def key(term: LogDetEntry) -> tuple[int, int]:
            return term.rows, int(np.emath.logn(_MOST_PADDING, widest / len(term.names)))

        return [
            (
                [term.label for term in alike],
                self._map_tables([[(map_label(t.label, k), k) for k in t.names] for t in alike]),
            )
            for alike in grouped(self.logdets, key)
        ]

    @functools.cached_property
    def linear_stacks(self) -> list[MapTable]:
        return self._map_tables([[(term.label, term.name) for term in self.linear]])

    @functools.cached_property
    def _functions(self) -> dict[str, int]:
        return {t.label: t.function for terms in (self.logdets, self.linear) for t in terms}

    def functions(self, labels: Iterable[str]) -> np.ndarray:
        """The function that each term is in."""
        return np.array([self._functions[label] for label in labels])
