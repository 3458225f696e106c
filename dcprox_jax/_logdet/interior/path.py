"""A primal–dual interior-point method for the conic form, from one start.

It takes Newton steps on the barrier problem of `conic/barrier.py`, whose objective is the "merit".
It lowers the barrier's weight μ whenever the iterate is "centred": near that problem's minimiser.
See docs/how/interior.md, and Nocedal and Wright, Numerical Optimization (2006), chapter 19.

There is no line search. A step that raises the merit is kept on trial, since the next one often
repairs it, and is taken back if a few do not. This is the watchdog technique of their section 15.6.

The variable is Z = UUᴴ ⪰ 0. Function 0 is the objective, and the others are the constraints, or
"limits", each with a penalty ρ on its violation. The "ball" is an added bound on a weighted trace
of Z (`schedule.py`). A "pole" is a Z at which the matrix M of a term w logdet M in the objective is
singular, with w > 0, so that the term is −∞.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dcprox_jax._linalg import epsilon, select, squared_norm
from dcprox_jax._runtime import loop

from ..conic import certificates
from ..conic.barrier import Elastic
from ..conic.form import Local, combine, with_objective
from ..conic.geometry import Frame, Geometry, ratio
from ..method import CentralPoint, End, History, Progress
from .schedule import ROUNDING_MARGIN, Decision, Measures, Schedule, is_ball, with_ball
from .step import LEAST_DUAL, Iterate, NewtonModel, with_sorted_columns

_MAX_STEPS = 250  # from one start
_CENTRED, _TIGHTLY_CENTRED = 2, 1e-8  # the squared Newton decrement, over μ
_MOST_FINAL_STEPS = 4  # at the last μ, in case rounding prevents tight centring
_TRIAL_STEPS = 3  # that the watchdog allows without a fall in the merit
_LEAST_LENGTH = 1e-6  # of a step, as a share of Newton's
_FIRST_MULTIPLIER = 0.1  # the largest at the start, as a share of its penalty
_CPU_TILE = 128


class _Path(NamedTuple):
    """What stays fixed along one path."""

    geometry: Geometry  # with the ball as its first limit
    share: Array  # the duality gap at the first μ, over the size of the objective's gradient
    tol: Array
    until: Array  # the value of `progress.steps` at which to stop
    pole_steepness: Array  # (terms,): the tr M⁻¹ from which a term's matrix M is nearly singular
    certifies: bool  # whether to test for certificates of infeasibility and unboundedness


class _Checkpoint(NamedTuple):
    """The last point whose merit the watchdog accepted."""

    iterate: Iterate
    values: Array  # (functions,)
    logdet_growth: Array  # how much logdet Z has grown since
    trials: Array  # steps since
    length: Array  # the share of a Newton step that is taken from it

    def is_improved_on(self, model: NewtonModel) -> Array:
        """Whether the merit at the model's iterate is no higher than here, to rounding."""
        local, elastic = model.local, model.elastic
        mu, rho = model.schedule.weight, model.schedule.penalties
        rise = (local.values[0] - self.values[0]) / mu - self.logdet_growth
        rise += elastic.merit - Elastic.at(local, rho, mu, self.values).merit
        slopes = with_objective(rho * elastic.total(1 / elastic.slack))
        return rise <= ROUNDING_MARGIN * jnp.sum(slopes * local.value_errors) / mu


class _Trial(NamedTuple):
    """The watchdog's ruling on a step."""

    iterate: Iterate  # where the step leads
    checkpoint: _Checkpoint
    is_finite: Array
    is_undone: Array  # whether the next iterate is the checkpoint instead


class _State(NamedTuple):
    iterate: Iterate
    checkpoint: _Checkpoint
    schedule: Schedule
    final_steps: Array  # centred steps at the last μ
    value: Array
    residual: Array
    scale: Array  # the change of value that counts as large
    end: Array  # an `End` code
    progress: Progress


def _running(state: _State) -> Array:
    return state.end == End.NOT_YET


def _typical_steepness(geometry: Geometry) -> Array:
    """About the largest tr M⁻¹ that the sizes in the data suggest, for each term's matrix M."""
    form = geometry.form
    of_base = jnp.sum(ratio(1, squared_norm(form.bases, 1)), axis=1)
    rows = jnp.sum(squared_norm(form.maps, ()) * geometry.smallest, axis=2)
    return of_base + jnp.sum(ratio(1, rows), axis=1)


def _residual(local: Local, here: Measures, multipliers: Array, scale: Array) -> Array:
    """The relative duality gap plus what is left of the gradient, or the violation if larger."""
    gradient = combine(with_objective(multipliers) / scale, local.jacobian)
    gap = jnp.sqrt(local.form.blocks.side * squared_norm(gradient))
    gap += jnp.sum(jnp.abs(multipliers * local.beyond(multipliers))) / scale
    return jnp.maximum(gap, jnp.max(here.violations / here.spans))


