"""Reading a program's stacked arrays by label, for both its standard form and its conic form."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._linalg import NOTHING, add_up, congruence, hermitian, namespace, take
from dcprox_jax._logdet.problem import Place, Problem
from dcprox_jax._logdet.standard.sets import Point

from .structure import MapTable, Structure


class ProgramData(Problem):
    """Below, `x` maps the number of each stack of variables to its (sets, blocks, n, n) array."""

    arrays: tuple[Array, ...]  # each a stack of the user's arrays of one kind and shape
    structure: Structure

    def _gather(self, labels: Any) -> Any:
        """The arrays with these labels, which have one shape, stacked. None stands for zero."""
        labels, locations = np.asarray(labels, object), self.structure.locations
        leaves = sorted({locations[label][0] for label in labels.flat if label})
        starts = np.cumsum([0, *(len(self.arrays[leaf]) for leaf in leaves)])
        start = dict(zip(leaves, starts, strict=False))
        table = [start[locations[k][0]] + locations[k][1] if k else NOTHING for k in labels.flat]
        joined = namespace(self.arrays[0]).concatenate([self.arrays[leaf] for leaf in leaves])
        return take(joined, np.reshape(table, labels.shape))

    def _limits(self) -> Any:
        """The numbers that limit the budgets."""
        parts = [self._gather([c.limit for c in alike]).ravel() for alike in self.structure.budgets]
        return namespace(parts[0]).concatenate(parts)

    def _origin(self) -> dict[int, Any]:
        """The lower ends, for the stacks that have any."""
        lowers = self.structure.lowers
        tables = ([list(map(lowers.get, row)) for row in names] for names in self.structure.names)
        return {i: hermitian(self._gather(k)) for i, k in enumerate(tables) if any(map(any, k))}

    def _inside(
        self, labels: list[str], maps: list[MapTable], x: dict[int, Any], base: Any = None
    ) -> Any:
        """The matrices inside a stack of log-determinants. Stacks missing from `x` are zero."""
        inside = self._gather([f"{label}.base" for label in labels]) if base is None else base
        for a, wiring in ((self._gather(k), w) for k, w in maps if w.stack in x):
            inside = inside + add_up(congruence(a, wiring.read(x[wiring.stack])), 1)
        return hermitian(inside)

    def _weights(self, labels: list[str]) -> Array:
        return self._gather([f"{label}.weight" for label in labels])

    def _summed(self, parts: Iterable[tuple[Iterable[str], Array]]) -> Array:
        """Add up the values of labelled terms, into one for the objective and each `Limit`."""
        functions = np.arange(1 + len(self.structure.of_kind("limit")))[:, None]
        sums = (jnp.where(self.structure.functions(k) == functions, a, 0).sum(1) for k, a in parts)
        return sum(sums, jnp.zeros(len(functions), jnp.finfo(self._dtype).dtype))

    def _linear_values(self, x: dict[int, Array]) -> Array:
        """Σ ⟨L, X⟩ over the linear terms, for the objective and each `Limit`."""
        values = []
        for labels, wiring in self.structure.linear_stacks:
            if wiring.stack in x:
                products = self._gather(labels).conj() * wiring.read(x[wiring.stack])
                values.append((labels[0], jnp.sum(jnp.real(products), (0, 2, 3))))
        return self._summed(values)

    def _places(self) -> dict[str, Place]:
        return self.structure.places

    def _shift(self, variables: Point, sign: int) -> Point:
        """Add (`sign` 1) or subtract (−1) the lower ends."""
        origin = self._origin()
        return tuple(z + sign * origin[i] if i in origin else z for i, z in enumerate(variables))
