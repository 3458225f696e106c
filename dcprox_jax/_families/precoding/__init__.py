"""Linear precoding in the downlink, where each user hears the others' signals as noise."""

from .api.baseline import baseline_precoding
from .api.least_power import LeastPower, least_power
from .api.linear import LinearPrecoding, linear_precoding
from .api.scoring import precoded_rates

__all__ = [
    "LeastPower",
    "LinearPrecoding",
    "baseline_precoding",
    "least_power",
    "linear_precoding",
    "precoded_rates",
]
