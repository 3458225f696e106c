"""Sweep hard networks through `linear_precoding`, and check each answer in NumPy.

The exit status is 1 if an answer marked converged is wrong.
"""

import itertools
import sys
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import scipy.optimize

import dcprox_jax as dc

from .. import _command, _markdown
from .hard_instances import Arguments, normal
from .user_checks import downlink_rates

TOLERANCE = 1e-6
AXES = "... carrier user bs rx tx"
Shape = tuple[int, int, int, int, int]  # carriers, users, stations, and the antennas of each
SHAPES: tuple[Shape, ...] = (1, 4, 2, 2, 3), (1, 5, 3, 1, 2), (2, 3, 3, 2, 2)
SERVICES = "joint", "cells", "clusters"
UTILITIES = "sum", "proportional", "max-min"


def instances(
    rng: np.random.Generator,
    count: int,
    shape: Shape,
    service: str,
    is_real: bool = False,
    most_db: float = 40,
) -> Arguments:
    """From −20 dB up. Each hardship strikes its own random share of the instances."""
    carriers, users, stations, _, _ = shape

    def some(share: float) -> np.ndarray:
        return rng.random(count) < share

    h, own = normal(rng, count, *shape), np.arange(users) % stations
    decades = rng.uniform(-2, 0.5, (count, users, stations))
    decades -= 8 * rng.random((count, users, 1)) * some(0.2)[:, None, None]  # near and far
    h = (h.real if is_real else h) * 10 ** (decades / 2)[:, None, :, :, None, None]
    twins = some(0.1)
    h[twins, :, -1] = h[twins, :, 0]
    noise = np.where(some(0.2), 1e-12, 1.0)
    power = 10 ** (rng.uniform(-20, most_db, (count, 1)) / 10) * np.ones(stations) * carriers
    power[some(0.1), 0] = 0  # a silent station
    weights = 10 ** (-rng.random((count, users)) * some(0.5)[:, None])
    weights[some(0.1), 1] = 0
    data = {
        "h": h * np.sqrt(noise).reshape(-1, 1, 1, 1, 1, 1),
        "noise": noise[:, None],
        "station_power": power,
        "weights": weights,
    }
    if service == "cells":
        data["serving"] = np.broadcast_to(own, (count, users))
    elif service == "clusters":
        table = (rng.random((count, users, stations)) < 0.4) | (own[:, None] == np.arange(stations))
        table[some(0.1), -1] = False  # a user that nobody serves
        data["serving"] = table
    return data


def solve(data: Arguments, utility: str, **options: Any) -> Any:
    found = dc.linear_precoding(
        **data, axes=AXES, stations="bs", utility=utility, unit="nats", real=False, **options
    )
    return jax.device_get(found)


def utility_of(utility: str, rates: np.ndarray, weights: np.ndarray) -> float:
    rates, weights = rates[weights > 0], weights[weights > 0]
    if utility == "max-min":
        return np.min(rates / weights)
    return weights @ rates if utility == "sum" else np.prod(rates ** (weights / weights.sum()))


def _raised_together(levels: Callable, usage: Callable, start: np.ndarray) -> np.ndarray:
    """SLSQP's attempt to raise every level above 1, which random moves seldom do."""
    start = start.astype(np.result_type(start, float))
    size, is_sent = np.abs(start).max(), np.any(start != 0, axis=(0, 3), keepdims=True)

    def precoders(x: np.ndarray) -> np.ndarray:
        return start + size * is_sent * x[1:].view(start.dtype).reshape(start.shape)

    def slacks(x: np.ndarray) -> np.ndarray:
        return np.hstack([levels(precoders(x)) - 1 - x[0], 1 - usage(precoders(x))])

    zero = np.zeros(1 + start.size * (1 + np.iscomplexobj(start)))
    found = scipy.optimize.minimize(
        lambda x: -x[0],
        zero,
        method="SLSQP",
        bounds=[(-1e-2, 1e-2)] * len(zero),
        constraints={"type": "ineq", "fun": slacks},
        options={"maxiter": 6, "ftol": 1e-12},
    )
    return precoders(found.x)


