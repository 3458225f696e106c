"""Saving a result, and reading it back.

An array is named after its field. A tuple of arrays of one shape is stacked in `.npz`, and any
other tuple is numbered; in `.mat` each is a cell array. The variable `contents` records the shapes
and the nesting, which MATLAB's format cannot.
"""

import dataclasses
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ._atomic import checked_output
from ._formats.entry import TEXT, cell_array
from ._limits import MAX_BYTES
from ._table import write_table
from ._variables import PathLike, Variables, open_variables

FORMAT_VERSION = 1
_DB_DIGITS = 10  # so that 3 dB comes back as 3, not as 2.999999999999999

Tree = Any  # an array, or a tuple of trees


def _fields_of(result: Any) -> dict[str, Tree]:
    if not dataclasses.is_dataclass(result) or not hasattr(result, "converged"):
        raise TypeError(f"expected a result such as Solution, got {type(result).__name__}")
    found: dict[str, Tree] = {}

    def as_tree(value: Any) -> Tree:
        return tuple(map(as_tree, value)) if isinstance(value, tuple | list) else np.asarray(value)

    def add(name: str, value: Any) -> None:
        if isinstance(value, Mapping) or hasattr(value, "_asdict"):
            for key, item in (value if isinstance(value, Mapping) else value._asdict()).items():
                add(f"{name}_{key}", item)
        elif value is not None:
            found[name] = as_tree(value)

    for name in (*(field.name for field in dataclasses.fields(result)), "converged"):
        if not name.startswith("_"):
            add(name, getattr(result, name))
    return found


def _outline(tree: Tree) -> Any:
    """The nesting, shapes and dtypes, as JSON can hold them. No class or module is named."""
    if isinstance(tree, tuple):
        return [_outline(item) for item in tree]
    return {"shape": tree.shape, "dtype": "str" if tree.dtype.kind == "U" else tree.dtype.name}


def _header(fields: dict[str, Tree]) -> dict[str, Any]:
    contents = {name: _outline(tree) for name, tree in fields.items()}
    return {"format_version": FORMAT_VERSION, "contents": json.dumps(contents)}


def _is_stacked(outline: Any) -> bool:
    """Whether this is an array, or a tuple that `np.asarray` would make into one."""
    if not isinstance(outline, list):
        return True
    return all(item == outline[0] and _is_stacked(item) for item in outline)


def _write_npz(stream: BinaryIO, fields: dict[str, Tree]) -> None:
    arrays = _header(fields)

    def add(name: str, tree: Tree) -> None:
        if _is_stacked(_outline(tree)):
            arrays[name] = np.asarray(tree)
        else:
            for i, item in enumerate(tree):
                add(f"{name}_{i}", item)

    for name, tree in fields.items():
        add(name, tree)
    np.savez(stream, **arrays)


def _matlab_axes(ndim: int, batch_rank: int) -> list[int]:
    """Matrices get the batch last, as in m×n×K. Numbers and vectors get a row for each instance."""
    axes = list(range(ndim))
    if ndim - batch_rank < 2:
        return axes
    return [*axes[-2:], *axes[batch_rank:-2], *axes[:batch_rank]]


def _write_mat(stream: BinaryIO, fields: dict[str, Tree]) -> None:
    import scipy.io

    def convert(tree: Tree) -> np.ndarray:
        if isinstance(tree, tuple):
            return cell_array([convert(item) for item in tree]).reshape(1, -1)
        return tree.transpose(_matlab_axes(tree.ndim, fields["status"].ndim))

    arrays = _header(fields) | {name: convert(tree) for name, tree in fields.items()}
    try:
        scipy.io.savemat(stream, arrays, oned_as="column")
    except (scipy.io.matlab.MatWriteError, OverflowError) as error:
        raise ValueError(f"cannot write a MATLAB file ({error}): use .npz") from None


def _write_csv(stream: BinaryIO, fields: dict[str, Tree]) -> None:
    write_table(stream, fields | {"format_version": np.array(FORMAT_VERSION)})


