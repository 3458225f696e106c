"""From channels, weights and limits to the problem of linear precoding, and back."""

import jax
import jax.numpy as jnp
from jax import Array

from dcprox_jax._families.rates import narrowed, served
from dcprox_jax._inputs.limits import PowerLimits, amplitude, budget, zero_where
from dcprox_jax._inputs.stopping import Stopping
from dcprox_jax._linalg import adjoint, matmul, row_basis

from ..derivatives import attach_derivatives
from ..model import LinearDownlink
from . import search


def _with_every_stream(beams: Array, problem: LinearDownlink) -> Array:
    """Beams with a row for each of a user's antennas. More than that cannot all be heard."""
    spare = problem.channels.shape[2] - beams.shape[2]
    if spare >= 0:
        return jnp.pad(beams, ((0, 0), (0, 0), (0, spare), (0, 0)))
    bases = jax.vmap(jax.vmap(row_basis))(matmul(problem.channels, adjoint(beams)))
    return matmul(adjoint(bases), beams)


def find(
    channels: Array,
    weights: Array | None,
    limits: PowerLimits,
    init: Array | None,
    starts: int,
    stopping: Stopping,
) -> search.LocalMaximum:
    """`limits` may hold a total power and the antennas' powers. No `weights` means all ones."""
    channels, _ = narrowed(served(channels, weights))
    weights = jnp.ones(channels.shape[1], stopping.tol.dtype) if weights is None else weights
    scale = jax.lax.stop_gradient(jnp.where(jnp.any(weights > 0), jnp.max(weights), 1))
    power = budget(limits, channels.shape[-1], channels)
    amplitudes = jnp.sqrt(power.scales)
    problem = LinearDownlink(channels * amplitudes, weights * (1 / scale), power.coefficients)

    fixed, stopping = jax.lax.stop_gradient((problem, stopping))
    if init is not None:
        init = jnp.where(power.caps[:, None] > 0, init / amplitudes[:, None], 0)
        init = _with_every_stream(adjoint(jax.lax.stop_gradient(init)), fixed)
    found = search.solve(fixed, init, starts, stopping)
    rate, rates, precoders, prices = attach_derivatives(problem, found.point, found.answer)
    is_silent = power.is_silent(problem.channels)
    answer = found.answer._replace(
        rate=zero_where(is_silent, scale * rate),
        rates=zero_where(is_silent, rates),
        precoders=precoders * amplitude(power.caps)[:, None],
        prices=scale * prices,
    )
    return found._replace(answer=answer)
