"""Units of power and of rate."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from .arguments import as_array

_PER_NAT = {"bits": 1 / math.log(2), "nats": 1.0}


def from_db(x: Any) -> Any:
    """The power ratio of a level in decibels, 10^(x/10). For an amplitude, take its square root.

    >>> import dcprox_jax as dc
    >>> print(dc.from_db([0, 20]))
    [  1. 100.]
    """
    return 10 ** (as_array("x", x) / 10)


def from_dbm(x: Any) -> Any:
    """The watts of a power in dBm, which is decibels above a milliwatt.

    >>> import dcprox_jax as dc
    >>> print(dc.from_dbm(30))
    1.0
    """
    return from_db(x) / 1000


def rate_scale(dtype: Any, unit: str, real: bool | None) -> np.ndarray:
    """The rate that a log-determinant of one stands for. Real signals carry half as much."""
    if unit not in _PER_NAT:
        raise ValueError(f'unit must be "bits" or "nats", got {unit!r}')
    if real not in (None, True, False):
        raise ValueError(f"real must be True, False or None, got {real!r}")
    if real is None:
        real = not jnp.issubdtype(dtype, jnp.complexfloating)
    return np.asarray(_PER_NAT[unit] * (0.5 if real else 1), jnp.finfo(dtype).dtype)
