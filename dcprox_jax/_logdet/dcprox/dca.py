"""The difference-of-convex algorithm (DCA), the outer loop of DCProx (Yao and Jiang, 2023).

To minimise g − h, with g and h convex, each step replaces h by its tangent at the iterate x:

    x₊ = argmin over feasible u of g(u) − ⟨∇h(x), u⟩.

PDHG (`pdhg.py`) solves that convex subproblem, to a tolerance that is a share of the residual at x.

The KKT residual and the scaling of a subproblem cost more than a step, so a block of steps shares
them. Inside a block the residual is taken to fall in proportion to the length of a step.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dcprox_jax._inputs.stopping import Stopping
from dcprox_jax._linalg import select
from dcprox_jax._runtime import loop

from ..method import Candidate, History, Progress
from ..multistart import MultiStart, Search
from .pdhg import FULL_RUN, Pair, WarmStart, pdhg
from .saddle import Linearisation, Mirrored, Model, Saddle

_STALL_LIMIT = 25  # steps in a row that improve neither the value nor the residual
_PROBE_RESIDUAL = 1e-6  # at which a probe that has found nothing lower may stop
# A block ends after this many steps, or once the residual seems to have fallen by this factor.
_LONGEST_BLOCK, _FALL_IN_A_BLOCK = 16, 30
_FAR = 0.1  # above this residual the iterate soon outgrows its scaling, so a block is one step
_LOOSEN_IF_DESCENDED, _TIGHTEN_IF_NOT = 1.5, 4  # factors for the inner tolerance


class Settings(NamedTuple):
    stopping: Stopping
    accuracy: float  # the inner tolerance, as a share of the outer residual
    max_inner_steps: int
    entry: Callable[[Progress, Candidate], History | None]  # what the history says of an iterate


class Probes(NamedTuple):
    """The restarts that test whether a stationary point is a saddle; see `multistart.py`."""

    number: Array
    start: Callable[[Any, Array], Any]  # (a point, the probe's number) ↦ a perturbation of it


class _State(NamedTuple):
    point: Any
    local: Linearisation  # at `point`
    warm: WarmStart
    accuracy: Array  # at most that of `Settings`
    least_residual: Array
    stalled_steps: Array
    progress: Progress

    @property
    def candidate(self) -> Candidate:
        local = self.local
        return Candidate(self.point, local.value, local.residual, local.objective_scale)


class _Descent(NamedTuple):
    """DCA from one start. Its `step` is a block of DCA steps."""

    model: Model
    settings: Settings
    wanted: Array  # under `vmap`, false for an instance that has finished
    threshold: Array  # a probe ends early unless its value falls below this; else infinite

    def run(self, start: Any, progress: Progress) -> tuple[Candidate, Progress]:
        first, length = self.init(start, progress), self.settings.stopping.max_steps
        end = loop.scan_while(lambda state: ~self.terminate(state), self.step, first, length)
        return end.candidate, end.progress

    def init(self, start: Any, progress: Progress) -> _State:
        u, v = self.model.begin(start)
        local, one = self.model.linearise(start, v), jnp.ones_like(self.settings.stopping.tol)
        pair = Pair(Mirrored(u, u), Mirrored(v, v))  # each block sets the true mirror images
        return _State(
            point=start,
            local=local,
            warm=WarmStart(end=pair, start=pair, momentum=0 * one, step_size=one, balance=one),
            accuracy=self.settings.accuracy * one,
            least_residual=local.residual,
            stalled_steps=jnp.int32(0),
            progress=progress,
        )

    def step(self, old: _State) -> _State:
        """One DCA step or more, with one scaling. The residual is exact before and after."""
        saddle = self.model.subproblem(old.local, old.warm.end.primal.point)
        new = old._replace(warm=old.warm.rescaled(saddle))
        if self.model.value_and_tangent is None:
            new = self._dca_step(saddle, new, ~self.terminate(new))
        else:
            new = self._block(saddle, new)
        rounding_error = old.local.rounding_error + new.local.rounding_error
        improved = jnp.abs(old.local.value - new.local.value) > rounding_error
        improved |= new.local.residual < old.least_residual
        return new._replace(
            least_residual=jnp.where(improved, new.local.residual, old.least_residual),
            stalled_steps=jnp.where(improved, 0, new.stalled_steps),
        )

    def terminate(self, state: _State) -> Array:
        settings, local = self.settings, state.local
        # Under a low limit on inner steps, one subproblem is spread over many DCA steps.
        stall_limit = _STALL_LIMIT * math.ceil(FULL_RUN / settings.max_inner_steps)
        gives_up = (state.progress.steps >= settings.stopping.step_limit) | (
            state.stalled_steps >= stall_limit
        )
        passed_probe = (local.value > self.threshold) & (local.residual <= _PROBE_RESIDUAL)
        is_unsolved = (local.residual > settings.stopping.tol) & (local.value > -jnp.inf)
        return ~(self.wanted & is_unsolved) | passed_probe | gives_up

    def _block(self, saddle: Saddle, old: _State) -> _State:
        """DCA steps that only estimate the residual, and then its exact value."""
        is_steady = (old.local.residual < _FAR) & (old.stalled_steps == 0)
        until = old.progress.steps + jnp.where(is_steady, _LONGEST_BLOCK, 1)

        def continues(state: _State) -> Array:
            has_fallen = _FALL_IN_A_BLOCK * state.local.residual < old.local.residual
            return ~self.terminate(state) & ~has_fallen & (state.progress.steps < until)

        new = jax.lax.while_loop(
            continues, lambda state: self._dca_step(saddle, state, continues(state)), old
        )
        # The last step has found the tangent, so the compiler can drop the one computed here.
        local = self.model.linearise(new.point, new.warm.end.dual.point)
        local = local._replace(tangent=new.local.tangent)
        is_kept = jnp.isfinite(local.residual) | jnp.isneginf(local.value)
        point, local = select(is_kept, (new.point, local), (old.point, old.local))
        # If the block is undone, its steps still count, but they have left the point where it was.
        since = jnp.where(is_kept, new.progress.steps, old.progress.steps)
        progress = new.progress.rewrite(since, self.settings.entry(old.progress, old.candidate))
        return new._replace(point=point, local=local, progress=progress)

    def _dca_step(self, saddle: Saddle, old: _State, wanted: Array) -> _State:
        """Solve one subproblem, and move to its solution unless that is worse."""
        model, settings = self.model, self.settings
        limit = jnp.where(wanted, settings.max_inner_steps, 0)
        inner, warm = pdhg(
            saddle, old.local.tangent, old.warm, old.accuracy * old.local.error, limit
        )
        found = inner.iterate
        point = model.recover(found.pair.primal.point, found.primal_factors, found.dual_factors)
        if model.value_and_tangent is None:
            local = model.linearise(point, found.pair.dual.point)
            descended = jnp.isfinite(local.residual + local.value)
        else:
            value, rounding_error, tangent = model.value_and_tangent(point)
            rate = warm.distance / old.warm.distance
            rate = jnp.where(jnp.isfinite(rate), rate, 0)
            local = old.local._replace(
                value=value,
                rounding_error=rounding_error,
                tangent=tangent,
                residual=rate * old.local.residual,
                error=rate * old.local.error,
            )
            # An exact step always descends. If this one did not, solve the same subproblem further.
            descended = value <= old.local.value + (old.local.rounding_error + rounding_error)
        descended = (descended | jnp.isneginf(local.value)) & jnp.isfinite(found.error)
        accuracy = jnp.where(
            descended, _LOOSEN_IF_DESCENDED * old.accuracy, old.accuracy / _TIGHTEN_IF_NOT
        )
        new = old._replace(
            point=select(descended, point, old.point),
            local=select(descended, local, old.local),
            warm=warm._replace(momentum=jnp.where(descended, warm.momentum, 0)),
            accuracy=jnp.minimum(accuracy, settings.accuracy),
            stalled_steps=old.stalled_steps + 1,
        )
        entry = settings.entry(old.progress, new.candidate)
        return new._replace(progress=old.progress.advance(inner.steps, entry))


def dca(
    model: Model,
    settings: Settings,
    start: Callable[[Array], Any],
    starts: Array,
    progress: Progress,
    probes: Probes | None = None,
) -> tuple[Candidate, Progress]:
    """The best end of a descent from `start(0)`, …, `start(starts − 1)`."""
    tol = settings.stopping.tol

    def descend(search: Search, wanted: Array) -> tuple[Candidate, Progress]:
        point, threshold = start(search.tried), jnp.full_like(tol, jnp.inf)
        if probes is not None:
            is_probe = search.needs_probe(tol)
            point = select(is_probe, probes.start(search.best.point, search.probes_left), point)
            may_end_early = is_probe & ~jnp.isnan(search.best.residual)
            threshold = jnp.where(may_end_early, search.improvement_threshold(tol), threshold)
        return _Descent(model, settings, wanted, threshold).run(point, search.progress)

    best, progress = MultiStart(
        descend,
        wants_start=lambda search: search.tried < starts,
        stopping=settings.stopping,
        probes=None if probes is None else probes.number,
        is_final=lambda found: jnp.isneginf(found.value),  # the problem is unbounded
    ).run(Candidate.unevaluated(start(jnp.int32(0)), tol), progress)
    return best, progress if probes is None else progress.record(settings.entry(progress, best))
