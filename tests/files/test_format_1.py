"""Results saved in format version 1 open, whole, in every later release."""

import csv
import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest

from dcprox_jax import files
from tests.files.samples import assert_same

STORED = Path(__file__).parents[1] / "data" / "format_1"
FIELDS = json.loads((STORED / "fields.json").read_text())


def decoded(field):
    if isinstance(field, list):
        return tuple(map(decoded, field))
    if isinstance(field, str):
        return field
    values = [text == "True" if text[0] in "TF" else text for text in field["values"].split()]
    return np.array(values).astype(field["dtype"]).reshape(field["shape"])


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize("kind", FIELDS)
def test_every_field_comes_back(kind, suffix):
    expected = {name: decoded(field) for name, field in FIELDS[kind].items()}
    assert_same(files.load_result(STORED / f"{kind}.{suffix}"), expected)


@pytest.mark.parametrize("path", sorted(STORED.glob("*.csv")), ids=lambda path: path.stem)
def test_tables_keep_their_columns(path, tmp_path):
    fields = files.load_result(path.with_suffix(".npz"))
    files.save_result(tmp_path / "new.csv", dataclasses.make_dataclass("Result", fields)(**fields))
    old, new = (list(csv.reader(p.read_text().splitlines())) for p in (path, tmp_path / "new.csv"))
    assert new == old
