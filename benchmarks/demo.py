"""Solve 10,000 many-user downlinks, and 10,000 two-receiver problems, each with one call."""

import functools
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import dcprox_jax as dc

from . import _command
from ._markdown import duration, figure, row, table
from ._timing import fastest, timed, warmed
from .accuracy.hard_instances import normal


def _report(label: str, work: Callable[[], Any], gap: Callable[[Any], Any]) -> bool:
    first, result = timed(work)
    seconds, _ = fastest(warmed(work), budget=1.0)
    done = np.asarray(result.converged)
    proof = f"{done.sum():,} of {done.size:,}", f"{np.max(gap(result)):.1e}"
    row(label, *proof, duration(first), duration(seconds), figure(done.size / seconds))
    return bool(done.all())


def main(argv: Sequence[str] | None = None) -> int:
    options = _command.parser(__doc__)
    options.add_argument("--instances", type=_command.positive, help="default: 10,000")
    options.add_argument("--size", type=_command.positive, help="transmit antennas; default: 4")
    options.add_argument("--snr-db", type=float, default=15.0, help="default: 15")
    args = options.parse_args(argv)
    count = args.instances or (100 if args.quick else 10_000)
    n, power = args.size or (2 if args.quick else 4), 10 ** (args.snr_db / 10)

    _command.begin(f"{count:,} complex Rayleigh channels at {args.snr_db:g} dB", quick=False)
    rng = np.random.default_rng(0)
    users, pairs = normal(rng, count, n, 1, n), normal(rng, 2, count, n, n)
    problem = dc.PrivateBroadcast.from_channels(*pairs, power / n * np.eye(n), lam=1.5)
    headings = "Converged", "Worst gap to the proven bound", "First answer", "Warm", "Per second"
    table("Work", *headings)
    solved = _report(
        f"Downlink capacity, {n} single-antenna users",
        functools.partial(dc.downlink_capacity, users, power=power),
        lambda found: found.upper_bound - found.rate,
    )
    solved &= _report(
        f"Two receivers under a cap, {n}×{n}",
        functools.partial(dc.solve_batch, problem),
        lambda solution: solution.gap,
    )
    return 0 if solved else 1


if __name__ == "__main__":
    sys.exit(main())
