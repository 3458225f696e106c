"""Where the search for the secrecy capacity starts, under a unit limit on Z's trace or diagonal.

Under a diagonal cap D the optimum has a closed form: Z = D^½ P D^½, where P projects onto the modes
in which Bob is the stronger. At a high SNR the optimum under antenna limits has nearly that form
too, with D⁻¹ the antennas' prices. `channels` is (2, rx, n): Bob's, then Eve's.
"""

import jax
import jax.numpy as jnp
from jax import Array

from dcprox_jax._families.broadcast import modes_of
from dcprox_jax._families.rates import heard_space
from dcprox_jax._linalg import adjoint, epsilon, gram, matmul, row_basis, squared_norm, trace

# The cap is adjusted twice for each antenna beyond those that Eve has, up to this many times. With
# 2 receive and 64 transmit antennas, Newton's method then needs about 10 steps in place of 180.
_MOST_ADJUSTMENTS = 128


def _under_cap(channels: Array, cap: Array) -> Array:
    """A factor of the optimal Z under Z ⪯ diag(`cap`), with no more columns than are heard."""
    channels *= jnp.sqrt(cap)
    basis = heard_space(channels)
    modes = modes_of(*matmul(channels, basis))
    useful = modes.gain1 - modes.gain2 > epsilon(cap) ** 0.75 * jnp.max(modes.gain1)
    return jnp.sqrt(cap)[:, None] * matmul(basis, row_basis(adjoint(modes.directions * useful)))


def first_guess(channels: Array, per_antenna: bool) -> Array:
    """A feasible Z that sends only where Bob hears more than Eve.

    With antenna limits the cap is adjusted until the antennas send equal powers. Newton's method
    would do that slowly, since at a high SNR each step must stay in Eve's null space.
    """
    _, rx, n = channels.shape
    ones = jnp.ones(n, channels.real.dtype)
    if not per_antenna:
        z = gram(_under_cap(channels, ones / n))
        return z / jnp.where(trace(z) > 0, trace(z), 1)

    def adjust(cap: Array, _: None) -> tuple[Array, Array]:
        factor = _under_cap(channels, cap)
        powers = squared_norm(factor, 1)
        most = jnp.where(jnp.any(powers > 0), jnp.max(powers), 1)
        # An antenna's power grows about as the square of its entry in the cap. One that is best
        # left below its limit has a price of zero, so its entry must be stopped from overflowing.
        raised = cap * jnp.sqrt(most / jnp.where(powers > 0, powers, most))
        raised = jnp.minimum(raised, jnp.min(raised) * epsilon(cap) ** (-1 / 3))
        return raised / most, factor / jnp.sqrt(most)

    count = 1 + min(2 * max(n - rx, 0), _MOST_ADJUSTMENTS)
    return gram(jax.lax.scan(adjust, ones, length=count)[1][-1])
