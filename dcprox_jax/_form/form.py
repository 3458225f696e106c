"""The standard form that every problem whitens to, with its value and derivatives.

    minimise  offset + Σ weight · logdet(BBᴴ + Σ A Z Aᴴ) + Σ ⟨L, Z⟩

over a product of constraint sets that hold no data. Each Z is a sum of blocks of one set.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._linalg import adjoint, epsilon, eye, gram, inner, matmul, row_whitener, squared_norm
from .sets import ConstraintSet, Factors, GradientTerm, Partition

Point = tuple[Factors, ...]  # the factors of each set; steps and forces have the same nesting


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Input:
    """A matrix applied to the sum of some blocks of one set. Only a `Partition` sums several."""

    matrix: Array
    group: int = dataclasses.field(metadata={"static": True})
    blocks: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    def factors(self, point: Point) -> list[Array]:
        return [point[self.group][k] for k in self.blocks]

    def moving(self, point: Point) -> list[tuple[int, int]]:
        """The fewest blocks, with signs, whose changes add up to the change of this sum."""
        slack = len(point[self.group]) - 1
        return [(slack, -1)] if 1 < len(self.blocks) == slack else [(k, 1) for k in self.blocks]


class Term(NamedTuple):
    weight: Array
    base: Array
    inputs: tuple[Input, ...]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Form:
    sets: tuple[ConstraintSet, ...] = dataclasses.field(metadata={"static": True})
    terms: tuple[Term, ...]
    offset: Array
    linear: tuple[Input, ...] = ()

    @property
    def layered_sets(self) -> list[int]:
        """The indices of the sets that split one cap between two variables or more."""
        return [i for i, s in enumerate(self.sets) if isinstance(s, Partition) and s.count > 2]

    def repair(self, variables: Sequence[Sequence[Array]]) -> Point:
        return tuple(s.repair(z) for s, z in zip(self.sets, variables, strict=True))

    def velocity(self, point: Point, step: Point) -> Point:
        return tuple(s.velocity(u, d) for s, u, d in zip(self.sets, point, step, strict=True))

    def pullback(self, point: Point, forces: Point) -> Point:
        return tuple(s.pullback(u, g) for s, u, g in zip(self.sets, point, forces, strict=True))

    def retract(self, point: Point, step: Point) -> Point:
        return tuple(s.retract(u, d) for s, u, d in zip(self.sets, point, step, strict=True))


def variables_of(point: Point) -> Point:
    """The matrices Z of each set, without the slack."""
    return tuple(tuple(map(gram, factors[:-1])) for factors in point)


class Expansion(NamedTuple):
    """The objective near a point."""

    form: Form
    point: Point
    value: Array  # without the offset
    rounding_error: Array  # the rounding error to expect in `value`
    whitened: tuple[tuple[Input, ...], ...]  # each term's maps, where its matrix is I

    def slopes(self, group: int) -> list[GradientTerm]:
        curved = [
            GradientTerm(entry.blocks, term.weight, entry.matrix)
            for term, inputs in zip(self.form.terms, self.whitened, strict=True)
            for entry in inputs
            if entry.group == group
        ]
        linear = [entry for entry in self.form.linear if entry.group == group]
        return curved + [
            GradientTerm(entry.blocks, entry.matrix, eye(entry.matrix)) for entry in linear
        ]

    def forces(self) -> Point:
        """Half the gradient in the factors."""
        result = [[jnp.zeros_like(factor) for factor in factors] for factors in self.point]
        for group, factors in enumerate(self.point):
            for slope in self.slopes(group):
                for k in slope.blocks:
                    image = slope.weigh(matmul(slope.root, factors[k]))
                    result[group][k] += matmul(adjoint(slope.root), image)
        return tuple(map(tuple, result))

    def gradient(self) -> Point:
        """Half the gradient in a step."""
        return self.form.pullback(self.point, self.forces())

    def hessian_product(self, prices: Point, step: Point) -> Point:
        """Half the Hessian of the Lagrangian, whose multipliers are `prices`, times a step."""
        moves = self.form.velocity(self.point, step)
        result = [list(map(matmul, s, du)) for s, du in zip(prices, moves, strict=True)]
        for term, inputs in zip(self.form.terms, self.whitened, strict=True):
            places = [(e.matrix, e.group, *place) for e in inputs for place in e.moving(self.point)]
            images = [sign * matmul(a, self.point[g][k]) for a, g, k, sign in places]
            pieces = [
                matmul(a, moves[g][k], adjoint(image))
                for (a, g, k, _), image in zip(places, images, strict=True)
            ]
            half = sum(pieces[1:], pieces[0])
            change = term.weight * (half + adjoint(half))
            for (a, g, k, _), image in zip(places, images, strict=True):
                result[g][k] -= matmul(adjoint(a), matmul(change, image))
        return self.form.pullback(self.point, tuple(map(tuple, result)))


def expand(form: Form, point: Point) -> Expansion:
    value = size = jnp.zeros_like(form.offset)
    whitened = []
    for term in form.terms:
        images = [matmul(entry.matrix, u) for entry in term.inputs for u in entry.factors(point)]
        w, logdet = row_whitener(jnp.hstack([term.base, *images]))
        inputs = tuple(dataclasses.replace(e, matrix=matmul(w, e.matrix)) for e in term.inputs)
        whitened.append(inputs)
        value += term.weight * logdet
        gain = jnp.sqrt(sum(squared_norm(entry.matrix) for entry in inputs))
        size += jnp.abs(term.weight) * (len(w) + jnp.abs(logdet) + gain)
    for entry in form.linear:
        value += sum(inner(u, matmul(entry.matrix, u)) for u in entry.factors(point))
        size += jnp.sum(jnp.abs(entry.matrix))
    return Expansion(form, point, value, 4 * epsilon(value) * size, tuple(whitened))
