"""Telling batch axes from matrix axes. NumPy puts the batch first, and MATLAB puts it last."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ._names import Found

Axes = tuple[str | int, ...]  # a size, or the name of a size that several arguments share


class Misfit(ValueError):
    """The shapes do not make a problem in the layout that was tried."""


class Slot(NamedTuple):
    found: Found
    axes: Axes  # those of one instance


class Batch(NamedTuple):
    """Arguments with their batch axes first, ready to broadcast."""

    arrays: dict[str, np.ndarray]
    ranks: dict[str, int]  # how many axes one instance has
    shape: tuple[int, ...]
    was_last: bool

    def take(self, rows: int | np.ndarray) -> "Batch":
        """One instance or several, by their places in the flattened batch."""
        index = np.unravel_index(rows, self.shape)

        def pick(a: np.ndarray, rank: int) -> np.ndarray:
            return np.asarray(np.broadcast_to(a, self.shape + a.shape[a.ndim - rank :])[index])

        arrays = {name: pick(a, self.ranks[name]) for name, a in self.arrays.items()}
        return self._replace(arrays=arrays, shape=np.shape(rows))

    def matrix_shapes(self) -> list[tuple[int, ...]]:
        return [a.shape[-2:] for name, a in self.arrays.items() if self.ranks[name] == 2]


def by(shape: tuple[int, ...]) -> str:
    return "×".join(map(str, shape))


def _describe(found: Found) -> str:
    shape = found.value.shape
    if found.value.dtype == object:
        return f"{found.label} is a list of {found.value.size} matrices"
    if len(shape) < 2:
        return f"{found.label} has length {found.value.size}"
    return f"{found.label} is {by(shape)}"


def is_vector(a: np.ndarray) -> bool:
    return a.ndim <= 2 and a.size == max(a.shape, default=1)


def _stack(found: Found) -> np.ndarray:
    """A cell array of matrices as a batch."""
    cells, first = found.value, found.value.flat[0]
    if any(c.dtype == object or c.ndim != 2 or c.shape != first.shape for c in cells.flat):
        raise Misfit(f"{found.label} is ragged: its rows, or its matrices, differ in size")
    batch = np.squeeze(cells).shape if is_vector(cells) else cells.shape
    return np.stack(list(cells.flat)).reshape(batch + first.shape)


def _batch_first(slot: Slot, last: bool, sizes: Mapping[str | int, int]) -> np.ndarray:
    a, rank = slot.found.value, len(slot.axes)
    if a.size == 0:
        raise Misfit(f"{slot.found.label} is empty")
    if a.dtype == object:
        if rank < 2:
            raise Misfit(f"{slot.found.label} must be an array of numbers, not a cell array")
        return _stack(slot.found)
    if a.size == 1 and a.ndim <= 2:
        return a.reshape((1,) * rank)
    if rank == 1 and is_vector(a) and (a.ndim == 1 or sizes.get(slot.axes[0]) != 1):
        return a.ravel()
    if rank == 2 and a.ndim == 1:
        if slot.axes[1] not in sizes:
            raise Misfit(f"{slot.found.label} could be a row or a column: give it two axes")
        return a[:, None] if sizes[slot.axes[1]] == 1 else a[None, :]
    return np.moveaxis(a, range(rank), range(-rank, 0)) if last else a


def _matlab_weight(a: np.ndarray, batch_rank: int) -> np.ndarray:
    if a.ndim > 2 and a.shape[:2] == (1, 1):  # one 1×1 page for each instance
        return a[0, 0]
    return a.ravel() if a.ndim == 2 and is_vector(a) and batch_rank <= 1 else a


def _arrange(slots: Mapping[str, Slot], last: bool, is_matlab: bool) -> Batch:
    sizes: dict[str | int, int] = {}
    sources: dict[str | int, str] = {}
    arrays, ranks = {}, {name: len(slot.axes) for name, slot in slots.items()}
    # Full matrices go first, since they decide whether a bare vector is a row or a column.
    for name in sorted(slots, key=lambda name: (-ranks[name], slots[name].found.value.ndim == 1)):
        found, axes = slots[name]
        sizes |= {axis: axis for axis in axes if isinstance(axis, int)}
        a = arrays[name] = _batch_first(slots[name], last, sizes)
        core = a.shape[a.ndim - len(axes) :]
        if len(set(axes)) < len(axes) and core[0] != core[1]:
            raise Misfit(f"{_describe(found)}, but must be square")
        for axis, size in zip(axes, core, strict=True):
            if sizes.setdefault(axis, size) != size:
                if isinstance(axis, int):
                    raise Misfit(f"{_describe(found)}, but must have length {axis}")
                raise Misfit(f"{sources[axis]} and {_describe(found)}, so they differ in {axis}")
            sources.setdefault(axis, _describe(found))

    if last or is_matlab:
        batch_rank = max(a.ndim - ranks[name] for name, a in arrays.items() if ranks[name])
        arrays |= {n: _matlab_weight(a, batch_rank) for n, a in arrays.items() if not ranks[n]}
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
        listed = ", ".join(f"{slots[n].found.label} has {by(s)}" for n, s in leading.items() if s)
        raise Misfit(f"the numbers of instances differ: {listed}") from None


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
    return f"--batch-axis {side} for {count} of size {by(batch.matrix_shapes()[0])}"


def arrange(
    slots: Callable[[bool], Mapping[str, Slot]], batch_axis: str | None, is_matlab: bool
) -> Batch:
    """The one layout in which the shapes fit. `slots` is told whether the batch is last."""
    if batch_axis is not None:
        return _arrange(slots(batch_axis == "last"), batch_axis == "last", is_matlab)
    fits, causes = [], {}
    for last in (is_matlab, not is_matlab):
        try:
            fits.append(_arrange(slots(last), last, is_matlab))
        except Misfit as misfit:
            causes[str(misfit)] = f"with the batch {'last' if last else 'first'}, {misfit}"
    if not fits:
        raise Misfit("; ".join(causes.values() if len(causes) > 1 else causes))
    usual = fits[0]
    if len(fits) == 1 or _same_data(*fits):
        return usual
    # The format's own habit is trusted when it also gives more instances than antennas.
    if math.prod(usual.shape) > max(map(max, usual.matrix_shapes())):
        return usual
    raise Misfit(
        "the batch could be on the first axis or the last: give "
        + ", or ".join(map(_reading, fits))
    )
