"""What a constraint set offers to the methods, and how it sees the objective."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from ..._linalg import adjoint, matmul, squared_norm

Factors = tuple[Array, ...]
Scales = Sequence[Array | None]  # a matrix for each block, where None is the identity

# How much of the objective's curvature joins the constraints' in choosing a step's axes.
CURVATURE_SHARE = 0.01


class GradientTerm(NamedTuple):
    """One summand Aᴴ·weight·A of the objective's gradient in each of some blocks.

    A log-determinant has a scalar weight and A whitened by the matrix inside it. A linear term has
    A = I and a matrix weight. The product is never formed: at high gain that loses half the digits.
    """

    blocks: tuple[int, ...]
    weight: Array
    root: Array

    @property
    def is_curved(self) -> bool:
        return self.weight.ndim == 0

    def weigh(self, image: Array) -> Array:
        return self.weight * image if self.is_curved else matmul(self.weight, image)

    def between(self, left: Array, right: Array) -> Array:
        """Lᴴ F R, where F is this summand."""
        return matmul(adjoint(matmul(self.root, left)), self.weigh(matmul(self.root, right)))

    def along(self, columns: Array) -> Array:
        """The diagonal of `between(columns, columns)`."""
        image = matmul(self.root, columns)
        return jnp.sum(jnp.real(jnp.conj(image) * self.weigh(image)), axis=0)

    def curvature(self, left: Array, right: Array) -> Array:
        """Half the second derivative along lrᴴ + rlᴴ, for each pair of columns."""
        a, b = matmul(self.root, left), matmul(self.root, right)
        overlap = jnp.abs(matmul(adjoint(a), b)) ** 2
        return -self.weight * (jnp.outer(squared_norm(a, 0), squared_norm(b, 0)) + overlap)


class Axes(NamedTuple):
    """Bases for one matrix of a step in which the Hessian is nearly diagonal, and that diagonal."""

    left: Array
    right: Array
    diagonal: Array


class ConstraintSet(Protocol):
    """Positive semidefinite blocks tied by linear equations. Instances are hashable."""

    def repair(self, variables: Sequence[Array]) -> Factors:
        """A feasible point near the given matrices, which are all the blocks but the slack."""

    def normalise(self, factors: Sequence[Array]) -> Factors:
        """Scale the factors of all blocks, the slack included, so that they are feasible."""

    def total(self, blocks: Sequence[Array]) -> Array:
        """The linear function of the blocks Zₖ that the set holds fixed: a matrix or a vector."""

    def prices(self, point: Factors, slopes: Sequence[GradientTerm], scales: Scales) -> Factors:
        """WₖSₖWₖᴴ, where Sₖ estimates the multiplier of Zₖ ⪰ 0 and Wₖ is `scales[k]`."""

    def imbalances(self, point: Factors, slopes: Sequence[GradientTerm]) -> list[tuple[int, Array]]:
        """Pairs (k, M) such that UₖM = 0 at a stationary point."""

    def velocity(self, point: Factors, step: Factors) -> Factors:
        """The first-order change of each factor."""

    def pullback(self, point: Factors, forces: Factors) -> Factors:
        """The adjoint of `velocity`."""

    def retract(self, point: Factors, step: Factors) -> Factors:
        """The feasible point that `step` leads to."""

    def axes(self, point: Factors, slopes: Sequence[GradientTerm]) -> tuple[Axes, ...]:
        """A preconditioner for each matrix of a step."""
