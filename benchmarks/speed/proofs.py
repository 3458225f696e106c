"""What the bound adds to a common-message solve, and the time of secrecy with many antennas."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

import dcprox_jax as dc

from .. import _command
from .._instances import standard
from .._markdown import duration, figure, row, section, table, verdict
from .._timing import eigh_work, in_turns, warmed
from ..accuracy.hard_instances import channels

MOST_ADDED = 0.2  # of a solve
MOST_EIGH_TIMES = 36


def _solve(fields: Sequence[str], problem: Any) -> list[Any]:
    """The compiler drops whatever these fields do not need."""
    solution = (jax.vmap(dc.solve) if problem.batch_shape else dc.solve)(problem)
    return [getattr(solution, field) for field in fields]


def bound(quick: bool) -> None:
    section("The common message's bound", "Jitted solves that do and do not return it.")
    table("Work", "Proven", "Without", "With", "Added", "At most", "Verdict")
    count, n = (8, 2) if quick else (2000, 4)
    batch = dc.synthetic.rayleigh(jax.random.key(0), n, 15, batch=count, common=True)
    works = {f"{count:,} rayleigh, {n}×{n}, 15 dB": batch}
    works |= {} if quick else {"wishart, n = 200": standard("common", 200)}
    for label, problem in works.items():
        without, with_bound = (
            functools.partial(jax.jit(functools.partial(_solve, fields)), problem)
            for fields in (("x", "value"), ("x", "value", "optimality"))
        )
        proven = np.asarray(with_bound()[-1] == dc.Optimality.PROVEN)
        plain, seconds = in_turns(warmed(without, 1), with_bound, runs=1 if quick else 5)
        added = seconds / plain - 1
        times = duration(plain), duration(seconds), f"{added:.0%}", f"{MOST_ADDED:.0%}"
        row(
            label,
            f"{proven.mean():.1%}",
            *times,
            verdict(added <= MOST_ADDED, proven.mean() > 0.99),
        )


def secrecy(quick: bool) -> None:
    section("Secrecy under antenna limits", "Hard input, from −30 to 60 dB, in a jitted `vmap`.")
    table("Work", "Proven", "Time", "Eigh-times", "At most", "Verdict")
    count, n = (2, 3) if quick else (16, 64)
    bob, eve, cap = channels(np.random.default_rng(0), count, 2, n).values()
    solve = jax.jit(jax.vmap(lambda *a: dc.secrecy_capacity(*a[:2], antenna_power=a[2])))
    work = functools.partial(solve, bob, eve, np.einsum("kii->ki", cap).real)
    proven = np.asarray(work().optimality == dc.Optimality.PROVEN)
    seconds, unit = in_turns(work, eigh_work(cap.shape, cap.dtype), runs=1 if quick else 3)
    times = duration(seconds), figure(seconds / unit), MOST_EIGH_TIMES
    met = verdict(seconds <= MOST_EIGH_TIMES * unit, proven.all())
    row(f"{count} of 2×{n}", f"{proven.sum()} of {count}", *times, met)


def main(argv: Sequence[str] | None = None) -> None:
    rows = {"bound": bound, "secrecy": secrecy}
    options = _command.parser(__doc__)
    _command.add_selection(options, "--rows", list(rows))
    args = options.parse_args(argv)
    _command.begin("Proofs", args.quick)
    for name in args.rows:
        rows[name](args.quick)


if __name__ == "__main__":
    main()
