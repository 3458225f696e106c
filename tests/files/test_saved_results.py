"""Saving a result, and reading it back."""

import csv
import os
import stat

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import dcprox_jax as dc
from dcprox_jax import files
from tests.files.samples import (
    PRIVATE,
    RNG,
    assert_same,
    channel,
    private,
    write,
)


def made_up_solution(batch, sizes):
    """A solution with one matrix X, or with a tuple of them."""
    x = tuple(channel(*batch, n, n) for n in sizes)
    status = np.arange(np.prod(batch, dtype=int), dtype=np.int32).reshape(batch) % 2
    numbers = {name: RNG.normal(size=batch) for name in ("value", "residual")}
    return dc.Solution(
        x=x if len(x) > 1 else x[0],
        multipliers=tuple((a + 1, a + 2) for a in x),
        lower_bound=np.full(batch, -np.inf),
        history=None,
        **numbers,
        **dict.fromkeys(("status", "optimality", "steps", "inner_steps"), status),
    )


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize("batch", [(), (1,), (3,), (2, 3)])
@pytest.mark.parametrize("sizes", [(1,), (2,), (2, 2), (2, 3)])
def test_a_saved_result_comes_back(tmp_path, suffix, batch, sizes):
    solution, path = made_up_solution(batch, sizes), tmp_path / f"out.{suffix}"
    files.save_result(path, solution)
    expected = {name: a for name, a in vars(solution).items() if a is not None}
    assert_same(files.load_result(path), expected | {"converged": solution.converged})


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_a_batch_of_regions_comes_back(tmp_path, suffix):
    arrays = {
        "rates": RNG.normal(size=(5, 4, 2)),
        "covariances": channel(5, 4, 2, 3, 3),
        "encoded_last": np.ones((5, 4), np.int32),
        "weights": RNG.normal(size=(5, 4, 2)),
        "status": np.zeros(5, np.int32),
        "unit": "bits",
    }
    files.save_result(tmp_path / f"out.{suffix}", dc.Region(**arrays))
    assert_same(
        files.load_result(tmp_path / f"out.{suffix}"), arrays | {"converged": np.ones(5, bool)}
    )


def test_other_programs_see_the_fields(tmp_path):
    solution = made_up_solution((3,), (2, 2))
    for suffix in ("npz", "mat", "csv"):
        files.save_result(tmp_path / f"out.{suffix}", solution)
    with np.load(tmp_path / "out.npz") as saved:
        np.testing.assert_array_equal(saved["x"], solution.x)
        assert saved["format_version"] == 1
    saved = scipy.io.loadmat(tmp_path / "out.mat")
    np.testing.assert_array_equal(saved["x"][0, 1][:, :, 2], solution.x[1][2])
    np.testing.assert_array_equal(saved["value"], solution.value[:, None])
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    assert [float(row["value"]) for row in rows] == solution.value.tolist()
    assert [row["status_name"] for row in rows] == ["CONVERGED", "MAX_STEPS", "CONVERGED"]


@pytest.mark.parametrize("kind", ["npz", "v7"])
def test_a_newer_or_foreign_result_is_refused(tmp_path, kind):
    with pytest.raises(ValueError, match=r"format version 2.*upgrade"):
        files.load_result(write(tmp_path, kind, {"format_version": 2}))
    with pytest.raises(ValueError, match="not a saved result"):
        files.load_result(write(tmp_path, kind, PRIVATE))


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_the_input_is_never_replaced(tmp_path, link):
    source = write(tmp_path, "npz", PRIVATE)
    link(source, tmp_path / "alias.npz")
    for path in (source, tmp_path / "alias.npz"):
        with pytest.raises(ValueError, match="is the input file"):
            files.save_result(path, made_up_solution((), (2,)), source=source)
    assert_same(files.load_problem(source), private())


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def fill_disk(stream, **arrays):
        stream.write(b"half")
        raise OSError("no space left")

    (tmp_path / "out.npz").write_bytes(b"old")
    monkeypatch.setattr(np, "savez", fill_disk)
    with pytest.raises(OSError, match="no space"):
        files.save_result(tmp_path / "out.npz", made_up_solution((), (2,)))
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_output_has_ordinary_permissions_and_keeps_chosen_ones(tmp_path):
    path, solution = tmp_path / "out.csv", made_up_solution((), (2,))
    (tmp_path / "ordinary").touch()
    files.save_result(path, solution)
    assert path.stat().st_mode == (tmp_path / "ordinary").stat().st_mode
    path.chmod(0o640)
    files.save_result(path, solution)
    assert stat.S_IMODE(path.stat().st_mode) == 0o640
