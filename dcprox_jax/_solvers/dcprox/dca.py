"""The DCA loop: linearise h, solve the convex subproblem by PDHG, and repeat."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from ..._linalg import select
from ..method import History, Outcome, Progress
from .pdhg import Iterate, pdhg
from .saddle import Linearisation, Model

State = TypeVar("State")

_IDLE_LIMIT = 25  # steps in a row that improve neither the value nor the residual


class Settings(NamedTuple):
    tol: Array
    max_steps: int
    accuracy: float  # the inner tolerance, as a share of the outer residual
    max_inner_steps: int
    entry: Callable[[Progress, Outcome], History | None]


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


def _only_if(condition: Array, step: Callable[[State], State], state: State) -> State:
    """Unlike `lax.cond`, this skips the step under `vmap` too, once no instance needs it."""
    once = jax.lax.while_loop(
        lambda pair: pair[0], lambda pair: (jnp.bool_(False), step(pair[1])), (condition, state)
    )
    return once[1]


def _descend(
    model: Model, settings: Settings, start: Any, progress: Progress, wanted: Array
) -> tuple[Outcome, Progress]:
    def running(state: _State) -> Array:
        in_budget = (state.progress.steps < settings.max_steps) & (state.idle < _IDLE_LIMIT)
        return wanted & (state.local.residual > settings.tol) & in_budget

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
        lambda state, _: (_only_if(running(state), step, state), None),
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
) -> tuple[Outcome, Progress]:
    """The best outcome from `start(0)`, …, `start(starts − 1)`."""
    Search = tuple[Array, Outcome, Progress]

    def running(search: Search) -> Array:
        tried, _, progress = search
        return (tried < starts) & (progress.steps < settings.max_steps)

    def attempt(search: Search) -> Search:
        tried, best, progress = search
        found, progress = _descend(model, settings, start(tried), progress, running(search))
        return tried + 1, best.or_better(found, settings.tol), progress

    first = jnp.int32(0)
    nothing = Outcome.unseen(start(first), settings.tol)
    return jax.lax.while_loop(running, attempt, (first, nothing, progress))[1:]
