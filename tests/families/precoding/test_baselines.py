"""The textbook precoders, against plain NumPy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dcprox_jax as dc
from benchmarks.accuracy.hard_instances import normal
from benchmarks.accuracy.user_checks import downlink_rates
from dcprox_jax._families.precoding import baseline_precoding
from tests import textbook

RNG = np.random.default_rng(0)
H, MOVE = normal(RNG, 2, 2, 2, 4)
WEIGHTS = np.array([1.0, 0.6])
REFERENCES = {
    "mrt": textbook.matched_filter,
    "zf": textbook.zero_forcing,
    "rzf": textbook.with_equal_powers,
    "bd": textbook.block_diagonalisation,
    "greedy": textbook.greedy_zero_forcing,
}


def expected(scheme, h, power):
    return downlink_rates({"h": h[None]}, REFERENCES[scheme](h, WEIGHTS, power)[None])[0]


@pytest.mark.parametrize("scheme", REFERENCES)
def test_each_scheme_has_the_textbook_rates_and_their_slope_for_a_price(scheme):
    for power in (0.3, 10.0, 1e4):
        found = baseline_precoding(
            1e-6 * H, scheme, power=power, weights=WEIGHTS, noise=1e-12, unit="nats"
        )
        assert found.converged
        assert_allclose(found.rates, expected(scheme, H, power), rtol=1e-8, atol=1e-12)
        assert_allclose(np.sum(np.abs(found.precoders) ** 2), power)
        up, down = (WEIGHTS @ expected(scheme, H, power * (1 + t)) for t in (1e-5, -1e-5))
        assert_allclose(found.prices["power"], (up - down) / (2e-5 * power), rtol=1e-5)
    silent = baseline_precoding(
        1e-6 * H, scheme, power=0, weights=WEIGHTS, noise=1e-12, unit="nats"
    )
    assert silent.rate == 0
    assert not np.any(silent.precoders)
    assert_allclose(silent.prices["power"], WEIGHTS @ expected(scheme, H, 1e-7) / 1e-7, rtol=1e-4)


@pytest.mark.parametrize("scheme", ["bd", "greedy"])
def test_derivatives_pass_through_the_eigenmodes(scheme):
    def rate(t):
        return baseline_precoding(
            H + t.astype(complex) * MOVE, scheme, power=3, weights=WEIGHTS, unit="nats"
        ).rate

    up, down = (WEIGHTS @ expected(scheme, H + t * MOVE, 3) for t in (1e-6, -1e-6))
    assert_allclose(jax.jit(jax.grad(rate))(np.float64(0)), (up - down) / 2e-6, rtol=1e-6)


def test_under_antenna_limits_the_precoders_are_scaled_down_together():
    limits, h = np.array([4, 3, 2, 1.0]), np.stack([H, MOVE])
    found = baseline_precoding(h, "zf", antenna_power=limits, unit="nats", chunk_size=2)
    for channel, one in zip(h, found, strict=True):
        precoders = textbook.zero_forcing(channel, WEIGHTS, 1)
        precoders /= np.sqrt(np.max(np.sum(np.abs(precoders) ** 2, axis=(0, 2)) / limits))
        assert_allclose(one.precoders, precoders, atol=1e-9)
    assert isinstance(found, dc.LinearPrecoding)


def test_a_scheme_that_the_shapes_cannot_support_says_why():
    with pytest.raises(ValueError, match="takes 6 transmit antennas here, and there are 4"):
        baseline_precoding(np.ones((3, 2, 4)), "zf", power=1)
    with pytest.raises(ValueError, match="takes 5 transmit antennas"):
        baseline_precoding(np.ones((3, 2, 4)), "bd", power=1)
    with pytest.raises(ValueError, match="scheme must be one of mrt, zf"):
        baseline_precoding(H, "mmse", power=1)
    # Three orthogonal antennas in all, though padding makes them four.
    found = baseline_precoding([[[1, 0, 0], [0, 1, 0]], [[0, 0, 1]]], "zf", power=9)
    assert_allclose(found.rates, [2, 1])


@pytest.mark.parametrize("rows", [[[1, 0], [1, 1]], [np.array([1.0, 0]), np.ones(2)]])
def test_a_list_may_hold_a_vector_for_each_user(rows):
    found = dc.baseline_precoding(rows, "zf", power=12, axes="... user tx")
    assert_allclose(found.rates, np.log2([4, 7]) / 2)
