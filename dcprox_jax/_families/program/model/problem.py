"""A log-determinant program that the user declares."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._inputs.arguments import SEMIDEFINITE
from dcprox_jax._inputs.checked import Argument, Check
from dcprox_jax._linalg import (
    Root,
    add_up,
    adjoint,
    beside,
    diagonal_matrix,
    eigh,
    epsilon,
    eye,
    gram,
    grouped,
    hermitian,
    in_a_row,
    is_definite,
    matmul,
    namespace,
    semidefinite_root,
    squared_norm,
    take,
    whitener,
)
from dcprox_jax._logdet.conic.certificates import nullities, weighted_count
from dcprox_jax._logdet.conic.geometry import ratio
from dcprox_jax._logdet.problem import STARTS_IF_NOT_CONVEX, ConicShape, Embedding, Roots
from dcprox_jax._logdet.standard import kkt
from dcprox_jax._logdet.standard.form import Expansion, Form, Terms, seen_factors
from dcprox_jax._logdet.standard.sets import Point
from dcprox_jax._logdet.standard.wiring import Maps
from dcprox_jax._runtime import loop
from dcprox_jax._runtime.tracing import standard_settings

from .data import ProgramData
from .declarations import Constraint, Linear, LogDet
from .embedding import ProgramEmbedding, conic_shape
from .reading import read
from .structure import MapTable, Structure


def _unit_trace(a: Any) -> Any:
    trace = namespace(a).linalg.trace(a).real[..., None, None]
    return a / namespace(a).where(trace > 0, trace, 1)


def _has_pole(local: Expansion) -> Array:
    """Whether the objective falls without end towards Z₀, as in `certificates.is_pole`.

    Near Z₀ the objective is order · log t + O(1) as t → 0, with order = Σ weight · nullity.
    Z₀ is zero, or the point less its tiny eigenvalues. Both are feasible under caps and budgets.
    """
    spectra = [eigh(gram(jnp.nan_to_num(u))) for u in local.point]
    identities = tuple(jnp.broadcast_to(eye(u), u.shape) for u in local.point)

    def order(threshold: Array) -> Array:
        ranges = tuple(jnp.where(values[..., None, :] > threshold, v, 0) for values, v in spectra)
        counts = []
        for terms in local.form.terms:
            maps, images = [], []
            for a in terms.maps:
                whole = seen_factors(a, identities)
                scales = jnp.sqrt(ratio(1, squared_norm(whole, (2, 3))))[..., None, None]
                maps.append(in_a_row(scales * whole))
                images.append(in_a_row(scales * seen_factors(a, ranges)))
            bases = jnp.broadcast_to(terms.base, (len(terms.weight), *terms.base.shape[-2:]))
            counts.append(nullities(bases, beside(maps), beside(images)))
        weights = jnp.concatenate([terms.weight for terms in local.form.terms])
        return weighted_count(weights, jnp.concatenate(counts))

    thresholds = jnp.array([jnp.inf, epsilon(local.value) ** 0.5], local.value.dtype)
    return jnp.any(jax.lax.map(order, thresholds) > 0)


@dataclasses.dataclass(frozen=True, init=False, repr=False, eq=False)
class LogDetProgram(ProgramData):
    """Minimise a signed sum of log-determinants and linear terms of Hermitian matrices.

    A variable may be under any number of constraints, and `Solution.x` is a dict by name. A convex
    program gets a bound that proves its minimum. Any other gets the best local minimum from
    several starts. See docs/using/programs.md.

    Args:
        terms: `LogDet` and `Linear` terms, which are added up.
        constraints: `Variable`, `Interval`, `SharedCap`, `TraceBudget` and `DiagonalBudget`,
            which declare variables, and `Limit`.

    >>> import dcprox_jax as dc
    >>> from dcprox_jax.program import LogDet, LogDetProgram, TraceBudget
    >>> rate = LogDet(-1, {"X": [[2, 0], [0, 1]]})
    >>> x = dc.solve(LogDetProgram([rate], [TraceBudget({"X": 2}, power=1.0)])).x["X"]
    >>> print(f"{x[0, 0]:.3f} {x[1, 1]:.3f}")  # water-filling
    0.875 0.125
    """

    arrays: tuple[Array, ...]
    structure: Structure
    _static = ("structure",)
    _may_have_saddles = True

    def __init__(self, terms: Sequence[LogDet | Linear], constraints: Sequence[Constraint]) -> None:
        structure, arrays = read(terms, constraints)
        self._store(arrays=arrays, structure=structure)

    def _ceilings(self) -> list[Any]:
        """For each set, the largest matrix that its limit allows in any one direction."""
        found = [
            hermitian(self._gather([[c.limit] for c in alike])) for alike in self.structure.caps
        ]
        if self.structure.budgets:
            found += map(
                diagonal_matrix, self.structure.budget.spread(self._limits().astype(self._dtype))
            )
        return found

    def _logdets(self, x: dict[int, Array]) -> list[tuple[list[str], Array]]:
        return [
            (labels, self._weights(labels) * whitener(self._inside(labels, maps, x))[1])
            for labels, maps in self.structure.term_stacks
        ]

    @standard_settings
    def objective(self, x: Any) -> Array:
        stacks = dict(
            enumerate(self._unpack({k: jnp.asarray(x[k]) for k in self.structure.places}))
        )
        return (self._linear_values(stacks) + self._summed(self._logdets(stacks)))[0]

    def _arguments(self) -> Sequence[Argument]:
        return self.structure.arguments

    def _joint_checks(self) -> list[Check]:
        """Each interval must be non-empty, and each logdet finite at some feasible point."""
        checks, structure = [], self.structure
        for alike in grouped([c for c in structure.of_kind("cap") if c.lower], lambda c: c.sizes):
            names = [str(c.lower) for c in alike]
            upper, lower = self._gather([c.limit for c in alike]), self._gather(names)
            rounding = 16 * epsilon(upper) * abs(upper).max(axis=(-2, -1), keepdims=True)
            room = hermitian(upper - lower) + rounding * np.eye(upper.shape[-1], dtype=upper.dtype)
            checks.append(
                Check("{} must not exceed its upper end", names, SEMIDEFINITE.holds(room))
            )
        xp, sizes = namespace(self.arrays[0]), [structure.sizes[s[0, 0]] for s in structure.names]
        identities = (
            np.tile(np.eye(n, dtype=self._dtype), (*s.shape, 1, 1))
            for n, s in zip(sizes, structure.names, strict=True)
        )
        ceilings = self._ceilings() if structure.is_product else map(xp.asarray, identities)
        x = {i: _unit_trace(a) for i, a in enumerate(ceilings)}
        for labels, maps in structure.term_stacks:
            complaint = "the matrix inside {} is singular at every feasible point"
            # Only ranks matter, and beside a loose cap the base would be lost in rounding.
            base = self._inside(labels, maps, {})
            inside = _unit_trace(base) + _unit_trace(self._inside(labels, maps, x, 0 * base))
            checks.append(Check(complaint, labels, is_definite(inside)))
        return checks

    def _roots(self) -> Roots:
        """For each set, R such that X = lower + RZRᴴ turns its cap or budget into a unit one."""
        origin, caps = self._origin(), self._ceilings()[: len(self.structure.caps)]
        roots = [semidefinite_root(cap - origin.get(i, 0)) for i, cap in enumerate(caps)]
        if self.structure.budgets:
            limits = self._limits()
            root = jnp.sqrt(jnp.where(limits > 0, limits, 1))
            sides = (jnp.where(limits > 0, a, 0).astype(self._dtype) for a in (root, 1 / root))
            roots += map(
                Root, *(map(diagonal_matrix, self.structure.budget.spread(a)) for a in sides)
            )
        return tuple(roots)

    def _whiten(self) -> tuple[Form, Roots]:
        """The standard form: the same terms, as functions of the Z of `_roots`."""
        roots, origin = self._roots(), self._origin()

        def whitened(table: MapTable, both_sides: bool = False) -> Maps:
            a, root = (
                self._gather(table.labels),
                table.wiring.read(roots[table.wiring.stack].forward),
            )
            a = matmul(adjoint(root), hermitian(a)) if both_sides else a
            return Maps(matmul(a, root), table.wiring)

        terms = tuple(
            Terms(
                self._weights(labels),
                semidefinite_root(self._inside(labels, maps, origin)).forward,
                tuple(map(whitened, maps)),
            )
            for labels, maps in self.structure.term_stacks
        )
        linear = tuple(whitened(table, both_sides=True) for table in self.structure.linear_stacks)
        return Form(self.structure.sets, terms, self._linear_values(origin)[0], linear), roots

    def _slacks(self, x: dict[str, Array]) -> list[tuple[Array, Array]]:
        """The matrices that are ⪰ 0 if x is feasible, each with the limit that sets its scale."""
        stacks, ceilings, caps = self._unpack(x), self._ceilings(), len(self.structure.caps)
        slacks = list(zip(self._shift(stacks, -1), ceilings, strict=False))
        slacks += [(ceilings[i] - add_up(stacks[i], 1)[:, None], ceilings[i]) for i in range(caps)]
        if self.structure.budgets:
            slacks.append((ceilings[-1] - self.structure.budget.used(stacks[caps:]), ceilings[-1]))
        return slacks

    def _shape(self) -> ConicShape:
        return conic_shape(self.structure, self._dtype)

    def _embedding(self) -> Embedding:
        return ProgramEmbedding(self)

    def _pack_multipliers(self, multipliers: Point) -> tuple[Point, ...]:
        found: list[Point] = []
        for constraint in self.structure.constraints:
            places = [self.structure.places[name] for name in constraint.names]
            if constraint.kind == "free":
                found.append((places[0].within(multipliers),))
                continue
            if constraint.kind == "cap":
                limit = multipliers[places[0].stack][places[0].index, -1]
            else:
                limit = diagonal_matrix(
                    take(multipliers[-1].ravel(), self.structure.limits[constraint])
                )
            found.append((*(place.within(multipliers) for place in places), limit))
        return tuple(found)

    def _has_one_minimum(self) -> Any:
        """Whether every term is convex. The leaves may be NumPy's arrays, and hold a batch."""
        holds: Any = True
        locations = self.structure.locations
        for leaf in {locations[f"{term.label}.weight"][0] for term in self.structure.logdets}:
            holds &= (self.arrays[leaf] <= 0).all()
        return holds

    def _default_starts(self) -> Array:
        return jnp.where(self._has_one_minimum(), 1, STARTS_IF_NOT_CONVEX)

    def _expects_restarts(self) -> bool:
        return not jax.tree.map(np.asarray, self)._has_one_minimum()

    def _lower_bound(self, local: Expansion) -> Array:
        return jnp.where(self._has_one_minimum(), local.value - kkt.linear_gap(local), -jnp.inf)

    def _is_unbounded(self, local: Expansion) -> Array | None:
        if self.structure.has_no_poles:
            return None
        # Near a singular matrix (a pole), a concave term has a gradient beyond all rounding.
        is_steep = jnp.bool_(False)
        for weight, gain in local.gains():
            is_steep |= jnp.any((weight > 0) & ~(gain < epsilon(gain) ** -1.25))
        return loop.only_if(is_steep, lambda _: is_steep & _has_pole(local), jnp.bool_(False))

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
