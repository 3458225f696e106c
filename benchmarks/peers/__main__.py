"""Race the default method against DCA around CVXPY, spectral projected gradient and L-BFGS."""

import argparse
import dataclasses
import itertools
import json
import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path

from .. import _command
from .._instances import FAMILIES
from .._markdown import duration, figure, row, section, table, verdict
from .contests import (
    ACCURACY,
    CLARABEL_LARGEST,
    CVXPY_ACCURACY,
    CVXPY_SAMPLE,
    NUMPY_PEERS,
    Case,
    Outcome,
    Patience,
    against_cvxpy,
    against_numpy,
    enter,
    enter_region,
)

USUAL_LAM = 1.5
LARGEST_BATCHED, LARGEST_FOR_CVXPY = 4, 32
BATCH_TARGET, SINGLE_TARGET, REGION_TARGET = 5000, 200, 1000

# The common problem is slow on the harder families at n = 200, so that size is on request.
_SIZES = {"private": [4, 32, 200], "common": [4, 32]}
_FULL = {"lams": [1.01, USUAL_LAM, 10, 100], "batch": 2560}
_QUICK = {"sizes": [2], "lams": [USUAL_LAM, 10], "batch": 16, "families": ["rayleigh15"]}


def _batch(n: int, args: argparse.Namespace) -> tuple[int, ...]:
    return (args.batch,) if n <= LARGEST_BATCHED else ()


def _verdict(outcomes: Sequence[Outcome]) -> str:
    return verdict(all(o.met for o in outcomes), all(o.accurate for o in outcomes))


def numpy_table(problem: str, args: argparse.Namespace) -> Iterator[Outcome]:
    names, lams = (NUMPY_PEERS, args.lams) if problem == "private" else (["L-BFGS"], [USUAL_LAM])
    section(
        f"The {problem} problem against NumPy",
        f"Each figure is the peer's time over ours, to within {ACCURACY:g} of the best value. "
        f"Sizes up to {LARGEST_BATCHED} are batches of {args.batch:,}, and the peers are "
        "vectorised over them too; other rows are one instance.",
    )
    table("Family", "n", "λ", "Our time each", *names, "At least", "Verdict")
    for n, family, lam in itertools.product(args.sizes or _SIZES[problem], args.families, lams):
        entry = enter(Case(problem, family, n, lam), _batch(n, args))
        outcomes = [against_numpy(entry, name, args.patience) for name in names]
        row(family, n, f"{lam:g}", duration(entry.seconds), *outcomes, "1×", _verdict(outcomes))
        yield from outcomes


def _cvxpy_row(outcome: Outcome, count: int = 1) -> Outcome:
    ours, theirs = duration(count * outcome.seconds), duration(count * outcome.peer_seconds)
    theirs = f">{theirs}" if outcome.cut_off else theirs
    target = f"{figure(outcome.target)}×"
    row(outcome.case, ours, outcome.peer, theirs, outcome, target, _verdict([outcome]))
    return outcome


_CVXPY_HEADINGS = "Work", "Our time", "Faster solver", "Its time", "Ratio", "At least", "Verdict"


def cvxpy_table(args: argparse.Namespace) -> Iterator[Outcome]:
    section(
        "The private problem against DCA around CVXPY",
        f"Times are for each instance. CVXPY need only come within {CVXPY_ACCURACY:g} of the best "
        f"value, and solves the first {CVXPY_SAMPLE} instances of a batch. It is not run above "
        f"n = {LARGEST_FOR_CVXPY}, nor with Clarabel on complex data above "
        f"n = {CLARABEL_LARGEST // 2}, where one subproblem outlasts the time limit.",
    )
    table(*_CVXPY_HEADINGS)
    sizes = [n for n in args.sizes or _SIZES["private"] if n <= LARGEST_FOR_CVXPY]
    for n, family, lam in itertools.product(sizes, args.families, args.cvxpy_lams):
        entry = enter(Case("private", family, n, lam), _batch(n, args))
        target = BATCH_TARGET if _batch(n, args) else SINGLE_TARGET
        yield _cvxpy_row(against_cvxpy(entry, target, args.patience))


