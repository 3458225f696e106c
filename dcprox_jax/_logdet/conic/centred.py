"""The optimality conditions of the last barrier problem, as a function of the data.

The implicit function theorem, applied to them, gives the derivatives of the solution.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dcprox_jax._linalg import adjoint, epsilon, eye, gram, matmul, squared_norm, take, whitener
from dcprox_jax._runtime.tracing import standard_settings

from .barrier import System, curvature
from .form import Conic, combine, evaluate, with_objective
from .geometry import exposing_matrix

Point = tuple[Array, ...]  # a factor, and the limits' multipliers


class Centred(NamedTuple):
    """A barrier problem. Only `form` has derivatives. A step is Δ, then a number for each limit."""

    form: Conic
    tight: Array
    excluded: Array
    weight: Array
    roots: Array  # of each limit's stiffness, over the weight
    uses_upper: Array  # 1 if that is the end which matters, or else 0

    @property
    def offset(self) -> Array:
        return self.form.offset

    def confined(self, factor: Array) -> Array:
        """The factor, projected onto the null space of the tight limits, as that moves."""
        projector = eye(factor) - gram(self.excluded)
        w, _ = whitener(exposing_matrix(self.form, self.tight) + projector)
        return matmul(gram(adjoint(w)), projector, factor)

    def _beyond(self, values: Array) -> Array:
        ends = self.form.end(self.uses_upper > 0)
        return jnp.where(self.roots > 0, values[1:] - ends, 0)

    def lagrangian(self, point: Point) -> Array:
        values = evaluate(self.form, self.confined(point[0])).values
        return self.offset + values[0] + jnp.sum(point[1] * self._beyond(values))

    def no_step(self) -> Array:
        return jnp.zeros(self.form.blocks.unknowns + len(self.roots), self.roots.dtype)

    def velocity(self, point: Point, step: Array) -> Point:
        """The first-order change of the factor and of the multipliers, for a step."""
        delta, changes = jnp.split(step, [self.form.blocks.unknowns])
        move = matmul(point[0], self.form.blocks.matrix(delta)) / 2
        return move, self.weight * self.roots * changes

    def conditions(self, point: Point, step: Array) -> Array:
        """The Lagrangian's gradient over μ, then each limit's equation. They stay constant."""
        factor, multipliers = map(jnp.add, point, self.velocity(point, step))
        local = evaluate(self.form, self.confined(factor))
        gradient = combine(with_objective(multipliers) / self.weight, local.jacobian)
        changes = step[len(gradient) :]
        return jnp.concatenate([gradient, self.roots * self._beyond(local.values) - changes])

    def solver(self, point: Point) -> Callable[[Array], Array]:
        """The inverse of the Jacobian of `conditions` in the step."""
        local, count = evaluate(self.form, point[0]), self.form.blocks.unknowns
        rows, columns = self.form.blocks.entries
        is_fixed = take(squared_norm(point[0], 0) == 0, rows)
        diagonal = ((rows == columns) | is_fixed).astype(self.weight.dtype)
        hessian = curvature(local, with_objective(point[1]) / self.weight, True, diagonal)
        lengths = jnp.full_like(diagonal, epsilon(diagonal) ** 0.5)
        system = System.at(
            hessian, self.roots[:, None] * local.jacobian[1:], lengths, jnp.bool_(True)
        )

        @standard_settings
        def solve(target: Array) -> Array:
            gradient = jnp.pad(target[:count], (0, len(self.roots)))
            step = system.correction(target[count:]) - system.descent(
                system.whitened_gradient(gradient)
            )
            return jnp.concatenate([step[:count], system.multipliers_of(-gradient, step)])

        return solve
