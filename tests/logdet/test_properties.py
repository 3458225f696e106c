"""Invariances and the validity of bounds, on seeded random instances."""

import jax
import numpy as np
import pytest

import dcprox_jax as dc
from tests.instances import (
    FAMILIES,
    ONE_OF_EACH,
    adjoint,
    assert_trees_close,
    draw,
    feasible_points,
    logdet,
    normal,
    objective,
    violation,
)


def varied(family, seed):
    """An instance whose weights and power range widely, with one minimum."""
    rng = np.random.default_rng(seed)
    if family == "brascamp_lieb":
        weights = {"alpha": rng.uniform(0, 3, 2), "beta": rng.uniform(0.05, 1, 2)}
        return draw(family, seed, rho=10 ** rng.uniform(-3, 1), **weights)
    changes = {"lam": 1 + (seed % 5 > 0) * 10 ** rng.uniform(-3, 1)}
    if family.startswith("common"):
        alpha = rng.uniform(0, 2)
        changes |= {"alpha": alpha, "beta": alpha - (seed % 4 > 0) * rng.uniform(0.05, 1)}
    cap = np.asarray(draw(family, seed).cap) * 10 ** rng.uniform(-2, 3)
    return draw(family, seed, cap=cap, **changes)


def transformed(family, problem, change):
    """The problem in the variables TXTᴴ, with T = change(n), and what that adds to its value."""
    p = jax.tree.map(np.asarray, problem)
    if family == "brascamp_lieb":
        ts = [change(len(cap)) for cap in p.caps]
        maps = [[a @ np.linalg.inv(t) for a in row] for row, t in zip(p.maps, ts, strict=True)]
        caps = [t @ cap @ t.T for cap, t in zip(p.caps, ts, strict=True)]
        shift = -2 * p.beta @ [logdet(t) for t in ts]
        return dc.BrascampLieb(maps, caps, p.alpha, p.beta, p.rho), ts, shift
    t = change(4)
    weights = {k: getattr(p, k) for k in ("alpha", "beta", "lam") if hasattr(p, k)}
    if p.h1 is None:
        changes = {k: t @ getattr(p, k) @ t.T for k in ("sigma1", "sigma2")}
        shift = 2 * logdet(t) * (p.lam - 1 + weights.get("alpha", 0) - weights.get("beta", 0))
    else:
        changes, shift = {k: getattr(p, k) @ np.linalg.inv(t) for k in ("h1", "h2")}, 0
    return draw(family, cap=t @ p.cap @ adjoint(t), **changes, **weights), [t, t], shift


def assert_invariant(family, problem, change):
    other, ts, shift = transformed(family, problem, change)
    before, after = dc.solve(problem), dc.solve(other)
    assert before.converged
    assert after.converged
    assert_trees_close(after.value - shift, before.value, 1e-8)
    pairs = zip(map(np.linalg.inv, ts), jax.tree.leaves(after.x), strict=False)
    assert_trees_close([t @ np.asarray(x) @ adjoint(t) for t, x in pairs], before.x, 1e-5)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("unit", [1e-60, 1e-13, 1e9, 1e60])
def test_units_do_not_matter(family, unit):
    for seed in range(5):
        assert_invariant(family, varied(family, seed), lambda n: unit**0.5 * np.eye(n))


@pytest.mark.parametrize("family", FAMILIES)
def test_coordinates_do_not_matter(family):
    rng = np.random.default_rng(0)

    def change(n):
        left, right = np.linalg.qr(normal(rng, (2, n, n), family.endswith("complex")))[0]
        return left * np.geomspace(0.1, 10, n) @ right

    for seed in range(20):
        assert_invariant(family, varied(family, seed), change)


def lowest_value_seen(problem, seed):
    """The least objective over random feasible points, both far from the solution and close."""
    best, far = dc.solve(problem).x, feasible_points(problem, seed, 100)
    share = np.geomspace(1e-9, 1, 100)[:, None, None]
    near = jax.tree.map(lambda a, b: (1 - share) * np.asarray(a) + share * b, best, far)
    assert max(violation(problem, far), violation(problem, near)) <= 1e-9
    return min(objective(problem, far).min(), objective(problem, near).min())


@pytest.mark.parametrize("family", FAMILIES)
def test_no_feasible_point_lies_below_the_bound_or_the_value(family):
    for seed in range(30):
        problem = varied(family, seed)
        solution, lowest = dc.solve(problem), lowest_value_seen(problem, seed)
        assert solution.converged
        assert solution.lower_bound <= lowest + 1e-10
        assert solution.value <= lowest + 1e-8 * max(abs(lowest), 1)
        assert solution.gap <= 1e-6 * max(abs(lowest), 1)


@pytest.mark.parametrize("family", ONE_OF_EACH)
def test_bounds_hold_after_one_or_two_steps(family):
    for seed in range(30):
        problem = varied(family, seed)
        early = dc.solve(problem, max_steps=2, history=True)
        bounds = [early.lower_bound, *np.asarray(early.history.lower_bound)[: int(early.steps)]]
        assert np.isfinite(bounds).all()
        assert max(bounds) <= lowest_value_seen(problem, seed) + 1e-10
        assert violation(problem, early.x) <= 1e-13


def test_bound_holds_where_there_may_be_several_minima():
    for seed in range(20):
        alpha, excess = np.random.default_rng(seed).uniform(0, 1, 2)
        problem = draw("common complex", seed, alpha=alpha, beta=alpha + excess, lam=3)
        solution = dc.solve(problem)
        assert solution.converged
        assert solution.lower_bound <= lowest_value_seen(problem, seed) + 1e-10
