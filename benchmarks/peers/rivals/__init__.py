"""What one would write without this library, in NumPy and CVXPY, and the rules of a fair race.

Nothing here uses the library's mathematics. Every array has a leading batch axis.
"""

from .cvxpy_dca import CvxpyDCA
from .judge import Instances
from .lbfgs import FactoredLBFGS
from .race import Finish, Peer, race, race_in_turn
from .spg import SpectralProjectedGradient

__all__ = [
    "CvxpyDCA",
    "FactoredLBFGS",
    "Finish",
    "Instances",
    "Peer",
    "SpectralProjectedGradient",
    "race",
    "race_in_turn",
]
