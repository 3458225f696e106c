"""Max-min rates of users with one antenna, which are proven optimal."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dcprox_jax as dc
from benchmarks.accuracy import hard_sinr
from benchmarks.accuracy.hard_instances import normal
from tests.reference import SHARED, needs_shared

RNG = np.random.default_rng(1)
H, LIMITS, WEIGHTS = normal(RNG, 3, 6), np.array([1, 9, 0.5]), np.array([1, 2, 0.7])
SERVING = np.array([[1, 1, 0], [0, 1, 1], [1, 1, 1]]) > 0
OPTIONS = {"axes": "... user tx", "utility": "max-min", "unit": "nats"}


def fair(h=H, limits=LIMITS, weights=WEIGHTS, serving=SERVING, **options):
    network = {"stations": [2, 2, 2], "station_power": limits, "serving": serving}
    return dc.linear_precoding(h, weights=weights, **network, **OPTIONS, **options)


def reference_networks():
    """The cases as one batch. Each has 8 users and 8 stations of 16 antennas, some of them zero."""
    cases = [dict(np.load(path)) for path in sorted(SHARED.glob("reference/networks/*.npz"))]

    def padded(name, *shape):
        arrays = [np.asarray(case[name]) for case in cases]
        widths = [[(0, n - m) for n, m in zip(shape, a.shape, strict=True)] for a in arrays]
        return np.stack([np.pad(*pair) for pair in zip(arrays, widths, strict=True)])

    for case in cases:
        case["users"] = np.ones(len(case["h"]))
        case["station_power"] = np.full(case["h"].shape[1], case["station_power"])
    network = {"axes": "... user bs rx tx", "stations": "bs", "unit": "nats", "chunk_size": 16}
    network |= {"serving": padded("serving", 8, 8) > 0, "station_power": padded("station_power", 8)}
    values = {name: np.array([c[name] for c in cases]) for name in ("max_min_sinr", "least_power")}
    values |= {name: padded(name, 8) for name in ("users", "sinr")}
    return padded("h", 8, 8, 1, 16), network, values


@needs_shared
def test_reference_networks():
    h, network, values = reference_networks()
    found = dc.linear_precoding(h, utility="max-min", weights=values["users"], **network)
    assert_array_equal(found.optimality, dc.Optimality.PROVEN)
    assert_allclose(found.rate, np.log1p(values["max_min_sinr"]), rtol=2e-8)


def test_orthogonal_users_share_a_total_power_in_closed_form():
    # The rates t and 2t need the powers eᵗ − 1 and (e²ᵗ − 1)/4, which add up to 4 at eᵗ = 3.
    found = dc.linear_precoding(np.diag([1, 2]), power=4, weights=[1, 2], **OPTIONS)
    assert found.precoders.dtype == np.float64
    assert_allclose([found.rate, found.upper_bound], np.log(3) / 2, rtol=1e-9)
    assert_allclose(found.prices["power"], 1 / (3 + 9 / 2) / 2, rtol=1e-8)


def test_a_user_that_cannot_be_reached_makes_the_rate_zero_unless_it_is_left_out():
    for limits, serving in (LIMITS, SERVING & [[False], [True], [True]]), ([0.0, 0, 1], SERVING):
        found = fair(limits=np.array(limits), serving=serving)
        assert found.converged
        assert found.rate == found.upper_bound == found.rates[0] == 0
        without = fair(limits=np.array(limits), serving=serving, weights=WEIGHTS * [0, 1, 1])
        assert without.converged
        assert_allclose(without.rates, WEIGHTS * [0, 1, 1] * without.rate, rtol=1e-7)
        assert without.rate > 0.05


def test_the_only_station_of_a_user_has_its_gain_as_a_price_when_silent():
    found = fair(limits=np.array([0.0, 1, 1]), serving=np.eye(3, dtype=bool))
    assert_allclose(found.prices["station_power"], [np.sum(abs(H[0, :2]) ** 2), 0, 0], atol=1e-9)


def test_an_unfinished_search_is_feasible_and_claims_nothing():
    found, best = fair(max_steps=3), fair()
    assert (found.status, found.optimality) == (dc.Status.MAX_STEPS, dc.Optimality.UNKNOWN)
    assert 0 < found.rate < best.rate < found.upper_bound
    used = np.sum(abs(found.precoders.reshape(3, 3, 2)) ** 2, axis=(0, 2))
    assert_allclose(np.max(used / LIMITS), 1)


def test_float32_in_physical_units_with_64_bit_mode_off():
    best = fair().rate
    with jax.enable_x64(False):
        found = fair((1e-6 * H).astype("c8"), noise=1e-12)
    assert found.converged
    assert found.precoders.dtype == np.complex64
    assert_allclose(found.rate, best, rtol=1e-4)


def assert_derivatives_match_differences(along):
    """`along(t)` gives a value, then other results. Reverse mode is checked on the value."""
    step = 1e-4
    behind, here, ahead = (along(t) for t in (-step, 0.0, step))

    def with_slope(t):
        return jax.grad(lambda t: along(t)[0])(t), along(t)

    (slope, _), (curvature, tangents) = jax.jit(lambda t: jax.jvp(with_slope, (t,), (1.0,)))(0.0)
    assert_allclose(slope, (ahead[0] - behind[0]) / (2 * step), rtol=1e-6)
    assert_allclose(curvature, (ahead[0] - 2 * here[0] + behind[0]) / step**2, rtol=1e-4)
    for a, b, tangent in zip(*map(jax.tree.leaves, (ahead, behind, tangents)), strict=True):
        assert_allclose(tangent, (a - b) / (2 * step), atol=1e-5 * np.max(abs(tangent)) + 1e-8)


def test_derivatives():
    changes = normal(np.random.default_rng(2), 3, 6), np.array([1, -2, 0.4]), np.array([0.3, 0, -1])

    def along(t):
        moved = (a + t * b for a, b in zip((H, LIMITS, WEIGHTS), changes, strict=True))
        found = fair(*moved, tol=1e-12)
        return found.rate, found.rates, found.precoders, found.prices

    assert_derivatives_match_differences(along)
    rates = [fair(limits=LIMITS + t * changes[1], tol=1e-12).rate for t in (1e-4, -1e-4)]
    assert_allclose(fair().prices["station_power"] @ changes[1], np.subtract(*rates) / 2e-4, 1e-6)


@pytest.mark.parametrize(("name", "is_real"), [("overloaded", True), ("seven cells", False)])
def test_hard_input_is_proven_and_agrees_with_the_least_power(name, is_real):
    rng = np.random.default_rng(0)
    for rows in hard_sinr.sweep(rng, 32, hard_sinr.NETWORKS[name], is_real):
        assert not rows[:, :3].any()
