"""The supremum over X ≻ 0 of logdet X − Σ cⱼ logdet(BⱼXBⱼᴴ), by Newton steps along geodesics.

By Lieb's theorem (1990) it gives the Brascamp–Lieb constant of the maps Bⱼ, of shape (mⱼ, n), with
the weights cⱼ. Bennett, Carbery, Christ and Tao (2008) give the conditions for it to be finite.

The objective is concave along the geodesics X^½ exp(tH) X^½. After each step the coordinates change
so that X = I and each Bⱼ has orthonormal rows. With Pⱼ = BⱼᴴBⱼ, the gradient is then I − Σ cⱼPⱼ,
and minus the Hessian is H ↦ Σ cⱼ[(PⱼH + HPⱼ)/2 − PⱼHPⱼ].

With no cap and no ρ there is no compact set, and so no standard form for the other methods.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dcprox_jax._linalg import (
    adjoint,
    compose,
    conjugate_gradient,
    eigh,
    epsilon,
    eye,
    gram,
    hermitian,
    left_singular_vectors,
    matmul,
    row_whitener,
    squared_norm,
)

_MAX_KRYLOV_STEPS = 500


class WeightedMaps(NamedTuple):
    """The maps Bⱼ, each with orthonormal rows, and their weights cⱼ."""

    maps: tuple[Array, ...]
    weights: Array

    def transformed(self, root: Array) -> tuple["WeightedMaps", Array]:
        """The maps in the coordinates where RRᴴ is I, and the objective at RRᴴ."""
        images = [matmul(b, root) for b in self.maps]
        whiteners, logdets = zip(*map(row_whitener, images), strict=True)
        value = row_whitener(root)[1] - jnp.sum(self.weights * jnp.stack(logdets))
        return WeightedMaps(tuple(map(matmul, whiteners, images)), self.weights), value

    def weighted_sum(self, summand: Callable[[Array], Array]) -> Array:
        """Σ cⱼ summand(Bⱼ)."""
        terms = [self.weights[j] * summand(b) for j, b in enumerate(self.maps)]
        return sum(terms[1:], terms[0])

    def gradient(self) -> Array:
        """The gradient at X = I. The scaling condition makes its trace zero."""
        projections = self.weighted_sum(lambda b: gram(adjoint(b)))
        return jnp.trace(projections) / len(projections) * eye(projections) - projections

    def newton_step(self, gradient: Array, damping: Array | float) -> Array:
        """H with (damping − Hessian)H = gradient, by conjugate gradients."""

        def curvature(h: Any) -> Array:
            def of_map(b: Array) -> Array:
                p = gram(adjoint(b))
                return (matmul(p, h) + matmul(h, p)) / 2 - matmul(p, h, p)

            return self.weighted_sum(of_map) + damping * h

        reduction = epsilon(gradient) ** 0.5
        found = conjugate_gradient(curvature, gradient, 1.0, reduction, _MAX_KRYLOV_STEPS)
        return hermitian(jnp.asarray(found.solution))


class State(NamedTuple):
    whitened: WeightedMaps  # in the coordinates where X = I
    root: Array  # R, with X = RRᴴ in the coordinates of the start
    inverse: Array  # R⁻¹
    residuals: Array  # the last three norms of the gradient, newest first
    steps: Array

    @property
    def residual(self) -> Array:
        return self.residuals[0]

    @property
    def condition(self) -> Array:
        return jnp.sqrt(squared_norm(self.root) * squared_norm(self.inverse))

    @property
    def is_degenerate(self) -> Array:
        """Beyond this condition number, rounding could turn an infinite constant finite."""
        return ~(self.condition < len(self.root) * epsilon(self.root) ** (-2 / 3))


def rounding_error(like: Array) -> float:
    return 16 * len(like) * epsilon(like)


def maximise(start: WeightedMaps, max_steps: Array) -> State:
    """Step from X = I until the gradient is rounding error, or X is numerically singular."""

    def init() -> State:
        gradient = start.gradient()
        residuals = jnp.hstack([jnp.sqrt(squared_norm(gradient)), jnp.inf, jnp.inf])
        identity = eye(gradient)
        return State(
            start, root=identity, inverse=identity, residuals=residuals, steps=jnp.int32(0)
        )

    def step(old: State) -> State:
        # Damping by the residual keeps steps within a unit ball, where they always ascend.
        values, vectors = eigh(old.whitened.newton_step(old.whitened.gradient(), old.residual))
        forward, back = (compose(vectors, jnp.exp(half * values)) for half in (0.5, -0.5))
        whitened, _ = old.whitened.transformed(forward)
        residuals = jnp.hstack([jnp.sqrt(squared_norm(whitened.gradient())), old.residuals[:2]])
        root, inverse = matmul(old.root, forward), matmul(back, old.inverse)
        return State(whitened, root=root, inverse=inverse, residuals=residuals, steps=old.steps + 1)

    def terminate(state: State) -> Array:
        unsolved = state.residual > rounding_error(state.root)
        return ~unsolved | (state.steps >= max_steps) | state.is_degenerate

    return jax.lax.while_loop(lambda state: ~terminate(state), step, init())


def breaks_subspace_condition(start: WeightedMaps, end: State) -> Array:
    """Whether X has diverged along a subspace V with dim V > Σ cⱼ dim BⱼV."""
    axes, n = left_singular_vectors(end.root), len(end.root)

    def breaks(dimension: Array) -> Array:
        basis = axes * (jnp.arange(n) < dimension)

        def rank(b: Array) -> Array:
            return jnp.sum(eigh(gram(matmul(b, basis)))[0] > epsilon(b) ** 0.6)

        # A true shortfall also keeps the residual from falling.
        shortfall = dimension - start.weighted_sum(rank)
        return (shortfall > rounding_error(axes)) & (2 * n**0.5 * end.residual > shortfall)

    return end.is_degenerate & jnp.any(jax.lax.map(breaks, jnp.arange(1, n + 1)))


def _orthonormal_rows(a: Array) -> tuple[Array, Array, Array]:
    """W such that WA has orthonormal rows, logdet AAᴴ, and whether the rows are independent."""
    fixed = jax.lax.stop_gradient(a)
    sizes = jnp.max(jnp.abs(fixed), axis=1, keepdims=True)
    sizes = jnp.where(sizes > 0, sizes, 1)
    if len(a) > a.shape[1]:
        return eye(a), jnp.zeros_like(sizes[0, 0]), jnp.bool_(False)
    independent = squared_norm(row_whitener(fixed / sizes)[0]) < epsilon(a) ** -1.75
    w, logdet = row_whitener(jnp.where(independent, a / sizes, eye(a, 1)[: len(a)]))
    return w / sizes.T, logdet + 2 * jnp.sum(jnp.log(sizes)), independent


def standardised(maps: Sequence[Array], weights: Array) -> tuple[WeightedMaps, Array, Array, Array]:
    """The maps in coordinates that do not depend on the caller's units.

    Also returns R, where X = I in these coordinates is RRᴴ in the caller's; the objective there;
    and whether the ranks allow a finite constant. For that each map with weight must be onto, and
    together they must lose no direction.
    """
    sizes = [jnp.max(jnp.abs(b)) for b in maps]
    used = [(weights[j] > 0) * b / jnp.where(sizes[j] > 0, sizes[j], 1) for j, b in enumerate(maps)]
    w, logdet, full_rank = _orthonormal_rows(adjoint(jax.lax.stop_gradient(jnp.vstack(used))))
    root, value, rows = adjoint(w), -logdet, []
    for j, b in enumerate(maps):
        image = matmul(b, root)
        w, logdet, onto = _orthonormal_rows(image)
        placeholder = jnp.eye(len(b), b.shape[1], dtype=b.dtype)
        rows.append(jnp.where(onto, matmul(w, image), placeholder)[: len(root)])
        value -= weights[j] * logdet
        full_rank &= onto | (weights[j] == 0)
    return WeightedMaps(tuple(rows), weights), root, value, full_rank
