"""What all results share: the status and optimality codes, printing, and indexing."""

import enum
import math
from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._linalg import adjoint, epsilon
from dcprox_jax._runtime.tracing import is_traced


class Status(enum.IntEnum):
    """Why a computation stopped. The numbers never change, so files may store them."""

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    BREAKDOWN = 3
    INVALID_INPUT = 4
    SCALING_CONDITION = 5
    SUBSPACE_CONDITION = 6
    NOT_ATTAINED = 7
    INFEASIBLE = 8
    UNBOUNDED = 9
    NO_FEASIBLE_POINT = 10
    NOT_FINITE = 11
    OUT_OF_BOXES = 12
    POOL_FULL = 13

    @property
    def message(self) -> str:
        return _STATUS_MESSAGES[self]


_STATUS_MESSAGES = {
    Status.CONVERGED: "converged",
    Status.MAX_STEPS: "ran out of steps: raise max_steps, or continue with init=",
    Status.STALLED: "stalled above the tolerance, at the limit of precision: raise tol, or use "
    "float64",
    Status.BREAKDOWN: "numerical breakdown: rescale the data so that gains do not overflow, or use "
    "float64",
    Status.INVALID_INPUT: "invalid input: solve this instance alone to see which argument is wrong",
    Status.SCALING_CONDITION: "infinite: the scaling condition fails; rescale the weights so that "
    "the sum of weight × rows equals the number of columns",
    Status.SUBSPACE_CONDITION: "infinite: a subspace condition fails; give more weight to the maps "
    "that see that subspace",
    Status.NOT_ATTAINED: "no maximiser was found, so the number is only a lower bound: the "
    "supremum may be infinite or not attained; raise max_steps",
    Status.INFEASIBLE: "infeasible: no point meets every constraint; relax a limit",
    Status.UNBOUNDED: "unbounded: the objective improves without end; add a limit that stops it",
    Status.NO_FEASIBLE_POINT: "no feasible point was found, though there may be one, as a limit is "
    "not convex: relax a limit, try more starts, or give a feasible init",
    Status.NOT_FINITE: "g, h, the gradient of h, prox or project is not finite at or near init: "
    "start where they are, or make them so",
    Status.OUT_OF_BOXES: "the search ran out of boxes before upper_bound met rate: pass a larger "
    "budget, as in prove=10**8, or raise tol",
    Status.POOL_FULL: "the search ran out of room for boxes before upper_bound met rate: raise "
    "tol, or solve this instance alone",
}


class Optimality(enum.IntEnum):
    """What is known of a point, from least to most."""

    UNKNOWN = 0
    LOCAL = 1
    KKT = 2
    PROVEN = 3

    @property
    def message(self) -> str:
        return _OPTIMALITY_MESSAGES[self]


_OPTIMALITY_MESSAGES = {
    Optimality.UNKNOWN: "not shown to be optimal",
    Optimality.LOCAL: "a stationary point, not known to be the global optimum",
    Optimality.KKT: "a KKT point where one optimum is expected; no bound proves it",
    Optimality.PROVEN: "a global optimum, proven by its bound",
}


def status_of(converged: Array, out_of_steps: Array, finite: Array) -> Array:
    unconverged = jnp.where(out_of_steps, np.int32(Status.MAX_STEPS), np.int32(Status.STALLED))
    sound = jnp.where(converged, np.int32(Status.CONVERGED), unconverged)
    return jnp.where(finite, sound, np.int32(Status.BREAKDOWN))


def overruled(status: Array, verdicts: Mapping[Status, Array]) -> Array:
    """The first status in `verdicts` whose condition holds, or else `status`."""
    for verdict, holds in reversed(list(verdicts.items())):
        status = jnp.where(holds, np.int32(verdict), status)
    return status


