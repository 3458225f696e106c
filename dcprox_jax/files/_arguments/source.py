"""A file and how to read it, for each command."""

import contextlib
import dataclasses
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .._limits import MAX_BYTES, Refusal
from .._variables import PathLike, open_variables
from .._wording import flag, listing
from . import axes, brascamp_lieb, collect, noise, roles
from .catalogue import Catalogue, Found
from .channels import ChannelReader, Channels
from .inputs import Inputs
from .layout import Batch, Misfit, arrange
from .precoders import with_precoders
from .roles import MANY_USERS

BATCH_AXES = ("first", "last")

_WEIGHTS = {
    "private": ("lam",),
    "common": ("alpha", "beta", "lam"),
    "brascamp-lieb": ("alpha", "beta", "rho"),
}


def _require_choice(name: str, value: str | None, choices: Collection[str]) -> None:
    if value is not None and value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, got {value!r}")


def _require_applicable(file: Catalogue, taken: Collection[str]) -> None:
    for role in (*file.given, *file.names):
        if role not in (*taken, "noise"):
            option = flag(role) if role in file.given else f"--var {role}"
            raise file.complaint(f"{option} does not apply: this takes {listing(taken)}")


@dataclasses.dataclass(frozen=True)
class Source:
    """The fields are described in `load_problem`."""

    path: PathLike
    batch_axis: str | None = None
    receivers: str | None = None
    names: Mapping[str, str] | None = None
    axes: str | None = None
    noise: Any = None
    users: Sequence[int] | None = None
    dtype: Any = np.float64
    max_bytes: float = MAX_BYTES

    def __post_init__(self) -> None:
        _require_choice("batch_axis", self.batch_axis, BATCH_AXES)
        _require_choice("receivers", self.receivers, roles.RECEIVERS)
        _require_choice("dtype", np.dtype(self.dtype).name, ("float64", "float32"))

    @contextlib.contextmanager
    def _open(self, given: Mapping[str, Any], sweep: np.ndarray | None) -> Iterator[Catalogue]:
        if sweep is not None:  # one power stands for all until the batch has its shape
            given = {**given, "power": sweep[0]}
        with open_variables(self.path, self.max_bytes) as variables:
            try:
                yield Catalogue(variables, self.names or {}, given)
            except (Misfit, Refusal) as error:
                cause = str(error)
                is_located = cause.startswith(str(variables.path))
                raise ValueError(cause if is_located else f"{variables.path}: {cause}") from None

    def _reader(self, file: Catalogue, kind: str) -> ChannelReader:
        link, many = "uplink" if kind == "uplink" else "downlink", kind in MANY_USERS
        names = None if self.axes is None else axes.parse(self.axes, link)
        file.warnings += axes.misspellings(names or ())
        return ChannelReader(file, names, self.users, link, many, is_pair=not many)

    def _channels(self, reader: ChannelReader, pair: Sequence[str]) -> Channels:
        file = reader.file
        if pair == roles.ALL_USERS:
            return reader.together(file.take("h"))
        if reader.many or (self.users is not None and pair == roles.RECEIVERS["channels"]):
            return reader.numbered()
        if self.users is not None:
            raise Misfit("--users picks from H, or from H1, H2, H3 and so on")
        channels = reader.variables(pair)
        left_out = [n for k in file.user_numbers() for n in file.candidates(f"h{k}")]
        if left_out := [name for name in left_out if not file.is_used(name)]:
            file.warnings.append(
                f"{listing(left_out)} is left out, since this command has two receivers: pick "
                "them with --users, or serve every user with dcprox downlink"
            )
        return channels

    def _noise(self, reader: ChannelReader, channels: Channels, batch: Batch) -> list[Found]:
        if not (found := noise.find(reader.file, self.noise, channels.numbers)):
            return []
        each = noise.by_user(reader.file, found, channels, batch.shape, batch.was_last)
        is_shared = all(np.array_equal(one.value, each[0].value) for one in each)
        if reader.link == "uplink" and not is_shared:
            raise Misfit("the uplink has one receiver, so its noise is one number: give --noise")
        return each

    def _collect(
        self, file: Catalogue, kind: str, pair: Sequence[str], others: Sequence[str]
    ) -> Inputs:
        """The channels in the roles `pair`, with their noise, and the arguments `others`."""
        numbered = [f"h{k}" for k in file.user_numbers()] if not pair or self.users else []
        start = ["init"] if kind == "precode" else []
        _require_applicable(file, [*dict.fromkeys([*pair, *numbered]), *others, *start])
        reader = self._reader(file, kind)
        channels = self._channels(reader, pair)
        prefix = "sigma" if pair == roles.RECEIVERS["covariances"] else "h"
        found = {role: file.take(role) for role in others}
        slots = collect.slots(reader, prefix, channels, found)
        batch = collect.arranged(file, slots, self.batch_axis)
        if "power" in found:
            collect.check_power(file, found["power"], batch, len(channels.users))
        each = []
        if prefix == "sigma":
            noise.require_none(file, self.noise)
        else:
            reader.check_guesses(channels, batch)
            if each := self._noise(reader, channels, batch):
                side = ("last" if batch.was_last else "first") if batch.shape else None
                batch = collect.with_unit_noise(file, slots, each, side)
        return Inputs(
            kind,
            collect.cast(batch, np.dtype(self.dtype)),
            {**channels.sources, **found},
            each,
            file.unused(),
            list(dict.fromkeys(file.warnings)),
            channels.numbers,
            channels.carriers,
        )

    def _brascamp_lieb(self, file: Catalogue, kind: str) -> Inputs:
        taken = ("maps", "caps", *_WEIGHTS[kind])
        _require_applicable(file, taken)
        for name in ("axes", "noise", "users"):
            if getattr(self, name) is not None:
                raise Misfit(f"{flag(name)} applies to channels, not to a Brascamp–Lieb problem")
        found = {role: file.take(role) for role in taken}
        is_matlab = file.variables.is_matlab
        batch = arrange(lambda last: brascamp_lieb.slots(found, last), self.batch_axis, is_matlab)
        file.variables.allowance.require_instances(batch.shape)
        batch = collect.cast(batch, np.dtype(self.dtype))
        return Inputs(kind, batch, found, [], file.unused(), file.warnings, [], None)

    def _swept(self, file: Catalogue, inputs: Inputs, powers: np.ndarray | None) -> Inputs:
        if powers is None:
            return inputs
        batch = inputs.batch.swept("power", powers.astype(self.dtype))
        file.variables.allowance.require_instances(batch.shape)
        found = inputs.found | {"power": Found("--power-db", powers)}
        return dataclasses.replace(inputs, batch=batch, found=found)

    def problem(self, kind: str | None, sweep: np.ndarray | None = None, **given: Any) -> Inputs:
        """The arguments of one of the three problems. `sweep` holds powers for a new first axis."""
        _require_choice("problem", kind, roles.PROBLEMS)
        with self._open(given, sweep) as file:
            kind = kind or roles.problem_kind(file)
            if kind == "brascamp-lieb":
                return self._brascamp_lieb(file, kind)
            pair = roles.receivers(file, self.receivers)
            limit = "power" if file.is_explicit("power") else "cap"
            if not file.has_anywhere(limit):
                raise file.missing("cap", "give --power P for the cap (P/n) I")
            inputs = self._collect(file, kind, pair, (limit, *_WEIGHTS[kind]))
            inputs = self._swept(file, inputs, sweep)
            if limit == "power":  # each power becomes an n×n cap
                n = inputs.batch.matrix_shapes()[0][1]
                file.variables.allowance.spend((inputs.batch.arrays["power"].size, n, n))
            return inputs

    def naming(self, names: Mapping[str, str]) -> "Source":
        return dataclasses.replace(self, names={**(self.names or {}), **names})

    def _pair(self, file: Catalogue, kind: str) -> Sequence[str]:
        if kind in MANY_USERS:
            return roles.many_users(file)
        return (roles.wiretap if kind == "secrecy" else roles.receivers)(file, self.receivers)

    def rates(
        self,
        kind: str,
        limits: Sequence[str] = (),
        sweep: np.ndarray | None = None,
        start: Found | None = None,
        **given: Any,
    ) -> Inputs:
        """The arguments of a rate command, under `limits` or else under those that are given.

        `start` holds precoders from another file.
        """
        with self._open(given, sweep) as file:
            pair, others = self._pair(file, kind), roles.rate_arguments(file, kind, limits)
            is_matlab = start is None and file.variables.is_matlab
            if kind == "precode" and "init" in file.names:
                start = file.take("init")
            inputs = self._swept(file, self._collect(file, kind, pair, others), sweep)
            batch = collect.covariances_as_channels(inputs.batch)
            if start is not None:
                batch = with_precoders(batch, start, len(inputs.users), is_matlab)
                batch = collect.cast(batch, np.dtype(self.dtype))
                inputs.found["init"] = start
        return dataclasses.replace(inputs, batch=batch)
