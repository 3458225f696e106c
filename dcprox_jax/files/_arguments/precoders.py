"""Precoders to start from, laid out as a saved result has them."""

import numpy as np

from .._formats.entry import is_vector
from .._results import load_result
from .._wording import dims
from .catalogue import Labelled
from .guesses import describe
from .layout import Batch, ShapeError


def saved_in(path: str, max_bytes: float) -> Labelled:
    saved = load_result(path, max_bytes=max_bytes)
    if "precoders" not in saved:
        raise ValueError(f"--init: the result in {path} has no precoders")
    return Labelled(path, saved["precoders"])


def _from_cells(found: Labelled, rank: int) -> np.ndarray:
    """A tx × streams matrix for each user, used on every carrier, and padded with zero streams."""
    cells = found.value
    is_plain = cells.size and all(v.ndim == 2 and v.dtype != object for v in cells.flat)
    if not (is_vector(cells) and is_plain and len({len(v) for v in cells.flat}) == 1):
        raise ShapeError(f"{describe(found)}, but needs a transmit × streams matrix for each user")
    streams = max(v.shape[1] for v in cells.flat)
    users = np.stack([np.pad(v, ((0, 0), (0, streams - v.shape[1]))) for v in cells.flat])
    return users[None] if rank == 4 else users


def added(batch: Batch, found: Labelled, users: int, is_matlab: bool) -> Batch:
    """The batch with `found` as "init", of shape (batch..., carrier if any, user, tx, streams)."""
    a, rank = found.value, batch.ranks["h1"] + 1
    order = ["carrier"] * (rank == 4) + ["user"]
    if a.dtype == object:
        a = _from_cells(found, rank)
    elif is_matlab:
        a = a.reshape(a.shape + (1,) * (rank - a.ndim))  # MATLAB drops these axes
        a = a.transpose(*range(rank, a.ndim), *range(2, rank), 0, 1)
    own, antennas = a.shape[:-rank], batch.matrix_shapes()[0][1]
    pairs = zip(reversed(own), reversed(batch.shape), strict=False)
    is_shared = len(own) <= len(batch.shape) and all(size in (1, whole) for size, whole in pairs)
    if a.ndim < rank or a.shape[-3:-1] != (users, antennas) or not is_shared:
        names = (
            ["tx", "streams", *order, "batch"] if is_matlab else ["batch", *order, "tx", "streams"]
        )
        raise ShapeError(
            f"{describe(found)}, but precoders are {' × '.join(names)}, here with {users} users, "
            f"{antennas} transmit antennas and a batch of {dims(batch.shape) or 'one'}"
        )
    return batch._replace(arrays=batch.arrays | {"init": a}, ranks=batch.ranks | {"init": rank})
