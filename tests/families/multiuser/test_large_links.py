"""The methods for many users and for many antennas, at the smallest sizes that reach them."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dcprox_jax as dc
from benchmarks.accuracy import hard_users
from benchmarks.accuracy.hard_instances import adjoint, normal
from dcprox_jax._families.multiuser.model.size import Size
from dcprox_jax._runtime import memory

MANY_USERS, MANY_STREAMS = (2, 33, 2, 3), (1, 3, 14, 14)
CASES = {  # the sweep, the shape, whether the channels are real, and whether there are weights
    "many users, uplink": ("uplink/both", MANY_USERS, False, True),
    "many users, downlink": ("downlink/antenna", MANY_USERS, True, False),
    "many streams": ("downlink/power", MANY_STREAMS, False, True),
}


def test_the_shapes_reach_the_methods():
    assert Size(*MANY_USERS).uses_recursion
    assert not Size(*MANY_STREAMS).uses_recursion
    assert not Size(*MANY_STREAMS).forms_newton_matrix


@functools.cache
def with_slopes(case):
    name, _, _, has_weights = CASES[case]

    def outputs(data, h):
        given = data | {"h": h, "weights": data["weights"] if has_weights else None}
        function = hard_users.SWEEPS[name].function
        found = function(**given, axes=hard_users.AXES, unit="nats", real=False)
        return (found.rate, found.rates, found.covariances), found

    @jax.jit
    def run(data, move):
        return jax.jvp(functools.partial(outputs, data), (data["h"],), (move,), has_aux=True)

    return lambda data, move: jax.device_get(run(data, move))


def instances(case, count):
    name, shape, is_real, has_weights = CASES[case]
    sweep = hard_users.SWEEPS[name]
    data = hard_users.instances(np.random.default_rng(0), count, shape, sweep, is_real=is_real)
    data["weights"] = data["weights"] if has_weights else np.ones_like(data["weights"])
    return [{key: a[i] for key, a in data.items()} for i in range(count)]


@pytest.mark.parametrize("case", CASES)
def test_hard_instances_are_proven_and_have_finite_slopes(case):
    for data in instances(case, 12):
        _, slopes, found = with_slopes(case)(data, data["h"])
        error, gap = hard_users.SWEEPS[CASES[case][0]].check(data, found)
        assert found.converged
        assert error < 1e-10
        assert gap < 1e-6
        assert all(np.isfinite(slope).all() for slope in slopes)


@pytest.mark.parametrize("case", CASES)
def test_slopes_match_finite_differences(case):
    rng, (data,) = np.random.default_rng(1), instances(case, 1)
    data = {key: rng.uniform(0.5, 1.5, np.shape(a)) for key, a in data.items()} | {"h": data["h"]}
    h, move = normal(rng, 2, *data["h"].shape)
    h, move = (h.real, move.real) if CASES[case][2] else (h, move)
    _, slopes, _ = with_slopes(case)(data | {"h": h}, move)
    up, down = (with_slopes(case)(data | {"h": h + t * move}, move)[0] for t in (1e-4, -1e-4))
    for slope, a, b in zip(slopes, up, down, strict=True):
        assert_allclose(slope, (a - b) / 2e-4, atol=1e-4)


def test_one_large_user_water_fills():
    h, power = normal(np.random.default_rng(2), 24, 30), 0.5
    gains, modes = np.linalg.eigh(adjoint(h) @ h)
    gains, modes = gains[:5:-1], modes[:, :5:-1]
    level = np.min((power + np.cumsum(1 / gains)) / np.arange(1, 25))
    powers = np.maximum(level - 1 / gains, 0)
    served = modes[:, powers > 0]

    def outputs(power):
        found = dc.downlink_capacity(h[None], power=power, unit="nats")
        return (found.rate, found.covariances[0]), found.converged

    values, slopes, converged = jax.jit(lambda p: jax.jvp(outputs, (p,), (1.0,), has_aux=True))(
        power
    )
    assert converged
    assert 1 < served.shape[1] < 24
    assert_allclose(values[0], np.log1p(gains * powers).sum(), rtol=1e-8)
    assert_allclose(values[1], modes * powers @ adjoint(modes), atol=1e-7)
    assert_allclose(slopes[0], 1 / level, rtol=1e-7)
    assert_allclose(slopes[1], served @ adjoint(served) / served.shape[1], atol=1e-6)


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((1, 512, 512), {"antenna_power": 1}),
        ((2000, 3, 256), {"power": 1}),
        ((64, 32, 600), {"power": 1, "weights": np.arange(64)}),
        ((10_000, 1, 96), {"power": 1}),
    ],
)
def test_what_cannot_fit_is_refused_before_compiling(shape, options, monkeypatch, compilations):
    monkeypatch.setattr(memory, "_device_bytes", lambda: 2**30)
    with pytest.raises(MemoryError, match="this instance would need"):
        dc.downlink_capacity(np.ones(shape), **options)
    assert not compilations


def test_one_instance_is_checked_against_the_compilers_count(monkeypatch, compilations):
    def solve():
        return dc.uplink_capacity(np.ones((2**15, 1, 1, 1)), power=1, axes="carrier user rx tx")

    with monkeypatch.context() as patch:
        patch.setattr(memory, "bytes_to_run", lambda _: 2**60)
        with pytest.raises(MemoryError, match="this instance would need"):
            solve()
    compilations.clear()
    found = solve()
    assert not compilations  # measuring the program did not compile it a second time
    assert found.converged
