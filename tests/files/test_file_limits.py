"""Files that would take too much memory are refused before they do."""

import sys
import tracemalloc
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from dcprox_jax import files
from dcprox_jax._runtime import memory
from tests.files.samples import (
    CAP,
    FORMATS,
    MATLAB,
    PRIVATE,
    assert_same,
    cell,
    private,
    write,
)


@pytest.mark.parametrize("kind", FORMATS)
def test_a_large_file_is_refused(load, kind):
    with pytest.raises(ValueError, match=r"over the limit of 100 bytes.*--max-gib"):
        load(kind, PRIVATE, max_bytes=100)


@pytest.mark.parametrize("kind", ["npz", "v7"])
def test_the_limit_counts_expanded_data_that_is_needed(load, kind):
    big = np.zeros((200, 200), np.uint8)
    assert_same(load(kind, PRIVATE | {"extra": big}, max_bytes=10**5), private())
    with pytest.raises(ValueError, match="C: the data would expand"):
        load(kind, PRIVATE | {"C": big}, max_bytes=10**5)


@pytest.mark.parametrize("kind", MATLAB)
def test_a_huge_sparse_matrix_is_refused_before_it_is_made_dense(load, kind):
    with pytest.raises(ValueError, match="over the limit of 2 GiB"):
        load(kind, PRIVATE | {"C": scipy.sparse.csc_array((10**9, 1000))})


def test_a_huge_array_is_refused_from_its_header(tmp_path):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("C.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, header)
    with pytest.raises(ValueError, match="over the limit of 2 GiB"):
        files.load_variables(tmp_path / "a.npz")


def test_a_huge_struct_matters_only_if_it_is_needed(load):
    variables = PRIVATE | {"log": {"C": np.zeros((200, 200))}}
    assert_same(load("v7", variables, max_bytes=10**5), private())
    with pytest.raises(ValueError, match="over the limit"):
        load("v7", variables, max_bytes=10**5, names={"cap": "log.C"})


@pytest.mark.parametrize("depth", [17, 40, 100_000])
def test_deep_json_is_refused(tmp_path, depth):
    (tmp_path / "a.json").write_text(f'{{"H1": {"[" * depth}1{"]" * depth}}}')
    with pytest.raises(ValueError, match="deeper than the limit of 16"):
        files.load_variables(tmp_path / "a.json")


def test_depth_is_limited_in_every_format(tmp_path):
    nested = CAP
    for _ in range(20):
        nested = cell([[nested]])
    for kind, value in (("npz", np.ones((1,) * 40)), ("v7", nested), ("v7.3", nested)):
        with pytest.raises(ValueError, match="deeper than the limit of 16"):
            files.load_variables(write(tmp_path, kind, {"H1": value}))


def test_a_cell_that_holds_itself_is_refused(tmp_path):
    path = write(tmp_path, "v7.3", {"H1": cell([[CAP]])})
    with h5py.File(path, "r+") as file:
        file["H1"][0, 0] = file["H1"].ref
    with pytest.raises(ValueError, match="deeper than the limit of 16"):
        files.load_variables(path)


@pytest.mark.parametrize(
    "item",
    ["1", "0.12345678901234567", "[]", "[1]", "[[1]]", "[[],[1]]", '"1j"', '{"re":1,"im":1}'],
)
def test_json_takes_no_more_memory_than_the_guard_counts(tmp_path, item):
    (tmp_path / "a.json").write_text(f'{{"H1": [{",".join([item] * 3000)}]}}')
    tracemalloc.start()
    files.load_variables(tmp_path / "a.json")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    with pytest.raises(ValueError, match="JSON would take about"):
        files.load_variables(tmp_path / "a.json", max_bytes=peak)


def test_a_batch_that_broadcasts_too_far_is_refused(load):
    variables = {"H1": np.ones((20_000, 1, 1, 1)), "H2": np.ones((20_000, 1, 1)), "C": 1, "lam": 2}
    with pytest.raises(ValueError, match=r"400,000,000 instances.*limit of 16,777,216"):
        load("npz", variables, batch_axis="first")


def test_noise_and_powers_that_multiply_the_data_are_counted(load):
    many = np.linspace(1, 2, 500)
    variables = {"H1": np.ones((1, 30)), "H2": np.ones((1, 30)), "lam": 2}
    for options in ({"power": many}, {"power": 1, "noise": "many"}):
        with pytest.raises(ValueError, match="the data would expand"):
            load("npz", variables | {"many": many}, max_bytes=10**5, **options)


@pytest.mark.skipif(sys.platform != "linux", reason="control groups are Linux's")
@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        ("0::/\n", {"memory.max": "1048576\n"}),
        ("0::/pod/job\n", {"pod/job/memory.max": "max\n", "pod/memory.max": "1048576\n"}),
        ("5:cpu:/a\n4:memory:/not/mounted\n", {"memory/memory.limit_in_bytes": "1048576\n"}),
    ],
)
def test_a_containers_limit_is_respected(load, tmp_path, monkeypatch, membership, limits):
    for name, text in {"cgroup": membership, **limits}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "_CGROUP_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_CGROUP_ROOT", tmp_path)
    assert_same(load("npz", PRIVATE), private())
    with pytest.raises(ValueError, match=r"limit of 512 KiB.*more memory than its 1 MiB"):
        load("npz", PRIVATE | {"C": np.zeros((300, 300))})
