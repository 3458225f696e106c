"""Your own problems: a log-determinant program for `solve`, or any g − h for `minimize`."""

from ._core.minimize import minimize
from ._problems.program.declarations import (
    DiagonalBudget,
    Interval,
    Linear,
    LogDet,
    SharedCap,
    TraceBudget,
)
from ._problems.program.problem import LogDetProgram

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
