"""Constraint sets. A point is a tuple of square factors Uₖ, with Zₖ = UₖUₖᴴ and the slack last."""

from .base import Axes, ConstraintSet, Factors, GradientTerm
from .budget import Budget
from .partition import Partition

__all__ = ["Axes", "Budget", "ConstraintSet", "Factors", "GradientTerm", "Partition"]
