"""Arguments that were read from a file, with an account of how."""

import dataclasses
import math
from typing import Any

import numpy as np

from ... import BrascampLieb, CommonBroadcast, PrivateBroadcast
from . import brascamp_lieb
from .catalogue import Found
from .hermitian import whitener
from .layout import Batch

Problem = PrivateBroadcast | CommonBroadcast | BrascampLieb


@dataclasses.dataclass(frozen=True)
class Inputs:
    """Arguments in NumPy's layout, with unit noise.

    Attributes:
        kind: the problem or the command.
        batch: the arrays. The channels are h1, h2, …, and those of protected receivers g1, g2, ….
        found: each argument as the file or a flag gave it, by role.
        noise: each user's noise, if any was applied.
        unused: the file's other variables.
        warnings: what may have been misread.
        users: the numbers of those that are served.
        carriers: their number, if an axis was named so.
    """

    kind: str
    batch: Batch
    found: dict[str, Found]
    noise: list[Found]
    unused: list[str]
    warnings: list[str]
    users: list[int]
    carriers: int | None

    def instance(self, number: int) -> "Inputs":
        return dataclasses.replace(self, batch=self.batch.take(number))

    def numbered(self, prefix: str) -> list[np.ndarray]:
        """The arrays whose names are `prefix` and a number."""
        return [a for name, a in self.batch.arrays.items() if name.removeprefix(prefix).isdigit()]

    def problem(self) -> Problem:
        arrays = dict(self.batch.arrays)
        if self.kind == "brascamp-lieb":
            return BrascampLieb(**brascamp_lieb.arguments(arrays))
        if (power := arrays.pop("power", None)) is not None:
            n = self.batch.matrix_shapes()[0][1]
            arrays["cap"] = power[..., None, None] * np.eye(n, dtype=power.dtype) / n
        family: Any = CommonBroadcast if self.kind == "common" else PrivateBroadcast
        return (family.from_channels if "h1" in arrays else family)(**arrays)

    def _powers(self) -> list[np.ndarray]:
        """The power that reaches each user's channel: all of it, or in the uplink a share."""
        arrays, count = self.batch.arrays, len(self.users)
        totals = [arrays["power"]] if "power" in arrays else []
        if "cap" in arrays:
            totals.append(np.trace(arrays["cap"], axis1=-2, axis2=-1).real)
        if "antenna_power" in arrays:
            totals.append(arrays["antenna_power"].sum(axis=-1))
        if self.kind != "uplink":
            return [np.min(np.broadcast_arrays(*totals or [np.array(np.nan)]), axis=0)] * count
        own = arrays.get("user_power", np.full(count, math.inf))
        share = arrays.get("power", math.inf) / count
        return [np.minimum(own[..., k], share) for k in range(count)]

    def snr(self) -> np.ndarray:
        """Each instance's mean SNR at a receive antenna, with the power spread evenly."""
        channels = self.numbered("h") or list(map(whitener, self.numbered("sigma")))
        rank = self.batch.ranks.get("h1", 2)
        total = np.zeros(self.batch.shape)
        for h, power in zip(channels, self._powers(), strict=True):
            gain = np.mean(np.square(np.abs(h), dtype=float), axis=tuple(range(-rank, 0)))
            total += power * gain / (h.shape[-3] if rank == 3 else 1)
        return total / len(channels)
