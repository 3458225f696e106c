"""DCProx (Yao and Jiang, 2023) and its two inner solvers, as options for `solve`."""

import dataclasses
import numbers
from typing import Any

import jax.numpy as jnp
from jax import Array

from dcprox_jax._linalg import gram, select

from ..interior.method import centre_near
from ..interior.starts import start_at
from ..method import (
    PROBE_DISTANCE,
    Candidate,
    CentralPoint,
    ConicMethod,
    ConicTask,
    End,
    History,
    Method,
    Progress,
    Task,
)
from ..standard.sets import Point
from .dca import Probes, Settings, dca
from .limits import split_limits
from .pdhg import FULL_RUN
from .splitting import split


@dataclasses.dataclass(frozen=True, kw_only=True)
class _PDHG:
    accuracy: float = 0.3
    max_steps: int = FULL_RUN

    def __post_init__(self) -> None:
        if not (isinstance(self.accuracy, numbers.Real) and 0 <= self.accuracy <= 1):
            raise ValueError(f"accuracy must be a number from 0 to 1, got {self.accuracy!r}")
        if not (isinstance(self.max_steps, numbers.Integral) and self.max_steps >= 1):
            raise ValueError(f"max_steps must be a positive integer, got {self.max_steps!r}")


class BregmanPDHG(_PDHG):
    """PDHG whose primal distance is the Bregman distance of the convex log-determinants.

    Args:
        accuracy: the inner tolerance, as a share of the outer residual.
        max_steps: the limit on inner steps in one DCA step.
    """


class EuclideanPDHG(_PDHG):
    """PDHG with Euclidean distances. The arguments are those of `BregmanPDHG`."""


@dataclasses.dataclass(frozen=True)
class DCProx(Method, ConicMethod):
    """The difference-of-convex algorithm, with each subproblem solved by PDHG.

    Each step replaces h in g − h by its tangent and minimises the result, so the value never rises.
    See Yao and Jiang (2023), arXiv:2306.02001. The default method of `solve` is faster.

    Args:
        inner: `BregmanPDHG()` or `EuclideanPDHG()`.

    >>> import dcprox_jax as dc
    >>> problem = dc.PrivateBroadcast([[1.0]], [[3.0]], cap=[[4.0]], lam=2.0)
    >>> print(f"{dc.solve(problem, dc.DCProx(), init=[[4.0]]).x[0, 0]:.4f}")
    1.0000
    """

    inner: BregmanPDHG | EuclideanPDHG = dataclasses.field(default_factory=BregmanPDHG)

    def __post_init__(self) -> None:
        if not isinstance(self.inner, _PDHG):
            raise TypeError(f"inner must be BregmanPDHG() or EuclideanPDHG(), got {self.inner!r}")

    def _minimise(
        self, task: Task, init: Point | None, starts: Array, progress: Progress
    ) -> tuple[Candidate, Progress]:
        def start(index: Any) -> Point:
            point = task.problem._start(task.form, index)
            return point if init is None else select(index == 0, init, point)

        model = split(task.form, start(starts), isinstance(self.inner, BregmanPDHG))
        settings = Settings(
            stopping=task.stopping,
            accuracy=self.inner.accuracy,
            max_inner_steps=self.inner.max_steps,
            entry=lambda progress, candidate: progress.entry(task, candidate.point),
        )
        if not task.problem._may_have_saddles:
            return dca(model, settings, start, starts, progress)
        probes = Probes(task.problem._probes(), lambda point, k: task.perturb(point, start(k)))
        return dca(model, settings, start, starts, progress, probes)

    def _minimise_conic(
        self, task: ConicTask, init: Array | None, starts: Array, progress: Progress
    ) -> tuple[CentralPoint, CentralPoint, Progress]:
        geometry, tol = task.geometry, task.tol

        def start(index: Array) -> Array:
            return start_at(geometry, index, init)[0].factor

        def entry(_: Progress, found: Candidate) -> History:
            return History(found.value + geometry.form.offset, found.residual, -jnp.inf * tol)

        model = split_limits(geometry, isinstance(self.inner, BregmanPDHG))
        settings = Settings(task.stopping, self.inner.accuracy, self.inner.max_steps, entry)
        count = jnp.int32(~geometry.form.is_convex_program)
        probes = Probes(count, lambda factor, k: factor + PROBE_DISTANCE * start(k))
        found, progress = dca(model, settings, start, starts, progress, probes)
        # A nearby point on the central path gives the multipliers, the bound and the derivatives.
        centre = centre_near(geometry, gram(found.point), tol, starts > 0)
        is_least = found.value <= centre.value + tol**0.5 * found.objective_scale
        answer = centre._replace(
            frame=centre.frame._replace(factor=found.point),
            value=found.value,
            residual=found.residual,
            scale=found.objective_scale,
            end=End.first_of(CONVERGED=is_least, STALLED=~is_least),
        )
        return answer, centre, progress
