"""Linear precoding, and scoring precoders."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dcprox_jax as dc
from benchmarks.accuracy import hard_users, user_checks
from benchmarks.accuracy.hard_instances import normal
from benchmarks.speed.user_peers import wmmse
from tests import textbook

RNG = np.random.default_rng(4)
H = normal(RNG, 16, 2, 2, 4)


def precode(h=H, power=10.0, **options):
    """Every call has weights and powers of one shape, so that calls share their programs."""
    power, options = np.full(len(h), power), {"weights": np.ones(h.shape[:2])} | options
    return dc.linear_precoding(h, power=power, unit="nats", chunk_size=16, **options)


@pytest.mark.parametrize("name", ["linear/power", "linear/antenna"])
def test_hard_instances_reach_a_local_maximum(name):
    sweep = hard_users.SWEEPS[name]
    data = hard_users.instances(np.random.default_rng(0), 24, (2, 3, 1, 3), sweep)
    found = hard_users.solve(sweep, data, chunk_size=24)
    error, gain = hard_users.judge(sweep, data, found)
    assert found.converged.all()
    assert np.all(found.optimality == dc.Optimality.LOCAL)
    assert error.max() < 1e-10
    assert gain.max() < 1e-8


@pytest.mark.parametrize("power", [1.0, 30.0, 1000.0])
def test_the_rate_lies_between_wmmse_and_the_capacity(power):
    found = precode(power=power)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        assert np.mean(found.rate) >= np.mean(wmmse(H, power)[0])
    capacity = dc.downlink_capacity(H, power=np.full(len(H), power), unit="nats")
    assert_allclose(found.upper_bound, capacity.rate, rtol=1e-8)
    assert np.all(found.rate <= found.upper_bound)


def overloaded(count=16, correlation=0.0):
    """16 users with one antenna, and a station with 4."""
    rng = np.random.default_rng(1)
    root = np.linalg.cholesky(correlation ** np.abs(np.arange(4) - np.arange(4)[:, None]))
    return normal(rng, count, 16, 1, 4) @ root.T, rng.uniform(0.2, 2, (count, 16))


@pytest.mark.parametrize(
    ("h", "weights", "power"),
    [
        (*overloaded(), 1000.0),
        (*overloaded(correlation=0.99), 10.0),
        (H, np.ones((16, 2)), 1.0),
        (H, RNG.uniform(0.2, 2, (16, 2)), 1e4),
    ],
)
def test_the_first_start_alone_matches_every_textbook_precoder(h, weights, power):
    """So that more starts, which could hide a wrong first one, can only do better."""
    first, found = (precode(h, power, weights=weights, starts=starts) for starts in (1, None))
    assert found.converged.all()
    for scheme in textbook.SCHEMES:
        precoders = [scheme(*instance, power) for instance in zip(h, weights, strict=True)]
        rates = [
            user_checks.downlink_rates({"h": a[None]}, v[None])[0]
            for a, v in zip(h, precoders, strict=True)
        ]
        assert np.all(first.rate >= np.sum(weights * rates, axis=1) * (1 - 1e-8)), scheme.__name__
    assert np.all(found.rate >= first.rate * (1 - 1e-8))


def test_the_first_start_nearly_always_has_the_best_users_of_a_crowd():
    """At 50 dB those are the best four for zero forcing. Greedy choices alone often miss them."""
    h = overloaded(64)[0]
    subsets = h[:, list(itertools.combinations(range(16), 4)), 0]
    gains = 1 / np.sum(abs(np.linalg.inv(subsets)) ** 2, axis=-2)
    best = np.sum(np.log1p(1e5 / 4 * gains), axis=-1).max(axis=1)
    assert np.mean(np.asarray(precode(h, 1e5, starts=1).rate) >= best) >= 0.9


def test_under_antenna_limits_the_best_single_user_is_matched():
    """One user with one antenna does best with every antenna at full power, in phase."""
    h, weights = overloaded(correlation=0.99)
    limits = np.array([4, 3, 2, 1.0])
    found = dc.linear_precoding(h, antenna_power=limits, weights=weights, unit="nats", starts=1)
    alone = weights * np.log1p((np.abs(h[:, :, 0]) @ np.sqrt(limits)) ** 2)
    assert found.converged.all()
    assert np.all(found.rate >= alone.max(axis=1) * (1 - 1e-8))


def test_tracking_a_fading_channel_is_as_good_as_a_cold_start():
    rng, (h, weights) = np.random.default_rng(2), overloaded()
    tracked = precode(h, 100.0, weights=weights)
    for _ in range(14):
        h = 0.95 * h + np.sqrt(1 - 0.95**2) * normal(rng, *h.shape)
        tracked = precode(h, 100.0, weights=weights, init=tracked)
    assert tracked.rate.mean() >= 0.999 * precode(h, 100.0, weights=weights).rate.mean()


def test_complex64_claims_only_local_maxima_at_50_db():
    h = normal(np.random.default_rng(0), 16, 4, 2, 4)
    found = dc.linear_precoding(h.astype(np.complex64), antenna_power=1e5 / 4)
    exact = dc.linear_precoding(h, antenna_power=1e5 / 4, init=found, starts=1)
    assert found.converged.all()
    assert exact.converged.all()
    assert_allclose(np.asarray(found.rate), exact.rate, rtol=2e-4)


def test_complex64_ends_within_its_tolerance_at_30_db():
    h = normal(np.random.default_rng(0), 16, 4, 2, 8)
    exact, found = (precode(h.astype(dtype), 1000.0) for dtype in (np.complex128, np.complex64))
    assert found.converged.all()
    assert_allclose(found.rate, exact.rate, rtol=1e-4)
    assert found.steps.mean() <= exact.steps.mean()


def test_twins_leave_the_symmetric_saddle():
    """Linear precoding can serve one twin alone, which is the capacity."""
    found = precode(H[:, [0, 0]])
    assert np.all(found.converged)
    assert_allclose(found.rate, found.upper_bound, rtol=1e-7)


def test_a_start_is_improved_even_if_it_leaves_out_a_user():
    best = precode()
    lone = np.asarray(best.precoders) * np.array([1, 0])[:, None, None]
    again, revived = (precode(init=init, starts=1) for init in (best.precoders, lone))
    assert_allclose(again.rate, best.rate, rtol=1e-8)
    assert np.mean(again.steps) < np.mean(best.steps)
    assert np.all(revived.rate >= np.sum(dc.precoded_rates(H, lone, unit="nats"), axis=1))
    assert np.mean(revived.rates[:, 1]) > 1


def test_running_out_of_steps_claims_nothing():
    found = jax.device_get(dc.linear_precoding(H[0], power=10, unit="nats", max_steps=3))
    assert (found.status, found.optimality) == (dc.Status.MAX_STEPS, dc.Optimality.UNKNOWN)
    rates, _ = user_checks.downlink_rates({"h": H[:1]}, found.precoders[None])
    assert_allclose(found.rates, rates, rtol=1e-12)
    assert_allclose(np.sum(np.abs(found.precoders) ** 2), 10, rtol=1e-12)
    assert "_downlink" not in repr(found)


@pytest.mark.parametrize("order", [None, [2, 0, 1]])
def test_any_precoders_are_scored(order):
    h, noise = 1e-6 * normal(RNG, 5, 3, 2, 4), 1e-12 * np.array([1, 2, 3])
    precoders = [normal(RNG, 5, 4, streams) for streams in (1, 3, 2)]
    axes = "user rx tx carrier"
    rates = dc.precoded_rates(np.moveaxis(h, 0, -1), precoders, noise=noise, axes=axes, order=order)
    padded = np.stack([np.pad(v, ((0, 0), (0, 0), (0, 3 - v.shape[2]))) for v in precoders], 1)
    expected, _ = user_checks.downlink_rates({"h": h, "noise": noise}, padded, order)
    assert_allclose(rates, expected / np.log(2), rtol=1e-12)


def test_scores_have_derivatives():
    h, (v, move) = H[0], normal(RNG, 2, 2, 4, 2)
    slope = jax.jit(jax.grad(lambda v: dc.precoded_rates(h, v, unit="nats")[0]))(v)
    up, down = (
        user_checks.downlink_rates({"h": H[:1]}, (v + t * move)[None])[0][0] for t in (1e-6, -1e-6)
    )
    assert_allclose(np.sum(np.asarray(slope) * move).real, (up - down) / 2e-6, atol=1e-7)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"precoders": H[0, :, :, :3].mT}, "precoders must have the carriers, users and transmit"),
        ({"precoders": H[0, 0].T}, r"\(\.\.\., user, tx, streams\)"),
        ({"order": [1, 1]}, "order must be a permutation"),
    ],
)
def test_bad_precoders_are_named(options, complaint):
    with pytest.raises(ValueError, match=complaint):
        dc.precoded_rates(**{"h": H[0], "precoders": H[0].mT} | options)
