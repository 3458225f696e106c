"""Sweep hard input through the many-user functions, and check each answer in NumPy.

The exit status is 1 if an answer marked converged is wrong.
"""

import itertools
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import dcprox_jax as dc

from .. import _command, _markdown
from . import user_checks as checks
from .hard_instances import Arguments, normal

TOLERANCE = 1e-6
AXES = "... carrier user rx tx"
Shape = tuple[int, int, int, int]  # carriers, users, antennas of each, antennas of the station
SHAPES: tuple[Shape, ...] = (1, 4, 2, 8), (1, 6, 1, 3), (4, 3, 2, 4), (1, 2, 4, 3)


class Sweep(NamedTuple):
    function: Callable[..., Any]
    check: Callable[[Arguments, Any], tuple[float, float]]
    limits: tuple[str, ...]


SWEEPS = {
    "downlink/power": Sweep(dc.downlink_capacity, checks.downlink, ("power",)),
    "downlink/antenna": Sweep(dc.downlink_capacity, checks.downlink, ("antenna_power",)),
    "downlink/all": Sweep(dc.downlink_capacity, checks.downlink, ("power", "antenna_power", "g")),
    "uplink/user": Sweep(dc.uplink_capacity, checks.uplink, ("user_power",)),
    "uplink/both": Sweep(dc.uplink_capacity, checks.uplink, ("power", "user_power")),
    "linear/power": Sweep(dc.linear_precoding, checks.linear, ("power",)),
    "linear/antenna": Sweep(dc.linear_precoding, checks.linear, ("antenna_power",)),
}


def instances(
    rng: np.random.Generator,
    count: int,
    shape: Shape,
    sweep: Sweep,
    most_db: float = 60,
    is_real: bool = False,
) -> Arguments:
    """From −30 dB up. Each hardship strikes its own random share of the instances.

    With `is_real` the channels have a real dtype, which the library solves in real arithmetic.
    """
    carriers, users, _, station = shape

    def some(share: float) -> np.ndarray:
        return rng.random(count) < share

    def spread(share: float, decades: float, size: int) -> np.ndarray:
        return 10 ** (-decades * rng.random((count, size)) * some(share)[:, None])

    h = normal(rng, count, *shape)
    h *= np.sqrt(spread(0.4, 2, users) * spread(0.2, 8, users))[:, None, :, None, None]
    h *= np.sqrt(spread(0.2, 4, station))[:, None, None, None]
    h[some(0.1), :, 0] *= 1e-4
    twins, rank_one, sparse, flat, real = some(0.15), some(0.1), some(0.1), some(0.1), some(0.1)
    h[twins, :, -1] = h[twins, :, 0]
    h[rank_one, :, :, -1] = h[rank_one, :, :, 0]
    h[sparse] *= rng.random(h[sparse].shape) < 0.5
    h[flat], h[real] = h[flat, :1], h[real].real
    h[some(0.1), :, users // 2] = 0
    h[some(0.01)] = 0
    weights = spread(0.5, 2, users)
    tied = some(0.25)
    weights[tied] = rng.integers(0, 3, (tied.sum(), users))
    noise = np.where(some(0.2), 1e-12, 1.0)
    power = 10 ** (np.clip(rng.uniform(-40, most_db + 10, count), -30, most_db) / 10) * carriers
    data = {"h": h * np.sqrt(noise)[:, None, None, None, None], "weights": weights}
    if sweep.function is dc.uplink_capacity:
        data |= {"h": data["h"].swapaxes(-1, -2), "noise": noise}
    else:
        data["noise"] = noise[:, None] / spread(0.2, 2, users)

    def shares(size: int) -> np.ndarray:
        is_zero = some(0.1)[:, None] & (rng.random((count, size)) < 0.3)
        return power[:, None] / size * spread(0.4, 3, size) * ~is_zero

    limits = {
        "power": power * spread(0.5, 1, 1)[:, 0] * ~some(0.01),
        "antenna_power": shares(station),
        "user_power": shares(users),
        "g": normal(rng, count, carriers, 2, 1, station) * np.sqrt(noise).reshape(-1, 1, 1, 1, 1),
    }
    data |= {name: limits[name] for name in sweep.limits}
    if "g" in data:
        near = some(0.1)
        data["g"][near, :, 0] = data["h"][near, :, 0, :1]
        data["g_limit"] = noise[:, None] * shares(2) * spread(0.5, 6, 2)
    return {name: a.real for name, a in data.items()} if is_real else data


def solve(sweep: Sweep, data: Arguments, **options: Any) -> Any:
    """Rates are in nats with no factor ½, whatever the dtype, as the checks expect."""
    given = dict(data)
    if "g" in given:
        given["interference"] = given.pop("g"), given.pop("g_limit")
    return jax.device_get(sweep.function(**given, axes=AXES, unit="nats", real=False, **options))


def judge(sweep: Sweep, data: Arguments, found: Any) -> np.ndarray:
    """The error and the gap of each instance."""
    each = (jax.tree.map(lambda a, i=i: a[i], (data, found)) for i in range(len(found.rate)))
    nothing = np.nan, np.nan
    return np.transpose([sweep.check(d, f) if f.converged else nothing for d, f in each])


def main(argv: Sequence[str] | None = None) -> int:
    parser = _command.parser(__doc__)
    _command.add_selection(parser, "--functions", list(SWEEPS))
    parser.add_argument(
        "--count", type=_command.positive, default=500, help="of each shape and dtype"
    )
    _command.add_selection(parser, "--dtypes", ["complex", "real"])
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(argv)
    shapes, count = (SHAPES[1:2], 16) if options.quick else (SHAPES, options.count)

    _command.begin("Hard input: many users", options.quick)
    _markdown.section(
        "Results",
        f"Of the answers marked converged, a wrong one is off by more than {TOLERANCE:g} of its "
        "rate: it breaks a limit, its precoders do not reach it, or it exceeds a bound. A capacity "
        "is unproven if a bound computed here from its precoders and prices does not come that "
        "close; a linear precoder, if a small change gains more.",
    )
    _markdown.table("Function", "Count", "Not converged", "Wrong", "Unproven", "Mean steps", "Most")
    failures = 0
    for name in options.functions:
        sweep, columns = SWEEPS[name], []
        rngs = {dtype: np.random.default_rng(options.seed) for dtype in options.dtypes}
        for dtype, shape in itertools.product(options.dtypes, shapes):
            data = instances(rngs[dtype], count, shape, sweep, is_real=dtype == "real")
            found = solve(sweep, data)
            columns.append([found.converged, found.steps, *judge(sweep, data, found)])
            jax.clear_caches()
        converged, steps, error, gap = map(np.concatenate, zip(*columns, strict=True))
        wrong = converged & ~(error <= TOLERANCE)
        unproven = converged & ~wrong & ~(gap <= TOLERANCE)
        counts = len(steps), (~converged).sum(), wrong.sum(), unproven.sum()
        _markdown.row(name, *counts, f"{steps.mean():.1f}", steps.max())
        failures += wrong.sum()
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
