"""A program in conic form: its variables, less their lower ends, are the first blocks of Z."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._linalg import (
    NOTHING,
    adjoint,
    congruence,
    diagonal_matrix,
    epsilon,
    eye,
    gram,
    grouped,
    hermitian,
    matmul,
    semidefinite_root,
    take,
    total,
    trace,
)
from dcprox_jax._logdet.conic.assembly import Assembly
from dcprox_jax._logdet.conic.blocks import Blocks, unknowns
from dcprox_jax._logdet.conic.form import Known
from dcprox_jax._logdet.conic.geometry import ratio
from dcprox_jax._logdet.problem import ConicShape
from dcprox_jax._logdet.standard.wiring import Wiring

from .data import ProgramData
from .layout import Declared, Layout


def _floors(layout: Layout) -> list[list[Declared]]:
    """The intervals whose lower end is not their variable's first, by size."""
    later = [
        c for c in layout.of_kind("cap") if c.lower not in (None, layout.lowers.get(c.names[0]))
    ]
    return grouped(later, lambda c: c.sizes)


def _slack_sizes(layout: Layout) -> list[int]:
    return [c.sizes[0] for alike in (*layout.caps, *_floors(layout)) for c in alike]


def conic_shape(layout: Layout, dtype: np.dtype) -> ConicShape:
    def count(sizes: Any) -> int:
        return sum(unknowns(n, dtype.kind == "c") for n in sizes)

    limits = len(layout.of_kind("limit", "cap")) + sum(map(len, layout.limits.values()))
    return ConicShape(
        count(layout.sizes.values()) + 2 * count(_slack_sizes(layout)) + limits,
        len(layout.logdets) * max((term.rows for term in layout.logdets), default=0) ** 2,
        layout.is_product,
        all(term.function == 0 for term in layout.logdets),
    )


def _less(ends: Array, used: Array) -> Array:
    """What is left of a limit. A remainder at rounding level is none."""
    left = ends - used
    is_none = jnp.abs(left) <= 8 * epsilon(left) * jnp.abs(used)
    return left - jax.lax.stop_gradient(jnp.where(is_none, left, 0))