def grade(
    gap: Array, scale: Array, tol: Array, stationary: Array, has_one_minimum: Array | bool
) -> Array:
    """An `Optimality` code for a feasible point whose value is within `gap` of a bound.

    `scale` is the change of value that counts as large. A gap of ε^0.4 times that, where ε is the
    rounding unit, counts as a proof even if `tol` is smaller.
    """
    proven = jnp.isfinite(gap) & (gap <= jnp.maximum(tol, epsilon(gap) ** 0.4) * scale)
    unproven = jnp.where(has_one_minimum, np.int32(Optimality.KKT), np.int32(Optimality.LOCAL))
    unproven = jnp.where(stationary, unproven, np.int32(Optimality.UNKNOWN))
    return jnp.where(proven, np.int32(Optimality.PROVEN), unproven)


def _messages(kind: type[Status] | type[Optimality], codes: Array) -> Any:
    table = np.array([kind(code).message for code in range(len(kind))], dtype=object)
    return table[np.asarray(codes)]


def _is_concrete(leaf: Any) -> bool:
    return hasattr(leaf, "item") and not isinstance(leaf, jax.core.Tracer)


def _describe(name: str, field: Any) -> str:
    def describe_leaf(leaf: Any) -> str:
        if not hasattr(leaf, "shape"):
            return repr(leaf)
        if not _is_concrete(leaf) or leaf.ndim > 0:
            return f"{leaf.dtype}{list(leaf.shape)}"
        return f"{leaf.item():.3g}" if name in ("residual", "violation") else f"{leaf.item():.10g}"

    if not _is_concrete(field):
        return str(jax.tree.map(describe_leaf, field)).replace("'", "")
    if name in ("status", "optimality") and np.issubdtype(field.dtype, np.integer):
        kind = Status if name == "status" else Optimality
        if field.ndim == 0:
            return f"{kind(int(field)).name} ({kind(int(field)).message})"
        counts = zip(*np.unique(np.asarray(field), return_counts=True), strict=True)
        return ", ".join(f"{count} {kind(code).name}" for code, count in counts) or "empty"
    return str(field) if field.dtype == bool and field.ndim == 0 else describe_leaf(field)


class Report:
    """A dataclass that prints one short line for each field, and is indexed by its batch axes."""

    __dataclass_fields__: Any

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    def __getitem__(self, index: Any) -> Self:
        """The instances that `index` selects, as in `result[3]` or `result[~result.converged]`."""
        shape, total = self._batch_shape, math.prod(self._batch_shape)
        if not shape:
            raise TypeError(f"this {type(self).__name__} is one instance, so it has no batch axes")
        # Indexing the instances' numbers keeps an index such as `...` off the fields' own axes.
        rows = (jnp if is_traced(index) else np).arange(total).reshape(shape)[index]
        return jax.tree.map(lambda a: a.reshape(total, *a.shape[len(shape) :])[rows], self)

    def __repr__(self) -> str:
        fields = {name: getattr(self, name) for name in self.__dataclass_fields__ if name[0] != "_"}
        lines = [f"  {name}: {_describe(name, f)}" for name, f in fields.items() if f is not None]
        return "\n".join([f"{type(self).__name__}(", *lines, ")"])


class Result(Report):
    """A report with a status."""

    status: Array

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return self.status.shape

    @property
    def converged(self) -> Array:
        return self.status == int(Status.CONVERGED)

    @property
    def message(self) -> Any:
        """Why it stopped and what to do about it: a string, or an array of them for a batch."""
        return _messages(Status, self.status)


def unless_broken(status: Array, rates: Array) -> Array:
    """`status`, or `BREAKDOWN` if a rate is not finite. For valid arguments that means overflow."""
    return jnp.where(jnp.all(jnp.isfinite(rates)), status, int(Status.BREAKDOWN))


class Precoded(Result):
    """A result with precoders."""

    precoders: Array

    @property
    def covariances(self) -> Array:
        """VVᴴ for each precoder V."""
        return jnp.matmul(self.precoders, adjoint(self.precoders), precision="highest")
