"""Reading and writing files. Nothing here runs a solver."""

import csv
import json
import os
import stat
import struct
import sys
import zipfile

import h5py
import jax
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import dcprox_jax as dc
from dcprox_jax import files
from dcprox_jax._theory.region import Region
from tests import reference

RNG = np.random.default_rng(0)


def channel(*shape):
    return RNG.normal(size=shape) + 1j * RNG.normal(size=shape)


H1, H2, CAP = channel(3, 2), channel(1, 2), np.array([[2.0, 1.0], [1.0, 3.0]])
PRIVATE = {"H1": H1, "H2": H2, "C": CAP, "lambda": 1.5}
MAPS = [[RNG.normal(size=(m, n)) for m in (1, 2, 4)] for n in (2, 3)]
CAPS = [CAP, np.eye(3)]
WEIGHTS = {"alpha": np.array([0.5, 1.0, 1.5]), "beta": np.array([0.2, 0.3]), "rho": 0.1}


def cell(rows):
    cells = np.empty((len(rows), len(rows[0])), object)
    for i, j in np.ndindex(cells.shape):
        cells[i, j] = rows[i][j]
    return cells


def put_hdf5(group, name, value):
    """Store a value as MATLAB's -v7.3 does."""
    if isinstance(value, str):
        group[name], kind = np.array([[ord(c)] for c in value], "u2"), "char"
    elif isinstance(value, dict):
        group.create_group(name)
        kind = "struct"
    elif scipy.sparse.issparse(value):
        node, kind = group.create_group(name), "double"
        node["data"], node["ir"], node["jc"] = value.data, value.indices, value.indptr
        node.attrs["MATLAB_sparse"] = value.shape[0]
    elif (array := np.atleast_2d(value).T).dtype == object:
        store, kind = group.file.require_group("#refs#"), "cell"
        links = [put_hdf5(store, f"{name}.{k}", item).ref for k, item in enumerate(array.flat)]
        group[name] = np.array(links, h5py.ref_dtype).reshape(array.shape)
    else:
        if np.iscomplexobj(array):
            array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
        group[name], kind = array, "double"
    group[name].attrs["MATLAB_class"] = np.bytes_(kind)
    return group[name]


def as_json(value):
    if np.iscomplexobj(value):
        return {"re": value.real.tolist(), "im": value.imag.tolist()}
    return value.tolist()


def write(directory, kind, variables):
    path = directory / f"input.{kind if kind in ('npz', 'json') else 'mat'}"
    if kind == "npz":
        np.savez_compressed(path, **variables)
    elif kind == "json":
        path.write_text(json.dumps(variables, default=as_json, indent=1))
    elif kind == "v7.3":
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, value in variables.items():
                put_hdf5(file, name, value)
        with path.open("r+b") as stream:
            stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    else:
        scipy.io.savemat(path, variables, do_compression=kind == "v7")
    return path


MATLAB = ["v6", "v7", "v7.3"]
FORMATS = ["npz", "json", *MATLAB]


@pytest.fixture
def load(tmp_path):
    return lambda kind, variables, **options: files.load_problem(
        write(tmp_path, kind, variables), **options
    )


def assert_same(actual, expected):
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(np.asarray(a), np.asarray(b), strict=True)


def private(h1=H1, h2=H2, cap=CAP, lam=1.5):
    return dc.PrivateBroadcast.from_channels(h1, h2, cap, lam)


def batch_last(a):
    return np.moveaxis(a, (-2, -1), (0, 1))


# Names and kinds


@pytest.mark.parametrize("name", reference.names())
def test_reference_files_load(name):
    problem = files.load_problem(reference.SHARED / "reference" / f"{name}.npz")
    assert_same(problem, reference.load(name)[0])


@pytest.mark.parametrize("kind", FORMATS)
def test_every_format_gives_the_same_problem(load, kind):
    extras = {"note": "measured indoors", "config": {"seed": 1}, "snr": np.arange(5), "c": "text"}
    assert_same(load(kind, PRIVATE | extras), private())