def _linearise(path: _Path, state: _State) -> tuple[NewtonModel, Measures]:
    """Evaluate the functions, adapt μ and ρ to the point, and factorise Newton's equations."""
    form, is_first = state.schedule.with_radius(path.geometry.form), state.schedule.is_unset
    iterate, local, amounts = with_sorted_columns(form, state.iterate, state.schedule.weight)
    frame = iterate.frame
    here = Measures.at(path.geometry, local, frame.factor, iterate.multipliers)
    schedule = state.schedule.adapted(form, here, path.share)
    mu, rho = schedule.weight, schedule.penalties
    slope = jnp.clip(Elastic.at(local, rho, mu).slope, -_FIRST_MULTIPLIER, _FIRST_MULTIPLIER)
    iterate = iterate._replace(
        duals=jnp.where(is_first | ~frame.nonzero, mu, jnp.maximum(iterate.duals, LEAST_DUAL * mu)),
        multipliers=jnp.where(is_first, rho * slope, iterate.multipliers),
    )
    return NewtonModel.at(path.geometry, iterate, local, amounts, schedule, _running(state)), here


def _try_step(
    old: _State,
    model: NewtonModel,
    move: Array,
    multipliers: Array,
    mu_ratio: Array,
    is_centred: Array,
) -> _Trial:
    """Step along `move`, the Newton direction towards the centre for `mu_ratio` times μ.

    An accepted iterate becomes the checkpoint. If it took only one step from the previous
    checkpoint, the share of Newton's step that is taken doubles, up to 1.
    """
    checkpoint, values, is_first = old.checkpoint, model.local.values, old.schedule.is_unset
    is_accepted = is_first | is_centred | checkpoint.is_improved_on(model)
    length = jnp.where(is_accepted & (checkpoint.trials == 1), 2, 1) * checkpoint.length
    length = jnp.where(is_centred, 1, jnp.minimum(length, 1))
    taken = jnp.where(is_accepted, length, 1) * model.longest(move, mu_ratio)
    moved, growth = model.moved(move, multipliers, taken, mu_ratio)

    is_finite = jnp.isfinite(growth + values[0])
    is_undone = ~is_finite | (~is_accepted & (checkpoint.trials >= _TRIAL_STEPS))
    checkpoint = select(
        (is_accepted & is_finite) | is_first,
        _Checkpoint(
            model.iterate, values, logdet_growth=growth, trials=jnp.int32(1), length=length
        ),
        checkpoint._replace(
            logdet_growth=checkpoint.logdet_growth + growth, trials=checkpoint.trials + 1
        ),
    )
    return _Trial(moved, checkpoint, is_finite, is_undone)


def _certified_end(
    geometry: Geometry,
    model: NewtonModel,
    decision: Decision,
    multipliers: Array,
    is_near_pole: Array,
) -> Array:
    """`End.INFEASIBLE` or `End.UNBOUNDED` if the iterate gives a certificate, or `End.NOT_YET`."""
    local, factor, known = model.local, model.iterate.frame.factor, geometry.form.known
    is_far = decision.widens & model.schedule.is_far
    is_far &= model.schedule.was_feasible & ~decision.is_violating

    def check(_: Array) -> Array:
        # The ball is no part of the program, so it gets no multiplier and an infinite radius.
        is_infeasible = is_unbounded = jnp.bool_(False)
        if not known.is_feasible:
            ray = jnp.where(is_ball(local.form), 0, multipliers)
            is_infeasible = certificates.is_dual_ray(geometry, local, factor, ray)
        if not known.is_bounded:
            is_unbounded |= is_far & certificates.is_recession_direction(geometry, factor)
        if not known.has_no_poles:
            without_end = local._replace(form=geometry.form)
            is_unbounded |= is_near_pole & certificates.is_pole(geometry, without_end, factor)
        return End.first_of(INFEASIBLE=is_infeasible, UNBOUNDED=is_unbounded)

    # Rounding can prevent centring, so a point that is slow to centre is tested too.
    is_due = decision.raises | decision.widens | decision.is_final
    is_due = decision.is_violating & (is_due | (model.schedule.age > _TRIAL_STEPS))
    return loop.only_if(is_due | is_far | is_near_pole, check, End.first_of())


def _plain_end(
    path: _Path, old: _State, model: NewtonModel, decision: Decision, trial: _Trial
) -> tuple[Array, Array]:
    """How the path ends here, certificates aside, and the count of centred steps at the last μ."""
    others = jnp.where(model.decrement <= _CENTRED, 0, old.final_steps)
    final_steps = jnp.where(decision.is_final, old.final_steps + 1, others)
    is_finished = (model.decrement <= _TIGHTLY_CENTRED) | (final_steps >= _MOST_FINAL_STEPS)
    is_finished &= decision.is_final
    is_stuck = (old.progress.steps >= path.until) | (trial.checkpoint.length < _LEAST_LENGTH)
    is_stuck |= decision.widens & (model.schedule.radius > epsilon(path.tol) ** -2)
    is_stuck |= old.schedule.is_unset & ~trial.is_finite
    end = End.first_of(
        VIOLATING=is_finished & decision.is_violating & ~model.local.form.has_convex_limits,
        CONVERGED=is_finished & ~decision.is_violating,
        STALLED=is_finished | is_stuck,
    )
    return end, final_steps


