"""How the many-user functions read `axes`, and when they warn. Nothing here compiles a solver."""

import re
import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import dcprox_jax as dc
from dcprox_jax._inputs.users import read_users

pytestmark = pytest.mark.filterwarnings("error::dcprox_jax.InputWarning")

# Batch, carrier, user, rx, tx. No two axes have one length, so any mix-up shows.
H = np.random.default_rng(0).normal(size=(5, 6, 3, 2, 4, 2)) @ [1, 1j]
CFR = H[0].transpose(1, 2, 3, 0)[:, :, None, :, None]  # user, rx, station, tx, symbol, carrier


def read(h, axes, link="downlink", name="h", **matrices):
    return read_users(link, axes, {"h": h, **matrices}, "bits", None)[name]


def test_deepmimo_has_the_users_antennas_second_in_both_directions():
    stored = H[0].transpose(1, 2, 3, 0)
    assert_array_equal(read(stored, "deepmimo"), H[0])
    assert_array_equal(read(stored, "deepmimo", "uplink"), H[0].mT)


def test_a_deepmimo_grid_is_not_taken_for_users_in_silence():
    grid = np.ones((20_000, 1, 4, 1))
    with pytest.raises(ValueError, match=r'positions.*\[h\] with axes="position rx tx carrier"'):
        read(grid, "deepmimo")
    with pytest.warns(dc.InputWarning, match='"position tx rx carrier"'):
        assert read(grid[:100], "deepmimo", "uplink").shape == (1, 100, 4, 1)
    assert read([grid], "position rx tx carrier").shape == (20_000, 1, 1, 1, 4)
    assert read(grid, "user rx tx carrier").shape == (1, 20_000, 1, 4)


def test_sionna_rt_is_read_as_an_array_or_as_a_pair():
    assert_array_equal(read(CFR, "sionna"), H[:1])
    assert_array_equal(read((CFR.real, CFR.imag), "sionna"), H[:1])
    assert_array_equal(jax.jit(lambda *pair: read(pair, "sionna"))(CFR.real, CFR.imag), H[:1])
    assert_array_equal(read(CFR.swapaxes(0, 2), "sionna", "uplink"), H[:1])
    assert read((CFR.real.astype("f4"), CFR.imag.astype("f4")), "sionna").dtype == np.complex64


@pytest.mark.parametrize(
    ("h", "axes", "words"),
    [
        ([CFR.real, CFR.imag], "sionna", r"pass tuple\(h\)"),
        (np.stack([CFR.real, CFR.imag]), "sionna", "pass one complex array"),
        (np.stack([H.real, H.imag], -1), "... user rx tx reim", "pass one complex array"),
    ],
)
def test_parts_that_stay_apart_get_a_warning(h, axes, words):
    with pytest.warns(dc.InputWarning) as caught:
        assert not np.iscomplexobj(read(h, axes))
    assert re.search(words, str(caught[0].message))


@pytest.mark.parametrize(
    ("axes", "role"),
    [
        *((f"{w} user rx tx", "carrier") for w in ("subcarrier", "carriers", "n_sc", "carier")),
        *((f"batch user {w} tx", "rx") for w in ("rx_ant", "num_rx_ant", "Nr")),
        ("tx_ant user rx tx", "tx"),
    ],
)
def test_a_word_that_resembles_a_role_stays_a_batch_axis_and_warns(axes, role):
    with pytest.warns(dc.InputWarning, match=f'did you mean "{role}"') as caught:
        found = read(H[0], axes)
    assert len(caught) == 1
    assert found.shape[:-3] == ((6, 2, 1) if role == "rx" else (6, 1))


@pytest.mark.parametrize("word", ["snr", "draw", "drops", "time", "slot", "symbol", "n", "run"])
def test_ordinary_batch_words_get_no_warning(word):
    assert read(H[:, 0, :, 0], f"{word} user tx").shape == (5, 1, 3, 1, 4)


def test_the_warning_points_to_the_callers_line():
    with (
        pytest.warns(dc.InputWarning, match='"user"') as caught,
        pytest.raises(ValueError, match="user"),
    ):
        dc.downlink_capacity(H[0, 0], power=1, axes="users rx tx")
    assert caught[0].filename == __file__


@pytest.mark.parametrize(("draws", "axes"), [(H[:, 0], "draw user rx tx"), ([CFR] * 5, "sionna")])
def test_a_list_of_draws_stays_a_list_of_users_and_warns(draws, axes):
    with pytest.warns(dc.InputWarning, match=r"read as users.*np.stack\(h\)"):
        assert read(list(draws), axes).shape[-3] == 5
    assert read(np.stack(draws), axes).shape[-3] == 3


@pytest.mark.parametrize("axes", [None, "draw rx tx", "user draw rx tx", "... user rx tx"])
def test_a_list_of_users_gets_no_warning(axes):
    assert_array_equal(read(list(H[:, 0].swapaxes(0, 1)), axes), H[:, :1])


@pytest.mark.parametrize("h", [H[0, 0, :, 0], H[:, 0, :, 0], H[:3, 0, :, 0, :3]])
def test_a_pseudo_inverse_is_told_how_to_gain_a_streams_axis(h):
    precoders = np.linalg.pinv(h)
    # The last case fits by chance, as three streams for each of three users, so it only warns.
    with warnings.catch_warnings(action="error"), pytest.raises((ValueError, dc.InputWarning)) as e:
        dc.precoded_rates(h, precoders, axes="... user tx")
    advice = re.search(r"streams axis is missing.*pinv\(h\) has, pass (.*?);", str(e.value))[1]
    mended = read(h, "... user tx", name="precoders", precoders=eval(advice))
    gains = np.einsum("...kn,...jn->...kj", h, mended[..., 0, :, :, 0])
    assert np.allclose(gains, np.eye(3))
