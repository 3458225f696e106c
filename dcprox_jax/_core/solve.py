"""`solve`: choose a method, run it, and report in the caller's coordinates."""

import functools
import numbers
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._form import kkt
from .._form.form import Expansion, Form, Point, expand
from .._form.problem import Problem, Roots
from .._linalg import Root, epsilon, select, standard_settings
from .._runtime import memory as _memory
from .._runtime.compile import is_traced, jit
from .._runtime.sharding import with_automatic_sharding
from .._solvers.default import run_default
from .._solvers.method import Progress, Task
from .implicit import minimum, solution_matrices
from .results import Optimality, Solution, Status

DEFAULT_MAX_STEPS = 1000
_STATIC = ("method", "max_steps", "history")


def default_tolerance(dtype: Any) -> float:
    return 1e-8 if jnp.finfo(dtype).bits == 64 else 1e-4


def raise_if_invalid(problem: Problem) -> None:
    for complaint, holds in problem._checks():
        if not holds:
            raise ValueError(complaint)


def status_of(converged: Array, out_of_steps: Array, finite: Array, valid: Array) -> Array:
    conditions = [~valid, ~finite, converged, out_of_steps]
    codes = [Status.INVALID_INPUT, Status.BREAKDOWN, Status.CONVERGED, Status.MAX_STEPS]
    return jnp.select(conditions, [jnp.int32(c) for c in codes], jnp.int32(Status.STALLED))


def grade(problem: Problem, local: Expansion, gap: Array, stationary: Array, tol: Array) -> Array:
    """An `Optimality` code for a feasible point."""
    scale = jnp.maximum(jnp.abs(local.value), kkt.unit_of(local))
    proven = jnp.isfinite(gap) & (gap <= jnp.maximum(tol, epsilon(gap) ** 0.4) * scale)
    unproven = jnp.where(problem._has_one_minimum(), int(Optimality.KKT), int(Optimality.LOCAL))
    unproven = jnp.where(stationary, unproven, int(Optimality.UNKNOWN))
    return jnp.where(proven, int(Optimality.PROVEN), unproven).astype(jnp.int32)


def whitened_point(problem: Problem, form: Form, roots: Roots, x: Any) -> Point:
    """A feasible point near `x`, which is in the caller's coordinates."""
    places = problem._pack([[f"{g} {k}" for k in range(len(r) - 1)] for g, r in enumerate(roots)])
    found = dict(zip(jax.tree.leaves(places), jax.tree.leaves(problem._shift(x, -1)), strict=True))
    return form.repair(
        [[r.lower(found[f"{g} {k}"]) for k, r in enumerate(rs[:-1])] for g, rs in enumerate(roots)]
    )


def caller_multipliers(problem: Problem, roots: Roots, local: Expansion) -> Any:
    pairs = zip(roots, kkt.multipliers(local), strict=True)
    return problem._pack_multipliers(tuple(tuple(map(Root.lift_dual, *pair)) for pair in pairs))


def as_variables(problem: Problem, name: str, x: Any) -> Any:
    """`x` as arrays with the structure, sizes and dtype of this problem's `Solution.x`."""
    x = x.x if isinstance(x, Solution) else x
    layout, dtype = problem._pack(problem._sizes()), problem._dtype
    expected = jax.tree.leaves(layout)
    if isinstance(layout, dict):
        if not isinstance(x, Mapping) or set(x) != set(layout):
            raise ValueError(f"{name} must be a dict with the keys {sorted(layout)}")
        x = [x[key] for key in sorted(layout)]
    given = [x] if isinstance(layout, int) else x
    if not hasattr(given, "__len__") or len(given) != len(expected):
        raise ValueError(f"{name} must be a sequence of {len(expected)} matrices")
    arrays = [jnp.asarray(matrix) for matrix in given]
    for array, n in zip(arrays, expected, strict=True):
        if array.shape[-2:] != (n, n):
            raise ValueError(f"{name} must have shape {(n, n)} for this problem, got {array.shape}")
        if jnp.iscomplexobj(array) and not jnp.issubdtype(dtype, jnp.complexfloating):
            raise ValueError(f"{name} is complex but the problem is real: give it complex data")
    return jax.tree.unflatten(jax.tree.structure(layout), [a.astype(dtype) for a in arrays])


