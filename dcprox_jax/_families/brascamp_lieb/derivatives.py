"""The optimality condition of the classical constant's maximiser X = RRᴴ, for the implicit rule.

The gradient I − Σ cⱼPⱼ of `solver/classical.py` is zero. A step is a Hermitian H, which takes R to
R(I + H/2), and the linear system is that of a Newton step.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from dcprox_jax._engine.implicit import implicit_function
from dcprox_jax._linalg import epsilon, hermitian, matmul

from .solver.classical import Datum


def _minus_gradient(datum: Datum, root: Array, _: Datum, is_attained: Array) -> Array:
    return jnp.where(is_attained, -datum.transformed(root)[0].gradient(), 0)


def _linear_solver(_: Datum, root: Array, at_root: Datum, __: Array) -> Callable[[Array], Array]:
    # The objective does not depend on the scale of X, so the Hessian needs damping.
    return lambda target: at_root.newton_step(hermitian(target), epsilon(root) ** 0.6)


# `maximiser(datum, root, at_root, is_attained)` is R as a function of `datum`, or a constant where
# no maximum is attained. `at_root` is the datum in the coordinates where X = I.
maximiser = implicit_function(
    _minus_gradient,
    _linear_solver,
    symmetric=True,
    velocity=lambda _, root, step: matmul(root, hermitian(step)) / 2,
)
