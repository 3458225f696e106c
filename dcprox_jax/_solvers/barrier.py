"""A dense primal–dual barrier method, for small instances on which Newton's method crawls.

With gains spread over many decades, the factored objective can have narrow curved valleys. Steps
that are straight in the matrices themselves do not meet them.
"""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._form import kkt
from .._form.form import Expansion, Form, expand, seen_factors
from .._form.problem import Problem
from .._form.sets import Point
from .._form.wiring import Maps
from .._linalg import (
    add_up,
    adjoint,
    beside,
    compose,
    congruence,
    eigh,
    epsilon,
    eye,
    full_qr,
    hermitian,
    inner,
    matmul,
    row_whitener,
    take,
    total,
    trace,
)
from .._runtime import loop
from .method import Progress, Task

_MAX_UNKNOWNS = 600
_MAX_STEPS = 150
_NEAR_WEIGHT = 1e-3
_CENTRED = 0.01  # the Newton decrement, relative to the weight. Off the path, steps crawl too


def _unknowns(n: int, dtype: np.dtype) -> int:
    return n * n if jnp.issubdtype(dtype, jnp.complexfloating) else n * (n + 1) // 2


def is_affordable(problem: Problem) -> bool:
    places = jax.tree.leaves(problem._places())
    slacks = {(place.stack, place.index): place.size for place in places}.values()
    sizes = [*problem._sizes(), *slacks]
    return sum(_unknowns(n, problem._dtype) for n in sizes) <= _MAX_UNKNOWNS


def _hermitian_basis(like: Array) -> np.ndarray:
    """An orthonormal basis of the Hermitian matrices in the stack `like`, one to a row."""
    n = like.shape[-1]
    units = np.eye(n * n).reshape(n * n, n, n)
    basis = units + units.mT
    if jnp.iscomplexobj(like):
        basis = basis + 1j * (units - units.mT)
    else:
        basis = basis[np.triu(np.ones((n, n), bool)).ravel()]
    basis = basis.reshape(len(basis), -1)
    return (basis / np.linalg.norm(basis, axis=1, keepdims=True)).astype(like.dtype)


def _coordinates(stacks: Iterable[Array]) -> Array:
    """The Hermitian parts of all the matrices, as one real vector."""

    def of_stack(a: Array) -> Array:
        basis = jnp.asarray(_hermitian_basis(a))
        return jnp.real(matmul(a.reshape(-1, basis.shape[1]), adjoint(basis))).ravel()

    return jnp.concatenate(list(map(of_stack, stacks)))


