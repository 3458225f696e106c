"""The Lagrange multiplier of the limit on the total power, by bisection."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def least_price(fits: Callable[[Array], Array], enough: Array) -> Array:
    """The least μ ≥ 0 at which `fits(μ)` holds, as it does for all μ ≥ `enough`.

    The bisection is on log μ, so the answer is accurate to rounding whatever its size.
    """
    precision = jnp.finfo(enough.dtype)
    # The first factor spans half the range of the dtype, and each other is the square root of the
    # one before. Zero is tried at the end.
    exponents = 2.0 ** np.arange(precision.nexp - 2, -precision.nmant, -1)
    factors = np.append(2.0**-exponents, 0).astype(enough.dtype)

    def lower(price: Array, factor: Array) -> tuple[Array, None]:
        return jnp.where(fits(price * factor), price * factor, price), None

    return jax.lax.scan(lower, enough, jnp.asarray(factors))[0]
