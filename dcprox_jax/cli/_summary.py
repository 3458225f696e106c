"""What the commands print of their input and their result, as rows of a label and a text."""

import errno
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from dcprox_jax import CommonRegion, Optimality, Region, Status
from dcprox_jax.files import Inputs

Rows = Iterator[tuple[str, str]]

PROBLEM_TITLES = {
    "private": "broadcast with private messages",
    "common": "broadcast with a common message",
    "brascamp-lieb": "Brascamp-Lieb",
}
_MEANINGS = {  # of `rate`, by utility
    "sum": "",
    "max-min": ", the least of the users' rates over their weights",
    "proportional": ", the weighted geometric mean of the users' rates",
}
_MOST_LISTED = 12
# The library's messages name keywords, where a flag is wanted here.
_REMEDIES = {
    Status.MAX_STEPS: "ran out of steps: raise --max-steps",
    Status.STALLED: "stalled above the tolerance, at the limit of precision: raise --tol",
    Status.INVALID_INPUT: "invalid input",
    Status.OUT_OF_BOXES: "the search ran out of boxes before its proof: raise --boxes or --tol",
    Status.POOL_FULL: "the search ran out of room before its proof: raise --tol",
}


class Report(NamedTuple):
    result: Any
    users: Sequence[int]  # their numbers in the file
    is_real: bool  # whether rates carry the factor ½ of real signals
    bound: np.ndarray | None  # `upper_bound`, if the result does not store it
    utility: str = "sum"


def _first_few(items: Iterable[str]) -> str:
    items = list(items)
    rest = len(items) - _MOST_LISTED
    return ", ".join(items[:_MOST_LISTED]) + f" and {rest:,} more" * (rest > 0)


def show(rows: Rows) -> None:
    for label, text in rows:
        try:
            print(f"{label:<11} {text}", flush=True)
        except OSError as error:
            # A reader such as `head` has seen enough, and the work goes on. Windows says EINVAL.
            if not isinstance(error, BrokenPipeError) and error.errno != errno.EINVAL:
                raise
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _mean_and_range(values: Any, digits: int = 10) -> str:
    values = np.asarray(values)
    known = values[~np.isnan(values)]
    if known.size <= 1:
        return f"{known.item():.{digits}g}" if known.size else "none"
    low, mean, high = (f"{f(known):.{min(digits, 6)}g}" for f in (np.min, np.mean, np.max))
    others = f" (of the {known.size:,} with a value)" if known.size < values.size else ""
    return f"mean {mean}, from {low} to {high}{others}"


def position(index: Any) -> str:
    return str(int(index[0]) if len(index) == 1 else tuple(map(int, index)))


def of_inputs(title: str, inputs: Inputs, is_inferred: bool) -> Rows:
    """`is_inferred` says that the variables chose the problem, rather than a flag."""
    dtype = np.result_type(*{a.dtype for a in inputs.batch.arrays.values()})
    yield "problem", f"{PROBLEM_TITLES.get(inputs.kind, title)}; {dtype}"
    if inputs.kind == "common" and is_inferred:
        yield "chosen", "because there are alpha and beta; --problem private ignores them"
    yield from inputs.description


def _of_status(report: Report) -> Rows:
    status = np.asarray(report.result.status)
    yield "converged", f"{np.sum(status == Status.CONVERGED):,} of {status.size:,}"
    if unit := getattr(report.result, "unit", None):
        signals = "real signals, with the factor 1/2" if report.is_real else "complex signals"
        yield "rates in", f"{unit} per channel use, for {signals}"


def _of_optimality(optimality: Any, proof: str) -> Rows:
    codes, counts = np.unique(np.asarray(optimality), return_counts=True)
    for code, count in zip(codes[::-1], counts[::-1], strict=True):
        share = f"{count:,}: " if optimality.ndim else ""
        text = f"globally optimal, proven by {proof}"
        if code != Optimality.PROVEN:
            text = Optimality(code).message
        yield "optimality", share + text