def _matrices(coordinates: Array, like: Point) -> Point:
    """The inverse of `_coordinates`."""
    bases = [jnp.asarray(_hermitian_basis(a)) for a in like]
    counts = [a.size // b.shape[1] * len(b) for a, b in zip(like, bases, strict=True)]
    parts = jnp.split(coordinates.astype(like[0].dtype), np.cumsum(counts)[:-1])
    triples = zip(parts, bases, like, strict=True)
    return tuple(matmul(x.reshape(-1, len(b)), b).reshape(a.shape) for x, b, a in triples)


class _State(NamedTuple):
    point: Point
    duals: Point  # UᴴSU, which is the weight times I on the central path
    weight: Array
    arrived: Array
    progress: Progress


def _model(local: Expansion, duals: Point) -> tuple[Array, Array, Array]:
    """Gradient, primal–dual Hessian and feasible basis for Δ, as blocks move to U(I + Δ)Uᴴ."""
    form, point = local.form, local.point
    seen = [[seen_factors(maps, point) for maps in whitened] for whitened in local.whitened]

    def change(maps: Maps, images: Array, moves: Point) -> Array:
        stack = moves[maps.wiring.stack]
        covered = maps.wiring.covered.reshape(images.shape[:2])
        return add_up(congruence(images, take(stack.reshape(-1, *stack.shape[2:]), covered)), 1)

    def response(direction: Array) -> tuple[Array, list[Array], Array, Array]:
        moves = _matrices(direction, point)
        shifts = tuple(map(congruence, point, moves))
        slope, changes = jnp.zeros_like(local.value), []
        for maps in form.linear:
            slope += inner(maps.matrices, maps.wiring.read(shifts[maps.wiring.stack]))
        for terms, whitened, images in zip(form.terms, local.whitened, seen, strict=True):
            inside = total(change(*pair, moves) for pair in zip(whitened, images, strict=True))
            slope += jnp.sum(terms.weight * trace(inside))
            changes.append(_coordinates([inside]).reshape(len(inside), -1))
        parts = [(region, *region.split(part)) for region, part in form.by_set(shifts)]
        excess = _coordinates(region.used(variables) + slack for region, variables, slack in parts)
        return slope, changes, _coordinates(map(matmul, duals, moves)), excess

    count = len(_coordinates(point))
    gradient, changes, hessian, normals = jax.vmap(response)(
        jnp.eye(count, dtype=local.value.dtype)
    )
    for terms, rows in zip(form.terms, changes, strict=True):
        weighted = rows * terms.weight[:, None]
        hessian -= matmul(weighted.reshape(count, -1), rows.reshape(count, -1).T)
    return gradient, hessian, full_qr(normals)[0][:, normals.shape[1] :]


def _identities(point: Point) -> Point:
    return tuple(jnp.broadcast_to(eye(u), u.shape) for u in point)


def _inward(form: Form, point: Point, share: Array) -> Point:
    """The point `share` of the way to the centre, where every block is positive definite."""

    def mix(factors: Array, middle: Array) -> Array:
        wide = beside([jnp.sqrt(1 - share) * factors, jnp.sqrt(share) * middle])
        return matmul(wide, adjoint(matmul(row_whitener(wide)[0], wide)))

    return tuple(map(mix, point, form.apply("normalise", _identities(point))))


def _entry(local: Expansion, objective_scale: Array, afresh: Array) -> tuple[Point, Array]:
    """The first point and weight: the centre if `afresh`, or else close to the given point."""
    concave = steepness = objective_scale
    for weights, gains in local.gains():
        concave += jnp.sum(jnp.maximum(weights, 0) * jnp.minimum(gains, 1))
        steepness += jnp.sum(jnp.abs(weights) * gains)
    # A barrier that outweighs the concave terms has one minimum, which is easy to reach.
    weight = jnp.where(afresh, concave, _NEAR_WEIGHT * objective_scale)
    # At high gain a small shift is a long way. This one costs no more than the weight.
    share = jnp.where(afresh, 1, jnp.maximum(weight / steepness, 16 * epsilon(objective_scale)))
    return _inward(local.form, local.point, share), weight


def barrier(
    task: Task, start: Point, progress: Progress, wanted: Array, afresh: Array
) -> tuple[Point, Progress]:
    """Follow the central path, `afresh` or from near `start`. Does nothing unless `wanted`."""
    form = task.form
    local = expand(form, start)
    objective_scale = kkt.objective_scale_of(local)
    last_weight = objective_scale * jnp.maximum(1e-4 * task.tol, 8 * epsilon(objective_scale))
    until = jnp.minimum(progress.steps + _MAX_STEPS, task.max_steps)

    def step(old: _State) -> _State:
        here = expand(form, old.point)
        gradient, hessian, free = _model(here, old.duals)
        identity = _coordinates(_identities(old.point))
        values, vectors = eigh(matmul(free.T, hessian, free))
        # Mirror negative curvature, so that the step descends.
        inverse = compose(matmul(free, vectors), 1 / jnp.maximum(jnp.abs(values), old.weight / 10))

        def solve(weight: Array) -> tuple[Array, Array]:
            slope = gradient - weight * identity
            direction = -matmul(inverse, slope[:, None])[:, 0]
            return direction, -inner(slope, direction)

        centred = solve(old.weight)[1] < _CENTRED * old.weight
        weight = jnp.where(centred, jnp.maximum(old.weight / 10, last_weight), old.weight)
        direction, decrease = solve(weight)
        moves = _matrices(direction, old.point)
        spectra = [eigh(move) for move in moves]
        growth = jnp.concatenate([values.ravel() for values, _ in spectra])

        def turns(length: Array) -> list[Array]:
            return [v * jnp.sqrt(1 + length * values)[..., None, :] for values, v in spectra]

        def moved(length: Array) -> Point:
            return tuple(map(matmul, old.point, turns(length)))

        def too_long(length: Array) -> Array:
            merit = expand(form, moved(length)).value - weight * jnp.sum(jnp.log1p(length * growth))
            fine = merit <= here.value + here.rounding_error - 1e-4 * length * decrease
            return ~fine & (length > 1e-6)

        longest = 0.98 / jnp.maximum(-jnp.min(growth), 0.98)
        length = jax.lax.while_loop(too_long, lambda t: t / 2, longest)

        def next_dual(dual: Array, move: Array, turn: Array) -> Array:
            estimate = weight * eye(dual) - length * hermitian(matmul(dual, move))
            values, vectors = eigh(matmul(adjoint(turn), estimate, turn))
            return compose(vectors, jnp.clip(jnp.abs(values), weight, 10 * weight))

        # The step is feasible only as far as its ill-conditioned equations were solved.
        point = form.apply("normalise", moved(length))
        duals = tuple(map(next_dual, old.duals, moves, turns(length)))
        counted = old.progress.advance(entry=old.progress.entry(task, point))
        return _State(point, duals, weight, centred & (old.weight <= last_weight), counted)

    def running(state: _State) -> Array:
        return wanted & ~state.arrived & (state.progress.steps < until)

    inside, weight = _entry(local, objective_scale, afresh)
    duals = tuple(weight * identity for identity in _identities(start))
    state = _State(inside, duals, weight, jnp.bool_(False), progress)
    state = loop.run(running, step, state, entries=task.entries, cpu_tile=8)
    return state.point, state.progress
