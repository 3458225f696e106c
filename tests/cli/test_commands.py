"""The command line. All solves are of one size, since each size is compiled."""

import csv
import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.io

import dcprox_jax as dc
from dcprox_jax import files
from dcprox_jax.cli import main

# Two parallel channels: X is diagonal, with entries (σ₂ − λσ₁)/(λ − 1) clipped to [0, 4].
PARALLEL = {"Sigma1": np.diag([1, 2]), "Sigma2": np.diag([3, 1]), "C": 4 * np.eye(2), "lambda": 2}


@pytest.fixture(autouse=True)
def _input(isolated):
    scipy.io.savemat("in.mat", PARALLEL)


def test_solve_writes_the_answer(dcprox):
    status, out, _ = dcprox("solve in.mat --out out.mat")
    assert status == 0
    assert f"{np.log(4):.7f}"[:-1] in out
    saved = scipy.io.loadmat("out.mat")
    np.testing.assert_allclose(saved["x"], np.diag([1, 0]), atol=1e-7)
    assert saved["value"].dtype == np.float64


def test_flags_override_the_file(dcprox):
    assert dcprox("solve in.mat --lambda 1.5 --power 4 -o out.npz --quiet") == (0, "", "")
    np.testing.assert_allclose(files.load_result("out.npz")["x"], np.diag([2, 0]), atol=1e-7)


def test_one_invalid_instance_is_bad_input(dcprox, tmp_path):
    np.savez("in.npz", **PARALLEL | {"Sigma2": np.diag([3, -1])})
    status, _, err = dcprox("solve in.npz --out out.npz")
    assert status == 2
    assert "sigma2 must be finite, Hermitian and positive definite" in err
    assert not (tmp_path / "out.npz").exists()


def test_a_batch_reports_the_instances_that_failed(dcprox, tmp_path):
    scipy.io.savemat("in.mat", PARALLEL | {"lambda": [2, 0.5, 3]})
    status, out, err = dcprox("solve in.mat --out out.csv")
    assert status == 1
    assert "2 of 3" in out
    assert "in instance 1, lam must be finite and at least 1" in err
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    assert [row["converged"] for row in rows] == ["1", "0", "1"]
    np.testing.assert_allclose([float(row["value"]) for row in rows], np.log([4, np.nan, 13.5]))

    scipy.io.savemat("in.mat", PARALLEL | {"lambda": [0.1, 0.5]})
    status, _, err = dcprox("solve in.mat")
    assert status == 2
    assert "no instance is valid; in the first, lam must be" in err


def test_settings_reach_the_solver(dcprox, calls):
    flags = "--alpha 0.9 --beta -0.5 --tol 1e-3 --max-steps 7 --float32"
    assert dcprox(f"solve in.mat {flags}")[0] == 130
    [((problem,), settings)] = calls
    assert (type(problem), problem.beta, problem.cap.dtype) == (dc.CommonBroadcast, -0.5, "float32")
    assert settings == {"method": None, "tol": 1e-3, "max_steps": 7}


def test_the_method_can_be_chosen(dcprox, calls):
    dcprox("solve in.mat --method dcprox")
    dcprox("solve in.mat --method dcprox-euclidean")
    methods = [settings["method"] for _, settings in calls]
    assert methods == [dc.DCProx(), dc.DCProx(inner=dc.EuclideanPDHG())]


@pytest.mark.parametrize(
    ("flags", "limit", "value"),
    [
        ("--limit cap", "cap", np.eye(2)),
        ("--limit power", "power", 5),
        ("--power 7", "power", 7),
        ("--antenna-power 1,2", "antenna_power", [1, 2]),
    ],
)
def test_secrecy_takes_bob_eve_and_one_limit(dcprox, calls, flags, limit, value):
    scipy.io.savemat("in.mat", {"He": [[0, 1]], "H_Bob": [[1, 0]], "C": np.eye(2), "P": 5})
    assert "--limit cap or --limit power" in dcprox("secrecy in.mat")[2]
    dcprox(f"secrecy in.mat {flags} --signal complex")
    [(channels, settings)] = calls
    np.testing.assert_array_equal(channels, [[[1, 0]], [[0, 1]]])
    np.testing.assert_array_equal(settings.pop(limit), value)
    assert settings == {"real": False, "unit": "bits", "tol": None, "max_steps": None}


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", {"power": 5}),
        ("--antenna-power 2", {"antenna_power": [2, 2]}),
        ("--power 3 --antenna-power 1,4", {"power": 3, "antenna_power": [1, 4]}),
        ("--limit power --limit antenna-power", {"power": 5, "antenna_power": [1, 2]}),
    ],
)
def test_a_region_takes_antenna_powers_only_when_asked(dcprox, calls, flags, expected):
    scipy.io.savemat("in.mat", {"H1": [[0, 1]], "H2": [[1, 0]], "P": 5, "antenna_power": [1, 2]})
    err = dcprox(f"region in.mat {flags}")[2]
    [(_, settings)] = calls
    np.testing.assert_equal({k: a for k, a in settings.items() if "power" in k}, expected)
    assert ("antenna_power is not used" in err) == (not flags)


def test_secrecy_takes_limits_that_hold_together(dcprox, calls):
    channels = {"Hb": [[1, 0]], "He": [[0, 1]], "F": [[1, 1]]}
    scipy.io.savemat("in.mat", channels | {"P": 5, "antenna_power": [1, 2]})
    dcprox("secrecy in.mat --interference F,0.5")
    [(_, settings)] = calls
    limits = [settings[name] for name in ("power", "antenna_power", "interference")]
    np.testing.assert_equal(limits, [5, [1, 2], ([[[1, 1]]], [0.5])])


