"""Compile every public solver and its gradient for a Tesla T4, and fail on what is slow there.

A fault is serial work on the instances of a batch, a call of the host, or too much memory. Nothing
runs, so no GPU is needed. `make t4` installs the compiler and runs this.
"""

import argparse
import itertools
import multiprocessing
import os
import sys
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor

import jax

from .. import _command
from .._markdown import row, table
from .cases import CASES
from .compiler import is_installed
from .report import Report
from .tasks import CONTROLS, Task, check_control, reports

DTYPES = ["complex128", "complex64"]
_FIGURES = "GiB", "Kernels", "Longest fixed loop", "Host tests"
_MOST_WORKERS = 4  # each takes a GiB or two


def _figures(report: Report | None) -> list[object]:
    if report is None:
        return [""] * len(_FIGURES)
    return [f"{report.gib:.2f}", f"{report.kernels:,}", report.longest_loop, report.host_tests]


def _options() -> argparse.ArgumentParser:
    options = _command.parser(__doc__)
    _command.add_selection(options, "--rows", list(CASES))
    _command.add_selection(options, "--dtypes", DTYPES)
    workers = min(os.cpu_count() or 1, _MOST_WORKERS)
    options.add_argument("--workers", type=_command.positive, default=workers, help="processes")
    options.add_argument("--machine-code", action="store_true", help="emit it too, which is slow")
    return options


def main(argv: Sequence[str] | None = None) -> int:
    options = _options()
    args = options.parse_args(argv)
    if not is_installed():
        options.error("XLA's CUDA compiler is not installed here: use `make t4`")
    names = args.rows[:2] if args.quick else args.rows
    tasks = [Task(*pair, args.machine_code) for pair in itertools.product(names, args.dtypes)]
    os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"  # XLA complains often that there is no GPU

    print(f"# Compiled for a Tesla T4 by jax {jax.__version__}")
    table("Solver", "Channels", "Type", "Program", *_FIGURES, "Faults")
    faults = 0
    with ProcessPoolExecutor(args.workers, multiprocessing.get_context("spawn")) as pool:
        list(pool.map(check_control, CONTROLS))
        for task, programs in zip(tasks, pool.map(reports, tasks), strict=True):
            shape = "×".join(map(str, CASES[task.name].shape))
            for kind, report in programs.items():
                found = report.faults if report else ["it does not compile"]
                row(task.name, shape, task.dtype, kind, *_figures(report), "; ".join(found))
                faults += len(found)
    print(f"\nFaults: {faults}")
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main())
