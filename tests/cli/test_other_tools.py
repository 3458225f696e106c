"""Files as other tools write them, and the advice that the command gives about them."""

import re
import shlex
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

import dcprox_jax as dc
from tests.cli.rows import row
from tests.files.samples import channel

INPUTS = Path(__file__).parents[1] / "data" / "inputs"
STACKED = "uplink mac_stacked_antennas.mat --user-power Eu --weights theta"


@pytest.fixture(autouse=True)
def _inputs(isolated, tmp_path):
    shutil.copytree(INPUTS, tmp_path, dirs_exist_ok=True)


def offers(err):
    return re.findall(r'--(?:axes|var) "[^"]*"(?: --user-antennas \w+)?', err)


def channels(calls):
    (users, *_), _ = calls.pop()
    return users


@pytest.mark.parametrize("command", ["downlink", "region"])
def test_columns_that_may_be_draws_keep_their_reading_and_warn(dcprox, calls, command):
    command += " miso_columns_are_draws.mat --power 10"
    _, out, err = dcprox(command)
    assert row(out, "antennas").startswith("2×20")
    assert offers(err) == ['--axes "tx draw"', '--axes "rx tx"']
    for offer, instances in zip(offers(err), ["20", "1"], strict=True):
        _, out, err = dcprox(f"{command} {offer}")
        assert (row(out, "instances"), "warning" in err) == (instances, False)


def test_amplitudes_in_db_get_a_warning_and_a_real_channel_does_not(dcprox, calls):
    flags = '--power 30 --axes "packet carrier rx tx"'
    assert "amplitudes in dB, with no phases" in dcprox(f"downlink csi_amplitude_db.npz {flags}")[2]
    np.save("real.npy", 20 * channel(5, 30, 3, 2).real)
    assert "warning" not in dcprox(f"downlink real.npy {flags}")[2]
    assert len(calls) == 2


def test_cells_of_several_sizes_are_listed_with_a_selection_that_works(dcprox, calls):
    command = 'downlink csi_mixed_tx.mat --power 30 --axes "packet tx rx carrier"'
    status, _, err = dcprox(f"{command} --var h=csi_scaled")
    assert status == 2
    assert "{1:2} are 1×3×30, {3:4} are 2×3×30, {5:6} are 3×3×30" in err
    dcprox(f"{command} {offers(err)[0]}")
    cells = scipy.io.loadmat("csi_mixed_tx.mat")["csi_scaled"]
    assert_array_equal(channels(calls), [[cell.T for cell in cells[:2, 0]]])


def test_sionna_rt_is_read_whole_or_in_parts(dcprox, calls):
    cfr = np.load("sionna_rt_cfr.npy")
    np.save("parts.npy", (cfr.real, cfr.imag))
    scipy.io.savemat("cfr.mat", {"H": cfr})
    [offer] = offers(dcprox("downlink parts.npy --power 1e10 --axes sionna")[2])
    for file in ("sionna_rt_cfr.npy --axes sionna", "cfr.mat --axes sionna", f"parts.npy {offer}"):
        assert "warning" not in dcprox(f"downlink {file} --power 1e10")[2]
        assert_array_equal(channels(calls), cfr[:, :, 0].transpose(0, 3, 4, 1, 2))


def test_six_axes_that_matlab_may_have_cut_from_seven_keep_that_reading(dcprox, calls):
    scipy.io.savemat("in.mat", {"H": channel(5, 3, 1, 1, 4, 2)})
    _, out, err = dcprox("downlink in.mat --power 1 --axes sionna")
    assert row(out, "users") == "3"
    assert row(dcprox(f"downlink in.mat --power 1 {offers(err)[0]}")[1], "users") == "5"


def test_a_deepmimo_grid_is_positions(dcprox, calls):
    command = "downlink deepmimo_grid_of_users.npz --power 1 --noise 1e-12"
    status, _, err = dcprox(f"{command} --axes deepmimo")
    assert (status, offers(err)) == (2, ['--axes "position rx tx carrier"'])
    assert "positions on a grid, not simultaneous users" in err
    out = dcprox(f"{command} {offers(err)[0]}")[1]
    assert (row(out, "users"), row(out, "instances")) == ("1", "30,000")


def test_deepmimos_station_receives_in_the_uplink(dcprox, calls):
    np.save("in.npy", h := channel(3, 2, 4, 5))
    dcprox("uplink in.npy --axes deepmimo --power 1")
    assert_array_equal(channels(calls), h.transpose(0, 3, 2, 1))


def test_stacked_antennas_are_divided_as_offered(dcprox):
    status, _, err = dcprox(STACKED)
    assert status == 2
    out = dcprox(f"{STACKED} {offers(err)[0]}")[1]
    assert float(row(out, "rate")) == pytest.approx(22.56217, abs=1e-5)


def test_a_downlinks_users_are_stacked_in_rows(dcprox, calls):
    np.save("in.npy", h := channel(3, 4))
    dcprox("downlink in.npy --power 1 --user-antennas 1,2")
    np.testing.assert_equal(channels(calls), [h[:1], h[1:]])


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ('--axes "rx tx carrier" --user-antennas 2,2', "add up to the 5 tx antennas"),
        ('--axes "rx tx carrier" --user-antennas 2.5,2.5', "whole numbers"),
        ('--axes "rx tx user" --user-antennas 2,3', "leave user out of --axes"),
        ("--user-antennas 2,3", '--axes "rx tx carrier"'),
    ],
)
def test_antenna_counts_that_do_not_fit_are_refused(dcprox, flags, cause):
    status, _, err = dcprox(f"{STACKED} {flags}")
    assert status == 2
    assert cause in err


