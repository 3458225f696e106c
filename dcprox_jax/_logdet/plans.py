"""Which methods a log-determinant problem gets, in which order, and what they cost."""

from collections.abc import Callable, Sequence
from typing import Any

from dcprox_jax._engine.plan import Plan
from dcprox_jax._runtime.compile import Workload

from .factored.default import Default, can_rescue
from .interior.method import MAX_DERIVATIVES, MAX_UNKNOWNS, InteriorPoint, is_affordable
from .problem import ConicShape, Problem

# Beyond this size Newton's method on the factors is much the faster, where it applies.
_MOST_UNKNOWNS_BY_CHOICE = 320


# The time for each matrix entry, as a multiple of the private-message sweeps'.
_NEWTON_COST, _INTERIOR_POINT_COST, _DCPROX_COST = 8, 8, 64
# A dense Newton system takes about as much memory as variables with this share of its entries.
_DENSE_ENTRIES_PER_ENTRY, _FEWEST_ENTRIES = 32, 16


def factored_plan(
    function: Callable[..., Any],
    sizes: Sequence[int],
    *,
    sweep_cost: int | None = None,
    rescues: bool = True,
    restarts: bool = False,
    probes: bool = False,
) -> Plan:
    """For the default method in standard form. The first stage makes a single attempt.

    Args:
        sizes: the sides of the variables.
        sweep_cost: that of the problem's own fixed-point iteration, if it has one.
        rescues: whether the interior-point method may follow Newton's. It never follows sweeps.
        restarts: whether a single attempt is known not to be enough.
        probes: whether a stationary point may be a saddle.
    """
    single, several = Default(restarts=False, rescues=False), Default(rescues=False, probes=probes)
    stages = [several if restarts else single]
    if sweep_cost is None and rescues:
        stages.append(Default(probes=probes))
    elif sweep_cost is not None and not restarts:
        stages.append(several)
    return Plan(function, Workload.of_matrices(sizes, sweep_cost or _NEWTON_COST), stages)


def standard_plan(
    function: Callable[..., Any], problem: Problem, method: Any = None, restarts: bool = False
) -> Plan:
    """For a problem in standard form. `method` is None for the default."""
    if method is not None:
        return Plan(function, Workload.of_matrices(problem._sizes(), _DCPROX_COST), (method,))
    return factored_plan(
        function,
        problem._sizes(),
        sweep_cost=problem._sweep_cost if problem._has_fixed_point else None,
        rescues=can_rescue(problem),
        restarts=restarts,
        probes=problem._may_have_saddles,
    )


def conic_plan(
    function: Callable[..., Any], size: int, shape: ConicShape, method: Any = None
) -> Plan:
    """For a problem in conic form, whose largest variable has the side `size`."""
    dense = shape.unknowns * (shape.unknowns + shape.term_entries) // _DENSE_ENTRIES_PER_ENTRY
    entries = max(shape.unknowns, dense, _FEWEST_ENTRIES)
    workload = Workload(max(size, shape.unknowns // 4), entries, _INTERIOR_POINT_COST)
    return Plan(function, workload, (InteriorPoint() if method is None else method,))


def conic_shape(problem: Problem, method: Any) -> ConicShape | None:
    """The shape of a problem that is to be solved in conic form. Raises if it cannot be."""
    shape = problem._shape()
    if shape is None:
        return None
    if shape.has_standard_form:
        is_small = shape.unknowns <= _MOST_UNKNOWNS_BY_CHOICE and is_affordable(shape)
        return shape if is_small and method is None else None
    if not is_affordable(shape):
        raise ValueError(
            f"this program is too large: it has {shape.unknowns:,} unknowns, counting limits and "
            f"slacks, and {shape.term_entries:,} entries in its log-determinants. With a Limit, a "
            "bare Variable, or a variable under two constraints, the size limit is "
            f"{MAX_UNKNOWNS:,} unknowns, and {MAX_DERIVATIVES:,} for the product of the two. "
            "There is none if each variable is under exactly one cap or budget"
        )
    if method is not None and not shape.has_linear_limits:
        raise ValueError(
            "DCProx handles only linear limits, and a Limit here holds a LogDet term: leave out "
            "the method to use the default"
        )
    return shape
