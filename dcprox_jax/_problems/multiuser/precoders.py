"""From channels, weights and limits to the problem of linear precoding, and back."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jax import Array

from ..._linalg import adjoint
from . import dual_link
from .capacity import narrowed, served
from .limits import amplitude, budget, zero_where
from .linear import LinearDownlink
from .linear_derivatives import attach_derivatives


def _combiners_for(problem: LinearDownlink, precoders: Array) -> Array:
    """With a row for each possible stream. Precoders that reach nobody give equal powers."""
    beams, streams = adjoint(precoders), problem.channels.shape[2]
    worst = jnp.max(jnp.sum(problem.usage(beams), axis=0))
    heard = problem.receive(beams / jnp.sqrt(jnp.where(worst > 0, worst, 1)))
    combiners, _ = narrowed(problem.combiners(heard))
    combiners = jnp.pad(combiners, ((0, 0), (0, 0), (0, streams - combiners.shape[2]), (0, 0)))
    return jnp.where(jnp.any(combiners != 0), combiners, jnp.eye(streams, dtype=combiners.dtype))


def find(
    channels: Array,
    weights: Array | None,
    limits: Mapping[str, Array],
    init: Array | None,
    starts: int,
    tol: Array,
    max_steps: int,
) -> dual_link.Outcome:
    """`limits` may hold a total power and the antennas' powers. No `weights` means all ones."""
    channels, _ = narrowed(served(channels, weights))
    weights = jnp.ones(channels.shape[1], tol.dtype) if weights is None else weights
    scale = jax.lax.stop_gradient(jnp.where(jnp.any(weights > 0), jnp.max(weights), 1))
    power = budget(limits, channels.shape[-1], channels)
    amplitudes = jnp.sqrt(power.scales)
    problem = LinearDownlink(channels * amplitudes, weights * (1 / scale), power.coefficients)

    fixed, tol = jax.lax.stop_gradient((problem, tol))
    if init is not None:
        init = jnp.where(power.caps[:, None] > 0, init / amplitudes[:, None], 0)
        init = _combiners_for(fixed, jax.lax.stop_gradient(init))
    found = dual_link.solve(fixed, init, starts, tol, max_steps)
    rate, rates, precoders, prices = attach_derivatives(problem, found.point, found.answer)
    is_silent = power.is_silent(problem.channels)
    answer = found.answer._replace(
        rate=zero_where(is_silent, scale * rate),
        rates=zero_where(is_silent, rates),
        precoders=precoders * amplitude(power.caps)[:, None],
        prices=scale * prices,
    )
    return found._replace(answer=answer)
