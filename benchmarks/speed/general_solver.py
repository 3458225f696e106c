"""The paper's comparison with a general nonlinear solver, with SciPy in place of MATLAB's fmincon.

SciPy gets the entries of each variable as unknowns, the eigenvalues of each matrix that must be
positive semidefinite as constraints, exact first derivatives, and a start inside the feasible set.
"""

import functools
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import dcprox_jax as dc

from .. import _command
from .._instances import PROBLEMS, standard
from .._markdown import duration, row, table
from .._timing import timed, warmed

MAX_ITERATIONS = 1000
_OUTSIDE = 1e6  # the value where a log-determinant does not exist


def _caps(problem: Any) -> list[jax.Array]:
    """The cap of each variable."""
    if isinstance(problem, dc.BrascampLieb):
        return list(problem.caps)
    return [problem.cap] * (1 + isinstance(problem, dc.CommonBroadcast))


def _slacks(problem: Any, x: jax.Array) -> jax.Array:
    """The eigenvalues that must not be negative, from the stacked variables."""
    if isinstance(problem, dc.BrascampLieb):
        room = jnp.stack(problem.caps) - x
    else:
        room = problem.cap - x.sum(axis=0, keepdims=True)
    return jnp.linalg.eigvalsh(jnp.concatenate([x, room])).ravel()


def by_scipy(problem: Any, method: str) -> tuple[float, float, float, bool]:
    """Seconds after compilation, the value, the worst violation, and whether it claims success."""
    caps = np.stack(_caps(problem))
    rows, columns = np.triu_indices(caps.shape[-1])

    def matrices(entries: Any) -> jax.Array:
        upper = jnp.zeros(caps.shape).at[:, rows, columns].set(entries.reshape(len(caps), -1))
        return upper + jnp.triu(upper, 1).mT

    def objective(entries: Any) -> jax.Array:
        x = matrices(entries)
        return problem.objective(x[0] if isinstance(problem, dc.PrivateBroadcast) else tuple(x))

    @jax.jit
    def value_and_gradient(entries: Any) -> tuple[jax.Array, jax.Array]:
        value, gradient = jax.value_and_grad(objective)(entries)
        is_inside = jnp.isfinite(value)
        return jnp.where(is_inside, value, _OUTSIDE), jnp.where(is_inside, gradient, 0)

    slacks = jax.jit(lambda entries: _slacks(problem, matrices(entries)))
    functions = value_and_gradient, slacks, jax.jit(jax.jacrev(slacks))
    start = caps[:, rows, columns].ravel() / 3
    jax.block_until_ready([function(start) for function in functions])
    value, limits, slopes = (lambda x, f=f: jax.tree.map(np.array, f(x)) for f in functions)
    minimise = functools.partial(
        scipy.optimize.minimize,
        jac=True,
        method=method,
        tol=1e-8,
        constraints=scipy.optimize.NonlinearConstraint(limits, 0, np.inf, slopes),
        options={"maxiter": MAX_ITERATIONS},
    )
    with warnings.catch_warnings(action="ignore"):
        seconds, found = timed(lambda: minimise(value, start))
    return seconds, float(found.fun), max(-limits(found.x).min(), 0), bool(found.success)


def by_dcprox(problem: Any, method: dc.DCProx | None) -> tuple[float, float, float, bool]:
    seconds, found = timed(warmed(functools.partial(dc.solve, problem, method, tol=1e-6)))
    lowest = float(_slacks(problem, jnp.stack(jax.tree.leaves(found.x))).min())
    return seconds, float(found.value), max(-lowest, 0), bool(found.converged)


SOLVERS = {
    "DCProx": functools.partial(by_dcprox, method=dc.DCProx()),
    "default": functools.partial(by_dcprox, method=None),
    "SLSQP": functools.partial(by_scipy, method="SLSQP"),
    "trust-constr": functools.partial(by_scipy, method="trust-constr"),
}


def main(argv: Sequence[str] | None = None) -> None:
    options = _command.parser(__doc__)
    _command.add_selection(options, "--problems", list(PROBLEMS))
    options.add_argument("--size", type=_command.positive, default=10, help="default: 10")
    args = options.parse_args(argv)
    _command.begin("A general solver", args.quick, ("scipy",))
    table("Problem", "Solver", "Value", "Violation", "Says converged", "Time")
    for name in args.problems[:1] if args.quick else args.problems:
        problem = standard(name, 2 if args.quick else args.size)
        for solver, run in SOLVERS.items():
            seconds, value, violation, converged = run(problem)
            claim = "yes" if converged else "no"
            row(name, solver, f"{value:.6f}", f"{violation:.0e}", claim, duration(seconds))


if __name__ == "__main__":
    main()
