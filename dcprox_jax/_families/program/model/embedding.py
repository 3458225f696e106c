"""A program in conic form, for the interior-point method (docs/how/interior.md).

That form has one block-diagonal Z ⪰ 0 and scalar limits. The program's variables, less their lower
ends, are the first blocks of Z. Each matrix inequality Σ X ⪯ C becomes Σ X + S = C, with a further
block for its slack S.
"""

from typing import Any, NamedTuple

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
from .structure import ConstraintEntry, Structure


def _further_lower_ends(structure: Structure) -> list[list[ConstraintEntry]]:
    """The intervals whose lower end is not their variable's first, by size."""
    later = [
        c
        for c in structure.of_kind("cap")
        if c.lower not in (None, structure.lowers.get(c.names[0]))
    ]
    return grouped(later, lambda c: c.sizes)


def _slack_sizes(structure: Structure) -> list[int]:
    return [
        c.sizes[0] for alike in (*structure.caps, *_further_lower_ends(structure)) for c in alike
    ]


def conic_shape(structure: Structure, dtype: np.dtype) -> ConicShape:
    """The size of the conic form. A slack counts twice: as unknowns, and as equalities."""

    def count(sizes: Any) -> int:
        return sum(unknowns(n, dtype.kind == "c") for n in sizes)

    limits = len(structure.of_kind("limit", "cap")) + sum(map(len, structure.limits.values()))
    return ConicShape(
        count(structure.sizes.values()) + 2 * count(_slack_sizes(structure)) + limits,
        len(structure.logdets) * max((term.rows for term in structure.logdets), default=0) ** 2,
        structure.is_product,
        all(term.function == 0 for term in structure.logdets),
    )


def _remaining(ends: Array, used: Array) -> Array:
    """What is left of a limit. A remainder at rounding level is none."""
    left = ends - used
    is_none = jnp.abs(left) <= 8 * epsilon(left) * jnp.abs(used)
    return left - jax.lax.stop_gradient(jnp.where(is_none, left, 0))


class _Slack(NamedTuple):
    """Where the slack of a matrix inequality lies. Inequalities of one size form a group."""

    first_block: int  # of its group
    whiteners: Array  # (group, n, n): the congruences that scaled the group's inequalities


