"""Power control for links that interfere, given by a matrix of power gains."""

from .api import PowerControl, power_control

__all__ = ["PowerControl", "power_control"]
