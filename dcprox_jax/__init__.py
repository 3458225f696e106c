"""Fast, certified, differentiable solvers for log-determinant DC programs."""

import importlib as _importlib
import types as _types

from . import program, synthetic
from ._batch import solve_batch
from ._certify import certify
from ._methods.dcprox import BregmanPDHG, DCProx, EuclideanPDHG
from ._problems.brascamp_lieb import BrascampLieb
from ._problems.common import CommonBroadcast
from ._problems.private import PrivateBroadcast
from ._results import Optimality, Solution, Status
from ._solve import solve
from ._theory.common_region import common_capacity_region
from ._theory.constant import brascamp_lieb_constant
from ._theory.region import Region, capacity_region, weighted_sum_rate
from ._theory.secrecy import secrecy_capacity

__version__ = "0.1.0"

__all__ = [
    "BrascampLieb",
    "BregmanPDHG",
    "CommonBroadcast",
    "DCProx",
    "EuclideanPDHG",
    "Optimality",
    "PrivateBroadcast",
    "Region",
    "Solution",
    "Status",
    "brascamp_lieb_constant",
    "capacity_region",
    "certify",
    "common_capacity_region",
    "program",
    "secrecy_capacity",
    "solve",
    "solve_batch",
    "synthetic",
    "weighted_sum_rate",
]


def __getattr__(name: str) -> _types.ModuleType:
    if name in ("files", "plot"):
        return _importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
