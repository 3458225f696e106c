"""Newton's equations for the saddle point, with the barrier's curvature included.

A step takes P = LLᴴ to L(I + D)Lᴴ, and q to q(1 + δ). Carriers meet only in the prices, so each
eliminates its own D, and one small system for δ remains. A Hermitian D is held as Re D + Im D.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._linalg import adjoint, diagonal_matrix, epsilon, gram, matmul, squared_norm, whitener
from .carriers import in_groups
from .rates import by_user
from .saddle import Downlink, Expansion, Point, Saddle, gradient_drops

_DAMPING = 8  # rounding errors added to the diagonal, since twin users make the Hessian singular


class Step(NamedTuple):
    covariances: Array  # D
    prices: Array  # δ


def no_step(factors: Array, prices: Array) -> Step:
    return Step(jnp.zeros(factors.shape, prices.dtype), jnp.zeros_like(prices))


def as_real(a: Array) -> Array:
    return jnp.real(a) + jnp.imag(a)


def as_hermitian(a: Array, like: Array) -> Array:
    symmetric = (a + a.mT) / 2
    return jax.lax.complex(symmetric, (a - a.mT) / 2) if jnp.iscomplexobj(like) else symmetric


def column_shares(factors: Array) -> Array:
    """Entry (a, b) is the share of columns a and b's power that b has."""
    powers = squared_norm(factors, -2)
    return powers[..., None, :] / (powers[..., None, :] + powers[..., :, None])


def barrier_product(point: Point, change: Array) -> Array:
    """How far the duals fall when P moves by `change` and their product with P is kept.

    Shares of one half would give the HKM direction. These make it agree in the limit with that of
    Alizadeh, Haeberly and Overton, which finds the range of a singular P to full accuracy.
    """
    balance = jnp.sqrt(column_shares(point.factors))
    half = balance * matmul(point.duals, balance * change)
    return half + adjoint(half)


def _barrier_matrix(factors: Array, duals: Array) -> Array:
    """`barrier_product` as a real matrix, with the axes (carrier, user, a, b, user, c, d)."""
    _, users, streams, _ = factors.shape
    balance, identity = jnp.sqrt(column_shares(factors)), np.eye(streams, dtype=bool)
    half = balance[..., None, None] * duals[..., :, None, :, None] * balance[..., None, None, :, :]
    half = jnp.where(identity[:, None, :], half, 0)
    whole = half + jnp.conj(half.transpose(0, 1, 3, 2, 5, 4))
    blocks = jnp.real(whole) + jnp.imag(whole).mT
    same_user = np.eye(users, dtype=bool).reshape(users, 1, 1, users, 1, 1)
    return jnp.where(same_user, blocks[..., None, :, :], 0)


def _sum_over_users(
    saddle: Saddle, hessian: Array, rows: Array, resolved: Array, beams: Array | None
) -> tuple[Array, Array | None, Array | None]:
    """Add up the second derivatives of each (wₖ − wₖ₊₁) logdet Mₖ, with their signs reversed.

    They are in P twice, added to `hessian`; and given `beams`, in P and the price of each row, and
    in two such prices.
    """
    carriers, users, streams, _ = hessian.shape[:4]
    terms = 1 if saddle.has_equal_weights else users
    identity = np.eye(users * streams, dtype=bool)

    def add_term(sums: tuple, term: tuple) -> tuple[tuple, None]:
        (gains, hessian, leaks, mixed, sent, priced), (excess, rows, drops, beams) = sums, term
        gains += jnp.where(identity, jnp.sum(drops, axis=1)[..., None], -gram(adjoint(rows)))
        blocks = gains.reshape(carriers, users, streams, 1, users, streams, 1)
        pairs = blocks * jnp.conj(blocks.transpose(0, 1, 3, 2, 4, 6, 5))
        hessian += excess * (jnp.real(pairs) + jnp.imag(pairs).mT)
        if beams is not None:
            leaks += matmul(adjoint(rows), beams)
            own = by_user(leaks, users)
            mixed += excess * as_real(own[:, :, :, None] * jnp.conj(own[:, :, None]))
            sent += gram(adjoint(beams))
            priced += excess * jnp.real(sent * jnp.conj(sent))
        return (gains, hessian, leaks, mixed, sent, priced), None

    sums: tuple = (jnp.zeros_like(rows), hessian, None, None, None, None)
    if beams is not None:
        count = beams.shape[-1]
        mixed = jnp.zeros((carriers, users, streams, streams, count), hessian.dtype)
        sent = jnp.zeros((carriers, count, count), beams.dtype)
        sums = (*sums[:2], jnp.zeros_like(beams), mixed, sent, jnp.real(sent))
    excesses = -jnp.diff(saddle.weights[:terms], append=0)
    arrays = rows, gradient_drops(rows, resolved), beams
    each = jax.tree.map(lambda a: by_user(a, terms).swapaxes(0, 1), arrays)
    sums, _ = jax.lax.scan(add_term, sums, (excesses, *each))
    return sums[1::2]


def _whitener_of(matrix: Array) -> Array:
    identity = np.eye(matrix.shape[-1], dtype=bool)
    return whitener(jnp.where(identity, matrix * (1 + _DAMPING * epsilon(matrix)), matrix))[0]


def solve_definite(matrix: Array, target: Array) -> Array:
    root = _whitener_of(matrix)
    return matmul(root.T, matmul(root, target[:, None]))[:, 0]


def solve(saddle: Saddle, point: Point, local: Expansion, force: Step) -> Step:
    """The step that cancels `force`, a gradient of Φ. Both are real."""
    _, users, streams, _ = saddle.channels.shape
    unknowns = users * streams**2
    priced_rows = point.prices[:, None] * saddle.coefficients
    beams = local.beams if isinstance(saddle, Downlink) else None

    def eliminate(
        factors: Array,
        duals: Array,
        rows: Array,
        resolved: Array,
        beams: Array | None,
        force: Array,
    ) -> tuple[Array, Array, Array | None]:
        barrier = _barrier_matrix(factors, duals)
        hessian, mixed, priced = _sum_over_users(saddle, barrier, rows, resolved, beams)
        if mixed is None:
            mixed = as_real(gram(adjoint(factors)))[..., None] * priced_rows.T[:, None, None]
        else:
            mixed = matmul(mixed.reshape(len(mixed), unknowns, -1), priced_rows.T)
        sides = [a.reshape(len(a), unknowns, -1) for a in (mixed, force)]
        root = _whitener_of(hessian.reshape(-1, unknowns, unknowns))
        halves = matmul(root, jnp.concatenate(sides, axis=-1))
        return matmul(root.mT, halves), gram(halves.mT), priced

    arrays = point.factors, point.duals, local.whitener, local.resolved, beams, force.covariances
    responses, products, priced = in_groups(eliminate, *arrays, entries=users * unknowns)
    products = jnp.sum(products, axis=0)
    schur = products[:-1, :-1] + diagonal_matrix(point.prices * point.slacks)
    if local.curvature is not None and priced is not None:
        schur += matmul(priced_rows, local.curvature - jnp.sum(priced, axis=0), priced_rows.T)
    prices = solve_definite(schur, products[:-1, -1] - force.prices)
    change = responses[..., -1] - jnp.sum(responses[..., :-1] * prices, axis=-1)
    return Step(change.reshape(point.factors.shape), prices)
