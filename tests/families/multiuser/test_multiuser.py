"""Downlink and uplink capacity. Compiling dominates, so tests share a few shapes."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dcprox_jax as dc
from benchmarks.accuracy import hard_users, user_checks
from benchmarks.accuracy.hard_instances import adjoint, normal

RNG = np.random.default_rng(2)
H = normal(RNG, 3, 2, 4)
WEIGHTS = np.array([1.0, 2.0, 1.5])


@pytest.mark.parametrize(
    "name", ["downlink/power", "downlink/antenna", "downlink/all", "uplink/both"]
)
def test_hard_instances_are_proven(name):
    sweep = hard_users.SWEEPS[name]
    data = hard_users.instances(np.random.default_rng(0), 60, (2, 3, 2, 4), sweep)
    found = hard_users.solve(sweep, data, chunk_size=20)
    error, gap = hard_users.judge(sweep, data, found)
    assert found.converged.all()
    assert error.max() < 1e-10
    assert gap.max() < 1e-6


@pytest.mark.parametrize("name", ["downlink/power", "uplink/user"])
def test_real_arrays_with_tied_weights_are_proven(name):
    sweep = hard_users.SWEEPS[name]
    data = hard_users.instances(np.random.default_rng(0), 20, (1, 3, 3, 4), sweep, is_real=True)
    data["weights"][:], data["h"][0] = 1, 1
    found = hard_users.solve(sweep, data, chunk_size=20)
    error, gap = hard_users.judge(sweep, data, found)
    assert found.precoders.dtype == np.float64
    assert found.converged.all()
    assert error.max() < 1e-10
    assert gap.max() < 1e-6


def test_complex64_stays_single_and_is_as_right_as_its_tolerance():
    sweep = hard_users.SWEEPS["downlink/antenna"]
    data = hard_users.instances(np.random.default_rng(0), 60, (2, 3, 2, 4), sweep, most_db=30)
    exact = hard_users.solve(sweep, data, chunk_size=20)
    found = hard_users.solve(sweep, data | {"h": data["h"].astype(np.complex64)}, chunk_size=20)
    assert (found.rate.dtype, found.precoders.dtype) == (np.float32, np.complex64)
    assert found.converged.all()
    assert_allclose(found.rate, exact.rate, rtol=1e-4)
    assert found.steps.mean() <= exact.steps.mean()


def test_one_real_user_water_fills_over_carriers():
    gains = 1 / np.sqrt([1, 4, 7, 3])
    found = dc.downlink_capacity(gains[:, None, None], power=10, axes="carrier user tx")
    assert_allclose(found.covariances.ravel(), [5, 2, 0, 3], atol=1e-7)
    assert_allclose(found.rate, np.log2(6 * 1.5 * 2) / 2, rtol=1e-9)
    assert_allclose(found.prices["power"], 1 / (6 * 2 * np.log(2)), rtol=1e-7)


def test_uplink_of_unequal_users_matches_cvxpy():
    h, powers = [normal(RNG, 2, m) for m in (1, 3, 2)], [1.0, 2.0, 0.5]
    found = jax.device_get(dc.uplink_capacity(h, user_power=powers, weights=WEIGHTS, unit="nats"))
    sent = [cp.Variable((3, 3), hermitian=True) for _ in h]
    padded = np.array([np.pad(a, ((0, 0), (0, 3 - a.shape[1]))) for a in h])
    heard = [a @ p @ adjoint(a) for a, p in zip(padded, sent, strict=True)]
    groups = (0.5, [1]), (0.5, [1, 2]), (1, [0, 1, 2])
    objective = sum(w * cp.log_det(np.eye(2) + sum(heard[k] for k in last)) for w, last in groups)
    limits = [
        c for p, b in zip(sent, powers, strict=True) for c in (p >> 0, cp.real(cp.trace(p)) <= b)
    ]
    assert_allclose(
        found.rate, cp.Problem(cp.Maximize(objective), limits).solve(cp.CLARABEL), rtol=1e-6
    )
    assert list(found.order) == [0, 2, 1]
    assert not found.precoders[0, 1:].any()
    rates = user_checks.uplink_rates({"h": padded[None]}, found.precoders[None], found.order)
    assert_allclose(found.rates, rates, rtol=1e-10)


def test_downlink_of_unequal_users_has_the_rates_of_its_dual_uplink():
    h = [normal(RNG, m, 2) for m in (1, 3, 2)]
    down = dc.downlink_capacity(h, power=5, weights=WEIGHTS)
    up = dc.uplink_capacity([adjoint(a) for a in h], power=5, weights=WEIGHTS)
    assert_allclose(down.rates, up.rates, atol=1e-7)
    assert list(down.order) == [1, 2, 0]
    assert_allclose(dc.precoded_rates(h, down.precoders, order=down.order), down.rates, atol=1e-12)


def test_a_faint_uplink_user_is_solved_to_its_own_scale():
    h = adjoint(H) * np.array([1e-6, 1, 1])[:, None, None]
    found = jax.device_get(dc.uplink_capacity(h, user_power=2.0, weights=WEIGHTS, unit="nats"))
    # It is decoded first, so it beams along its best mode against the others' signals.
    signals = np.hstack(h[1:] @ found.precoders[1:])
    gain = adjoint(h[0]) @ np.linalg.solve(np.eye(4) + signals @ adjoint(signals), h[0])
    assert_allclose(found.rates[0], 2 * np.linalg.eigvalsh(gain)[-1], rtol=1e-7)
    assert_allclose(np.trace(found.covariances, axis1=1, axis2=2), 2, rtol=1e-7)


def test_interference_limits_alone():
    seen = np.eye(4)[:, None] + 0j
    h = np.stack([H, H, H * [1, 1, 1, 0], H * [1, 1, 1, 0], H, H])
    g = np.stack([seen, seen * [1, 1, 1, 0], seen * [1, 1, 1, 0], seen, seen, seen])
    limit = np.array([[1.0, 2, 3, 4]] * 3 + [[0, 0, 0, 4], [1, 2, 3, 0], [1, 2, 3, 1e-25]])
    found = jax.device_get(dc.downlink_capacity(h, interference=(g, limit), chunk_size=6))
    # A protected receiver that hears one antenna limits that antenna's power.
    expected = dc.downlink_capacity(h, antenna_power=limit, chunk_size=6).rate
    assert list(found.status) == [0, dc.Status.UNBOUNDED, 0, 0, 0, 0]
    assert_allclose(np.delete(found.rate, 1), np.delete(expected, 1), rtol=1e-8, atol=1e-14)
    assert found.rate[1] == found.upper_bound[1] == np.inf
    assert found.optimality[1] == dc.Optimality.UNKNOWN


def test_nothing_is_sent_if_the_only_antenna_with_power_is_forbidden():
    sweep = hard_users.SWEEPS["downlink/all"]
    data = hard_users.instances(np.random.default_rng(0), 20, (2, 3, 2, 4), sweep)
    data["g"] = normal(RNG, *data["g"].shape)
    data["antenna_power"][:, :3] = data["g_limit"][:, 0] = data["h"][:, :, 0, :, 3] = 0
    found = hard_users.solve(sweep, data, chunk_size=20)
    assert found.converged.all()
    assert not found.rate.any()
    assert not found.precoders.any()


def test_an_unfinished_answer_is_feasible_and_its_bound_holds():
    data = {"h": H[None], "antenna_power": np.full(4, 0.1), "weights": WEIGHTS}
    early = hard_users.solve(hard_users.SWEEPS["downlink/antenna"], data, max_steps=2)
    assert (early.status, early.optimality) == (dc.Status.MAX_STEPS, dc.Optimality.UNKNOWN)
    error, gap = user_checks.downlink(data, early)
    assert error < 1e-12
    assert 1e-4 < gap < np.inf


def test_layouts_and_broadcasting_agree_and_a_bad_instance_spoils_no_other():
    h = normal(RNG, 2, 3, 2, 3, 2, 4)  # batch, symbol, carrier, user, rx, tx
    power, options = np.array([1.0, -1.0, 3.0]), {"weights": WEIGHTS, "chunk_size": 6}
    plain = dc.downlink_capacity(h, power=power, axes="... carrier user rx tx", **options)
    assert plain.precoders.shape == (2, 3, 2, 3, 4, 2)
    assert np.all(np.asarray(plain.status) == [0, dc.Status.INVALID_INPUT, 0])
    assert np.isnan(np.asarray(plain.rates)[:, 1]).all()
    layouts = {
        "sionna": h.transpose(0, 3, 4, 5, 1, 2)[:, :, :, None],
        "rx tx carrier drop user time": h.transpose(4, 5, 2, 0, 3, 1),
        "... rx tx carrier": list(h.transpose(3, 0, 1, 4, 5, 2)),
    }
    for axes, given in layouts.items():
        found = dc.downlink_capacity(given, power=power, axes=axes, **options)
        np.testing.assert_array_equal(found.precoders, plain.precoders)
    one = dc.downlink_capacity(
        h[0, 0].transpose(1, 2, 3, 0), power=[1.0], axes="deepmimo", **options
    )
    assert_allclose(one.rates[0], plain.rates[0, 0], rtol=1e-10)


def test_sionna_puts_the_users_of_an_uplink_among_the_transmitters():
    h = normal(RNG, 1, 1, 4, 3, 2, 5, 7)
    found = jax.eval_shape(lambda h: dc.uplink_capacity(h, power=1, axes="sionna"), h)
    assert found.precoders.shape == (1, 5, 7, 3, 2, 2)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"power": None}, "at least one of power, antenna_power and interference"),
        ({"axes": "batch user rx tx"}, r'shape \(3, 2, 4\).*axes="batch user rx tx"'),
        ({"axes": "sionna"}, r"shape \(3, 2, 4\).*sionna.*symbol"),
        ({"axes": "users rx tx"}, "no axis is named user"),
        ({"axes": "user rx rx"}, "names rx twice"),
        ({"station_power": 1}, "station_power needs stations"),
        ({"stations": [1, 2]}, "add up to the 4 transmit antennas"),
        ({"h": H[:, 0]}, 'axes="user tx"'),
        ({"h": H[:0]}, "user axis is empty"),
        ({"h": []}, "empty list"),
        ({"h": [H[0], H[1, :, :3]]}, r"h\[0\] and h\[1\] may differ only"),
        ({"h": H * np.nan}, "h must be finite"),
        ({"power": -1}, "power must be finite and at least 0"),
        ({"weights": [1, -1, 1]}, "weights must be finite and at least 0"),
        ({"weights": [1, 1]}, "each of the 3 users"),
        ({"antenna_power": [1, 1]}, "each of the 4 transmit antennas"),
        ({"noise": 0}, "noise must be finite and positive"),
        ({"interference": H}, "a pair"),
        ({"interference": (H[..., :3], 1)}, "g must have the carriers and transmit antennas of h"),
        ({"interference": (H, [1, 1])}, "each of the 3 protected receivers"),
        ({"h": np.stack([H, H]), "power": [1, 2, 3]}, "do not broadcast"),
    ],
)
def test_bad_input_is_named_before_anything_compiles(options, complaint, compilations):
    with pytest.raises(ValueError, match=complaint):
        dc.downlink_capacity(**{"h": H, "power": 1} | options)
    assert not compilations


def test_stations_add_their_amplitudes_at_one_antenna():
    h = np.array([[3, 4j], [5j, 12]])  # (station, tx), with norms 5 and 13
    layout = h.reshape(1, 1, 1, 2, 2, 1, 1)
    best = dc.downlink_capacity(layout, axes="sionna", station_power=[4, 1])
    np.testing.assert_allclose(best.rate, np.log2(1 + (2 * 5 + 13) ** 2), rtol=1e-8)


def test_an_uplink_to_several_stations_is_refused():
    with pytest.raises(ValueError, match="2 base stations"):
        dc.uplink_capacity(np.ones((1, 2, 2, 2, 4, 1, 1)), axes="sionna", power=1)
