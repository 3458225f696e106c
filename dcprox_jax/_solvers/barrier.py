"""A dense primal–dual barrier method, for small instances on which Newton's method crawls.

With gains spread over many decades, the factored objective can have narrow curved valleys. Steps
that are straight in the matrices themselves do not meet them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._form import kkt
from .._form.form import Expansion, Form, Point, expand
from .._form.problem import Problem
from .._form.sets import ConstraintSet, Factors
from .._linalg import (
    adjoint,
    compose,
    eigh,
    epsilon,
    eye,
    full_qr,
    gram,
    hermitian,
    inner,
    matmul,
    row_whitener,
    squared_norm,
)
from .._runtime import loop
from .method import Progress, Task

_MAX_UNKNOWNS = 600
_MAX_STEPS = 150
_NEAR_WEIGHT = 1e-3
_CENTRED = 0.01  # the Newton decrement, relative to the weight. Off the path, steps crawl too


def _unknowns(factor: Array | np.ndarray) -> int:
    n = len(factor)
    return n * n if jnp.iscomplexobj(factor) else n * (n + 1) // 2


def is_affordable(problem: Problem) -> bool:
    sizes = [n for group in problem._sizes() for n in (*group, group[-1])]
    return sum(_unknowns(np.empty((n, 0), problem._dtype)) for n in sizes) <= _MAX_UNKNOWNS


def _hermitian_basis(like: Array) -> Array:
    """An orthonormal basis of the Hermitian matrices shaped as `like`."""
    n = len(like)
    units = np.eye(n * n).reshape(n * n, n, n)
    basis = units + units.swapaxes(1, 2)
    if jnp.iscomplexobj(like):
        basis = basis + 1j * (units - units.swapaxes(1, 2))
    else:
        basis = basis[np.triu(np.ones((n, n), bool)).ravel()]
    return jnp.asarray(basis / np.linalg.norm(basis, axis=(1, 2), keepdims=True), like.dtype)


def _coordinates(matrices: Array) -> Array:
    """Each of a stack of Hermitian matrices in that basis."""
    basis = _hermitian_basis(matrices[0])
    flat = matrices.reshape(len(matrices), -1)
    return jnp.real(matmul(flat, adjoint(basis.reshape(len(basis), -1))))


def _congruence(factor: Array) -> Array:
    """U E Uᴴ for each matrix E of the basis."""
    basis = _hermitian_basis(gram(adjoint(factor)))
    return jnp.einsum("ij,ajk,lk->ail", factor, basis, jnp.conj(factor))


class _State(NamedTuple):
    point: Point
    duals: Point  # UᴴSU, which is the weight times I on the central path
    weight: Array
    arrived: Array
    progress: Progress


def _model(form: Form, point: Point) -> tuple[Array, Array, Array]:
    """Gradient, Hessian and a feasible basis for Δ, where each block moves to U(I + Δ)Uᴴ."""
    local = expand(form, point)
    places = [(g, k) for g, factors in enumerate(point) for k in range(len(factors))]
    forces = local.forces()
    gradient = jnp.concatenate(
        [_coordinates(matmul(adjoint(point[g][k]), forces[g][k])[None])[0] for g, k in places]
    )
    hessian = jnp.zeros((len(gradient),) * 2, gradient.dtype)
    for term, inputs in zip(form.terms, local.whitened, strict=True):
        rows = []
        for g, k in places:
            maps = [entry.matrix for entry in inputs if entry.group == g and k in entry.blocks]
            blank = jnp.zeros((_unknowns(point[g][k]), *gram(term.base).shape), term.base.dtype)
            rows.append(sum((_congruence(matmul(a, point[g][k])) for a in maps), blank))
        hessian -= term.weight * gram(_coordinates(jnp.concatenate(rows)))

    bases = []
    for region, factors in zip(form.sets, point, strict=True):
        moved = [
            jax.vmap(region.total)(
                [
                    _congruence(u) if m == k else jnp.zeros((_unknowns(u), *v.shape), v.dtype)
                    for m, v in enumerate(factors)
                ]
            )
            for k, u in enumerate(factors)
        ]
        totals = jnp.concatenate(moved)
        normals = totals if totals.ndim == 2 else _coordinates(totals)
        bases.append(full_qr(normals)[0][:, normals.shape[1] :])
    return gradient, hessian, jax.scipy.linalg.block_diag(*bases)


def _inward(region: ConstraintSet, factors: Factors, share: Array) -> Factors:
    """The point `share` of the way to the centre, where every block is positive definite."""
    centre = region.normalise([eye(u) for u in factors])

    def mix(factor: Array, middle: Array) -> Array:
        wide = jnp.hstack([jnp.sqrt(1 - share) * factor, jnp.sqrt(share) * middle])
        return matmul(wide, adjoint(matmul(row_whitener(wide)[0], wide)))

    return tuple(map(mix, factors, centre))


def _entry(local: Expansion, objective_scale: Array, afresh: Array) -> tuple[Point, Array]:
    """The first point and weight: the centre if `afresh`, or else close to the given point."""
    concave = steepness = objective_scale
    for term, inputs in zip(local.form.terms, local.whitened, strict=True):
        gain = sum(squared_norm(entry.matrix) for entry in inputs)
        concave += jnp.maximum(term.weight, 0) * jnp.minimum(gain, 1)
        steepness += jnp.abs(term.weight) * gain
    # A barrier that outweighs the concave terms has one minimum, which is easy to reach.
    weight = jnp.where(afresh, concave, _NEAR_WEIGHT * objective_scale)
    # At high gain a small shift is a long way. This one costs no more than the weight.
    share = jnp.where(afresh, 1, jnp.maximum(weight / steepness, 16 * epsilon(objective_scale)))
    pairs = zip(local.form.sets, local.point, strict=True)
    return tuple(_inward(region, factors, share) for region, factors in pairs), weight


def barrier(
    task: Task, start: Point, progress: Progress, wanted: Array, afresh: Array
) -> tuple[Point, Progress]:
    """Follow the central path, `afresh` or from near `start`. Does nothing unless `wanted`."""
    form = task.form
    local = expand(form, start)
    objective_scale = kkt.objective_scale_of(local)
    last_weight = objective_scale * jnp.maximum(1e-4 * task.tol, 8 * epsilon(objective_scale))
    until = jnp.minimum(progress.steps + _MAX_STEPS, task.max_steps)
    structure = jax.tree.structure(start)

    def step(old: _State) -> _State:
        factors, duals = jax.tree.leaves(old.point), jax.tree.leaves(old.duals)
        bases = [_hermitian_basis(u) for u in factors]
        gradient, hessian, free = _model(form, old.point)
        identity = jnp.concatenate([_coordinates(eye(u)[None])[0] for u in factors])
        stiffness = jax.scipy.linalg.block_diag(
            *(_coordinates(jnp.matmul(s, basis)) for s, basis in zip(duals, bases, strict=True))
        )
        values, vectors = eigh(matmul(free.T, hessian + stiffness, free))
        # Mirror negative curvature, so that the step descends.
        inverse = compose(matmul(free, vectors), 1 / jnp.maximum(jnp.abs(values), old.weight / 10))

        def solve(weight: Array) -> tuple[Array, Array]:
            slope = gradient - weight * identity
            direction = -matmul(inverse, slope[:, None])[:, 0]
            return direction, -inner(slope, direction)

        centred = solve(old.weight)[1] < _CENTRED * old.weight
        weight = jnp.where(centred, jnp.maximum(old.weight / 10, last_weight), old.weight)
        direction, decrease = solve(weight)
        pieces = jnp.split(direction, np.cumsum([len(basis) for basis in bases])[:-1])
        moves = [jnp.tensordot(x, basis, 1) for x, basis in zip(pieces, bases, strict=True)]
        spectra = [eigh(move) for move in moves]
        growth = jnp.concatenate([values for values, _ in spectra])

        def turns(length: Array) -> list[Array]:
            return [vectors * jnp.sqrt(1 + length * values) for values, vectors in spectra]

        def moved(length: Array) -> Point:
            return jax.tree.unflatten(structure, list(map(matmul, factors, turns(length))))

        here = expand(form, old.point)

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
        point = tuple(s.normalise(u) for s, u in zip(form.sets, moved(length), strict=True))
        duals = jax.tree.unflatten(structure, list(map(next_dual, duals, moves, turns(length))))
        counted = old.progress.advance(entry=old.progress.entry(task, point))
        return _State(point, duals, weight, centred & (old.weight <= last_weight), counted)

    def running(state: _State) -> Array:
        return wanted & ~state.arrived & (state.progress.steps < until)

    inside, weight = _entry(local, objective_scale, afresh)
    duals = jax.tree.map(lambda u: weight * eye(u), start)
    state = _State(inside, duals, weight, jnp.bool_(False), progress)
    state = loop.run(running, step, state, entries=task.entries, cpu_tile=8)
    return state.point, state.progress
