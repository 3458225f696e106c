"""Finding each user's noise variance or covariance, among a file's variables or in --noise."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._formats.entry import NUMBERS, STRUCT, is_vector
from .._limits import ReadError
from .._wording import dims, listing, numbers
from .catalogue import Catalogue, Labelled, merged_numbers, normalised
from .channels import Channels
from .hermitian import is_covariance
from .layout import ShapeError
from .noise_names import Meaning, classify

_FLAG = "--noise"
_SIGMAS = ("sigma1", "sigma2", "σ1", "σ2")
_OR_NONE = "or give --noise 1 to apply none"


def are_variances(file: Catalogue, names: Sequence[str]) -> bool:
    """Whether variables such as sigma1 and sigma2 hold numbers, rather than covariance matrices."""

    def has_square_matrices(a: np.ndarray) -> bool:
        sides = (a.shape[:2], a.shape[-2:]) if a.ndim > 1 else ()
        return a.dtype == object or any(rows == columns > 1 for rows, columns in sides)

    return not any(has_square_matrices(merged_numbers(file.peek(name))) for name in names)


def _may_be_noise(file: Catalogue, name: str, meaning: Meaning) -> bool:
    """Whether a variable holds what its name suggests, rather than samples, labels or a matrix."""
    try:
        a = merged_numbers(file.peek(name))
    except ReadError:
        return False
    if is_covariance(a) or a.dtype == object:
        matrices = a.flat if a.dtype == object else [a]
        is_named_so = meaning is Meaning.VARIANCE and normalised(name) not in _SIGMAS
        return is_named_so and all(map(is_covariance, matrices))
    is_real = a.dtype.kind in "biuf" and a.size > 0
    return is_real and not (a.min() < 0 < a.max())


def _meanings(file: Catalogue, scope: list[str]) -> dict[Meaning, dict[str, int | None]]:
    """The receiver of each variable that bears on noise, by how sure its meaning is."""
    found: dict[Meaning, dict[str, int | None]] = {meaning: {} for meaning in Meaning}
    sigmas = [name for name in scope if normalised(name) in _SIGMAS]
    is_pair = any(normalised(name).endswith("1") for name in sigmas)
    for name in scope:
        if (kind := classify(name)) is None:
            continue
        meaning = kind.meaning
        if is_pair and name in sigmas:
            if not are_variances(file, [name]):  # another problem, which was not chosen
                continue
            meaning = Meaning.AMBIGUOUS
        if meaning is not Meaning.RELATED and not _may_be_noise(file, name, meaning):
            meaning = Meaning.RELATED
        found[meaning][name] = kind.receiver
    return found


def _choose_variances(file: Catalogue, plain: dict[str, int | None], users: list[int]) -> list[str]:
    """One variable for all receivers or one for each, provided that no other contradicts it."""
    shared = [name for name, receiver in plain.items() if receiver is None]
    own = [[name for name, receiver in plain.items() if receiver == k] for k in users]
    if not shared and not all(own):
        raise file.error(
            f"{listing(plain)} gives the noise of only some receivers: give that of each, as in "
            f"--noise {','.join(names[0] if names else '1' for names in own)}, {_OR_NONE}"
        )
    for first, *others in (names + shared for names in own):
        for other in others:
            a, b = (np.squeeze(merged_numbers(file.peek(name))) for name in (first, other))
            if a.shape != b.shape or object in (a.dtype, b.dtype) or not np.allclose(a, b, atol=0):
                raise file.error(
                    f"{first} and {other} could each be the noise variance: choose, as in "
                    f"--noise {first}, {_OR_NONE}"
                )
    return [names[0] for names in own] if all(own) else shared[:1]


def _in_file(file: Catalogue, users: list[int]) -> list[str]:
    """The variables that plainly are the noise. One that only may be is an error or a warning."""
    scopes = [_meanings(file, scope) for scope in file.scopes()]
    for found in scopes:
        ambiguous = found[Meaning.AMBIGUOUS]
        if plain := found[Meaning.VARIANCE]:
            return _choose_variances(file, plain, users)
        if ambiguous:
            example = ",".join(list(ambiguous)[: len(users) if len(ambiguous) >= len(users) else 1])
            raise file.error(
                f"{listing(ambiguous)} could be a noise variance, a standard deviation or a level "
                f"in dB: give --noise {example} if it is the variance, or the variance as a "
                f"number, {_OR_NONE}"
            )
    unread = [
        name for name, holds in file.variables.holds.items() if holds not in (NUMBERS, STRUCT)
    ]
    related = [name for found in scopes for name in found[Meaning.RELATED]]
    if related := related + [name for name in unread if classify(name)]:
        file.warnings.append(
            f"{listing(related)} is not used, and the noise variance is 1; give it with --noise"
        )
    return []


def _as_items(noise: Any) -> list[Any]:
    """What `noise=` or --noise gave, as a list of numbers and names."""
    items = list(noise) if isinstance(noise, list | tuple) else np.ravel(noise).tolist()
    if not items or not all(isinstance(i, str | int | float | np.number) for i in items):
        raise ValueError(f"noise must be numbers or names of variables, got {noise!r}")
    return items


def require_none(file: Catalogue, wanted: Any) -> None:
    if "noise" in file.names or (wanted is not None and set(_as_items(wanted)) != {1}):
        raise ShapeError("--noise needs channels, since Sigma1 and Sigma2 are the noise")


def find(file: Catalogue, wanted: Any, users: list[int]) -> list[Labelled]:
    """Nothing, one variable for all the receivers, or one for each."""
    wanted = file.names.get("noise") if wanted is None else wanted
    items = _in_file(file, users) if wanted is None else _as_items(wanted)
    found = [file.load(i) if isinstance(i, str) else Labelled(_FLAG, np.array(i)) for i in items]
    return [Labelled(label, merged_numbers(value)) for label, value in found]


def _user_axis(a: np.ndarray, counts: set[int], batch: tuple[int, ...], last: bool) -> int | None:
    """The axis of `a` that lists users, if one has a length in `counts` and is not the batch."""
    if is_covariance(a) or a.size == 1:
        return None
    if is_vector(a):
        return int(np.argmax(a.shape)) if a.size in counts else None
    if a.shape != batch:
        return next((k for k in ((0, -1) if last else (-1, 0)) if a.shape[k] in counts), None)
    return None


def _unpacked(found: Labelled, axis: int, channels: Channels) -> list[Labelled]:
    """A variable that has an entry for each user in the file, or for each that was picked."""
    entries = np.moveaxis(found.value, axis, 0)
    entries = entries.ravel() if is_vector(entries) else entries
    if len(entries) == len(channels.in_file):
        entries = entries[channels.indices]
    return [Labelled(found.label, np.asarray(entry)) for entry in entries]


def by_user(
    file: Catalogue, found: list[Labelled], channels: Channels, batch: tuple[int, ...], last: bool
) -> list[Labelled]:
    """The noise of each user: a variance, one for each instance, or a covariance matrix."""
    count, counts = len(channels.users), {len(channels.users), len(channels.in_file)}
    if len(found) == 1:
        label, a = found[0]
        axis = _user_axis(a, counts, batch, last)
        if axis is not None and is_vector(a) and a.size in batch:
            file.warnings.append(
                f"{label} has {a.size} values, read as one for each user rather than for each "
                "instance; --noise takes a number or a variable for each user"
            )
        elif axis is None and a.size > 1 and not batch and not is_covariance(a):
            file.warnings.append(
                f"{label} has {a.size} values, so each makes an instance; for a variance for each "
                f"user, give --noise {count} numbers"
            )
        found = found * count if axis is None else _unpacked(found[0], axis, channels)
    elif len(found) != count:
        if len(found) != len(channels.in_file):
            raise ShapeError(f"--noise has {len(found)} entries, but there are {count} users")
        found = [found[k] for k in channels.indices]
    for one in found:
        _require_valid(one)
    return found


def _require_valid(found: Labelled) -> None:
    label, a = found
    if is_covariance(a):
        return
    if a.dtype.kind not in "biuf" or a.size == 0:
        raise ShapeError(
            f"{label} is {dims(a.shape)}, and is neither variances nor a noise covariance"
        )
    if not np.all((a > 0) & np.isfinite(a)):
        raise ShapeError(
            f"{label} holds {numbers(a)}, but a noise variance is positive, and not in dB: give it "
            f"with --noise, {_OR_NONE}"
        )
