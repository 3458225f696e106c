"""What a new user would type first. Nothing here is large enough to need its own program."""

import sys
import types
import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dcprox_jax as dc
from dcprox_jax._inputs.users import read_users

H = np.random.default_rng(0).normal(size=(6, 2, 1, 2))
V = np.ones((2, 2, 1))


def test_secrecy_takes_one_number_for_all_antennas():
    h_bob, h_eve = [[-1.16, 2.19], [-0.96, 2.23]], [[-0.06, 0.12], [-0.08, 0.48]]
    assert_allclose(dc.secrecy_capacity(h_bob, h_eve, antenna_power=6).rate, 2.697272324, rtol=1e-8)


def test_levels_in_decibels():
    assert_allclose(dc.from_db([-10, 0, 3]), [0.1, 1, 1.99526231])
    assert_allclose(dc.from_dbm(-90), 1e-12)
    assert dc.from_db(np.float32(10)).dtype == np.float32
    assert_allclose(jax.grad(dc.from_db)(0.0), np.log(10) / 10)


def test_physical_channels_without_their_noise_get_a_warning():
    with pytest.warns(dc.InputWarning, match="-11. dB.*noise="):
        dc.downlink_capacity(1e-6 * H, power=1)
    with pytest.warns(dc.InputWarning, match="noise="):
        dc.weighted_sum_rate(*1e-6 * H[0], power=1)


@pytest.mark.parametrize(
    ("h", "options"),
    [
        (1e-6 * H, {"power": 1, "noise": 1e-12}),
        (1e-6 * H, {"power": np.array([[1], [1e12]])}),
        (np.concatenate([1e-9 * H] * 9 + [H]), {"power": 1}),
        (0 * H, {"power": 1}),
        (H, {"power": 0}),
    ],
)
def test_a_low_snr_that_may_be_meant_gets_none(h, options):
    with warnings.catch_warnings(action="error"):
        read_users("downlink", None, {"h": h}, "bits", None, **options)


def test_a_batch_that_is_all_invalid_names_the_argument_and_decibels():
    with pytest.warns(dc.InputWarning, match="no instance is valid.*noise must.*dB"):
        assert np.isnan(dc.precoded_rates(H, V, noise=-94)).all()
    with pytest.raises(ValueError, match=r"noise must.*from_dbm"):
        dc.precoded_rates(H[0], V, noise=-94)
    with warnings.catch_warnings(action="error"):
        dc.precoded_rates(H, V, noise=np.array([-94] * 5 + [1])[:, None])


class Tensor:
    """As PyTorch's, when it is on a GPU, conjugated or needs gradients."""

    def __init__(self, array):
        self.array = array

    def __array__(self, *_, **__):
        raise RuntimeError("cannot be converted")

    def element_size(self):
        return self.array.itemsize

    def numpy(self, force=False):
        return self.array if force else self.__array__()


def test_pytorch_tensors_are_converted_and_keep_their_precision(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", types.SimpleNamespace(Tensor=Tensor))
    h = H[0].astype(np.float32)
    for given in (Tensor(h), list(map(Tensor, h)), [list(map(Tensor, user)) for user in h]):
        link = read_users("downlink", None, {"h": given}, "bits", None, power=Tensor(np.ones(())))
        assert link["h"].dtype == np.float32
        assert_array_equal(link["h"][0], h)


def test_indexing_a_result_selects_along_its_batch_axes():
    found = dc.downlink_capacity(H.reshape(3, 2, 2, 1, 2), power=1)
    assert isinstance(found[1], dc.Capacity)
    assert_array_equal(found[1].precoders, found.precoders[1])
    assert_array_equal(found[..., 1].prices["power"], found.prices["power"][:, 1])
    assert_array_equal(found[2, 1].rates, found.rates[2, 1])
    is_high = found.rate > np.median(found.rate)
    assert_array_equal(found[is_high].rates, found.rates[is_high])
    assert found[~found.converged].rates.shape == (0, 2)
    assert_array_equal(jax.jit(lambda r, i: r[i].rate)(found, 2), found.rate[2])
    with pytest.raises(IndexError):
        found[0, 0, 0]
    with pytest.raises(TypeError, match="one instance"):
        found[0, 0][0]
