"""The two-receiver functions on batches, and on numbers as MATLAB files hold them."""

import jax
import numpy as np
import pytest

import dcprox_jax as dc

GAIN1, GAIN2 = np.array([9.0, 4.0, 2.5]), np.array([[1.0], [0.25]])
H1, H2 = np.sqrt(GAIN1)[..., None, None], np.sqrt(GAIN2)[..., None, None]
CAP = np.array([[3.0]])


def capacity(gain):
    return np.log2(1 + gain * CAP.item()) / 2


def test_leading_axes_broadcast_and_a_bad_instance_spoils_no_other():
    h1 = np.where(GAIN1[:, None, None] == 4, np.nan, H1)
    region = dc.capacity_region(h1, H2, CAP, points=4, chunk_size=2)
    assert region.rates.shape == (2, 3, 4, 2)
    np.testing.assert_array_equal(region.status, [[0, dc.Status.INVALID_INPUT, 0]] * 2)
    np.testing.assert_allclose(region.rates[0, :, -1, 0], capacity(h1.ravel() ** 2))
    np.testing.assert_allclose(region.rates[:, 0, 0, 1], capacity(GAIN2.ravel()))


def test_a_number_as_noise_may_differ_between_instances():
    noise = np.array([1.0, 2.0, 100.0])
    found = dc.secrecy_capacity(H1, H2, cap=CAP, noise_bob=noise, chunk_size=2)
    expected = np.maximum(capacity(GAIN1 / noise) - capacity(GAIN2), 0)
    np.testing.assert_allclose(found.rate, expected, atol=1e-12)


def test_each_instance_gets_every_weight_of_a_common_region():
    # All the weight on the common message, then all on receiver 1.
    found = dc.common_capacity_region(H1, H2, CAP, weights=[[1, 0, 0], [0, 1, 0]], chunk_size=2)
    assert found.status.shape == (2, 3)
    expected = np.stack(np.broadcast_arrays(capacity(GAIN2), capacity(GAIN1)), axis=-1)
    np.testing.assert_allclose(found.rate, expected, rtol=1e-7)


def test_one_by_one_arrays_are_numbers():
    h1, h2 = np.array([[2.0, 0], [0, 0]]), np.array([[0, 1.0], [0, 0]])
    found = dc.weighted_sum_rate(h1, h2, power=np.array([[6.0]]), noise1=np.array([[4]]), noise2=1)
    assert jax.tree.map(np.shape, (found.rate, found.status)) == ((), ())
    assert found.rate == pytest.approx(2, rel=1e-8)  # equal gains of 1, so 3 each
