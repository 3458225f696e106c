"""The noise variance: applied when plain, asked about when not."""

import numpy as np
import pytest

from tests.files.samples import (
    CAP,
    H1,
    H2,
    PRIVATE,
    assert_channels,
    assert_same,
    batch_last,
    cell,
    channel,
    private,
)

PAIR = {"H1": H1, "H2": H2}
USERS = channel(3, 2, 4)
THREE = {"H": cell([list(USERS)])}


@pytest.mark.parametrize(
    "name",
    [
        "sigma2",
        "N0",
        "n0",
        "no",
        "noise",
        "noise_var",
        "noiseVariance",
        "noise_power",
        "NoisePower",
        "nVar",
        "sigma_sq",
        "sigma_n2",
        "sigma2_n",
        "sigma2_w",
        "P_noise",
        "var_noise",
    ],
)
def test_a_plain_variance_is_applied(load, name):
    assert_same(load("v7", PRIVATE | {name: 4}), private(H1 / 2, H2 / 2))


@pytest.mark.parametrize(
    "form",
    [
        "sigma2_{}",
        "sigma{}_2",
        "sigma{}_sq",
        "N0_{}",
        "N0{}",
        "noise{}",
        "noise_var{}",
        "noise{}_power",
        "noise_ue{}",
    ],
)
def test_each_receiver_may_have_its_own(read, form):
    assert_channels(read("region", PAIR | {form.format(1): 4, form.format(2): 9}), [H1 / 2, H2 / 3])


@pytest.mark.parametrize("form", ["sigma2_{}", "sigma_{}2", "N0{}", "noise_{}", "{}_noise"])
@pytest.mark.parametrize(("bob", "eve"), ["be", ("bob", "eve")])
def test_bob_and_eve_may_have_their_own(read, form, bob, eve):
    variables = {"Hb": H1, "He": H2, form.format(bob): 4, form.format(eve): 9}
    assert_channels(read("secrecy", variables), [H1 / 2, H2 / 3])


@pytest.mark.parametrize(
    "extra",
    [
        {"sigma": 2},
        {"sigma_n": 2},
        {"noise_std": 2},
        {"noise_dBm": -94},
        {"N0_dB": 6},
        {"noise_power": -94},
        {"sigma2": 0},
        {"sigma2": np.nan},
        {"sigma1": 4, "sigma2": 4},
        {"sigma_b": 2, "sigma_e": 2},
        {"noise1": 4},
        {"N0": 4, "sigma2": 2},
        {"N0": 4, "noise1": 4, "noise2": 9},
        {"cfg": {"sigma": 2}},
    ],
    ids=" ".join,
)
def test_anything_less_plain_needs_the_flag(read, extra):
    with pytest.raises(ValueError, match="--noise 1 to apply none"):
        read("region", PAIR | extra)
    assert_channels(read("region", PAIR | extra, noise=1), [H1, H2])
    assert_channels(read("region", PAIR | extra, noise=[4, 9]), [H1 / 2, H2 / 3])


@pytest.mark.parametrize(
    "extra",
    [
        {"sigma": 2, "sigma2": 4},
        {"N0": 4, "sigma2": 4},
        {"cfg": {"N0": 4}},
        {"noise": {"power": 4}},
        {"noise": {"sigma2": 4}},
    ],
    ids=" ".join,
)
def test_a_plain_variance_that_nothing_contradicts_is_enough(read, extra):
    inputs = read("region", PAIR | extra)
    assert_channels(inputs, [H1 / 2, H2 / 2])
    assert inputs.warnings == []


@pytest.mark.parametrize(
    "extra",
    [{"noise": channel(3, 8)}, {"noise_figure": 7}, {"Sigma": CAP}, {"Sigma2": CAP}, {"N0": "0.1"}],
)
def test_what_is_not_a_variance_is_left_out_with_a_warning(read, extra):
    inputs = read("region", PAIR | extra)
    assert_channels(inputs, [H1, H2])
    assert inputs.warnings == [
        f"{next(iter(extra))} is not used, and the noise variance is 1; give it with --noise"
    ]