def of_sweep(values: Any, powers: np.ndarray) -> Rows:
    for power, at_power in zip(powers, np.asarray(values), strict=True):
        yield f"at {10 * np.log10(power):.6g} dB", _mean_and_range(at_power, 7)


def of_solution(report: Report) -> Rows:
    yield from _of_status(report)
    yield "value", _mean_and_range(report.result.value)
    yield "residual", _mean_and_range(report.result.residual, 2)
    yield from _of_optimality(report.result.optimality, "lower_bound")


def sum_capacity(region: Region) -> np.ndarray:
    return np.asarray(region.rates).sum(axis=-1).max(axis=-1)


def of_region(report: Report) -> Rows:
    yield from _of_status(report)
    for k, rates in enumerate(np.moveaxis(np.asarray(report.result.rates), -1, 0), 1):
        yield f"max R{k}", _mean_and_range(rates.max(axis=-1), 7)
    yield "max R1+R2", _mean_and_range(sum_capacity(report.result), 7)


def largest_common_rate(region: CommonRegion) -> np.ndarray:
    return np.asarray(region.rates)[..., 0].max(axis=(-2, -1))


def of_common_region(report: Report) -> Rows:
    yield from _of_status(report)
    for k, rates in enumerate(np.moveaxis(np.asarray(report.result.rates), -1, 0)):
        yield f"max R{k}", _mean_and_range(rates.max(axis=(-2, -1)), 7)
    yield from _of_optimality(report.result.optimality, "upper_bound")


def _of_users(result: Any, users: Sequence[int]) -> Rows:
    rates = np.asarray(result.rates).reshape(-1, len(users))
    is_known = np.isfinite(rates).all(axis=1)
    for label, field in (("user rates", "rates"), ("powers", "powers")):
        if is_known.any() and hasattr(result, field):
            known = np.reshape(getattr(result, field), rates.shape)[is_known]
            means = _first_few(f"{mean:.6g}" for mean in known.mean(axis=0))
            yield label, "mean " * (len(rates) > 1) + means
    if len(rates) == 1 and is_known.any() and hasattr(result, "order"):
        order = _first_few(str(users[k]) for k in np.ravel(result.order))
        yield "order", f"users {order}; each suffers only from those after it"


def is_bounded_by_capacity(result: Any, utility: str) -> bool:
    """Whether the bound on linear precoders is the capacity, and not that of a search."""
    return utility == "sum" and getattr(result, "boxes", None) is None


def of_rates(report: Report) -> Rows:
    result = report.result
    yield from _of_status(report)
    yield "rate", _mean_and_range(result.rate, 7) + _MEANINGS[report.utility]
    if "upper_bound" in vars(result):  # a stored field, as opposed to a property that solves
        yield "upper bound", _mean_and_range(result.upper_bound, 7)
    elif report.bound is not None:
        meaning = ", the capacity" * is_bounded_by_capacity(result, report.utility)
        yield "upper bound", _mean_and_range(report.bound, 7) + meaning
    if hasattr(result, "rates"):
        yield from _of_users(result, report.users)
    yield from _of_optimality(result.optimality, "upper_bound")


def of_least_power(report: Report) -> Rows:
    result = report.result
    yield from _of_status(report)
    for label, field in (("total power", result.power), ("lower bound", result.lower_bound)):
        yield label, _mean_and_range(np.where(result.converged, field, np.nan), 7)
    yield from _of_users(result, report.users)
    yield from _of_optimality(result.optimality, "lower_bound")


def failures(status: Any) -> Iterator[str]:
    status = np.asarray(status)
    for code in map(Status, np.unique(status[status != Status.CONVERGED])):
        remedy = _REMEDIES.get(code, code.message)
        if status.ndim == 0:
            yield remedy
        else:
            where = _first_few(map(position, np.argwhere(status == code)))
            yield f"instance {where} (counting from 0): {remedy}"