def test_names_match_in_any_case_and_decide_the_kind(load):
    variables = {"SIGMA1": CAP, "Sigma_2": 2 * CAP, "Cap": CAP, "LAM": 2, "Alpha": 1, "β": 0.5}
    assert_same(load("npz", variables), dc.CommonBroadcast(CAP, 2 * CAP, CAP, 1, 0.5, 2))


def test_options_supply_and_override(load):
    assert_same(load("v7", PRIVATE, lam=3, power=6), private(cap=3 * np.eye(2), lam=3))
    common = dc.CommonBroadcast.from_channels(H1, H2, CAP, 0.9, 0.6, 1.5)
    assert_same(load("v7", PRIVATE, alpha=0.9, beta=0.6), common)


@pytest.mark.parametrize(
    ("change", "complaint", "remedy"),
    [
        ({"c": 3e8}, "C and c could each be cap.*--var cap=C", {"names": {"cap": "C"}}),
        ({"lam": 2.0}, "lambda and lam could each be lam", {"lam": 1.5}),
        ({"alpha": 3.5}, "--beta.*--problem private", {"problem": "private"}),
        ({"Sigma1": CAP, "Sigma2": CAP}, "--receivers", {"receivers": "channels"}),
        ({"A": CAP, "rho": 1}, "--problem", {"problem": "private"}),
        ({"lambda": None}, "no variable lambda or lam.*--lam", {"lam": 1.5}),
        ({"lambda": "1.5"}, "lambda: it holds text", {"lam": 1.5}),
        ({"C": None, "S": CAP}, "--power.*--var cap=NAME", {"names": {"cap": "S"}}),
        ({"H2": None, "G": H2}, "no variable H2.*--var h2=NAME", {"names": {"h2": "G"}}),
    ],
)
def test_a_complaint_names_the_option_that_settles_it(load, change, complaint, remedy):
    variables = {name: a for name, a in (PRIVATE | change).items() if a is not None}
    with pytest.raises(ValueError, match=complaint):
        load("v7", variables)
    assert_same(load("v7", variables, **remedy), private())


@pytest.mark.parametrize(
    ("change", "options", "complaint"),
    [
        ({"H1": H1.T}, {}, "H1 is 2×3 and H2 is 1×2.*receive × transmit"),
        ({"C": np.ones((3, 2))}, {}, "C is 3×2, but must be square"),
        ({"C": np.zeros((0, 0))}, {}, "C is empty"),
        ({"C": cell([[CAP, "text"]])}, {}, "a cell with text"),
        ({"H1": channel(3, 2, 5), "lambda": np.ones(4)}, {}, "H1 has 5, lambda has 4"),
        ({"lambda": 1j}, {}, "lam must be real"),
        ({}, {"rho": 1}, "--rho does not apply"),
        ({}, {"names": {"cap": "S"}}, "no variable S; it holds H1, H2, C, lambda"),
        ({}, {"names": {"gain": "C"}}, "gain is not one of"),
        ({}, {"batch_axis": 0}, "batch_axis must be one of first, last"),
    ],
)
def test_unusable_variables_are_named(load, change, options, complaint):
    with pytest.raises(ValueError, match=complaint):
        load("v7", PRIVATE | change, **options)


# MATLAB's habits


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


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("move", [np.asarray, batch_last])
def test_the_batch_axis_follows_the_shapes(load, kind, move):
    h1, lam = channel(5, 3, 2), np.arange(1.0, 6.0)
    assert_same(load(kind, PRIVATE | {"H1": move(h1), "lambda": lam}), private(h1, lam=lam))


@pytest.mark.parametrize("shape", [(1, 5), (5, 1), (1, 1, 5)])
def test_weights_pair_with_the_batch_in_any_orientation(load, shape):
    h1, lam = channel(5, 3, 2), np.arange(1.0, 6.0)
    variables = PRIVATE | {"H1": batch_last(h1), "lambda": lam.reshape(shape)}
    assert_same(load("v7", variables), private(h1, lam=lam))


def test_dropped_trailing_axes_line_up_as_in_matlab(load):
    h1, h2 = channel(5, 5, 3, 2), channel(5, 1, 2)
    variables = PRIVATE | {"H1": batch_last(h1), "H2": batch_last(h2)}
    assert_same(load("v7", variables), private(h1, h2[:, None]))


