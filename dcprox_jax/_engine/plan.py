"""How a public function is run."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

from dcprox_jax._runtime.compile import Workload

from .results import Status

VERDICTS = Status.CONVERGED, Status.INVALID_INPUT, Status.INFEASIBLE, Status.UNBOUNDED


class Plan(NamedTuple):
    """The function that solves one instance, and what the engine needs to know of it.

    Attributes:
        function: `function(arguments, stopping, stage, **static)` solves one valid instance, and
            returns a dataclass, usually with a `status`.
        workload: the size and cost of one instance.
        stages: the values of `stage` to try in turn, such as a quick method and then a thorough
            one that includes it. A later one is compiled only when an instance needs it. Inside a
            JAX transformation no status can be read, so only the last is used.
        verdicts: the statuses that no later stage would change.
    """

    function: Callable[..., Any]
    workload: Workload
    stages: Sequence[Hashable] = (None,)
    verdicts: Sequence[Status] = VERDICTS

    def repeated(self, *, at_once: int, in_turn: int, antennas: int) -> "Plan":
        """For an instance that solves this many problems side by side, and this many times.

        Each gives covariances of `antennas` rows, which may be far larger than its variables.
        """
        one = self.workload
        both = one._replace(
            entries=at_once * one.entries,
            cost=in_turn * one.cost,
            has_passes=in_turn > 1,
            covariance_entries=at_once * antennas**2,
        )
        return self._replace(workload=both)
