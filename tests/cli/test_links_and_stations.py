"""The commands power-control, least-power and baseline, and several stations in any command."""

import csv
import errno
import io
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from dcprox_jax import files
from dcprox_jax.cli import _summary
from tests.cli.rows import row
from tests.files.samples import cell, channel

GAINS = np.random.default_rng(0).exponential(size=(5, 3, 3))
NETWORK = channel(3, 2, 1, 2)  # user, station, rx, tx
JOINED = NETWORK.swapaxes(1, 2).reshape(3, 1, 4)
SERVING = np.array([[1, 0], [0, 1], [0, 1]], bool)
BY_STATION = '--axes "user bs rx tx" --stations bs'
# Two users, each of which hears one station, with the power gains 1 and 4.
APART = np.diag([1 + 0j, 2])[:, None]


def save(name, **variables):
    scipy.io.savemat(name, variables) if name.endswith(".mat") else np.savez(name, **variables)


@pytest.fixture
def read(dcprox, calls):
    """The arguments that a command passes on, and what it warns of."""

    def run(command, **variables):
        save(command.split()[1], **variables)
        status, _, err = dcprox(command)
        assert status == 130, err
        (first, *_), keywords = calls[-1]
        return np.asarray(first), keywords, err.removesuffix("dcprox: interrupted\n")

    return run


@pytest.mark.parametrize("suffix", ["npz", "mat", "csv"])
def test_power_control_is_saved_whole(dcprox, suffix):
    save("in.mat", G=1e-9 * np.dstack([np.diag([1, 4])] * 3), N0=1e-9, user_power=3)
    status, out, err = dcprox(f"power-control in.mat --utility max-min --out out.{suffix}")
    assert (status, err) == (0, "")
    assert (row(out, "powers"), row(out, "mean SNR")) == ("mean 3, 0.75", "8.8 dB")
    if suffix == "csv":
        first = next(csv.DictReader(Path("out.csv").read_text().splitlines()))
        assert_allclose([float(first[k]) for k in ("rate", "power1", "power2")], [2, 3, 0.75])
        return
    saved = files.load_result(f"out.{suffix}")
    assert_allclose(saved["powers"], [[3, 0.75]] * 3)
    assert_allclose(saved["prices_user_power"], [[0.25 / np.log(2), 0]] * 3)


def test_gains_are_read_in_each_layout_with_each_receivers_noise(read):
    noise, limits = np.array([1, 2, 4]), np.arange(15).reshape(5, 3)
    layouts = {
        "in.npz": {"gain": GAINS, "user_power": limits},
        "in.mat": {"sim": {"G": GAINS.transpose(1, 2, 0), "user_power": limits.T}},
        'in.npz --axes "tx draw rx"': {"gains": GAINS.transpose(2, 0, 1), "user_power": limits},
    }
    for words, variables in layouts.items():
        gain, keywords, warnings = read(f"power-control {words}", noise=noise, **variables)
        assert_allclose(gain, GAINS / noise[:, None])
        assert_array_equal(keywords["user_power"], limits)
        assert (keywords["real"], warnings) == (False, "")


def test_a_power_called_p_could_be_each_links(read):
    assert "taken as the total" in read("power-control in.npz", G=GAINS, P=1)[2]
    _, keywords, warnings = read("power-control in.npz --user-power P", G=GAINS, P=1)
    assert (keywords["user_power"].tolist(), "power" in keywords, warnings) == ([1] * 3, False, "")


@pytest.mark.parametrize(
    ("words", "h"),
    [
        (f"in.npz {BY_STATION}", NETWORK),
        ('in.mat --axes "rx tx user AP" --stations AP', NETWORK.transpose(2, 3, 0, 1)),
        (f"in.mat {BY_STATION}", cell([list(user) for user in NETWORK])),
        ("in.npz --stations 2,2", JOINED),
        ("in.npz --stations counts", JOINED),
        ("in.npz --axes sionna", NETWORK.swapaxes(1, 2)[..., None, None]),
    ],
)
def test_stations_are_read_in_each_layout(read, words, h):
    others = {"station_power": [1, 2], "serving": SERVING, "counts": [2, 2]}
    users, keywords, warnings = read(f"precode {words} --streams 1", H=h, **others)
    assert_array_equal(users.reshape(JOINED.shape), JOINED)
    assert (keywords["stations"], keywords["streams"], warnings) == ([2, 2], 1, "")
    assert_array_equal(keywords["station_power"], [1, 2])
    assert_array_equal(keywords["serving"], SERVING, strict=True)


@pytest.mark.parametrize(
    ("flags", "serving", "expected"),
    [
        ("", [0, 1, 1], SERVING),
        ("", [1, 2, 2], SERVING),
        ("", 1.0 * SERVING, SERVING),
        ("", [SERVING, ~SERVING] * 2, [SERVING, ~SERVING] * 2),
        ("--serving 2,1,1", SERVING, ~SERVING),
        ("--users 3,1", SERVING, SERVING[[2, 0]]),
        ("--users 3,1", [1, 2, 2], SERVING[[2, 0]]),
    ],
)
def test_serving_is_a_table_or_each_users_station(read, flags, serving, expected):
    command = f"least-power in.npz {BY_STATION} --sinr-db 10 --streams 1,2 {flags}"
    _, keywords, warnings = read(command, H=NETWORK, serving=serving)
    assert_array_equal(keywords["serving"], expected)
    assert_allclose(keywords["sinr"], 10)
    assert keywords["streams"] == [1, 2]
    assert warnings == ""


