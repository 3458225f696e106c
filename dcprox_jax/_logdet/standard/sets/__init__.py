"""Constraint sets. A point holds square factors U of their blocks Z = UUᴴ, slacks included."""

from .base import Axes, ConstraintSet, Point
from .budget import Budget
from .partition import Partition

__all__ = ["Axes", "Budget", "ConstraintSet", "Partition", "Point"]
