"""Derivatives of `value` and `x`, against central differences and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dcprox_jax as dc
from tests.instances import (
    adjoint,
    assert_trees_close,
    commuting,
    draw,
    member,
    normal,
    stack,
)

STEP, I4 = 1e-5, np.eye(4)
# Each family costs a compilation for each kind of program. Together they cover every problem with
# real and with complex data.
FIRST_ORDER = ["private real", "private complex", "common complex", "brascamp_lieb"]
SECOND_ORDER = ["private complex", "common real", "brascamp_lieb complex"]


def outputs(problem, tol=None):
    solution = dc.solve(problem, tol=tol)
    return solution.value, solution.x


def central(function, step=STEP):
    return jax.tree.map(
        lambda a, b: np.subtract(a, b) / (2 * step), function(step), function(-step)
    )


def moved(problem, direction, t):
    return jax.tree.map(lambda a, d: np.asarray(a) + t * d, problem, direction)


def random_like(tree, seed):
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda a: np.asarray(normal(rng, a.shape, np.iscomplexobj(a))), tree)


def one_direction_for_each_input(problem):
    entries, structure = jax.tree.flatten_with_path(random_like(problem, 7))
    for k, (path, d) in enumerate(entries):
        leaves = [np.zeros_like(a) for _, a in entries]
        leaves[k] = (d + adjoint(d)) / 2 if path[0].name.startswith(("sigma", "cap")) else d
        yield structure.unflatten(leaves)


def pairing(cotangent, tangent):
    """JAX's convention, in which a complex cotangent is not conjugated."""
    pairs = zip(jax.tree.leaves(cotangent), jax.tree.leaves(tangent), strict=True)
    return sum(np.sum(np.multiply(a, b)).real for a, b in pairs)


def assert_close(found, expected):
    """To 1e-5 relative. The floor is the differences' own error, for derivatives that vanish."""
    found, expected = (np.hstack([*map(np.ravel, jax.tree.leaves(a))]) for a in (found, expected))
    assert np.linalg.norm(found - expected) <= 1e-5 * np.linalg.norm(expected) + 1e-7


def check_along(curve):
    """Check reverse mode, for `value` and for `x`, along a curve of problems."""

    def precise(t):
        # `vjp` runs the program that is already compiled.
        return jax.vjp(lambda p: outputs(p, 1e-13), curve(t))[0]

    (value, x), direction = central(precise), central(curve)
    _, pull = jax.vjp(outputs, curve(0))
    probe = random_like(x, 8)
    assert_close(pairing(pull((1.0, jax.tree.map(np.zeros_like, x))), direction), value)
    assert_close(pairing(pull((0.0, probe)), direction), pairing(probe, x))


@pytest.mark.parametrize("family", FIRST_ORDER)
@pytest.mark.parametrize("seed", range(3))
def test_every_input(family, seed):
    problem = draw(family, seed)
    for direction in one_direction_for_each_input(problem):
        check_along(lambda t, direction=direction: moved(problem, direction, t))


@pytest.mark.parametrize("family", FIRST_ORDER[:3])
def test_repeated_eigenvalues(family):
    noise = np.diag([3.0, 3, 20, 20])
    receivers = {"sigma1": I4, "sigma2": noise}
    if family.endswith("complex"):
        receivers = {"h1": 1j * I4, "h2": np.linalg.inv(noise) ** 0.5}
    problem = draw(family, cap=4 * I4, lam=2, **receivers)
    for direction in one_direction_for_each_input(problem):
        check_along(lambda t, direction=direction: moved(problem, direction, t))


def of_rank(rank, seed, is_complex):
    """A curve of 4×`rank` matrices."""
    start, speed = normal(np.random.default_rng(seed), (2, 4, rank), is_complex)
    return lambda t: start + t * speed


@pytest.mark.parametrize("family", ["private complex", "common complex"])
@pytest.mark.parametrize("ranks", [(1, 1), (1, 2), (3, 2)])
def test_rank_deficient_channels(family, ranks):
    a, b, c, d = (of_rank(rank, seed, True) for seed, rank in enumerate(np.repeat(ranks, 2)))
    check_along(lambda t: draw(family, h1=a(t) @ b(t).T, h2=c(t) @ d(t).T))


@pytest.mark.parametrize("family", FIRST_ORDER[:3])
@pytest.mark.parametrize("rank", [1, 3])
def test_singular_cap_along_constant_rank(family, rank):
    factor = of_rank(rank, 0, family.endswith("complex"))
    check_along(lambda t: draw(family, cap=factor(t) @ adjoint(factor(t)), lam=1.2 + t))


def test_raising_the_rank_of_a_singular_cap_is_given_no_derivative():
    problem = draw("private real", cap=np.diag([1.0, 2, 3, 0]))
    gradient = jax.vjp(outputs, problem)[1]((1.0, I4))[0].cap
    assert np.linalg.norm(gradient) > 1e-3
    assert abs(gradient[3, 3]) <= 1e-12


@pytest.mark.parametrize("unit", [1e-13, 1e9])
def test_derivatives_do_not_depend_on_units(unit):
    def slope(unit):
        arguments, _ = commuting(0, 4)
        problem = dc.PrivateBroadcast(*(unit * a for a in list(arguments.values())[:3]), 2)
        return jax.vjp(outputs, problem)[1]((0.0, I4 / unit))[0].lam

    assert slope(1) < 0
    assert_close(slope(unit), slope(1))


