"""The least power for SINR or rate targets."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dcprox_jax as dc
from benchmarks.accuracy.hard_instances import normal
from tests.families.precoding.test_max_min import (
    LIMITS,
    SERVING,
    H,
    assert_derivatives_match_differences,
    reference_networks,
)
from tests.reference import SHARED, needs_shared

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


SEVERAL = {"axes": "carrier user rx tx", "unit": "nats"}
MIMO = normal(np.random.default_rng(3), 2, 2, 2, 3)  # two carriers, and two users of two antennas


def with_several_antennas(h=MIMO, rates=(2.0, 3.0), limits=(9.0, 9.0, 0.2)):
    given = {"rates": jnp.array(rates), "antenna_power": jnp.array(limits)}
    return dc.least_power(h, **given, streams=[2, 1], **SEVERAL)


def test_one_user_with_several_antennas_and_carriers_fills_water():
    # The gains are 4, 1, 1 and 1/9. At the water level 2 the rate is log(8 · 2 · 2).
    h = np.zeros_like(MIMO)
    h[:, 0, [0, 1], [0, 1]], h[:, 1] = [[2, 1], [1, 1 / 3]], MIMO[:, 1]
    found = with_several_antennas(h, rates=(np.log(32), 0.0))
    assert found.optimality == dc.Optimality.PROVEN
    assert_allclose([found.power, found.lower_bound], 3 * 2 - 1 / 4 - 2, rtol=1e-7)
    assert_allclose(found.prices["rates"], [2, 0], rtol=1e-4)
    assert with_several_antennas(h, rates=(0.0, 0.0)).converged


def test_several_antennas_meet_targets_limits_and_streams():
    found = with_several_antennas()
    assert (found.status, found.optimality) == (dc.Status.CONVERGED, dc.Optimality.LOCAL)
    assert_allclose(dc.precoded_rates(MIMO, found.precoders, **SEVERAL), [2, 3], rtol=2e-8)
    powers = np.sum(abs(found.precoders) ** 2, axis=(0, 1, 3))
    assert_allclose([powers.sum(), powers[2]], [found.power, 0.2], rtol=1e-6)
    assert_array_equal(found.precoders[:, 1, :, 1], 0)
    assert 0 < found.lower_bound < found.power


def test_several_antennas_are_called_infeasible_only_with_a_proof():
    assert with_several_antennas(rates=(30.0, 3.0)).status == dc.Status.INFEASIBLE
    assert (
        with_several_antennas(MIMO * np.array([0, 1])[:, None, None]).status == dc.Status.INFEASIBLE
    )
    # Twins with one antenna on one carrier cannot both have log 2, but the bound cannot tell.
    twins = np.zeros_like(MIMO)
    twins[0, :, 0, 0] = 1
    found = with_several_antennas(twins, rates=(1.0, 1.0))
    assert (found.status, found.optimality) == (dc.Status.NO_FEASIBLE_POINT, dc.Optimality.UNKNOWN)


def test_derivatives_with_several_antennas():
    change, step = normal(np.random.default_rng(4), *MIMO.shape), 1e-2

    def along(t):
        found = with_several_antennas(MIMO + t * change, (2 + t, 3 - t), (9.0, 9.0, 0.2 + t / 2))
        return found.power, found.covariances, found.prices

    _, tangents = jax.jit(lambda t: jax.jvp(along, (t,), (1.0,)))(0.0)
    # A local search leaves errors of √tol in the precoders, so the steps are long, and of order 4.
    near, far = (
        jax.tree.map(lambda a, b, t=t: (a - b) / (2 * t), along(t), along(-t))
        for t in (step / 2, step)
    )
    for a, b, tangent in zip(*map(jax.tree.leaves, (near, far, tangents)), strict=True):
        assert_allclose(tangent, (4 * a - b) / 3, atol=2e-3 * np.max(abs(tangent)))


def test_sinr_is_refused_for_several_streams():
    with pytest.raises(ValueError, match="one stream on one carrier"):
        dc.least_power(MIMO[0], sinr=1, streams=2)
