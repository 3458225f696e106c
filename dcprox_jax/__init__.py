"""Fast, certified, differentiable solvers for log-determinant DC programs."""

import importlib as _importlib
import types as _types

from . import program, synthetic
from ._engine.results import Optimality, Status
from ._families.brascamp_lieb import BrascampLieb, BrascampLiebConstant, brascamp_lieb_constant
from ._families.broadcast import (
    CommonBroadcast,
    CommonRegion,
    PrivateBroadcast,
    Region,
    WeightedSumRate,
    capacity_region,
    common_capacity_region,
    weighted_sum_rate,
)
from ._families.multiuser import Capacity, downlink_capacity, uplink_capacity
from ._families.power_control import PowerControl, power_control
from ._families.precoding import (
    LeastPower,
    LinearPrecoding,
    baseline_precoding,
    least_power,
    linear_precoding,
    precoded_rates,
)
from ._families.secrecy import SecrecyCapacity, secrecy_capacity
from ._inputs.units import from_db, from_dbm
from ._inputs.warnings import InputWarning
from ._logdet.certify import certify
from ._logdet.dcprox.method import BregmanPDHG, DCProx, EuclideanPDHG
from ._logdet.method import History
from ._logdet.solution import Certificate, Solution
from ._logdet.solve import solve, solve_batch
from ._runtime.cache import enable_compilation_cache

__version__ = "0.1.0"

__all__ = [
    "BrascampLieb",
    "BrascampLiebConstant",
    "BregmanPDHG",
    "Capacity",
    "Certificate",
    "CommonBroadcast",
    "CommonRegion",
    "DCProx",
    "EuclideanPDHG",
    "History",
    "InputWarning",
    "LeastPower",
    "LinearPrecoding",
    "Optimality",
    "PowerControl",
    "PrivateBroadcast",
    "Region",
    "SecrecyCapacity",
    "Solution",
    "Status",
    "WeightedSumRate",
    "baseline_precoding",
    "brascamp_lieb_constant",
    "capacity_region",
    "certify",
    "common_capacity_region",
    "downlink_capacity",
    "enable_compilation_cache",
    "from_db",
    "from_dbm",
    "least_power",
    "linear_precoding",
    "power_control",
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
