"""What any point of the dual uplink proves about the downlink.

Suppose that no uplink SINR exceeds its target γₖ. Then beams that meet the targets have
Σₖ vₖᴴDvₖ ≥ Σλ: multiply user k's SINR constraint by λₖ, use the definition of fₖ, and add them up.
Within the limits, the left side is at most the cost of the power plus Σq.
"""

import jax.numpy as jnp
from jax import Array

from dcprox_jax._linalg import epsilon

from .model import Beamforming, Uplink

_SINR_ERROR = 4  # the relative error of a computed SINR, in units of ε
_NEGLIGIBLE_NOISE = 64  # as a share of fₖ, in units of ε


def above_level(problem: Beamforming, uplink: Uplink) -> Array:
    """If Σλ = Σq, not every user can exceed its uplink SINR, so the highest level is a bound."""
    return jnp.max(problem.levels(uplink.sinrs, 0)) * (1 + _SINR_ERROR * epsilon(uplink.sinrs))


def _is_interference_limited(problem: Beamforming, uplink: Uplink) -> Array:
    """Whether some users fall short of their targets even without noise or the other users.

    Their powers can then be scaled up for ever, and so can the bound. A share ν of noise in fₖ is
    the same as none with hₖ changed by a relative ν, so this is exact up to rounding in h and γ.
    """
    negligible = _NEGLIGIBLE_NOISE * epsilon(uplink.sinrs)
    noise = jnp.sum(uplink.noise, axis=-1)
    is_short = uplink.sinrs <= problem.demands * (1 + negligible)
    is_member = problem.is_active & is_short & (noise <= negligible)
    from_outside = jnp.sum(jnp.where(is_member[:, None], 0, uplink.interference), axis=-1)
    is_closed = jnp.all(~is_member | (from_outside <= negligible), axis=1)
    return jnp.any(jnp.any(is_member, axis=1) & is_closed)


def below_power(
    problem: Beamforming,
    uplink: Uplink,
    powers: Array,
    prices: Array,
    factors: Array,
    multipliers: Array,
) -> Array:
    """Σλ − Σq after the Newton step λ → λ/z, less its rounding error; infinite if infeasible.

    By concavity, no SINR exceeds its target at λ/z if ρz − Pz ≥ ν. For a user that was above its
    target the step may miss that by a second-order `excess`, which scaling z up makes good.
    """
    ratios, noise = problem.targets(0 * powers) / uplink.sinrs, jnp.sum(uplink.noise, axis=-1)
    excess = jnp.maximum(1 - ratios, 0) * jnp.maximum(factors - 1 / ratios, 0)
    shrinking = 1 - jnp.max(jnp.where(excess > 0, excess / noise, 0))
    # πₖ is the derivative of the power in log γₖ.
    error = _SINR_ERROR * epsilon(prices) * problem.total(multipliers / factors)
    value = shrinking * problem.total(powers / factors) - jnp.sum(prices) - error
    value = jnp.where(jnp.isfinite(value), jnp.maximum(value, 0), 0)
    return jnp.where(_is_interference_limited(problem, uplink), jnp.inf, value)
