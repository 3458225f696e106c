"""What each format can hold, and how a damaged file is met."""

import json
import os
import struct
import sys

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from dcprox_jax import files
from tests.files.samples import (
    CAP,
    FORMATS,
    H1,
    H2,
    MATLAB,
    PRIVATE,
    as_json,
    assert_same,
    channel,
    private,
    write,
)


@pytest.mark.parametrize("kind", MATLAB)
def test_integer_logical_and_sparse_matrices(load, kind):
    h1, h2 = np.array([[1, -2]], np.int8), np.array([[True, False]])
    cap = np.array([[2.0, 0.0], [1.0, 3.0]])  # not symmetric, so that a transposition would show
    variables = {"H1": h1, "H2": h2, "C": scipy.sparse.csc_array(cap), "lambda": np.uint8(2)}
    assert_same(load(kind, variables), private(1.0 * h1, 1.0 * h2, cap, 2.0))


def test_single_precision_is_widened_without_becoming_invalid(load):
    v = channel(4, 1)
    cap = (v @ v.conj().T).astype("c8")
    assert np.linalg.eigvalsh(cap.astype("c16"))[0] < -1e-9
    variables = {"H1": np.ones((1, 4), "f4"), "H2": np.ones((1, 4), "f4"), "C": cap, "lam": 2}
    widened = np.asarray(load("v7", variables).cap)
    assert np.linalg.eigvalsh(widened)[0] > -1e-13
    np.testing.assert_allclose(widened, cap, atol=1e-5)
    np.testing.assert_array_equal(load("v7", variables | {"C": -cap}).cap, -cap)
    assert load("v7", variables, dtype=np.float32).cap.dtype == np.complex64


def test_a_string_object_does_not_hide_later_variables(tmp_path):
    def element(code, data):
        return struct.pack("<II", code, len(data)) + data + bytes(-len(data) % 8)

    parts = [element(6, struct.pack("<II", 17, 0))]
    parts += [element(1, text) for text in (b"label", b"MCOS", b"string")]
    path = write(tmp_path, "v7", PRIVATE)
    data = path.read_bytes()
    path.write_bytes(data[:128] + element(14, b"".join(parts)) + data[128:])
    assert_same(files.load_problem(path), private())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_json_as_windows_saves_it(tmp_path, encoding):
    text = json.dumps(PRIVATE | {"site": "café"}, default=as_json, indent=1, ensure_ascii=False)
    (tmp_path / "input.txt").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert_same(files.load_problem(tmp_path / "input.txt"), private())


def test_json_entries_may_be_complex_or_null(tmp_path):
    path = write(tmp_path, "json", {"h": [[{"real": 1, "imag": -2}, 3], [None, True]]})
    np.testing.assert_array_equal(files.load_variables(path)["h"], [[1 - 2j, 3], [np.nan, 1]])


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ('{"H1": [[1, 2]],\n"H2": [1,, 2]}', "line 2, column 10"),
        ('{"C": 1, "C": 2}', '"C" is defined twice'),
        ("[1, 2]", "one object of variables"),
        ('{"H1": [[1, 2], [3]], "H2": 1, "C": 1, "lam": 2}', "H1 is ragged"),
        ('{"H1": [[1, "2"]], "H2": 1, "C": 1, "lam": 2}', "H1: it holds the text '2'"),
        ('{"H1": {"re": [1, 2], "im": [1]}, "H2": 1, "C": 1, "lam": 2}', "of one shape"),
    ],
)
def test_bad_json(tmp_path, text, complaint):
    (tmp_path / "input.json").write_text(text)
    with pytest.raises(ValueError, match=complaint):
        files.load_problem(tmp_path / "input.json")


@pytest.mark.parametrize(
    "text", ["(1-2.5j)", "1-2.5j", "1 - 2.5i", "1.0 - 2.5im", "1e0-25e-1I", "1+-2.5i", "1-2.5*i"]
)
def test_json_strings_may_be_complex_numbers(tmp_path, text):
    path = write(tmp_path, "json", {"h": [["3", text], ["-4i", 5]], "site": "j", "run": "7"})
    assert_same(files.load_variables(path), {"h": np.array([[3, 1 - 2.5j], [-4j, 5]])})


def test_a_npy_file_holds_the_channels(tmp_path):
    h = channel(2, 2, 3)
    np.save(tmp_path / "input.npy", np.asfortranarray(h))
    problem = files.load_problem(tmp_path / "input.npy", lam=1.5, power=3)
    assert_same(problem, private(h[0], h[1], np.eye(3)))


@pytest.mark.parametrize("names", ["real,imag", "re,im", "r,i"])
@pytest.mark.parametrize("user_block", [0, 512])
def test_plain_hdf5_has_complex_records_and_attributes(tmp_path, names, user_block):
    with h5py.File(tmp_path / "input.h5", "w", userblock_size=user_block) as file:
        file["H1"] = np.rec.fromarrays([2 * H1.real, 2 * H1.imag], names=names)
        file["H2"], file["C"] = 2 * H2, CAP
        file.attrs.update({"lambda": 1.5, "site": "indoors"})
        file["H1"].attrs["noise_var"] = 4
        file["loop"] = file
    assert_same(files.load_problem(tmp_path / "input.h5"), private())


def test_octaves_own_hdf5_is_not_read_transposed(tmp_path):
    with h5py.File(tmp_path / "input.mat", "w") as file:
        file.create_group("H1").attrs["OCTAVE_NEW_FORMAT"] = 1
    with pytest.raises(ValueError, match="save it again with -v7"):
        files.load_problem(tmp_path / "input.mat")


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def test_nothing_is_unpickled(tmp_path, load):
    trap = np.array([Trap(tmp_path / "unpickled")])
    assert_same(load("npz", PRIVATE | {"extra": trap}), private())
    assert list(files.load_variables(tmp_path / "input.npz")) == list(PRIVATE)
    with pytest.raises(ValueError, match="H1: it holds pickled"):
        load("npz", PRIVATE | {"H1": trap})
    assert not (tmp_path / "unpickled").exists()


@pytest.mark.parametrize("kind", FORMATS)
def test_a_file_cut_short_is_refused(tmp_path, kind):
    path = write(tmp_path, kind, PRIVATE)
    data = path.read_bytes()
    for length in (0, 1, 100, len(data) // 2, len(data) - 1):
        path.write_bytes(data[:length])
        with pytest.raises(ValueError, match=r"empty|damaged|not valid JSON"):
            files.load_problem(path)


def test_a_wrong_type_code_does_not_reach_scipy(tmp_path):
    path = write(tmp_path, "v6", {"C": CAP})
    tag = struct.pack("<II", 9, CAP.nbytes)
    path.write_bytes(path.read_bytes().replace(tag, struct.pack("<II", 200, CAP.nbytes)))
    with pytest.raises(ValueError, match=r"damaged.*type code 200"):
        files.load_variables(path)


def test_v73_without_h5py_says_what_to_install(tmp_path, monkeypatch):
    path = write(tmp_path, "v7.3", PRIVATE)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ValueError, match="pip install h5py"):
        files.load_problem(path)
