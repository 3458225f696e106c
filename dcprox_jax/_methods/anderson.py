"""Anderson acceleration of a fixed-point map."""

from collections.abc import Callable
from typing import NamedTuple, Self

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from .._linalg import adjoint, epsilon, eye, matmul, select, whitener
from .._problems.base import Sweep

_DEPTH = 5


class _Memory(NamedTuple):
    """Differences between recent sweeps, the newest first. Rows from `filled` on are stale."""

    images: Array
    changes: Array
    products: Array  # of the rows of `changes`
    filled: Array

    def remember(self, image: Array, change: Array, keep: Array) -> "_Memory":
        """Add a difference, or forget everything unless `keep`."""
        images = jnp.vstack([image[None], self.images[:-1]])
        changes = jnp.vstack([change[None], self.changes[:-1]])
        newest = jnp.sum(changes * change, axis=1)
        older = jnp.hstack([newest[1:, None], self.products[:-1, :-1]])
        filled = jnp.where(keep, self.filled + 1, 0)
        return _Memory(images, changes, jnp.vstack([newest[None], older]), filled)

    def extrapolate(self, image: Array, change: Array) -> Array:
        """The combination of recent images whose changes cancel best."""
        fresh = jnp.arange(len(self.products)) < self.filled
        products = jnp.where(fresh[:, None] & fresh, self.products, 0)
        diagonal = jnp.diagonal(products)
        ridge = jnp.where(diagonal > 0, epsilon(image) ** 0.6 * diagonal, 1)
        w, _ = whitener(products + ridge * eye(products))
        target = jnp.where(fresh, jnp.sum(self.changes * change, axis=1), 0)
        weights = matmul(adjoint(w), matmul(w, target[:, None]))
        rows = zip(fresh, weights, self.images, strict=True)
        return image - sum(jnp.where(use, weight * row, 0) for use, weight, row in rows)


def _flatten(matrices: chex.ArrayTree) -> tuple[Array, Callable[[Array], chex.ArrayTree]]:
    """Hermitian matrices as one real vector of the same norm, and the way back."""
    vector, unravel = ravel_pytree(jax.tree.map(lambda a: a.real + a.imag, matrices))

    def restore(a: Array, like: Array) -> Array:
        return jax.lax.complex(a + a.T, a - a.T) / 2 if jnp.iscomplexobj(like) else a

    return vector, lambda vector: jax.tree.map(restore, unravel(vector), matrices)


class Anderson(NamedTuple):
    next: Array
    image: Array  # this field and the next describe the last sweep that was accepted
    change: Array
    memory: _Memory

    @classmethod
    def at(cls, start: chex.ArrayTree) -> Self:
        flat, _ = _flatten(start)
        depth = min(_DEPTH, len(flat))
        rows, products = (jnp.zeros((depth, n), flat.dtype) for n in (len(flat), depth))
        # The first sweep has no other to differ from.
        return cls(flat, flat, flat, _Memory(rows, rows, products, jnp.int32(-1)))

    @property
    def is_bold(self) -> Array:
        return self.memory.filled > 0

    def query(self, like: chex.ArrayTree) -> chex.ArrayTree:
        return _flatten(like)[1](self.next)

    def after(self, sweep: Sweep, accepted: Array, target: Array) -> tuple[Self, int]:
        image, _ = _flatten(sweep.image)
        change = image - self.next
        memory = self.memory.remember(image - self.image, change - self.change, accepted)
        fresh = memory.extrapolate(image, change), image, change
        return type(self)(
            *select(accepted, fresh, (self.image, self.image, self.change)), memory
        ), 0
