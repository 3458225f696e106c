"""The conic form, in which the constraints are data like the objective.

    minimise  offset + c₀(Z)  subject to  lower ≤ cₗ(Z) ≤ upper  and  Z ⪰ 0, block diagonal,

    cₗ(Z) = Σ weight · logdet(BBᴴ + AZAᴴ) + Σ price · vZvᴴ.

Each cₗ is a "function", and one with its ends is a "limit". Z is side × side, and v is a row.
The "ends" are `lower` and `upper`. A "price" here is a given coefficient, not a multiplier.

A point is a factor U of Z, and a step Δ leads to U(I + Δ)Uᴴ. Derivatives in Δ do not depend on the
units of Z, nor on how loose a cap is. Everything is dense, so it suits small programs.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._linalg import (
    adjoint,
    beside,
    congruence,
    epsilon,
    gram,
    matmul,
    row_whitener,
    squared_norm,
)

from .blocks import Blocks

SIDES: Any = np.array([[-1.0], [1.0]], np.float32)  # of a limit: its lower end, then its upper


def combine(coefficients: Array, rows: Array) -> Array:
    """A vector times a matrix."""
    return jnp.sum(coefficients[..., None] * rows, axis=-2)


def apply(matrix: Array, vector: Array) -> Array:
    """A matrix times a vector."""
    return jnp.sum(matrix * vector, axis=1)


def with_objective(multipliers: Array, weight: Array | float = 1) -> Array:
    """The weight of each function in the Lagrangian."""
    return jnp.concatenate([jnp.full(1, weight, multipliers.dtype), multipliers])


class Known(NamedTuple):
    """What a program's structure guarantees, whatever its data, so that no check is compiled."""

    is_bounded: bool  # every variable is under a cap or a budget
    is_feasible: bool  # each is under exactly one, and there is no other limit
    has_no_poles: bool  # every logdet in the objective has the base I, so none can reach −∞


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Conic:
    """Function 0 is the objective.

    A matrix inequality has one of the last blocks as its slack. Each coordinate of those blocks is
    then fixed by one of the last limits, in order.
    """

    blocks: Blocks = dataclasses.field(metadata={"static": True})
    slack_blocks: int = dataclasses.field(metadata={"static": True})
    known: Known = dataclasses.field(metadata={"static": True})
    maps: Array  # A: (terms, rows, side)
    bases: Array  # B: (terms, rows, rows)
    weights: Array  # (functions, terms)
    vectors: Array  # v: (vectors, side), each within one block
    prices: Array  # (functions, vectors)
    ends: Array  # (2, limits), infinite where there is none
    offset: Array
    # Zero, with the derivatives of each function's linear part, in coordinates. The vectors have
    # none, since a factorisation is not differentiable where its rank can change.
    variations: Array | None = None

    def excess(self, values: Array) -> Array:
        """lower − cₗ and cₗ − upper, as (2, limits). A positive one is a violation."""
        return SIDES * (values[1:] - self.ends)

    def end(self, is_upper: Array) -> Array:
        return jnp.where(is_upper, self.ends[1], self.ends[0])

    @property
    def coefficients(self) -> Array:
        """Of each term and then each vector, in each function."""
        return jnp.hstack([self.weights, self.prices])

    def is_convex(self, weights: Array) -> Array:
        """Whether each function, times its weight, is a sum of convex terms."""
        return jnp.all(weights[..., None] * self.weights <= 0, axis=-1)

    @property
    def has_convex_limits(self) -> Array:
        sides = jnp.where(jnp.isfinite(self.ends), SIDES, 0)
        return jnp.all(sides[..., None] * self.weights[1:] <= 0)

    @property
    def is_convex_program(self) -> Array:
        return self.has_convex_limits & jnp.all(self.weights[0] <= 0)

    def summed(self, coefficients: Array, maps: Array, vectors: Array) -> Array:
        """The diagonal blocks of Σ coefficient · RᴴR, over these maps R and then these vectors."""
        rows = jnp.concatenate([maps.reshape(-1, self.blocks.side), vectors])
        weights, prices = jnp.split(coefficients, [len(maps)], axis=-1)
        weights = jnp.concatenate([jnp.repeat(weights, maps.shape[1], axis=-1), prices], axis=-1)
        return jnp.where(self.blocks.mask, matmul(adjoint(rows), weights[..., None] * rows), 0)


