"""Damped Newton steps on a fixed point, with conjugate gradients in single precision.

Rounding in the linear solve only slows convergence: each sweep is in the problem's own precision.
"""

from typing import Any, NamedTuple, Self

import chex
import jax
import jax.numpy as jnp
from jax import Array
from optax.tree_utils import tree_add, tree_scale, tree_sub

from .._linalg import conjugate_gradient, in_single_precision, inner, select
from .._problems.base import Jacobian, Sweep

_FIRST_CAUTION = 2.0
_MAX_KRYLOV_STEPS = 100


def _correction(
    jacobian: Jacobian, change: Any, damping: Array, reduction: Array
) -> tuple[Any, Array]:
    """Js, where (1 + damping)s − Js = change, and the steps that it took."""
    target = jacobian.enter(change)
    size = jnp.sqrt(inner(target, target)) + jnp.finfo(damping.dtype).tiny
    target, damping, reduction = in_single_precision(
        (tree_scale(1 / size, target), damping, reduction)
    )
    found = conjugate_gradient(
        lambda y: tree_sub(tree_scale(1 + damping, y), jacobian.round_trip(y)),
        target,
        jax.tree.map(lambda _: jnp.ones_like(damping), target),
        reduction,
        _MAX_KRYLOV_STEPS,
        radius=1 / damping,  # no solution is longer where the map contracts
    )
    return jacobian.leave(tree_scale(size, found.solution)), found.steps


class NewtonKrylov(NamedTuple):
    next: chex.ArrayTree
    image: chex.ArrayTree  # of the last sweep that was accepted
    caution: Array  # the damping for each unit of error
    is_bold: Array

    @classmethod
    def at(cls, start: chex.ArrayTree) -> Self:
        dtype = jnp.finfo(jax.tree.leaves(start)[0].dtype).dtype
        return cls(start, start, jnp.asarray(_FIRST_CAUTION, dtype), jnp.bool_(False))

    def query(self, like: chex.ArrayTree) -> chex.ArrayTree:
        return self.next

    def after(self, sweep: Sweep, accepted: Array, target: Array) -> tuple[Self, Array]:
        image, error = select(accepted, sweep.image, self.image), sweep.error
        caution = self.caution * jnp.where(self.is_bold, jnp.where(accepted, 0.5, 8), 1)
        wanted = accepted & (error > target)

        def correct() -> tuple[Any, Array]:
            # Accuracy beyond the target is wasted.
            reduction = jnp.clip(jnp.sqrt(error), 0.3 * target / error, 0.1)
            step, steps = _correction(
                sweep.jacobian(),
                tree_sub(image, self.next),
                jnp.clip(caution * jnp.minimum(error, 1), 1e-7, 4),
                jnp.where(wanted, reduction, 1),
            )
            return tree_add(image, step), steps

        query, steps = jax.lax.cond(wanted, correct, lambda: (image, jnp.int32(0)))
        return type(self)(query, image, caution, wanted), steps