class ProgramEmbedding:
    """The limits are numbered: each `Limit`, the budgets, the caps' null spaces, then the caps."""

    def __init__(self, program: ProgramData) -> None:
        self._program, self._layout = program, program.layout
        layout, self._origin = self._layout, program._origin()
        order = [name for names in layout.names for name in names.flat]
        self._block = {name: block for block, name in enumerate(order)}
        sizes, slacks = [layout.sizes[name] for name in order], _slack_sizes(layout)
        self._blocks = Blocks((*sizes, *slacks), np.dtype(program._dtype))
        self._slacks: dict[tuple[Declared, int], tuple[int, Array, int]] = {}

        parts, constants = Assembly(self._blocks, len(slacks)), program._linear_values(self._origin)
        if limits := layout.of_kind("limit"):
            ends = (
                program._gather([[c.lower for c in limits]])[0],
                program._gather([c.limit for c in limits]),
            )
            parts.limits(*(_less(end, constants[1:]) for end in ends))
        self._add_terms(parts)
        self._add_budgets(parts)
        self._add_caps(parts)
        known = Known(
            is_bounded=set(layout.limited) == set(order),
            is_feasible=layout.is_product,
            has_no_poles=layout.has_no_poles,
        )
        self.form = parts.finish(constants[0], known)

    def _blocks_of(self, names: Any) -> np.ndarray:
        return np.vectorize(self._block.__getitem__)(names)

    def _wired_blocks(self, wiring: Wiring) -> np.ndarray:
        sets, blocks = np.divmod(np.maximum(wiring.places, 0), wiring.shape[1])
        names = self._layout.names[wiring.stack][sets, blocks]
        return np.where(wiring.places == NOTHING, NOTHING, self._blocks_of(names))

    def _add_terms(self, parts: Assembly) -> None:
        program, layout = self._program, self._layout
        for labels, maps in layout.term_stacks:
            parts.logdets(
                layout.functions(labels),
                program._weights(labels),
                semidefinite_root(program._inside(labels, maps, self._origin)).forward,
                total(
                    self._blocks.widen(program._gather(k), self._wired_blocks(w)) for k, w in maps
                ),
            )
        for (own,), wiring in layout.linear_stacks:
            matrices = hermitian(program._gather(own))
            parts.linear(layout.functions(own), self._wired_blocks(wiring)[0], matrices)

    def _add_budgets(self, parts: Assembly) -> None:
        if not self._layout.budgets:
            return
        pairs = [
            np.broadcast_arrays(limits, self._blocks.rows_of(self._blocks_of([name]))[0])
            for c, limits in self._layout.limits.items()
            for name in c.names
        ]
        limits, rows = np.hstack(pairs)
        ends = self._program._limits()
        if self._origin:
            origin = take(jnp.real(jnp.diagonal(self._assembled(self._origin))), rows)
            ends = _less(ends, jnp.zeros_like(ends).at[limits].add(origin))
        self._budgets = parts.limits(-np.inf, ends)
        parts.diagonals(self._budgets[limits], rows)

    def _lowers(self, alike: list[Declared]) -> Array | int:
        """The sum of the lower ends of each constraint's variables."""
        labels = [list(map(self._layout.lowers.get, c.names)) for c in alike]
        return hermitian(self._program._gather(labels)).sum(1) if any(map(any, labels)) else 0

    def _add_caps(self, parts: Assembly) -> None:
        """Add each matrix inequality. A singular cap also puts a zero limit on its null space."""
        inequalities = []
        for alike in self._layout.caps:
            cap = hermitian(self._program._gather([c.limit for c in alike]))
            room = cap - self._lowers(alike)
            root = semidefinite_root(room)
            null = eye(room) - matmul(root.forward, root.inverse)
            null = jnp.where(trace(null)[:, None, None] > 0.5, null, 0)
            # Lower ends from other constraints may leave less than nothing.
            lack = jax.lax.stop_gradient(trace(congruence(null, room)))
            is_empty = lack < -(epsilon(cap) ** 0.5) * room.shape[-1] * trace(2 * cap - room)
            members = self._blocks_of([c.names for c in alike])
            parts.linear(
                np.repeat(parts.limits(-np.inf, jnp.where(is_empty, lack, 0)), members.shape[1]),
                members.ravel(),
                jnp.repeat(gram(adjoint(null)), members.shape[1], axis=0),
            )
            inequalities.append((alike, root.inverse, room, 1))
        for alike in _floors(self._layout):
            own, first = (
                hermitian(self._program._gather([c.lower for c in alike])),
                self._lowers(alike),
            )
            unit = jnp.sqrt(ratio(1, trace(own + first), 1))[:, None, None] * eye(own)
            inequalities.append((alike, unit, first - own, -1))
        for alike, whiteners, room, sign in inequalities:
            slacks = len(self._block) + len(self._slacks) + np.arange(len(alike))
            members = np.column_stack([self._blocks_of([c.names for c in alike]), slacks])
            parts.matrix_limits(members, whiteners, room, sign)
            self._slacks |= {(c, sign): (slacks[0], whiteners, i) for i, c in enumerate(alike)}

    def _assembled(self, stacks: dict[int, Array]) -> Array:
        names = self._layout.names
        return self._blocks.assemble([(self._blocks_of(names[i]), a) for i, a in stacks.items()])

    def _stacks(self, matrix: Array) -> tuple[Array, ...]:
        return tuple(self._blocks.extract(matrix, self._blocks_of(k)) for k in self._layout.names)

    def matrix(self, x: Any) -> Array:
        stacks = self._program._shift(self._program._unpack(x), -1)
        return self._assembled(dict(enumerate(stacks)))

    def variables(self, matrix: Array) -> Any:
        return self._program._pack(self._program._shift(self._stacks(hermitian(matrix)), 1))

    def multipliers(self, matrix: Array, limits: Array) -> Any:
        matrix = hermitian(matrix)
        of_variable = self._program._pack(self._stacks(matrix))
        of_slack: dict[tuple[Declared, int], Array] = {}
        for alike in grouped(self._slacks, lambda key: self._slacks[key][0]):
            first, whiteners, _ = self._slacks[alike[0]]
            slacks = self._blocks.extract(matrix, first + np.arange(len(alike)))
            lifted = congruence(adjoint(jax.lax.stop_gradient(whiteners)), slacks)
            of_slack |= dict(zip(alike, lifted, strict=True))

        def of_constraint(c: Declared) -> tuple[Array, ...]:
            if c.kind == "limit":
                return (limits[self._layout.of_kind("limit").index(c)],)
            own = [of_slack.get((c, -1), of_variable[name]) for name in c.names]
            if c.kind == "cap":
                own.append(of_slack[c, 1])
            elif c.kind != "free":
                prices = take(limits, self._budgets[self._layout.limits[c]] - 1)
                own.append(diagonal_matrix(prices.astype(matrix.dtype)))
            return tuple(own)

        return tuple(map(of_constraint, self._layout.constraints))
