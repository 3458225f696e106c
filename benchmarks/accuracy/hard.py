"""Sweep hard input through `solve_batch`, and check each answer that is marked converged.

An answer is wrong if its value differs from the objective at its x, recomputed in NumPy's extended
precision, or if a solve from another start beats it. The bound then shows how many are proven.
The exit status is 1 if any is wrong. `hard_rates.py` does the same for rates and constants.
"""

import functools
import os
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import dcprox_jax as dc

from .. import _command, _markdown
from . import hard_instances as hard

TOLERANCE = 1e-6


def _broadcast(
    common: bool, *shape: int, real: bool = False
) -> Callable[[np.random.Generator, int], Any]:
    family = dc.CommonBroadcast if common else dc.PrivateBroadcast
    weights = hard.common_weights if common else hard.private_weights
    build, matrices = (family, hard.covariances)
    if len(shape) == 2:
        build, matrices = family.from_channels, functools.partial(hard.channels, real=real)
    return lambda rng, count: build(**matrices(rng, count, *shape), **weights(rng, count))


FAMILIES = {
    "private/4x4": _broadcast(False, 4, 4),
    "private/2x3": _broadcast(False, 2, 3),
    "private/12x12": _broadcast(False, 12, 12),
    "private/2x64": _broadcast(False, 2, 64),
    "private/4x4-real": _broadcast(False, 4, 4, real=True),
    "private/2x3-real": _broadcast(False, 2, 3, real=True),
    "private/12x12-real": _broadcast(False, 12, 12, real=True),
    "private/2x64-real": _broadcast(False, 2, 64, real=True),
    "private/covariances": _broadcast(False, 3),
    "common/3x3": _broadcast(True, 3, 3),
    "common/2x64": _broadcast(True, 2, 64),
    "common/3x3-real": _broadcast(True, 3, 3, real=True),
    "common/2x64-real": _broadcast(True, 2, 64, real=True),
    "common/covariances": _broadcast(True, 3),
    "brascamp_lieb": lambda rng, count: dc.BrascampLieb(**hard.brascamp_lieb(rng, count)),
}


def _logdet(a: np.ndarray) -> np.ndarray:
    """By Gaussian elimination, since LAPACK has no extended precision."""
    total = np.zeros(len(a))
    while a.shape[1]:
        total = total + np.log(a[:, 0, 0].real)
        a = a[:, 1:, 1:] - a[:, 1:, :1] * a[:, :1, 1:] / a[:, :1, :1]
    return total


def _terms(p: Any, x: Any) -> list[tuple[Any, Any, list[tuple[Any, Any]]]]:
    """Each term's weight, base, and (map, variable) pairs."""
    if isinstance(p, dc.BrascampLieb):
        own = [(-p.beta[:, i], 0, [(np.eye(z.shape[1]), z)]) for i, z in enumerate(x)]
        return own + [
            (
                p.alpha[:, j],
                p.rho[:, None, None] * np.eye(column[0].shape[1]),
                list(zip(column, x, strict=True)),
            )
            for j, column in enumerate(zip(*p.maps, strict=True))
        ]
    if p.h1 is None:
        receivers = [(sigma, np.eye(sigma.shape[1])) for sigma in (p.sigma1, p.sigma2)]
    else:
        receivers = [(np.eye(h.shape[1]), h) for h in (p.h1, p.h2)]
    layers = [(x, (-1, p.lam))]
    if isinstance(p, dc.CommonBroadcast):
        layers = [(x[0], (-1, p.lam)), (x[0] + x[1], (p.alpha, -p.beta))]
    return [
        (weight, base, [(h, z)])
        for z, weights in layers
        for weight, (base, h) in zip(weights, receivers, strict=True)
    ]


def objective(problem: Any, x: Any) -> tuple[np.ndarray, np.ndarray]:
    """The objective at `x`, and how far rounding the inputs and `x` to float64 can move it."""
    value = rounding = np.zeros(problem.batch_shape)
    x = jax.tree.map(lambda a: np.asarray(a, np.clongdouble), x)
    for weight, base, parts in _terms(jax.device_get(problem), x):
        inside = base + sum(a @ z @ hard.adjoint(a) for a, z in parts)
        size = np.abs(base) + sum(abs(a) @ abs(z) @ hard.adjoint(abs(a)) for a, z in parts)
        inside = np.where(np.reshape(weight, (-1, 1, 1)) == 0, np.eye(inside.shape[1]), inside)
        value = value + weight * _logdet(inside)
        slope = np.abs(np.linalg.inv(inside.astype(complex)))
        rounding = rounding + np.abs(weight) * np.sum(slope * size, axis=(1, 2))
    return value.astype(float), np.finfo(float).eps * rounding.astype(float)


class Verdicts(NamedTuple):
    solution: Any
    wrong: np.ndarray
    proven: np.ndarray


def sweep(problem: Any, rivals: bool = True, **options: Any) -> Verdicts:
    solution = jax.device_get(dc.solve_batch(problem, **options))
    value, rounding = objective(problem, solution.x)
    allowed = TOLERANCE * np.maximum(np.abs(solution.value), 1)
    wrong = ~(np.abs(value - solution.value) <= allowed + 4 * rounding)
    caps = problem.caps if isinstance(problem, dc.BrascampLieb) else [problem.cap] * 2
    leaves, structure = jax.tree.flatten(solution.x)
    claims_global = solution.optimality != dc.Optimality.LOCAL
    for share in (1e-6, 0.3) if rivals else ():
        init = jax.tree.unflatten(structure, [share * cap for cap in caps[: len(leaves)]])
        rival = np.asarray(dc.solve_batch(problem, init=init, **options).value)
        wrong |= claims_global & (rival < solution.value - allowed)
        wrong |= rival < solution.lower_bound - allowed
    return Verdicts(solution, wrong & solution.converged, np.asarray(solution.gap) <= allowed)


def main(argv: Sequence[str] | None = None) -> int:
    parser = _command.parser(__doc__)
    _command.add_selection(parser, "--families", list(FAMILIES))
    parser.add_argument("--count", type=_command.positive, default=2560, help="for each row")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(argv)
    # At a condition number of 1e10, programs compiled with different effort round a log-determinant
    # differently by more than the tolerance. A rival's value must be rounded as the first one was.
    os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=1 " + os.getenv("XLA_FLAGS", "")
    _command.begin("Hard input", options.quick)
    count, totals = 32 if options.quick else options.count, np.zeros(4, int)
    _markdown.table(
        "Family", "Instances", "Converged", "Proven", "Converged and wrong", "`PROVEN`, α ≥ β"
    )
    for name in options.families:
        problem = FAMILIES[name](np.random.default_rng(options.seed), count)
        found, share = sweep(problem, chunk_size=640), ""
        if isinstance(problem, dc.CommonBroadcast):
            codes = found.solution.optimality[np.asarray(problem.alpha >= problem.beta)]
            share = f"{np.mean(codes == dc.Optimality.PROVEN):.1%}"
        counts = [count, *map(np.sum, (found.solution.converged, found.proven, found.wrong))]
        _markdown.row(name, *counts, share)
        totals += counts
    _markdown.row("all", *totals, "")
    return int(totals[-1] > 0)


if __name__ == "__main__":
    sys.exit(main())
