"""Programs that users declare."""

from .api import minimize
from .model.declarations import (
    DiagonalBudget,
    Interval,
    Limit,
    Linear,
    LogDet,
    SharedCap,
    TraceBudget,
    Variable,
)
from .model.problem import LogDetProgram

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
