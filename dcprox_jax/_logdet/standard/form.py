"""The standard form that every problem whitens to, with its value and derivatives.

    minimise  offset + Σ weight · logdet(BBᴴ + Σ A Z Aᴴ) + Σ ⟨L, Z⟩

over a product of constraint sets that hold no data. Alike blocks Z are stacked in one array, and so
are alike terms, so a program grows with the number of distinct shapes and not of terms.

Each block is held as a factor U, with Z = UUᴴ. A `Point` has an array of shape (sets, blocks, n, n)
for each stack of them. A "step" is a change of the point in the coordinates of its sets (`sets/`).
"""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from dcprox_jax._linalg import (
    add_up,
    adjoint,
    beside,
    epsilon,
    in_a_row,
    inner,
    matmul,
    row_whitener,
    squared_norm,
    take,
    total,
)
from dcprox_jax._runtime.tracing import standard_settings

from .gradient import GradientTerm
from .sets import ConstraintSet, Point
from .wiring import Maps


class Terms(NamedTuple):
    """Log-determinants of one size."""

    weight: Array  # (terms,)
    base: Array  # B, of shape (terms, rows, rows), or one for all terms
    maps: tuple[Maps, ...]  # A, for each stack of blocks that they use


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Form:
    """The stacks of a point are those of each entry of `sets` in turn. A `Budget` comes last."""

    sets: tuple[ConstraintSet, ...] = dataclasses.field(metadata={"static": True})
    terms: tuple[Terms, ...]
    offset: Array
    linear: tuple[Maps, ...] = ()  # L, as the maps of one term

    @property
    def shapes(self) -> list[tuple[int, int, int]]:
        """Each stack's number of sets, of blocks in a set, and of rows in a block."""
        return [shape for region in self.sets for shape in region.shapes]

    @property
    def size(self) -> int:
        return max(n for _, _, n in self.shapes)

    @property
    def layered_stacks(self) -> list[int]:
        """The stacks whose sets split one cap between two variables or more."""
        return [stack for stack, (_, blocks, _) in enumerate(self.shapes) if blocks > 2]

    def by_set(self, *per_stack: Sequence[Any]) -> Iterator[Any]:
        """Each set, followed by its part of each sequence."""
        ends = itertools.accumulate((len(region.shapes) for region in self.sets), initial=0)
        for region, (start, stop) in zip(self.sets, itertools.pairwise(ends), strict=True):
            yield region, *(tuple(items[start:stop]) for items in per_stack)

    def apply(self, method: str, *per_stack: Sequence[Any]) -> tuple[Any, ...]:
        """Call a method of `ConstraintSet` on every set, and join the results."""
        calls = (getattr(region, method)(*parts) for region, *parts in self.by_set(*per_stack))
        return tuple(itertools.chain.from_iterable(calls))

    def normalised(self, factors: Sequence[Array]) -> tuple[Point, Array]:
        """The factors scaled to be feasible, and whether that worked.

        It fails if a direction is missing from every block. At a feasible point ‖U‖² is the number
        of rows of all the caps and budgets, which is the test.
        """
        point = self.apply("normalise", factors)
        rows = sum(sets * n for region in self.sets for sets, _, n in region.shapes[-1:])
        excess = jnp.abs(inner(point, point) / rows - 1)
        return point, excess < epsilon(excess) ** 0.75

    def variables(self, point: Point) -> Point:
        """The stacks without their slacks."""
        return tuple(a for region, part in self.by_set(point) for a in region.split(part)[0])


def seen_factors(maps: Maps, point: Point) -> Array:
    """AU for each map and each block that it covers: (terms, maps · blocks, rows, columns)."""
    stack = point[maps.wiring.stack]
    factors = take(stack.reshape(-1, *stack.shape[2:]), maps.wiring.covered)
    images = matmul(maps.matrices[:, :, None], factors)
    return images.reshape(len(images), -1, *images.shape[3:])


