"""The generalised Brascamp–Lieb problem, and the classical constant."""

from .api import BrascampLiebConstant, brascamp_lieb_constant
from .model import BrascampLieb

__all__ = ["BrascampLieb", "BrascampLiebConstant", "brascamp_lieb_constant"]
