"""The general form, min g − h over C₁ ∩ C₂, split for DCProx with Euclidean distances."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from optax.tree_utils import tree_add_scale, tree_scale, tree_sub, tree_zeros_like

from ..._linalg import epsilon, inner
from .saddle import Linearisation, Mirrored, Model, Saddle, Side


class Functions(NamedTuple):
    g: Callable[..., Array]
    h: Callable[..., Array]
    prox: Callable[..., Any]
    project: Callable[..., Any] | None


def _norm(tree: Any) -> Array:
    return jnp.sqrt(inner(tree, tree))


def _or_one(size: Array) -> Array:
    return jnp.where(size > jnp.finfo(size.dtype).tiny ** 0.5, size, 1)


class General(NamedTuple):
    """The user's functions, with their data. `init` also sets the scale of x."""

    functions: Functions
    args: tuple[Any, ...]
    init: Any

    def _like_init(self, tree: Any) -> Any:
        return jax.tree.map(lambda a, like: jnp.asarray(a, like.dtype), tree, self.init)

    def _prox(self, x: Any, step: Array) -> Any:
        return self._like_init(self.functions.prox(x, step, *self.args))

    def _project(self, x: Any) -> Any:
        project = self.functions.project
        return x if project is None else self._like_init(project(x, *self.args))

    def _tangent(self, x: Any) -> Any:
        gradient = jax.grad(lambda x: 1.0 * self.functions.h(x, *self.args))(x)
        return jax.tree.map(lambda a: -jnp.conj(a), gradient)

    def _natural_step(self, x: Any, force: Array) -> tuple[Array, Array]:
        """The size of x, and the step over which `force` moves it that far."""
        size = _or_one(jnp.maximum(_norm(x), _norm(self.init)))
        return size, size / _or_one(force)

    def start(self, index: Array) -> Any:
        """`init`, then random points about as far from it as it is from zero."""
        leaves, structure = jax.tree.flatten(self.init)
        keys = jax.random.split(jax.random.fold_in(jax.random.key(0), index), len(leaves))
        draws = [jax.random.normal(k, a.shape, a.dtype) for k, a in zip(keys, leaves, strict=True)]
        spread = jnp.where(index == 0, 0, 2 * _or_one(_norm(leaves)) / _norm(draws))
        x = self._project(tree_add_scale(self.init, spread, jax.tree.unflatten(structure, draws)))
        # The shortest of steps brings it into C₁ and the domain of g.
        return self._prox(x, jnp.full_like(spread, epsilon(spread)))

    def linearise(self, x: Any, v: Any) -> Linearisation:
        tangent = self._tangent(x)
        force = _norm(tangent) + _norm(v)
        size, step = self._natural_step(x, force)
        moved = self._prox(tree_add_scale(x, -step, tree_add_scale(tangent, 1, v)), step)
        projected = self._project(tree_add_scale(x, step, v))
        residual = _norm([tree_sub(x, moved), tree_sub(x, projected)]) / size
        g, h = (jnp.asarray(f(x, *self.args), size.dtype) for f in self.functions[:2])
        rounding_error = 16 * epsilon(size) * (jnp.abs(g) + jnp.abs(h))
        error = residual * jnp.sqrt(size * _or_one(force))
        return Linearisation(g - h, rounding_error, residual, size * force, error, tangent)

    def subproblem(self, tangent: Any, near: Any) -> Saddle:
        _, scale = self._natural_step(near, _norm(tangent))

        def primal(y: Any, tau: Array) -> Mirrored:
            u = self._prox(tree_scale(scale, tree_add_scale(y, -tau, tangent)), tau * scale)
            return Mirrored(u, tree_scale(1 / scale, u))

        def dual(y: Any, sigma: Array) -> Mirrored:
            target = tree_scale(1 / sigma, y)
            outside = tree_scale(sigma, tree_sub(target, self._project(target)))
            return Mirrored(tree_scale(1 / scale, outside), outside)

        return Saddle(
            Side(lambda u: tree_scale(1 / scale, u), primal),
            Side(lambda v: tree_scale(scale, v), dual),
            lambda u: u,
            lambda v: v,
        )

    def model(self) -> Model:
        def begin(x: Any) -> tuple[Any, Any]:
            return x, tree_zeros_like(x)

        return Model(begin, self.linearise, self.subproblem, lambda u, _: u, is_feasible=False)
