"""A matrix of power gains between links, with the limits, weights and noise that go with it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dcprox_jax._inputs.axes import Axes

from .._wording import dims
from . import axes, collect, noise
from .catalogue import Catalogue, Labelled, normalised
from .channels import Channels
from .hermitian import is_covariance
from .inputs import Inputs
from .layout import Argument, Batch, ShapeError

_LINKS = "the number of links"


def _variable(file: Catalogue) -> Labelled:
    if file.has_anywhere("gain"):
        found = file.take("gain")
    elif Path(file.variables.path).suffix.lower() == ".npy":  # its one array has no name of its own
        found = file.load(file.variables.names[0])
    else:
        raise file.missing("gain", "save the power gains, such as abs(H).^2, under that name")
    if any(
        map(np.iscomplexobj, found.value.flat if found.value.dtype == object else [found.value])
    ):
        raise ShapeError(f"{found.label} is complex, but power gains are real: save its abs(.)^2")
    return found


def _gain_argument(file: Catalogue, found: Labelled, given: Axes | None) -> Argument:
    if given is None:
        return Argument(found, (_LINKS, _LINKS))
    if not {"rx", "tx"} <= set(given.names) or {"user", "carrier"} & set(given.names):
        raise ShapeError(
            f'{given.quoted} must name rx, tx and any batch axes of the gains, as in "batch tx rx"'
        )
    (ordered,), _ = axes.by_user(file, found, given.names, ("rx", "tx"))
    return Argument(Labelled(found.label, ordered), (_LINKS, _LINKS), is_batch_first=True)


def arranged(
    file: Catalogue,
    others: Mapping[str, Labelled],
    given: Axes | None,
    batch_axis: str | None,
    wanted_noise: Any,
) -> Inputs:
    """The arguments in one batch, where the receivers' noise is still noise1, noise2, …."""
    found, side = _variable(file), axes.batch_side(given.names if given else ())
    slots = {"gain": _gain_argument(file, found, given)}
    for role, other in others.items():
        collect.require_real(role, other)
        slots[role] = Argument(
            other, () if role == "power" else (_LINKS,), is_repeatable=role != "power"
        )
    batch = collect.arranged(file, slots, batch_axis, side)
    numbers = list(range(1, batch.matrix_shapes()[0][0] + 1))
    if "power" in others:
        collect.check_power(file, others["power"], batch, len(numbers))
        name = others["power"].label
        if normalised(name) == "p" and not file.is_explicit("power") and "user_power" not in others:
            file.warnings.append(
                f"{name} was taken as the total over all links: confirm that with --var "
                f"power={name}, or give --user-power {name} if it is each link's limit"
            )
    if each := noise.find(file, wanted_noise, numbers):
        receivers = Channels([found] * len(numbers), numbers, numbers)
        each = noise.by_user(file, each, receivers, batch.shape, batch.was_last)
        for k, one in enumerate(each, 1):
            if is_covariance(one.value):
                raise ShapeError(
                    f"{one.label} is {dims(one.value.shape)}, but a link has a variance"
                )
            slots[f"noise{k}"] = Argument(one, ())
        decided = ("last" if batch.was_last else "first") if batch.shape else None
        batch = collect.arranged(file, slots, decided, side)
    everything = {"gain": found, **others}
    return Inputs("gains", batch, everything, file.unused(), file.warnings, each, numbers)


def with_unit_noise(file: Catalogue, batch: Batch) -> Batch:
    """The batch with each row of the gains divided by its receiver's noise."""
    arrays = dict(batch.arrays)
    if each := [arrays.pop(name) for name in batch.arrays if name.startswith("noise")]:
        variances = np.stack(np.broadcast_arrays(*each), axis=-1, dtype=float)[..., None]
        file.budget.reserve(np.broadcast_shapes(arrays["gain"].shape, variances.shape))
        arrays["gain"] = arrays["gain"] / variances
    return batch._replace(arrays=arrays)
