"""Which block each map of a stack of terms is applied to."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from dcprox_jax._linalg import NOTHING, add_up, inverse_table, take


@dataclasses.dataclass(frozen=True, eq=False)
class Wiring:
    """Tables of shape (terms, maps) that point into one stack of blocks, of shape (sets, blocks).

    Where `complement` holds, a map is applied not to its block but to the sum of the set's others.
    That sum moves opposite to the block, so derivatives still need only the one.
    """

    stack: int
    shape: tuple[int, int]
    places: np.ndarray  # in the flattened stack, or NOTHING where a term has fewer maps
    complement: np.ndarray | bool = False

    @functools.cached_property
    def signs(self) -> np.ndarray:
        return np.where(self.complement, -1, 1) * (self.places != NOTHING)

    @functools.cached_property
    def covered(self) -> np.ndarray:
        """The blocks whose sum each map is applied to, on one more axis."""
        places, count = self.places[..., None], self.shape[1]
        if not np.any(self.complement):
            return places
        others = places - places % count + (places + np.arange(1, count)) % count
        alone = np.where(np.arange(count - 1) == 0, places, NOTHING)
        return np.where(np.expand_dims(self.complement, -1), others, alone)

    @functools.cached_property
    def by_set(self) -> np.ndarray:
        """For each set, its maps' numbers in the flattened table."""
        return inverse_table(self.places // self.shape[1], self.shape[0])

    @functools.cached_property
    def by_block(self) -> np.ndarray:
        return inverse_table(self.places, self.shape[0] * self.shape[1]).reshape(*self.shape, -1)

    @functools.cached_property
    def incidence(self) -> tuple[np.ndarray, np.ndarray]:
        """For each set, block and map of `by_set`: the map's sign there, and if it covers it."""
        blocks = np.arange(self.shape[1])[:, None]
        signs = take(self.signs.ravel(), self.by_set)[:, None]
        is_own = take(self.places.ravel() % self.shape[1], self.by_set)[:, None] == blocks
        return signs * is_own, np.where(is_own, signs > 0, signs < 0)

    def read(self, stack: Any) -> Any:
        """Each map's matrix from a stack, which may lack the slack or have one for each set."""
        sets, blocks = np.divmod(self.places, self.shape[1])
        places = sets * stack.shape[1] + np.minimum(blocks, stack.shape[1] - 1)
        # A padding map is zero, so any matrix will do for it.
        return take(stack.reshape(-1, *stack.shape[2:]), np.maximum(places, 0))

    def collect(self, values: Array) -> Array:
        """Add up a value for each map into one for each block."""
        return add_up(take(values.reshape(-1, *values.shape[2:]), self.by_block), 2)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Maps:
    """Matrices of shape (terms, maps, rows, columns), and where they are applied."""

    matrices: Array
    wiring: Wiring = dataclasses.field(metadata={"static": True})

    def replaced(self, matrices: Array) -> "Maps":
        return Maps(matrices, self.wiring)
