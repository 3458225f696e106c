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
    residual: chex.ArrayTree  # target − operator(solution)
    direction: chex.ArrayTree
    error: Array  # the residual's squared size, in the preconditioner's metric
    steps: Array
    truncated: Array  # whether it stopped on the edge of the trust region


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
        preconditioned = precondition(residual)
        error = inner(residual, preconditioned)
        direction = tree_add_scale(preconditioned, error / state.error, p)
        x = tree_add_scale(x, length, p)
        return KrylovState(x, residual, direction, error, state.steps + 1, truncated)

    preconditioned = precondition(target)
    first_error = inner(target, preconditioned)
    start = KrylovState(
        tree_zeros_like(target), target, preconditioned, first_error, jnp.int32(0), jnp.bool_(False)
    )
    return jax.lax.while_loop(
        lambda s: (s.error > reduction**2 * first_error) & (s.steps < max_steps) & ~s.truncated,
        step,
        varying_alike(start),
    )


class _BiCGState(NamedTuple):
    solution: Any
    residual: Any
    direction: Any
    steps: Array


def bicgstab(
    operator: Callable[[Any], Any], target: Any, reduction: Array, max_steps: int
) -> tuple[Any, Array]:
    """Bi-CGSTAB (van der Vorst, 1992), for an operator that is not symmetric.

    Returns the solution and the number of steps, each of which is one product.
    """
    goal = reduction**2 * inner(target, target)

    def step(old: _BiCGState) -> _BiCGState:
        image, rho = operator(old.direction), inner(target, old.residual)
        alpha = rho / inner(target, image)
        s = tree_add_scale(old.residual, -alpha, image)
        t = operator(s)
        omega = inner(t, s) / (inner(t, t) + jnp.finfo(goal.dtype).tiny)  # s may already be zero
        x = tree_add_scale(tree_add_scale(old.solution, alpha, old.direction), omega, s)
        residual = tree_add_scale(s, -omega, t)
        beta = inner(target, residual) / rho * alpha / omega
        direction = tree_add_scale(residual, beta, tree_add_scale(old.direction, -omega, image))
        return _BiCGState(x, residual, direction, old.steps + 2)

    end = jax.lax.while_loop(
        lambda state: (inner(state.residual, state.residual) > goal) & (state.steps < max_steps),
        step,
        varying_alike(_BiCGState(tree_zeros_like(target), target, target, jnp.int32(0))),
    )
    return end.solution, end.steps
