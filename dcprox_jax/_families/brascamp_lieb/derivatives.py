"""The optimality condition of the classical constant's maximiser X = RRᴴ, for the implicit rule.

The gradient I − Σ cⱼPⱼ of `solver/classical.py` is zero. A step is a Hermitian H, which takes R to
R(I + H/2), and the linear system is that of a Newton step.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from dcprox_jax._engine.implicit import implicit_function
from dcprox_jax._linalg import epsilon, hermitian, matmul

from .solver.classical import WeightedMaps


def _minus_gradient(data: WeightedMaps, root: Array, _: WeightedMaps, is_attained: Array) -> Array:
    return jnp.where(is_attained, -data.transformed(root)[0].gradient(), 0)


def _linear_solver(
    _: WeightedMaps, root: Array, at_root: WeightedMaps, __: Array
) -> Callable[[Array], Array]:
    # The objective does not depend on the scale of X, so the Hessian needs damping.
    return lambda target: at_root.newton_step(hermitian(target), epsilon(root) ** 0.6)


# `maximiser(data, root, at_root, is_attained)` is R as a function of `data`, or a constant where
# no maximum is attained. `at_root` is the same data in the coordinates where X = I.
maximiser = implicit_function(
    _minus_gradient,
    _linear_solver,
    symmetric=True,
    velocity=lambda _, root, step: matmul(root, hermitian(step)) / 2,
)
