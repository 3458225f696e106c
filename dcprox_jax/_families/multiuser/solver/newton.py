"""Newton's equations for the saddle point, with the barrier's curvature included.

A step takes P = LLᴴ to L(I + D)Lᴴ, and q to q(1 + δ). With A and C the second derivatives in D and
in δ, B the mixed one, and (f, g) the residual of the optimality conditions,

    A D + B δ = f,    BᵀD − C δ = g.

Carriers meet only in the prices, so each eliminates its own D, and the Schur complement
C + BᵀA⁻¹B gives δ. A Hermitian D is held as the real matrix Re D + Im D.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._linalg import (
    adjoint,
    as_real,
    beside,
    by_user,
    diagonal_matrix,
    gram,
    matmul,
    solve_damped,
    squared_norm,
)
from dcprox_jax._runtime.carriers import in_groups

from ..model.records import Step
from ..model.saddle import Downlink, Evaluation, PrimalDual, Saddle, Triangular, gradient_drops


def column_shares(factors: Array) -> Array:
    """Entry (a, b) is the share of columns a and b's power that b has."""
    powers = squared_norm(factors, -2)
    return powers[..., None, :] / (powers[..., None, :] + powers[..., :, None])


def barrier_product(balance: Array, duals: Array, change: Array) -> Array:
    """The linearised complementarity: how far the duals fall when P moves by `change`.

    A `balance` of √½ gives the HKM direction (Helmberg, Rendl, Vanderbei and Wolkowicz, 1996),
    which is safe anywhere. The roots of `column_shares` make it agree in the limit with the AHO
    direction (Alizadeh, Haeberly and Overton, 1998), which finds the range of a singular P to full
    accuracy.
    """
    half = balance * matmul(duals, balance * change)
    return half + adjoint(half)


def _as_real_map(coefficients: Array) -> Array:
    """The map that takes D to Σ coefficients[..., c, d] D[c, d], as it acts on Re D + Im D."""
    return jnp.real(coefficients) + jnp.imag(coefficients).mT


def _barrier_matrix(balance: Array, duals: Array) -> Array:
    """`barrier_product` as a real matrix, with the axes (carrier, user, a, b, user, c, d).

    Real data get the matrix of the same numbers taken as complex. Their step is symmetric, but
    without curvature along the antisymmetric directions the matrix would be singular.
    """
    carriers, users, streams, _ = duals.shape
    scaled = balance[..., None, None] * duals[:, :, :, None, :, None] * balance[:, :, None, None]
    half = jnp.where(np.eye(streams, dtype=bool)[:, None], scaled, 0)
    blocks = _as_real_map(half + jnp.conj(half.transpose(0, 1, 3, 2, 5, 4)))
    blocks = blocks.reshape(carriers, users, streams, streams, 1, streams, streams)
    return jnp.where(np.eye(users, dtype=bool).reshape(users, 1, 1, users, 1, 1), blocks, 0)


class SecondDerivatives(NamedTuple):
    """Those of −Σₖ (wₖ − wₖ₊₁) logdet Mₖ on each carrier, and the running sums that give them."""

    hessian: Any  # in P twice
    mixed: Any  # in P and the price of a row of the downlink: (carrier, user, a, b, row)
    priced: Any  # in two such prices
    # With F the stacked signals of users 1 to k, and R the priced rows:
    gains: Array  # F Mₖ⁻¹Fᴴ
    cross_gains: Any  # F Mₖ⁻¹Rᴴ
    sent: Any  # R (M₀⁻¹ − Mₖ⁻¹) Rᴴ


class _Term(NamedTuple):
    """What user k adds to the sums: its rows of each array."""

    weight: Array  # wₖ − wₖ₊₁
    rows: Array  # of W
    drops: Array  # of `gradient_drops`
    beams: Array | None


