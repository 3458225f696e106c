"""The steps from a file to `Inputs`: choose the variables, arrange their axes, apply the noise."""

import dataclasses
import functools
import zlib
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dcprox_jax._inputs import axes
from dcprox_jax._inputs.stations import station_axis

from .._limits import MAX_BYTES, ReadError
from .._variables import PathLike, open_variables
from .._wording import flag, listing
from . import brascamp_lieb, collect, gains, guesses, noise, precoders, roles, stations
from .axes import batch_side
from .catalogue import Catalogue, Labelled
from .channels import ChannelReader, Channels
from .inputs import LINKS, PROBLEMS, Inputs, Needs
from .layout import Batch, RaggedError, ShapeError, arrange


def require_choice(name: str, value: str | None, choices: Collection[str]) -> None:
    if value is not None and value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, got {value!r}")


def _require_applicable(file: Catalogue, taken: Collection[str]) -> None:
    for role in (*file.given, *file.names):
        if role not in (*taken, "noise"):
            option = flag(role) if role in file.given else f"--var {role}"
            raise file.error(f"{option} does not apply: this takes {listing(taken)}")


class _Roles(NamedTuple):
    """The roles to read from one file."""

    kind: str
    channels: Sequence[str]  # of two receivers, or the one for all users; none for H1, H2, H3, …
    others: Sequence[str]
    takes_stations: bool = False


def _fingerprint(inputs: Inputs) -> Hashable:
    """Equal for two readings that give the same channels, up to axes of length one."""
    shared = inputs.kind in LINKS and inputs.carriers
    return shared or 1, *((h.shape[-2:], zlib.crc32(h.tobytes())) for h in inputs.numbered("h"))


