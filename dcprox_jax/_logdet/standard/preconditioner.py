"""Coordinates for a step in which the Hessian is nearly diagonal."""

from typing import NamedTuple, Self

import jax

from dcprox_jax._linalg import adjoint, matmul

from .form import Expansion
from .sets import Point


class Preconditioner(NamedTuple):
    """The `Bases` of all the stacks. A step S is rotated to LᴴSR."""

    left: Point
    right: Point
    diagonal: Point

    @classmethod
    def at(cls, local: Expansion) -> Self:
        bases = local.form.apply("bases", local.point, local.gradient_terms())
        return cls(*zip(*bases, strict=True))

    def rotate(self, step: Point) -> Point:
        return jax.tree.map(lambda a, x, b: matmul(adjoint(a), x, b), self.left, step, self.right)

    def unrotate(self, step: Point) -> Point:
        return jax.tree.map(lambda a, x, b: matmul(a, x, adjoint(b)), self.left, step, self.right)