class Expansion(NamedTuple):
    """The objective near a point. Below, M is the matrix inside a logdet, and WMWᴴ = I."""

    form: Form
    point: Point
    value: Array  # without the offset
    rounding_error: Array  # to expect in `value`
    whitened: tuple[tuple[Maps, ...], ...]  # WA, for each stack of terms and of blocks
    images: tuple[tuple[Array, ...], ...]  # ±WAU, with the signs of `Wiring`

    def gains(self) -> Iterator[tuple[Array, Array]]:
        """For each stack of terms, the weights and ‖WA‖², which is the trace of ∇ logdet M."""
        for terms, maps in zip(self.form.terms, self.whitened, strict=True):
            yield terms.weight, _gain(maps)

    def with_offset(self, bound: Array) -> Array:
        """A lower bound plus the form's offset, less the rounding error of that."""
        offset = self.form.offset
        return bound + offset - 2 * epsilon(offset) * jnp.abs(offset)

    def gradient_terms(self) -> tuple[list[GradientTerm], ...]:
        """The summands of the gradient in each stack."""
        found: tuple[list[GradientTerm], ...] = tuple([] for _ in self.point)
        for terms, whitened in zip(self.form.terms, self.whitened, strict=True):
            for maps in whitened:
                found[maps.wiring.stack].append(GradientTerm.of_logdet(terms.weight, maps))
        for maps in self.form.linear:
            found[maps.wiring.stack].append(GradientTerm.of_linear(maps))
        return found

    def gradient(self) -> Point:
        """Half the gradient in a step. In each factor it is Σ weight · AᴴM⁻¹AU + LU."""
        by_factor = list(map(jnp.zeros_like, self.point))
        for terms, whitened, images in zip(
            self.form.terms, self.whitened, self.images, strict=True
        ):
            for maps, image in zip(whitened, images, strict=True):
                summand = matmul(adjoint(maps.matrices), terms.weight[:, None, None, None] * image)
                by_factor[maps.wiring.stack] += maps.wiring.collect(summand)
        for maps in self.form.linear:
            summand = matmul(maps.matrices, maps.wiring.read(self.point[maps.wiring.stack]))
            by_factor[maps.wiring.stack] += maps.wiring.collect(summand)
        return self.form.apply("pullback", self.point, by_factor)

    def hessian_product(self, multipliers: Point, step: Point) -> Point:
        """Half the Hessian of the Lagrangian, times a step that changes each factor by dU.

        In each factor it is S dU − Σ weight · AᴴM⁻¹ dM M⁻¹AU, where S is the multiplier of Z ⪰ 0.
        """
        changes = self.form.apply("velocity", self.point, step)
        by_factor = list(map(matmul, multipliers, changes))
        for terms, whitened, images in zip(
            self.form.terms, self.whitened, self.images, strict=True
        ):
            pairs = list(zip(whitened, images, strict=True))
            half = total(
                add_up(
                    matmul(a.matrices, a.wiring.read(changes[a.wiring.stack]), adjoint(image)), 1
                )
                for a, image in pairs
            )
            change = (terms.weight[:, None, None] * (half + adjoint(half)))[:, None]
            for maps, image in pairs:
                summand = matmul(adjoint(maps.matrices), matmul(change, image))
                by_factor[maps.wiring.stack] -= maps.wiring.collect(summand)
        return self.form.apply("pullback", self.point, by_factor)


def _gain(whitened: Sequence[Maps]) -> Array:
    return total(squared_norm(maps.matrices, (1, 2, 3)) for maps in whitened)


def _signed_image(maps: Maps, point: Point) -> Array:
    image = matmul(maps.matrices, maps.wiring.read(point[maps.wiring.stack]))
    is_negative = maps.wiring.signs[..., None, None] < 0
    return jnp.where(is_negative, -image, image) if is_negative.any() else image


def linear_value(form: Form, point: Point) -> Array:
    """Σ ⟨L, Z⟩."""
    pairs = ((maps.matrices, maps.wiring.read(point[maps.wiring.stack])) for maps in form.linear)
    return total(inner(factors, matmul(matrices, factors)) for matrices, factors in pairs)


@jax.jit  # one solve expands at many points, which then share a trace
@standard_settings
def expand(form: Form, point: Point) -> Expansion:
    """Each M is factorised from [B, AU, …], since forming it would square its condition number."""
    for stack, (sets, blocks, n) in zip(point, form.shapes, strict=True):
        chex.assert_shape(stack, (sets, blocks, n, n))  # broadcasting would hide a wrong one
    value = size = jnp.zeros_like(form.offset)
    whitened = []
    for terms in form.terms:
        seen = [in_a_row(seen_factors(maps, point)) for maps in terms.maps]
        w, logdet = row_whitener(beside([terms.base, *seen]))
        whitened.append(tuple(a.replaced(matmul(w[:, None], a.matrices)) for a in terms.maps))
        value += jnp.sum(terms.weight * logdet)
        summands = w.shape[-1] + jnp.abs(logdet) + jnp.sqrt(_gain(whitened[-1]))
        size += jnp.sum(jnp.abs(terms.weight) * summands)
    if form.linear:
        value += linear_value(form, point)
        size += linear_value(*jax.tree.map(jnp.abs, (form, point)))
    images = tuple(tuple(_signed_image(a, point) for a in maps) for maps in whitened)
    return Expansion(form, point, value, 4 * epsilon(value) * size, tuple(whitened), images)