@dataclasses.dataclass(frozen=True)
class Source:
    """A file and how to read it. The fields are described in `load_problem` and `load_inputs`."""

    path: PathLike
    batch_axis: str | None = None
    receivers: str | None = None
    names: Mapping[str, str] | None = None
    axes: str | None = None
    noise: Any = None
    users: Sequence[int] | None = None
    dtype: Any = np.float64
    max_bytes: float = MAX_BYTES
    user_antennas: Sequence[float] | str | None = None
    start: Labelled | None = None  # precoders from another file
    stations: Sequence[float] | str | None = None

    def __post_init__(self) -> None:
        require_choice("batch_axis", self.batch_axis, ("first", "last"))
        require_choice("receivers", self.receivers, roles.RECEIVERS)
        require_choice("dtype", np.dtype(self.dtype).name, ("float64", "float32"))

    def _advice(self, file: Catalogue, wanted: _Roles, options: Iterable[guesses.Option]) -> str:
        """Advice to name the axes, with the first two options that fit the file and differ."""
        fitting: dict[Hashable, guesses.Option] = {}
        warnings, failures = list(file.warnings), []
        if "power" in file.given:  # a wrong number of powers in --power should hide no option
            wanted = wanted._replace(others=[role for role in wanted.others if role != "power"])
        for option in options:
            counts = option.counts or self.user_antennas
            trial = dataclasses.replace(self, axes=option.axes, user_antennas=counts)
            try:
                fitting.setdefault(_fingerprint(trial._arranged(file, wanted)), option)
            except (ShapeError, ReadError) as error:
                failures.append(f"with {option}, {error}")
            if len(fitting) == 2:
                break
        file.warnings = warnings
        if not fitting:
            return f"name its axes with --axes (the usual orders do not fit: {failures[0]})"
        return f"name its axes, as in {' or '.join(map(str, fitting.values()))}"

    def _reader(self, file: Catalogue, wanted: _Roles) -> ChannelReader:
        link, parsed, word = "uplink" if wanted.kind == "uplink" else "downlink", None, None
        if self.axes is not None:
            parsed = axes.parse(self.axes, link, "--axes ")
            if not {"user", "rx", "tx"} & set(parsed.names):
                raise ValueError(
                    f"{parsed.quoted} names none of user, rx and tx: write it as in "
                    '"batch user rx tx", or give sionna or deepmimo'
                )
            if isinstance(self.stations, str) and self.stations.lower() in parsed.names:
                word = station_axis(self.stations, parsed)
            elif wanted.takes_stations and axes.STATION in parsed.names:
                word = axes.STATION
            others = axes.without(parsed.names, word or "")
            file.warnings += axes.misspellings(parsed._replace(names=others))
        advice, many = functools.partial(self._advice, file, wanted), wanted.kind in LINKS
        guesser = guesses.Guesser(file, link, many, advice)
        return ChannelReader(file, guesser, parsed, self.users, self.user_antennas, not many, word)

    def _arranged(self, file: Catalogue, wanted: _Roles) -> Inputs:
        """The arguments in one batch, where each user's noise is still an array of its own."""
        reader = self._reader(file, wanted)
        channels = reader.read(wanted.channels)
        prefix = "sigma" if wanted.channels == roles.COVARIANCES else "h"
        found = {role: file.take(role) for role in wanted.others}
        counts = self._stations(file, channels)
        slots = collect.slots(reader, prefix, channels, found, len(counts))
        side = batch_side(axes.without(reader.names or (), reader.station_axis or ""))
        batch = collect.arranged(file, slots, self.batch_axis, side)
        if "power" in found:
            collect.check_power(file, found["power"], batch, len(channels.users))
        each = []
        if prefix == "sigma":
            noise.require_none(file, self.noise)
        else:
            reader.guesser.check_values(channels.users)
            # One array of all users, which has three axes or more, was checked as it was read.
            if self.axes is None and not self.user_antennas and len(channels.names or ()) < 3:
                reader.guesser.check_matrices(channels.users, batch)
            if each := self._noise(reader, channels, batch):
                decided = ("last" if batch.was_last else "first") if batch.shape else None
                batch = collect.arranged(file, collect.with_noise(slots, each), decided, side)
        found, warnings = {**channels.sources, **found}, list(dict.fromkeys(file.warnings))
        sizes = channels.numbers, channels.lengths.carriers
        return Inputs(
            wanted.kind, batch, found, file.unused(), warnings, each, *sizes, stations=counts
        )

    def _stations(self, file: Catalogue, channels: Channels) -> tuple[int, ...]:
        """Sionna's axis of transmitters holds stations only if there are several."""
        if self.stations is None and (channels.lengths.stations or 1) == 1:
            return ()
        return stations.antenna_counts(file, self.stations, channels)

    def _has_stations(self, file: Catalogue, wanted: _Roles) -> bool:
        if self.stations is not None:
            return True
        reader = self._reader(file, wanted)
        return bool(reader.station_axis and self._stations(file, reader.read(wanted.channels)))

    def _gains(self, file: Catalogue, needs: Needs, limits: Sequence[str]) -> Inputs:
        self._require_no_flags(("users", "user_antennas"), "a matrix of gains")
        others = roles.rate_arguments(file, needs, limits)
        _require_applicable(file, ["gain", *others])
        given = None if self.axes is None else axes.parse(self.axes, "downlink", "--axes ")
        found = {role: file.take(role) for role in others}
        return gains.arranged(file, found, given, self.batch_axis, self.noise)

    def _require_no_flags(self, names: Iterable[str], subject: str) -> None:
        for name in names:
            if getattr(self, name) is not None:
                raise ShapeError(f"{flag(name)} applies to channels, not to {subject}")

    def _noise(self, reader: ChannelReader, channels: Channels, batch: Batch) -> list[Labelled]:
        if not (found := noise.find(reader.file, self.noise, channels.numbers)):
            return []
        each = noise.by_user(reader.file, found, channels, batch.shape, batch.was_last)
        is_shared = all(np.array_equal(one.value, each[0].value) for one in each)
        if reader.guesser.link == "uplink" and not is_shared:
            raise ShapeError("the uplink has one receiver, so one noise variance: give --noise")
        return each

    def _brascamp_lieb(self, file: Catalogue, kind: str) -> Inputs:
        taken = ("maps", "caps", *PROBLEMS[kind])
        _require_applicable(file, taken)
        self._require_no_flags(
            ("axes", "noise", "users", "user_antennas"), "a Brascamp–Lieb problem"
        )
        found = {role: file.take(role) for role in taken}
        slots = functools.partial(brascamp_lieb.slots, found)
        batch = arrange(slots, self.batch_axis, file.is_matlab)
        file.budget.require_instances(batch.shape)
        return Inputs(kind, collect.cast(batch, self.dtype), found, file.unused(), file.warnings)

    def _roles(self, file: Catalogue, kind: str, needs: Needs, limits: Sequence[str]) -> _Roles:
        pair = roles.wiretap if kind == "wiretap" else roles.receivers
        channels = roles.many_users(file) if kind in LINKS else pair(file, self.receivers)
        wanted = _Roles(kind, channels, [], takes_stations="station_power" in needs.limits)
        if wanted.takes_stations and not self._has_stations(file, wanted):
            needs = roles.without_stations(file, needs, limits)
        if kind in PROBLEMS:
            others = ["power" if file.is_explicit("power") else "cap", *PROBLEMS[kind]]
            if not file.has_anywhere(others[0]):
                raise file.missing("cap", "give --power P for the cap (P/n) I")
        else:
            others = roles.rate_arguments(file, needs, limits)
        numbered = [f"h{k}" for k in file.user_numbers()] if not channels or self.users else []
        start = ["init"] * ("init" in needs.optional)
        _require_applicable(file, [*dict.fromkeys([*channels, *numbered]), *others, *start])
        return wanted._replace(others=others)

    def _read(self, file: Catalogue, needs: Needs, limits: Sequence[str], sweep: Any) -> Inputs:
        require_choice(
            "kind", needs.kind, (*LINKS, "pair", "wiretap", "gains", "problem", *PROBLEMS)
        )
        if self.stations is not None and "station_power" not in needs.limits:
            raise ValueError('stations needs "station_power" among the limits')
        kind = roles.problem_kind(file) if needs.kind == "problem" else needs.kind
        if kind == "brascamp-lieb":
            return self._brascamp_lieb(file, kind)
        if kind == "gains":
            inputs = self._gains(file, needs, limits)
            batch = gains.with_unit_noise(file, inputs.batch)
        else:
            inputs = self._arranged(file, self._roles(file, kind, needs, limits))
            batch = collect.with_unit_noise(inputs.batch, file.budget)
        batch, budget = collect.cast(batch, self.dtype), file.budget
        if sweep is not None:
            batch = batch.swept("power", np.asarray(sweep, self.dtype))
            budget.require_instances(batch.shape)
            inputs.found["power"] = Labelled("--power-db", np.asarray(sweep))
        if kind not in PROBLEMS:
            batch = collect.covariances_as_channels(batch)
        elif "power" in batch.arrays:  # each power becomes an n×n cap
            n = batch.matrix_shapes()[0][1]
            budget.reserve((batch.arrays["power"].size, n, n))
        if self.start or "init" in file.names:
            start = inputs.found["init"] = self.start or file.take("init")
            is_matlab = file.is_matlab and not self.start
            batch = precoders.added(batch, start, len(inputs.users), is_matlab)
            batch = collect.cast(batch, self.dtype)
        return dataclasses.replace(inputs, batch=batch, unused=file.unused())

    def read(
        self, needs: Needs, given: Mapping[str, Any], limits: Sequence[str] = (), sweep: Any = None
    ) -> Inputs:
        if sweep is not None:  # one power stands for all until the batch has its shape
            given = {**given, "power": sweep[0]}
        with open_variables(self.path, self.max_bytes) as variables:
            file = Catalogue(variables, self.names or {}, given, needs.kind == "gains")
            try:
                return self._read(file, needs, limits, sweep)
            except (ShapeError, ReadError) as error:
                cause = error.with_remedy(file) if isinstance(error, RaggedError) else str(error)
                is_located = cause.startswith(str(variables.path))
                raise ValueError(cause if is_located else f"{variables.path}: {cause}") from None
