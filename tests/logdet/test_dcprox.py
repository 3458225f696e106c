"""The paper's method: its closed-form steps, its descent, and its answers."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference

import dcprox_jax as dc
from dcprox_jax._logdet.dcprox import method as method_module
from dcprox_jax._logdet.dcprox import proximal

METHODS = {"bregman": dc.DCProx(), "euclidean": dc.DCProx(inner=dc.EuclideanPDHG())}
both_methods = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
N, WEIGHT, SIZE = 3, 0.7, 1.3


def definite(rng):
    a = rng.normal(size=(N, N)) + 1j * rng.normal(size=(N, N))
    return a @ a.conj().T / (2 * N) + 0.1 * np.eye(N)


def argmin(objective, constraints=lambda u: []):
    u = cp.Variable((N, N), hermitian=True)
    cp.Problem(cp.Minimize(objective(u)), constraints(u)).solve(solver=cp.SCS, eps=1e-10)
    return u.value


def overlap(a, u):
    return cp.real(cp.trace(a @ u))


def step(side, y):
    with jax.numpy_dtype_promotion("standard"):
        found, _ = side().step(jnp.asarray(y), jnp.asarray(SIZE))
        np.testing.assert_allclose(found.mirror, side().mirror(found.point), atol=1e-10)
    return found.point


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("bound", ["above zero", "below identity"])
def test_bregman_step_matches_cvxpy(seed, bound):
    rng = np.random.default_rng(seed)
    shift, tangent, y = definite(rng), definite(rng), -definite(rng) / 3
    if bound == "above zero":
        side, limit = proximal.bregman_above_zero, lambda u: u
    else:
        side, limit = proximal.bregman_below_identity, lambda u: np.eye(N) - u
        tangent = tangent - 0.4 * np.eye(N)  # the dual can make the linear term indefinite
    expected = argmin(
        lambda u: -WEIGHT * (1 + SIZE) * cp.log_det(u + shift) + overlap(SIZE * tangent - y, u),
        lambda u: [limit(u) >> 0],
    )
    room = np.linalg.eigvalsh(limit(expected))
    assert room[0] < 1e-6 < room[-1], "the constraint should be active in some directions only"
    block = proximal.Block(jnp.asarray(WEIGHT), jnp.asarray(shift))
    np.testing.assert_allclose(step(lambda: side(block), y - SIZE * tangent), expected, atol=1e-6)


def test_bregman_step_is_nan_where_it_has_no_minimiser():
    block = proximal.Block(jnp.asarray(1.0), jnp.eye(N))
    found = proximal.bregman_above_zero(block).step(jnp.eye(N), jnp.ones(()))[0]
    assert np.isnan(found.point).all()


def test_euclidean_step_matches_cvxpy():
    rng = np.random.default_rng(2)
    shift, tangent, near = definite(rng), definite(rng), definite(rng)
    y, w = definite(rng) - definite(rng), np.linalg.inv(np.linalg.cholesky(near + shift))
    expected = argmin(
        lambda u: (
            overlap(SIZE * tangent - y, u)
            - SIZE * WEIGHT * cp.log_det(u + shift)
            + WEIGHT / 2 * cp.sum_squares(w @ (u + shift) @ w.conj().T)
        )
    )
    block = proximal.Block(jnp.asarray(WEIGHT), jnp.asarray(shift))
    found = step(lambda: proximal.euclidean(block, jnp.asarray(near)), y - SIZE * tangent)
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_dual_step_matches_cvxpy():
    rng = np.random.default_rng(3)
    metric, y = definite(rng), definite(rng) - definite(rng)
    root = np.linalg.cholesky(metric)
    expected = argmin(
        lambda v: cp.sum_squares(root.conj().T @ v @ root) / 2 - overlap(y, v), lambda v: [v << 0]
    )
    found = step(lambda: proximal.cone_dual(jnp.asarray(metric)), y)
    np.testing.assert_allclose(found, expected, atol=1e-6)


@both_methods
@pytest.mark.parametrize("name", reference.names("_n4", "watts", "one_block"))
def test_reference_values_are_reached(name, method):
    problem, value = reference.load(name)
    if (name, method) == ("private_spread_n4_lam2.0", METHODS["euclidean"]):
        # Its subproblems are so ill-conditioned that the default of 50 steps is too few.
        method = dc.DCProx(dc.EuclideanPDHG(max_steps=500))
    solution = dc.solve(problem, method, tol=1e-6)
    assert solution.converged
    assert solution.value == pytest.approx(value, rel=1e-6)
    assert solution.lower_bound <= value + 1e-9 <= solution.value + 1e-8


def test_the_inner_step_count_at_n_100():
    problem = dc.synthetic.wishart(jax.random.key(0), 100)
    solution = dc.solve(problem, dc.DCProx(), tol=1e-6)
    assert solution.converged
    assert solution.gap <= 1e-6 * abs(solution.value)
    assert solution.inner_steps <= 90


def test_the_inner_step_count_with_a_common_message():
    problem = dc.synthetic.wishart(jax.random.key(0), 40, common=True)
    solution = dc.solve(problem, dc.DCProx(), tol=1e-6)
    assert solution.converged
    assert solution.value == pytest.approx(float(dc.solve(problem).value), rel=1e-9)
    assert solution.inner_steps <= 1000


@both_methods
def test_faint_channels_end_feasible_and_nearly_all_converge(method):
    # Their first subproblems end far from feasible, where the value can lie below the minimum.
    problems = dc.synthetic.rayleigh(jax.random.key(1), 4, snr_db=-30, batch=24)
    converged = 0
    for i in range(24):
        problem = jax.tree.map(lambda a, i=i: a[i], problems)
        solution = dc.solve(problem, method, tol=1e-6)
        assert np.linalg.eigvalsh(problem.cap - solution.x).min() >= -1e-10 * problem.cap[0, 0].real
        converged += bool(solution.converged)
    assert converged >= 23


@pytest.mark.parametrize("max_steps", [1, 3])
def test_a_few_inner_steps_for_each_subproblem_are_enough(max_steps):
    # The line search must be able to shrink and to grow its step across subproblems.
    rng, method = np.random.default_rng(5), dc.DCProx(dc.BregmanPDHG(max_steps=max_steps))
    for h1, h2 in rng.normal(size=(24, 2, 2, 3)):
        problem = dc.PrivateBroadcast.from_channels(h1, h2, 3 * np.eye(3), 1.5)
        solution = dc.solve(problem, method, tol=1e-6)
        assert solution.converged
        assert solution.gap <= 1e-6


def test_a_projection_onto_a_pole_is_not_taken():
    # The first subproblem's projection is singular, where −logdet X is finite only by rounding.
    problem = dc.synthetic.brascamp_lieb(jax.random.key(2), 30)
    solution = dc.solve(problem, METHODS["euclidean"], tol=1e-6)
    assert solution.converged
    assert solution.gap <= 1e-4 * solution.value


def test_every_step_descends_in_a_batch_and_agrees_with_single_solves():
    problems = dc.synthetic.wishart(jax.random.key(1), 4, batch=12, lam=np.geomspace(1, 30, 12))

    def solve(problem):
        return dc.solve(problem, dc.DCProx(), tol=1e-6, init=problem.cap / 2, history=True)

    solutions = jax.jit(jax.vmap(solve))(problems)
    values = np.asarray(solutions.history.value)
    assert np.min(np.sum(np.isfinite(values), axis=1)) >= 1
    assert np.nanmax(np.diff(values)) <= 1e-11
    assert np.nanmin(np.diff(values)) < -1e-2
    assert np.nanmax(np.asarray(solutions.history.lower_bound) - np.nanmin(values, 1)[:, None]) <= 0
    for i in range(12):
        alone = dc.solve(jax.tree.map(lambda a, i=i: a[i], problems), dc.DCProx(), tol=1e-6)
        assert solutions.value[i] == pytest.approx(float(alone.value), rel=1e-6)


def test_the_history_drops_the_values_of_steps_that_were_undone(monkeypatch):
    # Make the residual NaN below the value of the third step, as overflow would. The check at the
    # end of each block then undoes every later step.
    problem, init = dc.PrivateBroadcast([[1.0]], [[3.0]], [[4.0]], 2.0), [[4.0]]
    free = dc.solve(problem, dc.DCProx(), init=init, history=True, max_steps=40)
    floor, split = float(free.history.value[2]) - 1e-9, method_module.split

    def failing_split(form, *rest):
        model = split(form, *rest)

        def linearise(*args):
            local = model.linearise(*args)
            is_low = local.value + form.offset < floor
            return local._replace(residual=jnp.where(is_low, jnp.nan, local.residual))

        return model._replace(linearise=linearise)

    monkeypatch.setattr(method_module, "split", failing_split)
    # Another `max_steps` makes JAX trace again.
    found = dc.solve(problem, dc.DCProx(), init=init, history=True, max_steps=41)
    values = np.asarray(found.history.value)[: found.steps]
    assert free.value < floor <= found.value
    assert not found.converged
    assert values.min() == values[-1] == pytest.approx(float(found.value), abs=1e-12)


def test_an_early_stop_is_feasible_and_differentiable_and_not_converged():
    def x_of(lam, **options):
        problem = dc.PrivateBroadcast(np.eye(3), 3 * np.eye(3), 4 * np.eye(3), lam)
        solution = dc.solve(problem, dc.DCProx(), init=3.5 * np.eye(3), **options)
        return jnp.trace(solution.x), solution

    assert jax.grad(x_of, has_aux=True)(2.0)[0] == pytest.approx(-6, rel=1e-6)
    _, early = x_of(2.0, max_steps=2)
    assert early.status == int(dc.Status.MAX_STEPS)
    assert 1 < np.linalg.eigvalsh(early.x).min() <= np.linalg.eigvalsh(early.x).max() < 3.5


def test_equal_options_share_a_compilation_and_bad_ones_are_named():
    assert hash(dc.DCProx()) == hash(dc.DCProx(inner=dc.BregmanPDHG()))
    assert dc.DCProx() == dc.DCProx(inner=dc.BregmanPDHG()) != METHODS["euclidean"]
    with pytest.raises(TypeError, match="inner"):
        dc.DCProx(inner=dc.EuclideanPDHG)
    with pytest.raises(ValueError, match="accuracy"):
        dc.BregmanPDHG(accuracy=2)
    with pytest.raises(ValueError, match="max_steps"):
        dc.EuclideanPDHG(max_steps=0)