def _step(path: _Path, old: _State) -> _State:
    """One iteration: linearise, choose μ, ρ and the radius, take a step, and test for the end."""
    model, here = _linearise(path, old)
    iterate, local, schedule, form = model.iterate, model.local, model.schedule, model.local.form
    is_centred = model.decrement <= _CENTRED
    is_near_pole = jnp.any((form.weights[0] > 0) & (local.steepness > path.pole_steepness))
    is_near_pole &= _running(old) & (not form.known.has_no_poles)
    decision = schedule.decide(form, here, iterate.multipliers, is_centred, is_near_pole, path.tol)
    move, multipliers = model.direction(decision.mu_ratio)
    trial = _try_step(old, model, move, multipliers, decision.mu_ratio, is_centred)

    end, final_steps = _plain_end(path, old, model, decision, trial)
    if path.certifies:
        verdict = _certified_end(path.geometry, model, decision, multipliers, is_near_pole)
        end = jnp.where(trial.is_finite, jnp.maximum(end, verdict), end)
    else:
        end = jnp.where(is_near_pole, int(End.STALLED), end)
    is_over = end != End.NOT_YET

    scale = jnp.maximum(here.scale, jnp.abs(local.linear[0]))
    value, residual = local.values[0], _residual(local, here, multipliers, scale)
    entry = History(value + form.offset, residual, jnp.full_like(value, -jnp.inf))
    progress = select(old.schedule.is_unset, old.progress, old.progress.record(entry))
    excess = jnp.max(form.excess(local.values) + model.changes(move), axis=0)
    stays_violated = excess > ROUNDING_MARGIN * local.value_errors[1:]
    following = schedule.after(form, here, decision, multipliers, stays_violated)
    last = iterate._replace(multipliers=jnp.where(is_centred, multipliers, iterate.multipliers))
    checkpoint = trial.checkpoint
    retry = checkpoint._replace(
        logdet_growth=jnp.zeros_like(value), trials=jnp.int32(0), length=checkpoint.length / 4
    )
    return _State(
        iterate=select(trial.is_undone, checkpoint.iterate, select(is_over, last, trial.iterate)),
        checkpoint=select(trial.is_undone, retry, checkpoint),
        schedule=select(trial.is_finite, select(is_over, schedule, following), old.schedule),
        final_steps=final_steps,
        value=jnp.where(trial.is_undone, checkpoint.values[0], value),
        residual=jnp.where(trial.is_finite, residual, old.residual),
        scale=jnp.where(trial.is_finite, scale, old.scale),
        end=end,
        progress=progress._replace(steps=progress.steps + ~is_over),
    )


def follow_central_path(
    geometry: Geometry,
    start: Frame,
    share: Array,
    tol: Array,
    progress: Progress,
    until: Array,
    certifies: bool = True,
) -> tuple[CentralPoint, Progress]:
    """Follow the path from the factor U in `start`. `_Path` describes `share` and `until`.

    Unless it `certifies`, it compiles no test of a certificate, and ends `STALLED` at a pole.
    """
    until = jnp.minimum(until, progress.steps + _MAX_STEPS)
    # A certificate needs the last stretch before a pole, in which to meet the limits accurately.
    pole_steepness = _typical_steepness(geometry) * epsilon(tol) ** (-0.5 if certifies else -1)
    path = _Path(with_ball(geometry), share, tol, until, pole_steepness, certifies)
    form = path.geometry.form
    unknown, schedule = CentralPoint.unevaluated(geometry), Schedule.first(form)
    zeros, zero, none = jnp.zeros_like(schedule.penalties), jnp.zeros_like(tol), jnp.int32(0)
    iterate = Iterate(start, duals=jnp.zeros_like(geometry.largest), multipliers=zeros)
    state = _State(
        iterate=iterate,
        checkpoint=_Checkpoint(
            iterate, with_objective(zeros), logdet_growth=zero, trials=none, length=zero + 1
        ),
        schedule=schedule,
        final_steps=none,
        value=unknown.value,
        residual=unknown.residual,
        scale=unknown.scale,
        end=End.first_of(STALLED=progress.steps >= until),
        progress=progress,
    )
    step = functools.partial(_step, path)
    state = loop.run(_running, step, state, entries=form.blocks.unknowns, cpu_tile=_CPU_TILE)
    without_ball = slice(0 if form.known.is_bounded else 1, None)
    found = CentralPoint(
        frame=state.iterate.frame,
        multipliers=state.iterate.multipliers[without_ball],
        penalties=state.schedule.penalties[without_ball],
        weight=state.schedule.weight,
        value=state.value,
        residual=state.residual,
        scale=state.scale,
        end=state.end,
    )
    return found, state.progress
