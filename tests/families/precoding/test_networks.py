"""Several stations, limits on streams, and the fair utilities where they are only local."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dcprox_jax as dc
from benchmarks.accuracy import hard_networks
from benchmarks.accuracy.hard_instances import normal

RNG = np.random.default_rng(0)
NETWORK = {"axes": "user bs rx tx", "stations": "bs", "unit": "nats"}
H = normal(RNG, 3, 2, 2, 2)  # three users and two stations, with two antennas each


def side_by_side(h):
    return np.concatenate(list(np.moveaxis(h, -3, 0)), axis=-1)


@pytest.mark.parametrize(
    ("utility", "service"), [("sum", "clusters"), ("proportional", "joint"), ("max-min", "cells")]
)
def test_hard_networks_reach_a_local_maximum_below_the_bound(utility, service):
    rng, shape = np.random.default_rng(0), (1, 3, 2, 2, 2)
    data = hard_networks.instances(rng, 16, shape, service, most_db=25)
    found = hard_networks.solve(data, utility, chunk_size=16)
    assert found.converged.all()
    assert hard_networks.judge(data, utility, found).max() < 1e-7
    assert np.all(found.rate <= found.upper_bound * (1 + 1e-8))


def test_cells_that_do_not_interfere_are_solved_as_if_alone():
    h = H * np.array([[1, 0], [1, 0], [0, 1]])[..., None, None]
    found = dc.linear_precoding(h, station_power=[5, 2], serving=[0, 0, 1], **NETWORK)
    first = dc.linear_precoding(h[:2, 0], power=5, unit="nats")
    gains = np.linalg.svd(h[2, 1], compute_uv=False) ** 2
    level = min(2 + 1 / gains[0], (2 + np.sum(1 / gains)) / 2)  # water-filling
    assert_allclose(found.rate, first.rate + np.log(np.maximum(level * gains, 1)).sum(), rtol=1e-8)
    assert_allclose(found.prices["station_power"], [first.prices["power"], 1 / level], rtol=1e-4)


def test_every_way_to_name_the_stations_reads_alike():
    options = {"station_power": [5, 2], "unit": "nats"}
    named = dc.downlink_capacity(H, station_power=[5, 2], **NETWORK)
    counted = dc.downlink_capacity(side_by_side(H), stations=[2, 2], **options)
    assert_allclose(named.rate, counted.rate, rtol=1e-12)
    used = np.sum(np.abs(named.precoders) ** 2, axis=(0, 2)).reshape(2, 2).sum(axis=1)
    assert_allclose(used, [5, 2], rtol=1e-6)
    rates = dc.precoded_rates(H, named.precoders, order=named.order, **NETWORK)
    assert_allclose(rates, named.rates, atol=1e-9)
    # Sionna RT's axes are (user, rx, station, tx, symbol, carrier).
    sionna = H.transpose(0, 2, 1, 3)[..., None, None]
    scored = dc.precoded_rates(
        sionna, named.precoders[None], order=named.order, axes="sionna", unit="nats"
    )
    assert_allclose(scored[0], rates)


def test_stations_with_one_antenna_are_antenna_limits():
    h, limits = side_by_side(H), [4, 3, 2, 1]
    found = dc.downlink_capacity(h, stations=[1] * 4, station_power=limits)
    assert_allclose(found.rate, dc.downlink_capacity(h, antenna_power=limits).rate, rtol=1e-8)


def test_one_stream_is_the_strongest_eigenmode_and_init_is_not_widened():
    h = side_by_side(H)[:1]
    gain = np.linalg.norm(h[0], 2) ** 2
    found = dc.linear_precoding(h, power=100, streams=1, init=np.ones((1, 4, 1)), unit="nats")
    assert found.converged
    assert found.precoders.shape == (1, 4, 1)
    assert_allclose(found.rate, np.log1p(100 * gain), rtol=1e-8)


def test_each_user_has_its_own_limit_on_streams():
    found = dc.linear_precoding(side_by_side(H)[:2], power=1e3, streams=[1, 2])
    assert found.converged
    assert_array_equal(np.linalg.matrix_rank(found.precoders), [1, 2])


@pytest.mark.parametrize(
    ("utility", "serving"), [("sum", [0, 1, 1]), ("proportional", None), ("max-min", None)]
)
def test_derivatives_match_finite_differences(utility, serving):
    move = normal(np.random.default_rng(1), *H.shape)

    def outputs(t):
        limits, weights = np.array([5, 2.0]) + t * np.array([1, -1.0]), 1 + t * np.arange(3.0)
        options = {"serving": serving, "utility": utility, "weights": weights, "tol": 1e-12}
        found = dc.linear_precoding(
            H + t.astype(complex) * move, station_power=limits, **NETWORK, **options
        )
        covariances = found.covariances[:, 0].real.ravel()
        return jax.numpy.hstack(
            [found.rate, found.rates, covariances, found.prices["station_power"]]
        )

    both = jax.jit(lambda t: jax.jvp(outputs, (t,), (jax.numpy.ones_like(t),)))
    value, slope = both(np.float64(0))
    # Precoders are right only to the root of `tol`, so the steps are long, and the rule of order 4.
    values = np.array([both(t)[0] for t in 3e-3 * np.array([-2, -1, 1, 2])])
    assert_allclose(slope, np.array([1, -8, 8, -1]) @ values / (12 * 3e-3), rtol=1e-4, atol=2e-5)
    assert np.all(value[-2:] >= 0)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"stations": "ap"}, 'stations="ap" must name one axis'),
        ({"stations": None}, "station_power needs stations"),
        ({"stations": [2, 1], "axes": "user x rx tx"}, "add up to the 2 transmit antennas"),
        ({"station_power": [1, 2, 3]}, "each of the 2 stations"),
        ({"serving": [0, 1, 2]}, "serving must be booleans, or stations' indices from 0"),
        ({"serving": np.ones((3, 2))}, "pass serving != 0"),
        ({"streams": [1, 2]}, "one for each of the 3 users"),
        ({"streams": 0}, "streams must be a positive integer"),
        ({"utility": "fair"}, "utility must be"),
    ],
)
def test_bad_networks_are_named(options, complaint):
    with pytest.raises(ValueError, match=complaint):
        dc.linear_precoding(H, **{"station_power": 1, **NETWORK, **options})


def test_a_narrow_init_without_streams_gets_a_warning():
    with (
        pytest.warns(dc.InputWarning, match="pass streams=1"),
        pytest.raises(ValueError, match="tol"),
    ):
        dc.linear_precoding(side_by_side(H), power=1, init=np.ones((3, 4, 1)), tol=-1)
