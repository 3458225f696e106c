"""A benchmark is only as good as its peers and its judge."""

import inspect
import re

import numpy as np
import pytest

import dcprox_jax as dc
from benchmarks.peers.contests import Patience
from benchmarks.peers.rivals import (
    CvxpyDCA,
    FactoredLBFGS,
    Instances,
    SpectralProjectedGradient,
    lbfgs,
    race,
    race_in_turn,
)
from benchmarks.peers.rivals.matrices import adjoint, inner, invert_lower
from benchmarks.peers.rivals.model import Model
from benchmarks.speed import paper
from benchmarks.t4 import cases

NO_LIMIT = 60.0
NOISE1, NOISE2, CAP = np.array([1.0, 2.0, 0.1]), np.array([3.0, 1.0, 5.0]), np.array([4, 1, 0.5])


def random_matrix(shape, dtype):
    rng = np.random.default_rng(0)
    real = rng.normal(size=shape)
    return real + 1j * rng.normal(size=shape) if dtype is complex else real


def parallel_channels(dtype, lams=(1.5, 2.0)):
    """Three scalar channels mixed by a congruence: the instances, minimisers and minima.

    The first is solved inside its interval, the second at zero and the third at its cap.
    """
    t = random_matrix((3, 3), dtype) + 2 * np.eye(3)
    lam = np.array(lams)[:, None]
    power = np.where(NOISE1 < NOISE2, np.clip((NOISE2 - lam * NOISE1) / (lam - 1), 0, CAP), 0)
    scalars = -np.log(power + NOISE1) + lam * np.log(power + NOISE2)
    best = scalars.sum(axis=1) + (lam[:, 0] - 1) * 2 * np.linalg.slogdet(t).logabsdet

    def mixed(diagonal):
        return (t * np.broadcast_to(diagonal, power.shape)[:, None]) @ adjoint(t)

    problem = dc.PrivateBroadcast(mixed(NOISE1), mixed(NOISE2), mixed(CAP), lam[:, 0])
    return Instances.of(problem), mixed(power)[:, None], best


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_judge_gives_the_known_value(dtype):
    instances, x, best = parallel_channels(dtype)
    np.testing.assert_allclose(instances.objective(x), best, rtol=1e-12)


def test_the_judge_reads_channels():
    problem = dc.PrivateBroadcast.from_channels([[1, 1j]], [[2, 0]], np.eye(2), 3.0)
    value = Instances.of(problem).objective(np.eye(2)[None, None])
    np.testing.assert_allclose(value, -np.log(3) + 3 * np.log(5))


@pytest.mark.parametrize("factor", [1 + 1e-6, -1e-6, np.nan])
def test_the_judge_refuses_an_infeasible_answer(factor):
    instances, x, _ = parallel_channels(float)
    assert np.isposinf(instances.objective(factor * x)).all()


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("peer", [SpectralProjectedGradient, FactoredLBFGS])
def test_numpy_peers_reach_the_optimum(peer, dtype):
    instances, _, best = parallel_channels(dtype)
    finish = race(peer(), instances, best, 1e-8, NO_LIMIT)
    assert finish.arrived.all()
    np.testing.assert_allclose(finish.values, best, rtol=2e-8, atol=2e-8)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("solver", "follow"), [("SCS", False), ("CLARABEL", True)])
def test_cvxpy_reaches_the_optimum(solver, follow, dtype):
    instances, _, best = parallel_channels(dtype)
    peer = CvxpyDCA(3, dtype is complex, solver, NO_LIMIT, follow)
    finish = race_in_turn(peer, instances, best, 1e-6, NO_LIMIT)
    assert finish.arrived.all()
    np.testing.assert_allclose(finish.values, best, rtol=2e-6, atol=2e-6)


def test_lbfgs_reaches_the_optimum_of_the_common_problem():
    # The terms in X are least at X = 1, and those in X + Y at the cap.
    problem = dc.CommonBroadcast([[1.0]], [[3.0]], [[4.0]], alpha=0.1, beta=0.9, lam=2.0)
    best = np.array([0.1 * np.log(5) - 0.9 * np.log(7) - np.log(2) + 2 * np.log(4)])
    finish = race(FactoredLBFGS(), Instances.of(problem), best, 1e-8, NO_LIMIT)
    np.testing.assert_allclose(finish.values, best, atol=2e-8)


def test_the_factored_gradient_matches_differences():
    h1, h2, *factors = random_matrix((8, 3, 3), complex)
    problem = dc.CommonBroadcast.from_channels(h1, h2, np.eye(3), 0.9, 0.6, 1.5)
    model = Model.of(Instances.of(problem))
    u, du = np.reshape(factors, (2, 1, 3, 3, 3))
    above, below = (lbfgs.evaluate(model, u + step * du).value for step in (1e-6, -1e-6))
    slope = inner(lbfgs.evaluate(model, u).gradient, du)
    np.testing.assert_allclose(slope, (above - below) / 2e-6, rtol=1e-6)


def test_the_blocked_inverse_is_an_inverse():
    lower = np.tril(random_matrix((2, 51, 51), complex)) + 20 * np.eye(51)
    np.testing.assert_allclose(invert_lower(lower), np.linalg.inv(lower), atol=1e-14)


@pytest.mark.parametrize("run", [race, race_in_turn])
def test_a_peer_that_is_cut_off_has_not_arrived(run):
    instances, _, best = parallel_channels(float)
    assert not run(SpectralProjectedGradient(), instances, best, 1e-8, 0.0).arrived.any()


@pytest.mark.parametrize(("decisive", "limit"), [(0.5, 1), (2, 3), (10, 10.5)])
def test_the_cap_never_stops_a_peer_that_could_still_win(decisive, limit):
    assert Patience(multiple=2, seconds=3).limit(decisive) == pytest.approx(limit)


def test_the_papers_tables_resume_from_their_file(tmp_path, monkeypatch):
    measured, path = [], tmp_path / "runs.jsonl"
    monkeypatch.setattr(paper, "_measure", lambda case: measured.append(case) or {"steps": 7})
    first, second = (paper.Case("private", 6, "default", seed, 1e-6) for seed in (0, 1))
    assert paper.Records(path)[first]["steps"] == 7
    resumed = paper.Records(path)
    assert resumed[first]["steps"] == resumed[second]["steps"] == 7
    assert measured == [first, second]


def test_every_public_solver_is_compiled_for_the_t4():
    functions = {name for name in dc.__all__ if inspect.isfunction(getattr(dc, name))}
    others = {"enable_compilation_cache", "from_db", "from_dbm"}
    assert functions - others <= set(re.findall(r"dc\.(\w+)", inspect.getsource(cases)))
