"""DCProx (Yao and Jiang, 2023) and its two inner solvers, as options for `solve`."""

import dataclasses
import numbers
from typing import Any

from jax import Array

from ..._form.sets import Point
from ..._linalg import select
from ..method import Method, Outcome, Progress, Task
from .dca import Settings, dca
from .splitting import split


@dataclasses.dataclass(frozen=True, kw_only=True)
class _PDHG:
    accuracy: float = 0.2
    max_steps: int = 50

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
class DCProx(Method):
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
    ) -> tuple[Outcome, Progress]:
        def start(index: Any) -> Point:
            point = task.problem._start(task.form, index)
            return point if init is None else select(index == 0, init, point)

        model = split(task.form, start(starts), isinstance(self.inner, BregmanPDHG))
        settings = Settings(
            task.tol,
            task.max_steps,
            self.inner.accuracy,
            self.inner.max_steps,
            lambda progress, outcome: progress.entry(task, outcome.point),
        )
        return dca(model, settings, start, starts, progress)
