"""The pieces that a problem hands to DCProx. Every point here is a pytree."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array


class Mirrored(NamedTuple):
    """A point, and the gradient there of the kernel φ that measures distances."""

    point: Any
    mirror: Any


class Side(NamedTuple):
    """A closed convex function F, known through its proximal step."""

    mirror: Callable[[Any], Any]  # ∇φ
    step: Callable[[Any, Array], Mirrored]  # (y, t) ↦ argmin tF + φ − ⟨y, ·⟩; NaN if there is none


def joined(sides: Any) -> Side:
    """One side from a pytree of them."""

    def each(call: Callable[..., Any], tree: Any) -> Any:
        return jax.tree.map(call, sides, tree, is_leaf=lambda node: isinstance(node, Side))

    def step(y: Any, size: Array) -> Mirrored:
        steps = each(lambda side, leaf: side.step(leaf, size), y)
        return jax.tree.transpose(jax.tree.structure(y), jax.tree.structure(Mirrored(0, 0)), steps)

    return Side(lambda point: each(lambda side, leaf: side.mirror(leaf), point), step)


class Saddle(NamedTuple):
    """A DCA subproblem: min over u, max over v, of F(u) + ⟨v, Au⟩ − G*(v)."""

    primal: Side
    dual: Side  # with a quadratic φ
    forward: Callable[[Any], Any]  # A, which may be affine
    backward: Callable[[Any], Any]  # the adjoint of its linear part


class Linearisation(NamedTuple):
    """The objective g − h at a DCA iterate."""

    value: Array
    rounding_error: Array  # how far `value` can be trusted
    residual: Array
    objective_scale: Array  # the change of value that counts as large
    error: Array  # `residual`, in the units of the subproblem's own error
    tangent: Any  # −∇h


class Model(NamedTuple):
    """A DC program, split."""

    begin: Callable[[Any], tuple[Any, Any]]  # a point ↦ (u, v)
    linearise: Callable[[Any, Any], Linearisation]  # at a point, given v
    subproblem: Callable[[Any, Any], Saddle]  # from a tangent, scaled to suit u
    recover: Callable[[Any, Any], Any]  # a point, from u and a point near Au in G's domain
    is_feasible: bool = True  # whether those points are, so that their values can be compared
