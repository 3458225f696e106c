"""Your own problems: a log-determinant program for `solve`, or any g − h for `minimize`."""

from ._minimize import minimize
from ._problems.declarations import (
    DiagonalBudget,
    Interval,
    Linear,
    LogDet,
    SharedCap,
    TraceBudget,
)
from ._problems.program import LogDetProgram

__all__ = [
    "DiagonalBudget",
    "Interval",
    "Linear",
    "LogDet",
    "LogDetProgram",
    "SharedCap",
    "TraceBudget",
    "minimize",
]