_WRITERS = {".npz": _write_npz, ".mat": _write_mat, ".csv": _write_csv}


def _power_fields(power: Any, batch: tuple[int, ...]) -> dict[str, Tree]:
    power = np.asarray(power, float)
    if power.shape != batch[: power.ndim]:
        raise ValueError(f"power must match the first axes of the batch {batch}, got {power.shape}")
    with np.errstate(divide="ignore", invalid="ignore"):
        return {"power": power, "power_db": np.asarray(np.round(10 * np.log10(power), _DB_DIGITS))}


def save_result(
    path: PathLike,
    result: Any,
    *,
    source: PathLike | None = None,
    power: Any = None,
    upper_bound: Any = None,
) -> None:
    """Write a `Solution`, or another result, whole or not at all.

    Args:
        path: a name that ends in `.npz`, `.mat` or `.csv`. CSV holds a row for each instance, and
            no matrices. In `.mat`, matrices have the batch on their last axes.
        result: what `solve`, `solve_batch` or a rate function returned.
        source: an input file that must not be replaced, under any name.
        power: the total powers along the first axis, or axes, of the batch. They are saved as
            `power` and `power_db`.
        upper_bound: saved beside a result of `linear_precoding`, which does not store its own.
    """
    fields = _fields_of(result)
    if upper_bound is not None:
        fields["upper_bound"] = np.asarray(upper_bound)
    if power is not None:
        fields |= _power_fields(power, fields["status"].shape)
    with checked_output(path, source, _WRITERS) as stream:
        _WRITERS[Path(path).suffix.lower()](stream, fields)


def _restore(stored: np.ndarray, outline: Any, matlab_batch_rank: int | None) -> Tree:
    if isinstance(outline, list):
        pairs = zip(stored.flat if stored.dtype == object else stored, outline, strict=True)
        return tuple(_restore(item, inner, matlab_batch_rank) for item, inner in pairs)
    shape = outline["shape"]
    if matlab_batch_rank is not None:
        axes = _matlab_axes(len(shape), matlab_batch_rank)
        stored = stored.reshape([shape[axis] for axis in axes]).transpose(np.argsort(axes))
    return np.asarray(stored, outline["dtype"]).reshape(shape)


def _read_fields(variables: Variables) -> dict[str, Tree]:
    contents = json.loads(variables.load("contents", TEXT).item())
    batch_rank = len(contents["status"]["shape"]) if variables.is_matlab else None

    def read(name: str, outline: Any) -> Tree:
        if variables.holds.get(name) == TEXT:
            return variables.load(name, TEXT).item()
        if variables.is_matlab or _is_stacked(outline):
            return _restore(variables.load(name), outline, batch_rank)
        return tuple(read(f"{name}_{i}", item) for i, item in enumerate(outline))

    return {name: read(name, outline) for name, outline in contents.items()}


def load_result(path: PathLike, *, max_bytes: float = MAX_BYTES) -> dict[str, Any]:
    """Read a saved `.npz` or `.mat` result as NumPy arrays, by field, with the batch first.

    Tuples come back as tuples, so `load_result(path)["x"]` can be given to `solve` as `init`.
    """
    if Path(path).suffix.lower() == ".csv":
        raise ValueError(f"{path}: CSV holds only part of a result; save it as .npz or .mat")
    with open_variables(path, max_bytes) as variables:
        version = variables.load("format_version") if "format_version" in variables.holds else None
        if version is None or version.size != 1 or version.dtype.kind not in "iuf":
            raise ValueError(f"{path} is not a saved result: it has no format_version")
        if version.item() > FORMAT_VERSION:
            raise ValueError(
                f"{path} has format version {version.item():g}, but this release reads up to "
                f"{FORMAT_VERSION}: upgrade dcprox_jax"
            )
        try:
            return _read_fields(variables)
        except (KeyError, TypeError, json.JSONDecodeError) as error:
            raise ValueError(f"{path} is not a saved result: its contents are altered") from error
