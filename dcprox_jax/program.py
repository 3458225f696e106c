"""State your own log-determinant program, and pass it to `solve`. See docs/programs.md."""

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
]
