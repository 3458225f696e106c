"""What a constraint set offers to the methods."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from jax import Array

from ..gradient import GradientTerm

# Stacks of shape (sets, blocks, n, n). Steps and multipliers are held in the same way.
Point = tuple[Array, ...]
Gradient = Sequence[Sequence[GradientTerm]]  # the summands in each stack

# The weight of the objective's curvature, beside the multipliers', in the matrix whose eigenvectors
# are a preconditioner's bases. It decides where the multipliers are zero.
CURVATURE_SHARE = 0.01


class Bases(NamedTuple):
    """Bases for one stack of a step in which the Hessian is nearly diagonal, and that diagonal."""

    left: Array  # L, unitary
    right: Array  # R; the step S becomes LᴴSR
    diagonal: Array


class ConstraintSet(Protocol):
    """Positive semidefinite blocks tied by linear equations: `used(variables)` + slack = I."""

    @property
    def shapes(self) -> Sequence[tuple[int, int, int]]:
        """Each of its stacks' number of sets, of blocks in a set, and of rows in a block."""

    def split(self, point: Point) -> tuple[Point, Array]:
        """The variables and the slack."""

    def join(self, variables: Point, slack: Array) -> Point:
        """The inverse of `split`."""

    def used(self, variables: Point) -> Array:
        """The linear function of the matrices Z that is limited, shaped as the slack."""

    def repair(self, variables: Point) -> Point:
        """The factors of a feasible point near the given matrices."""

    def normalise(self, factors: Point) -> Point:
        """Scale the factors of all blocks, the slack included, so that they are feasible."""

    def multipliers(self, point: Point, gradient: Gradient, scales: Point | None = None) -> Point:
        """WSWᴴ, where S estimates the multiplier of Z ⪰ 0 and W is from `scales`, or I."""

    def residuals(self, point: Point, gradient: Gradient) -> Sequence[tuple[np.ndarray, Array]]:
        """For each stack, blocks k and matrices M such that UₖM = 0 at a stationary point."""

    def velocity(self, point: Point, step: Point) -> Point:
        """The first-order change of each factor."""

    def pullback(self, point: Point, by_factor: Point) -> Point:
        """The adjoint of `velocity`, which turns a gradient in the factors into one in a step."""

    def retract(self, point: Point, step: Point) -> Point:
        """The feasible point that `step` leads to."""

    def bases(self, point: Point, gradient: Gradient) -> Sequence[Bases]:
        """A preconditioner for each stack of a step."""
