"""The classical Brascamp–Lieb constant.

Its logarithm is the supremum over X ≻ 0 of ½[logdet X − Σ cⱼ logdet(BⱼXBⱼᴴ)]. With no cap and no ρ
there is no compact set to give to `solve`, so this file has its own Newton method along geodesics.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core import engine
from .._core.results import Result, Status
from .._form.arguments import MATRIX, REAL, at_least, check_options, convert, require_shape
from .._form.checked import Arguments
from .._linalg import (
    adjoint,
    compose,
    eigh,
    epsilon,
    eye,
    gram,
    hermitian,
    left_singular_vectors,
    matmul,
    row_whitener,
    select,
    squared_norm,
)
from .._runtime.compile import Workload
from .._runtime.tracing import standard_settings
from .channels import rate_scale


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class BrascampLiebConstant(Result):
    """The best constant in a Brascamp–Lieb inequality.

    Attributes:
        constant: the constant if converged; +inf if the status names a failed condition; otherwise
            a lower bound.
        log_constant: its natural logarithm, which does not overflow.
        covariance: the best X found, scaled to have trace n. NaN where the constant is infinite.
        status: a `Status` code.
        residual: the distance of the maps, in the coordinates where X = I, from a geometric datum.
        steps: Newton steps taken.
    """

    constant: Array
    log_constant: Array
    covariance: Array
    status: Array
    residual: Array
    steps: Array


class _Datum(NamedTuple):
    """Maps with orthonormal rows."""

    maps: tuple[Array, ...]
    weights: Array

    def moved(self, root: Array) -> tuple["_Datum", Array]:
        """The datum in the coordinates where RRᴴ is I, and the objective at RRᴴ."""
        images = [matmul(b, root) for b in self.maps]
        whiteners, logdets = zip(*map(row_whitener, images), strict=True)
        value = row_whitener(root)[1] - jnp.sum(self.weights * jnp.stack(logdets))
        return _Datum(tuple(map(matmul, whiteners, images)), self.weights), value

    def total(self, summand: Callable[[Array], Array]) -> Array:
        terms = [self.weights[j] * summand(b) for j, b in enumerate(self.maps)]
        return sum(terms[1:], terms[0])

    def ascent(self) -> Array:
        """The gradient at X = I. The scaling condition makes its trace zero."""
        cover = self.total(lambda b: gram(adjoint(b)))
        return jnp.trace(cover) / len(cover) * eye(cover) - cover

    def newton_step(self, ascent: Array, damping: Array | float) -> Array:
        @standard_settings
        def curvature(h: Array) -> Array:
            def of_map(b: Array) -> Array:
                p = gram(adjoint(b))
                return (matmul(p, h) + matmul(h, p)) / 2 - matmul(p, h, p)

            return self.total(of_map) + damping * h

        tol = epsilon(ascent) ** 0.5
        return hermitian(jax.scipy.sparse.linalg.cg(curvature, ascent, tol=tol, maxiter=500)[0])


class _Climb(NamedTuple):
    datum: _Datum
    root: Array
    inverse: Array
    residuals: Array  # the last three, newest first
    steps: Array

    @property
    def condition(self) -> Array:
        return jnp.sqrt(squared_norm(self.root) * squared_norm(self.inverse))

    @property
    def is_degenerate(self) -> Array:
        """Beyond this condition number, rounding could turn an infinite constant finite."""
        return ~(self.condition < len(self.root) * epsilon(self.root) ** (-2 / 3))


def _rounding(like: Array) -> float:
    return 16 * len(like) * epsilon(like)


def _climb(start: _Datum, max_steps: Array) -> _Climb:
    def step(old: _Climb) -> _Climb:
        # Damping by the residual keeps steps within a unit ball, where they always ascend.
        values, vectors = eigh(old.datum.newton_step(old.datum.ascent(), old.residuals[0]))
        forward, back = (compose(vectors, jnp.exp(half * values)) for half in (0.5, -0.5))
        datum, _ = old.datum.moved(forward)
        residuals = jnp.hstack([jnp.sqrt(squared_norm(datum.ascent())), old.residuals[:2]])
        root, inverse = matmul(old.root, forward), matmul(back, old.inverse)
        return _Climb(datum, root, inverse, residuals, old.steps + 1)

    def running(state: _Climb) -> Array:
        unsolved = state.residuals[0] > _rounding(state.root)
        return unsolved & (state.steps < max_steps) & ~state.is_degenerate

    ascent = start.ascent()
    residuals = jnp.hstack([jnp.sqrt(squared_norm(ascent)), jnp.inf, jnp.inf])
    first = _Climb(start, eye(ascent), eye(ascent), residuals, jnp.int32(0))
    return jax.lax.while_loop(running, step, first)


def _breaks_subspace_condition(start: _Datum, end: _Climb) -> Array:
    """Whether X has run off along a subspace V with dim V > Σ cⱼ dim BⱼV."""
    axes, n = left_singular_vectors(end.root), len(end.root)

    def breaks(dimension: Array) -> Array:
        basis = axes * (jnp.arange(n) < dimension)

        def rank(b: Array) -> Array:
            return jnp.sum(eigh(gram(matmul(b, basis)))[0] > epsilon(b) ** 0.6)

        # A true shortfall also keeps the residual from falling.
        shortfall = dimension - start.total(rank)
        return (shortfall > _rounding(axes)) & (2 * n**0.5 * end.residuals[0] > shortfall)

    return end.is_degenerate & jnp.any(jax.lax.map(breaks, jnp.arange(1, n + 1)))


def _orthonormal_rows(a: Array) -> tuple[Array, Array, Array]:
    """W such that WA has orthonormal rows, logdet AAᴴ, and whether the rows are independent."""
    fixed = jax.lax.stop_gradient(a)
    sizes = jnp.max(jnp.abs(fixed), axis=1, keepdims=True)
    sizes = jnp.where(sizes > 0, sizes, 1)
    if len(a) > a.shape[1]:
        return eye(a), jnp.zeros_like(sizes[0, 0]), jnp.bool_(False)
    independent = squared_norm(row_whitener(fixed / sizes)[0]) < epsilon(a) ** -1.75
    w, logdet = row_whitener(jnp.where(independent, a / sizes, eye(a, 1)[: len(a)]))
    return w / sizes.T, logdet + 2 * jnp.sum(jnp.log(sizes)), independent


def _standardised(maps: Sequence[Array], weights: Array) -> tuple[_Datum, Array, Array, Array]:
    """The datum free of units; its R and objective; and whether the ranks allow a finite constant.

    Each map with weight must be onto, and together they must lose no direction.
    """
    sizes = [jnp.max(jnp.abs(b)) for b in maps]
    used = [(weights[j] > 0) * b / jnp.where(sizes[j] > 0, sizes[j], 1) for j, b in enumerate(maps)]
    w, logdet, full_rank = _orthonormal_rows(adjoint(jax.lax.stop_gradient(jnp.vstack(used))))
    root, value, rows = adjoint(w), -logdet, []
    for j, b in enumerate(maps):
        image = matmul(b, root)
        w, logdet, onto = _orthonormal_rows(image)
        stand_in = jnp.eye(len(b), b.shape[1], dtype=b.dtype)
        rows.append(jnp.where(onto, matmul(w, image), stand_in)[: len(root)])
        value -= weights[j] * logdet
        full_rank &= onto | (weights[j] == 0)
    return _Datum(tuple(rows), weights), root, value, full_rank


def _constant(arguments: Arguments, tol: Array, _: None, max_steps: int) -> BrascampLiebConstant:
    weights, exponent = arguments["weights"], arguments["exponent"]
    maps = [arguments[f"maps[{j}]"] for j in range(len(weights))]
    live, units, offset, full_rank = _standardised(maps, weights)
    n, start = len(units), jax.lax.stop_gradient(live)
    rows = jnp.array([len(b) for b in maps], weights.dtype)
    scales = jnp.abs(jnp.sum(weights * rows) - n) <= _rounding(units)
    end = _climb(start, jnp.where(scales & full_rank, max_steps, 0))

    # Newton's method ends quadratically at a maximiser, and only linearly on the way to infinity.
    quadratic = jnp.any(end.residuals[:2] < 0.1 * end.residuals[1:])
    attained = (end.residuals[0] <= _rounding(units)) & quadratic & ~end.is_degenerate
    unbounded = ~full_rank | _breaks_subspace_condition(start, end)
    codes = [Status.SCALING_CONDITION, Status.SUBSPACE_CONDITION, Status.CONVERGED]
    status = jnp.select(
        [~scales, unbounded, attained], list(map(jnp.int32, codes)), jnp.int32(Status.NOT_ATTAINED)
    )
    finite = scales & ~unbounded

    # A Newton step of length zero carries the maximiser's derivative.
    root = select(finite, end.root, eye(units))
    drift = jnp.where(attained, live.moved(root)[0].ascent(), 0)
    move = end.datum.newton_step(drift - jax.lax.stop_gradient(drift), epsilon(root) ** 0.6)
    root += matmul(root, move) / 2
    # Far out, rounding could lift what is promised to be a lower bound above the supremum.
    margin = jnp.where(attained, 0, 4 * epsilon(root) * end.condition)
    log_constant = jnp.where(finite, exponent * (offset + live.moved(root)[1] - margin), jnp.inf)
    factor = matmul(units, root)
    covariance = jnp.where(finite, n * hermitian(gram(factor)) / squared_norm(factor), jnp.nan)
    constant = jnp.where(finite, jnp.exp(jnp.where(finite, log_constant, 0)), jnp.inf)
    return BrascampLiebConstant(
        constant, log_constant, covariance, status, end.residuals[0], end.steps
    )


def brascamp_lieb_constant(
    maps: Any, weights: Any, *, real: bool | None = None, max_steps: int = 1000
) -> BrascampLiebConstant:
    """The least C with ∫ Π fⱼ(Bⱼx)^cⱼ dx ≤ C Π (∫ fⱼ)^cⱼ for all non-negative functions fⱼ.

    Args:
        maps: the matrices Bⱼ, of shape (mⱼ, n). The mⱼ may differ.
        weights: the exponents cⱼ ≥ 0. The constant is infinite unless Σ cⱼmⱼ = n to rounding.
        real: whether x ranges over ℝⁿ. Over ℂⁿ the constant is squared. By default the dtype
            decides.
        max_steps: the limit on Newton steps.

    Raises:
        ValueError: if an argument has a wrong shape or value. Inside a JAX transformation a wrong
            value gives `Status.INVALID_INPUT` and NaN results instead.

    >>> import dcprox_jax as dc
    >>> young = dc.brascamp_lieb_constant([[[1, 0]], [[0, 1]], [[1, -1]]], [2 / 3] * 3)
    >>> print(f"{young.constant:.5f}")  # √3/2
    0.86603
    """
    if not hasattr(maps, "__len__") or len(maps) == 0:
        raise ValueError("maps must be a non-empty sequence of matrices")
    named = {f"maps[{j}]": b for j, b in enumerate(maps)}
    arrays = convert(named, {"weights": weights})
    require_shape("weights", arrays["weights"], (len(maps),), "(one for each map)")
    n, dtype = arrays["maps[0]"].shape[-1], arrays["maps[0]"].dtype
    for name in named:
        shape = arrays[name].shape[-2], n
        require_shape(name, arrays[name], shape, "to match the columns of maps[0]")
    kinds = dict.fromkeys(named, MATRIX) | {"weights": at_least(0, ndim=1), "exponent": REAL}
    arguments = Arguments(arrays | {"exponent": rate_scale(dtype, "nats", real)}, kinds)
    tol, max_steps = check_options(dtype, None, max_steps)
    return engine.run(_constant, arguments, tol, Workload(n, n * n), max_steps=max_steps)
