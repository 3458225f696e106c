"""Coordinates for a step in which the Hessian is nearly diagonal."""

from typing import NamedTuple, Self

import jax

from .._linalg import adjoint, matmul
from .form import Expansion, Point


class Preconditioner(NamedTuple):
    left: Point
    right: Point
    diagonal: Point

    @classmethod
    def at(cls, local: Expansion) -> Self:
        axes = [
            region.axes(local.point[group], local.slopes(group))
            for group, region in enumerate(local.form.sets)
        ]
        return cls(*(tuple(tuple(a[i] for a in group) for group in axes) for i in range(3)))

    def rotate(self, step: Point) -> Point:
        return jax.tree.map(lambda a, x, b: matmul(adjoint(a), x, b), self.left, step, self.right)

    def unrotate(self, step: Point) -> Point:
        return jax.tree.map(lambda a, x, b: matmul(a, x, adjoint(b)), self.left, step, self.right)
