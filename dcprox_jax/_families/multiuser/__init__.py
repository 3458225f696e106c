"""The capacity of any number of users and carriers. docs/how/duality.md derives the formulas.

Channels have the axes (carrier, user, row, column) and unit noise. Rows are the user's own antennas
and columns the base station's, in both directions. Rates are in nats.
"""

from .api import Capacity, downlink_bound, downlink_capacity, uplink_capacity
from .model.size import downlink_workload
from .solver.capacity import downlink

__all__ = [
    "Capacity",
    "downlink",
    "downlink_bound",
    "downlink_capacity",
    "downlink_workload",
    "uplink_capacity",
]
