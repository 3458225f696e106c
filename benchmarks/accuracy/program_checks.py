"""Judges of an answer to a program. They read its declarations, and use none of the solver."""

import warnings
from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.optimize

from dcprox_jax.program import (
    DiagonalBudget,
    Interval,
    Limit,
    Linear,
    SharedCap,
    TraceBudget,
    Variable,
)

from .hard_instances import adjoint, normal
from .program_instances import Statement

Matrices = dict[str, Any]

_DISTANCES, _TRIALS = (0.3, 1e-2, 1e-3), 20


def _sizes(constraints: list[Any]) -> dict[str, int]:
    sizes = {}
    for c in constraints:
        if isinstance(c, Variable):
            sizes[c.name] = c.size
        elif isinstance(c, TraceBudget):
            sizes |= c.sizes
        elif isinstance(c, Interval):
            sizes[c.name] = len(c.upper)
        elif not isinstance(c, Limit):
            sizes |= dict.fromkeys(c.names, len(c.cap if isinstance(c, SharedCap) else c.power))
    return sizes


def _inside(term: Any, x: Matrices) -> Any:
    pairs = (
        (np.eye(x[k].shape[0]) if a is None else np.asarray(a), x[k]) for k, a in term.maps.items()
    )
    seen = sum(a @ z @ adjoint(a) for a, z in pairs)
    return seen + (np.eye(seen.shape[0]) if term.base is None else term.base)


def _parts(terms: list[Any], x: Matrices) -> np.ndarray:
    def value(term: Any) -> float:
        if isinstance(term, Linear):
            return np.vdot(term.matrix, x[term.name]).real
        return term.weight * np.linalg.slogdet(_inside(term, x))[1]

    return np.array(list(map(value, terms)))


def objective(terms: list[Any], x: Matrices) -> float:
    return float(np.sum(_parts(terms, x)))


def rounding(terms: list[Any], x: Matrices) -> float:
    """How far rounding the prices and `x` to float64 can move the linear terms."""
    linear = (term for term in terms if isinstance(term, Linear))
    return 4 * np.finfo(float).eps * sum(np.sum(abs(t.matrix) * abs(x[t.name])) for t in linear)


def _relative_least(matrix: np.ndarray, scale: np.ndarray) -> float:
    return float(np.linalg.eigvalsh(matrix)[0] / max(np.abs(scale).max(), 1e-300))


def _margins(constraints: list[Any], x: Matrices) -> Iterator[float]:
    """Each inequality's slack, relative to its size."""
    for c in constraints:
        if isinstance(c, Interval):
            yield _relative_least(c.upper - x[c.name], c.upper)
            if c.lower is not None:
                yield _relative_least(x[c.name] - c.lower, x[c.name])
        elif isinstance(c, SharedCap):
            yield _relative_least(c.cap - sum(x[k] for k in c.names), c.cap)
        elif isinstance(c, TraceBudget):
            yield 1 - sum(np.trace(x[k]).real for k in c.sizes) / c.power
        elif isinstance(c, DiagonalBudget):
            yield from 1 - sum(np.diag(x[k]).real for k in c.names) / c.power
        elif isinstance(c, Limit):
            linear = (t for t in c.terms if isinstance(t, Linear))
            size = np.abs(_parts(c.terms, x)).sum()
            size += 1e-4 * sum(np.abs(t.matrix).max() * np.abs(x[t.name]).max() for t in linear)
            for sign, end in ((1, c.at_least), (-1, c.at_most)):
                if end is not None and np.isfinite(end):
                    yield sign * (objective(c.terms, x) - end) / (size + abs(end))


def violation(constraints: list[Any], x: Matrices) -> float:
    return -min(0, *_margins(constraints, x), *(_relative_least(z, z) for z in x.values()))


def by_cvxpy(statement: Statement, is_complex: bool, **options: Any) -> tuple[float, list[Any]]:
    """The minimum of a convex program, and CVXPY's constraints, which hold their multipliers."""
    kind = "hermitian" if is_complex else "symmetric"
    x = {k: cp.Variable((n, n), **{kind: True}) for k, n in _sizes(statement[1]).items()}
    real = cp.real if is_complex else lambda a: a

    def total(terms: list[Any]) -> Any:
        return sum(
            real(cp.trace(t.matrix @ x[t.name]))
            if isinstance(t, Linear)
            else t.weight * cp.log_det(_inside(t, x))
            for t in terms
        )

    limits = []
    for c in statement[1]:
        if isinstance(c, Interval):
            limits += [x[c.name] << c.upper] + ([] if c.lower is None else [x[c.name] >> c.lower])
        elif isinstance(c, SharedCap):
            limits.append(sum(x[k] for k in c.names) << c.cap)
        elif isinstance(c, TraceBudget):
            limits.append(real(sum(cp.trace(x[k]) for k in c.sizes)) <= c.power)
        elif isinstance(c, DiagonalBudget):
            limits.append(real(sum(cp.diag(x[k]) for k in c.names)) <= c.power)
        elif isinstance(c, Limit):
            if c.at_least is not None and np.isfinite(c.at_least):
                limits.append(total(c.terms) >= c.at_least)
            if c.at_most is not None and np.isfinite(c.at_most):
                limits.append(total(c.terms) <= c.at_most)
    problem = cp.Problem(cp.Minimize(total(statement[0])), [*limits, *(z >> 0 for z in x.values())])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return problem.solve(**(options or {"solver": cp.CLARABEL})), limits


def _factor(z: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(z)
    return vectors * np.sqrt(np.maximum(values, 0))


def gain_nearby(statement: Statement, x: Matrices, rng: np.random.Generator) -> float:
    """How much lower a feasible point near `x` is found to be.

    Random moves of the factors find a slope. SLSQP, from one of them and kept within a box around
    `x`, follows negative curvature and curved limits.
    """
    terms, constraints = statement
    factors = {name: _factor(z) for name, z in x.items()}
    size = max(np.abs(u).max() for u in factors.values())
    numbers = np.concatenate([u.ravel() for u in factors.values()]) / size
    ends = np.cumsum([u.size for u in factors.values()])[:-1]

    def matrices(move: np.ndarray) -> Matrices:
        parts = np.split(size * (numbers + move.view(numbers.dtype)), ends)
        moved = {k: a.reshape(factors[k].shape) for k, a in zip(factors, parts, strict=True)}
        return {name: u @ adjoint(u) for name, u in moved.items()}

    count = len(numbers.view(float))
    moves = [d * normal(rng, count).real for d in _DISTANCES for _ in range(_TRIALS)]
    # A high gain makes a short move a long way, which could reach another minimum.
    gain = max(np.linalg.norm(a) ** 2 for t in terms for a in getattr(t, "maps", {0: 0}).values())
    reach = _DISTANCES[0] / np.sqrt(1 + gain * size**2)
    moves = [move * reach / _DISTANCES[0] for move in moves]
    search = scipy.optimize.minimize(
        lambda move: objective(terms, matrices(reach * move)),
        moves[0] / reach / 4,
        method="SLSQP",
        bounds=[(-1, 1)] * count,
        constraints={
            "type": "ineq",
            "fun": lambda move: (
                np.array(list(_margins(constraints, matrices(reach * move)))) / reach
            ),
        },
        options={"maxiter": 12, "ftol": 1e-12},
    )
    points = [matrices(move) for move in (*moves, reach * search.x)]
    values = [objective(terms, z) for z in points if violation(constraints, z) <= 1e-9]
    return objective(terms, x) - min(values, default=np.inf)
