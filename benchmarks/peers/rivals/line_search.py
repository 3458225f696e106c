"""A backtracking line search in which each instance takes its own step."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .matrices import inner, scaled, take
from .model import Model

_SUFFICIENT_DECREASE = 1e-4
_TRIALS = 30


class Trial(NamedTuple):
    point: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    z: np.ndarray  # the feasible matrices that `point` stands for


def backtrack(
    evaluate: Callable[[Model, np.ndarray], Trial],
    model: Model,
    origin: Trial,
    direction: np.ndarray,
    reference: np.ndarray,
) -> Trial:
    """Shorten by quadratic interpolation until the value is enough below `reference`."""
    slope, length = inner(origin.gradient, direction), np.ones(len(direction))
    trial = evaluate(model, origin.point + direction)
    for _ in range(_TRIALS):
        rows = np.flatnonzero(trial.value > reference + _SUFFICIENT_DECREASE * length * slope)
        if not rows.size:
            break
        linear = (length * slope)[rows]
        bend = np.maximum(trial.value[rows] - origin.value[rows] - linear, np.finfo(float).eps)
        length[rows] *= np.clip(-linear / (2 * bend), 0.1, 0.5)
        shorter = origin.point[rows] + scaled(length[rows], direction[rows])
        for whole, part in zip(trial, evaluate(take(model, rows), shorter), strict=True):
            whole[rows] = part
    return trial
