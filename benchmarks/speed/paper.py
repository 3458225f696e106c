"""The paper's three tables: DCProx with each inner solver, beside the paper and the default method.

This is the long benchmark. Choose its length with --sizes, --problems, --methods and --instances.
With --save, each solve is recorded as it ends, and a later run does only what the file lacks.
So start a new file after changing the code or the machine.
"""

import argparse
import functools
import json
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import dcprox_jax as dc

from .. import _command
from .._instances import PROBLEMS, standard
from .._markdown import figure, row, section, table
from .._timing import timed, warmed

METHODS = {
    "bregman": dc.DCProx(),
    "euclidean": dc.DCProx(inner=dc.EuclideanPDHG()),
    "default": None,
}

# The paper's means over ten instances, as printed: DCA steps, inner steps, seconds.
PUBLISHED = {
    ("private", 500, "bregman"): (9.5, 1735, 363),
    ("private", 500, "euclidean"): (9.5, 2046, 381),
    ("private", 1000, "bregman"): (13.6, 1324, 1730),
    ("private", 1000, "euclidean"): (13.6, 1684, 2200),
    ("common", 500, "bregman"): (10.2, 1273, 571),
    ("common", 500, "euclidean"): (10.2, 1496, 563),
    ("common", 1000, "bregman"): (12.4, 1468, 3500),
    ("common", 1000, "euclidean"): (12.4, 1632, 4080),
    ("brascamp-lieb", 500, "bregman"): (14.7, 1157.9, 998),
    ("brascamp-lieb", 500, "euclidean"): (14.7, 1297.5, 1140),
    ("brascamp-lieb", 1000, "bregman"): (14.2, 1048.7, 5740),
    ("brascamp-lieb", 1000, "euclidean"): (14.2, 1362.6, 6520),
    # At n = 100 it gives only the time of one typical run.
    ("private", 100, "bregman"): (None, None, 6.82),
    ("common", 100, "bregman"): (None, None, 8.63),
    ("brascamp-lieb", 100, "bregman"): (None, None, 13.28),
}


class Case(NamedTuple):
    problem: str
    n: int
    method: str
    seed: int
    tol: float


@functools.cache
def _compile(problem: str, n: int, method: str) -> None:
    # The tolerance is traced, so a loose one compiles the same program without the wait.
    loose = functools.partial(dc.solve, standard(problem, n), METHODS[method], tol=1e30)
    warmed(loose, calls=min(max(750_000 // n**2, 1), 9))  # large work is optimised sooner


def _measure(case: Case) -> dict[str, Any]:
    _compile(*case[:3])
    problem = jax.block_until_ready(standard(case.problem, case.n, case.seed))
    started = time.process_time()
    seconds, solution = timed(lambda: dc.solve(problem, METHODS[case.method], tol=case.tol))
    fields = ("steps", "inner_steps", "converged", "value")
    found = {field: getattr(solution, field).item() for field in fields}
    return {**found, "seconds": seconds, "cpu_seconds": time.process_time() - started}


class Records:
    """The figures of each solve, kept in a file of one JSON object a line, if there is a path."""

    def __init__(self, path: Path | None) -> None:
        self._path, self._known = path, {}
        for line in path.read_text().splitlines() if path and path.exists() else []:
            record = json.loads(line)
            self._known[Case(*(record[field] for field in Case._fields))] = record

    def __getitem__(self, case: Case) -> dict[str, Any]:
        if case not in self._known:
            self._known[case] = {**case._asdict(), **_measure(case)}
            if self._path:
                with self._path.open("a") as file:
                    print(json.dumps(self._known[case]), file=file)
        return self._known[case]


def compare(name: str, n: int, args: argparse.Namespace, records: Records) -> None:
    def column(method: str, field: str) -> np.ndarray:
        cases = (Case(name, n, method, seed, args.tol) for seed in range(args.instances))
        return np.array([records[case][field] for case in cases])

    best = np.min([column(method, "value") for method in args.methods], axis=0)
    for method in args.methods:
        fields = ("steps", "inner_steps", "seconds", "cpu_seconds")
        ours = [figure(column(method, field).mean()) for field in fields]
        published = PUBLISHED.get((name, n, method), (None,) * 3)
        theirs = ["–" if number is None else f"{number:,}" for number in published]
        excess = np.max((column(method, "value") - best) / np.maximum(np.abs(best), 1))
        converged = f"{column(method, 'converged').sum()} of {args.instances}"
        row(n, method, converged, f"{excess:.0e}", *ours, *theirs)


def main(argv: Sequence[str] | None = None) -> None:
    options = _command.parser(__doc__)
    _command.add_selection(options, "--problems", list(PROBLEMS))
    _command.add_selection(options, "--methods", list(METHODS))
    options.add_argument("--sizes", nargs="+", type=_command.positive, help="default: 100 500 1000")
    options.add_argument("--instances", type=_command.positive, default=1, help="default: 1")
    options.add_argument("--tol", type=float, default=1e-6, help="default: 1e-6")
    options.add_argument("--save", type=Path, metavar="PATH", help="a file to keep the figures in")
    args = options.parse_args(argv)
    if args.save and not args.save.parent.is_dir():
        options.error(f"{args.save.parent} is not a directory")
    records = Records(args.save)

    _command.begin("The paper's experiment", args.quick)
    print(
        "- The data and the hardware differ from the paper's, so this is no like-for-like race.\n"
        "  The paper gives neither its generator nor its tolerance. It averaged ten instances, in\n"
        "  MATLAB 2021b on an AMD Opteron 6128; its times at n = 100 are of one typical run."
    )
    for name in args.problems:
        section(
            name.title(),
            f"Means over {args.instances} instance(s) of each size, at `tol={args.tol:g}`, after "
            "compilation. Excess is the worst relative distance above the best value of any method "
            "here. The default method's steps are its own, not DCA's and PDHG's.",
        )
        figures = ("Steps", "Inner steps", "Seconds")
        published = (f"Paper: {heading.lower()}" for heading in figures)
        table("n", "Method", "Converged", "Excess", *figures, "CPU seconds", *published)
        for n in args.sizes or ([6] if args.quick else [100, 500, 1000]):
            compare(name, n, args, records)


if __name__ == "__main__":
    main()
