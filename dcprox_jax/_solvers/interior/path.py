"""Following the central path from one start (docs/interior.md).

There is no line search. A step that raises the merit is kept on trial, since the next one often
repairs it, and is taken back if a few do not: the watchdog technique.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._form.conic import certificates
from ..._form.conic.barrier import Elastic
from ..._form.conic.form import Local, combine, with_objective
from ..._form.conic.geometry import Frame, Geometry, ratio
from ..._linalg import epsilon, select, squared_norm
from ..._runtime import loop
from ..method import Arrival, End, History, Progress
from .schedule import ROUNDING_MARGIN, Decision, Measures, Schedule, enclosed, is_enclosure
from .step import LEAST_DUAL, Iterate, Model, aligned

_MAX_STEPS = 250
_CENTRED, _TIGHTLY_CENTRED = 2, 1e-8  # the squared Newton decrement, over μ
_MOST_POLISHING_STEPS = 4
_TRIAL_STEPS, _LEAST_REACH = 3, 1e-6
_FIRST_FORCE = 0.1  # the largest first multiplier, as a share of its penalty
_CPU_TILE = 128


class _Anchor(NamedTuple):
    """The last point whose merit was accepted."""

    iterate: Iterate
    values: Array
    volume: Array  # how much logdet Z has grown since
    trials: Array  # steps since
    reach: Array  # the share of a step that is taken from it

    def is_beaten(self, model: Model) -> Array:
        local, elastic, (mu, rho) = model.local, model.elastic, model.schedule[:2]
        rise = (local.values[0] - self.values[0]) / mu - self.volume
        rise += elastic.merit - Elastic.at(local, rho, mu, self.values).merit
        slopes = with_objective(rho * elastic.total(1 / elastic.slack))
        return rise <= ROUNDING_MARGIN * jnp.sum(slopes * local.value_errors) / mu


class _State(NamedTuple):
    iterate: Iterate
    anchor: _Anchor
    schedule: Schedule
    polished: Array  # centred steps at the last μ
    judged: tuple[Array, Array, Array]  # the value, residual and scale
    end: Array
    progress: Progress


def _steepest(geometry: Geometry) -> Array:
    """The steepness beyond which each term's matrix is singular, to rounding of all the data."""
    form = geometry.form
    own = jnp.sum(ratio(1, squared_norm(form.bases, 1)), axis=1)
    rows = jnp.sum(squared_norm(form.maps, ()) * geometry.smallest, axis=2)
    return (own + jnp.sum(ratio(1, rows), axis=1)) / epsilon(own)


def _judge(local: Local, here: Measures, multipliers: Array) -> tuple[Array, Array, Array]:
    """The residual is the duality gap, with what is left of the gradient, or else the violation."""
    scale = jnp.maximum(here.scale, jnp.abs(local.linear[0]))
    gradient = combine(with_objective(multipliers) / scale, local.jacobian)
    gap = jnp.sqrt(local.form.blocks.side * squared_norm(gradient))
    gap += jnp.sum(jnp.abs(multipliers * local.beyond(multipliers))) / scale
    return local.values[0], jnp.maximum(gap, jnp.max(here.violations / here.spans)), scale


def _certified(
    geometry: Geometry, model: Model, decision: Decision, multipliers: Array, is_near_pole: Array
) -> Array:
    """`End.INFEASIBLE` or `End.UNBOUNDED` if the iterate gives a certificate, or `End.NOT_YET`."""
    local, factor, known = model.local, model.iterate.frame.factor, geometry.form.known
    is_far = decision.widens & (model.schedule.radius > 1 / epsilon(factor))
    is_far &= model.schedule.was_feasible & ~decision.is_violating

    def check(_: Array) -> Array:
        is_infeasible = is_unbounded = jnp.bool_(False)
        if not known.is_feasible:
            ray = jnp.where(is_enclosure(local.form), 0, multipliers)
            is_infeasible = certificates.is_dual_ray(geometry, local, factor, ray)
        if not known.is_bounded:
            is_unbounded |= is_far & certificates.is_recession_direction(geometry, factor)
        if not known.has_no_poles:
            without = local._replace(form=geometry.form)  # whose enclosure has no ends
            is_unbounded |= is_near_pole & certificates.is_pole(geometry, without, factor)
        return End.first_of(INFEASIBLE=is_infeasible, UNBOUNDED=is_unbounded)

    is_due = decision.is_violating & (decision.raises | decision.widens | decision.is_final)
    return loop.only_if(is_due | is_far | is_near_pole, check, End.first_of())


