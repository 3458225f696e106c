"""Power control against a vectorised NumPy WMMSE, and its first calls in compile units."""

import functools
import statistics
import subprocess
import sys
from collections.abc import Sequence

import numpy as np

import dcprox_jax as dc

from .. import _command
from .._markdown import duration, figure, row, section, table, verdict
from .._timing import in_turns, timed, warmed
from ..accuracy import link_checks
from . import first_call

LINKS, SETTINGS = 10, {"user_power": 1.0, "noise": 0.01}
UTILITIES = "sum", "max-min", "proportional"
MOST_COMPILE_UNITS = 2.5


def _gains(*batch: int) -> np.ndarray:
    return np.random.default_rng(0).exponential(size=(*batch, LINKS, LINKS))


def _batches(count: int, runs: int) -> None:
    section(
        f"{count:,} instances of {LINKS} links",
        "Exponential gains, a noise of 0.01, and powers of at most 1. WMMSE starts from full "
        "power, and stops once a step adds less than 1e-6 of the rate. The target for the sum rate "
        "is to be no slower, with a higher mean.",
    )
    gain = _gains(count)
    links = link_checks.Links.of(gain, **SETTINGS)
    solve = functools.partial(dc.power_control, gain, **SETTINGS, progress=False)
    ours = {name: warmed(functools.partial(solve, utility=name), 2) for name in UTILITIES}
    peers = {
        "NumPy WMMSE, dropping finished instances": lambda: link_checks.wmmse(links),
        "NumPy WMMSE, until all have finished": lambda: link_checks.wmmse(links, 500, False),
    }
    times = in_turns(*ours.values(), *peers.values(), runs=runs)
    seconds = dict(zip([*ours, *peers], times, strict=True))
    results = {name: work() for name, work in ours.items()}
    table("Method", "Time", "Mean utility (bits)", "Converged", "Ours is faster by", "Verdict")
    for name, found in results.items():
        counts = figure(found.rate.mean()), f"{found.converged.sum():,}"
        row(f"`power_control`, {name}", duration(seconds[name]), *counts, "", "")
    for name, work in peers.items():
        mean, ratio = (
            links.utility("sum", work()).mean() / np.log(2),
            seconds[name] / seconds["sum"],
        )
        is_met = ratio >= 1 and results["sum"].rate.mean() > mean
        outcome = verdict(is_met, results["sum"].converged.all())
        row(name, duration(seconds[name]), figure(mean), "", figure(ratio), outcome)


def _first_calls(runs: int) -> None:
    section("First calls", "One instance, in a fresh process with no cache; the median.")
    commands = {"unit": first_call.__name__} | dict.fromkeys(UTILITIES, __spec__.name)

    def once(name: str) -> float:
        command = [sys.executable, "-m", commands[name], "--here", name]
        return float(subprocess.check_output(command, text=True).split()[0])

    rounds = [{name: once(name) for name in commands} for _ in range(runs)]
    seconds = {name: statistics.median(run[name] for run in rounds) for name in commands}
    table("Utility", "Time", "Compile units", "At most", "Verdict")
    for name in UTILITIES:
        units = seconds[name] / seconds["unit"]
        outcome = verdict(units <= MOST_COMPILE_UNITS)
        row(name, duration(seconds[name]), figure(units), MOST_COMPILE_UNITS, outcome)


def main(argv: Sequence[str] | None = None) -> None:
    options = _command.parser(__doc__)
    options.add_argument("--here", choices=UTILITIES, help="time one first call in this process")
    args = options.parse_args(argv)
    if args.here:
        _command.configure_jax()
        return print(timed(lambda: dc.power_control(_gains(), utility=args.here, **SETTINGS))[0])
    _command.begin("Power control", args.quick)
    _batches(*((100, 1) if args.quick else (10_000, 3)))
    _first_calls(1 if args.quick else 3)


if __name__ == "__main__":
    main()
