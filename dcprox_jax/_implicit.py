"""Derivatives of a solution, from its optimality conditions. One rule serves every method."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from optax.tree_utils import tree_add, tree_add_scale, tree_scale, tree_sub

from ._linalg import conjugate_gradient, epsilon, inner, standard_settings
from ._problems import kkt
from ._problems.form import Expansion, Form, Point, expand
from ._problems.preconditioner import Preconditioner

_MAX_KRYLOV_STEPS = 3000


def _conjugate(tree: Point) -> Point:
    return jax.tree.map(jnp.conj, tree)


@standard_settings
def _solve_hessian(local: Expansion, prices: Point, unit: Array, target: Point) -> Point:
    """H⁺ target, or NaN if the equations were not solved."""
    axes, eps = Preconditioner.at(local), epsilon(unit)
    # The Hessian is singular along changes of the factors that leave the matrices alone.
    damping = eps**0.75 * unit
    diagonal = jax.tree.map(lambda d: d + eps**0.5 * unit, axes.diagonal)

    def hessian(step: Point) -> Point:
        return axes.rotate(local.hessian_product(prices, axes.unrotate(step)))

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


@jax.custom_jvp
def minimiser(form: Form, point: Point) -> Point:
    """`point`, known to be stationary, as a function of the data."""
    return point


@minimiser.defjvp
@standard_settings
def _minimiser_jvp(primals: tuple[Form, Point], tangents: tuple[Form, Any]) -> tuple[Point, Point]:
    form, found = primals
    point = minimiser(form, found)
    # A column of size 1e-4 that should be zero would look like a free direction. Settle it first.
    fixed_form, fixed_point = jax.lax.stop_gradient((form, found))
    assessment = kkt.assess(expand(fixed_form, fixed_point))
    settled, prices = kkt.complementary(fixed_point, assessment)
    fixed = expand(fixed_form, settled)
    moving = tree_add(point, tree_sub(settled, fixed_point))

    def hessian(step: Point) -> Point:
        # Never called for a first derivative. Higher ones differentiate it.
        local = expand(form, moving)
        return local.hessian_product(kkt.multipliers(local), step)

    def solve(_: Any, target: Point) -> Point:
        return _solve_hessian(fixed, prices, assessment.unit, target)

    _, drift = jax.jvp(lambda data: expand(data, moving).gradient(), (form,), (tangents[0],))
    step = jax.lax.custom_linear_solve(
        standard_settings(hessian),
        tree_scale(-1.0, drift),
        solve,
        transpose_solve=lambda _, target: _conjugate(solve(None, _conjugate(target))),
    )
    return point, form.velocity(moving, step)


@jax.custom_jvp
def minimum(form: Form, point: Point, value: Array) -> Array:
    """`value`, the objective at `point` less the offset, as a function of the data."""
    return value + form.offset


@minimum.defjvp
@standard_settings
def _minimum_jvp(primals: tuple[Form, Point, Array], tangents: Any) -> tuple[Array, Array]:
    # The feasible set holds no data, so the point's own movement changes nothing to first order.
    # Reverse mode through `lax.scan` would discard the rule of `minimiser`, and with it part of the
    # second derivative. The checkpoint moves that call to the backward pass, where it survives.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def change(form: Form, point: Point, tangent: Form) -> Array:
        point = minimiser(form, point)
        return jax.jvp(lambda f: expand(f, point).value + f.offset, (form,), (tangent,))[1]

    return minimum(*primals), change(*primals[:2], tangents[0])
