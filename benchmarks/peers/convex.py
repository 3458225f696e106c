"""The convex problems against Moreau, compiled once and batched: values and gradients."""

import functools
import importlib.util
import statistics
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import dcprox_jax as dc
from dcprox_jax.program import Limit, Linear, LogDet, LogDetProgram, TraceBudget

from .. import _command
from .._markdown import duration, figure, row, section, table
from .._timing import fastest, timed, warmed
from ..accuracy.hard_instances import normal
from ..speed.user_peers import cvxpy_sum_capacity
from .rivals.moreau_logdet import METHODS, MaxDet, MoreauMaxDet

POWER, INTERFERENCE = 10.0, 1.0
SIDE = 3  # of the program's variable; its last two rows of channels lead to a protected receiver
CVXPY_SAMPLE = 5
# The median relative difference past which the two sides have not solved the same problem. A conic
# solver's point has about half the digits of its value, and the point's derivative has fewer.
AGREEMENT = {"value": 1e-6, "gradient of the value": 1e-3, "gradient through X": 1e-2}


def _dual_uplink(users: int, rx: int, tx: int) -> MaxDet:
    return MaxDet(
        blocks=users,
        side=rx,
        matrix=lambda h, x: jnp.eye(tx) + jnp.sum(h.conj().mT @ x @ h, axis=0),
        slacks=lambda h, x: POWER - jnp.einsum("kii", x).real.sum(keepdims=True),
    )


def _downlink(h: Array) -> tuple[Array, Array]:
    found = dc.downlink_capacity(h, power=POWER, unit="nats", progress=False)
    return found.rate, found.converged


def _program_slacks(h: Array, x: Array) -> Array:
    leaked = jnp.trace(h[SIDE:] @ x[0] @ h[SIDE:].conj().T)
    return jnp.stack([POWER - jnp.trace(x[0]), INTERFERENCE - leaked]).real


_PROGRAM = MaxDet(
    blocks=1,
    side=SIDE,
    matrix=lambda h, x: jnp.eye(SIDE) + h[:SIDE] @ x[0] @ h[:SIDE].conj().T,
    slacks=_program_slacks,
)


def _solve_program(h: Array) -> dc.Solution:
    leak = Limit([Linear("X", h[:, SIDE:].conj().mT @ h[:, SIDE:])], at_most=INTERFERENCE)
    limits = [TraceBudget({"X": SIDE}, POWER), leak]
    return dc.solve_batch(LogDetProgram([LogDet(-1, {"X": h[:, :SIDE]})], limits), progress=False)


def _program(h: Array) -> tuple[Array, Array]:
    found = _solve_program(h)
    return -found.value, found.converged


def _first_entry(h: Array) -> tuple[Array, Array]:
    found = _solve_program(h)
    return found.x["X"][:, 0, 0].real, found.converged


class Contest(NamedTuple):
    """`value` and `entry` return a number for each instance, and whether it converged."""

    shape: tuple[int, ...]
    batch: int
    moreau_batch: int  # fewer, since it is slow, but enough to fill the cores
    problem: MaxDet
    value: Callable[[Array], tuple[Array, Array]]
    entry: Callable[[Array], tuple[Array, Array]] | None = None


CONTESTS = {
    "downlink-4x1x4": Contest((4, 1, 4), 10_000, 256, _dual_uplink(4, 1, 4), _downlink),
    "downlink-4x2x8": Contest((4, 2, 8), 10_000, 32, _dual_uplink(4, 2, 8), _downlink),
    "program": Contest((SIDE + 2, SIDE), 1000, 256, _PROGRAM, _program, _first_entry),
}


def _with_gradient(function: Callable[[Array], tuple[Array, Array]]) -> Callable[[Array], Any]:
    def total(h: Array) -> tuple[Array, Array]:
        values, converged = function(h)
        return values.sum(), converged

    return jax.jit(jax.grad(total, has_aux=True))