def follow(
    geometry: Geometry,
    start: Frame,
    share: Array,
    tol: Array,
    progress: Progress,
    until: Array,
    certifies: bool = True,
) -> tuple[Arrival, Progress]:
    """Begin with a barrier that is `share` of the objective. Takes no step past `until`."""
    bounded = enclosed(geometry)
    whole, steepest = bounded.form, _steepest(geometry) * epsilon(tol) ** (0.5 * certifies)
    until = jnp.minimum(until, progress.steps + _MAX_STEPS)

    def step(old: _State) -> _State:
        form, is_first = old.schedule.applied(whole), old.schedule.weight == 0
        (frame, duals, y), local, amounts = aligned(form, old.iterate, old.schedule.weight)
        here = Measures.at(geometry, local, frame.factor, y)
        schedule = old.schedule.suited(form, here, share)
        mu, rho = schedule[:2]
        force = jnp.clip(Elastic.at(local, rho, mu).force, -_FIRST_FORCE, _FIRST_FORCE)
        duals = jnp.where(is_first | ~frame.live, mu, jnp.maximum(duals, LEAST_DUAL * mu))
        iterate = Iterate(frame, duals, jnp.where(is_first, rho * force, y))
        model = Model.at(geometry, iterate, local, amounts, schedule, running(old))

        is_centred = model.decrement <= _CENTRED
        is_singular = jnp.any((form.weights[0] > 0) & (local.steepness > steepest))
        is_singular &= running(old) & (not form.known.has_no_poles)
        decision = schedule.decide(form, here, iterate.multipliers, is_centred, is_singular, tol)
        move, multipliers = model.direction(decision.fall)
        is_kept = is_first | is_centred | old.anchor.is_beaten(model)
        reach = jnp.where(is_kept & (old.anchor.trials == 1), 2, 1) * old.anchor.reach
        reach = jnp.where(is_centred, 1, jnp.minimum(reach, 1))
        length = jnp.where(is_kept, reach, 1) * model.longest(move, decision.fall)
        moved, grown = model.moved(move, multipliers, length, decision.fall)
        slips = jnp.max(form.excess(local.values) + model.changes(move), axis=0)
        slips = slips > ROUNDING_MARGIN * local.value_errors[1:]

        is_sound = jnp.isfinite(grown + local.values[0])
        is_undone = ~is_sound | (~is_kept & (old.anchor.trials >= _TRIAL_STEPS))
        anchor = select(
            (is_kept & is_sound) | is_first,
            _Anchor(iterate, local.values, grown, jnp.int32(1), reach),
            old.anchor._replace(volume=old.anchor.volume + grown, trials=old.anchor.trials + 1),
        )
        shortened = anchor._replace(volume=0 * mu, trials=jnp.int32(0), reach=anchor.reach / 4)

        polished = jnp.where(
            decision.is_final, old.polished + 1, jnp.where(is_centred, 0, old.polished)
        )
        is_done = (model.decrement <= _TIGHTLY_CENTRED) | (polished >= _MOST_POLISHING_STEPS)
        has_escaped = decision.widens & (schedule.radius > epsilon(tol) ** -2)
        is_stuck = (old.progress.steps >= until) | (anchor.reach < _LEAST_REACH) | has_escaped
        is_finished = decision.is_final & is_done
        end = End.first_of(
            VIOLATING=is_finished & decision.is_violating & ~form.has_convex_limits,
            ARRIVED=is_finished & ~decision.is_violating,
            STUCK=is_finished | is_stuck | (is_first & ~is_sound) | (is_singular & (not certifies)),
        )
        if certifies:
            verdict = _certified(bounded, model, decision, multipliers, is_singular)
            end = jnp.where(is_sound, jnp.maximum(end, verdict), end)
        is_over = end != End.NOT_YET

        value, residual, scale = _judge(local, here, multipliers)
        entry = History(value + form.offset, residual, jnp.full_like(tol, -jnp.inf))
        progress = select(is_first, old.progress, old.progress.record(entry))
        last = iterate._replace(multipliers=jnp.where(is_centred, multipliers, iterate.multipliers))
        following = schedule.after(form, here, decision, multipliers, slips)
        return _State(
            select(is_undone, anchor.iterate, select(is_over, last, moved)),
            select(is_undone, shortened, anchor),
            select(is_sound & ~is_over, following, select(is_sound, schedule, old.schedule)),
            polished,
            (
                jnp.where(is_undone, anchor.values[0], value),
                *select(is_sound, (residual, scale), old.judged[1:]),
            ),
            end,
            progress._replace(steps=progress.steps + ~is_over),
        )

    def running(state: _State) -> Array:
        return state.end == End.NOT_YET

    unseen, schedule = Arrival.unseen(geometry), Schedule.first(whole)
    iterate = Iterate(start, jnp.zeros_like(geometry.largest), schedule.penalties)
    zero, none = jnp.zeros_like(tol), jnp.int32(0)
    anchor = _Anchor(iterate, with_objective(schedule.penalties), zero, none, zero + 1)
    judged, end = (
        (unseen.value, unseen.residual, unseen.scale),
        End.first_of(STUCK=progress.steps >= until),
    )
    state = _State(iterate, anchor, schedule, none, judged, end, progress)
    state = loop.run(running, step, state, entries=whole.blocks.unknowns, cpu_tile=_CPU_TILE)
    own, (frame, _, y) = slice(0 if whole.known.is_bounded else 1, None), state.iterate
    mu, rho = state.schedule[:2]
    return Arrival(frame, y[own], rho[own], mu, *state.judged, state.end), state.progress
