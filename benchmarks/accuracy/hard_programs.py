"""Sweep hard `LogDetProgram`s: steep prices, loose caps, units, symmetry, empty and unbounded sets.

Each family is drawn with complex and with real arrays. A convex program is judged by a closed form,
or by CVXPY on its twin in benign units. Any other is judged by a search for a lower feasible point
nearby. The exit status is 1 if a verdict is wrong.
"""

import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import dcprox_jax as dc

from .. import _command, _markdown
from . import program_checks as checks
from .hard_instances import normal
from .program_instances import FAMILIES, Case, Family, real_normal

TOLERANCE = 1e-6
TOTAL, RIGHT_SHARE = 3200, 0.995
_EXTREMES = {dc.Status.INFEASIBLE: np.inf, dc.Status.UNBOUNDED: -np.inf}


class Verdicts(NamedTuple):
    right: np.ndarray
    wrong: np.ndarray  # any status but STALLED or MAX_STEPS, that does not stand
    proven: np.ndarray


def is_right(family: Family, case: Case, found: Any, rng: np.random.Generator) -> bool:
    """Whether a verdict stands. A program with no known value is feasible and bounded."""
    if not found.converged:
        return case.value == _EXTREMES.get(dc.Status(found.status), np.nan)
    terms, constraints = statement = family.state(**case.data)
    allowed = TOLERANCE * max(abs(found.value), 1)
    error = abs(checks.objective(terms, found.x) - found.value) - checks.rounding(terms, found.x)
    if not (error <= allowed and checks.violation(constraints, found.x) <= TOLERANCE):
        return False
    least = case.value
    if case.twin is not None:
        least, _ = checks.by_cvxpy(case.twin, any(map(np.iscomplexobj, found.x.values())))
    if least is None:
        return checks.gain_nearby(statement, found.x, rng) <= allowed
    return abs(found.value - least) <= allowed and found.lower_bound <= least + allowed


def sweep(
    family: Family, rng: np.random.Generator, count: int, real: bool = False, **options: Any
) -> Verdicts:
    cases = [family.draw(rng, real_normal if real else normal) for _ in range(count)]
    found = jax.device_get(dc.solve_batch(family.batch(cases), **options))
    each = (jax.tree.map(lambda a, i=i: a[i], found) for i in range(count))
    right = np.array([is_right(family, *pair, rng) for pair in zip(cases, each, strict=True)])
    is_claimed = np.isin(
        found.status, [dc.Status.CONVERGED, dc.Status.NO_FEASIBLE_POINT, *_EXTREMES]
    )
    return Verdicts(right, is_claimed & ~right, found.optimality == dc.Optimality.PROVEN)


def main(argv: Sequence[str] | None = None) -> int:
    parser = _command.parser(__doc__)
    _command.add_selection(parser, "--families", list(FAMILIES))
    parser.add_argument("--count", type=_command.positive, default=TOTAL, help="over all rows")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(argv)
    _command.begin("Hard programs", options.quick, ["cvxpy", "clarabel"])
    names, total = (
        (options.families[:1], 16) if options.quick else (options.families, options.count)
    )
    rows = [(name, real) for name in names for real in (False, True)]
    _markdown.table("Family", "Programs", "Right verdict", "Wrong verdict", "Proven")
    totals, chunk = np.zeros(4, int), -(-total // len(rows))
    for i, (name, real) in enumerate(rows):
        count, rng = len(range(i, total, len(rows))), np.random.default_rng(options.seed)
        counts = [count, *map(np.sum, sweep(FAMILIES[name], rng, count, real, chunk_size=chunk))]
        _markdown.row(f"{name}, real" if real else name, *counts)
        totals += counts
    _markdown.row("all", *totals)
    is_met = totals[2] == 0 and totals[1] >= RIGHT_SHARE * totals[0]
    print(f"\nNone wrong, and {RIGHT_SHARE:.1%} right: {_markdown.verdict(is_met)}")
    return int(totals[2] > 0)


if __name__ == "__main__":
    sys.exit(main())
