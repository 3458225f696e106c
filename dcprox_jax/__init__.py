"""Fast, certified, differentiable solvers for log-determinant DC programs."""

import importlib as _importlib
import types as _types

from . import program, synthetic
from ._capacity.common_region import common_capacity_region
from ._capacity.constant import brascamp_lieb_constant
from ._capacity.multiuser import downlink_capacity, uplink_capacity
from ._capacity.precoding import linear_precoding, precoded_rates
from ._capacity.region import Region, capacity_region, weighted_sum_rate
from ._capacity.secrecy import secrecy_capacity
from ._core.certify import certify
from ._core.results import Optimality, Solution, Status
from ._core.solve import solve, solve_batch
from ._inputs.warnings import InputWarning
from ._problems.brascamp_lieb.problem import BrascampLieb
from ._problems.broadcast.common import CommonBroadcast
from ._problems.broadcast.private import PrivateBroadcast
from ._runtime.cache import enable_compilation_cache
from ._solvers.dcprox.method import BregmanPDHG, DCProx, EuclideanPDHG

__version__ = "0.1.0"

__all__ = [
    "BrascampLieb",
    "BregmanPDHG",
    "CommonBroadcast",
    "DCProx",
    "EuclideanPDHG",
    "InputWarning",
    "Optimality",
    "PrivateBroadcast",
    "Region",
    "Solution",
    "Status",
    "brascamp_lieb_constant",
    "capacity_region",
    "certify",
    "common_capacity_region",
    "downlink_capacity",
    "enable_compilation_cache",
    "linear_precoding",
    "precoded_rates",
    "program",
    "secrecy_capacity",
    "solve",
    "solve_batch",
    "synthetic",
    "uplink_capacity",
    "weighted_sum_rate",
]


def __getattr__(name: str) -> _types.ModuleType:
    if name in ("cli", "files", "plot"):
        return _importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