class Local(NamedTuple):
    """The values and derivatives of the functions at Z = UUᴴ.

    Below, M = BBᴴ + AZAᴴ is a term's matrix, and W its whitener: WMWᴴ = I.
    """

    form: Conic
    whitened: Array  # WA: (terms, rows, side). The gradient of logdet M in Z is (WA)ᴴWA
    values: Array  # (functions,)
    jacobian: Array  # (functions, coordinates of Δ)
    changes: Array  # the derivative of WMWᴴ with W fixed: (terms, rows², coordinates of Δ)
    gains: Array  # tr(M⁻¹AZAᴴ), from 0 to rows: (terms,)
    steepness: Array  # tr M⁻¹: (terms,)
    linear: Array  # each function's linear part: (functions,)
    sizes: Array  # of each function's gradient in Δ, if nothing in it cancelled: (functions,)
    gradient_errors: Array  # from rounding: (functions,)
    value_errors: Array  # likewise

    def beyond(self, multipliers: Array) -> Array:
        """Each limit's function, less the end that its multiplier is for. Zero if that is zero."""
        ends = self.form.end(multipliers > 0)
        return jnp.where(multipliers != 0, self.values[1:] - ends, 0)

    def hessian(self, coefficients: Array) -> Array:
        """Of Σ coefficientₗ · cₗ, in the coordinates of Δ."""
        weights = combine(coefficients, self.form.weights)
        flat = self.changes.reshape(-1, self.changes.shape[-1])
        return -matmul(flat.T, jnp.repeat(weights, self.changes.shape[1])[:, None] * flat)


class Images(NamedTuple):
    """The products of the data with a factor U, from which the functions are evaluated."""

    whiteners: Array  # W, of each term's matrix
    logdets: Array
    terms: Array  # WAU
    vectors: Array  # vU

    @classmethod
    def of(cls, form: Conic, factor: Array) -> "Images":
        seen = matmul(form.maps, factor)
        w, logdets = row_whitener(beside([form.bases, seen]))
        return cls(w, logdets, matmul(w, seen), matmul(form.vectors, factor))

    def values(self, form: Conic) -> Array:
        return apply(form.weights, self.logdets) + apply(form.prices, squared_norm(self.vectors, 1))

    def rotated(self, unitary: Array) -> "Images":
        """Those of the factor U · unitary, which gives the same Z."""
        return self._replace(
            terms=matmul(self.terms, unitary), vectors=matmul(self.vectors, unitary)
        )


def evaluate(form: Conic, factor: Array, seen: Images | None = None) -> Local:
    """The functions at Z = UUᴴ. `seen` holds the factor's images, if they are known already."""
    blocks, seen = form.blocks, seen or Images.of(form, factor)
    w, logdets, images, projections = seen.whiteners, seen.logdets, seen.terms, seen.vectors
    changes = blocks.congruences(images)
    slopes = jnp.sum(blocks.congruences(images[:, :, None])[:, :, 0, 0], axis=1)
    powers, gains = squared_norm(projections, 1), squared_norm(images, (1, 2))
    coefficients = form.coefficients
    jacobian = matmul(
        coefficients, jnp.concatenate([slopes, blocks.congruences(projections[:, None])[:, 0, 0]])
    )
    linear = apply(form.prices, powers)
    values = apply(form.weights, logdets) + linear
    if form.variations is not None:
        values += apply(form.variations, blocks.coordinates(gram(factor)))
        jacobian += blocks.coordinates(congruence(adjoint(factor), blocks.matrix(form.variations)))

    # A product that cancels keeps the rounding error of its summands.
    extent, eps = squared_norm(factor, 1), epsilon(factor)
    uncancelled = jnp.sum(squared_norm(form.maps, ()) * extent, axis=2)
    uncancelled = jnp.sum(squared_norm(w, 1) * uncancelled, axis=1)
    uncancelled = jnp.concatenate([uncancelled, apply(squared_norm(form.vectors, ()), extent)])
    amounts = jnp.concatenate([gains, powers])
    errors = eps * jnp.sqrt(uncancelled) * jnp.sqrt(amounts + eps**2 * uncancelled)
    gradient_errors = jnp.max(jnp.abs(coefficients) * errors, axis=1)
    value_errors = apply(jnp.abs(coefficients), errors)
    value_errors += eps * apply(jnp.abs(form.weights), w.shape[-1] + jnp.abs(logdets))
    return Local(
        form=form,
        whitened=matmul(w, form.maps),
        values=values,
        jacobian=jacobian,
        changes=changes.reshape(len(changes), -1, blocks.unknowns),
        gains=gains,
        steepness=squared_norm(w, (1, 2)),
        linear=linear,
        sizes=apply(jnp.abs(coefficients), amounts),
        gradient_errors=gradient_errors,
        value_errors=value_errors,
    )
