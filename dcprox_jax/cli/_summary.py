"""What the commands print of a result."""

import os
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import Optimality, Region, Solution, Status
from ..files._wording import listing, numbers

Rows = Iterator[tuple[str, str]]

# The library's messages name keywords, where a flag is wanted here.
_REMEDIES = {
    Status.MAX_STEPS: "ran out of steps: raise --max-steps",
    Status.STALLED: "stalled above the tolerance, at the limit of precision: raise --tol",
    Status.INVALID_INPUT: "invalid input",
}


def show(rows: Rows) -> None:
    for label, text in rows:
        try:
            print(f"{label:<11} {text}", flush=True)
        except BrokenPipeError:  # a reader such as `head` has seen enough; the work goes on
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def spread(values: Any, digits: int = 10) -> str:
    values = np.asarray(values)
    known = values[~np.isnan(values)]
    if known.size <= 1:
        return f"{known.item():.{digits}g}" if known.size else "none"
    low, mean, high = (f"{f(known):.{min(digits, 6)}g}" for f in (np.min, np.mean, np.max))
    others = f" (of the {known.size:,} with a value)" if known.size < values.size else ""
    return f"mean {mean}, from {low} to {high}{others}"


def position(index: Any) -> str:
    return str(int(index[0]) if len(index) == 1 else tuple(map(int, index)))


def _of_status(status: Any) -> Rows:
    status = np.asarray(status)
    yield "converged", f"{np.sum(status == Status.CONVERGED):,} of {status.size:,}"


def _of_optimality(optimality: Any, proof: str) -> Rows:
    codes, counts = np.unique(np.asarray(optimality), return_counts=True)
    for code, count in zip(codes[::-1], counts[::-1], strict=True):
        share = f"{count:,}: " if optimality.ndim else ""
        text = f"globally optimal, proven by {proof}"
        if code != Optimality.PROVEN:  # the library's wording is for a minimum, and a rate is not
            text = Optimality(code).message.replace("minimum", "optimum")
        yield "optimality", share + text


def _of_unit(unit: str, real: bool) -> Rows:
    signals = "real signals, with the factor 1/2" if real else "complex signals"
    yield "rates in", f"{unit} per channel use, for {signals}"


def rate_of(result: Any) -> np.ndarray:
    """The one number that stands for each instance. For a region it is the sum capacity."""
    if isinstance(result, Region):
        return np.asarray(result.rates).sum(axis=-1).max(axis=-1)
    return np.asarray(result.value if isinstance(result, Solution) else result.rate)


def of_sweep(result: Any, powers: np.ndarray) -> Rows:
    for power, rates in zip(powers, rate_of(result), strict=True):
        yield f"at {10 * np.log10(power):.6g} dB", spread(rates, 7)


def of_solution(solution: Solution) -> Rows:
    yield from _of_status(solution.status)
    yield "value", spread(solution.value)
    yield "residual", spread(solution.residual, 2)
    yield from _of_optimality(solution.optimality, "lower_bound")


def _of_region(region: Region) -> Rows:
    rates = np.asarray(region.rates)
    yield "max R1", spread(rates[..., 0].max(axis=-1), 7)
    yield "max R2", spread(rates[..., 1].max(axis=-1), 7)
    yield "max R1+R2", spread(rate_of(region), 7)


def _of_users(result: Any, users: list[int]) -> Rows:
    rates = np.asarray(result.rates).reshape(-1, len(users))
    if (known := rates[np.isfinite(rates).all(axis=1)]).size:
        yield "user rates", "mean " * (len(rates) > 1) + numbers(known.mean(axis=0))
    if len(rates) == 1 and known.size and hasattr(result, "order"):
        order = listing(str(users[k]) for k in np.ravel(result.order))
        yield "order", f"users {order}; each suffers only from those after it"


def of_rates(result: Any, real: bool, users: list[int], capacity: np.ndarray | None) -> Rows:
    """`capacity` is the bound on a precoder's rate, if it was computed."""
    yield from _of_status(result.status)
    yield from _of_unit(result.unit, real)
    if isinstance(result, Region):
        yield from _of_region(result)
        return
    yield "rate", spread(result.rate, 7)
    if "upper_bound" in vars(result):
        yield "upper bound", spread(result.upper_bound, 7)
    elif capacity is not None:
        yield "upper bound", f"{spread(capacity, 7)}, the capacity"
    if hasattr(result, "rates"):
        yield from _of_users(result, users)
    yield from _of_optimality(result.optimality, "upper_bound")


def failures(status: Any) -> Iterator[str]:
    status = np.asarray(status)
    for code in map(Status, np.unique(status[status != Status.CONVERGED])):
        remedy = _REMEDIES.get(code, code.message)
        if status.ndim == 0:
            yield remedy
        else:
            where = listing(map(position, np.argwhere(status == code)))
            yield f"instance {where} (counting from 0): {remedy}"
