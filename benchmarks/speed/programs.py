"""A batch of programs with power and interference limits, against a parametrised CVXPY solve."""

import statistics
import time
import warnings
from collections.abc import Callable, Sequence

import cvxpy as cp
import numpy as np

import dcprox_jax as dc
from dcprox_jax.program import Limit, Linear, LogDet, LogDetProgram, TraceBudget

from .. import _command
from .._markdown import duration, figure, row, section, table, verdict
from .._timing import fastest
from ..accuracy.hard_instances import adjoint, normal

SIZE, POWER, INTERFERENCE = 3, 5.0, 1.0
AT_LEAST = 200
_WARM_UP = 10  # calls, after which the library has compiled at full effort


def _ours(h: np.ndarray, g: np.ndarray) -> dc.Solution:
    limits = [TraceBudget({"X": SIZE}, POWER), Limit([Linear("X", g)], at_most=INTERFERENCE)]
    return dc.solve_batch(LogDetProgram([LogDet(-1, {"X": h})], limits), progress=False)


def _parametrised(solver: str) -> Callable[[np.ndarray, np.ndarray], float]:
    """CVXPY's fastest form: real parameters that enter linearly, so that it compiles once."""
    side = 2 * SIZE
    a, b = cp.Variable((SIZE, SIZE), symmetric=True), cp.Variable((SIZE, SIZE))
    x = cp.bmat([[a, -b], [b, a]])
    noise, price = cp.Parameter((side, side), symmetric=True), cp.Parameter((side, side))
    limits = [
        b == -b.T,
        x >> 0,
        cp.trace(a) <= POWER,
        cp.sum(cp.multiply(price, x)) <= 2 * INTERFERENCE,
    ]
    problem = cp.Problem(cp.Minimize(-cp.log_det(noise + x) / 2), limits)

    def real(m: np.ndarray) -> np.ndarray:
        return np.block([[m.real, -m.imag], [m.imag, m.real]])

    def solve(h: np.ndarray, g: np.ndarray) -> float:
        gain = adjoint(h) @ h
        inverse = real(np.linalg.inv(gain))
        noise.value, price.value = (inverse + inverse.T) / 2, real(g)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return problem.solve(solver=solver, enforce_dpp=True) - np.linalg.slogdet(gain)[1]

    return solve


def main(argv: Sequence[str] | None = None) -> None:
    args = _command.parser(__doc__).parse_args(argv)
    _command.begin("Programs with limits", args.quick, ["cvxpy", "clarabel", "scs"])
    count, sample = (16, 3) if args.quick else (1000, 50)
    section(
        "Time for each instance",
        f"{count:,} complex {SIZE}×{SIZE} channels, each with a limit on the power and one on the "
        f"interference, after compiling. CVXPY's time is the median over the first {sample}, at "
        "its default accuracy.",
    )
    rng = np.random.default_rng(0)
    h, protected = normal(rng, count, SIZE, SIZE), normal(rng, count, 2, SIZE)
    g = adjoint(protected) @ protected
    for _ in range(1 if args.quick else _WARM_UP):
        _ours(h, g)
    seconds, found = fastest(lambda: _ours(h, g))
    each, converged = seconds / count, bool(np.all(found.converged))
    table("Solver", "Time", "Times ours", "At least", "Largest difference in value", "Verdict")
    row("`solve_batch`", duration(each), 1, "", "", "")
    for solver in (cp.CLARABEL, cp.SCS):
        solve, times, values = _parametrised(solver), [], []
        solve(h[0], g[0])
        for pair in zip(h[:sample], g[:sample], strict=True):
            start = time.perf_counter()
            values.append(solve(*pair))
            times.append(time.perf_counter() - start)
        theirs, difference = (
            statistics.median(times),
            np.abs(values - np.asarray(found.value)[:sample]).max(),
        )
        met = verdict(theirs >= AT_LEAST * each, converged)
        row(
            f"CVXPY, {solver}",
            duration(theirs),
            figure(theirs / each),
            AT_LEAST,
            f"{difference:.0e}",
            met,
        )


if __name__ == "__main__":
    main()
