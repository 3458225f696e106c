"""The implicit rule, against solutions that have a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dcprox_jax._engine.implicit import envelope, implicit_function, with_derivatives_of
from dcprox_jax._runtime.tracing import standard_settings

SYMMETRIC = np.array([[3, 1 - 1j], [1 + 1j, 2]])
SKEWED = np.array([[3, 2j], [-1, 2]])


def matrix_at(base, t):
    return base + t**2 * np.diag([1, 2])


@standard_settings
def exact(base, t):
    return jnp.linalg.solve(matrix_at(base, t), jnp.stack([jnp.sin(t), 1]).astype(base.dtype))


@standard_settings
def derivatives(f, t):
    """The first in both modes, the second in two mixed modes, and the third."""
    forward, reverse = jax.jacfwd, jax.grad
    orders = forward(f), reverse(f), forward(reverse(f)), reverse(reverse(f))
    return jax.jit(lambda t: [g(t) for g in (*orders, forward(forward(reverse(f))))])(t)


@pytest.mark.parametrize("part", [np.real, np.asarray], ids=["real", "complex"])
@pytest.mark.parametrize("solver", ["dense", "symmetric", "general"])
def test_derivatives_of_a_solution_match_the_closed_form(solver, part):
    base = part(SYMMETRIC if solver == "symmetric" else SKEWED)

    def residual(t, x):
        return tuple(matrix_at(base, t) @ jnp.stack(x) - jnp.stack([jnp.sin(t), 1]))

    def linear_solver(t, x):
        inverse = jnp.linalg.inv(matrix_at(base, t))
        return lambda b: tuple(inverse @ jnp.stack(b))

    solution = implicit_function(
        residual, None if solver == "dense" else linear_solver, symmetric=solver == "symmetric"
    )

    def score(x):
        return jnp.real((1 + 2j) * x[0] * x[1] + x[1])

    found = derivatives(lambda t: score(solution(t, tuple(exact(base, 0.7)))), 0.7)
    np.testing.assert_allclose(found, derivatives(lambda t: score(exact(base, t)), 0.7), rtol=1e-10)


def test_a_point_on_a_manifold_moves_by_its_velocity():
    # The unit vector that maximises ⟨(1, t), x⟩. A step is an angle.
    def turned(x):
        return jnp.stack([-x[1], x[0]])

    solution = implicit_function(
        lambda t, x: turned(x) @ jnp.stack([1, t]), velocity=lambda t, x, angle: angle * turned(x)
    )
    found = derivatives(lambda t: solution(t, jnp.array([0.8, 0.6]))[0], 0.75)
    np.testing.assert_allclose(found, derivatives(lambda t: (1 + t**2) ** -0.5, 0.75), rtol=1e-10)


def test_the_envelope_keeps_its_second_derivative_through_a_scan():
    minimiser = implicit_function(lambda t, x: x**2 - t)

    def minimum(t):
        x = jnp.sqrt(jax.lax.stop_gradient(t))
        return envelope(-2 * x**3 / 3, lambda t, x: x**3 / 3 - t * x, minimiser, t, x)

    found = derivatives(lambda t: jax.lax.map(minimum, jnp.stack([t, t])).mean(), 4.0)
    np.testing.assert_allclose(found, derivatives(lambda t: -2 * t**1.5 / 3, 4.0), rtol=1e-10)


def test_a_model_is_traced_only_for_a_derivative():
    calls = []

    def model(t, power):
        calls.append(power)
        return t**power

    def cube(t):
        return with_derivatives_of(8.0, model, t, 3.0)

    assert jax.jit(cube)(2.0) == 8
    assert not calls
    np.testing.assert_allclose(derivatives(cube, 2.0), [12, 12, 12, 12, 6])
