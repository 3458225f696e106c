"""Your own problems: a log-determinant program for `solve`, or any g − h for `minimize`."""

from ._core.minimize import minimize
from ._problems.program.declarations import (
    DiagonalBudget,
    Interval,
    Limit,
    Linear,
    LogDet,
    SharedCap,
    TraceBudget,
    Variable,
)
from ._problems.program.problem import LogDetProgram

__all__ = [
    "DiagonalBudget",
    "Interval",
    "Limit",
    "Linear",
    "LogDet",
    "LogDetProgram",
    "SharedCap",
    "TraceBudget",
    "Variable",
    "minimize",
]
