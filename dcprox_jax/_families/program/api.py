"""`minimize`: DCProx on the user's own functions."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._engine.results import Optimality, Status, overruled, status_of
from dcprox_jax._inputs.arguments import require_count
from dcprox_jax._inputs.stopping import Stopping
from dcprox_jax._linalg import select
from dcprox_jax._logdet.dcprox.dca import Settings, dca
from dcprox_jax._logdet.dcprox.general import Functions, General
from dcprox_jax._logdet.dcprox.method import EuclideanPDHG
from dcprox_jax._logdet.method import Candidate, History, Progress
from dcprox_jax._logdet.problem import STARTS_IF_NOT_CONVEX
from dcprox_jax._logdet.solution import Solution
from dcprox_jax._runtime import compile, loop
from dcprox_jax._runtime.tracing import is_traced, standard_settings


@jax.custom_jvp
def _undifferentiated(numbers: Any) -> Any:
    return numbers


@_undifferentiated.defjvp
def _refuse(*_: Any) -> Any:
    raise NotImplementedError(
        "minimize has no derivative: state the problem as a LogDetProgram, or pass args through "
        "jax.lax.stop_gradient and differentiate g − h at the solution"
    )


@functools.partial(jax.jit, static_argnames=("functions", "inner", "history"))
@standard_settings
def _minimize(
    init: Any,
    args: tuple[Any, ...],
    stopping: Stopping,
    starts: Array,
    *,
    functions: Functions,
    inner: EuclideanPDHG,
    history: bool,
) -> Solution:
    tol, max_steps = stopping.tol, stopping.max_steps
    problem, unknown = General(functions, args, init), jnp.full_like(tol, -jnp.inf)
    valid = jnp.all(jnp.stack([jnp.all(jnp.isfinite(a)) for a in jax.tree.leaves(init)]))

    def entry(_: Progress, outcome: Candidate) -> History:
        return History(outcome.value, outcome.residual, unknown)

    settings = Settings(stopping, inner.accuracy, inner.max_steps, entry)
    progress = Progress.begin(max_steps, tol, history)
    best, progress = dca(
        problem.model(), settings, problem.start, starts, progress, problem.probes()
    )
    falls = jnp.isneginf(best.value) & valid
    finite = (jnp.isfinite(best.value + best.residual) & valid) | falls
    converged = (best.residual <= tol) & finite & ~falls
    is_apart = is_infeasible = jnp.bool_(False)
    if functions.project is not None:
        # Far along a ray, a gap between the sets is lost in rounding. So it is sought near `init`.
        start = select(falls, init, best.point)
        is_apart, is_infeasible = loop.only_if(
            ~converged, lambda _: problem.separation(start), (is_apart, is_apart)
        )
    is_unbounded = falls & ~is_apart
    x, value, residual = jax.tree.map(
        lambda a: jnp.where(finite, a, jnp.nan),
        _undifferentiated((best.point, best.value, best.residual)),
    )
    # Both sets are convex, so a gap that is still closing shows only that the search is unfinished.
    status = overruled(
        status_of(converged, progress.steps >= max_steps, finite),
        {
            Status.INVALID_INPUT: ~valid,
            Status.UNBOUNDED: is_unbounded,
            Status.INFEASIBLE: is_infeasible,
            Status.NOT_FINITE: ~finite,
        },
    )
    return Solution(
        x=x,
        value=jnp.where(is_infeasible, jnp.inf, jnp.where(falls & is_apart, jnp.nan, value)),
        status=status,
        optimality=jnp.where(converged, jnp.int32(Optimality.LOCAL), jnp.int32(Optimality.UNKNOWN)),
        residual=residual,
        lower_bound=unknown,
        steps=progress.steps,
        inner_steps=progress.inner_steps,
        multipliers=None,
        history=progress.history,
    )


def _floating(leaf: Any) -> Array:
    array = jnp.asarray(leaf)
    return array.astype(array.dtype if jnp.issubdtype(array.dtype, jnp.inexact) else float)


def _check_shapes(functions: Functions, init: Any, args: tuple[Any, ...], step: Any) -> None:
    def shapes(tree: Any) -> Any:
        return jax.tree.structure(tree), [leaf.shape for leaf in jax.tree.leaves(tree)]

    for name, function in functions._asdict().items():
        if function is None and name == "project":
            continue
        if not callable(function):
            raise TypeError(f"{name} must be a function, got {type(function).__name__}")
        extra = (step,) if name == "prox" else ()
        result = jax.eval_shape(standard_settings(function), init, *extra, *args)
        if name in ("g", "h"):
            if getattr(result, "shape", None) != () or jnp.iscomplexobj(result):
                raise ValueError(f"{name} must return one real number, got {result}")
        elif shapes(result) != shapes(init):
            raise ValueError(f"{name} must return a point shaped as init, got {result}")


def minimize(
    g: Callable[..., Any],
    h: Callable[..., Any],
    init: Any,
    *,
    prox: Callable[..., Any],
    project: Callable[..., Any] | None = None,
    args: tuple[Any, ...] = (),
    inner: EuclideanPDHG | None = None,
    tol: Any = None,
    max_steps: int | None = None,
    starts: int | None = None,
    history: bool = False,
) -> Solution:
    """Find a local minimum of g(x) − h(x) over C₁ ∩ C₂, where g, h and both sets are convex.

    `Solution.x` lies in C₁, and within `residual` of C₂ relative to its size. The call composes
    with `jit` and `vmap`, and compiles once for each set of functions. It is not differentiable.

    Args:
        g, h: `g(x, *args)` and `h(x, *args)`. JAX differentiates h.
        init: the first start, a pytree of arrays of about the size that the solution has.
        prox: `prox(x, step, *args)` is the argmin over u in C₁ of step · g(u) + ‖u − x‖²/2.
        project: `project(x, *args)` is the nearest point of C₂. None leaves C₂ out.
        args: the data, as a tuple of pytrees.
        inner: an `EuclideanPDHG`, to change its limits.
        tol, max_steps, history: as in `solve`.
        starts: how many starts to try; the default is eight. All but `init` are drawn around it,
            from a fixed seed.

    >>> import jax.numpy as jnp, dcprox_jax as dc
    >>> solution = dc.program.minimize(  # x² − 4|x| on [−1, 1.5]
    ...     lambda x: x**2, lambda x: 4 * jnp.abs(x), -1.0,
    ...     prox=lambda x, step: x / (1 + 2 * step), project=lambda x: jnp.clip(x, -1, 1.5),
    ... )
    >>> print(f"{solution.x:.4f} {solution.value:.4f}")
    1.5000 -3.7500
    """
    inner = EuclideanPDHG() if inner is None else inner
    if not isinstance(inner, EuclideanPDHG):
        raise TypeError(f"inner must be EuclideanPDHG(), since prox is Euclidean; got {inner!r}")
    if not isinstance(args, tuple):
        raise TypeError(f"args must be a tuple, got {type(args).__name__}")
    init = jax.tree.map(_floating, init)
    dtypes = [jnp.finfo(leaf.dtype).dtype for leaf in jax.tree.leaves(init)]
    if len(set(dtypes)) != 1:
        raise ValueError("init must hold at least one array, and all of one precision")
    stopping = Stopping.read(dtypes[0], tol, max_steps)
    count = np.int32(STARTS_IF_NOT_CONVEX if starts is None else require_count("starts", starts))
    functions = Functions(g, h, prox, project)
    _check_shapes(functions, init, args, stopping.tol)
    solve = functools.partial(_minimize, functions=functions, inner=inner, history=bool(history))
    side = max(max(leaf.shape, default=1) for leaf in jax.tree.leaves(init))
    solution = compile.run(solve, side, init, args, stopping, count)
    if not is_traced(solution) and int(solution.status) == Status.INVALID_INPUT:
        raise ValueError("init must be finite")
    return solution
