"""The DCA loop: linearise h, solve the convex subproblem by PDHG, and repeat."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._linalg import select
from ..._runtime import loop
from ..method import History, Incumbent, Outcome, Progress
from .pdhg import Iterate, pdhg
from .saddle import Linearisation, Model

_IDLE_LIMIT = 25  # steps in a row that improve neither the value nor the residual
_BACK_FROM_PROBE = 1e-6  # the residual at which a probe that found nothing lower has come back


class Settings(NamedTuple):
    tol: Array
    max_steps: int
    accuracy: float  # the inner tolerance, as a share of the outer residual
    max_inner_steps: int
    entry: Callable[[Progress, Outcome], History | None]


class Probes(NamedTuple):
    """See `Incumbent`."""

    number: Array
    start: Callable[[Any, Array], Any]  # beside a point, for the probe with this number


class _State(NamedTuple):
    point: Any
    local: Linearisation
    iterate: Iterate
    accuracy: Array
    best_residual: Array
    idle: Array
    progress: Progress

    @property
    def outcome(self) -> Outcome:
        return Outcome(
            self.point, self.local.value, self.local.residual, self.local.objective_scale
        )


def _descend(
    model: Model,
    settings: Settings,
    start: Any,
    progress: Progress,
    wanted: Array,
    lower_value: Array,
) -> tuple[Outcome, Progress]:
    """A probe ends early, unless it falls below `lower_value`."""

    def running(state: _State) -> Array:
        in_budget = (state.progress.steps < settings.max_steps) & (state.idle < _IDLE_LIMIT)
        is_back = (state.local.value > lower_value) & (state.local.residual <= _BACK_FROM_PROBE)
        is_open = (state.local.residual > settings.tol) & (state.local.value > -jnp.inf)
        return wanted & is_open & ~is_back & in_budget

    def step(old: _State) -> _State:
        saddle = model.subproblem(old.local.tangent, old.iterate.primal)
        limit = jnp.where(running(old), settings.max_inner_steps, 0)
        iterate, projected, steps = pdhg(saddle, old.iterate, old.accuracy * old.local.error, limit)
        point = model.recover(iterate.primal, projected)
        local = model.linearise(point, iterate.dual)
        # An exact step always descends. If this one did not, solve the same subproblem further.
        gained, rounding_error = (
            old.local.value - local.value,
            old.local.rounding_error + local.rounding_error,
        )
        descended = (gained >= -rounding_error) | (not model.is_feasible)
        descended &= jnp.isfinite(local.residual + local.value)
        descended |= jnp.isneginf(local.value)
        improved = descended & (
            (jnp.abs(gained) > rounding_error) | (local.residual < old.best_residual)
        )
        accuracy = jnp.where(descended, 1.5 * old.accuracy, old.accuracy / 4)
        new = _State(
            *select(descended, (point, local), (old.point, old.local)),
            iterate,
            jnp.minimum(accuracy, settings.accuracy),
            jnp.where(improved, local.residual, old.best_residual),
            jnp.where(improved, 0, old.idle + 1),
            old.progress,
        )
        entry = settings.entry(old.progress, new.outcome)
        return new._replace(progress=old.progress.advance(steps, entry))

    primal, dual = model.begin(start)
    local, one = model.linearise(start, dual), jnp.ones_like(settings.tol)
    iterate = Iterate(primal, dual, one, one)
    state = _State(
        start, local, iterate, settings.accuracy * one, local.residual, jnp.int32(0), progress
    )
    state, _ = jax.lax.scan(
        lambda state, _: (loop.only_if(running(state), step, state), None),
        state,
        length=settings.max_steps,
    )
    return state.outcome, state.progress


def dca(
    model: Model,
    settings: Settings,
    start: Callable[[Array], Any],
    starts: Array,
    progress: Progress,
    probes: Probes | None = None,
) -> tuple[Outcome, Progress]:
    """The best outcome from `start(0)`, …, `start(starts − 1)`."""
    tol, count = settings.tol, jnp.int32(0) if probes is None else probes.number

    def running(search: tuple[Incumbent, Progress]) -> Array:
        incumbent, progress = search
        is_open = (incumbent.tried < starts) | incumbent.probes_next(tol)
        return is_open & (incumbent.best.value > -jnp.inf) & (progress.steps < settings.max_steps)

    def attempt(search: tuple[Incumbent, Progress]) -> tuple[Incumbent, Progress]:
        (best, tried, untested), progress = incumbent, _ = search
        is_probe, point = incumbent.probes_next(tol), start(tried)
        if probes is not None:
            point = select(is_probe, probes.start(best.point, untested), point)
        lower = jnp.where(is_probe & ~jnp.isnan(best.residual), incumbent.lower_value(tol), jnp.inf)
        found, progress = _descend(model, settings, point, progress, running(search), lower)
        incumbent = incumbent.after(found, tol, count, progress.steps >= settings.max_steps)
        is_pole = jnp.isneginf(found.value)
        return incumbent._replace(best=select(is_pole, found, incumbent.best)), progress

    first = jnp.int32(0)
    nothing = Incumbent(Outcome.unseen(start(first), tol), first, first)
    incumbent, progress = jax.lax.while_loop(running, attempt, (nothing, progress))
    if probes is None:
        return incumbent.best, progress
    best = incumbent.verdict(tol)
    return best, progress.record(settings.entry(progress, best))
