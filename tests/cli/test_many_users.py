"""The commands downlink, uplink and precode. Those that solve share one shape each."""

import csv
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from dcprox_jax import files
from tests import reference
from tests.cli.rows import row
from tests.files.samples import batch_last, cell, channel

# Three users who do not interfere: at high power, water-filling gives each log₂(level × gain).
GAINS = np.array([1.0, 4.0, 9.0])
APART = np.diag(np.sqrt(GAINS) + 0j)[:, None, :]
H = channel(3, 2, 4)


def water_filled(power):
    return np.log2((np.asarray(power)[..., None] + np.sum(1 / GAINS)) / 3 * GAINS)


def table(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


@pytest.mark.parametrize(
    ("command", "h"), [("downlink", APART), ("uplink", APART.swapaxes(1, 2)), ("precode", APART)]
)
def test_a_sweep_is_solved_tabulated_and_drawn(dcprox, command, h):
    scipy.io.savemat("in.mat", {"H": cell([list(1e-6 * h)]), "N0": 1e-12})
    status, out, err = dcprox(f"{command} in.mat --power-db 10,20 --out out.csv --plot out.svg")
    assert (status, err) == (0, "")
    expected, rows = water_filled([10, 100]), table("out.csv")
    assert [float(r["power_db"]) for r in rows] == [10, 20]
    for name in ("rate", "upper_bound"):
        np.testing.assert_allclose([float(r[name]) for r in rows], expected.sum(1), rtol=1e-7)
    rates = [[float(r[f"rate{k}"]) for k in (1, 2, 3)] for r in rows]
    np.testing.assert_allclose(rates, expected, rtol=1e-3)
    assert float(row(out, "at 20 dB")) == pytest.approx(expected[1].sum(), rel=1e-6)
    assert "mean rate (bits per channel use)" in Path("out.svg").read_text()


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_saved_precoders_come_back_and_can_start_a_search(dcprox, request, suffix):
    np.savez("in.npz", H=APART)
    assert dcprox(f"downlink in.npz --power-db 10,20 --out out.{suffix}")[0] == 0
    saved = files.load_result(f"out.{suffix}")
    received = np.abs(APART @ saved["precoders"])[..., 0, 0] ** 2
    np.testing.assert_allclose(np.log2(1 + received), water_filled([10, 100]), rtol=1e-3)
    assert (saved["order"].shape, saved["prices_power"].shape) == ((2, 3), (2,))

    calls = request.getfixturevalue("calls")
    dcprox(f"precode in.npz --power-db 10,20 --init out.{suffix} --starts 3")
    [(_, settings)] = calls
    np.testing.assert_array_equal(settings["init"], saved["precoders"])
    assert settings["starts"] == 3
    assert "a batch of 3" in dcprox(f"precode in.npz --power-db 0:2 --init out.{suffix}")[2]


def test_an_invalid_instance_is_named_and_the_rest_are_kept(dcprox):
    np.savez("in.npz", H=APART, P=[10, -1])
    status, _, err = dcprox("downlink in.npz --out out.csv")
    assert status == 1
    assert "in instance 1, power must be finite and at least 0" in err
    assert [(r["power"], r["status_name"]) for r in table("out.csv")] == [
        ("10.0", "CONVERGED"),
        ("-1.0", "INVALID_INPUT"),
    ]


@reference.needs_shared
def test_a_reference_case_with_every_limit(dcprox):
    path = reference.SHARED / "reference" / "multiuser" / "downlink_all_limits.npz"
    status, out, _ = dcprox(f'downlink {path} --axes "carrier user rx tx" --unit nats')
    assert status == 0
    assert float(row(out, "rate")) == pytest.approx(float(np.load(path)["value"]), rel=1e-6)


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("downlink", {"power": 5, "antenna_power": [2] * 4, "weights": [3, 2, 1]}),
        ("downlink --limit power --weights alpha", {"power": 5, "weights": [1, 1, 2]}),
        (
            "precode --antenna-power 1,2,3,4 --weights 1",
            {"antenna_power": [1, 2, 3, 4], "weights": [1] * 3},
        ),
        (
            "uplink --user-power 2 --power 3",
            {"power": 3, "user_power": [2] * 3, "weights": [3, 2, 1]},
        ),
        ("uplink --user-power alpha", {"user_power": [1, 1, 2], "weights": [3, 2, 1]}),
        ("downlink --users 3,1 --power 1", {"power": 1, "weights": [1, 3]}),
        ("downlink --users 3,1 --power 1 --weights 4,5", {"power": 1, "weights": [4, 5]}),
    ],
)
def test_limits_and_weights_reach_the_function(dcprox, calls, command, expected):
    np.savez("in.npz", H=H, P=5, antenna_power=2, weights=[3, 2, 1], alpha=[1, 1, 2])
    dcprox(f'{command} in.npz --axes "user rx tx" --unit nats --real --tol 1e-3 --max-steps 7')
    [(_, settings)] = calls
    if command.startswith("precode"):
        expected = expected | {"starts": None, "streams": None, "utility": "sum", "prove": False}
    np.testing.assert_equal(
        settings,
        expected | {"axes": None, "unit": "nats", "real": True, "tol": 1e-3, "max_steps": 7},
    )


