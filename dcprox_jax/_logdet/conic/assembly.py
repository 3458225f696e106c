"""Building a conic form from stacks of terms and constraints."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._linalg import NOTHING, adjoint, eye, matmul, signed_root, take

from .blocks import Blocks
from .form import Conic, Known


class _Rows(NamedTuple):
    """Terms or vectors, each with a coefficient in one function."""

    functions: np.ndarray
    coefficients: Array
    arrays: tuple[Array, ...]


def _table(rows: Sequence[_Rows], count: int) -> Array:
    """The coefficient of each row in each of `count` functions: (functions, rows)."""
    functions = np.concatenate([r.functions.ravel() for r in rows])
    coefficients = jnp.concatenate([r.coefficients.ravel() for r in rows])
    return jnp.where(np.arange(count)[:, None] == functions, coefficients[None], 0)


def _basis_vectors(alone: Blocks) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each element E of the basis as a signed sum of vᴴv: which element, the sign, and v."""
    i, j, phase = alone.basis
    identity, mixed = np.eye(alone.side), np.flatnonzero(i != j)
    turned = (phase / np.abs(phase))[:, None] * identity[j]
    plus = np.where((i == j)[:, None], identity[i], (identity[i] + turned) / 8**0.25)
    vectors = np.concatenate([plus, (identity[i] - turned)[mixed] / 8**0.25]).astype(alone.dtype)
    signs = np.concatenate([np.ones(len(i)), -np.ones(len(mixed))])
    return np.concatenate([np.arange(len(i)), mixed]), signs, vectors


