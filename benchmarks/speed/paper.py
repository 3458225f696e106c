"""The paper's three tables: DCProx with each inner solver, beside the paper and the default method.

This is the long benchmark. Choose its length with --sizes, --problems, --methods and --instances.
"""

import functools
from collections.abc import Sequence
from typing import Any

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


def _run(name: str, n: int, method: str, instances: int, tol: float) -> dict[str, np.ndarray]:
    """Each figure, for each instance."""
    solve = functools.partial(dc.solve, method=METHODS[method])
    # The tolerance is traced, so a loose one compiles the same program without the wait.
    warmed(functools.partial(solve, standard(name, n), tol=1e30))
    runs: list[dict[str, Any]] = []
    for seed in range(instances):
        seconds, solution = timed(functools.partial(solve, standard(name, n, seed), tol=tol))
        fields = ("steps", "inner_steps", "converged", "value")
        runs.append({"seconds": seconds, **{field: getattr(solution, field) for field in fields}})
    return {field: np.array([run[field] for run in runs]) for field in runs[0]}


def compare(name: str, n: int, methods: Sequence[str], instances: int, tol: float) -> None:
    runs = {method: _run(name, n, method, instances, tol) for method in methods}
    best = np.min([run["value"] for run in runs.values()], axis=0)
    for method, run in runs.items():
        ours = [figure(run[field].mean()) for field in ("steps", "inner_steps", "seconds")]
        published = PUBLISHED.get((name, n, method), (None,) * 3)
        theirs = ["–" if number is None else f"{number:,}" for number in published]
        excess = np.max((run["value"] - best) / np.maximum(np.abs(best), 1))
        converged = f"{run['converged'].sum()} of {instances}"
        row(n, method, converged, f"{excess:.0e}", *ours, *theirs)


def main(argv: Sequence[str] | None = None) -> None:
    options = _command.parser(__doc__)
    _command.add_selection(options, "--problems", list(PROBLEMS))
    _command.add_selection(options, "--methods", list(METHODS))
    options.add_argument("--sizes", nargs="+", type=_command.positive, help="default: 100 500 1000")
    options.add_argument("--instances", type=_command.positive, default=1, help="default: 1")
    options.add_argument("--tol", type=float, default=1e-6, help="default: 1e-6")
    args = options.parse_args(argv)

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
        table("n", "Method", "Converged", "Excess", *figures, *published)
        for n in args.sizes or ([6] if args.quick else [100, 500, 1000]):
            compare(name, n, args.methods, args.instances, args.tol)


if __name__ == "__main__":
    main()