def check(data: Arguments, utility: str, found: Any) -> tuple[float, float]:
    """How far one answer is shown to be wrong, and the most that a small change gains. Relative."""
    carriers, users, stations, rx, tx = data["h"].shape
    flat = {"h": data["h"].swapaxes(2, 3).reshape(carriers, users, rx, -1), "noise": data["noise"]}
    table = data.get("serving", np.ones((users, stations), bool))
    table = table if table.dtype == bool else table[:, None] == np.arange(stations)
    may_send = (table & (data["station_power"] > 0)).repeat(tx, axis=1)[..., None]

    def usage(precoders: np.ndarray) -> np.ndarray:
        powers = np.sum(np.abs(precoders) ** 2, axis=(0, 1, 3)).reshape(stations, tx).sum(axis=1)
        return powers / np.maximum(data["station_power"], 1e-300)

    def value(precoders: np.ndarray) -> float:
        return utility_of(utility, downlink_rates(flat, precoders)[0], data["weights"])

    rates, size = downlink_rates(flat, found.precoders)[0], max(found.rate, 1e-20)
    error = max(
        abs(value(found.precoders) - found.rate) / size,
        np.max(np.abs(rates - found.rates)) / max(rates.max(), 1e-20),
        usage(found.precoders).max() - 1,
        float(np.any(found.precoders * ~may_send)),
    )
    rng, trials = np.random.default_rng(0), []
    for length in (1e-2, 1e-3, 1e-4):
        draw = rng.normal(size=found.precoders.shape) * np.abs(found.precoders).max() * may_send
        # Rescaling the streams costs no interference, so it finds gains that other moves hide.
        for move in (draw, found.precoders * rng.normal(size=found.precoders[:, :, :1].shape)):
            trials += [found.precoders + length * move, found.precoders - length * move]
    if utility == "max-min" and found.rate > 0:
        due, counts = found.rate * data["weights"], data["weights"] > 0
        trials += [
            _raised_together(
                lambda v: downlink_rates(flat, v)[0][counts] / due[counts], usage, found.precoders
            )
        ]
    best = max(value(v / np.sqrt(np.maximum(usage(v), 1).repeat(tx)[:, None])) for v in trials)
    return error, max(best - found.rate, 0) / size


def judge(data: Arguments, utility: str, found: Any) -> np.ndarray:
    """The error and the gain of each instance."""
    each = (jax.tree.map(lambda a, i=i: a[i], (data, found)) for i in range(len(found.rate)))
    return np.transpose([check(d, utility, f) if f.converged else (np.nan,) * 2 for d, f in each])


def main(argv: Sequence[str] | None = None) -> int:
    parser = _command.parser(__doc__)
    _command.add_selection(parser, "--utilities", list(UTILITIES))
    _command.add_selection(parser, "--services", list(SERVICES))
    parser.add_argument("--count", type=_command.positive, default=64, help="of each shape")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(argv)
    shapes, count = (SHAPES[1:2], 8) if options.quick else (SHAPES, options.count)

    _command.begin("Hard input: networks", options.quick)
    _markdown.section(
        "Results",
        f"Of the answers marked converged, a wrong one is off by more than {TOLERANCE:g} of its "
        "rate: it breaks a limit, its precoders do not reach it, or a small change gains so much. "
        "The last shape has real channels.",
    )
    _markdown.table("Utility", "Service", "Count", "Not converged", "Wrong", "Mean steps", "Most")
    failures = 0
    for utility, service in itertools.product(options.utilities, options.services):
        rng, columns = np.random.default_rng(options.seed), []
        for shape in shapes:
            data = instances(rng, count, shape, service, is_real=shape == SHAPES[-1])
            found = solve(data, utility, chunk_size=min(count, 16))
            columns.append([found.converged, found.steps, judge(data, utility, found).max(axis=0)])
            jax.clear_caches()
        converged, steps, error = map(np.concatenate, zip(*columns, strict=True))
        wrong = converged & ~(error <= TOLERANCE)
        counts = len(steps), (~converged).sum(), wrong.sum()
        _markdown.row(utility, service, *counts, f"{steps.mean():.0f}", steps.max())
        failures += wrong.sum()
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
