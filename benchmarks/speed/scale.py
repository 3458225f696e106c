"""Peak memory at n = 1000, and how the time grows with the batch, up to a million instances."""

import concurrent.futures
import functools
import multiprocessing
import os
import resource
import sys
from collections.abc import Sequence

import jax
import numpy as np

import dcprox_jax as dc

from .. import _command
from .._instances import PROBLEMS, solve, standard
from .._markdown import duration, figure, row, section, table, verdict
from .._timing import timed, warmed

PEAK_GIB = 4
TENFOLD_GROWTH = 11


def _solve_and_weigh(name: str, n: int) -> tuple[float, float, bool]:
    """Seconds, peak GiB and convergence. The peak is the process's, so each needs its own."""
    _command.configure_jax()
    seconds, solution = timed(functools.partial(dc.solve, standard(name, n)))
    resident = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    resident *= 1 if sys.platform == "darwin" else 1024
    peak = (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use", resident)
    return seconds, peak / 2**30, bool(solution.converged)


def memory(names: Sequence[str], n: int) -> None:
    section(
        "Memory",
        "Each solve runs in a fresh process. On CPU the peak is that process's resident memory, "
        "Python and the compiler included; on an accelerator it is the device's.",
    )
    table("Work", "Time, with compilation", "Peak, GiB", "At most", "Verdict")
    spawn = multiprocessing.get_context("spawn")
    for name in names:
        with concurrent.futures.ProcessPoolExecutor(1, mp_context=spawn) as child:
            seconds, peak, converged = child.submit(_solve_and_weigh, name, n).result()
        outcome = verdict(peak <= PEAK_GIB, converged)
        row(f"{name}, n = {n}", duration(seconds), figure(peak), PEAK_GIB, outcome)


def batches(counts: Sequence[int]) -> None:
    section("Batch size", "Private `rayleigh`, 2×2, 10 dB. Mean times, after compilation.")
    table("Instances", "Converged", "Time", "Per second", "Growth", "At most", "Verdict")
    previous = None
    for count in counts:
        problem = dc.synthetic.rayleigh(jax.random.key(0), 2, 10, batch=count)
        work = functools.partial(solve, problem)
        if previous is None:
            warmed(work)
        # The best of many short runs would inflate the growth, so this takes their mean.
        runs = [timed(work) for _ in range(max(counts[-1] // count, 3))]
        seconds, solution = np.mean([run[0] for run in runs]), runs[0][1]
        done = int(np.sum(solution.converged))
        growth = 1.0 if previous is None else seconds / previous
        against = ("–", "–") if previous is None else (figure(growth), TENFOLD_GROWTH)
        outcome = verdict(growth <= TENFOLD_GROWTH, done == count)
        row(
            figure(count),
            figure(done),
            duration(seconds),
            figure(count / seconds),
            *against,
            outcome,
        )
        previous = seconds


def main(argv: Sequence[str] | None = None) -> None:
    options = _command.parser(__doc__)
    _command.add_selection(options, "--rows", [*PROBLEMS, "batch"])
    args = options.parse_args(argv)
    # Otherwise this process would claim most of a GPU before its children start.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    _command.begin("Scale", args.quick)
    # Memory goes first: a child's peak starts from its parent's size.
    if names := [name for name in PROBLEMS if name in args.rows]:
        memory(names, 6 if args.quick else 1000)
    if "batch" in args.rows:
        batches([100, 1000] if args.quick else [10**4, 10**5, 10**6])


if __name__ == "__main__":
    main()
