"""The general form, on problems without matrices."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dcprox_jax as dc
from dcprox_jax.program import minimize

N = 5


# A concave quadratic over the simplex, seen as the orthant cut by a plane: a vertex is optimal.
def linear(x, cost, curvature):
    return cost @ x


def quadratic(x, cost, curvature):
    return x @ curvature @ x


def orthant_step(x, step, cost, curvature):
    return jnp.maximum(x - step * cost, 0)


def onto_plane(x, *_):
    return x - (jnp.sum(x) - 1) / N


def on_simplex(cost, curvature, init=None, **options):
    init = np.full(N, 1 / N) if init is None else init
    pieces = {"prox": orthant_step, "project": onto_plane, "args": (cost, curvature)}
    return minimize(linear, quadratic, init, **pieces, **options)


def data(seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(N, N))
    return rng.normal(size=N), root @ root.T / N


@pytest.mark.parametrize("scale", [1e-12, 1, 1e9])
def test_several_starts_find_the_best_vertex_in_any_units(scale):
    trapped = 0
    for cost, curvature in map(data, range(8)):
        best = np.min(cost - np.diag(curvature))
        vertex = np.eye(N)[np.argmax(np.diag(curvature))]
        one, many = (on_simplex(scale * cost, scale * curvature, vertex, starts=k) for k in (1, 40))
        assert one.converged
        assert many.converged
        assert many.value / scale == pytest.approx(best, abs=1e-6)
        assert many.optimality == int(dc.Optimality.LOCAL)
        assert many.lower_bound == -np.inf
        trapped += bool(one.value / scale > best + 1e-3)
    assert trapped > 0


def test_a_batch_agrees_with_single_solves_and_contains_a_bad_start():
    costs, curvatures = map(np.stack, zip(*map(data, range(3)), strict=True))
    inits = np.full((3, N), 1 / N)
    inits[1, 0] = np.nan
    batch = jax.vmap(on_simplex)(costs, curvatures, inits)
    assert batch.status.tolist() == [0, dc.Status.INVALID_INPUT, 0]
    for i in (0, 2):
        np.testing.assert_allclose(batch.x[i], on_simplex(*data(i)).x, atol=1e-7)
    with pytest.raises(ValueError, match="init must be finite"):
        on_simplex(*data(1), inits[1])


def test_a_complex_pytree_with_no_second_set():
    # Σ|x − a|² + 10(‖x‖₁ − the largest |x|) keeps one entry of a: enumerate which.
    a = {"p": jnp.array([1 + 2j, -0.5j]), "q": jnp.array([0.3 + 0j, -1 - 1j])}

    def flat(x):
        return jnp.concatenate([x["p"], x["q"]])

    def g(x):
        return jnp.sum(jnp.abs(flat(x) - flat(a)) ** 2 + 10 * jnp.abs(flat(x)))

    def prox(x, step):
        def shrink(x, a):
            y = x + 2 * step * a
            return y * jnp.maximum(1 - 10 * step / jnp.abs(y), 0) / (1 + 2 * step)

        return jax.tree.map(shrink, x, a)

    found = minimize(g, lambda x: 10 * jnp.max(jnp.abs(flat(x))), a, prox=prox, history=True)
    sizes = np.abs(flat(a)) ** 2
    assert found.converged
    assert found.value == pytest.approx(min(map(sum, itertools.combinations(sizes, 3))), abs=1e-6)
    assert found.history.value[found.steps - 1] == found.value


def test_sets_that_do_not_meet_never_converge():
    pieces = {"prox": lambda x, _: jnp.maximum(x, 1), "project": lambda x: jnp.minimum(x, 0)}
    assert not minimize(lambda x: 0.0, lambda x: x**2, 1.0, **pieces).converged


def test_mistakes_are_named():
    pieces = {"init": np.ones(2), "prox": lambda x, _: x}
    with pytest.raises(ValueError, match="g must return one real number"):
        minimize(lambda x: x, jnp.sum, **pieces)
    with pytest.raises(ValueError, match="project must return a point shaped as init"):
        minimize(jnp.sum, jnp.sum, project=jnp.sum, **pieces)
    with pytest.raises(NotImplementedError, match="no derivative"):
        jax.grad(lambda cost: on_simplex(cost, data(0)[1]).value)(data(0)[0])