class _Race(NamedTuple):
    quantity: str
    ours: Callable[[np.ndarray], Any]
    moreau_seconds: float
    moreau_answer: np.ndarray


def _races(contest: Contest, h: np.ndarray) -> Iterator[_Race]:
    peers = {method: MoreauMaxDet(contest.problem, h, method) for method in METHODS}
    runs = {method: fastest(peer.solve) for method, peer in peers.items()}
    method = min(runs, key=lambda method: runs[method][0])
    peer, (seconds, solution) = peers[method], runs[method]
    yield _Race("value", contest.value, seconds, peer.values(solution))
    slopes = peer.value_gradient(solution)
    yield _Race("gradient of the value", _with_gradient(contest.value), seconds, slopes)
    if contest.entry is not None:
        peer = MoreauMaxDet(contest.problem, h, method, has_backward=True)
        seconds, (_, derivatives) = fastest(lambda: (peer.solve(), peer.backward()))
        slopes = peer.entry_gradient(derivatives)
        yield _Race("gradient through X", _with_gradient(contest.entry), seconds, slopes)


def _difference(ours: np.ndarray, theirs: np.ndarray) -> float:
    """The median over the instances, each relative to its own size."""
    ours, theirs = (np.reshape(a, (len(a), -1)) for a in (ours, theirs))
    return float(np.median(np.linalg.norm(ours - theirs, axis=1) / np.linalg.norm(ours, axis=1)))


def _cvxpy_seconds(h: np.ndarray) -> float:
    solve = cvxpy_sum_capacity(h.shape[1:], POWER)
    solve(h[0])
    return statistics.median(timed(functools.partial(solve, one))[0] for one in h[:CVXPY_SAMPLE])


def _run(name: str, quick: bool) -> bool:
    """Print a contest's rows, and say whether the answers agreed."""
    contest, agreed = CONTESTS[name], True
    count, sample = (8, 8) if quick else (contest.batch, contest.moreau_batch)
    h = normal(np.random.default_rng(0), count, *contest.shape)
    for race in _races(contest, h[:sample]):
        work = warmed(functools.partial(race.ours, h), **({"calls": 1} if quick else {}))
        seconds, (answer, converged) = fastest(work, runs=1 if quick else 5)
        peers = {"Moreau": race.moreau_seconds / sample}
        if race.ours is _downlink:
            peers["CVXPY"] = _cvxpy_seconds(h)
        difference = _difference(np.asarray(answer)[:sample], race.moreau_answer)
        is_right = bool(np.all(converged)) and difference <= AGREEMENT[race.quantity]
        times = [duration(peers[peer]) if peer in peers else "" for peer in ("Moreau", "CVXPY")]
        ratio = figure(min(peers.values()) * count / seconds) if is_right else "WRONG"
        row(name, race.quantity, duration(seconds / count), *times, ratio, f"{difference:.0e}")
        agreed &= is_right
    return agreed


def main(argv: Sequence[str] | None = None) -> int:
    options = _command.parser(__doc__)
    _command.add_selection(options, "--rows", list(CONTESTS))
    args = options.parse_args(argv)
    if importlib.util.find_spec("moreau") is None:
        print("Skipped: Moreau is absent; `pip install moreau` adds it.")
        return 0
    _command.begin("Convex problems", args.quick, ["moreau", "cvxpy", "clarabel"])
    section(
        "Time for each instance",
        "Rayleigh channels at 10 dB, after compiling, with each solver at its default accuracy. "
        "Gradients are in the channels and include the solve. Moreau's clock leaves out building "
        "its matrices and the chain rule through them.",
    )
    headings = "Ours", "Moreau", "CVXPY", "Fastest peer over ours", "Median difference"
    table("Problem", "Quantity", *headings)
    agreed = [_run(name, args.quick) for name in args.rows[: 1 if args.quick else None]]
    return int(not all(agreed))


if __name__ == "__main__":
    sys.exit(main())
