"""The DCA loop: linearise h, solve the convex subproblem by PDHG, and repeat.

The KKT residual and the scaling of a subproblem cost more than a step, so a block of steps shares
them. Inside a block the residual is taken to fall in proportion to the length of a step.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._linalg import select
from ..._runtime import loop
from ..._runtime.sharding import varying_alike
from ..method import History, Incumbent, Outcome, Progress
from .pdhg import FULL_RUN, Iterate, Pair, pdhg
from .saddle import Linearisation, Mirrored, Model, Saddle

_IDLE_LIMIT = 25  # steps in a row that improve neither the value nor the residual
_BACK_FROM_PROBE = 1e-6  # the residual at which a probe that found nothing lower has come back
# A block ends after this many steps, or once the residual seems to have fallen by this factor.
_LONGEST_BLOCK, _FALL_IN_A_BLOCK = 16, 30
_FAR = 0.1  # above this residual the iterate soon outgrows its scaling, so a block is one step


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


def _step(model: Model, settings: Settings, saddle: Saddle, old: _State, wanted: Array) -> _State:
    limit = jnp.where(wanted, settings.max_inner_steps, 0)
    iterate, factors, error, steps = pdhg(
        saddle, old.local.tangent, old.iterate, old.accuracy * old.local.error, limit
    )
    point = model.recover(iterate.end.primal.point, *factors)
    if model.sketch is None:
        local = model.linearise(point, iterate.end.dual.point)
        descended = jnp.isfinite(local.residual + local.value)
    else:
        fall = iterate.distance / old.iterate.distance
        fall = jnp.where(jnp.isfinite(fall), fall, 0)
        estimates = fall * old.local.residual, old.local.objective_scale, fall * old.local.error
        local = Linearisation(*model.sketch(point), *estimates)
        # An exact step always descends. If this one did not, solve the same subproblem further.
        rounding_error = old.local.rounding_error + local.rounding_error
        descended = local.value <= old.local.value + rounding_error
    descended = (descended | jnp.isneginf(local.value)) & jnp.isfinite(error)
    accuracy = jnp.where(descended, 1.5 * old.accuracy, old.accuracy / 4)
    new = old._replace(
        point=select(descended, point, old.point),
        local=select(descended, local, old.local),
        iterate=iterate._replace(drift=jnp.where(descended, iterate.drift, 0)),
        accuracy=jnp.minimum(accuracy, settings.accuracy),
        idle=old.idle + 1,
    )
    entry = settings.entry(old.progress, new.outcome)
    return new._replace(progress=old.progress.advance(steps, entry))


def _block(
    model: Model, settings: Settings, old: _State, running: Callable[[_State], Array]
) -> _State:
    """One step or more. The residual is exact before and after."""
    saddle = model.subproblem(old.local, old.iterate.end.primal.point)
    new = old._replace(iterate=old.iterate.rescaled(saddle))
    if model.sketch is None:
        new = _step(model, settings, saddle, new, running(new))
    else:
        is_settled = (old.local.residual < _FAR) & (old.idle == 0)
        until = old.progress.steps + jnp.where(is_settled, _LONGEST_BLOCK, 1)

        def continues(state: _State) -> Array:
            is_due = _FALL_IN_A_BLOCK * state.local.residual < old.local.residual
            return running(state) & ~is_due & (state.progress.steps < until)

        new = jax.lax.while_loop(
            continues, lambda state: _step(model, settings, saddle, state, continues(state)), new
        )
        local = model.linearise(new.point, new.iterate.end.dual.point)
        is_sound = jnp.isfinite(local.residual) | jnp.isneginf(local.value)
        point, local = select(is_sound, (new.point, local), (old.point, old.local))
        # If the block is undone, its steps still count, but they have left the point where it was.
        since = jnp.where(is_sound, new.progress.steps, old.progress.steps)
        progress = new.progress.rewrite(since, settings.entry(old.progress, old.outcome))
        new = new._replace(point=point, local=local, progress=progress)
    rounding_error = old.local.rounding_error + new.local.rounding_error
    improved = jnp.abs(old.local.value - new.local.value) > rounding_error
    improved |= new.local.residual < old.best_residual
    return new._replace(
        best_residual=jnp.where(improved, new.local.residual, old.best_residual),
        idle=jnp.where(improved, 0, new.idle),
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
    # Under a low limit on inner steps, one subproblem is spread over many DCA steps.
    idle_limit = _IDLE_LIMIT * math.ceil(FULL_RUN / settings.max_inner_steps)

    def running(state: _State) -> Array:
        in_budget = (state.progress.steps < settings.max_steps) & (state.idle < idle_limit)
        is_back = (state.local.value > lower_value) & (state.local.residual <= _BACK_FROM_PROBE)
        is_open = (state.local.residual > settings.tol) & (state.local.value > -jnp.inf)
        return wanted & is_open & ~is_back & in_budget

    primal, dual = model.begin(start)
    local, one = model.linearise(start, dual), jnp.ones_like(settings.tol)
    pair = Pair(Mirrored(primal, primal), Mirrored(dual, dual))  # each block sets the mirrors
    iterate = Iterate(pair, pair, 0 * one, one, one)
    state = _State(
        start, local, iterate, settings.accuracy * one, local.residual, jnp.int32(0), progress
    )
    state = loop.scan_while(
        running, lambda state: _block(model, settings, state, running), state, settings.max_steps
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
    incumbent, progress = jax.lax.while_loop(running, attempt, varying_alike((nothing, progress)))
    if probes is None:
        return incumbent.best, progress
    best = incumbent.verdict(tol)
    return best, progress.record(settings.entry(progress, best))
