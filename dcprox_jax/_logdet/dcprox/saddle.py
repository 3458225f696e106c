"""What a problem hands to DCProx: its linearisation, and each subproblem as a saddle point.

Every point here is a pytree. Distances are Bregman distances of a convex kernel φ,
d(a, b) = φ(a) − φ(b) − ⟨∇φ(b), a − b⟩. With φ = ‖·‖²/2 that is half the squared Euclidean distance.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array


class Mirrored(NamedTuple):
    """A point a and its mirror image ∇φ(a), as in mirror descent."""

    point: Any
    mirror: Any


class Prox(NamedTuple):
    """A closed convex function F, known through its proximal step.

    The step maps (y, t) to argmin tF + φ − ⟨y, ·⟩, which is NaN if there is none. If it enforces a
    constraint Z ⪰ 0, it also gives a factor of Z, and otherwise None.
    """

    mirror: Callable[[Any], Any]  # ∇φ
    step: Callable[[Any, Array], tuple[Mirrored, Any]]

    def at(self, point: Any) -> Mirrored:
        return Mirrored(point, self.mirror(point))


def separable(parts: Any) -> Prox:
    """The sum of a pytree of functions, each of its own variable. Their steps are independent."""
    leaves, structure = jax.tree.flatten(parts, is_leaf=lambda node: isinstance(node, Prox))
    as_tree = functools.partial(jax.tree.unflatten, structure)

    def mirror(point: Any) -> Any:
        pairs = zip(leaves, jax.tree.leaves(point), strict=True)
        return as_tree(part.mirror(leaf) for part, leaf in pairs)

    def step(y: Any, size: Array) -> tuple[Mirrored, Any]:
        pairs = zip(leaves, jax.tree.leaves(y), strict=True)
        ends, factors = zip(*(part.step(leaf, size) for part, leaf in pairs), strict=True)
        points, mirrors = map(as_tree, zip(*ends, strict=True))
        return Mirrored(points, mirrors), as_tree(factors)

    return Prox(mirror, step)


class Saddle(NamedTuple):
    """A DCA subproblem: min over u, max over v, of F(u) + ⟨tangent, u⟩ + ⟨v, Au⟩ − G*(v)."""

    primal: Prox  # F
    dual: Prox  # G*, with a quadratic φ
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
    """A program g − h, split into the primal u and the dual v of a `Saddle`."""

    begin: Callable[[Any], tuple[Any, Any]]  # a point ↦ (u, v)
    linearise: Callable[[Any, Any], Linearisation]  # at a point, given v
    subproblem: Callable[[Linearisation, Any], Saddle]  # scaled to suit u
    recover: Callable[[Any, Any, Any], Any]  # a point, from u and the factors of both last steps
    # The `value`, `rounding_error` and `tangent` of `linearise`, at less cost. A model has this if
    # its points are feasible, so that their values alone tell whether a step was good.
    value_and_tangent: Callable[[Any], tuple[Array, Array, Any]] | None = None