def test_noise_covariances_become_channels(dcprox, calls):
    sigma = np.array([[2, 1j], [-1j, 3]])
    np.savez("in.npz", **PARALLEL | {"Sigma2": sigma})
    dcprox("region in.npz")
    [((_, h2), settings)] = calls
    np.testing.assert_allclose(h2.conj().T @ h2, np.linalg.inv(sigma))
    assert settings["real"] is False


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("solve absent.mat", "absent.mat: No such file"),
        ("solve .", "not a regular file"),
        ("solve in.mat --out in.mat", "is the input file"),
        ("solve in.mat --out out.xlsx", ".npz, .mat, .csv"),
        ("solve in.mat --out absent/out.mat", "there is no directory"),
        ("solve in.mat --out link.png", "is the input file"),
        ("region in.mat --plot link.png", "is the input file"),
        ("region in.mat --plot out.txt", ".png, .pdf, .svg"),
        ("solve in.mat --lam 0.5", "--lam/--lambda: expected a finite number of at least 1"),
        ("solve in.mat --tol nan", "--tol: expected a finite number"),
        ("solve in.mat --var cap", "expected ROLE=NAME"),
        ("solve in.mat --max-gib 1e-8", "over the limit"),
        ("solve in.mat --problem common", "give --alpha"),
        ("secrecy in.mat --receivers channels", "no variable H1"),
    ],
)
def test_bad_input_is_refused_before_solving(dcprox, calls, tmp_path, command, cause):
    (tmp_path / "link.png").symlink_to("in.mat")
    status, _, err = dcprox(command)
    assert (status, calls) == (2, [])
    assert cause in err


def test_a_plot_without_matplotlib_is_refused_before_solving(dcprox, calls, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    status, _, err = dcprox("region in.mat --plot out.png")
    assert (status, calls) == (2, [])
    assert "pip install matplotlib" in err


def test_secrecy_of_a_batch_in_several_chunks(dcprox):
    gains = np.array([0.5, 2, 3])
    scipy.io.savemat("in.mat", {"Hb": gains.reshape(1, 1, 3), "He": 1, "C": 3})
    assert dcprox("secrecy in.mat --unit nats --chunk-size 2 --out out.mat")[0] == 0
    saved = files.load_result("out.mat")
    np.testing.assert_allclose(saved["rate"], np.log([1, 13 / 4, 7]) / 2, atol=1e-8)
    assert saved["unit"] == "nats"


def test_region_is_drawn_and_tabulated(dcprox, tmp_path):
    np.savez("in.npz", H1=1 + 0j, H2=0.5, C=12)
    assert dcprox("region in.npz --points 8 --plot out.png --out out.csv")[0] == 0
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")
    table = np.genfromtxt("out.csv", delimiter=",", names=True)
    first = 2 ** table["rate1"] - 1  # the power that superposition coding gives to receiver 1
    np.testing.assert_allclose(first[[0, -1]], [0, 12], atol=1e-6)
    np.testing.assert_allclose(table["rate2"], np.log2(4 / (1 + first / 4)), atol=1e-6)


def test_a_region_with_a_common_message_is_drawn_and_tabulated(dcprox, tmp_path):
    np.savez("in.npz", H1=1 + 0j, H2=0.5, P=12)
    status, out, _ = dcprox("region in.npz --common --points 4 --plot out.png --out out.csv")
    assert status == 0
    assert "max R0      2\n" in out
    assert "16: globally optimal" in out
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")
    table = np.genfromtxt("out.csv", delimiter=",", names=True)
    first = 2 ** table["rate1"] - 1  # receiver 2 can have all the rest, as its own or in common
    rest = np.log2(4 / (1 + first / 4))
    on_boundary = table["weight0"] + table["weight2"] > 0
    np.testing.assert_allclose((table["rate0"] + table["rate2"] - rest)[on_boundary], 0, atol=1e-6)


@pytest.mark.parametrize(("flags", "points"), [("", 64), ("--common", 12), ("--points 5", 5)])
def test_the_default_number_of_points_suits_the_region(dcprox, calls, flags, points):
    np.savez("in.npz", **PARALLEL)
    dcprox(f"region in.npz {flags}")
    assert calls[0][1]["points"] == points


@pytest.mark.parametrize("command", ["precode --axes 'user tx'", "power-control"])
@pytest.mark.parametrize(
    ("flags", "prove"), [("", False), ("--prove", True), ("--boxes 50 --prove", 50)]
)
def test_a_proof_is_asked_for_with_or_without_a_budget(dcprox, calls, command, flags, prove):
    np.savez("in.npz", np.eye(3), P=1)
    dcprox(f"{command} in.npz {flags}")
    assert repr(calls[0][1]["prove"]) == repr(prove)


def test_the_cache_directory_is_chosen_or_given_up(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "platform", "linux")
    for variable, expected in (
        ("", str(tmp_path / "cache" / "dcprox_jax")),
        ("mine", str(tmp_path / "mine")),
        ("in.mat/below_a_file", None),
    ):
        monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", variable)
        assert main(["solve", "absent.mat"]) == 2
        assert jax.config.jax_compilation_cache_dir == expected
        assert ("without a cache" in capsys.readouterr().err) == (expected is None)


def test_the_module_runs_and_gives_its_exit_status():
    command = [sys.executable, "-m", "dcprox_jax", "solve", "absent.mat", "--no-cache"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 2
    assert done.stderr == "dcprox: error: absent.mat: No such file or directory\n"
