"""Coordinates in which rounding the factors does not hide convergence.

With three blocks or more, an error of ε in the first factor adds up to ε · weight · gain to the
residual, through a strong receiver that the block must avoid. In the block's own eigenbasis those
errors fall in rows that are nearly zero, and shrink with them. A rotation changes neither the set,
nor the value, nor the exact residual.
"""

import dataclasses

from jax import Array

from .._form.form import Form, Input, Point
from .._linalg import adjoint, eigh, gram, matmul

Bases = dict[int, Array]  # by the index of the set; the other sets stay as they are


def eigenbases(form: Form, point: Point) -> Bases:
    return {group: eigh(gram(point[group][0]))[1] for group in form.layered_sets}


def rotate_form(form: Form, bases: Bases) -> Form:
    def rotate(entry: Input, both_sides: bool) -> Input:
        if entry.group not in bases:
            return entry
        basis = bases[entry.group]
        matrix = matmul(adjoint(basis), entry.matrix) if both_sides else entry.matrix
        return dataclasses.replace(entry, matrix=matmul(matrix, basis))

    terms = (t._replace(inputs=tuple(rotate(e, False) for e in t.inputs)) for t in form.terms)
    linear = (rotate(entry, True) for entry in form.linear)
    return dataclasses.replace(form, terms=tuple(terms), linear=tuple(linear))


def rotate(point: Point, bases: Bases) -> Point:
    return unrotate(point, {group: adjoint(basis) for group, basis in bases.items()})


def unrotate(point: Point, bases: Bases) -> Point:
    return tuple(
        tuple(matmul(bases[group], u) for u in factors) if group in bases else factors
        for group, factors in enumerate(point)
    )
