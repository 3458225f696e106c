"""`solve` and `solve_batch`: they read their arguments, choose a form, and call the engine."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dcprox_jax._engine import engine
from dcprox_jax._engine.plan import VERDICTS
from dcprox_jax._engine.results import Status
from dcprox_jax._inputs.arguments import anything, as_array, as_dtype, require_count
from dcprox_jax._inputs.checked import Argument, Check, Checked
from dcprox_jax._inputs.stopping import Stopping
from dcprox_jax._runtime.tracing import is_traced

from .conic_instance import ConicInstance
from .instance import StandardInstance, solve_in
from .method import Method
from .plans import conic_plan, conic_shape, standard_plan
from .problem import Problem
from .solution import Solution


@dataclasses.dataclass(frozen=True, eq=False)
class ProblemAndPoint(Checked):
    """Arguments for the engine, of which it checks only the problem. A subclass adds one scalar."""

    problem: Problem
    x: Any

    def _arguments(self) -> Sequence[Argument]:
        matrices = [Argument("x", anything(2))] * len(jax.tree.leaves(self.x))
        scalar = Argument(dataclasses.fields(self)[-1].name, anything())
        return [*self.problem._arguments(), *matrices, scalar]

    def _joint_checks(self) -> list[Check]:
        return self.problem._joint_checks()

    @property
    def _dtype(self) -> Any:
        return self.problem._dtype


@dataclasses.dataclass(frozen=True, eq=False)
class _Request(ProblemAndPoint):
    """`x` is the point to start from, or None."""

    starts: Any  # zero for the default


def require_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(
            f"expected a problem such as PrivateBroadcast, got {type(problem).__name__}"
        )


def as_variables(problem: Problem, name: str, x: Any) -> Any:
    """`x` as arrays with the structure, sizes and dtype of this problem's `Solution.x`."""
    x = x.x if isinstance(x, Solution) else x
    sizes, dtype = jax.tree.map(lambda place: place.size, problem._places()), problem._dtype
    expected = jax.tree.leaves(sizes)
    if isinstance(sizes, dict):
        if not isinstance(x, Mapping) or set(x) != set(sizes):
            raise ValueError(f"{name} must be a dict with the keys {sorted(sizes)}")
        x = [x[key] for key in sorted(sizes)]
    given = [x] if isinstance(sizes, int) else x
    if not hasattr(given, "__len__") or len(given) != len(expected):
        raise ValueError(f"{name} must be a sequence of {len(expected)} matrices")
    arrays = [as_array(name, matrix) for matrix in given]
    for array, n in zip(arrays, expected, strict=True):
        if array.shape[-2:] != (n, n):
            raise ValueError(f"{name} must have shape {(n, n)} for this problem, got {array.shape}")
        if jnp.iscomplexobj(array) and not jnp.issubdtype(dtype, jnp.complexfloating):
            raise ValueError(f"{name} is complex but the problem is real: give it complex data")
    return jax.tree.unflatten(jax.tree.structure(sizes), [as_dtype(a, dtype) for a in arrays])


def _solve(
    request: _Request, stopping: Stopping, method: Any, form: Any, history: bool
) -> Solution:
    return solve_in(form, request.problem, method, stopping, request.x, request.starts, history)


def _submit(
    problem: Problem,
    method: Method | None,
    tol: Any,
    max_steps: int | None,
    init: Any,
    starts: int | None,
    history: bool,
    **batching: Any,
) -> Solution:
    """What `solve` and `solve_batch` share. `batching` is passed on to `engine.run`."""
    if method is not None and not isinstance(method, Method):
        raise TypeError(f"method must be None or an instance such as DCProx(), got {method!r}")
    stopping = Stopping.read(problem._dtype, tol, max_steps)
    count = 0 if starts is None else require_count("starts", starts)
    shape = conic_shape(problem, method)
    form = StandardInstance if shape is None else ConicInstance
    if shape is not None:
        plan = conic_plan(_solve, max(problem._sizes()), shape, method)
    else:
        restarts = count > 1 or is_traced(problem) or problem._expects_restarts()
        plan = standard_plan(_solve, problem, method, restarts)
    # A later stage repeats the earlier one, so it would have no steps left either.
    plan = plan._replace(verdicts=(*VERDICTS, Status.MAX_STEPS))
    request = _Request(problem, init, np.int32(count))
    return engine.run(plan, request, stopping, form=form, history=bool(history), **batching)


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
        starts: how many starting points to try. The default is one, or with no `init` eight for
            a program that is not convex and for a common-message problem with β > α.
        history: whether to record the value, residual and bound after each step.

    Raises:
        ValueError: if an argument has a wrong value. Inside a JAX transformation the instance gets
            `Status.INVALID_INPUT` and NaN results instead.

    >>> import dcprox_jax as dc
    >>> problem = dc.PrivateBroadcast.from_channels([[1, 0]], [[1, 1]], [[1, 0], [0, 1]], lam=2)
    >>> dc.solve(problem).message
    'converged'
    """
    require_problem(problem)
    if problem.batch_shape:
        raise ValueError(
            f"solve takes one instance, but the arguments have batch shape {problem.batch_shape}: "
            "use solve_batch, or jax.vmap"
        )
    if init is not None:
        init = as_variables(problem, "init", init)
        if any(matrix.ndim > 2 for matrix in jax.tree.leaves(init)):
            raise ValueError("init holds a batch, but the problem is one instance")
    return _submit(problem, method, tol, max_steps, init, starts, history)


def solve_batch(
    problem: Problem,
    method: Any = None,
    *,
    tol: Any = None,
    max_steps: int | None = None,
    init: Any = None,
    starts: int | None = None,
    history: bool = False,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Solution:
    """Solve every instance of a batch. Leading axes broadcast as in NumPy, weights included.

    The work is done in chunks of one size, so a batch of another length compiles nothing new, and
    working memory stays fixed. Chunks are split over all local devices. Under
    `jax.distributed`, every process passes the same problem and receives the whole answer.
    An invalid instance gets `Status.INVALID_INPUT` and NaN results, and affects no other.

    Args:
        problem, method, tol, max_steps, init, starts, history: as in `solve`.
        chunk_size: instances that each device solves at once. The default follows their size.
        progress: whether to show a bar. The default shows one for a long run in a terminal or
            a notebook.

    >>> import numpy as np, dcprox_jax as dc
    >>> problem = dc.PrivateBroadcast([[1.0]], [[3.0]], [[4.0]], lam=np.array([1.0, 2.0, 3.0]))
    >>> np.asarray(dc.solve_batch(problem).x[:, 0, 0]).round(4).tolist()
    [4.0, 1.0, 0.0]
    """
    require_problem(problem)
    init = None if init is None else as_variables(problem, "init", init)
    init_shapes = [matrix.shape[:-2] for matrix in jax.tree.leaves(init)]
    try:
        np.broadcast_shapes(problem.batch_shape, *init_shapes)
    except ValueError:
        raise ValueError(
            f"init has batch shape {init_shapes[0]}, but the problem has {problem.batch_shape}"
        ) from None
    batching = {"as_batch": True, "chunk_size": chunk_size, "progress": progress}
    return _submit(problem, method, tol, max_steps, init, starts, history, **batching)
