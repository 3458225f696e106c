"""Programs that users declare."""

from .api.declarations import (
    DiagonalBudget,
    Interval,
    Limit,
    Linear,
    LogDet,
    SharedCap,
    TraceBudget,
    Variable,
)
from .api.minimize import minimize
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
