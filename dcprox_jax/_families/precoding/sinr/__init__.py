"""Proven optima for users with one antenna: max-min rates, and the least power for SINR targets."""

from .questions import Cheapest, MaxMin, least_power, max_min, most_power, workload

__all__ = ["Cheapest", "MaxMin", "least_power", "max_min", "most_power", "workload"]
