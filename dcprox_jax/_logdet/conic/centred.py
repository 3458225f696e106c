"""The optimality conditions of the last barrier problem, as a function of the data.

The implicit function theorem, applied to them, gives the derivatives of the solution.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dcprox_jax._linalg import adjoint, epsilon, eye, gram, matmul, squared_norm, take, whitener

from .barrier import System, curvature
from .form import Conic, combine, evaluate, with_objective
from .geometry import exposing_matrix


class Unknowns(NamedTuple):
    factor: Array  # F, with Z = FFᴴ
    multipliers: Array  # y, one for each limit


class BarrierProblem(NamedTuple):
    """Only `form` has derivatives.

    A step is a real vector. It holds the entries of a Hermitian Δ, which takes F to F(I + Δ/2), and
    then a number for each limit, which changes its multiplier by μ · `roots` times as much.
    """

    form: Conic
    tight: Array  # as in `Geometry`: not zero for a limit that can hold only with equality
    excluded: Array  # a basis of the directions in which those limits force Z to zero
    weight: Array  # μ, of the barrier
    roots: Array  # √(dy/dv ÷ μ) for each limit, where v is the value that it limits
    uses_upper: Array  # 1 if the limit's upper end is the one that matters, or else 0

    def confined(self, factor: Array) -> Array:
        """The factor, projected onto the null space of the tight limits, as that moves."""
        projector = eye(factor) - gram(self.excluded)
        w, _ = whitener(exposing_matrix(self.form, self.tight) + projector)
        return matmul(gram(adjoint(w)), projector, factor)

    def _excess(self, values: Array) -> Array:
        ends = self.form.end(self.uses_upper > 0)
        return jnp.where(self.roots > 0, values[1:] - ends, 0)

    def lagrangian(self, point: Unknowns) -> Array:
        values = evaluate(self.form, self.confined(point.factor)).values
        return self.form.offset + values[0] + jnp.sum(point.multipliers * self._excess(values))

    def zero_step(self) -> Array:
        return jnp.zeros(self.form.blocks.unknowns + len(self.roots), self.roots.dtype)

    def velocity(self, point: Unknowns, step: Array) -> Unknowns:
        """The first-order change of the factor and of the multipliers, for a step."""
        delta, changes = jnp.split(step, [self.form.blocks.unknowns])
        move = matmul(point.factor, self.form.blocks.matrix(delta)) / 2
        return Unknowns(move, self.weight * self.roots * changes)

    def conditions(self, point: Unknowns, step: Array) -> Array:
        """The Lagrangian's gradient in Δ over μ, then each limit's linearised equation.

        At a central point the first is I, which balances the barrier, whatever the data.
        """
        factor, multipliers = map(jnp.add, point, self.velocity(point, step))
        local = evaluate(self.form, self.confined(factor))
        gradient = combine(with_objective(multipliers) / self.weight, local.jacobian)
        changes = step[len(gradient) :]
        return jnp.concatenate([gradient, self.roots * self._excess(local.values) - changes])

    def jacobian(self, point: Unknowns) -> Callable[[Array], Array]:
        """The Jacobian of `conditions` in the step."""
        conditions = functools.partial(self.conditions, point)
        return lambda step: jax.jvp(conditions, (self.zero_step(),), (step,))[1]

    def linear_solver(self, point: Unknowns) -> Callable[[Array], Array]:
        """The inverse of `jacobian`."""
        local, count = evaluate(self.form, point.factor), self.form.blocks.unknowns
        rows, columns = self.form.blocks.entries
        is_fixed = take(squared_norm(point.factor, 0) == 0, rows)
        diagonal = ((rows == columns) | is_fixed).astype(self.weight.dtype)
        hessian = curvature(local, with_objective(point.multipliers) / self.weight, True, diagonal)
        lengths = jnp.full_like(diagonal, epsilon(diagonal) ** 0.5)
        system = System.at(
            hessian, self.roots[:, None] * local.jacobian[1:], lengths, jnp.bool_(True)
        )

        def solve(target: Array) -> Array:
            gradient = jnp.pad(target[:count], (0, len(self.roots)))
            step = system.correction(target[count:]) - system.descent(
                system.whitened_gradient(gradient)
            )
            return jnp.concatenate([step[:count], system.multipliers_of(-gradient, step)])

        return solve
