"""Fast, certified, differentiable solvers for log-determinant DC programs."""

from . import program, synthetic
from ._batch import solve_batch
from ._certify import certify
from ._problems.brascamp_lieb import BrascampLieb
from ._problems.common import CommonBroadcast
from ._problems.private import PrivateBroadcast
from ._results import Optimality, Solution, Status
from ._solve import solve

__version__ = "0.1.0"

__all__ = [
    "BrascampLieb",
    "CommonBroadcast",
    "Optimality",
    "PrivateBroadcast",
    "Solution",
    "Status",
    "certify",
    "program",
    "solve",
    "solve_batch",
    "synthetic",
]