@pytest.mark.parametrize(("name", "first"), [("in.npz", 0), ("in.mat", 1)])
def test_stations_that_could_count_from_0_or_1_get_a_warning(read, name, first):
    _, keywords, warnings = read(f"precode {name} {BY_STATION}", H=NETWORK, serving=[1] * 3, P=1)
    assert keywords["serving"][:, 1 - first].all()
    assert f"counted from {first}" in warnings


def test_without_stations_a_file_keeps_its_meaning(read):
    h, others = JOINED[:, :, None, :, None, None], {"station_power": 1, "serving": SERVING}
    for words, stored in (("", JOINED), ("--axes sionna", h)):
        _, keywords, warnings = read(f"precode in.npz {words}", H=stored, P=1, **others)
        assert not keywords.keys() & {"stations", *others}
        assert all(f"{name} is not used without --stations" in warnings for name in others)


@pytest.mark.parametrize(
    ("command", "variables", "complaint"),
    [
        ("power-control --power 1", {"H": GAINS}, "no variable gain or gains or G"),
        ("power-control --power 1", {"G": 1j * GAINS}, "G is complex"),
        ("power-control --power 1", {"G": -GAINS[0]}, "at least 0: it holds power gains"),
        ("power-control --power 1", {"G": GAINS[0, 1:]}, "must be square"),
        ("power-control --power 1", {"G": GAINS[:3]}, "the first axis or the last"),
        ('power-control --power 1 --axes "carrier rx tx"', {"G": GAINS}, "must name rx, tx and"),
        ("power-control", {"G": GAINS}, "give --user-power for each link"),
        ("least-power", {"H": JOINED}, "no sinr or rates"),
        ("least-power", {"H": JOINED, "sinr": 1, "rates": 1}, "both sinr and rates"),
        ("least-power --sinr-db 0:5:10", {"H": JOINED}, "expected a finite number"),
        ("baseline --power 1", {"H": JOINED}, "required: --scheme"),
        ("downlink --station-power 1", {"H": JOINED}, "station_power needs --stations"),
        ("downlink", {"H": JOINED, "station_power": 1}, "station_power needs --stations"),
        ("downlink --power 1 --stations 3,3", {"H": JOINED}, "add up to the 4 transmit"),
        ("downlink --power 1 --stations bs", {"H": JOINED}, "neither a variable nor a word"),
        (f"downlink --station-power 1,2,3 {BY_STATION}", {"H": NETWORK}, "must have length 2"),
        (f"precode --power 1 {BY_STATION}", {"H": NETWORK, "serving": SERVING.T}, "is 3×2"),
        (f"precode --power 1 {BY_STATION} --serving 0,1,1", {"H": NETWORK}, "from 1 to 2"),
    ],
)
def test_what_cannot_be_read_is_named(dcprox, command, variables, complaint):
    save("in.npz", **variables)
    status, _, err = dcprox(f"{command} in.npz")
    assert status == 2
    assert complaint in err


@pytest.mark.parametrize(
    ("command", "rates"),
    [
        ("downlink", [2, 4]),
        ("baseline --scheme zf", [2, np.log2(13)]),
        ("precode --utility max-min", [2, 2]),
    ],
)
def test_each_station_keeps_to_its_limit(dcprox, command, rates):
    save("in.npz", H=APART, station_power=[3, 3.75])
    status, out, err = dcprox(f"{command} in.npz --stations 1,1 --out out.mat")
    assert (status, err) == (0, "")
    assert row(out, "stations") == "2, of 1 antennas; all serving every user"
    saved = files.load_result("out.mat")
    assert_allclose(saved["rates"], rates, rtol=1e-6)
    assert saved["upper_bound"] >= saved["rate"]


def test_least_power_reports_the_instances_that_are_infeasible(dcprox):
    save("in.npz", H=APART, sinr=[[4, 4], [40, 4]], antenna_power=10)
    status, out, err = dcprox("least-power in.npz --batch-axis first --out out.csv")
    assert (status, row(out, "total power")) == (1, "5")
    assert "instance 1 (counting from 0): infeasible" in err
    rows = list(csv.DictReader(Path("out.csv").read_text().splitlines()))
    assert_allclose([float(r["power"]) for r in rows], [5, np.inf], rtol=1e-7)
    dcprox("least-power in.npz --batch-axis first --out out.mat")
    assert_allclose(
        abs(files.load_result("out.mat")["precoders"][0, ..., 0]), [[2, 0], [0, 1]], atol=1e-7
    )


@pytest.mark.parametrize("code", [errno.EPIPE, errno.EINVAL, errno.ENOSPC])
def test_only_a_closed_pipe_is_no_error(monkeypatch, code):
    class Failing(io.TextIOWrapper):
        def write(self, text):
            raise OSError(code, "failed")

    with Failing(Path("out.txt").open("wb")) as stream, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", stream)
        if code == errno.ENOSPC:
            with pytest.raises(OSError, match="failed"):
                _summary.show([("label", "text")])
        else:
            _summary.show([("label", "text")])
