"""Telling batch axes from matrix axes. NumPy puts the batch first, and MATLAB puts it last."""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from .._formats.entry import is_vector
from .._limits import MAX_DEPTH
from .._wording import dims, listing
from .catalogue import Catalogue, Labelled

Sizes = tuple[str | int, ...]  # a size, or the name of a size that several arguments share


class ShapeError(ValueError):
    """The shapes do not fit together, with the order of axes that was tried."""


class _CountsDiffer(ShapeError):
    """The matrices fit, but the numbers of instances do not."""

    def __init__(self, counts: Mapping[str, str]) -> None:
        super().__init__(f"the numbers of instances differ: {', '.join(counts.values())}")
        self.has_powers = "power" in counts


class RaggedError(ShapeError):
    """The cells of a cell array differ in size, so they cannot form one array."""

    def __init__(self, found: Labelled) -> None:
        runs, first = [], 1  # of neighbouring cells of one size, counted from 1 as in MATLAB
        for shape, cells in itertools.groupby(cell.shape for cell in found.value.ravel("F")):
            runs.append((range(first, first := first + len(list(cells))), dims(shape) or "1×1"))
        sizes = listing(f"{{{cells[0]}:{cells[-1]}}} are {size}" for cells, size in runs)
        super().__init__(f"{found.label} is ragged: its cells {sizes}")
        self.found, self.longest = found, max((cells for cells, _ in runs), key=len)

    def with_remedy(self, file: Catalogue) -> str:
        if (role := file.role_of.get(self.found.label)) is None or not is_vector(self.found.value):
            return str(self)
        name = self.found.label.partition("+")[0]  # the real part stands for both parts
        selection = f"{role}={name}{{{self.longest[0]}:{self.longest[-1]}}}"
        return f'{self}; select cells of one size, as in --var "{selection}"'


class Argument(NamedTuple):
    """An array from the file, with the shape that one instance of it must have."""

    found: Labelled
    axes: Sizes  # those of one instance
    is_batch_first: bool = False  # its batch axes are known to come first
    is_repeatable: bool = False  # one number serves for every entry of a vector


class Batch(NamedTuple):
    """Arguments with their batch axes first, ready to broadcast."""

    arrays: dict[str, np.ndarray]
    ranks: dict[str, int]  # how many axes one instance has
    shape: tuple[int, ...]
    was_last: bool  # whether the file has the batch axes last
    is_unusual: bool = False  # the format's usual order failed only on the number of instances

    def instance(self, number: int) -> "Batch":
        index, arrays = np.unravel_index(number, self.shape), {}
        for name, a in self.arrays.items():
            shape = self.shape + a.shape[a.ndim - self.ranks[name] :]
            arrays[name] = np.asarray(np.broadcast_to(a, shape)[index])
        return self._replace(arrays=arrays, shape=())

    def swept(self, name: str, values: np.ndarray) -> "Batch":
        """The batch at each value of a scalar, which becomes its first axis."""
        arrays = self.arrays | {name: values.reshape(-1, *(1,) * len(self.shape))}
        return self._replace(arrays=arrays, shape=(values.size, *self.shape))

    def matrix_shapes(self) -> list[tuple[int, ...]]:
        return [a.shape[-2:] for name, a in self.arrays.items() if self.ranks[name] >= 2]


def _describe(found: Labelled) -> str:
    shape = found.value.shape
    if found.value.dtype == object:
        return f"{found.label} is a list of {found.value.size} matrices"
    if len(shape) < 2:
        return f"{found.label} has length {found.value.size}"
    return f"{found.label} is {dims(shape)}"


def stacked(found: Labelled) -> np.ndarray:
    """A cell array as one array, with the axes of the cells first."""
    cells, first = found.value, found.value.flat[0]
    if any(cell.dtype == object for cell in cells.flat):
        raise ShapeError(f"{found.label} is ragged: its rows, or its matrices, differ in size")
    if any(cell.shape != first.shape for cell in cells.flat):
        raise RaggedError(found)
    batch = np.squeeze(cells).shape if is_vector(cells) else cells.shape
    if len(batch) + first.ndim > MAX_DEPTH:
        raise ShapeError(f"{found.label} has more axes than the limit of {MAX_DEPTH}")
    return np.stack(list(cells.flat)).reshape(batch + first.shape)


def _batch_first(slot: Argument, last: bool, sizes: Mapping[str | int, int]) -> np.ndarray:
    """`last` says that the file has the batch last. `sizes` are those of the axes seen so far."""
    a, rank = slot.found.value, len(slot.axes)
    if a.size == 0:
        raise ShapeError(f"{slot.found.label} is empty")
    if slot.is_batch_first:
        return a
    if a.dtype == object:
        if rank < 2:
            raise ShapeError(f"{slot.found.label} must be an array of numbers, not a cell array")
        inner, a = a.flat[0].ndim, stacked(slot.found)
        if inner < 2:
            raise ShapeError(f"{slot.found.label} must hold matrices: give each two axes")
        return np.moveaxis(a, (-inner, 1 - inner), (-2, -1)) if last else a
    if a.size == 1 and a.ndim <= 2:
        return np.full(sizes[slot.axes[0]] if slot.is_repeatable else (1,) * rank, a.ravel()[0])
    if rank == 1 and is_vector(a) and (a.ndim == 1 or sizes.get(slot.axes[0]) != 1):
        return a.ravel()
    if rank == 2 and a.ndim == 1:
        if slot.axes[1] not in sizes:
            raise ShapeError(f"{slot.found.label} could be a row or a column: give it two axes")
        return a[:, None] if sizes[slot.axes[1]] == 1 else a[None, :]
    return np.moveaxis(a, range(rank), range(-rank, 0)) if last else a


