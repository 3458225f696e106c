"""The two-receiver broadcast channel, with private messages and with a common one."""

from .api.common_region import CommonRegion, common_capacity_region
from .api.region import Region, WeightedSumRate, capacity_region, weighted_sum_rate
from .bounds import mean_value
from .model.common import CommonBroadcast
from .model.private import PrivateBroadcast
from .solver.modes import modes_of

__all__ = [
    "CommonBroadcast",
    "CommonRegion",
    "PrivateBroadcast",
    "Region",
    "WeightedSumRate",
    "capacity_region",
    "common_capacity_region",
    "mean_value",
    "modes_of",
    "weighted_sum_rate",
]
