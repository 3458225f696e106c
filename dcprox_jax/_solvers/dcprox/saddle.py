"""The pieces that a problem hands to DCProx. Every point here is a pytree."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array


class Mirrored(NamedTuple):
    """A point, and the gradient there of the kernel φ that measures distances."""

    point: Any
    mirror: Any


class Side(NamedTuple):
    """A closed convex function F, known through its proximal step.

    The step maps (y, t) to argmin tF + φ − ⟨y, ·⟩, which is NaN if there is none. If it enforces a
    constraint Z ⪰ 0, it also gives a factor of Z, and otherwise None.
    """

    mirror: Callable[[Any], Any]  # ∇φ
    step: Callable[[Any, Array], tuple[Mirrored, Any]]

    def at(self, point: Any) -> Mirrored:
        return Mirrored(point, self.mirror(point))


def joined(sides: Any) -> Side:
    """One side from a pytree of them."""
    leaves, structure = jax.tree.flatten(sides, is_leaf=lambda node: isinstance(node, Side))
    as_tree = functools.partial(jax.tree.unflatten, structure)

    def mirror(point: Any) -> Any:
        pairs = zip(leaves, jax.tree.leaves(point), strict=True)
        return as_tree(side.mirror(leaf) for side, leaf in pairs)

    def step(y: Any, size: Array) -> tuple[Mirrored, Any]:
        pairs = zip(leaves, jax.tree.leaves(y), strict=True)
        ends, factors = zip(*(side.step(leaf, size) for side, leaf in pairs), strict=True)
        points, mirrors = map(as_tree, zip(*ends, strict=True))
        return Mirrored(points, mirrors), as_tree(factors)

    return Side(mirror, step)


class Saddle(NamedTuple):
    """A DCA subproblem: min over u, max over v, of F(u) + ⟨tangent, u⟩ + ⟨v, Au⟩ − G*(v)."""

    primal: Side
    dual: Side  # with a quadratic φ
    forward: Callable[[Any], Any]  # A, which may be affine
    backward: Callable[[Any], Any]  # the adjoint of its linear part


class Linearisation(NamedTuple):
    """The objective g − h at a DCA iterate."""

    value: Array
    rounding_error: Array  # how far `value` can be trusted
    tangent: Any  # −∇h
    # The rest need be known only at the end of a block of steps.
    residual: Array
    objective_scale: Array  # the change of value that counts as large
    error: Array  # `residual`, in the units of the subproblem's own error
    step: Array | None = None  # a natural length for a proximal step, if the model needs one


class Model(NamedTuple):
    """A DC program, split."""

    begin: Callable[[Any], tuple[Any, Any]]  # a point ↦ (u, v)
    linearise: Callable[[Any, Any], Linearisation]  # at a point, given v
    subproblem: Callable[[Linearisation, Any], Saddle]  # scaled to suit u
    recover: Callable[[Any, Any, Any], Any]  # a point, from u and the factors of both last steps
    # The first three entries of `linearise`, for less. A model has this if its points are
    # feasible, so that their values alone tell whether a step was good.
    sketch: Callable[[Any], tuple[Array, Array, Any]] | None = None