def _matlab_scalars(a: np.ndarray, batch_rank: int) -> np.ndarray:
    """MATLAB has no vectors: a number for each instance is a row, a column or 1×1×K."""
    if a.ndim > 2 and a.shape[:2] == (1, 1):
        return a[0, 0]
    return a.ravel() if a.ndim == 2 and is_vector(a) and batch_rank <= 1 else a


def _arrange(slots: Mapping[str, Argument], last: bool, is_matlab: bool) -> Batch:
    sizes: dict[str | int, int] = {}
    sources: dict[str | int, str] = {}
    arrays, ranks = {}, {name: len(slot.axes) for name, slot in slots.items()}
    # Full matrices go first, since they decide whether a bare vector is a row or a column.
    for name in sorted(slots, key=lambda name: (-ranks[name], slots[name].found.value.ndim == 1)):
        found, axes = slots[name].found, slots[name].axes
        sizes |= {axis: axis for axis in axes if isinstance(axis, int)}
        a = arrays[name] = _batch_first(slots[name], last, sizes)
        core = a.shape[a.ndim - len(axes) :]
        if len(set(axes)) < len(axes) and core[0] != core[1]:
            raise ShapeError(f"{_describe(found)}, but must be square")
        for axis, size in zip(axes, core, strict=True):
            if sizes.setdefault(axis, size) != size:
                if isinstance(axis, int):
                    raise ShapeError(f"{_describe(found)}, but must have length {axis}")
                raise ShapeError(
                    f"{sources[axis]} and {_describe(found)}, so they differ in {axis}"
                )
            sources.setdefault(axis, _describe(found))

    arrays = {name: arrays[name] for name in slots}
    if last or is_matlab:
        batch_rank = max(a.ndim - ranks[name] for name, a in arrays.items() if ranks[name])
        arrays |= {n: _matlab_scalars(a, batch_rank) for n, a in arrays.items() if not ranks[n]}
    leading = {name: a.shape[: a.ndim - ranks[name]] for name, a in arrays.items()}
    if last:
        # MATLAB drops trailing axes of length one, so its batch axes line up from the left.
        longest = max(map(len, leading.values()))
        for name, shape in leading.items():
            if shape:
                arrays[name] = np.expand_dims(arrays[name], tuple(range(len(shape), longest)))
                leading[name] = arrays[name].shape[:longest]
    try:
        return Batch(arrays, ranks, np.broadcast_shapes(*leading.values()), last)
    except ValueError:
        counts = {n: f"{slots[n].found.label} has {dims(s)}" for n, s in leading.items() if s}
        raise _CountsDiffer(counts) from None


def _same_data(one: Batch, other: Batch) -> bool:
    return (
        one.ranks == other.ranks
        and one.matrix_shapes() == other.matrix_shapes()
        and all(
            np.array_equal(a.ravel(), other.arrays[name].ravel(), equal_nan=True)
            for name, a in one.arrays.items()
        )
    )


def _reading(batch: Batch) -> str:
    count, side = math.prod(batch.shape), "last" if batch.was_last else "first"
    return f"--batch-axis {side} for {count} of size {dims(batch.matrix_shapes()[0])}"


def _none_fits(errors: Mapping[bool, ShapeError]) -> ShapeError:
    causes = {str(error): "last" if last else "first" for last, error in errors.items()}
    sides = [f"with the batch {side}, {cause}" for cause, side in causes.items()]
    text = "; ".join(sides if len(sides) > 1 else causes)
    if any(isinstance(error, _CountsDiffer) and error.has_powers for error in errors.values()):
        text += "; to solve every instance at each power, give --power-db"
    return ShapeError(text)


def arrange(
    slots: Callable[[bool], Mapping[str, Argument]],
    batch_axis: str | None,
    is_matlab: bool,
    if_unclear: str | None = None,
) -> Batch:
    """The arguments with the batch "first" or "last", whichever makes their shapes fit.

    `slots` is told whether the batch is last. `if_unclear` decides when both fit equally well.
    """
    fits, errors = [], {}
    for last in (is_matlab, not is_matlab) if batch_axis is None else (batch_axis == "last",):
        try:
            fits.append(_arrange(slots(last), last, is_matlab))
        except RaggedError:
            raise
        except ShapeError as error:
            errors[last] = error
    if not fits:
        raise _none_fits(errors)
    usual = fits[0]
    # A layout is trusted when it gives more instances than antennas.
    is_likely = math.prod(usual.shape) > max(map(max, usual.matrix_shapes()))
    if len(fits) == 1:
        counts_differ = isinstance(errors.get(is_matlab), _CountsDiffer)
        return usual._replace(is_unusual=counts_differ and not is_likely)
    if is_likely or _same_data(*fits):
        return usual
    if if_unclear is not None:
        return next(fit for fit in fits if fit.was_last == (if_unclear == "last"))
    raise ShapeError(
        "the batch could be on the first axis or the last: give "
        + ", or ".join(map(_reading, fits))
    )
