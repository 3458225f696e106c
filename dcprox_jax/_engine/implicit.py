"""Derivatives of a solution from its optimality conditions, in place of the loop that found it.

If x(θ) keeps a residual r(θ, x) constant, usually at zero, the implicit function theorem gives

    J dx = −(∂r/∂θ) dθ,    where J = ∂r/∂x.

`implicit_function` is that rule. `envelope` is the shortcut for an optimal value, whose first
derivative needs no linear system. `with_derivatives_of` puts off work that only derivatives need.
All three give derivatives of any order, in forward and reverse mode, and trace the functions that
they are given only when a derivative is taken.

Those functions take θ first, as one pytree called `data`. They must not close over traced arrays.
Arrays that they need and that carry no derivatives go last, as `*constants`.

The minimiser of f(θ, x) = x³/3 − θx is √θ. Suppose that a loop has found x = 2 for θ = 4:

>>> minimiser = implicit_function(lambda theta, x: x**2 - theta)
>>> print(jax.grad(minimiser)(4.0, 2.0), jax.hessian(minimiser)(4.0, 2.0))
0.25 -0.03125
>>> def minimum(theta):
...     return envelope(-16 / 3, lambda theta, x: x**3 / 3 - theta * x, minimiser, theta, 2.0)
>>> print(jax.grad(minimum)(4.0), jax.hessian(minimum)(4.0))
-2.0 -0.25
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from dcprox_jax._linalg import solve_general
from dcprox_jax._runtime.tiles import in_tiles
from dcprox_jax._runtime.tracing import standard_settings

T = TypeVar("T")
LinearMap = Callable[[Any], Any]


def implicit_function(
    residual: Callable[..., Any],
    linear_solver: Callable[..., LinearMap] | None = None,
    *,
    symmetric: bool = False,
    velocity: Callable[..., Any] | None = None,
    jacobian: Callable[..., LinearMap] | None = None,
) -> Callable[..., Any]:
    """Make `solution(data, x, *constants)`, which returns `x` with its derivatives in `data`.

    `x` is a pytree of real or complex arrays that solves the conditions. Any derivatives that it
    arrives with are ignored. Under `vmap` it must be batched if `data` is. So where the unknown is
    a step from a point that was found, pass the point as a constant and `0 * point` as `x`.

    Args:
        residual: `residual(data, x, *constants)`, with the structure, shapes and dtypes of `x`.
        linear_solver: `linear_solver(data, x, *constants)` returns the function b ↦ J⁻¹b. It is
            never differentiated, so it may use loops, and damping where J is singular. By default
            J is formed and inverted, which suits up to a few hundred unknowns and a regular J.
        symmetric: whether J is self-adjoint in the inner product Re⟨a, b⟩, as a Hessian is. If not,
            reverse mode transposes b ↦ J⁻¹b, which must then be linear operations with no loop.
        velocity: for an `x` confined to a manifold, `velocity(data, x, step)` is the change of `x`
            for a step in local coordinates. J then acts on steps, which are shaped as the residual.
        jacobian: `jacobian(data, x, *constants)` returns the function step ↦ J step, if that is
            cheaper to trace than the derivative of `residual`.
    """

    @jax.custom_jvp
    def solution(data: Any, x: Any, *constants: Any) -> Any:
        return x

    @solution.defjvp
    @standard_settings
    def solution_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        data, _, *constants = primals
        x = solution(*primals)  # so that higher derivatives see x change with the data

        def change_of_x(step: Any) -> Any:
            return step if velocity is None else velocity(data, x, step)

        def product(step: Any) -> Any:
            """J step."""
            if jacobian is not None:
                return jacobian(data, x, *constants)(step)
            return _jvp(lambda x: residual(data, x, *constants), x, change_of_x(step))

        # One vector, because JAX cannot transpose a solve whose target has a part known to be zero.
        residual_tangent, unravel = ravel_pytree(
            _jvp(lambda data: residual(data, x, *constants), data, tangents[0])
        )

        def on_vectors(linear_map: LinearMap) -> LinearMap:
            return standard_settings(lambda vector: ravel_pytree(linear_map(unravel(vector)))[0])

        if linear_solver is None:
            step = _solve_dense(on_vectors(product), -residual_tangent)
        else:
            fixed = jax.lax.stop_gradient(primals)
            inverse = _prepared(lambda: on_vectors(linear_solver(*fixed)), residual_tangent)
            step = _solve_with(inverse, on_vectors(product), -residual_tangent, symmetric)
        return x, change_of_x(unravel(step))

    return solution


def _jvp(function: Callable[[Any], Any], at: Any, tangent: Any) -> Any:
    """The directional derivative of `function` at `at`, along `tangent`."""
    return jax.jvp(function, (at,), (tangent,))[1]


def _prepared(prepare: Callable[[], LinearMap], target: Array) -> LinearMap:
    """`prepare()`, which returns a function of vectors like `target`.

    Forming J takes a copy of the residual's intermediate arrays for each unknown, far more than the
    factors that the function keeps. So a large batch computes those factors a tile at a time.
    """
    programs = []

    def factors() -> list[Array]:
        traced = jax.make_jaxpr(prepare())(target)
        programs.append(traced.jaxpr)
        return list(traced.consts)

    kept = in_tiles(factors)
    return lambda b: jax.core.eval_jaxpr(programs[0], kept, b)[0]


def _solve_dense(product: LinearMap, target: Array) -> Array:
    """Solve product(x) = target, by forming the matrix."""
    if jnp.iscomplexobj(target):
        # The map is linear only over the reals, so real and imaginary parts are separate unknowns.
        def split(z: Array) -> Array:
            return jnp.concatenate([z.real, z.imag])

        def join(parts: Array) -> Array:
            return jax.lax.complex(*jnp.split(parts, 2))

        return join(_solve_dense(lambda parts: split(product(join(parts))), split(target)))
    identity = jnp.eye(len(target), dtype=target.dtype)
    (matrix,) = in_tiles(lambda: [jax.vmap(product, out_axes=1)(identity)])
    return solve_general(matrix, target[:, None])[:, 0]


def _solve_with(inverse: LinearMap, product: LinearMap, target: Array, symmetric: bool) -> Array:
    """`inverse(target)`. Only higher derivatives run `product`: d(J⁻¹b) = J⁻¹(db − dJ J⁻¹b)."""
    if symmetric and not jnp.iscomplexobj(target):
        return jax.lax.custom_linear_solve(product, target, lambda _, b: inverse(b), symmetric=True)

    def transposed(_: LinearMap, b: Array) -> Array:
        if symmetric:  # JAX transposes without conjugating
            return jnp.conj(inverse(jnp.conj(b)))
        return jax.linear_transpose(inverse, b)(b)[0]

    return jax.lax.custom_linear_solve(product, target, lambda _, b: inverse(b), transposed)


def with_derivatives_of(value: T, model: Callable[..., T], data: Any, *constants: Any) -> T:
    """`value`, with the derivatives in `data` of `model(data, *constants)`, which equals it."""

    def tangent_of(data: Any, tangent: Any, *constants: Any) -> T:
        return _jvp(lambda data: model(data, *constants), data, tangent)

    return _with_tangent(tangent_of, value, data, constants)


def envelope(
    value: Array,
    lagrangian: Callable[[Any, Any], Array],
    solution: Callable[..., Any],
    data: Any,
    *constants: Any,
) -> Array:
    """The optimal `value`, with its derivatives in `data` by the envelope theorem.

    L = `lagrangian(data, x)` is stationary in x at `solution(data, *constants)`, so the value's
    first derivative is ∂L/∂θ with x held fixed. Only higher ones use the derivatives of `solution`.
    """

    # Reverse mode through `lax.scan` would discard the derivative rule of `solution`, and so part
    # of the second derivative. The checkpoint moves that call to the backward pass, which keeps it.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def tangent_of(data: Any, tangent: Any, *constants: Any) -> Array:
        x = solution(data, *constants)
        return _jvp(lambda data: lagrangian(data, x), data, tangent)

    return _with_tangent(tangent_of, value, data, constants)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_tangent(tangent_of: Callable[..., Any], value: Any, data: Any, constants: Any) -> Any:
    """`value`, whose tangent is `tangent_of(data, tangent of data, *constants)`."""
    return value


@_with_tangent.defjvp
@standard_settings
def _with_tangent_jvp(tangent_of: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    (_, data, constants), (_, tangent, _) = primals, tangents
    return _with_tangent(tangent_of, *primals), tangent_of(data, tangent, *constants)