@pytest.mark.parametrize("command", ["downlink", "uplink", "region"])
@pytest.mark.parametrize("others", [{}, {"weights": [1, 2, 3]}, {"antenna_power": [1, 2, 3, 4]}])
@pytest.mark.parametrize(
    "shape", [(1, 1, 40), (3, 4), (4, 3), (1, 1, 1, 4), (5, 2, 3, 4), (2,) * 7]
)
def test_every_offer_fits_and_no_two_read_alike(dcprox, calls, command, others, shape):
    scipy.io.savemat("in.mat", {"H": channel(*shape), "P": 1} | others)
    calls.clear()
    err = dcprox(f"{command} in.mat")[2]
    readings = []
    for offer in offers(err.partition("do not fit")[0]):
        calls.clear()
        out = dcprox(f"{command} in.mat {offer}")[1]
        assert calls, offer
        sizes = [
            row(out, label).split()[0].rstrip(",") for label in ("users", "antennas", "carriers")
        ]
        readings.append((*sizes, np.ravel(calls[0][0]).tobytes()))
    assert len(set(readings)) == len(readings)


@pytest.mark.parametrize("axes", ["batch rx tx", "rx tx batch"])
def test_axes_settle_where_a_cube_of_caps_has_its_batch(dcprox, calls, axes):
    h, caps = channel(2, 2, 2), np.array([np.eye(2), [[2, 1], [1, 3]]])
    order = (0, 1, 2) if axes.startswith("batch") else (1, 2, 0)
    np.savez("in.npz", H1=h.transpose(order), H2=h.transpose(order), C=caps.transpose(order))
    dcprox(f'region in.npz --axes "{axes}"')
    [((h1, _), settings)] = calls
    np.testing.assert_equal((h1, settings["cap"]), (h, caps))


def test_a_version_3_header_is_read():
    with open("in.npy", "wb") as stream:
        np.lib.format.write_array(stream, h := channel(2, 3), version=(3, 0))
    assert_array_equal(dc.files.load_variables("in.npy")["H"], h)


@pytest.mark.parametrize(
    "links",
    [{"H": "/run/H"}, {"run/channel": "H"}, {"latest": "run"}, {"a": "run", "H": "a/H", "up": "/"}],
)
def test_soft_links_are_followed_and_hide_nothing(dcprox, calls, links):
    with h5py.File("in.h5", "w") as file:
        file["run/H"], file["run/P"] = (h := channel(3, 2, 4)), 5
        file["run"].attrs["N0"] = 4
        for name, target in links.items():
            file[name] = h5py.SoftLink(target)
    dcprox("downlink in.h5")
    assert calls[0][1]["power"] == 5
    assert_allclose(channels(calls), h / 2)
    name = next(name for name in links if name != "a")
    name += "/H" * (name == "latest")
    assert_array_equal(dc.files.load_variables("in.h5", name)[name], h)


@pytest.mark.parametrize("target", ["/absent", "/H", "/outside", "/outside/H"])
def test_a_link_that_leaves_the_file_or_leads_nowhere_is_named(dcprox, target):
    with h5py.File("in.h5", "w") as file:
        file["H"], file["outside"] = h5py.SoftLink(target), h5py.ExternalLink("plain.h5", "/")
    status, _, err = dcprox("downlink in.h5 --power 1")
    assert status == 2
    assert "H: it holds a link that is broken or leads to another file" in err


def test_a_warning_is_shown_once_in_the_commands_own_form(dcprox, monkeypatch):
    def warn_twice(*_, **__):
        for _ in range(2):
            warnings.warn("odd input", dc.InputWarning, stacklevel=1)
        raise ValueError("stop")

    monkeypatch.setattr(dc, "downlink_capacity", warn_twice)
    np.save("in.npy", channel(5, 3, 4))
    lines = dcprox('downlink in.npy --power 1 --axes "subcarrier user tx"')[2].splitlines()
    assert re.fullmatch('dcprox: warning: --axes .* did you mean "carrier"[?]', lines[0])
    assert lines[1:] == ["dcprox: warning: odd input", "dcprox: error: stop"]


# Python's shutdown crashes only some of the time while XLA compiles. Here it always would.
INTERRUPTED = """
import atexit, os, signal, sys
import jax, dcprox_jax

def interrupt(event, *_, **__):
    if "compile" in event:
        signal.raise_signal(signal.SIGINT)

signal.signal(signal.SIGINT, signal.default_int_handler)
jax.monitoring.register_event_duration_secs_listener(interrupt)
atexit.register(os._exit, 99)
sys.exit(dcprox_jax.cli.main())
"""


def test_ctrl_c_while_compiling_exits_with_130_and_leaves_the_output_alone():
    Path("out.npz").write_text("earlier")
    command = shlex.split("region ref.mat --out out.npz --no-cache")
    done = subprocess.run(
        [sys.executable, "-c", INTERRUPTED, *command], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (130, "dcprox: interrupted\n")
    assert Path("out.npz").read_text() == "earlier"
