"""Results saved in format version 1 open, whole, in every later release."""

import csv
import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest

from dcprox_jax import files
from tests.files.samples import assert_same

FOLDERS = sorted((Path(__file__).parents[1] / "data").glob("format_1*"))
FIELDS = {
    folder / kind: fields
    for folder in FOLDERS
    for kind, fields in json.loads((folder / "fields.json").read_text()).items()
}
TABLES = [path for folder in FOLDERS for path in sorted(folder.glob("*.csv"))]


def decoded(field):
    if isinstance(field, list):
        return tuple(map(decoded, field))
    if isinstance(field, str):
        return field
    values = [text == "True" if text[0] in "TF" else text for text in field["values"].split()]
    return np.array(values).astype(field["dtype"]).reshape(field["shape"])


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize("kind", FIELDS, ids=lambda path: path.name)
def test_every_field_comes_back(kind, suffix):
    expected = {name: decoded(field) for name, field in FIELDS[kind].items()}
    assert_same(files.load_result(f"{kind}.{suffix}"), expected)


@pytest.mark.parametrize("path", TABLES, ids=lambda path: path.stem)
def test_tables_keep_their_columns(path, tmp_path):
    fields = files.load_result(path.with_suffix(".npz"))
    files.save_result(tmp_path / "new.csv", dataclasses.make_dataclass("Result", fields)(**fields))
    old, new = (list(csv.reader(p.read_text().splitlines())) for p in (path, tmp_path / "new.csv"))
    assert new == old


@pytest.mark.parametrize("suffix", ["npz", "mat", "csv"])
def test_a_file_names_no_class_or_module(tmp_path, suffix):
    fields = files.load_result(FOLDERS[-1] / "downlink.npz")
    result = dataclasses.make_dataclass("MovedResult", fields)(**fields)
    files.save_result(path := tmp_path / f"out.{suffix}", result)
    stored = path.read_bytes().replace(b"\0", b"")  # NumPy stores text in UTF-32
    assert b"prices_power" in stored
    assert not [word for word in (b"MovedResult", b"dcprox_jax") if word in stored]
