"""What a function needs from a file, and the arguments that were read for it."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dcprox_jax import BrascampLieb, CommonBroadcast, PrivateBroadcast

from . import brascamp_lieb
from .catalogue import Labelled
from .layout import Batch

Problem = PrivateBroadcast | CommonBroadcast | BrascampLieb

LINKS = ("downlink", "uplink")
PROBLEMS = {  # each with its weights
    "private": ("lam",),
    "common": ("alpha", "beta", "lam"),
    "brascamp-lieb": ("alpha", "beta", "rho"),
}


class Needs(NamedTuple):
    """The arguments of a function that a file can supply.

    Attributes:
        kind: "downlink" or "uplink" for any number of users; "pair" or "wiretap" for two
            receivers; "gains" for a matrix of power gains; "problem" for what `solve` takes, or the
            name of one such problem.
        limits: the limits on power, such as "power" and "cap". At least one must be found, unless
            there are `targets`. With "station_power", the function takes `stations` too.
        optional: further arguments, of "weights", "interference", "serving" and "init".
        fallback_limits: limits that are taken from a file only if it holds none of `limits`.
        targets: of "sinr" and "rates". Exactly one must be found.
    """

    kind: str
    limits: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()
    fallback_limits: tuple[str, ...] = ()
    targets: tuple[str, ...] = ()


@dataclasses.dataclass(frozen=True)
class Inputs:
    """Arguments with their batch axes first, and with the channels scaled to unit noise.

    Attributes:
        kind: as in `Needs`, with "problem" replaced by the problem's name.
        batch: the `arrays` by name, and the `shape` of the batch. The channels are h1, h2, …, and
            those of protected receivers g1, g2, ….
        found: each argument as the file or a flag gave it, by role.
        unused: the file's other variables.
        warnings: what may have been misread.
        noise: each user's noise, if any was applied.
        users: the numbers of those that are served.
        carriers: their number, if an axis was named so.
        description: pairs of a label and a text, which say what was read.
        stations: the antennas of each, if there are several or --stations was given.
    """

    kind: str
    batch: Batch
    found: dict[str, Labelled]
    unused: list[str]
    warnings: list[str]
    noise: Sequence[Labelled] = ()
    users: Sequence[int] = ()
    carriers: int | None = None
    description: Sequence[tuple[str, str]] = ()
    stations: Sequence[int] = ()

    def instance(self, number: int) -> "Inputs":
        """One instance, by its index in the flattened batch."""
        return dataclasses.replace(self, batch=self.batch.instance(number))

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

    def arguments(self) -> tuple[list[Any], dict[str, Any]]:
        """The positional arguments and the keywords for the function."""
        if self.kind in PROBLEMS:
            return [self.problem()], {}
        keywords: dict[str, Any] = {
            n: a for n, a in self.batch.arrays.items() if not n[1:].isdigit()
        }
        if (limit := keywords.pop("g_limit", None)) is not None:
            keywords["interference"] = _with_one_batch(self.numbered("g")), limit
        if "serving" in keywords:
            keywords["serving"] = keywords["serving"] != 0
        if self.stations:
            keywords["stations"] = list(self.stations)
        if self.kind == "gains":
            return [keywords.pop("gain")], keywords
        if self.kind not in LINKS:
            return self.numbered("h"), keywords
        keywords["axes"] = "... carrier user rx tx" if self.carriers else None
        return [_with_one_batch(self.numbered("h"))], keywords


def _with_one_batch(users: list[np.ndarray]) -> list[np.ndarray]:
    """A user's own noise may have given its channel batch axes that the others lack."""
    leading = np.broadcast_shapes(*(h.shape[:-2] for h in users))
    return [np.broadcast_to(h, leading + h.shape[-2:]) for h in users]