@dataclasses.dataclass
class Assembly:
    """Collects the parts of a `Conic`. Functions are numbered as their ends are given, from 1."""

    blocks: Blocks
    slack_blocks: int
    _terms: list[_Rows] = dataclasses.field(default_factory=list)
    _vectors: list[_Rows] = dataclasses.field(default_factory=list)
    _variations: list[tuple[np.ndarray, Array]] = dataclasses.field(default_factory=list)
    _ends: list[Array] = dataclasses.field(default_factory=list)

    @property
    def _real(self) -> np.dtype:
        return np.finfo(self.blocks.dtype).dtype

    @property
    def _count(self) -> int:
        return 1 + sum(ends.shape[1] for ends in self._ends)

    def limits(self, lower: Array | float, upper: Array) -> np.ndarray:
        """Add functions with these ends, and return their numbers."""
        lower = jnp.broadcast_to(jnp.asarray(lower, self._real), upper.shape)
        numbers = self._count + np.arange(upper.size).reshape(upper.shape)
        self._ends.append(jnp.stack([lower.ravel(), upper.ravel()]))
        return numbers

    def logdets(self, functions: np.ndarray, weights: Array, roots: Array, maps: Array) -> None:
        """Add terms, whose maps are as `Blocks.widen` gives them."""
        roots = jnp.broadcast_to(roots, (len(maps), *roots.shape[-2:]))
        self._terms.append(_Rows(functions, weights, (maps, roots)))

    def _add_vectors(
        self, functions: np.ndarray, blocks: np.ndarray, prices: Array, vectors: Array
    ) -> None:
        """`vectors` is (blocks, vectors, n)."""
        wide = self.blocks.widen(vectors[:, None], blocks[:, None])
        functions = np.broadcast_to(functions, wide.shape[:2])
        prices = jnp.broadcast_to(jnp.asarray(prices, self._real), wide.shape[:2])
        self._vectors.append(_Rows(functions, prices, (wide.reshape(-1, self.blocks.side),)))

    def linear(self, functions: np.ndarray, blocks: np.ndarray, matrices: Array) -> None:
        """Add tr(LZ) for each of a stack of matrices L, on its own block and in its function."""
        fixed = jax.lax.stop_gradient(matrices)
        self._add_vectors(functions[:, None], blocks, *signed_root(fixed))
        alone = Blocks(matrices.shape[-1:], self.blocks.dtype)
        own = self.blocks.owners[self.blocks.basis.i] == blocks[:, None]
        table = np.full(own.shape, NOTHING)
        table[own] = np.arange(own.sum())
        self._variations.append(
            (functions, take(alone.coordinates(matrices - fixed).ravel(), table))
        )

    def diagonals(self, functions: np.ndarray, rows: np.ndarray) -> None:
        """Add the diagonal entry of each of these rows of Z to its function."""
        vectors = np.eye(self.blocks.side, dtype=self.blocks.dtype)[rows.ravel()]
        ones = jnp.ones(rows.size, self._real)
        self._vectors.append(_Rows(functions, ones, (jnp.asarray(vectors),)))

    def matrix_limits(
        self, members: np.ndarray, whiteners: Array, caps: Array, sign: int = 1
    ) -> None:
        """Require sign · Σ WZWᴴ + slack = W cap Wᴴ, with 1 on the diagonal where W has a zero row.

        `members` is (constraints, blocks), with the slack last. These limits must be added last,
        in the order of their slacks. W is only a choice of units, and is not differentiated.
        """
        alone = Blocks(caps.shape[-1:], self.blocks.dtype)
        w = jax.lax.stop_gradient(whiteners)
        idle = jnp.all(w == 0, axis=-1, keepdims=True) & np.eye(alone.side, dtype=bool)[None]
        ends = alone.coordinates(jnp.where(idle, 1, matmul(w, caps, adjoint(w))))
        elements, signs, vectors = _basis_vectors(alone)
        count, width = members.shape
        is_slack = (np.arange(width) == width - 1)[None, :, None, None]
        sides = jnp.where(is_slack, eye(w)[None, None], w[:, None]).reshape(-1, *w.shape[1:])
        self._add_vectors(
            np.repeat(self.limits(ends, ends)[:, elements], width, axis=0),
            members.ravel(),
            np.tile(np.where(is_slack.ravel(), 1, sign), count)[:, None] * signs,
            matmul(jnp.asarray(vectors), sides),
        )

    def finish(self, offset: Array, known: Known) -> Conic:
        """The form. A missing kind of part gets one that has no effect, so no array is empty."""
        side, dtype, no_function = self.blocks.side, self.blocks.dtype, np.array([NOTHING])
        if not self._terms:
            one, zero = jnp.ones((1, 1), dtype), jnp.zeros((1, 1, side), dtype)
            self.logdets(no_function, jnp.zeros(1, self._real), one, zero)
        if not self._vectors:
            self.diagonals(no_function, np.zeros(1, int))
        if not self._ends:
            self.limits(-np.inf, jnp.full(1, np.inf, self._real))
        rows = max(term.arrays[0].shape[1] for term in self._terms)

        def padded(maps: Array, roots: Array) -> tuple[Array, Array]:
            extra = (0, rows - maps.shape[1])
            corner = np.diag(np.arange(rows) >= maps.shape[1]).astype(dtype)[None]
            return jnp.pad(maps, ((0, 0), extra, (0, 0))), jnp.pad(
                roots, ((0, 0), extra, extra)
            ) + corner

        maps, bases = zip(*(padded(*term.arrays) for term in self._terms), strict=True)
        variations = jnp.zeros((self._count, self.blocks.unknowns), self._real)
        for functions, coordinates in self._variations:
            variations = variations.at[functions].add(coordinates)
        return Conic(
            blocks=self.blocks,
            slack_blocks=self.slack_blocks,
            known=known,
            maps=jnp.concatenate(maps),
            bases=jnp.concatenate(bases),
            weights=_table(self._terms, self._count),
            vectors=jnp.concatenate([rows.arrays[0] for rows in self._vectors]),
            prices=_table(self._vectors, self._count),
            ends=jnp.concatenate(self._ends, axis=1),
            offset=offset,
            variations=variations,
        )
