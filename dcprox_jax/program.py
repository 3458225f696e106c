"""Your own problems: a log-determinant program for `solve`, or any g − h for `minimize`."""

from ._families.program import (
    DiagonalBudget,
    Interval,
    Limit,
    Linear,
    LogDet,
    LogDetProgram,
    SharedCap,
    TraceBudget,
    Variable,
    minimize,
)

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
