"""Small problems, and the files that hold them in each format."""

import json
import uuid

import h5py
import jax
import numpy as np
import scipy.io
import scipy.sparse

import dcprox_jax as dc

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


def struct_array(**fields):
    """A 1×K MATLAB struct array, from a list of values for each field."""
    records = np.empty((1, len(next(iter(fields.values())))), [(name, object) for name in fields])
    for name, values in fields.items():
        records[name] = cell([values])
    return records


def put_plain_hdf5(group, variables):
    for name, value in variables.items():
        if isinstance(value, dict):
            put_plain_hdf5(group.create_group(name), value)
        else:
            group[name] = value


def put_hdf5(group, name, value):
    """Store a value as MATLAB's -v7.3 does."""
    if isinstance(value, str):
        group[name], kind = np.array([[ord(c)] for c in value], "u2"), "char"
    elif isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        for field, item in value.items():
            put_hdf5(node, field, item)
    elif getattr(value, "dtype", np.dtype(float)).names:
        node, kind = group.create_group(name), "struct"
        for field in value.dtype.names:
            del put_hdf5(node, field, value[field]).attrs["MATLAB_class"]
    elif scipy.sparse.issparse(value):
        node, kind = group.create_group(name), "double"
        node["data"], node["ir"], node["jc"] = value.data, value.indices, value.indptr
        node.attrs["MATLAB_sparse"] = value.shape[0]
    elif (array := np.atleast_2d(value).T).dtype == object:
        store, kind = group.file.require_group("#refs#"), "cell"
        links = [put_hdf5(store, uuid.uuid4().hex, item).ref for item in array.flat]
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
    path = directory / f"input.{'mat' if kind in MATLAB else kind}"
    if kind == "npz":
        np.savez_compressed(path, **variables)
    elif kind == "json":
        path.write_text(json.dumps(variables, default=as_json, indent=1))
    elif kind == "h5":
        with h5py.File(path, "w") as file:
            put_plain_hdf5(file, variables)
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
FORMATS = ["npz", "json", "h5", *MATLAB]


def assert_same(actual, expected):
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(np.asarray(a), np.asarray(b), strict=True)


def private(h1=H1, h2=H2, cap=CAP, lam=1.5):
    return dc.PrivateBroadcast.from_channels(h1, h2, cap, lam)


def batch_last(a):
    return np.moveaxis(a, (-2, -1), (0, 1))


def assert_channels(inputs, expected, prefix="h"):
    """`expected` has an entry for each user."""
    actual = inputs.numbered(prefix)
    assert [a.shape for a in actual] == [np.shape(b) for b in expected]
    for a, b in zip(actual, expected, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-12)
