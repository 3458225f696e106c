"""Sweep hard input through `power_control`, and check each answer in NumPy.

The exit status is 1 if an answer marked converged is wrong.
"""

import itertools
import sys
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

import dcprox_jax as dc

from .. import _command, _markdown
from . import link_checks as checks

UTILITIES = "sum", "max-min", "proportional"
LIMITS = {"user": ("user_power",), "total": ("power",), "both": ("user_power", "power")}
TOLERANCES = {"float64": 1e-7, "float32": 1e-3}  # ten times the solver's own


def hard_links(rng: np.random.Generator, count: int, links: int) -> dict[str, np.ndarray]:
    """Each hardship is in some of the instances, independently of the others."""

    def sometimes(share: float, hard: Any, plain: Any) -> np.ndarray:
        return np.where(rng.random((count,) + (1,) * (np.ndim(hard) - 1)) < share, hard, plain)

    def decibels(low: float, high: float, *shape: int) -> np.ndarray:
        return dc.from_db(rng.uniform(low, high, (count, *shape)))

    def mask(share: float, *shape: int) -> np.ndarray:
        return rng.random((count, *shape)) > share

    own = np.eye(links, dtype=bool)
    gain = rng.exponential(size=(count, links, links))
    for shape in ((links, links), (links, 1), (1, links)):  # near and far pairs, ends and senders
        gain *= sometimes(0.2, decibels(-80, 0, *shape), 1)
    gain *= sometimes(0.4, np.where(own, 1, decibels(-40, 0, 1, 1)), 1)
    is_tied = ~mask(0.15, 1)
    equal = np.where(own, 1, rng.choice([0, 0.01, 0.5, 1, 2], (count, 1, 1)))
    gain = np.where(is_tied[..., None], equal, gain)
    gain *= sometimes(0.2, mask(0.5, links, links) | own, 1)
    gain *= sometimes(0.05, mask(0.2, links, links), 1)  # direct gains too
    groups = rng.integers(0, 3, (count, links))
    gain *= sometimes(0.2, groups[..., None] == groups[:, None], 1)  # that do not hear each other

    def for_each_link(low: float, high: float, zeros: float) -> np.ndarray:
        unequal = np.where(is_tied, 1, sometimes(0.5, decibels(low, high, links), 1))
        return unequal * sometimes(zeros, mask(0.3, links), 1)

    noise, unit = sometimes(0.5, decibels(-130, 0), 1), decibels(-20, 20)
    total = sometimes(0.3, rng.integers(1, links + 1, count), links * decibels(-15, 2))
    return {
        "gain": gain * (decibels(-30, 80) * noise / unit)[:, None, None],
        "noise": noise[:, None] * for_each_link(-5, 5, 0),
        "weights": for_each_link(-20, 10, 0.15),
        "user_power": unit[:, None] * for_each_link(-30, 0, 0.05),
        "power": unit * total * mask(0.01),
    }


def sweep(
    arguments: dict[str, np.ndarray], utility: str, limits: str, dtype: str
) -> tuple[Any, dict[str, np.ndarray]]:
    """The result, and its faults."""
    names = "gain", "noise", "weights", *LIMITS[limits]
    given = {name: arguments[name].astype(dtype) for name in names}
    found = jax.device_get(dc.power_control(**given, utility=utility, unit="nats", progress=False))
    links = checks.Links.of(**{name: a.astype(float) for name, a in given.items()})
    return found, checks.faults(links, utility, found, TOLERANCES[dtype])


def main(argv: Sequence[str] | None = None) -> int:
    parser = _command.parser(__doc__)
    _command.add_selection(parser, "--utilities", UTILITIES)
    _command.add_selection(parser, "--limits", list(LIMITS))
    _command.add_selection(parser, "--dtypes", list(TOLERANCES))
    parser.add_argument("--links", type=_command.positive, nargs="+", default=[2, 10, 30])
    parser.add_argument("--count", type=_command.positive, default=1000, help="for each row")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(argv)
    _command.begin("Hard input for power control", options.quick)
    count, sizes = (32, [4]) if options.quick else (options.count, options.links)
    headings = "Utility", "Limits", "Precision", "Links", "Instances", "Converged", "Most steps"
    _markdown.table(*headings, "Converged and wrong")
    any_wrong = False
    for *row, links in itertools.product(options.utilities, options.limits, options.dtypes, sizes):
        found, faults = sweep(hard_links(np.random.default_rng(options.seed), count, links), *row)
        wrong = {name: np.flatnonzero(a & found.converged) for name, a in faults.items()}
        listed = [f"{name}: {len(at)}, first {at[0]}" for name, at in wrong.items() if len(at)]
        counts = count, found.converged.sum(), found.steps.max()
        _markdown.row(*row, links, *counts, "; ".join(listed) or 0)
        any_wrong |= bool(listed)
    return int(any_wrong)


if __name__ == "__main__":
    sys.exit(main())
