"""The directions and step lengths of limited-memory BFGS (Nocedal and Wright, 2006, chapter 7).

It is written for a maximisation, so a "change" is the old gradient less the new one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dcprox_jax._linalg import inner, select

BACKTRACKING, _EXPANSION = 0.3, 2  # factors of the step length
SHORTEST, _LONGEST = 1e-5, 1e3  # step lengths. Below the shortest, the ascent has stalled
_CURVATURE_CONDITION = 0.9  # Wolfe's: a step should lower the slope to this share, or less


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


def has_risen(gain: Array, allowance: Array, mean_slope: Array) -> Array:
    """Near the maximum a gain is within its `allowance` for errors, and the slopes must decide."""
    return (gain > allowance) | ((gain >= -allowance) & (mean_slope >= 0))


def learn(
    memory: Memory, length: Array, step: Array, old: Array, new: Array
) -> tuple[Memory, Array]:
    """The memory and the next length, after a step from the `old` gradient to the `new`.

    A step along which the slope has hardly fallen teaches no curvature, and the next is longer.
    """
    old_slope = inner(old, step)
    is_curved = inner(new, step) < _CURVATURE_CONDITION * old_slope
    length = jnp.where(is_curved | (old_slope == 0), 1, jnp.minimum(_EXPANSION * length, _LONGEST))
    return select(is_curved, memory.with_pair(step, old - new), memory), length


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
