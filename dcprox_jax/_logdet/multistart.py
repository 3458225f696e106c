"""The loop over starts, which every method uses: descend from each in turn, and keep the best end.

A stationary point may be a saddle. A "probe" tests that by descending again from a small random
perturbation of the point, from where any negative curvature leads to a lower value. A point counts
as converged only once its probes have found nothing lower.

A "descent" is one run of a local method, and its "end" is the point at which it stops. A point is
stationary when its `residual`, the error in the KKT conditions, is at most `tol`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dcprox_jax._inputs.stopping import Stopping
from dcprox_jax._linalg import select
from dcprox_jax._runtime import loop
from dcprox_jax._runtime.sharding import varying_alike

from .method import Candidate, Progress

_LEAST_IMPROVEMENT = 10  # tolerances by which a value must fall to count as another minimum


class Search(NamedTuple):
    """The state between two descents."""

    best: Any  # a `Candidate`, or without probes a `CentralPoint`; see `method.py`
    tried: Array  # starts, not counting probes
    probes_left: Any  # that `best` has yet to pass; None if there are to be no probes
    progress: Progress  # the counts of steps, over all descents

    def needs_probe(self, tol: Array) -> Any:
        """Whether `best` is stationary, and has probes left to pass."""
        if self.probes_left is None:
            return False
        return (self.probes_left > 0) & ~(self.best.residual > tol)

    def improvement_threshold(self, tol: Array) -> Array:
        """Below this a value belongs to another minimum."""
        scale = jnp.nan_to_num(self.best.objective_scale, posinf=0)
        return self.best.value - _LEAST_IMPROVEMENT * tol * scale


class MultiStart(NamedTuple):
    """What a method supplies to the loop.

    Attributes:
        descend: `descend(search, wanted)` runs the next start, or a probe if `search.needs_probe`,
            and returns its end and the progress. Under `vmap`, finished instances still execute it.
            For them `wanted` is false, and it must take no step.
        wants_start: whether another start is due.
        probes: how many a stationary point must pass. None compiles no such test.
        is_final: whether an end settles the problem, as a proof that it is unbounded does.
    """

    descend: Callable[[Search, Array], tuple[Any, Progress]]
    wants_start: Callable[[Search], Array]
    stopping: Stopping
    probes: Array | None = None
    is_final: Callable[[Any], Array] | None = None

    def run(self, best: Any, progress: Progress, **tiling: int) -> tuple[Any, Progress]:
        """Improve on `best`, and return the best end with the counts of steps.

        Given `tiling`, the `entries` and `cpu_tile` of `loop.iterate`, `vmap` skips finished rows.
        """
        start = Search(best, tried=jnp.int32(0), probes_left=self.probes, progress=progress)
        if tiling:
            end = loop.iterate(self, start, **tiling)
        else:
            end = jax.lax.while_loop(lambda s: ~self.terminate(s), self.step, varying_alike(start))
        if self.probes is None:
            return end.best, end.progress
        # A point that has probes left must not be reported as converged.
        least = jnp.where(end.probes_left > 0, 2 * self.stopping.tol, 0)
        return end.best._replace(residual=jnp.maximum(end.best.residual, least)), end.progress

    def step(self, old: Search) -> Search:
        found, progress = self.descend(old, ~self.terminate(old))
        if self.probes is None:
            new = Search(
                old.best.or_better(found, self.stopping.tol), old.tried + 1, None, progress
            )
        else:
            new = self._with_probes(old, found, progress, self.probes)
        if self.is_final is None:
            return new
        return new._replace(best=select(self.is_final(found), found, new.best))

    def terminate(self, search: Search) -> Array:
        has_work = self.wants_start(search) | search.needs_probe(self.stopping.tol)
        if self.is_final is not None:
            has_work &= ~self.is_final(search.best)
        return ~has_work | (search.progress.steps >= self.stopping.step_limit)

    def _with_probes(
        self, old: Search, found: Candidate, progress: Progress, probes: Array
    ) -> Search:
        """The state after a descent has ended at `found`. A new best point has all its probes left.

        A descent whose steps ran out passes no probe, and does not displace a point that has passed
        all of its own.
        """
        tol = self.stopping.tol
        is_probe, is_solved = old.needs_probe(tol), old.best.residual <= tol
        is_cut_short = (progress.steps >= self.stopping.step_limit) & ~(found.residual <= tol)
        is_lower = found.value < old.improvement_threshold(tol)
        is_lower &= ~(is_cut_short & (old.probes_left == 0))
        kept = select(is_lower, found, old.best)
        best = select(is_solved & (probes > 0), kept, old.best.or_better(found, tol))
        # `is_new` resets the count of probes. Otherwise a probe that was completed has been passed.
        is_new = jnp.where(is_solved, is_lower, ~is_probe | ~jnp.isnan(best.residual))
        probes_left = jnp.where(is_new, probes, old.probes_left - (is_probe & ~is_cut_short))
        return Search(best, old.tried + ~is_probe, probes_left.astype(jnp.int32), progress)
