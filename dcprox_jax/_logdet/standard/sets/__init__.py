"""Constraint sets. A point holds square factors U of their blocks Z = UUᴴ, slacks included."""

from .base import ConstraintSet, Point
from .budget import Budget
from .partition import Partition

__all__ = ["Budget", "ConstraintSet", "Partition", "Point"]