def region_table(args: argparse.Namespace) -> Iterator[Outcome]:
    n, points = (2, 8) if args.quick else (4, 64)
    section(
        f"A capacity region of {points} points, under a cap",
        "The CVXPY loop solves at the same weights, each from the last one's answer, and gets the "
        "single-user corners and the inside of the sum-rate face free.",
    )
    table(*_CVXPY_HEADINGS)
    entry = enter_region("rayleigh15", n, points)
    outcome = against_cvxpy(entry, REGION_TARGET, args.patience, follow=True)
    yield _cvxpy_row(outcome, len(entry.values))


def list_losses(outcomes: Sequence[Outcome]) -> None:
    lost = sorted((o for o in outcomes if not o.met), key=lambda o: o.ratio / o.target)
    section(
        "Every miss",
        f"{len(lost)} of {len(outcomes)} comparisons missed their target. For equal accuracy, our "
        f"`tol` is the loosest power of ten that still comes within {ACCURACY:g} of the value.",
    )
    if lost:
        table("Work", "Peer", "Ratio", "At equal accuracy", "At least", "Why")
    for outcome in lost:
        why = (
            "the peer is faster" if outcome.ratio < 1 else "we are faster, but short of the target"
        )
        why = why if outcome.accurate else "we did not converge, or the peer found a better value"
        matched = dataclasses.replace(outcome, seconds=outcome.matched_seconds)
        row(outcome.case, outcome.peer, outcome, matched, f"{figure(outcome.target)}×", why)


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    options = _command.parser(__doc__)
    add = options.add_argument
    _command.add_selection(options, "--tables", ["private", "common", "cvxpy", "region"])
    _command.add_selection(options, "--families", list(FAMILIES))
    add("--sizes", nargs="+", type=_command.positive, help=f"default: {_SIZES}")
    add("--lams", nargs="+", type=float, help=f"default: {_FULL['lams']}")
    add("--cvxpy-lams", nargs="+", type=float, default=[USUAL_LAM], help="default: %(default)s")
    add("--batch", type=_command.positive, help=f"default: {_FULL['batch']}")
    add("--patience", type=float, default=2.0, help="cut a peer off at this multiple of the target")
    add("--cap", type=float, default=2.0, help="or at these seconds, once it has lost; default: 2")
    add("--json", type=Path, metavar="PATH", help="save the figures")
    add("--plot", type=Path, metavar="PATH", help="draw them")
    options.set_defaults(**(_QUICK if options.parse_args(argv).quick else _FULL))
    args = options.parse_args(argv)
    if not args.patience > 1:
        options.error("--patience must be more than 1, or a cut-off would decide nothing")
    args.patience = Patience(args.patience, args.cap)
    for path in filter(None, (args.json, args.plot)):
        if not path.parent.is_dir():
            options.error(f"{path.parent} is not a directory")
    return args


def main(argv: Sequence[str] | None = None) -> None:
    args = _parse(argv)
    setting = _command.begin("Peers", args.quick, ("cvxpy", "scs", "clarabel"))
    print(
        "- One NumPy objective judges every answer, relative to max(1, |best value|).\n"
        "- The peers run on the host. Each is told the best value and stops on reaching it; we\n"
        "  run to our default tolerance. Compilation and canonicalisation are off the clock.\n"
        '- ">" marks a peer that was cut off before every instance had arrived.'
    )
    print(textwrap.fill(f"- {args.patience}", 100, subsequent_indent="  "))
    tables = {
        "private": numpy_table("private", args),
        "common": numpy_table("common", args),
        "cvxpy": cvxpy_table(args),
        "region": region_table(args),
    }
    outcomes = [outcome for name in args.tables for outcome in tables[name]]
    list_losses(outcomes)
    if args.json:
        records = [
            {**dataclasses.asdict(o), "case": o.case._asdict(), "ratio": o.ratio, "met": o.met}
            for o in outcomes
        ]
        args.json.write_text(json.dumps({**setting, "outcomes": records}, indent=1) + "\n")
    if args.plot:
        from .plot import draw

        draw(outcomes, setting["device"], args.plot)


if __name__ == "__main__":
    main()
