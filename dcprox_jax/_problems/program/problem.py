"""A log-determinant program that the user declares."""

import dataclasses
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._form.arguments import (
    HERMITIAN,
    MATRIX,
    REAL,
    SEMIDEFINITE,
    Kind,
    at_least,
    convert,
    require_shape,
)
from ..._form.checked import Argument, Check
from ..._form.form import Form, Input, Point, Term
from ..._form.problem import Problem, Roots
from ..._form.sets import Budget, ConstraintSet, Partition
from ..._linalg import (
    Root,
    adjoint,
    eye,
    hermitian,
    inner,
    is_definite,
    matmul,
    semidefinite_root,
    whitener,
)
from ..._runtime.tracing import standard_settings
from .declarations import (
    Constraint,
    DiagonalBudget,
    Interval,
    Linear,
    LogDet,
    SharedCap,
    TraceBudget,
)

_POWER, _POWERS = at_least(0), at_least(0, ndim=1)
_LOWER = SEMIDEFINITE._replace(stand_in=jnp.zeros_like)


class _Group(NamedTuple):
    """A constraint. `limit` and `lower` are labels of arrays."""

    region: ConstraintSet
    names: tuple[str, ...]
    sizes: tuple[int, ...]
    limit: str
    lower: str | None


class _Layout(NamedTuple):
    """Everything about a program but its numbers."""

    kinds: tuple[tuple[str, Kind], ...]
    groups: tuple[_Group, ...]
    logdets: tuple[tuple[str, tuple[str, ...]], ...]  # each term's label and variables
    linear: tuple[tuple[str, str], ...]


def _arguments(constraints: Sequence[Any], terms: Sequence[Any]) -> dict[str, tuple[Any, Kind]]:
    """Every array that was given, under the label that messages use for it."""
    found: dict[str, tuple[Any, Kind]] = {}
    for i, c in enumerate(constraints):
        if isinstance(c, Interval):
            found[f"constraints[{i}].upper"] = c.upper, SEMIDEFINITE
            found[f"constraints[{i}].lower"] = (
                c.lower,
                _LOWER,
            )
        elif isinstance(c, SharedCap):
            found[f"constraints[{i}].cap"] = c.cap, SEMIDEFINITE
        elif isinstance(c, TraceBudget | DiagonalBudget):
            kind = _POWER if isinstance(c, TraceBudget) else _POWERS
            found[f"constraints[{i}].power"] = c.power, kind
        else:
            raise TypeError(f"constraints[{i}] is a {type(c).__name__}, not a constraint")
    for i, term in enumerate(terms):
        if isinstance(term, LogDet):
            found[f"terms[{i}].weight"] = term.weight, REAL
            found[f"terms[{i}].base"] = term.base, SEMIDEFINITE
            found |= {f"terms[{i}].maps[{name!r}]": (a, MATRIX) for name, a in term.maps.items()}
        elif isinstance(term, Linear):
            found[f"terms[{i}].matrix"] = term.matrix, HERMITIAN
        else:
            raise TypeError(f"terms[{i}] is a {type(term).__name__}, not a LogDet or Linear")
    optional = (".lower", ".base", "]")
    return {k: v for k, v in found.items() if v[0] is not None or not k.endswith(optional)}


def _group(label: str, constraint: Constraint, arrays: dict[str, Array]) -> _Group:
    if isinstance(constraint, TraceBudget):
        names, sizes = tuple(constraint.sizes), tuple(constraint.sizes.values())
        if not all(isinstance(n, numbers.Integral) and n >= 1 for n in sizes):
            raise ValueError(f"{label}.sizes must map names to positive integers")
        return _Group(Budget(per_row=False), names, tuple(map(int, sizes)), f"{label}.power", None)
    given = constraint.name if isinstance(constraint, Interval) else constraint.names
    names = (given,) if isinstance(given, str) else tuple(given)
    if isinstance(constraint, DiagonalBudget):
        limit = f"{label}.power"
        if arrays[limit].ndim == 0:
            raise ValueError(f"{limit} must hold one limit for each diagonal entry")
        return _Group(
            Budget(per_row=True), names, arrays[limit].shape[-1:] * len(names), limit, None
        )
    limit = f"{label}.upper" if isinstance(constraint, Interval) else f"{label}.cap"
    lower = f"{label}.lower" if f"{label}.lower" in arrays else None
    n = arrays[limit].shape[-1]
    for name in filter(None, (limit, lower)):
        require_shape(name, arrays[name], (n, n), "(square)")
    return _Group(Partition(len(names) + 1), names, (n,) * len(names), limit, lower)


def _size_of(label: str, name: str, sizes: dict[str, int]) -> int:
    if name not in sizes:
        raise ValueError(f"{label} uses {name!r}, but the constraints declare {list(sizes)}")
    return sizes[name]


