"""Derivatives of a solution, from its optimality conditions. One rule serves every method."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from optax.tree_utils import tree_add, tree_add_scale, tree_scale, tree_sub

from dcprox_jax._linalg import (
    conjugate_gradient,
    differentiable_solve,
    epsilon,
    gram,
    hermitian,
    inner,
    matmul,
)
from dcprox_jax._runtime.tracing import standard_settings

from .conic.centred import Centred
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
    """H⁺ target, or NaN if the equations were not solved."""
    axes, eps = Preconditioner.at(local), epsilon(objective_scale)
    # The Hessian is singular along changes of the factors that leave the matrices alone.
    damping = eps**0.75 * objective_scale
    diagonal = jax.tree.map(lambda d: d + eps**0.5 * objective_scale, axes.diagonal)

    def hessian(step: Point) -> Point:
        return axes.rotate(local.hessian_product(multipliers, axes.unrotate(step)))

    def size(force: Point) -> Array:
        return jnp.sqrt(inner(force, jax.tree.map(jnp.divide, force, diagonal)))

    target = axes.rotate(target)
    step = conjugate_gradient(
        lambda step: tree_add_scale(hessian(step), damping, step),
        target,
        diagonal,
        eps**0.5,
        _MAX_KRYLOV_STEPS,
    ).solution
    solved = size(tree_sub(hessian(step), target)) <= eps**0.25 * size(target)
    return jax.tree.map(lambda a: jnp.where(solved, a, jnp.nan), axes.unrotate(step))


@functools.singledispatch
def _motion(form: Any, found: Point, tangent: Any) -> tuple[Point, Point]:
    """A stationary point, made exactly complementary, and its velocity as the data change."""
    # A column of size 1e-4 that should be zero would look like a free direction. Settle it first.
    fixed_form, fixed_point = jax.lax.stop_gradient((form, found))
    assessment = kkt.assess(expand(fixed_form, fixed_point))
    settled, multipliers = kkt.complementary(fixed_point, assessment)
    fixed = expand(fixed_form, settled)
    moving = tree_add(_minimiser(form, found), tree_sub(settled, fixed_point))

    def hessian(step: Point) -> Point:
        # Never called for a first derivative. Higher ones differentiate it.
        local = expand(form, moving)
        return local.hessian_product(kkt.multipliers(local), step)

    _, drift = jax.jvp(lambda data: expand(data, moving).gradient(), (form,), (tangent,))
    solve = functools.partial(_solve_hessian, fixed, multipliers, assessment.objective_scale)
    step = differentiable_solve(hessian, tree_scale(-1.0, drift), solve)
    return moving, form.apply("velocity", moving, step)


@_motion.register
def _(form: Centred, found: Point, tangent: Centred) -> tuple[Point, Point]:
    """In conic form the point is a factor and the multipliers, and the equations are dense."""
    moving, rest = _minimiser(form, found), form.no_step()

    def jacobian(step: Array) -> Array:
        return jax.jvp(lambda step: form.conditions(moving, step), (rest,), (step,))[1]

    _, drift = jax.jvp(lambda data: data.conditions(moving, rest), (form,), (tangent,))
    solve = Centred.solver(*jax.lax.stop_gradient((form, found)))
    step = jax.lax.custom_linear_solve(
        standard_settings(jacobian), -drift, lambda _, target: solve(target), symmetric=True
    )
    return moving, form.velocity(moving, step)


@functools.singledispatch
def _lagrangian(form: Form, point: Point) -> Array:
    return expand(form, point).value + form.offset


_lagrangian.register(Centred, Centred.lagrangian)


@jax.custom_jvp
def _minimiser(form: Form | Centred, point: Point) -> Point:
    """`point`, known to be stationary, as a function of the data."""
    return point


@_minimiser.defjvp
@standard_settings
def _minimiser_jvp(primals: tuple[Form, Point], tangents: Any) -> tuple[Point, Point]:
    return _minimiser(*primals), _motion(*primals, tangents[0])[1]


def _lifted(form: Form, roots: Roots, point: Point) -> Point:
    pairs = zip(roots, form.variables(point), strict=False)
    return tuple(hermitian(gram(matmul(root.forward, factors))) for root, factors in pairs)


@jax.custom_jvp
def solution_matrices(form: Form, roots: Roots, point: Point) -> Point:
    """The caller's variables at a stationary point, as a function of the data."""
    return _lifted(form, roots, point)


@solution_matrices.defjvp
@standard_settings
def _matrices_jvp(primals: tuple[Form, Roots, Point], tangents: Any) -> tuple[Point, Point]:
    # At any point but the Hessian's own, a cotangent would reach a little into its null space, and
    # conjugate gradients would spend most of their steps there.
    form, roots, found = primals
    settled, velocity = _motion(form, found, tangents[0])
    _, change = jax.jvp(functools.partial(_lifted, form), (roots, settled), (tangents[1], velocity))
    return solution_matrices(*primals), change


@jax.custom_jvp
def moving_as(value: Array, model: Array) -> Array:
    """`value`, with the derivatives of `model`, which is computed only for them."""
    return value


moving_as.defjvp(lambda primals, tangents: (moving_as(*primals), tangents[1]))


def conic_matrix(form: Centred, point: Point, matrix: Array) -> Array:
    """`matrix`, a minimiser that is close to the central `point`, as a function of the data."""
    return moving_as(matrix, gram(form.confined(_minimiser(form, point)[0])))


@jax.custom_jvp
def minimum(form: Form | Centred, point: Point, value: Array) -> Array:
    """`value`, the objective at `point` less the offset, as a function of the data."""
    return value + form.offset


@minimum.defjvp
@standard_settings
def _minimum_jvp(primals: tuple[Form, Point, Array], tangents: Any) -> tuple[Array, Array]:
    # The Lagrangian is stationary, so the point's own movement changes nothing to first order.
    # Reverse mode through `lax.scan` would discard the rule of `_minimiser`, and so part of the
    # second derivative. The checkpoint moves that call to the backward pass, where it survives.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def change(form: Form, point: Point, tangent: Form) -> Array:
        point = _minimiser(form, point)
        return jax.jvp(lambda f: _lagrangian(f, point), (form,), (tangent,))[1]

    return minimum(*primals), change(*primals[:2], tangents[0])
