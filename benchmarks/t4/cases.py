"""Every public solver, as a function of a batch of channels and of their weights or limits.

Each batch fills a chunk on an accelerator, so its loops regroup as in a long run.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import dcprox_jax as dc
from dcprox_jax._runtime import chunks
from dcprox_jax.program import Limit, Linear, LogDet, LogDetProgram, TraceBudget

POWER = 10.0


class Case(NamedTuple):
    """`solve(h, w)` takes complex `h` of this `shape`, and real `w` of its first two axes."""

    shape: tuple[int, ...]
    solve: Callable[[jax.Array, jax.Array], Any]
    is_differentiable: bool = True

    def arguments(self, dtype: str) -> list[jax.ShapeDtypeStruct]:
        real = jnp.finfo(dtype).dtype
        return [jax.ShapeDtypeStruct(self.shape, dtype), jax.ShapeDtypeStruct(self.shape[:2], real)]

    def gradient(self, h: jax.Array, w: jax.Array) -> Any:
        """The result, and a gradient through every field of it."""

        def loss(h: jax.Array, w: jax.Array) -> tuple[jax.Array, Any]:
            result = self.solve(h, w)
            fields = [a for a in jax.tree.leaves(result) if jnp.issubdtype(a.dtype, jnp.inexact)]
            return sum(jnp.sum(jnp.abs(a) ** 2) for a in fields), result

        return jax.grad(loss, (0, 1), has_aux=True)(h, w)


def _cap(h: jax.Array) -> np.ndarray:
    return np.eye(h.shape[-1], dtype=h.dtype)


def _private(h: jax.Array, w: jax.Array) -> dc.PrivateBroadcast:
    return dc.PrivateBroadcast.from_channels(*jnp.unstack(h, axis=-3), _cap(h), w[..., 0])


def _common(h: jax.Array, w: jax.Array) -> dc.CommonBroadcast:
    return dc.CommonBroadcast.from_channels(h[:, 0], h[:, 1], _cap(h), 0.9, w[:, 1], w[:, 0])


def _brascamp_lieb(h: jax.Array, w: jax.Array) -> dc.BrascampLieb:
    return dc.BrascampLieb([[h[:, 0], h[:, 1]]], [_cap(h)], w, [0.3], 0.1)


def _program(h: jax.Array, w: jax.Array) -> LogDetProgram:
    terms = [LogDet(-1, {"X": h[:, 0]}), LogDet(0.5, {"X": h[:, 1]})]
    interference = Limit([Linear("X", h[:, 1].conj().mT @ h[:, 1])], at_most=w[:, 1])
    return LogDetProgram(terms, [TraceBudget({"X": h.shape[-1]}, w[:, 0]), interference])


def _minimize(h: jax.Array, w: jax.Array) -> dc.Solution:
    return dc.program.minimize(
        lambda x, h: jnp.sum(jnp.abs(x) ** 2),
        lambda x, h: jnp.linalg.norm(h @ x),
        h[0],
        prox=lambda x, step, h: x / (1 + 2 * step),
        project=lambda x, h: x / jnp.maximum(jnp.linalg.norm(x), 1),
        args=(h,),
    )


def _links(**options: Any) -> Callable[..., Any]:
    return lambda h, w: dc.power_control(jnp.abs(h) ** 2, user_power=1, weights=w, **options)


def _store(h: jax.Array, w: jax.Array) -> jax.Array:
    """Outside a transformation, this puts each chunk's results among those of its batch."""
    return chunks.scatter(jnp.concatenate([h, h]), w[:, 0].astype(int), h)


def _pair(function: Callable[..., Any], limit: str, **options: Any) -> Callable[..., Any]:
    """A function of two receivers' channels, under one kind of limit."""

    def solve(h: jax.Array, w: jax.Array) -> Any:
        level = w[:, :1, None] * _cap(h) if limit == "cap" else w[:, 0]
        return function(h[:, 0], h[:, 1], **{limit: level}, **options)

    return solve


