"""Derivatives of the many-user functions, against finite differences and closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dcprox_jax as dc
from benchmarks.accuracy.hard_instances import adjoint, normal

RNG = np.random.default_rng(5)
AXES = "carrier user rx tx"
H, G = normal(RNG, 2, 3, 2, 3), normal(RNG, 2, 1, 1, 3)
COMMON = {"h": H, "weights": np.array([1.0, 1.4, 0.8]), "noise": np.array([1.0, 2.0, 0.7])}
UNEVEN = np.array([1.0, 2.5, 0.4])
CASES = {
    "power": (dc.downlink_capacity, COMMON | {"power": 4.0}),
    "all limits": (
        dc.downlink_capacity,
        COMMON | {"power": 3.1, "antenna_power": UNEVEN, "interference": (G, np.array([0.5]))},
    ),
    "uplink": (
        dc.uplink_capacity,
        COMMON | {"h": adjoint(H), "noise": 0.8, "power": 3.1, "user_power": UNEVEN},
    ),
    "linear": (
        functools.partial(dc.linear_precoding, tol=1e-14),
        COMMON | {"antenna_power": UNEVEN},
    ),
}


@functools.cache
def with_slopes(case):
    def outputs(data):
        found = CASES[case][0](**data, axes=AXES, unit="nats")
        return (found.rate, found.rates, found.covariances), found

    run = jax.jit(lambda data, move: jax.jvp(outputs, (data,), (move,), has_aux=True))
    return lambda *arrays: jax.device_get(run(*jax.tree.map(np.asarray, arrays)))


def random_move(data):
    draws = jax.tree.map(lambda a: normal(RNG, *np.shape(a), 1)[..., 0], data)
    return jax.tree.map(lambda a, d: d if np.iscomplexobj(a) else d.real, data, draws)


def only(data, name, move):
    return jax.tree.map(np.zeros_like, data) | {name: move}


def shifted(data, move, length):
    return jax.tree.map(lambda a, b: a + length * b, data, move)


@pytest.mark.parametrize("case", CASES)
def test_every_output_has_the_right_derivative_in_every_argument(case):
    data, run = CASES[case][1], with_slopes(case)
    for name, value in data.items():
        move = only(data, name, random_move(value))
        _, slopes, found = run(data, move)
        assert found.converged
        up, down = (run(shifted(data, move, t), move)[0] for t in (1e-4, -1e-4))
        for slope, a, b in zip(slopes, up, down, strict=True):
            assert_allclose(slope, (a - b) / 2e-4, atol=2e-5, err_msg=name)


@pytest.mark.parametrize("case", ["power", "all limits", "uplink"])
def test_prices_are_the_slopes_in_the_limits(case):
    data = CASES[case][1]
    for name in data.keys() - COMMON.keys():
        change = RNG.normal(size=np.shape(data[name][1] if name == "interference" else data[name]))
        move = only(data, name, (0 * G, change) if name == "interference" else change)
        _, (slope, _, _), found = with_slopes(case)(data, move)
        assert_allclose(np.sum(found.prices[name] * change), slope, atol=1e-7)


def test_at_zero_power_the_best_mode_takes_it_all():
    data = CASES["power"][1] | {"power": 0.0}
    values, slopes, found = with_slopes("power")(data, only(data, "power", 1.0))
    gains, modes = np.linalg.eigh(adjoint(H) @ H / COMMON["noise"][:, None, None])
    worth = COMMON["weights"] * gains[..., -1]
    carrier, user = np.unravel_index(worth.argmax(), worth.shape)
    beam, covariances = modes[carrier, user, :, -1], np.zeros((2, 3, 3, 3), complex)
    covariances[carrier, user] = np.outer(beam, beam.conj())
    assert found.converged
    assert not any(np.any(value) for value in values)
    assert_allclose([slopes[0], found.prices["power"]], worth.max(), rtol=1e-7)
    assert_allclose(slopes[1], np.eye(3)[user] * gains[carrier, user, -1], atol=1e-6)
    assert_allclose(slopes[2], covariances, atol=1e-6)


@pytest.mark.parametrize(
    ("case", "name", "start", "direction"),
    [
        ("uplink", "user_power", [1.0, 0.0, 0.4], [0.0, 1.0, 0.0]),
        ("uplink", "power", 0.0, 1.0),
        ("all limits", "power", 0.0, 1.0),
        ("all limits", "antenna_power", [0.0] * 3, [1.0] * 3),
        ("linear", "antenna_power", [0.0] * 3, [1.0] * 3),
    ],
)
def test_the_slope_at_zero_power_is_the_limit_from_above(case, name, start, direction):
    data = CASES[case][1] | {name: np.array(start)}
    move = only(data, name, np.array(direction))
    values, slopes, found = with_slopes(case)(data, move)
    step = 1e-4 if np.any(start) else 1e-6
    near, far = (with_slopes(case)(shifted(data, move, t), move)[0] for t in (step, 2 * step))
    assert found.converged
    assert slopes[0] > 0.1
    for slope, a, b, c in zip(slopes, values, near, far, strict=True):
        assert_allclose(slope, (4 * b - 3 * a - c) / (2 * step), atol=2e-4)


@pytest.mark.parametrize("case", CASES)
def test_degenerate_channels_have_finite_derivatives(case):
    data = CASES[case][1]
    twins = data["h"][:, [0, 0, 1]] * np.array([1, 1, 0])[:, None, None]
    for change in ({"h": twins}, {"h": 0 * twins}, {"weights": np.array([0.0, 1, 1])}):
        _, slopes, found = with_slopes(case)(data | change, random_move(data))
        assert found.converged
        assert all(np.isfinite(slope).all() for slope in slopes)


@pytest.mark.parametrize("function", [dc.downlink_capacity, dc.linear_precoding])
def test_reverse_mode_and_second_derivatives_in_a_batch(function):
    h, move = RNG.normal(size=(2, 2, 2, 2, 2))
    limit = "antenna_power" if function is dc.downlink_capacity else "power"

    def loss(h):
        found = function(h, **{limit: 3.0}, weights=[1, 1.3], tol=1e-12)
        return jnp.sum(found.rate) + jnp.sum(found.rates[:, 0] ** 2)

    run = jax.jit(lambda h: jax.jvp(jax.value_and_grad(loss), (h,), (move,)))
    ((_, gradient), (_, curvature)), (up, _), (down, _) = jax.device_get(
        [run(h + t * move) for t in (0, 1e-4, -1e-4)]
    )
    assert_allclose(np.sum(gradient * move), (up[0] - down[0]) / 2e-4, atol=1e-5)
    assert_allclose(curvature, (up[1] - down[1]) / 2e-4, atol=1e-4)


APART = H * np.array([[1, 1, 0], [1, 1, 1], [1, 1, 1]])[:, None]  # user 0 misses antenna 2
AT_THE_RECEIVER = np.concatenate([np.stack([G[:, 0]] * 2, 2).reshape(2, 1, 2, 3), H[:, 1:]], 1)


@pytest.mark.parametrize(
    ("case", "change", "weights", "is_free"),
    [
        ("uplink", {"power": 9.0}, [1.0, 0, 0.5], True),
        ("uplink", {"power": 2.0}, [1.0, 0, 0], True),  # user 1 has less than its own limit left
        ("uplink", {"power": 2.0}, [0.0, 1, 0], False),
        ("uplink", {}, [0.0, 0, 0], True),
        ("power", {}, [1.0, 0, 0.5], False),
        ("power", {}, [0.0, 0, 0], True),
        ("all limits", {}, [1.0, 0, 0], False),
        ("all limits", {"h": APART, "power": 3.7, "interference": (G, [50.0])}, [1.0, 0, 0], True),
        ("all limits", {"h": AT_THE_RECEIVER, "antenna_power": 1e7 * UNEVEN}, [1.0, 0, 0], True),
    ],
)
def test_the_slope_in_a_zero_weight_is_the_limit_from_above(case, change, weights, is_free):
    data = CASES[case][1] | change | {"weights": np.array(weights)}
    if "interference" in change:
        data["interference"] = G, np.array(change["interference"][1])
    for user in np.flatnonzero(data["weights"] == 0):
        move, step = only(data, "weights", np.eye(3)[user]), 1e-4
        (rate, _, _), (slope, _, _), _ = with_slopes(case)(data, move)
        near, far = (with_slopes(case)(shifted(data, move, t), move)[0] for t in (step, 2 * step))
        assert_allclose(slope, (4 * near[0] - 3 * rate - far[0]) / (2 * step), atol=1e-4)
        assert (slope > 0.05) == is_free


def test_reverse_mode_sees_a_zero_weight():
    def rate(weights):
        return dc.uplink_capacity([[[1.0]], [[1.0]]], user_power=1, weights=weights).rate

    assert_allclose(jax.jit(jax.grad(rate))(np.array([1.0, 0])), np.log2([2, 1.5]) / 2, rtol=1e-7)
