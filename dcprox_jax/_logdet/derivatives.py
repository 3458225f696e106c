"""The optimality conditions of the two forms, for the implicit rule. They serve every method.

In standard form the unknowns are the factors U of Z = UUᴴ. The condition is that the gradient along
the feasible set is zero, and its Jacobian, the Hessian of the Lagrangian, is inverted by conjugate
gradients. In conic form the conditions are those of the last barrier problem (`conic/centred.py`).
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from optax.tree_utils import tree_add_scale, tree_sub

from dcprox_jax._engine.implicit import envelope, implicit_function, with_derivatives_of
from dcprox_jax._linalg import conjugate_gradient, epsilon, gram, hermitian, inner, matmul
from dcprox_jax._runtime.tracing import standard_settings

from .conic.centred import BarrierProblem, Unknowns
from .problem import Roots
from .standard import kkt
from .standard.form import Expansion, Form, expand
from .standard.preconditioner import Preconditioner
from .standard.sets import Point

_MAX_KRYLOV_STEPS = 3000


@jax.jit  # so that the solve and its transpose share one trace
@standard_settings
def _solve_hessian(
    local: Expansion, multipliers: Point, objective_scale: Array, target: Point
) -> Point:
    """A step s with Hessian · s = target, or NaN if none was found."""
    preconditioner, eps = Preconditioner.at(local), epsilon(objective_scale)
    # The Hessian is singular along the rotations U → UQ, which leave Z = UUᴴ alone.
    damping = eps**0.75 * objective_scale
    diagonal = jax.tree.map(lambda d: d + eps**0.5 * objective_scale, preconditioner.diagonal)

    def hessian(step: Point) -> Point:
        return preconditioner.rotate(
            local.hessian_product(multipliers, preconditioner.unrotate(step))
        )

    def size(gradient: Point) -> Array:
        return jnp.sqrt(inner(gradient, jax.tree.map(jnp.divide, gradient, diagonal)))

    target = preconditioner.rotate(target)
    step = conjugate_gradient(
        lambda step: tree_add_scale(hessian(step), damping, step),
        target,
        diagonal,
        eps**0.5,
        _MAX_KRYLOV_STEPS,
    ).solution
    solved = size(tree_sub(hessian(step), target)) <= eps**0.25 * size(target)
    return jax.tree.map(lambda a: jnp.where(solved, a, jnp.nan), preconditioner.unrotate(step))


def _hessian(form: Form, point: Point, *_: Any) -> Callable[[Point], Point]:
    local = expand(form, point)
    return functools.partial(local.hessian_product, kkt.multipliers(local))


def _hessian_solver(
    form: Form, point: Point, multipliers: Point, objective_scale: Array
) -> Callable[[Point], Point]:
    return functools.partial(_solve_hessian, expand(form, point), multipliers, objective_scale)


_stationary_point = implicit_function(
    lambda form, point, *_: expand(form, point).gradient(),
    _hessian_solver,
    symmetric=True,
    velocity=lambda form, point, step: form.apply("velocity", point, step),
    jacobian=_hessian,
)


def _minimiser(form: Form, found: Point) -> Point:
    """The stationary point `found`, made exactly complementary, as a function of the data."""
    # A column of size 1e-4 that should be zero would count as a direction in which Z is free.
    assessment = kkt.assess(expand(jax.lax.stop_gradient(form), found))
    point, multipliers = kkt.complementary(found, assessment)
    return _stationary_point(form, point, multipliers, assessment.objective_scale)


def _matrices(form: Form, roots: Roots, point: Point) -> Point:
    """X = RUUᴴRᴴ for each stack of variables, where R undoes the whitening."""
    pairs = zip(roots, form.variables(point), strict=False)
    return tuple(hermitian(gram(matmul(root.forward, factors))) for root, factors in pairs)


def solution_matrices(form: Form, roots: Roots, point: Point) -> Point:
    """The caller's variables at a stationary point, as a function of the data."""

    # X is differentiated at the complementary point too. At any other, a cotangent would have a
    # small part in the Hessian's null space, where conjugate gradients would spend most steps.
    def model(data: tuple[Form, Roots], point: Point) -> Point:
        form, roots = data
        return _matrices(form, roots, _minimiser(form, point))

    matrices = _matrices(form, jax.lax.stop_gradient(roots), point)
    return with_derivatives_of(matrices, model, (form, roots), point)


def minimum(form: Form, point: Point, value: Array) -> Array:
    """`value`, the objective at a stationary point, plus the offset, as a function of the data."""
    return envelope(
        value + form.offset,
        lambda form, point: expand(form, point).value + form.offset,
        lambda form, point: with_derivatives_of(point, _minimiser, form, point),
        form,
        point,
    )


_central_point = implicit_function(
    lambda problem, point: problem.conditions(point, problem.zero_step()),
    BarrierProblem.linear_solver,
    symmetric=True,
    velocity=BarrierProblem.velocity,
    jacobian=BarrierProblem.jacobian,
)


def conic_matrix(problem: BarrierProblem, centre: Unknowns, matrix: Array) -> Array:
    """`matrix`, a minimiser that is close to the central point, as a function of the data."""

    def model(problem: BarrierProblem, centre: Unknowns) -> Array:
        return gram(problem.confined(_central_point(problem, centre).factor))

    return with_derivatives_of(matrix, model, problem, centre)


def conic_minimum(
    problem: BarrierProblem, centre: Unknowns, value: Array, tight_multipliers: Array
) -> Array:
    """As `minimum`, in conic form.

    Facial reduction has taken the tight limits, which can hold only with equality, out of the
    barrier problem. The minimum's slope in the end of such a limit is minus its multiplier.
    """

    def with_tight_limits(data: tuple[Array, Array], multipliers: Array) -> Array:
        value, (lower, upper) = data
        # A huge slope stands for an infinite one, which would turn a zero tangent into NaN.
        huge = jnp.finfo(multipliers.dtype).max ** 0.5
        binding = jnp.where(multipliers > 0, upper, jnp.where(multipliers < 0, lower, 0))
        return value - jnp.sum(jnp.clip(multipliers, -huge, huge) * binding)

    value += problem.form.offset
    value = envelope(value, BarrierProblem.lagrangian, _central_point, problem, centre)
    data = value, problem.form.ends
    return with_derivatives_of(value, with_tight_limits, data, tight_multipliers)
