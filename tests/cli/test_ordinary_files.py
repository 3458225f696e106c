"""Files as users hold them. A few shapes are solved; for the rest, the solver's input is seen."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from dcprox_jax import files
from tests.cli.rows import row

INPUTS = Path(__file__).parents[1] / "data" / "inputs"


@pytest.fixture(autouse=True)
def _inputs(isolated, tmp_path):
    shutil.copytree(INPUTS, tmp_path, dirs_exist_ok=True)


def stored(name):
    return scipy.io.loadmat(name) if name.endswith(".mat") else dict(np.load(name))


@pytest.mark.parametrize(
    ("arguments", "noise"),
    [
        ("ref.mat", "variance 1, since none is given"),
        ("noise_sigma2.mat", "variance 1e-10 (sigma2), applied"),
        ("noise_N0.mat", "variance 0.1 (N0), applied"),
        ("noise_N0.mat --noise 1 --power 10", "variance 1 (--noise)"),
        ("ref.mat --noise 0.1,0.1 --power 1", "variance 0.1 (--noise), applied"),
        ("noise_sigma12.mat --noise sigma1,sigma2", "variances 0.1 (sigma1), 0.1 (sigma2)"),
        ("reim_half.mat", "variance 1"),
        ("struct.mat", "variance 1"),
        ("struct.mat --var h1=chan.H2 --var h2=chan.H1", "variance 1"),
        ("plain.h5", "variance 1"),
        ("complex_strings.json", "variance 1"),
        ("precoder_P.mat --var power=Pt", "variance 1"),
        ("three_users.mat --users 2,1", "variance 1"),
    ],
)
def test_one_system_has_one_sum_rate_however_it_is_stored(dcprox, arguments, noise):
    status, out, err = dcprox(f"region {arguments} --points 8")
    assert (status, err) == (0, "")
    assert float(row(out, "max R1+R2")) == pytest.approx(6.506, abs=5e-4)
    assert row(out, "noise").startswith(noise)
    assert row(out, "mean SNR") == "9.3 dB"


def test_the_noise_of_bob_and_eve_is_applied(dcprox):
    status, out, _ = dcprox("secrecy noise_wiretap.mat")
    assert status == 0
    assert float(row(out, "rate")) == pytest.approx(0.451, abs=5e-4)


def last_axes_first(a, count):
    return np.moveaxis(a, range(-count, 0), range(count))


@pytest.mark.parametrize(
    ("arguments", "expected", "antennas", "instances"),
    [
        (
            'reim_last.npz --axes "batch rx tx reim"',
            lambda v: v["H1"][..., 0] + 1j * v["H1"][..., 1],
            "2×2",
            "50",
        ),
        (
            'user_rx_tx_carrier.npz --axes "user rx tx carrier"',
            lambda v: np.moveaxis(v["H1"], -1, 1),
            "2×4",
            "320 (20×16)",
        ),
        ('miso_orth_columns.mat --axes "tx rx"', lambda v: v["h1"].T, "1×2", "1"),
        ('miso_batch.npz --axes "batch tx"', lambda v: v["h1"][:, None], "1×2", "200"),
        (
            'user_axis.mat --axes "rx tx user batch"',
            lambda v: last_axes_first(v["H"][:, :, 0], 1),
            "2×2",
            "50",
        ),
        ("wmmse_cell.mat", lambda v: v["H"][0, 0], "2×2", "1"),
        ("wmmse_cell.mat --var h1=H{2} --var h2=H{1}", lambda v: v["H"][1, 0], "2×2", "1"),
        (
            'cell_of_3d.mat --axes "rx tx batch"',
            lambda v: [last_axes_first(a, 1) for a in v["H1"].flat],
            "2×2",
            "24 (3×8)",
        ),
    ],
)
def test_the_solver_gets_the_channels_that_were_meant(
    dcprox, calls, arguments, expected, antennas, instances
):
    _, out, err = dcprox(f"region {arguments}")
    [((h1, _), _)] = calls
    np.testing.assert_array_equal(h1, expected(stored(arguments.split()[0])))
    assert [row(out, "users")[0], row(out, "antennas"), row(out, "instances")] == [
        "2",
        f"{antennas} (receive × transmit)",
        instances,
    ]
    assert "warning" not in err


@pytest.mark.parametrize(
    ("arguments", "shape", "words"),
    [
        ("reim_last.npz", (50, 2, 2, 2), ['--axes "batch rx tx reim"']),
        ("user_rx_tx_carrier.npz", (20, 2, 4, 16), ['--axes "batch rx tx carrier"']),
        ("miso_orth_columns.mat", (2, 1), ['--axes "tx rx"']),
        ("miso_batch.npz", (200, 2), ['--axes "batch tx"']),
        ("user_axis.mat", (50, 2, 2), ['read as "rx tx user batch"']),
        ("plain.npy --power 10", (50, 2, 2), ['read as "batch user rx tx"']),
        ("cell_of_3d.mat", (3, 8, 2, 2), ['--axes "rx tx batch"']),
        ("precoder_P.mat", (2, 2), ["--var power=NAME", "--power"]),
        ("three_users.mat", (2, 2), ["H3", "dcprox downlink"]),
        ("ref.mat --var h1=H1 --var h2=H1", (2, 2), ["H1 is given for both receivers"]),
        ("noise_sigma2.mat --noise 1", (2, 2), ["SNR is -90.7 dB", "--noise"]),
        ("ref.mat --power-db 0,110", (2, 2), ["SNR is 109.3 dB"]),
    ],
)
def test_a_guess_gets_a_warning_even_when_quiet(dcprox, calls, arguments, shape, words):
    _, out, err = dcprox(f"region {arguments} -q")
    [((h1, _), _)] = calls
    [warning] = [line for line in err.splitlines() if line.startswith("dcprox: warning: ")]
    assert (h1.shape, out) == (shape, "")
    assert [word for word in words if word not in warning] == []


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("noise_sigma12.mat", ["--noise sigma1,sigma2"]),
        ("noise_sigma12.mat --receivers channels", ["--noise sigma1,sigma2"]),
        ("sigma12_other_channels.mat", ["G1, G2", "--var", "--noise"]),
        ("snr_vector50.mat", ["--power-db"]),
        ("snr_vector50.mat --power 1,10,100", ["--power-db"]),
        ("deep40.json --power 10", ["limit of 16"]),
    ],
)
def test_a_refusal_is_one_line_with_the_remedy(dcprox, calls, arguments, words):
    status, _, err = dcprox(f"region {arguments}")
    assert (status, calls, err.count("\n")) == (2, [], 1)
    assert [word for word in words if word not in err] == []


def test_every_scalar_that_is_used_is_printed(dcprox, calls):
    out = dcprox("solve wavelength.mat --power 10")[1]
    assert (row(out, "lam"), row(out, "power")) == ("3 (lambda)", "10 (--power)")
    out = dcprox("solve pathloss_alpha_beta.mat --lam 1.5")[1]
    assert (row(out, "alpha"), row(out, "beta")) == ("3.5 (alpha)", "0.001 (beta)")
    assert "common message" in row(out, "problem")
    assert "--problem private" in row(out, "chosen")


def test_a_sweep_is_the_first_axis_and_a_column(dcprox):
    command = "secrecy noise_wiretap.mat --power-db -10:10:10 --out"
    status, out, _ = dcprox(f"{command} out.csv")
    table = np.genfromtxt("out.csv", delimiter=",", names=True)
    assert status == 0
    assert (table["power_db"].tolist(), table["power"].tolist()) == ([-10, 0, 10], [0.1, 1, 10])
    assert table["rate"][1] == pytest.approx(0.451, abs=5e-4)
    assert float(row(out, "at 0 dB")) == pytest.approx(0.451, abs=5e-4)
    assert row(out, "mean SNR") == "-0.7 to 19.3 dB"
    dcprox(f"{command} out.mat")
    saved = files.load_result("out.mat")
    assert saved["power_db"].tolist() == [-10, 0, 10]
    np.testing.assert_allclose(saved["rate"], table["rate"], rtol=1e-6)


@pytest.mark.parametrize(
    ("text", "levels"),
    [
        ("7", [7]),
        ("-3,0,3", [-3, 0, 3]),
        ("0:0.1:0.3", [0, 0.1, 0.2, 0.3]),
        ("20:-10:-5", [20, 10, 0]),
        ("0:2", [0, 1, 2]),
        ("'[0 5 10:10:20]'", [0, 5, 10, 20]),
    ],
)
def test_powers_in_db_cross_with_the_batch(dcprox, calls, text, levels):
    dcprox(f"region snr_vector50.mat --power-db {text}")
    [((h1, _), settings)] = calls
    assert (h1.shape, settings["power"].shape) == ((50, 2, 2), (len(levels), 1))
    np.testing.assert_allclose(10 * np.log10(settings["power"][:, 0]), levels, atol=1e-12)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--power-db 0:30:5", "the order is start:step:stop"),
        ("--power-db 10:1:0", "is empty"),
        ("--power-db 0:0:10", "is empty"),
        ("--power-db 0:1e-9:10", "over the limit of 10,000 values"),
        ("--power-db 1000", "within ±300 dB"),
        ("--power-db 0 --power 1", "not allowed with"),
        ("--noise -94", "at least 0"),
        ("--noise 0", "a noise variance is positive"),
        ("--noise N1", "no variable N1"),
        ("--users 1,x", "expected a whole number"),
    ],
)
def test_a_wrong_flag_is_explained(dcprox, calls, flags, cause):
    status, _, err = dcprox(f"region ref.mat {flags}")
    assert (status, calls) == (2, [])
    assert cause in err