def test_a_cell_array_is_a_batch(load):
    h1 = channel(2, 2, 2)
    assert_same(load("v7", PRIVATE | {"H1": cell([list(h1)])}), private(h1))


@pytest.mark.parametrize("kind", ["npz", "v7"])
def test_a_cube_is_ambiguous(load, kind):
    h1 = channel(2, 2, 2)
    with pytest.raises(ValueError, match="--batch-axis first for 2 of size 2×2"):
        load(kind, PRIVATE | {"H1": h1})
    assert_same(load(kind, PRIVATE | {"H1": h1}, batch_axis="first"), private(h1))
    assert_same(load(kind, PRIVATE | {"H1": batch_last(h1)}, batch_axis="last"), private(h1))


def test_without_a_cap_only_the_formats_own_layout_is_trusted(load):
    h = channel(9, 3, 2)
    first, last = {"H1": h, "H2": h}, {"H1": batch_last(h), "H2": batch_last(h)}
    for kind, own, other in (("npz", first, last), ("v7", last, first)):
        assert_same(load(kind, own, lam=1.5, power=2), private(h, h, np.eye(2)))
        with pytest.raises(ValueError, match="--batch-axis"):
            load(kind, other, lam=1.5, power=2)


def test_a_bare_vector_is_a_row_or_a_column_as_the_others_require(load):
    assert_same(load("json", PRIVATE | {"H2": H2[0]}), private())
    variables = {"H1": [1, 2], "H2": 3, "C": 4, "lam": 1.5}
    assert_same(load("json", variables), private([[1], [2]], [[3]], [[4]]))
    with pytest.raises(ValueError, match="row or a column"):
        load("json", {"H1": [1, 2], "H2": [3, 4]}, lam=2, power=1)


# Brascamp–Lieb


@pytest.mark.parametrize(
    ("kind", "blocks"),
    [
        *((kind, {"A": cell(MAPS), "C": cell([CAPS])}) for kind in MATLAB),
        ("v7", {"maps": cell([[cell([row]) for row in MAPS]]), "caps": cell([CAPS]).T}),
        ("json", {"maps": MAPS, "caps": CAPS}),
        (
            "v7",
            {f"A_{i + 1}_{j + 1}": MAPS[i][j] for i, j in np.ndindex(2, 3)}
            | {"C1": CAPS[0], "C2": CAPS[1], "alpha": WEIGHTS["alpha"][:, None]},
        ),
    ],
)
def test_ragged_maps(load, kind, blocks):
    assert_same(load(kind, WEIGHTS | blocks), dc.BrascampLieb(MAPS, CAPS, **WEIGHTS))


@pytest.mark.parametrize(("kind", "move"), [("json", np.asarray), ("v7", batch_last)])
def test_stacked_maps(load, kind, move):
    maps, caps = RNG.normal(size=(2, 3, 1, 4)), np.stack([np.eye(4), 2 * np.eye(4)])
    problem = load(kind, WEIGHTS | {"maps": move(maps), "caps": move(caps)})
    assert_same(problem, dc.BrascampLieb(maps, caps, **WEIGHTS))


def test_one_block_needs_no_cell_for_its_cap(load):
    problem = load("v7", WEIGHTS | {"A": cell([MAPS[0]]).T, "C": CAP, "beta": 0.2})
    assert_same(problem, dc.BrascampLieb(MAPS[:1], [CAP], WEIGHTS["alpha"], [0.2], 0.1))


def test_a_missing_map_is_named(load):
    maps = {f"map_{i}_{j}": MAPS[i][j] for i, j in np.ndindex(2, 3) if (i, j) != (1, 0)}
    with pytest.raises(ValueError, match="no variable map_1_0"):
        load("npz", WEIGHTS | maps | {"cap_0": CAPS[0], "cap_1": CAPS[1]})


# JSON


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


# Guards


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


# Results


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
    files.save_result(tmp_path / f"out.{suffix}", Region(**arrays))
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