def test_a_limit_that_a_flag_displaces_gets_a_warning(dcprox, calls):
    np.savez("in.npz", H=H, antenna_power=2)
    assert "add --var antenna_power=antenna_power" in dcprox("downlink in.npz --power-db 0")[2]
    assert "warning" not in dcprox("downlink in.npz --power 1 --var antenna_power=antenna_power")[2]
    assert ["antenna_power" in settings for _, settings in calls] == [False, True]


@pytest.mark.parametrize(
    ("variables", "flags", "receivers", "limit"),
    [
        ({"G": H[:2], "g_limit": 0.1}, "", H[:2], [0.1, 0.1]),
        ({"G": H[0]}, "--interference 0.1", H[:1], [0.1]),
        ({"F": H[:2]}, "--interference F,0.1,0.2", H[:2], [0.1, 0.2]),
        ({"F": H, "Q": 0.3}, "--interference F[1:,:],Q", H[1:], [0.3, 0.3]),
    ],
)
def test_protected_receivers(dcprox, calls, variables, flags, receivers, limit):
    np.savez("in.npz", H=H, P=1, **variables)
    dcprox(f"downlink in.npz {flags}")
    [(_, settings)] = calls
    np.testing.assert_array_equal(settings["interference"][0], receivers)
    np.testing.assert_array_equal(settings["interference"][1], limit)


def test_carriers_share_the_power(dcprox, calls):
    h = np.ones((3, 2, 4, 10), complex)
    np.save("in.npy", h)
    out = dcprox("downlink in.npy --axes deepmimo --power 100 --noise 1,1,1")[1]
    [((users,), settings)] = calls
    assert (np.shape(users), settings["axes"]) == ((3, 10, 2, 4), "... carrier user rx tx")
    understood = [row(out, label) for label in ("users", "carriers", "instances", "mean SNR")]
    assert understood == ["3", "10, which share the power", "1", "10.0 dB"]


@pytest.mark.parametrize("stored", [batch_last, lambda v: cell([list(v)])])
def test_a_start_may_be_a_variable_in_matlabs_layout(dcprox, calls, stored):
    start = channel(3, 4, 2)
    scipy.io.savemat("in.mat", {"H": cell([list(H)]), "P": 1, "V": stored(start)})
    dcprox("precode in.mat --init V")
    [(_, settings)] = calls
    np.testing.assert_array_equal(settings["init"], start)


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("downlink in.npz", "no power P"),
        ("downlink in.npz --power 1 --plot out.png", "as in --power-db 0:5:30"),
        ("downlink in.npz --power 1 --weights 1,2", "must have length 3"),
        ("downlink in.npz --power 1 --antenna-power 1,2", "number of transmit antennas"),
        ("downlink in.npz --power 1 --interference G", "as in --interference G,0.1"),
        ("downlink in.npz --power 1 --var init=G", "--var init does not apply"),
        ("precode in.npz --power 1 --init G", "precoders are batch × user × tx × streams"),
        ("precode in.npz --power 1 --init in.npz", "not a saved result"),
    ],
)
def test_bad_input_is_refused_before_solving(dcprox, calls, command, cause):
    np.savez("in.npz", H=H, G=H[0])
    status, _, err = dcprox(command)
    assert (status, calls) == (2, [])
    assert cause in err
