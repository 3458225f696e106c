"""A log-determinant program that the user declares."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._form.arguments import SEMIDEFINITE
from ..._form.checked import Argument, Check
from ..._form.form import Form, Terms
from ..._form.problem import Place, Problem, Roots
from ..._form.sets import Point
from ..._form.wiring import Maps
from ..._linalg import (
    NOTHING,
    Root,
    add_up,
    adjoint,
    congruence,
    diagonal_matrix,
    epsilon,
    hermitian,
    inner,
    is_definite,
    matmul,
    namespace,
    semidefinite_root,
    take,
    total,
    whitener,
)
from ..._runtime.tracing import standard_settings
from .declarations import Constraint, Linear, LogDet
from .layout import Layout, Wired
from .reading import read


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
    layout: Layout
    _static = ("layout",)

    def __init__(self, terms: Sequence[LogDet | Linear], constraints: Sequence[Constraint]) -> None:
        layout, arrays = read(terms, constraints)
        self._store(arrays=arrays, layout=layout)

    def _gather(self, labels: Any) -> Any:
        """The arrays with these labels, which have one shape, stacked. None stands for zero."""
        labels, homes = np.asarray(labels, object), self.layout.homes
        leaves = sorted({homes[label][0] for label in labels.flat if label})
        starts = np.cumsum([0, *(len(self.arrays[leaf]) for leaf in leaves)])
        start = dict(zip(leaves, starts, strict=False))
        table = [start[homes[k][0]] + homes[k][1] if k else NOTHING for k in labels.flat]
        joined = namespace(self.arrays[0]).concatenate([self.arrays[leaf] for leaf in leaves])
        return take(joined, np.reshape(table, labels.shape))

    def _limits(self) -> Any:
        """The numbers that limit the budgets."""
        parts = [self._gather([c.limit for c in alike]).ravel() for alike in self.layout.budgets]
        return namespace(parts[0]).concatenate(parts)

    def _ceilings(self) -> list[Any]:
        """For each set, the largest matrix that its limit allows in any one direction."""
        found = [hermitian(self._gather([[c.limit] for c in alike])) for alike in self.layout.caps]
        if self.layout.budgets:
            found += map(
                diagonal_matrix, self.layout.budget.spread(self._limits().astype(self._dtype))
            )
        return found

    def _origin(self) -> dict[int, Any]:
        """The lower ends, for the stacks that have any."""
        lowers = {i: [[c.lower] for c in alike] for i, alike in enumerate(self.layout.caps)}
        return {i: hermitian(self._gather(k)) for i, k in lowers.items() if any(map(any, k))}

    def _inside(self, labels: list[str], maps: list[Wired], x: dict[int, Any]) -> Any:
        """The matrices inside a stack of log-determinants. Stacks missing from `x` are zero."""
        inside = self._gather([f"{label}.base" for label in labels])
        for a, wiring in ((self._gather(k), w) for k, w in maps if w.stack in x):
            inside = inside + add_up(congruence(a, wiring.read(x[wiring.stack])), 1)
        return hermitian(inside)

    def _weights(self, labels: list[str]) -> Array:
        return self._gather([f"{label}.weight" for label in labels])

    def _linear_value(self, x: dict[int, Array]) -> Array:
        used = (pair for pair in self.layout.linear_stacks if pair.wiring.stack in x)
        terms = (inner(self._gather(k), wiring.read(x[wiring.stack])) for k, wiring in used)
        return sum(terms, jnp.zeros((), jnp.finfo(self._dtype).dtype))

    @standard_settings
    def objective(self, x: Any) -> Array:
        stacks = dict(enumerate(self._unpack({k: jnp.asarray(x[k]) for k in self.layout.places})))
        values = (
            jnp.sum(self._weights(labels) * whitener(self._inside(labels, maps, stacks))[1])
            for labels, maps in self.layout.term_stacks
        )
        return total([self._linear_value(stacks), *values])

    def _arguments(self) -> Sequence[Argument]:
        return self.layout.arguments

    def _joint_checks(self) -> list[Check]:
        checks, ceilings = [], self._ceilings()
        for stack, lower in self._origin().items():
            upper, names = ceilings[stack], [c.lower or c.limit for c in self.layout.caps[stack]]
            rounding = 16 * epsilon(upper) * abs(upper).max(axis=(-2, -1), keepdims=True)
            room = upper - lower + rounding * np.eye(upper.shape[-1], dtype=upper.dtype)
            checks.append(
                Check("{} must not exceed its upper end", names, SEMIDEFINITE.holds(room))
            )
        for labels, maps in self.layout.term_stacks:
            complaint = "the matrix inside {} is singular at every feasible point"
            inside = self._inside(labels, maps, dict(enumerate(ceilings)))
            checks.append(Check(complaint, labels, is_definite(inside)))
        return checks

    def _roots(self) -> Roots:
        origin, caps = self._origin(), self._ceilings()[: len(self.layout.caps)]
        roots = [semidefinite_root(cap - origin.get(i, 0)) for i, cap in enumerate(caps)]
        if self.layout.budgets:
            limits = self._limits()
            root = jnp.sqrt(jnp.where(limits > 0, limits, 1))
            sides = (jnp.where(limits > 0, a, 0).astype(self._dtype) for a in (root, 1 / root))
            roots += map(Root, *(map(diagonal_matrix, self.layout.budget.spread(a)) for a in sides))
        return tuple(roots)

    def _whiten(self) -> tuple[Form, Roots]:
        roots, origin = self._roots(), self._origin()

        def whitened(wired: Wired, both_sides: bool = False) -> Maps:
            a, root = (
                self._gather(wired.labels),
                wired.wiring.read(roots[wired.wiring.stack].forward),
            )
            a = matmul(adjoint(root), hermitian(a)) if both_sides else a
            return Maps(matmul(a, root), wired.wiring)

        terms = tuple(
            Terms(
                self._weights(labels),
                semidefinite_root(self._inside(labels, maps, origin)).forward,
                tuple(map(whitened, maps)),
            )
            for labels, maps in self.layout.term_stacks
        )
        linear = tuple(whitened(wired, both_sides=True) for wired in self.layout.linear_stacks)
        return Form(self.layout.sets, terms, self._linear_value(origin), linear), roots

    def _slacks(self, x: dict[str, Array]) -> list[tuple[Array, Array]]:
        stacks, ceilings, caps = self._unpack(x), self._ceilings(), len(self.layout.caps)
        slacks = list(zip(self._shift(stacks, -1), ceilings, strict=False))
        slacks += [(ceilings[i] - add_up(stacks[i], 1)[:, None], ceilings[i]) for i in range(caps)]
        if self.layout.budgets:
            slacks.append((ceilings[-1] - self.layout.budget.used(stacks[caps:]), ceilings[-1]))
        return slacks

    def _places(self) -> dict[str, Place]:
        return self.layout.places

    def _pack_multipliers(self, multipliers: Point) -> tuple[Point, ...]:
        found = []
        for constraint in self.layout.constraints:
            places = [self.layout.places[name] for name in constraint.names]
            if constraint.kind == "cap":
                limit = multipliers[places[0].stack][places[0].index, -1]
            else:
                limit = diagonal_matrix(
                    take(multipliers[-1].ravel(), self.layout.limits[constraint])
                )
            found.append((*(place.within(multipliers) for place in places), limit))
        return tuple(found)

    def _shift(self, variables: Point, sign: int) -> Point:
        origin = self._origin()
        return tuple(z + sign * origin[i] if i in origin else z for i, z in enumerate(variables))

    def _has_one_minimum(self) -> bool:
        return False

    def _start(self, form: Form, index: Array | None) -> Point:
        """The centre, then random points whose blocks differ widely in size."""
        point = [
            jnp.broadcast_to(jnp.eye(s[2], dtype=self._dtype), (*s, s[2])) for s in form.shapes
        ]
        if index is not None:
            # One more row for each block sets its size.
            shapes = [(sets, blocks, n + 1, n) for sets, blocks, n in form.shapes]
            ends = np.cumsum(list(map(math.prod, shapes)))
            key = jax.random.fold_in(jax.random.key(0), index)
            draws = jnp.split(jax.random.normal(key, (int(ends[-1]),), self._dtype), ends[:-1])
            for stack, draw in enumerate(map(jnp.reshape, draws, shapes)):
                random = draw[:, :, :-1] * jnp.exp(2 * jnp.real(draw[:, :, -1:, :1]))
                point[stack] = jnp.where(index == 0, point[stack], random)
        return form.apply("normalise", point)
