"""Branch and bound for a weighted sum rate whose only variables are K powers.

problem   what a family must state
boxes     the bound on one box, and how that box is narrowed and split
pool      the boxes of many instances, worked through in rounds
driver    those rounds for a batch, from the host or inside a JAX transformation
proof     from a family's local answer to its proven one
"""

from .problem import Chords, SumRate, mean_log_slope
from .proof import FOUND, Search

__all__ = ["FOUND", "Chords", "Search", "SumRate", "mean_log_slope"]
