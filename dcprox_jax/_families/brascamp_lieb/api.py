"""The classical Brascamp–Lieb constant."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from dcprox_jax._engine import engine
from dcprox_jax._engine.plan import Plan
from dcprox_jax._engine.results import Result, Status, overruled
from dcprox_jax._inputs.arguments import MATRIX, REAL, at_least, convert, require_shape
from dcprox_jax._inputs.checked import Arguments
from dcprox_jax._inputs.stopping import Stopping
from dcprox_jax._inputs.units import rate_scale
from dcprox_jax._linalg import epsilon, eye, gram, hermitian, matmul, select, squared_norm
from dcprox_jax._runtime.compile import Workload

from .derivatives import maximiser
from .solver import classical
from .solver.classical import State, WeightedMaps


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


def _status(start: WeightedMaps, end: State, scales: Array, full_rank: Array) -> Array:
    """`scales` says whether Σ cⱼmⱼ = n, and `full_rank` is from `classical.standardised`."""
    # Newton's method ends quadratically at a maximiser, and only linearly on the way to infinity.
    quadratic = jnp.any(end.residuals[:2] < 0.1 * end.residuals[1:])
    is_stationary = end.residual <= classical.rounding_error(end.root)
    verdicts = {
        Status.SCALING_CONDITION: ~scales,
        Status.SUBSPACE_CONDITION: ~full_rank | classical.breaks_subspace_condition(start, end),
        Status.CONVERGED: is_stationary & quadratic & ~end.is_degenerate,
    }
    return overruled(jnp.int32(Status.NOT_ATTAINED), verdicts)


def _constant(arguments: Arguments, stopping: Stopping, _: None) -> BrascampLiebConstant:
    """The constant is exp(`exponent` · supremum), where that is ½ over ℝⁿ and 1 over ℂⁿ."""
    weights, exponent = arguments["weights"], arguments["exponent"]
    maps = [arguments[f"maps[{j}]"] for j in range(len(weights))]
    data, units, offset, full_rank = classical.standardised(maps, weights)
    n, start = len(units), jax.lax.stop_gradient(data)
    rows = jnp.array([len(b) for b in maps], weights.dtype)
    scales = jnp.abs(jnp.sum(weights * rows) - n) <= classical.rounding_error(units)
    end = classical.maximise(start, jnp.where(scales & full_rank, stopping.step_limit, 0))
    status = _status(start, end, scales, full_rank)
    attained = status == int(Status.CONVERGED)
    finite = attained | (status == int(Status.NOT_ATTAINED))

    root = maximiser(data, select(finite, end.root, eye(units)), end.whitened, attained)
    # Near a singular X, rounding could lift the promised lower bound above the supremum.
    margin = jnp.where(attained, 0, 4 * epsilon(root) * end.condition)
    log_constant = jnp.where(
        finite, exponent * (offset + data.transformed(root)[1] - margin), jnp.inf
    )
    factor = matmul(units, root)
    covariance = jnp.where(finite, n * hermitian(gram(factor)) / squared_norm(factor), jnp.nan)
    constant = jnp.where(finite, jnp.exp(jnp.where(finite, log_constant, 0)), jnp.inf)
    return BrascampLiebConstant(constant, log_constant, covariance, status, end.residual, end.steps)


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
    plan = Plan(_constant, Workload.of_matrices([n]))
    return engine.run(plan, arguments, Stopping.read(dtype, None, max_steps))
