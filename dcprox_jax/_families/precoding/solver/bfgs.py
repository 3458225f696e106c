"""The search direction of limited-memory BFGS (Nocedal and Wright, 2006, chapter 7).

It is written for a maximisation, so a "change" is the old gradient less the new one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dcprox_jax._linalg import inner


class Memory(NamedTuple):
    """Steps and the changes along them, latest first, with ⟨step, change⟩ = 1; or zeros."""

    steps: Array
    changes: Array

    @classmethod
    def empty(cls, length: int, like: Array) -> "Memory":
        unused = jnp.zeros((length, *like.shape), like.dtype)
        return cls(unused, unused)

    def with_pair(self, step: Array, change: Array) -> "Memory":
        scale = jax.lax.rsqrt(inner(step, change))
        return Memory(
            jnp.concatenate([scale * step[None], self.steps[:-1]]),
            jnp.concatenate([scale * change[None], self.changes[:-1]]),
        )


def direction(memory: Memory, precondition: Callable[[Array], Array], gradient: Array) -> Array:
    """The two-loop recursion. `precondition` is a first guess of the inverse Hessian."""

    def backward(vector: Array, pair: Memory) -> tuple[Array, Array]:
        overlap = inner(pair.steps, vector)
        return vector - overlap * pair.changes, overlap

    def forward(vector: Array, entry: tuple[Memory, Array]) -> tuple[Array, None]:
        pair, overlap = entry
        return vector + (overlap - inner(pair.changes, vector)) * pair.steps, None

    vector, overlaps = jax.lax.scan(backward, gradient, memory)
    vector = precondition(vector)
    return jax.lax.scan(forward, vector, (memory, overlaps), reverse=True)[0]
