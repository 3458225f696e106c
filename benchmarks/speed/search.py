"""Branch and bound (`prove=True`): its times, and how often the default answer is global."""

import functools
import runpy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import dcprox_jax as dc

from .. import _command
from .._markdown import duration, figure, row, section, table, verdict
from .._timing import fastest, peak_gib, timed, warmed

GAP, NOISE = 1e-6, 0.01  # in nats; and at each receiver of the links
MOST_SECONDS, MOST_GIB = 60, 2


class Family(NamedTuple):
    """Links if there are no `antennas`, and otherwise a downlink."""

    users: int
    antennas: int = 0
    power_db: int = 10
    cross_db: int = 0  # the mean gain between links, against that within one

    def __str__(self) -> str:
        if self.antennas:
            return f"{self.users} users, {self.antennas} antennas, {self.power_db} dB"
        return f"{self.users} links" + f", cross gains {self.cross_db} dB" * bool(self.cross_db)

    def draw(self, count: int) -> np.ndarray:
        rng = np.random.default_rng(0)
        if self.antennas:
            parts = rng.normal(size=(2, count, self.users, 1, self.antennas))
            return (parts[0] + 1j * parts[1]) / 2**0.5
        means = np.where(np.eye(self.users), 1, dc.from_db(self.cross_db))
        return means * rng.exponential(size=(count, self.users, self.users))

    def solve(self, data: np.ndarray, **options: Any) -> Any:
        options |= {"unit": "nats", "progress": False}
        if self.antennas:
            return dc.linear_precoding(data, power=dc.from_db(self.power_db), **options)
        return dc.power_control(data, user_power=1, noise=NOISE, **options)

    def prover(self, data: np.ndarray) -> Callable[[], Any]:
        """With a relative tolerance that is no looser than `GAP` for any instance."""
        tol = GAP / (1.1 * float(self.solve(data).rate.max()))
        return functools.partial(self.solve, data, prove=True, tol=tol)

    def by_prototype(self, names: dict[str, Any], data: np.ndarray) -> list[tuple]:
        ones = np.ones(self.users)
        if self.antennas:
            models = [names["Beams"](h[:, 0], dc.from_db(self.power_db)) for h in data]
        else:
            models = [names["Links"](gain / NOISE, ones) for gain in data]
        return [names["maximise"](model, ones, GAP) for model in models]


def _is_closed(found: Any) -> Any:
    return (found.optimality == dc.Optimality.PROVEN) & (found.upper_bound - found.rate <= GAP)


def _batches(quick: bool, prototype: str | None) -> None:
    section("Batches", "Warm calls to a gap of 1e-6 nats, with the local solves before and after.")
    table(
        "Instances", "Time", "Boxes", "NumPy prototype", "Its boxes", "Ratio", "Target", "Verdict"
    )
    rows = [(Family(4), 8, 5)] if quick else [(Family(14), 20, 5), (Family(4, 4), 1000, 20)]
    for family, count, target in rows:
        data = family.draw(count)
        seconds, found = fastest(warmed(family.prover(data), 1 if quick else 9))
        cells = f"{count:,} of {family}", duration(seconds), f"{found.boxes.sum():,}"
        if prototype is None:
            row(*cells, "", "", "", target, "needs --prototype")
            continue
        work = functools.partial(family.by_prototype, runpy.run_path(prototype), data)
        theirs, answers = fastest(work, budget=5)
        _, values, _, boxes = zip(*answers, strict=True)
        agrees = np.all(_is_closed(found) & (abs(found.rate - np.array(values)) <= GAP))
        outcome = verdict(theirs >= target * seconds, agrees)
        row(*cells, duration(theirs), f"{sum(boxes):,}", figure(theirs / seconds), target, outcome)


def _large(quick: bool, _: str | None) -> None:
    section(
        "Large instances",
        "One at a time, to a gap of 1e-6 nats; the first includes compiling. The target is nine in "
        f"ten proven within {MOST_SECONDS} s each, in under {MOST_GIB} GiB.",
    )
    table("Instances", "Proven in time", "Median", "Longest", "Most boxes", "Peak GiB", "Verdict")
    for family, count in [(Family(4), 2)] if quick else [(Family(20), 20), (Family(8, 8), 20)]:
        runs = [timed(lambda f=family, one=one: f.prover(one)()) for one in family.draw(count)]
        seconds, boxes = np.array([(seconds, found.boxes) for seconds, found in runs]).T
        proven = np.sum((seconds <= MOST_SECONDS) & [_is_closed(found) for _, found in runs])
        cells = duration(np.median(seconds)), duration(seconds.max()), figure(boxes.max())
        outcome = verdict(proven >= 0.9 * count and peak_gib() < MOST_GIB)
        row(family, f"{proven} of {count}", *cells, figure(peak_gib()), outcome)


def _defaults(quick: bool, _: str | None) -> None:
    section("Default answers", "Without `prove`. One is global if it is within 1e-6 nats.")
    table("Instances", "Count", "Global", "Worst loss", "Mean boxes", "Target", "Verdict")
    rows = [(Family(4, 4, db), 5000, 0.99) for db in (0, 10, 20, 30)]
    rows += [(Family(8, 4, db), 1000, 0.95) for db in (0, 10, 20, 30)]
    rows += [(Family(10), 2000, 0.95), (Family(10, cross_db=-10), 100, 0.95)]
    for family, count, target in [(Family(4), 8, 0.95)] if quick else rows:
        data = family.draw(count)
        local, best = jax.device_get((family.solve(data), family.prover(data)()))
        share, loss = np.mean(local.rate >= best.rate - GAP), np.max(1 - local.rate / best.rate)
        cells = f"{count:,}", f"{share:.1%}", f"{loss:.1%}", figure(best.boxes.mean())
        row(family, *cells, f"{target:.0%}", verdict(share >= target, _is_closed(best).all()))


PARTS = {"large": _large, "batches": _batches, "defaults": _defaults}


def main(argv: Sequence[str] | None = None) -> None:
    options = _command.parser(__doc__)
    _command.add_selection(options, "--parts", list(PARTS))
    options.add_argument(
        "--prototype", metavar="PATH", help="a NumPy search with Links, Beams and maximise, to time"
    )
    args = options.parse_args(argv)
    _command.begin("Branch and bound", args.quick)
    for name in args.parts:
        PARTS[name](args.quick, args.prototype)


if __name__ == "__main__":
    main()
