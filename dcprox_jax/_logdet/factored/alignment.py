"""Coordinates in which rounding the factors does not hide convergence.

With three blocks or more, an error of ε in the first factor adds up to ε · weight · gain to the
residual, through a strong receiver that the block must avoid. In the block's own eigenbasis those
errors fall in rows that are nearly zero, and shrink with them. A rotation changes neither the set,
nor the value, nor the exact residual.
"""

import dataclasses

from jax import Array

from dcprox_jax._linalg import adjoint, eigh, gram, matmul

from ..standard.form import Form
from ..standard.sets import Point
from ..standard.wiring import Maps

Bases = dict[int, Array]  # by the number of the stack; the other stacks stay as they are


def eigenbases(form: Form, point: Point) -> Bases:
    """The eigenvectors V of the first block Z₁, for each stack with three blocks or more."""
    return {stack: eigh(gram(point[stack][:, :1]))[1] for stack in form.layered_stacks}


def rotate_form(form: Form, bases: Bases) -> Form:
    """The same problem in the variables VᴴZV: each map A becomes AV, each linear term VᴴCV."""

    def rotate(maps: Maps, both_sides: bool) -> Maps:
        if maps.wiring.stack not in bases:
            return maps
        basis = maps.wiring.read(bases[maps.wiring.stack])
        matrices = matmul(adjoint(basis), maps.matrices) if both_sides else maps.matrices
        return maps.replaced(matmul(matrices, basis))

    terms = (t._replace(maps=tuple(rotate(maps, False) for maps in t.maps)) for t in form.terms)
    linear = (rotate(maps, True) for maps in form.linear)
    return dataclasses.replace(form, terms=tuple(terms), linear=tuple(linear))


def rotate(point: Point, bases: Bases) -> Point:
    """The factors VᴴU."""
    return unrotate(point, {stack: adjoint(basis) for stack, basis in bases.items()})


def unrotate(point: Point, bases: Bases) -> Point:
    return tuple(matmul(bases[i], u) if i in bases else u for i, u in enumerate(point))
