"""Files that would take too much memory are refused before they do."""

import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from dcprox_jax import files
from tests.files.samples import FORMATS, MATLAB, PRIVATE, assert_same, private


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