def _weighted(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    return lambda h, w: function(h, weights=w, **options)


_PAIRS, _WIDE_PAIRS = (65_536, 2, 4, 4), (4096, 2, 4, 32)
_USERS, _SINGLE_ANTENNAS = (4096, 8, 4, 32), (16_384, 8, 1, 16)
_CELLS = {"stations": [4] * 3, "station_power": POWER, "serving": [0, 1, 2] * 2}

CASES = {
    "store": Case(_PAIRS, _store, is_differentiable=False),
    "private": Case(_PAIRS, lambda h, w: dc.solve_batch(_private(h, w))),
    "private-32": Case((4096, 2, 32, 32), lambda h, w: dc.solve_batch(_private(h, w))),
    "common": Case(_PAIRS, lambda h, w: dc.solve_batch(_common(h, w))),
    "brascamp-lieb": Case((65_536, 2, 2, 4), lambda h, w: dc.solve_batch(_brascamp_lieb(h, w))),
    "dcprox": Case(
        _PAIRS, lambda h, w: jax.vmap(lambda h, w: dc.solve(_private(h, w), dc.DCProx()))(h, w)
    ),
    "certify": Case(
        _PAIRS,
        jax.vmap(lambda h, w: dc.certify(_private(h, w), h[0] @ h[0].conj().T)),
        is_differentiable=False,
    ),
    "program": Case(_PAIRS, lambda h, w: dc.solve_batch(_program(h, w))),
    "minimize": Case((65_536, 4, 4), jax.vmap(_minimize), is_differentiable=False),
    "constant": Case(
        (65_536, 3, 2, 4), lambda h, w: dc.brascamp_lieb_constant(jnp.unstack(h, axis=1), w)
    ),
    "weighted-sum": Case(_WIDE_PAIRS, _pair(dc.weighted_sum_rate, "power", weights=(1, 2))),
    "region": Case((1024, 2, 4, 4), _pair(dc.capacity_region, "power")),
    "wide-region": Case((512, 2, 4, 32), _pair(dc.capacity_region, "power")),
    "common-region": Case((1024, 2, 4, 4), _pair(dc.common_capacity_region, "cap")),
    "common-power": Case((1024, 2, 4, 4), _pair(dc.common_capacity_region, "power")),
    "secrecy": Case(_PAIRS, _pair(dc.secrecy_capacity, "power")),
    "downlink": Case(_USERS, _weighted(dc.downlink_capacity, antenna_power=POWER)),
    # Arguments that broadcast, and more instances than a chunk, with a remainder.
    "sweep": Case((33_333, 4, 2, 8), lambda h, w: dc.downlink_capacity(h, power=w[:3, :1])),
    "uplink": Case((16_384, 4, 8, 2), _weighted(dc.uplink_capacity, user_power=POWER)),
    "precoding": Case(_USERS, _weighted(dc.linear_precoding, power=POWER)),
    "cells": Case(
        (16_384, 6, 2, 12), _weighted(dc.linear_precoding, utility="proportional", **_CELLS)
    ),
    "max-min": Case(
        _SINGLE_ANTENNAS, _weighted(dc.linear_precoding, utility="max-min", antenna_power=POWER)
    ),
    "max-min-4": Case(_USERS, _weighted(dc.linear_precoding, utility="max-min", power=POWER)),
    "precoding-proof": Case(
        (4096, 3, 1, 4), _weighted(dc.linear_precoding, power=POWER, prove=True)
    ),
    "least-power": Case(_SINGLE_ANTENNAS, lambda h, w: dc.least_power(h, sinr=w)),
    "least-power-4": Case(_USERS, lambda h, w: dc.least_power(h, rates=w)),
    "greedy": Case(_USERS, _weighted(dc.baseline_precoding, scheme="greedy", power=POWER)),
    "block-diagonal": Case(_USERS, _weighted(dc.baseline_precoding, scheme="bd", power=POWER)),
    "rates": Case(_USERS, lambda h, w: dc.precoded_rates(h, h.conj().mT)),
    "power-control": Case((65_536, 10, 10), _links()),
    "power-proof": Case((4096, 10, 10), _links(prove=True)),
}
