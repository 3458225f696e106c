"""The general form, min g − h over C₁ ∩ C₂, split for DCProx with Euclidean distances.

Each DCA step minimises g(u) − ⟨∇h(x), u⟩ over both sets. PDHG does so with the user's `prox` as its
primal step, and a dual variable v for u ∈ C₂, whose step follows from `project` by Moreau's
identity. See Yao and Jiang (2023), arXiv:2306.02001.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from optax.tree_utils import tree_add_scale, tree_scale, tree_sub, tree_zeros_like

from dcprox_jax._linalg import epsilon, inner
from dcprox_jax._runtime import loop

from ..method import PROBE_DISTANCE
from .dca import Probes
from .saddle import Linearisation, Mirrored, Model, Prox, Saddle

_LONG_STEPS, _LONGER = 7, 1e3  # each this many times the last
_HIDDEN = 100  # the factor by which a long step's residual must exceed the natural one's to count
_PROJECTIONS = 200
_POINTS_ON_RAY = 8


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
        """−∇h(x)."""
        gradient = jax.grad(lambda x: 1.0 * self.functions.h(x, *self.args))(x)
        return jax.tree.map(lambda a: -jnp.conj(a), gradient)

    def _size(self, x: Any) -> Array:
        return _or_one(jnp.maximum(_norm(x), _norm(self.init)))

    def _nearest(self, x: Any) -> Any:
        """The projection onto C₁ and the domain of g: a proximal step of negligible length."""
        size = _norm(x)
        return self._prox(x, jnp.full_like(size, epsilon(size) ** 2))

    def _around(self, x: Any, distance: Array, index: Array) -> Any:
        leaves, structure = jax.tree.flatten(x)
        keys = jax.random.split(jax.random.fold_in(jax.random.key(0), index), len(leaves))
        draws = [jax.random.normal(k, a.shape, a.dtype) for k, a in zip(keys, leaves, strict=True)]
        moved = tree_add_scale(x, distance / _norm(draws), jax.tree.unflatten(structure, draws))
        return self._nearest(self._project(moved))

    def start(self, index: Array) -> Any:
        """`init`, then random points about as far from it as it is from zero."""
        return self._around(
            self.init, jnp.where(index == 0, 0, 2 * _or_one(_norm(self.init))), index
        )

    def probes(self) -> Probes:
        """Two, on opposite sides, since a constraint may undo the move to one of them."""

        def start(x: Any, number: Array) -> Any:
            distance = jnp.where(number == 1, 1, -1) * PROBE_DISTANCE * self._size(x)
            return self._around(x, distance, jnp.int32(0))

        return Probes(jnp.int32(2), start)

    def _long_steps(self, x: Any, slope: Any, step: Array, scale: Array) -> tuple[Array, Array]:
        """The residuals of ever longer proximal steps, and their lengths.

        A steep price, or a g in small units, makes the natural step too short to move x. A long
        one also magnifies the errors in `slope`, so it counts only as far as it lowers the value.
        """
        size, here = self._size(x), self.functions.g(x, *self.args)

        def residual(length: Array) -> Array:
            moved = self._prox(tree_add_scale(x, -length, slope), length)
            change, there = tree_sub(moved, x), self.functions.g(moved, *self.args)
            gain = here - there - inner(slope, change)
            gain -= 16 * epsilon(size) * (jnp.abs(here) + _norm(slope) * _norm(change))
            distance = _norm(change) / size
            return jnp.minimum(distance, gain / (scale * jnp.maximum(distance, 1)))

        lengths = step * (_LONGER ** np.arange(_LONG_STEPS)).astype(step.dtype)
        residuals = jax.lax.map(residual, lengths)
        return jnp.where(residuals > 0, residuals, 0), lengths

    def _falls_along_ray(self, x: Any, value: Array) -> Array:
        """Whether the ray through x stays in both sets, with g − h falling, until numbers overflow.

        Functions that can only be evaluated allow no stronger evidence of unboundedness. Entries
        of x that are negligible beside its norm are held fixed.
        """
        size, small = _norm(x), epsilon(value) ** 0.5
        longest = jnp.maximum(0.01 * jnp.finfo(size.dtype).max ** 0.5 / size, 2)

        def value_at(stretch: Array) -> Array:
            far = jax.tree.map(
                lambda a: jnp.where(jnp.abs(a) > small * size, stretch.astype(a.dtype) * a, a), x
            )
            inside = self._nearest(self._project(far))
            g, h = (jnp.asarray(f(inside, *self.args), size.dtype) for f in self.functions[:2])
            return jnp.where(_norm(tree_sub(far, inside)) <= 0.1 * _norm(far), g - h, jnp.inf)

        shares = jnp.arange(1, _POINTS_ON_RAY + 1, dtype=size.dtype) / _POINTS_ON_RAY
        values = jnp.append(value, jax.lax.map(value_at, longest**shares))
        has_overflowed = jnp.isnan(values) | jnp.isneginf(values)
        return jnp.all((values[1:] < values[:-1]) | has_overflowed[1:]) & ~jnp.isnan(values[1])

    def linearise(self, x: Any, v: Any) -> Linearisation:
        """The value, and the residual: how far proximal steps in x and v move, relative to x."""
        tangent, size = self._tangent(x), self._size(x)
        g, h = (jnp.asarray(f(x, *self.args), size.dtype) for f in self.functions[:2])
        slope_size, slope = _norm(tangent) + _norm(v), tree_add_scale(tangent, 1, v)
        slope_size = _or_one(jnp.where(slope_size == 0, jnp.abs(g) / size, slope_size))
        step = size / slope_size
        moved = self._prox(tree_add_scale(x, -step, slope), step)
        projected = self._project(tree_add_scale(x, step, v))
        residual = _norm([tree_sub(x, moved), tree_sub(x, projected)]) / size

        scale = jnp.abs(g) + jnp.abs(h) + epsilon(size) ** 0.5 * size * slope_size
        residuals, lengths = self._long_steps(x, slope, step, scale)
        is_hidden = jnp.max(residuals) > _HIDDEN * residual
        longer = lengths[jnp.argmax(residuals >= jnp.max(residuals) / 2)]
        step = jnp.where(
            is_hidden, longer, jnp.where(_norm(tangent) > 0, size / _norm(tangent), step)
        )
        residual = jnp.maximum(residual, jnp.max(residuals) / jnp.where(is_hidden, 1, _HIDDEN))
        error = residual * size / jnp.sqrt(jnp.where(is_hidden, step, size / slope_size))

        is_far = size * epsilon(size) ** 2 > _or_one(_norm(self.init))
        is_far &= residual > epsilon(size) ** 0.25
        falls = loop.only_if(is_far, lambda _: self._falls_along_ray(x, g - h), jnp.bool_(False))
        value = jnp.where(falls, -jnp.inf, g - h)
        is_outside = _norm(tree_sub(x, self._project(x))) > epsilon(size) ** 0.5 * _norm(x)
        value = jnp.where(jnp.isneginf(value) & is_outside, jnp.nan, value)
        rounding_error = 16 * epsilon(size) * (jnp.abs(g) + jnp.abs(h))
        scale = jnp.minimum(scale, size * slope_size)
        return Linearisation(value, rounding_error, tangent, residual, scale, error, step)

    def separation(self, x: Any) -> tuple[Array, Array]:
        """Whether alternating projections from x leave a gap between the sets, and come to rest.

        If a round moves x by δ while the sets are a gap apart, their supporting planes meet about
        gap²/δ farther along the move, and no common point is nearer. The projections are run again
        from there, so that sets which meet at a narrow angle do not pass for disjoint.
        """
        eps = epsilon(self._size(x))

        def round_trip(_: int, x: Any) -> Any:
            return self._nearest(self._project(x))

        def settle(x: Any, _: None) -> tuple[Any, tuple[Array, Array, Array]]:
            x = jax.lax.fori_loop(0, _PROJECTIONS, round_trip, x)
            change, size = tree_sub(round_trip(0, x), x), self._size(x)
            gap, move = _norm(tree_sub(x, self._project(x))), _norm(change)
            jump = jnp.where(move > 16 * eps * size, (gap / move) ** 2, 0)
            return tree_add_scale(x, jump, change), (gap, move, size)

        _, (gaps, moves, sizes) = jax.lax.scan(settle, x, length=2)
        gap, move = gaps[0] / sizes[0], moves[0] / sizes[0]
        is_apart = gap > eps**0.4
        return is_apart, is_apart & (gap**2 * eps**0.25 > move) & (gaps[1] > gaps[0] / 2)

    def subproblem(self, local: Linearisation, _: Any) -> Saddle:
        scale: Any = local.step

        def primal(y: Any, tau: Array) -> tuple[Mirrored, None]:
            u = self._prox(tree_scale(scale, y), tau * scale)
            return Mirrored(u, tree_scale(1 / scale, u)), None

        def dual(y: Any, sigma: Array) -> tuple[Mirrored, None]:
            target = tree_scale(1 / sigma, y)
            outside = tree_scale(sigma, tree_sub(target, self._project(target)))
            return Mirrored(tree_scale(1 / scale, outside), outside), None

        return Saddle(
            Prox(lambda u: tree_scale(1 / scale, u), primal),
            Prox(lambda v: tree_scale(scale, v), dual),
            lambda u: u,
            lambda v: v,
        )

    def model(self) -> Model:
        def begin(x: Any) -> tuple[Any, Any]:
            return x, tree_zeros_like(x)

        return Model(begin, self.linearise, self.subproblem, lambda u, *_: u)