class ProgramEmbedding:
    """The limits are numbered: each `Limit`, the budgets, the caps' null spaces, then the caps."""

    def __init__(self, program: ProgramData) -> None:
        self._program, self._structure = program, program.structure
        structure, self._origin = self._structure, program._origin()
        order = [name for names in structure.names for name in names.flat]
        self._block = {name: block for block, name in enumerate(order)}
        sizes, slacks = [structure.sizes[name] for name in order], _slack_sizes(structure)
        self._blocks = Blocks((*sizes, *slacks), np.dtype(program._dtype))
        # By constraint, and by 1 for its upper end or −1 for its lower.
        self._slacks: dict[tuple[ConstraintEntry, int], _Slack] = {}

        parts, constants = Assembly(self._blocks, len(slacks)), program._linear_values(self._origin)
        if limits := structure.of_kind("limit"):
            ends = (
                program._gather([[c.lower for c in limits]])[0],
                program._gather([c.limit for c in limits]),
            )
            parts.limits(*(_remaining(end, constants[1:]) for end in ends))
        self._add_terms(parts)
        self._add_budgets(parts)
        self._add_caps(parts)
        known = Known(
            is_bounded=set(structure.limited) == set(order),
            is_feasible=structure.is_product,
            has_no_poles=structure.has_no_poles,
        )
        self.form = parts.finish(constants[0], known)

    def _blocks_of(self, names: Any) -> np.ndarray:
        return np.vectorize(self._block.__getitem__)(names)

    def _blocks_read_by(self, wiring: Wiring) -> np.ndarray:
        sets, blocks = np.divmod(np.maximum(wiring.places, 0), wiring.shape[1])
        names = self._structure.names[wiring.stack][sets, blocks]
        return np.where(wiring.places == NOTHING, NOTHING, self._blocks_of(names))

    def _add_terms(self, parts: Assembly) -> None:
        program, structure = self._program, self._structure
        for labels, maps in structure.term_stacks:
            parts.logdets(
                structure.functions(labels),
                program._weights(labels),
                semidefinite_root(program._inside(labels, maps, self._origin)).forward,
                total(
                    self._blocks.widen(program._gather(k), self._blocks_read_by(w)) for k, w in maps
                ),
            )
        for (own,), wiring in structure.linear_stacks:
            matrices = hermitian(program._gather(own))
            parts.linear(structure.functions(own), self._blocks_read_by(wiring)[0], matrices)

    def _add_budgets(self, parts: Assembly) -> None:
        if not self._structure.budgets:
            return
        pairs = [
            np.broadcast_arrays(limits, self._blocks.rows_of(self._blocks_of([name]))[0])
            for c, limits in self._structure.limits.items()
            for name in c.names
        ]
        limits, rows = np.hstack(pairs)
        ends = self._program._limits()
        if self._origin:
            origin = take(jnp.real(jnp.diagonal(self._assembled(self._origin))), rows)
            ends = _remaining(ends, jnp.zeros_like(ends).at[limits].add(origin))
        self._budgets = parts.limits(-np.inf, ends)
        parts.diagonals(self._budgets[limits], rows)

    def _lowers(self, alike: list[ConstraintEntry]) -> Array | int:
        """The sum of the lower ends of each constraint's variables."""
        labels = [list(map(self._structure.lowers.get, c.names)) for c in alike]
        return hermitian(self._program._gather(labels)).sum(1) if any(map(any, labels)) else 0

    def _add_caps(self, parts: Assembly) -> None:
        """Add each matrix inequality. A singular cap also puts a zero limit on its null space."""
        inequalities = []
        for alike in self._structure.caps:
            cap = hermitian(self._program._gather([c.limit for c in alike]))
            room = cap - self._lowers(alike)
            root = semidefinite_root(room)
            null = eye(room) - matmul(root.forward, root.inverse)
            null = jnp.where(trace(null)[:, None, None] > 0.5, null, 0)
            # Lower ends from other constraints may leave less than nothing.
            deficit = jax.lax.stop_gradient(trace(congruence(null, room)))
            is_empty = deficit < -(epsilon(cap) ** 0.5) * room.shape[-1] * trace(2 * cap - room)
            members = self._blocks_of([c.names for c in alike])
            parts.linear(
                np.repeat(parts.limits(-np.inf, jnp.where(is_empty, deficit, 0)), members.shape[1]),
                members.ravel(),
                jnp.repeat(gram(adjoint(null)), members.shape[1], axis=0),
            )
            inequalities.append((alike, root.inverse, room, 1))
        for alike in _further_lower_ends(self._structure):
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
            self._slacks |= {(c, sign): _Slack(slacks[0], whiteners) for c in alike}

    def _assembled(self, stacks: dict[int, Array]) -> Array:
        names = self._structure.names
        return self._blocks.assemble([(self._blocks_of(names[i]), a) for i, a in stacks.items()])

    def _stacks(self, matrix: Array) -> tuple[Array, ...]:
        return tuple(
            self._blocks.extract(matrix, self._blocks_of(k)) for k in self._structure.names
        )

    def matrix(self, x: Any) -> Array:
        """Z, from the user's dict of variables."""
        stacks = self._program._shift(self._program._unpack(x), -1)
        return self._assembled(dict(enumerate(stacks)))

    def variables(self, matrix: Array) -> Any:
        """The user's dict of variables, from Z."""
        return self._program._pack(self._program._shift(self._stacks(hermitian(matrix)), 1))

    def multipliers(self, matrix: Array, limits: Array) -> Any:
        """A tuple for each constraint, from the multipliers of Z ⪰ 0 and of the limits."""
        matrix = hermitian(matrix)
        of_variable = self._program._pack(self._stacks(matrix))
        of_slack: dict[tuple[ConstraintEntry, int], Array] = {}
        for alike in grouped(self._slacks, lambda key: self._slacks[key].first_block):
            group = self._slacks[alike[0]]
            slacks = self._blocks.extract(matrix, group.first_block + np.arange(len(alike)))
            lifted = congruence(adjoint(jax.lax.stop_gradient(group.whiteners)), slacks)
            of_slack |= dict(zip(alike, lifted, strict=True))

        def of_constraint(c: ConstraintEntry) -> tuple[Array, ...]:
            if c.kind == "limit":
                return (limits[self._structure.of_kind("limit").index(c)],)
            own = [of_slack.get((c, -1), of_variable[name]) for name in c.names]
            if c.kind == "cap":
                own.append(of_slack[c, 1])
            elif c.kind != "free":
                prices = take(limits, self._budgets[self._structure.limits[c]] - 1)
                own.append(diagonal_matrix(prices.astype(matrix.dtype)))
            return tuple(own)

        return tuple(map(of_constraint, self._structure.constraints))
