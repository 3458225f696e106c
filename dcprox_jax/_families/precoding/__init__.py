"""Linear precoding in the downlink, where each user hears the others' signals as noise."""

from .api.linear import LinearPrecoding, linear_precoding
from .api.scoring import precoded_rates

__all__ = ["LinearPrecoding", "linear_precoding", "precoded_rates"]
