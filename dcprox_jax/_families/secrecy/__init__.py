"""The secrecy capacity of the Gaussian wiretap channel."""

from .api import SecrecyCapacity, secrecy_capacity

__all__ = ["SecrecyCapacity", "secrecy_capacity"]
