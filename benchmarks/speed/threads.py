"""The default number of LAPACK threads against one thread, on idle cores and beside a busy one."""

import contextlib
import functools
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import threadpoolctl

import dcprox_jax as dc
from dcprox_jax.program import Limit, Linear, LogDet, LogDetProgram, TraceBudget

from .. import _command
from .._instances import solve, standard
from .._markdown import duration, figure, row, section, table, verdict
from .._timing import in_turns, warmed
from ..accuracy.hard_instances import adjoint, normal

AT_MOST, POWER, BATCH = 1.2, 10.0, 40


def _channels(*shape: int) -> np.ndarray:
    return normal(np.random.default_rng(0), *shape)


def _programs() -> Callable[[], Any]:
    h, g = _channels(2, BATCH, 6, 6)
    limits = [TraceBudget({"X": 6}, POWER), Limit([Linear("X", adjoint(g) @ g)], at_most=POWER)]
    terms = [LogDet(-1, {"X": h}), LogDet(0.5, {"X": g})]
    return functools.partial(solve, LogDetProgram(terms, limits), starts=1)


def _paper(name: str, n: int, **options: Any) -> Callable[[], Any]:
    return functools.partial(solve, standard(name, n, **options))


def _users(function: Callable[..., Any], **options: Any) -> Callable[[], Any]:
    return functools.partial(function, _channels(BATCH, 6, 2, 12), progress=False, **options)


def _pairs(function: Callable[..., Any]) -> Callable[[], Any]:
    return functools.partial(function, *_channels(2, BATCH, 6, 6), power=POWER, progress=False)


# Each makes its data, and returns the call to time.
WORKS = {
    "program": _programs,
    "private": lambda: _paper("private", 32, batch=BATCH),
    "private-200": lambda: _paper("private", 200),
    "common": lambda: _paper("common", 12, batch=BATCH),
    "brascamp-lieb": lambda: _paper("brascamp-lieb", 32),
    "weighted-sum": lambda: _pairs(dc.weighted_sum_rate),
    "secrecy": lambda: _pairs(dc.secrecy_capacity),
    "downlink": lambda: _users(dc.downlink_capacity, antenna_power=1.0),
    "precoding": lambda: _users(dc.linear_precoding, power=POWER),
}


@contextlib.contextmanager
def _one_core_busy() -> Iterator[None]:
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as spinner:
        try:
            yield
        finally:
            spinner.kill()


def _compare(work: Callable[[], Any], runs: int) -> list[float]:
    """The seconds by default, and as with OPENBLAS_NUM_THREADS=1."""
    libraries = threadpoolctl.ThreadpoolController()

    def on_one_thread() -> Any:
        with libraries.limit(limits=1, user_api="blas"):
            return np.asarray(work().status)

    return in_turns(lambda: np.asarray(work().status), on_one_thread, runs=runs)


def main(argv: Sequence[str] | None = None) -> None:
    options = _command.parser(__doc__)
    _command.add_selection(options, "--rows", list(WORKS))
    args = options.parse_args(argv)
    _command.begin("Threads", args.quick)
    section(
        "The default against one thread",
        f"Batches of {BATCH} or single instances, after compiling. The busy core runs an empty "
        "loop in another process. Leave OPENBLAS_NUM_THREADS unset.",
    )
    table("Work", "Cores", "Default", "One thread", "Ratio", "At most", "Verdict")
    for name in ["downlink"] if args.quick else args.rows:
        work = warmed(WORKS[name](), **({"calls": 1} if args.quick else {}))
        for cores, load in {"idle": contextlib.nullcontext, "one busy": _one_core_busy}.items():
            with load():
                default, single = _compare(work, runs=1 if args.quick else 7)
            times = duration(default), duration(single), figure(default / single)
            row(name, cores, *times, AT_MOST, verdict(default <= AT_MOST * single))


if __name__ == "__main__":
    main()