def test_the_flag_mixes_numbers_and_names(read):
    inputs = read("region", PAIR | {"s": [16, 4], "N0": 7}, noise=["s(2)", 9])
    assert_channels(inputs, [H1 / 2, H2 / 3])
    assert inputs.unused == ["N0"]
    with pytest.raises(ValueError, match="--noise has 3 entries, but there are 2 users"):
        read("region", PAIR, noise=[1, 2, 3])


@pytest.mark.parametrize("noise", [{"N0": [1, 4, 9]}, {"N0_1": 1, "N0_2": 4, "N0_3": 9}])
@pytest.mark.parametrize(
    "choice", [{"users": [3, 2]}, {"names": {"h1": "H{3}", "h2": "H[1]"}}], ids=["users", "var"]
)
def test_noise_follows_the_users_that_are_picked(read, noise, choice):
    assert_channels(read("region", THREE | noise, **choice), [USERS[2] / 3, USERS[1] / 2])


@pytest.mark.parametrize(("kind", "move"), [("npz", np.asarray), ("v7", batch_last)])
def test_noise_may_differ_by_instance_and_by_user(read, kind, move):
    h, noise = channel(2, 5, 3, 4), np.arange(1.0, 11).reshape(2, 5)
    pair = {"H1": move(h[0]), "H2": move(h[1])}
    assert_channels(
        read("region", pair | {"N0": noise[0]}, kind), h / noise[0, :, None, None] ** 0.5
    )
    stored = noise.T if kind == "npz" else noise
    assert_channels(read("region", pair | {"N0": stored}, kind), h / noise[..., None, None] ** 0.5)


def test_a_vector_that_could_mean_two_things_gets_a_warning(read):
    assert "each makes an instance" in read("region", PAIR | {"N0": [1, 2, 3]}).warnings[0]
    h = channel(2, 3, 4)
    inputs = read("region", {"H1": h, "H2": h, "N0": [4, 9]}, "npz", axes="batch rx tx")
    assert_channels(inputs, [h / 2, h / 3])
    assert "one for each user rather than for each instance" in inputs.warnings[0]


def test_a_noise_covariance_whitens_the_channel(read):
    covariance = np.array([[2, 1j], [-1j, 3]])
    h, _, _ = read("downlink", THREE | {"noise": covariance}).numbered("h")
    np.testing.assert_allclose(
        h.conj().T @ h, USERS[0].conj().T @ np.linalg.solve(covariance, USERS[0])
    )


def test_the_uplink_has_one_noise(read):
    assert_channels(read("uplink", THREE | {"N0": 4}), USERS / 2)
    with pytest.raises(ValueError, match="the uplink has one receiver"):
        read("uplink", THREE | {"N0": [1, 2, 3]})


def test_tiny_channels_are_scaled_before_they_are_rounded_to_single_precision(read):
    inputs = read("region", {"H1": 1e-25 * H1, "H2": 1e-25 * H2, "N0": 1e-50}, dtype=np.float32)
    np.testing.assert_allclose(inputs.numbered("h")[0], H1, rtol=1e-6)


def test_scalar_sigmas_are_a_problem_only_when_nothing_else_could_be(read):
    sigmas = {"sigma1": 4, "sigma2": 16}
    inputs = read("region", sigmas)
    assert_channels(inputs, [[[0.5]], [[0.25]]])
    assert inputs.warnings == []
    assert "leaves out h, snr" in read("region", sigmas | {"h": 25, "snr": [0, 10]}).warnings[0]
    for others in ({"G1": H1, "G2": H2}, {"sim": PAIR}):
        with pytest.raises(ValueError, match=r"--var h1=NAME.*--noise sigma1,sigma2"):
            read("region", sigmas | others)
    with pytest.raises(ValueError, match="--noise sigma1,sigma2"):
        read("region", sigmas | {"H": cell([[H1, H2]])})
    with pytest.raises(ValueError, match="--noise needs channels"):
        read("region", sigmas, noise=2)