@functools.partial(jax.jit, static_argnames=_STATIC)
@standard_settings
def solve_instance(
    problem: Problem,
    init: Any,
    tol: Array,
    starts: Array,
    *,
    method: Any,
    max_steps: int,
    history: bool,
) -> Solution:
    live, valid = problem._sanitised()
    live_form, live_roots = live._whiten()
    problem, form, roots, init, tol = jax.lax.stop_gradient(
        (live, live_form, live_roots, init, tol)
    )
    task = Task(problem, form, jnp.where(valid, tol, jnp.finfo(tol.dtype).max), max_steps)
    if init is None:
        starts = jnp.where(starts > 0, starts, problem._default_starts())
    else:
        # A failed instance of an earlier batch has NaN for its solution.
        init = whitened_point(problem, form, roots, jax.tree.map(jnp.nan_to_num, init))
    starts = jnp.where(valid, jnp.maximum(starts, 1), 1)
    run = run_default if method is None else method._run
    outcome, progress = run(task, init, starts, Progress.begin(max_steps, tol, history))

    local = expand(form, outcome.point)
    finite = jnp.isfinite(local.value + form.offset) & jnp.isfinite(outcome.residual)
    converged = outcome.residual <= tol
    bound = jnp.minimum(problem._lower_bound(local), local.value) - local.noise
    good = valid & finite
    point = jax.tree.map(lambda u: jnp.where(finite, u, 0), outcome.point)
    live_form, live_roots = select(finite, (live_form, live_roots), (form, roots))
    x = solution_matrices(live_form, live_roots, point)

    def or_nan(tree: Any, keep: Array = good) -> Any:
        return jax.tree.map(lambda a: jnp.where(keep, a, jnp.nan), tree)

    optimality = grade(problem, local, local.value - bound, converged, tol)
    return Solution(
        x=or_nan(live._shift(problem._pack(x), 1), valid),
        value=or_nan(minimum(live_form, point, local.value)),
        status=status_of(converged, progress.steps >= max_steps, finite, valid),
        optimality=jnp.where(good, optimality, int(Optimality.UNKNOWN)),
        residual=or_nan(outcome.residual),
        lower_bound=or_nan(bound + form.offset),
        steps=jnp.where(valid, progress.steps, 0),
        inner_steps=jnp.where(valid, progress.inner_steps, 0),
        multipliers=or_nan(caller_multipliers(problem, roots, local)),
        history=or_nan(progress.history, valid),
    )


_compiled_instance = jit(solve_instance, _STATIC)


def limits(
    dtype: Any, tol: Any, max_steps: int | None, starts: int | None, history: bool
) -> tuple[tuple[Any, Any], dict[str, Any]]:
    """Check the options, and split them into traced and static arguments."""
    for name, count in (("max_steps", max_steps), ("starts", starts)):
        if count is not None and not (isinstance(count, numbers.Integral) and count >= 1):
            raise ValueError(f"{name} must be a positive integer, got {count!r}")
    tol = default_tolerance(dtype) if tol is None else tol
    if not is_traced(tol):
        if np.ndim(tol) != 0 or not 0 <= float(tol) < np.inf:
            raise ValueError(f"tol must be a finite number, at least 0, got {tol!r}")
        tol = np.asarray(tol)
    static = {"max_steps": int(max_steps or DEFAULT_MAX_STEPS), "history": bool(history)}
    return (tol.astype(dtype), np.int32(starts or 0)), static


def settings(
    problem: Problem, method: Any, *options: Any
) -> tuple[tuple[Any, Any], dict[str, Any]]:
    """The traced and static arguments of `solve_instance`. `options` are those of `limits`."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"expected a problem such as PrivateBroadcast, got {type(problem).__name__}"
        )
    if method is not None and (isinstance(method, type) or not hasattr(method, "_run")):
        raise TypeError(f"method must be None or an instance such as DCProx(), got {method!r}")
    traced, static = limits(jnp.finfo(problem._dtype).dtype, *options)
    return traced, {**static, "method": method}


def solve(
    problem: Problem,
    method: Any = None,
    *,
    tol: Any = None,
    max_steps: int | None = None,
    init: Any = None,
    starts: int | None = None,
    history: bool = False,
) -> Solution:
    """Solve one instance. Composes with `jit`, `vmap`, `grad`, `jvp` and sharding.

    Args:
        problem: the instance.
        method: None for the fastest method, or `DCProx()`.
        tol: the KKT residual to reach. The default is 1e-8 in float64 and 1e-4 in float32.
        max_steps: the limit on outer steps, over all starts. The default is 1000.
        init: an earlier `Solution`, or its `x`, to start from. It need not be feasible.
        starts: how many starting points to try. The default is one, or eight for a common-message
            problem with β ≥ α and no `init`.
        history: whether to record the value, residual and bound after each step.

    Raises:
        ValueError: if an argument has a wrong value. Inside a JAX transformation the instance gets
            `Status.INVALID_INPUT` and NaN results instead.

    >>> import dcprox_jax as dc
    >>> problem = dc.PrivateBroadcast.from_channels([[1, 0]], [[1, 1]], [[1, 0], [0, 1]], lam=2)
    >>> dc.solve(problem).message
    'converged'
    """
    traced, static = settings(problem, method, tol, max_steps, starts, history)
    if problem.batch_shape:
        raise ValueError(
            f"solve takes one instance, but the arguments have batch shape {problem.batch_shape}: "
            "use solve_batch, or jax.vmap"
        )
    if init is not None:
        init = as_variables(problem, "init", init)
        if any(matrix.ndim > 2 for matrix in jax.tree.leaves(init)):
            raise ValueError("init holds a batch, but the problem is one instance")
    _memory.require_room_to_solve(problem, 1)
    compiled = functools.partial(_compiled_instance, **static)
    solution = with_automatic_sharding(compiled, problem, init, *traced)
    if not is_traced((problem, solution)) and int(solution.status) == Status.INVALID_INPUT:
        raise_if_invalid(problem)
    return solution
