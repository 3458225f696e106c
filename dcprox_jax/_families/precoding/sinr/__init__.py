"""Proven optima for users with one antenna: max-min rates, and the least power for SINR targets."""

from .questions import MaxMin, max_min, workload

__all__ = ["MaxMin", "max_min", "workload"]
