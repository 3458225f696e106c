"""A standard form in conic form: the variables' blocks come first, and then the caps' slacks."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._linalg import NOTHING, eye, gram, total

from ..standard.form import Form
from ..standard.sets import Budget, Partition, Point
from ..standard.wiring import Wiring
from .assembly import Assembly
from .blocks import Blocks
from .form import Conic, Known


class Standard:
    def __init__(self, form: Form, dtype: np.dtype) -> None:
        self._form = form
        shapes = form.shapes
        self._caps = [i for i, region in enumerate(form.sets) if isinstance(region, Partition)]
        # A budget's slacks, in the last stack, are left to the limits.
        shapes = shapes[:-1] if isinstance(form.sets[-1], Budget) else shapes
        places = [
            (i, s, k)
            for i, (sets, count, _) in enumerate(shapes)
            for s, k in np.ndindex(sets, count)
        ]
        places.sort(key=lambda p: p[0] in self._caps and p[2] == shapes[p[0]][1] - 1)
        self._tables = [np.zeros(shape[:2], int) for shape in shapes]
        for block, (i, s, k) in enumerate(places):
            self._tables[i][s, k] = block
        self._blocks = Blocks(tuple(shapes[i][2] for i, _, _ in places), np.dtype(dtype))

    def _covered(self, wiring: Wiring) -> np.ndarray:
        blocks = self._tables[wiring.stack].ravel()[wiring.covered]
        return np.where(wiring.covered == NOTHING, NOTHING, blocks)

    def conic(self) -> Conic:
        form, blocks = self._form, self._blocks
        parts = Assembly(blocks, sum(len(self._tables[i]) for i in self._caps))
        for terms in form.terms:
            maps = total(blocks.widen(a.matrices, self._covered(a.wiring)) for a in terms.maps)
            parts.logdets(np.zeros(len(maps), int), terms.weight, terms.base, maps)
        for linear in form.linear:
            own = self._covered(linear.wiring).ravel()
            parts.linear(np.zeros_like(own), own, linear.matrices[0])
        if isinstance(budget := form.sets[-1], Budget):
            functions = parts.limits(-np.inf, jnp.ones(budget.shapes[-1][0], form.offset.dtype))
            for limits, table in zip(budget.limits, self._tables[len(self._caps) :], strict=True):
                parts.diagonals(functions[limits].ravel(), blocks.rows_of(table))
        for i in self._caps:
            sets, _, n = form.shapes[i]
            identities = jnp.broadcast_to(jnp.eye(n, dtype=blocks.dtype), (sets, n, n))
            parts.matrix_limits(self._tables[i], identities, identities)
        return parts.finish(
            form.offset, Known(is_bounded=True, is_feasible=True, has_no_poles=False)
        )

    def matrix(self, point: Point) -> Array:
        return self._blocks.assemble(
            [(t, gram(u)) for t, u in zip(self._tables, point, strict=False)]
        )

    def point(self, factor: Array) -> Point:
        point = [self._blocks.extract(factor, table) for table in self._tables]
        if isinstance(budget := self._form.sets[-1], Budget):
            used = budget.used(tuple(map(gram, point[len(self._caps) :])))
            point.append(jnp.sqrt(jnp.maximum(jnp.real(eye(used) - used), 0)).astype(factor.dtype))
        return self._form.apply("normalise", point)
