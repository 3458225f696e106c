"""Sweep hard input through `prove=True`, and try in NumPy to beat each answer's upper bound.

The exit status is 1 if a bound is beaten, or a result does not reach the rate that it states.
"""

import itertools
import sys
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

import dcprox_jax as dc

from .. import _command, _markdown
from . import hard_links, hard_users
from .link_checks import Links

KINDS = *hard_links.LIMITS, "beams"
TOLERANCES = {"float64": 1e-9, "float32": 1e-3}  # of a stated rate
JUDGE_ERROR = 1e-12


def uplink_rates(rows: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """In nats, with MMSE filters, for channels (..., user, tx) and powers (..., user).

    The SINR of a user is the squared norm of its signal after the others' have been whitened.
    """
    signals, (users, antennas) = rows * np.sqrt(powers)[..., None], rows.shape[-2:]
    others = signals[..., None, :, :] * (1 - np.eye(users))[..., None]
    noise = np.broadcast_to(np.eye(antennas), (*others.shape[:-2], antennas, antennas))
    root = np.linalg.qr(np.concatenate([others, noise], axis=-2), mode="r")
    return np.log1p(np.sum(abs(np.linalg.solve(root.mT, signals[..., None])) ** 2, axis=(-2, -1)))


def random_search(
    value: Callable[[np.ndarray], np.ndarray], shape: tuple[int, int], rounds: int
) -> np.ndarray:
    """Each instance's best `value` on [0, 1]: every on-off pattern, then a climb."""
    rng, rows = np.random.default_rng(0), np.arange(shape[0])
    patterns = np.array(list(itertools.product([0.0, 1.0], repeat=shape[1]))[1:])
    trials = np.broadcast_to(patterns[:, None], (len(patterns), *shape))
    for spread in np.geomspace(8, 0.01, rounds):
        values = value(trials)
        best = trials[values.argmax(axis=0), rows]
        moves = spread * rng.normal(size=(16, *shape)) * (rng.random((16, *shape)) < 0.5)
        moved = np.maximum(best, 1e-4 * (moves > 1)) * np.exp(moves)
        trials = np.concatenate([best[None], np.minimum(moved, 1)])
    return values.max(axis=0)


def _links(count: int, users: int, limits: str, dtype: str, seed: int, prove: Any) -> tuple:
    arguments = hard_links.hard_links(np.random.default_rng(seed), count, users)
    names = "gain", "noise", "weights", *hard_links.LIMITS[limits]
    given = {name: arguments[name].astype(dtype) for name in names}
    found = jax.device_get(dc.power_control(**given, prove=prove, unit="nats", progress=False))
    links = Links.of(**{name: a.astype(float) for name, a in given.items()})

    def value(shares: np.ndarray) -> np.ndarray:
        return links.utility("sum", links.within_limits(shares * links.caps))

    return found, links.utility("sum", links.within_limits(found.powers)), value


def _beams(count: int, users: int, _: str, dtype: str, seed: int, prove: Any) -> tuple:
    sweep, shape = hard_users.SWEEPS["linear/power"], (1, users, 1, max(users - 1, 1))
    most_db = 60 if dtype == "float64" else 30
    data = hard_users.instances(np.random.default_rng(seed), count, shape, sweep, most_db)
    kinds = {"f": dtype, "c": np.result_type(dtype, np.complex64)}
    data = {name: a.astype(kinds[a.dtype.kind]) for name, a in data.items()}
    found = hard_users.solve(sweep, data, prove=prove, progress=False)
    rows = data["h"][:, 0, :, 0] / np.sqrt(data["noise"].astype(float))[..., None]
    weights, power = data["weights"].astype(float), data["power"].astype(float)[:, None]

    def value(shares: np.ndarray) -> np.ndarray:
        return np.sum(weights * uplink_rates(rows, power * shares / shares.sum(-1)[..., None]), -1)

    beams = found.precoders[:, 0, :, :, 0]
    excess = np.sum(abs(beams) ** 2, axis=(1, 2))[:, None] / np.where(power > 0, power, 1)
    heard = abs(rows @ beams.mT) ** 2 / np.maximum(excess, 1)[..., None]
    return found, Links.of(heard, weights=weights).utility("sum", np.ones(users)), value


def sweep(
    count: int,
    users: int,
    kind: str,
    dtype: str,
    seed: int = 0,
    prove: Any = True,
    rounds: int = 20,
) -> tuple[Any, dict[str, np.ndarray]]:
    """The result, and its faults."""
    solve = _beams if kind == "beams" else _links
    found, reached, value = solve(count, users, kind, dtype, seed, prove)
    rival, gap = random_search(value, (count, users), rounds), found.upper_bound - found.rate
    allowed = np.finfo(dtype).eps ** 0.4 * found.upper_bound
    return found, {
        "bound": ~(rival <= found.upper_bound.astype(float) * (1 + JUDGE_ERROR)),
        "rate": ~(abs(reached - found.rate) <= TOLERANCES[dtype] * reached),
        "claim": (found.optimality == dc.Optimality.PROVEN) & ~(gap <= allowed),
    }


def main(argv: Sequence[str] | None = None) -> int:
    parser = _command.parser(__doc__)
    _command.add_selection(parser, "--kinds", KINDS)
    _command.add_selection(parser, "--dtypes", list(TOLERANCES))
    parser.add_argument("--users", type=_command.positive, nargs="+", default=[2, 6])
    parser.add_argument("--count", type=_command.positive, default=200, help="for each row")
    parser.add_argument("--boxes", type=_command.positive, default=10**6, help="for each instance")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(argv)
    _command.begin("Hard input for branch and bound", options.quick)
    count, sizes = (16, [3]) if options.quick else (options.count, options.users)
    headings = "Users", "Limits", "Precision", "Instances", "Proven", "Most boxes"
    _markdown.table(*headings, "Other statuses", "Wrong")
    any_wrong = False
    for row in itertools.product(sizes, options.kinds, options.dtypes):
        found, faults = sweep(count, *row, options.seed, options.boxes)
        wrong = [f"{name}: {a.sum()}, first {a.argmax()}" for name, a in faults.items() if a.any()]
        codes = zip(*np.unique(found.status[~found.converged], return_counts=True), strict=True)
        others = ", ".join(f"{number} {dc.Status(code).name}" for code, number in codes)
        proven = np.sum(found.optimality == dc.Optimality.PROVEN)
        _markdown.row(*row, count, proven, f"{found.boxes.max():,}", others, "; ".join(wrong) or 0)
        any_wrong |= bool(wrong)
    return int(any_wrong)


if __name__ == "__main__":
    sys.exit(main())
