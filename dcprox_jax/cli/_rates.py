"""From the flags of a rate command, and its file, to a call of the library's function."""

import argparse
import math
from pathlib import Path
from typing import Any

import numpy as np

import dcprox_jax as dc

from ..files import load_result
from ..files._arguments.catalogue import Found
from ..files._arguments.inputs import Inputs
from ..files._arguments.roles import MANY_USERS
from ..files._arguments.source import Source
from ..files._limits import require_memory
from ..files._wording import by

_FUNCTIONS = {
    "region": "capacity_region",
    "secrecy": "secrecy_capacity",
    "downlink": "downlink_capacity",
    "uplink": "uplink_capacity",
    "precode": "linear_precoding",
}
_NUMBERS_OR_NAMES = ("power", "antenna_power", "user_power", "weights")
_ARRAYS = ("cap", *_NUMBERS_OR_NAMES, "init")
_SETTINGS = ("unit", "tol", "max_steps", "points", "starts")


def _saved_precoders(path: str, max_bytes: float) -> Found:
    saved = load_result(path, max_bytes=max_bytes)
    if "precoders" not in saved:
        raise ValueError(f"--init: the result in {path} has no precoders")
    return Found(path, saved["precoders"])


def _require_room_for_covariances(options: argparse.Namespace, inputs: Inputs) -> None:
    """A channel of n numbers gives n×n covariances, two at each point of a region."""
    h, count = inputs.batch.arrays["h1"], math.prod(inputs.batch.shape)
    count *= 2 * options.points if inputs.kind == "region" else 1
    what = f"the results, {count:,} covariances of size {by(h.shape[-1:] * 2)},"
    require_memory(count * h.shape[-1] ** 2 * h.itemsize, what, "check --axes, or split the batch")


def read(options: argparse.Namespace, source: Source) -> Inputs:
    flags = vars(options)
    values = {name: flags.get(name) for name in _NUMBERS_OR_NAMES} | flags.get("interference", {})
    start = None
    if (init := flags.get("init")) is not None and Path(init).is_file():
        start = _saved_precoders(init, source.max_bytes)
    else:
        values["init"] = init
    names = {role: value for role, value in values.items() if isinstance(value, str)}
    given = {role: value for role, value in values.items() if role not in names}
    limits = [limit.replace("-", "_") for limit in dict.fromkeys(options.limit)]
    inputs = source.naming(names).rates(options.command, limits, options.power_db, start, **given)
    if inputs.kind not in MANY_USERS:
        _require_room_for_covariances(options, inputs)
    return inputs


def is_real(options: argparse.Namespace, inputs: Inputs) -> bool:
    if options.signal:
        return bool(options.signal == "real")
    return not any(np.iscomplexobj(a) for n, a in inputs.batch.arrays.items() if n != "init")


def _with_one_batch(users: list[np.ndarray]) -> list[np.ndarray]:
    """A user's own noise may have given its channel batch axes that the others lack."""
    leading = np.broadcast_shapes(*(h.shape[:-2] for h in users))
    return [np.broadcast_to(h, leading + h.shape[-2:]) for h in users]


def compute(options: argparse.Namespace, inputs: Inputs, **settings: Any) -> Any:
    arrays, channels = inputs.batch.arrays, inputs.numbered("h")
    settings |= {name: arrays[name] for name in _ARRAYS if name in arrays}
    settings |= {name: value for name, value in vars(options).items() if name in _SETTINGS}
    if "g_limit" in arrays:
        settings["interference"] = _with_one_batch(inputs.numbered("g")), arrays["g_limit"]
    function = getattr(dc, _FUNCTIONS[inputs.kind])
    if inputs.kind not in MANY_USERS:
        return function(*channels, real=is_real(options, inputs), **settings)
    axes = "... carrier user rx tx" if inputs.carriers else None
    return function(_with_one_batch(channels), axes=axes, real=is_real(options, inputs), **settings)