def _complete_logdet(
    label: str, names: tuple[str, ...], sizes: dict[str, int], arrays: dict[str, Any], dtype: Any
) -> dict[str, Kind]:
    """Fill in the identities that a term leaves out, and check its shapes."""
    if not names:
        raise ValueError(f"{label}.maps is empty")
    maps = {f"{label}.maps[{name!r}]": _size_of(label, name, sizes) for name in names}
    for key, n in maps.items():
        arrays.setdefault(key, np.eye(n, dtype=dtype))
    rows = arrays[next(iter(maps))].shape[-2]
    for key, n in maps.items():
        require_shape(key, arrays[key], (rows, n), "to match its variable and the other maps")
    arrays.setdefault(f"{label}.base", np.eye(rows, dtype=dtype))
    require_shape(f"{label}.base", arrays[f"{label}.base"], (rows, rows), "to match the maps")
    return {f"{label}.base": SEMIDEFINITE, **dict.fromkeys(maps, MATRIX)}


@dataclasses.dataclass(frozen=True, init=False, repr=False, eq=False)
class LogDetProgram(Problem):
    """Minimise a signed sum of log-determinants and linear terms of Hermitian matrices.

    Each variable is declared by exactly one constraint. `Solution.x` is a dict by name. A result
    claims only stationarity; `solve(program, starts=8)` keeps the best of several.

    Args:
        terms: `LogDet` and `Linear` terms, which are added up.
        constraints: `Interval`, `SharedCap`, `TraceBudget` and `DiagonalBudget` declarations.

    >>> import dcprox_jax as dc
    >>> from dcprox_jax.program import LogDet, LogDetProgram, TraceBudget
    >>> rate = LogDet(-1, {"X": [[2, 0], [0, 1]]})
    >>> x = dc.solve(LogDetProgram([rate], [TraceBudget({"X": 2}, power=1.0)])).x["X"]
    >>> print(f"{x[0, 0]:.3f} {x[1, 1]:.3f}")  # water-filling
    0.875 0.125
    """

    arrays: tuple[Array, ...]
    layout: _Layout
    _static = ("layout",)

    def __init__(self, terms: Sequence[LogDet | Linear], constraints: Sequence[Constraint]) -> None:
        if not terms or not constraints:
            raise ValueError("a program needs at least one term and one constraint")
        given = _arguments(constraints, terms)
        matrices = {label: a for label, (a, kind) in given.items() if kind.ndim == 2}
        arrays = convert(matrices, {k: a for k, (a, _) in given.items() if k not in matrices})
        dtype = np.result_type(*(array.dtype for array in arrays.values()))
        kinds = {label: kind for label, (_, kind) in given.items()}
        groups = tuple(_group(f"constraints[{i}]", c, arrays) for i, c in enumerate(constraints))
        sizes = {name: n for g in groups for name, n in zip(g.names, g.sizes, strict=True)}
        if len(sizes) != sum(len(g.names) for g in groups) or not all(g.names for g in groups):
            raise ValueError("each constraint must declare variables that no other one declares")
        logdets, linear = [], []
        for i, term in enumerate(terms):
            if isinstance(term, LogDet):
                logdets.append((f"terms[{i}]", tuple(term.maps)))
                kinds |= _complete_logdet(*logdets[-1], sizes, arrays, dtype)
            else:
                label, n = f"terms[{i}].matrix", _size_of(f"terms[{i}]", term.name, sizes)
                require_shape(label, arrays[label], (n, n), f"to match {term.name!r}")
                linear.append((label, term.name))
        layout = _Layout(tuple(kinds.items()), groups, tuple(logdets), tuple(linear))
        self._store(arrays=tuple(arrays[label] for label in kinds), layout=layout)

    def _array(self, label: str) -> Array:
        return self.arrays[[name for name, _ in self.layout.kinds].index(label)]

    def _inside(self, label: str, names: tuple[str, ...], x: dict[str, Array]) -> Array:
        """The matrix inside a log-determinant. Variables missing from `x` are zero."""
        maps = {name: self._array(f"{label}.maps[{name!r}]") for name in names if name in x}
        seen = (matmul(a, x[name], adjoint(a)) for name, a in maps.items())
        return hermitian(sum(seen, self._array(f"{label}.base")))

    def _linear_value(self, x: dict[str, Array]) -> Array:
        terms = (inner(self._array(k), x[name]) for k, name in self.layout.linear if name in x)
        return sum(terms, jnp.zeros((), jnp.finfo(self._dtype).dtype))

    def _ceiling(self, group: _Group, n: int) -> Array:
        """The largest matrix that the limit allows in any one direction."""
        limit = self._array(group.limit)
        return hermitian(limit) if limit.ndim == 2 else limit * jnp.eye(n, dtype=self._dtype)

    def _origin(self) -> dict[str, Array]:
        return {g.names[0]: hermitian(self._array(g.lower)) for g in self.layout.groups if g.lower}

    @standard_settings
    def objective(self, x: Any) -> Array:
        x = {name: jnp.asarray(matrix) for name, matrix in x.items()}
        return self._linear_value(x) + sum(
            self._array(f"{label}.weight") * whitener(self._inside(label, names, x))[1]
            for label, names in self.layout.logdets
        )

    def _arguments(self) -> list[Argument]:
        return [Argument(*pair) for pair in self.layout.kinds]

    def _joint_checks(self) -> list[Check]:
        checks, groups = [], self.layout.groups
        for group in (g for g in groups if g.lower):
            upper, lower = self._array(group.limit), self._array(group.lower or "")
            rounding = 16 * jnp.finfo(upper.dtype).eps * abs(upper).max()
            room = (upper - lower + (upper - lower).conj().T) / 2
            holds = SEMIDEFINITE.holds(room + rounding * np.eye(len(upper), dtype=upper.dtype))
            checks.append(Check(f"{{}} must not exceed {group.limit}", [group.lower or ""], holds))
        limits = {k: self._array(g.limit) for g in groups for k in g.names}
        for label, names in self.layout.logdets:
            inside = self._array(f"{label}.base")
            for name in names:
                a, top = self._array(f"{label}.maps[{name!r}]"), limits[name]
                inside = inside + (a @ top if top.ndim == 2 else a * top) @ a.conj().T
            complaint = "the matrix inside {} is singular at every feasible point"
            checks.append(Check(complaint, [label], is_definite((inside + inside.conj().T) / 2)))
        return checks

    def _roots(self, group: _Group) -> tuple[Root, ...]:
        limit = self._array(group.limit)
        if limit.ndim == 2:
            room = limit - self._array(group.lower) if group.lower else limit
            return (semidefinite_root(hermitian(room)),) * (len(group.names) + 1)
        root = jnp.sqrt(jnp.where(limit > 0, limit, 1))
        forward, inverse = jnp.where(limit > 0, root, 0), jnp.where(limit > 0, 1 / root, 0)
        identities = (jnp.eye(n, dtype=self._dtype) for n in (*group.sizes, limit.size))
        return tuple(Root(forward * identity, inverse * identity) for identity in identities)

    def _whiten(self) -> tuple[Form, Roots]:
        groups, origin = self.layout.groups, self._origin()
        roots = tuple(map(self._roots, groups))
        place = {
            name: (g, k) for g, group in enumerate(groups) for k, name in enumerate(group.names)
        }

        def entry(name: str, matrix: Array, both_sides: bool = False) -> Input:
            g, k = place[name]
            matrix = matmul(matrix, roots[g][k].forward)
            return Input(
                matmul(adjoint(roots[g][k].forward), matrix) if both_sides else matrix, g, (k,)
            )

        terms = tuple(
            Term(
                self._array(f"{label}.weight"),
                semidefinite_root(self._inside(label, names, origin)).forward,
                tuple(entry(name, self._array(f"{label}.maps[{name!r}]")) for name in names),
            )
            for label, names in self.layout.logdets
        )
        linear = tuple(
            entry(name, hermitian(self._array(k)), True) for k, name in self.layout.linear
        )
        return Form(
            tuple(g.region for g in groups), terms, self._linear_value(origin), linear
        ), roots

    def _slacks(self, x: dict[str, Array]) -> list[tuple[Array, Array]]:
        slacks, origin = [], self._origin()
        for group in self.layout.groups:
            for name, n in zip(group.names, group.sizes, strict=True):
                slacks.append((x[name] - origin.get(name, 0), self._ceiling(group, n)))
            used = group.region.total([x[name] for name in group.names])
            ceiling = self._ceiling(group, len(used))
            slacks.append((ceiling - (used if used.ndim == 2 else jnp.diag(used)), ceiling))
        return slacks

    def _sizes(self) -> list[list[int]]:
        return [list(group.sizes) for group in self.layout.groups]

    def _pack(self, variables: Sequence[Sequence[Any]]) -> dict[str, Any]:
        pairs = zip(self.layout.groups, variables, strict=True)
        return {k: x for group, blocks in pairs for k, x in zip(group.names, blocks, strict=True)}

    def _pack_multipliers(self, multipliers: Point) -> Point:
        return multipliers

    def _shift(self, x: dict[str, Array], sign: int) -> dict[str, Array]:
        return x | {name: x[name] + sign * lower for name, lower in self._origin().items()}

    def _has_one_minimum(self) -> bool:
        return False

    def _start(self, form: Form, index: Array) -> Point:
        """The centre, then random points whose blocks differ widely in size."""
        shapes = [[root.forward.shape for root in self._roots(g)] for g in self.layout.groups]
        count, widest = sum(map(len, shapes)), max(max(group) for group in shapes)
        key = jax.random.fold_in(jax.random.key(0), index)
        draws = iter(jax.random.normal(key, (count, widest[0] + 1, widest[1]), self._dtype))

        def factor(shape: tuple[int, ...]) -> Array:
            draw = next(draws)
            random = draw[: shape[0], : shape[1]] * jnp.exp(2 * jnp.real(draw[-1, 0]))
            return jnp.where(index == 0, eye(random), random)

        pairs = zip(form.sets, shapes, strict=True)
        return tuple(region.normalise(list(map(factor, group))) for region, group in pairs)
