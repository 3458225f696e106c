"""Which block Z each map A is applied to, in the standard form's logdet(BBᴴ + Σ AZAᴴ)."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from dcprox_jax._linalg import NOTHING, add_up, inverse_table, take


@dataclasses.dataclass(frozen=True, eq=False)
class Wiring:
    """The indices that connect a stack of terms to one stack of blocks, known while tracing.

    Where `complement` holds, a map is applied not to its block but to the sum of the set's others.
    That sum is I − Z, so derivatives still need only the one block, with the sign −1.
    """

    stack: int  # which stack of blocks
    shape: tuple[int, int]  # its (sets, blocks)
    places: np.ndarray  # (terms, maps): set · blocks + block, or NOTHING if a term has fewer maps
    complement: np.ndarray | bool = False  # (terms, maps)

    @functools.cached_property
    def signs(self) -> np.ndarray:
        return np.where(self.complement, -1, 1) * (self.places != NOTHING)

    @functools.cached_property
    def covered(self) -> np.ndarray:
        """(terms, maps, k): the places of the blocks whose sum each map is applied to."""
        places, count = self.places[..., None], self.shape[1]
        if not np.any(self.complement):
            return places
        others = places - places % count + (places + np.arange(1, count)) % count
        alone = np.where(np.arange(count - 1) == 0, places, NOTHING)
        return np.where(np.expand_dims(self.complement, -1), others, alone)

    @functools.cached_property
    def by_set(self) -> np.ndarray:
        """(sets, k): the maps that use each set, as indices into the flattened `places`."""
        return inverse_table(self.places // self.shape[1], self.shape[0])

    @functools.cached_property
    def by_block(self) -> np.ndarray:
        """(sets, blocks, k): likewise for each block."""
        return inverse_table(self.places, self.shape[0] * self.shape[1]).reshape(*self.shape, -1)

    @functools.cached_property
    def incidence(self) -> tuple[np.ndarray, np.ndarray]:
        """(sets, blocks, k) twice: each map of `by_set`'s sign in a block, and if it covers it."""
        blocks = np.arange(self.shape[1])[:, None]
        signs = take(self.signs.ravel(), self.by_set)[:, None]
        is_own = take(self.places.ravel() % self.shape[1], self.by_set)[:, None] == blocks
        return signs * is_own, np.where(is_own, signs > 0, signs < 0)

    def read(self, stack: Any) -> Any:
        """Each map's block, as (terms, maps, n, n). The stack may have fewer blocks in a set."""
        sets, blocks = np.divmod(self.places, self.shape[1])
        places = sets * stack.shape[1] + np.minimum(blocks, stack.shape[1] - 1)
        # A padding map is zero, so any matrix will do for it.
        return take(stack.reshape(-1, *stack.shape[2:]), np.maximum(places, 0))

    def collect(self, values: Array) -> Array:
        """Sum over each block's maps: (terms, maps, ...) → (sets, blocks, ...)."""
        return add_up(take(values.reshape(-1, *values.shape[2:]), self.by_block), 2)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Maps:
    """Matrices of shape (terms, maps, rows, columns), and where they are applied."""

    matrices: Array
    wiring: Wiring = dataclasses.field(metadata={"static": True})

    def replaced(self, matrices: Array) -> "Maps":
        return Maps(matrices, self.wiring)
