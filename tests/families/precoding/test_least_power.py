"""The least power for SINR or rate targets."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dcprox_jax as dc
from benchmarks.accuracy.hard_instances import normal
from tests.reference import SHARED, needs_shared

from tests.families.precoding.test_max_min import (
    LIMITS,
    SERVING,
    H,
    assert_derivatives_match_differences,
    reference_networks,
)

ROWS = "... user tx"
TARGETS = np.array([0.77, 2.1, 0.49])  # the third station then has no power to spare


def cheapest(h=H, limits=LIMITS, sinr=TARGETS, **options):
    network = {"stations": [2, 2, 2], "station_power": limits, "serving": SERVING}
    return dc.least_power(h, sinr=sinr, axes=ROWS, **network, **options)


def two_users(angle, target):
    return dc.least_power(
        np.array([[1, 0], [np.cos(angle), np.sin(angle)]]), sinr=target, axes=ROWS
    )


@needs_shared
def test_reference_networks():
    h, network, values = reference_networks()
    found = dc.least_power(h, sinr=values["sinr"], **network)
    assert_array_equal(found.optimality, dc.Optimality.PROVEN)
    assert_allclose(found.power, values["least_power"], rtol=1e-6)


@needs_shared
def test_eight_users_of_sixteen_antennas():
    case = json.loads((SHARED / "inputs/problems/least_power_for_sinr_targets.json").read_text())
    h = np.array(case["data"]["h"]["re"]) + 1j * np.array(case["data"]["h"]["im"])
    found = dc.least_power(h, rates=np.log2(1 + case["data"]["sinr"]), axes=ROWS)
    assert_allclose([found.power, found.lower_bound], case["right_value"], rtol=1e-9)


@pytest.mark.parametrize("angle", [0.1, 1e-2, 1e-3, 1e-5])
@pytest.mark.parametrize("target", [0.5, 10, 1000])
def test_nearly_collinear_users(angle, target):
    found, sine = two_users(angle, target), np.sin(angle) ** 2
    root = np.sqrt((target - 1) ** 2 + 4 * target * sine)
    right = (target - 1 + root) / sine if target > 1 else 4 * target / (root + 1 - target)
    assert found.optimality == dc.Optimality.PROVEN
    assert_allclose([found.power, found.lower_bound], right, rtol=1e-8)


def test_twins_cannot_both_reach_an_sinr_of_one():
    assert_allclose(two_users(0, 1 - 1e-5).power, 2 * (1 - 1e-5) / 1e-5, rtol=1e-8)
    for target in 1, 1 + 1e-9, 100:
        found = two_users(0, target)
        assert (found.status, found.optimality) == (dc.Status.INFEASIBLE, dc.Optimality.UNKNOWN)
        assert found.power == found.lower_bound == np.inf
        assert np.isnan(found.precoders).all()


def test_a_huge_target_is_not_taken_for_an_infeasible_one():
    assert_allclose(dc.least_power(np.array([[1, 0], [0, 1]]), sinr=1e20, axes=ROWS).power, 2e20)


def test_real_rates_carry_a_half_and_a_target_of_zero_has_a_price():
    # ½ log₂(1 + 4p) = r needs p = (4ʳ − 1)/4. The first user is orthogonal, with a gain of 1.
    found = dc.least_power(np.array([[1, 0], [0, 2]]), rates=[0, 1], axes=ROWS)
    assert_allclose([found.power, *found.rates], [3 / 4, 0, 1])
    assert_allclose(found.prices["rates"], np.log(4))
    assert_array_equal(found.precoders[0], 0)
    nothing = dc.least_power(np.array([[1, 0], [0, 2]]), rates=0, axes=ROWS)
    assert nothing.converged
    assert nothing.power == nothing.lower_bound == 0


def test_binding_limits_agree_with_the_cone_program():
    cp = pytest.importorskip("cvxpy")
    beams = cp.Variable((6, 3), complex=True)
    received, constraints = H @ beams, [beams[~SERVING.repeat(2, axis=1).T] == 0]
    for k in range(3):
        rest = cp.hstack([received[k, np.arange(3) != k], np.ones(1)])
        constraints.append(cp.real(received[k, k]) >= TARGETS[k] ** 0.5 * cp.norm(rest))
    limits = [cp.sum_squares(beams[2 * s : 2 * s + 2]) <= LIMITS[s] for s in range(3)]
    power = cp.Problem(cp.Minimize(cp.sum_squares(beams)), constraints + limits).solve("CLARABEL")
    found = cheapest()
    assert_allclose(found.power, power, rtol=1e-6)
    prices = -np.ravel([limit.dual_value for limit in limits])
    assert prices.min() < -0.1
    assert_allclose(found.prices["station_power"], prices, atol=1e-3)


def test_float32_in_physical_units_with_64_bit_mode_off():
    best = cheapest().power
    with jax.enable_x64(False):
        found = cheapest((1e-6 * H).astype("c8"), noise=1e-12)
    assert found.converged
    assert found.power.dtype == np.float32
    assert_allclose(found.power, best, rtol=2e-4)


def test_bad_instances_spoil_neither_their_batch_nor_its_gradient():
    h = np.stack([H, H * np.nan, 1e-3 * H, 0 * H])

    def total(limits):
        found = cheapest(h, limits)
        return jnp.sum(jnp.where(found.converged, found.power, 0)), found.status

    (power, status), gradient = jax.jit(jax.value_and_grad(total, has_aux=True))(LIMITS)
    assert_array_equal(status, [0, dc.Status.INVALID_INPUT, *[dc.Status.INFEASIBLE] * 2])
    assert_allclose(power, cheapest().power)
    assert_allclose(gradient, cheapest().prices["station_power"], atol=1e-7)


def test_derivatives():
    changes = normal(np.random.default_rng(2), 3, 6), np.array([1, -2, 0.4]), np.array([0.3, 1, -1])

    def along(t):
        moved = (a + t * b for a, b in zip((H, LIMITS, TARGETS), changes, strict=True))
        found = cheapest(*moved, tol=1e-12)
        return found.power, found.rates, found.precoders, found.prices

    assert_derivatives_match_differences(along)
    powers = [cheapest(sinr=TARGETS + t * changes[2], tol=1e-12).power for t in (1e-4, -1e-4)]
    assert_allclose(cheapest().prices["sinr"] @ changes[2], np.subtract(*powers) / 2e-4, 1e-6)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({}, "one of sinr and rates"),
        ({"sinr": 1, "rates": 1}, "one of sinr and rates"),
        ({"sinr": -3}, "sinr must be finite and at least 0.*from_db"),
        ({"rates": [1, 2]}, "each of the 3 users"),
    ],
)
def test_wrong_targets_are_named(options, complaint):
    with pytest.raises(ValueError, match=complaint):
        dc.least_power(H, axes=ROWS, **options)
