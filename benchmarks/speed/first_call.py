"""The wait for a first answer: each call in a fresh process, with no cache, in compile units."""

import operator
import statistics
import subprocess
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import dcprox_jax as dc
from dcprox_jax.program import LogDet, LogDetProgram, TraceBudget

from .. import _command
from .._markdown import duration, figure, row, section, table, verdict
from .._timing import timed
from . import yardstick

POWER, LAM, SIZE = 10**1.5, 1.5, 4
CAP = POWER / SIZE * np.eye(SIZE)


def _channels(*batch: int) -> np.ndarray:
    parts = np.random.default_rng(0).normal(size=(2, 2, *batch, SIZE, SIZE))
    return (parts[0] + 1j * parts[1]) / 2**0.5


def _private(h: Any) -> dc.PrivateBroadcast:
    return dc.PrivateBroadcast.from_channels(*h, CAP, LAM)


def _common(h: Any) -> Any:
    return dc.solve(dc.CommonBroadcast.from_channels(*h, CAP, 0.9, 0.6, LAM)).converged


def _gradient(h: Any) -> Any:
    slope = jax.jit(jax.grad(lambda h: dc.solve_batch(_private(h)).value.sum()))(h)
    return np.isfinite(slope)


def _region_gradient(h: Any) -> Any:
    slope = jax.jit(jax.grad(lambda h: dc.common_capacity_region(*h, CAP).rate.sum()))(h)
    return np.isfinite(slope)


def power_control(gains: np.ndarray) -> LogDetProgram:
    """The sum rate of an interference channel, with a scalar variable for each link."""
    names = [f"p{k}" for k in range(len(gains))]
    terms = []
    for own, heard in zip(names, gains, strict=True):
        maps = {name: gain.reshape(1, 1) for name, gain in zip(names, heard, strict=True)}
        terms += [LogDet(-1, maps), LogDet(1, {k: a for k, a in maps.items() if k != own})]
    return LogDetProgram(terms, [TraceBudget(dict.fromkeys(names, 1), POWER)])


def _gains(links: int) -> np.ndarray:
    return np.eye(links) + np.random.default_rng(0).uniform(0, 0.3, (links, links)) / links**0.5


class Call(NamedTuple):
    label: str
    at_most: float | None  # compile units
    data: Callable[[], Any]
    work: Callable[[Any], Any]  # returns whether each answer was found


def _many_users(function: Callable[..., Any], limit: str, *batch: int) -> Call:
    label = f"`{function.__name__}`, {f'{batch[0]:,} of ' if batch else ''}4×2×8, `{limit}`"

    def channels() -> np.ndarray:
        h = _channels(2, *batch).reshape(*batch, 4, 2, 8)
        return h.swapaxes(-1, -2) if function is dc.uplink_capacity else h

    return Call(label, 4, channels, lambda h: np.asarray(function(h, **{limit: POWER}).status) == 0)


def _network(label: str, rx: int, function: Callable[..., Any], **options: Any) -> Call:
    """Six users of `rx` antennas, and three stations of four."""
    options |= {"stations": [4] * 3, "station_power": POWER}
    return Call(
        label,
        2.5,
        lambda: _channels(5).ravel()[: 72 * rx].reshape(6, rx, 12),
        lambda h: function(h, **options).converged,
    )


