"""Krylov solvers with a trust region and a count of steps, which JAX's own do not offer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array
from optax.tree_utils import tree_add_scale, tree_zeros_like

from dcprox_jax._runtime.sharding import varying_alike

from .basics import inner


class KrylovState(NamedTuple):
    solution: chex.ArrayTree
    residual: chex.ArrayTree
    direction: chex.ArrayTree
    error: Array  # the residual's squared size, in the preconditioner's metric
    steps: Array
    truncated: Array


def conjugate_gradient(
    operator: Callable[[chex.ArrayTree], chex.ArrayTree],
    target: chex.ArrayTree,
    diagonal: chex.ArrayTree,
    reduction: Array | float,
    max_steps: int,
    radius: Array | float = jnp.inf,
) -> KrylovState:
    """Solve `operator(x) = target` until the residual has shrunk by `reduction`.

    `diagonal` is the preconditioner and the metric of the trust region. On leaving the region or
    meeting negative curvature, the solution stops on its edge (Steihaug's rule).
    """

    def precondition(tree: chex.ArrayTree) -> chex.ArrayTree:
        return jax.tree.map(lambda a, d: a * (1 / d), tree, diagonal)

    def metric(a: chex.ArrayTree, b: chex.ArrayTree) -> Array:
        return inner(a, jax.tree.map(jnp.multiply, b, diagonal))

    def step(state: KrylovState) -> KrylovState:
        x, p = state.solution, state.direction
        image = operator(p)
        curvature = inner(p, image)
        pp, xp, xx = metric(p, p), metric(x, p), metric(x, x)
        to_edge = (jnp.sqrt(xp**2 + pp * (radius**2 - xx)) - xp) / pp
        truncated = ~(curvature * to_edge > state.error)
        length = jnp.where(truncated, to_edge, state.error / curvature)
        residual = tree_add_scale(state.residual, -length, image)
        descent = precondition(residual)
        error = inner(residual, descent)
        direction = tree_add_scale(descent, error / state.error, p)
        x = tree_add_scale(x, length, p)
        return KrylovState(x, residual, direction, error, state.steps + 1, truncated)

    descent = precondition(target)
    first_error = inner(target, descent)
    start = KrylovState(
        tree_zeros_like(target), target, descent, first_error, jnp.int32(0), jnp.bool_(False)
    )
    return jax.lax.while_loop(
        lambda s: (s.error > reduction**2 * first_error) & (s.steps < max_steps) & ~s.truncated,
        step,
        varying_alike(start),
    )


def bicgstab(
    operator: Callable[[Any], Any], target: Any, reduction: Array, max_steps: int
) -> tuple[Any, Array]:
    """Van der Vorst's method, for an operator that is not symmetric. Each product is a step."""
    goal = reduction**2 * inner(target, target)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        x, residual, direction, steps = state
        image, overlap = operator(direction), inner(target, residual)
        length = overlap / inner(target, image)
        halfway = tree_add_scale(residual, -length, image)
        smoothed = operator(halfway)
        tiny = jnp.finfo(goal.dtype).tiny  # the first half may already be exact
        weight = inner(smoothed, halfway) / (inner(smoothed, smoothed) + tiny)
        x = tree_add_scale(tree_add_scale(x, length, direction), weight, halfway)
        residual = tree_add_scale(halfway, -weight, smoothed)
        momentum = inner(target, residual) / overlap * length / weight
        direction = tree_add_scale(residual, momentum, tree_add_scale(direction, -weight, image))
        return x, residual, direction, steps + 2

    x, _, _, steps = jax.lax.while_loop(
        lambda state: (inner(state[1], state[1]) > goal) & (state[3] < max_steps),
        step,
        varying_alike((tree_zeros_like(target), target, target, jnp.int32(0))),
    )
    return x, steps