def test_closed_form_in_the_weight_by_jvp():
    # With Σ₁ = I, Σ₂ = 3I and λ near 2, X = (3 − λ)/(λ − 1) I, and d(value)/dλ = logdet(X + Σ₂).
    def solved(lam):
        return dc.solve(dc.PrivateBroadcast(np.eye(3), 3 * np.eye(3), 4 * np.eye(3), lam))

    solution, change = jax.jvp(solved, (2.0,), (1.0,))
    assert_trees_close(solution.x, np.eye(3), 1e-7)
    assert_trees_close((change.value, change.x), (3 * np.log(4), -2 * np.eye(3)), 1e-6)
    others = change.residual, change.lower_bound, change.multipliers
    assert not any(np.any(a) for a in jax.tree.leaves(others))


def test_closed_form_in_the_weight_by_grad_and_jacrev():
    # The same problem, with a fourth direction that has no power.
    problem = dc.PrivateBroadcast(I4, 3 * I4, np.diag([4, 4, 4, 0]), 2)
    assert_trees_close(jax.grad(lambda p: jnp.trace(dc.solve(p).x))(problem).lam, -6, 1e-6)
    jacobian = jax.jacrev(lambda p: dc.solve(p).x)(problem)
    assert_trees_close(jacobian.lam, np.diag([-2, -2, -2, 0]), 1e-6)


@pytest.mark.parametrize("family", SECOND_ORDER)
def test_jacfwd_and_hessian_in_every_input(family):
    problem = draw(family)
    directions = list(one_direction_for_each_input(problem))

    def along(ts, tol):
        def shift(a, *ds):
            return a + jnp.tensordot(ts.astype(a.dtype), np.stack(ds), 1)

        return outputs(jax.tree.map(shift, problem, *directions), tol)

    def twice(ts, tol):
        found = jax.value_and_grad(along, has_aux=True)(ts, tol)
        return found, found

    program = jax.jit(jax.jacfwd(twice, has_aux=True))
    ((slopes, x_slopes), hessian), (_, gradient) = program(np.zeros(len(directions)), 1e-8)
    for k, axis in enumerate(np.eye(len(directions))):
        (value, x), column = central(lambda t, axis=axis: program(t * axis, 1e-11)[1])
        assert_close(member(slopes, k), value)
        assert_close(member(gradient, k), value)
        assert_close(member(x_slopes, (..., k)), x)
        assert_close(member(hessian, (..., k)), column)


def test_failed_linear_solve_gives_nan_and_spares_the_gradient_of_the_value():
    # With α = β = 0 every feasible Y is optimal, and any change of α makes Y jump.
    problem, zero = draw("common complex", alpha=0, beta=0), 0j * I4
    (_, (x, y)), pull = jax.vjp(outputs, problem)
    assert np.linalg.norm(y) > 1e-3
    assert np.isnan(pull((0.0, (zero, zero + I4)))[0].alpha)
    h1, total = np.asarray(problem.h1), np.asarray(x + y)
    expected = np.linalg.slogdet(I4 + h1 @ total @ adjoint(h1))[1]
    assert_close(pull((1.0, (zero, zero)))[0].alpha, expected)


def test_jit_of_vmap_matches_single_solves_and_isolates_failed_instances():
    # Enough instances for the kernels that work across a batch. Two are invalid and one overflows.
    changes = [{"h1": np.nan * I4}, {"lam": -1}, {"h1": 1e200 * I4}] + [{}] * 15
    problems, failed = [draw("private complex", i, **c) for i, c in enumerate(changes)], 3
    probe = (1.0, random_like(jax.vjp(outputs, problems[-1])[0][1], 9))

    def with_gradient(problem):
        found, pull = jax.vjp(outputs, problem)
        return found, pull(probe)

    found, gradients = jax.jit(jax.vmap(with_gradient))(stack(problems))
    for i in range(failed):
        assert np.isnan(member(found, i)[0])
        assert not any(np.any(a) for a in jax.tree.leaves(member(gradients, i)))
    for i in range(failed, 18):
        alone, gradient = with_gradient(problems[i])
        assert_trees_close(member(found, i), alone, 1e-7)
        assert_close(member(gradients, i), gradient)


def test_invalid_instances_put_no_nan_in_shared_derivatives_of_a_batch():
    # Five instances fill two chunks of three. Each has d(value)/dλ = log(2λ/(λ − 1)).
    offsets = np.array([0.0, 0.2, 0.4, 0.6, 0.8])
    sigma2 = np.array([3, np.nan, 3, -1, 3]).reshape(5, 1, 1)

    def total(lam):
        problem = dc.PrivateBroadcast([[1]], sigma2, [[4]], lam + offsets)
        return jnp.nansum(dc.solve_batch(problem, chunk_size=3).value)

    slope, curvature = jax.jit(lambda lam: jax.jvp(jax.grad(total), (lam,), (1.0,)))(2.0)
    lams = 2 + offsets[::2]
    assert_close(slope, np.sum(np.log(2 * lams / (lams - 1))))
    assert_close(curvature, np.sum(1 / lams - 1 / (lams - 1)))


def test_second_derivative_survives_the_callers_own_scan():
    def total(lam):
        lams = lam + np.array([0.0, 0.5])
        return jax.lax.map(
            lambda w: outputs(dc.PrivateBroadcast([[1]], [[3]], [[4]], w))[0], lams
        ).sum()

    assert_close(jax.jit(jax.hessian(total))(2.0), (1 / 2 - 1) + (1 / 2.5 - 1 / 1.5))
