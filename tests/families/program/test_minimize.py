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


def test_mistakes_are_named():
    pieces = {"init": np.ones(2), "prox": lambda x, _: x}
    with pytest.raises(ValueError, match="g must return one real number"):
        minimize(lambda x: x, jnp.sum, **pieces)
    with pytest.raises(ValueError, match="project must return a point shaped as init"):
        minimize(jnp.sum, jnp.sum, project=jnp.sum, **pieces)
    with pytest.raises(NotImplementedError, match="no derivative"):
        jax.grad(lambda cost: on_simplex(cost, data(0)[1]).value)(data(0)[0])


def zero(*_):
    return 0.0


def onto_box(x, *_):
    return jnp.clip(x, 0, 1)


def test_sets_that_do_not_meet_are_infeasible():
    def above(x):
        return x + jnp.maximum(3 - x.sum(), 0) / 2

    found = minimize(zero, lambda x: x @ x, np.array([0.3, 0.6]), prox=onto_box, project=above)
    assert found.status == int(dc.Status.INFEASIBLE)


def test_a_gap_is_neither_invented_nor_lost_far_away():
    def onto_axis(x, *_):
        return x.at[1].set(0)

    def onto_line(x, slope, _):  # x₁ = 1 − slope · x₀
        return x - (slope * x[0] + x[1] - 1) / (1 + slope**2) * jnp.array([slope, 1])

    def reward(x, _, weight):
        return weight * x[0] ** 2

    narrow, parallel = (
        minimize(zero, reward, np.array([1.0, 0]), prox=onto_axis, project=onto_line, args=args)
        for args in ((1e-5, 0.0), (0.0, 1.0))
    )
    assert int(narrow.status) in (dc.Status.STALLED, dc.Status.MAX_STEPS)  # they meet at x₀ = 1e5
    assert parallel.status == int(dc.Status.INFEASIBLE)


def test_a_gradient_that_is_nan_at_init_is_stepped_around_or_named():
    def distance(x, offset):
        return jnp.sqrt(jnp.sum((x[0] - x[1]) ** 2) - offset)

    pieces = {"prox": onto_box, "starts": 1}
    found, never = (
        minimize(zero, distance, np.full((2, 2), 0.5), args=(c,), **pieces) for c in (0.0, 9.0)
    )
    assert found.converged
    assert found.value == pytest.approx(-(2**0.5))
    assert never.status == int(dc.Status.NOT_FINITE)
    assert "float64" not in never.message


def bowl(x, scale, price):
    return scale * jnp.sum((x - 3) ** 2)


def reward(x, scale, price):
    return -price * x[0]


def bowl_step(x, step, scale, price):
    return jnp.maximum((x + 6 * scale * step) / (1 + 2 * scale * step), 0)


@pytest.mark.parametrize(("scale", "price"), [(1e-9, 0.0), (1e-30, 0.0), (1e20, 0.0), (1.0, 1e10)])
def test_neither_units_nor_a_steep_price_hide_the_minimum(scale, price):
    found = minimize(bowl, reward, np.ones(2), prox=bowl_step, args=(scale, price), starts=1)
    assert found.converged
    np.testing.assert_allclose(found.x, [0 if price else 3, 3], atol=1e-3 if price else 1e-7)


def square(x, *_):
    return x**2


def onto_range(x, _, low, high):
    return jnp.clip(x, low, high)


@pytest.mark.parametrize(("low", "high"), [(0.0, 1.0), (-1.0, 0.0), (-1.0, 1.0)])
def test_a_start_at_a_maximum_is_left(low, high):
    found = minimize(zero, square, 0.0, prox=onto_range, args=(low, high), starts=1)
    assert found.converged
    assert found.value == -1


def test_an_unbounded_objective_is_named_but_a_loose_cap_is_not():
    free, capped = (
        minimize(zero, square, 1.0, prox=onto_range, args=(-c, c)) for c in (np.inf, 2.0**150)
    )
    assert (free.status, free.value) == (int(dc.Status.UNBOUNDED), -np.inf)
    assert (capped.status, capped.value) == (int(dc.Status.CONVERGED), -(2.0**300))