CALLS = {
    "unit": Call("A plain JAX solver, one instance", None, _channels, yardstick.in_jax(CAP, LAM)),
    "numpy": Call(
        "A plain NumPy solver, 10,000 private",
        None,
        lambda: _channels(10_000),
        yardstick.in_numpy(CAP, LAM),
    ),
    "private": Call("`solve`, private", 2, _channels, lambda h: dc.solve(_private(h)).converged),
    "batch": Call(
        "`solve_batch`, 10,000 private",
        4,
        lambda: _channels(10_000),
        lambda h: np.asarray(dc.solve_batch(_private(h)).status) == 0,
    ),
    "common": Call("`solve`, common message", 5, _channels, _common),
    "region": Call(
        "`capacity_region`, total power",
        5,
        _channels,
        lambda h: dc.capacity_region(*h, power=POWER).converged,
    ),
    "secrecy": Call(
        "`secrecy_capacity`, total power",
        4,
        _channels,
        lambda h: dc.secrecy_capacity(*h, power=POWER).converged,
    ),
    "downlink": _many_users(dc.downlink_capacity, "power"),
    "antennas": _many_users(dc.downlink_capacity, "antenna_power"),
    "uplink": _many_users(dc.uplink_capacity, "user_power"),
    "precoding": _many_users(dc.linear_precoding, "power"),
    "cells": _network("`linear_precoding`, 3 cells", 2, dc.linear_precoding, serving=[0, 1, 2] * 2),
    "max-min": _network("Max-min, one antenna", 1, dc.linear_precoding, utility="max-min"),
    "max-min-2": _network("Max-min, two antennas", 2, dc.linear_precoding, utility="max-min"),
    "least-power": _network("`least_power`, one antenna", 1, dc.least_power, rates=1),
    "least-power-2": _network("`least_power`, two antennas", 2, dc.least_power, rates=1),
    "baseline": _network("`baseline_precoding`, greedy", 2, dc.baseline_precoding, scheme="greedy"),
    "downlinks": _many_users(dc.downlink_capacity, "power", 10_000),
    "gradient": Call("`jit(grad(...))`, 256 private", 8, lambda: _channels(256), _gradient),
    "region-gradient": Call("`jit(grad(...))`, common region", 12, _channels, _region_gradient),
    **{
        f"program-{links}": Call(
            f"`LogDetProgram`, {links} scalars",
            6,
            lambda links=links: _gains(links),
            lambda gains: dc.solve(power_control(gains)).converged,
        )
        for links in (2, 32)
    },
}


def _in_this_process(name: str) -> None:
    _command.configure_jax()
    call = CALLS[name]
    data = call.data()
    seconds, found = timed(lambda: call.work(data))
    print(seconds, int(np.all(found)))


def _in_a_fresh_process(name: str) -> tuple[float, bool]:
    command = [sys.executable, "-m", __spec__.name, "--here", name]
    seconds, found = subprocess.check_output(command, text=True).split()
    return float(seconds), found == "1"


def main(argv: Sequence[str] | None = None) -> None:
    options = _command.parser(__doc__)
    _command.add_selection(options, "--rows", list(CALLS))
    options.add_argument("--here", choices=CALLS, help="time one call in this process")
    args = options.parse_args(argv)
    if args.here:
        return _in_this_process(args.here)
    _command.begin("First calls", args.quick)
    section(
        "The wait for a first answer",
        "Complex 4×4 channels at 15 dB and default settings; the median of three fresh processes, "
        "not counting imports. A compile unit is the first row.",
    )
    names = ["unit", *(name for name in args.rows if name != "unit")][: 3 if args.quick else None]
    # Taking turns exposes every row to the same drift in the machine's speed.
    rounds = [list(map(_in_a_fresh_process, names)) for _ in range(1 if args.quick else 3)]
    runs = dict(zip(names, zip(*rounds, strict=True), strict=True))
    seconds = {k: statistics.median(map(operator.itemgetter(0), run)) for k, run in runs.items()}
    table("First call", "Time", "Compile units", "At most", "Verdict")
    for name in names:
        units, at_most = seconds[name] / seconds["unit"], CALLS[name].at_most
        if name == "program-32" and "program-2" in seconds:
            at_most = min(at_most, 2 * seconds["program-2"] / seconds["unit"])
        found = all(found for _, found in runs[name])
        target = (figure(at_most), verdict(units <= at_most, found)) if at_most else ("", "")
        row(CALLS[name].label, duration(seconds[name]), figure(units), *target)


if __name__ == "__main__":
    main()