def sum_over_users(
    saddle: Saddle, hessian: Array | None, found: Triangular, beams: Array | None
) -> SecondDerivatives:
    """Add each term to `hessian`. Without one, `gains` is kept for every term, on a first axis.

    Without `beams`, the parts that involve prices are None.
    """
    carriers, users, streams = len(found.whitener), saddle.size.users, saddle.size.streams
    identity = np.eye(users * streams, dtype=bool)

    def add_term(sums: SecondDerivatives, term: _Term) -> tuple[SecondDerivatives, Array | None]:
        rows, own_drops = term.rows, jnp.sum(term.drops, axis=1)[..., None]
        gains = sums.gains + jnp.where(identity, own_drops, -gram(adjoint(rows)))
        sums = sums._replace(gains=gains)
        if sums.hessian is not None:
            blocks = gains.reshape(carriers, users, streams, 1, users, streams, 1)
            pairs = blocks * jnp.conj(blocks.transpose(0, 1, 3, 2, 4, 6, 5))
            sums = sums._replace(hessian=sums.hessian + term.weight * _as_real_map(pairs))
        if term.beams is not None:
            cross_gains = sums.cross_gains + matmul(adjoint(rows), term.beams)
            own, sent = by_user(cross_gains, users), sums.sent + gram(adjoint(term.beams))
            mixed = as_real(own[:, :, :, None] * jnp.conj(own[:, :, None]))
            sums = sums._replace(
                mixed=sums.mixed + term.weight * mixed,
                priced=sums.priced + term.weight * jnp.real(sent * jnp.conj(sent)),
                cross_gains=cross_gains,
                sent=sent,
            )
        return sums, gains if sums.hessian is None else None

    sums = SecondDerivatives(hessian, None, None, jnp.zeros_like(found.whitener), None, None)
    if beams is not None:
        count = beams.shape[-1]
        mixed = jnp.zeros((carriers, users, streams, streams, count), found.resolved.dtype)
        sent = jnp.zeros((carriers, count, count), beams.dtype)
        cross_gains = jnp.zeros_like(beams)
        sums = sums._replace(mixed=mixed, priced=jnp.real(sent), cross_gains=cross_gains, sent=sent)
    weight_steps = saddle.weight_steps
    arrays = found.whitener, gradient_drops(found.whitener, found.resolved), beams
    each = jax.tree.map(lambda a: by_user(a, len(weight_steps)).swapaxes(0, 1), arrays)
    sums, gains = jax.lax.scan(add_term, sums, _Term(weight_steps, *each))
    return sums if gains is None else sums._replace(gains=gains)


def price_curvature(
    saddle: Saddle, point: PrimalDual, local: Evaluation, priced: Array | None
) -> Array:
    """The second derivative in δ, with the barrier's. `priced` is that of `SecondDerivatives`."""
    barrier = diagonal_matrix(point.prices * point.slacks)
    if local.curvature is None or priced is None:
        return barrier
    rows = point.prices[:, None] * saddle.coefficients
    return barrier + matmul(rows, local.curvature - jnp.sum(priced, axis=0), rows.T)


def solve(
    saddle: Saddle, point: PrimalDual, local: Evaluation, balance: Array, residual: Step
) -> Step:
    """The step that cancels `residual`, a gradient of Φ. Both are real."""
    users, unknowns = saddle.size.users, saddle.size.unknowns
    beams = local.beams if isinstance(saddle, Downlink) else None

    def eliminate(
        factors: Array, duals: Array, balance: Array, found: Any, beams: Any, residual: Array
    ) -> tuple[Array, Array, Array | None]:
        """For some carriers: A⁻¹[B, f], and [B, f]ᵀA⁻¹[B, f] for the Schur complement."""
        sums = sum_over_users(saddle, _barrier_matrix(balance, duals), found, beams)
        if beams is None:
            costs = jax.vmap(saddle.costs, out_axes=1)(diagonal_matrix(point.prices))
            mixed = as_real(gram(adjoint(factors)))[..., None] * costs[:, None, None]
        else:
            priced_rows = point.prices[:, None] * saddle.coefficients
            mixed = matmul(sums.mixed.reshape(len(factors), unknowns, -1), priced_rows.T)
        sides = beside([a.reshape(len(a), unknowns, -1) for a in (mixed, residual)])
        responses = solve_damped(sums.hessian.reshape(-1, unknowns, unknowns), sides)
        return responses, matmul(sides.mT, responses), sums.priced

    arrays = point.factors, point.duals, balance, local.factorisation, beams, residual.covariances
    responses, products, priced = in_groups(eliminate, *arrays, entries=users * unknowns)
    products = jnp.sum(products, axis=0)
    schur = products[:-1, :-1] + price_curvature(saddle, point, local, priced)
    prices = solve_damped(schur, products[:-1, -1:] - residual.prices[:, None])[:, 0]
    change = responses[..., -1] - jnp.sum(responses[..., :-1] * prices, axis=-1)
    return Step(change.reshape(point.factors.shape), prices)
