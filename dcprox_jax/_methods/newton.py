"""Newton's method on the factors, with conjugate gradients and a trust region.

The factors are redundant, so the Hessian is singular. Damping in proportion to the gradient deals
with that and keeps convergence quadratic.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from optax.tree_utils import tree_add_scale, tree_max, tree_scale, tree_zeros_like

from .._linalg import adjoint, conjugate_gradient, eigh, epsilon, gram, inner, matmul, select
from .._problems import kkt
from .._problems.form import Expansion, Point, expand
from .._problems.preconditioner import Preconditioner
from . import loop
from .progress import Outcome, Progress, Task

_MAX_KRYLOV_STEPS = 150
_BACKTRACK = 0.3
_IDLE_LIMIT = 12  # steps in a row that improve neither the value nor the residual
_SADDLE_RATIO = 30


class _Move(NamedTuple):
    """A step, and the model f + 2·slope + curvature of where it leads."""

    step: Point
    slope: Array
    curvature: Array
    length: Array
    truncated: Array

    def shortened(self) -> "_Move":
        t = _BACKTRACK
        scaled = tree_scale(t, self.step), t * self.slope, t**2 * self.curvature, t * self.length
        return _Move(*scaled, jnp.bool_(True))


class _State(NamedTuple):
    current: Outcome
    error: Array
    candidate: Point
    move: _Move
    radius: Array
    best_residual: Array
    idle: Array
    corrected: Array
    progress: Progress


def _error(assessment: kkt.Assessment) -> Array:
    """The residual, or more while a dying column still adds a first-order error to the value."""
    slope = assessment.slope
    return jnp.maximum(assessment.residual, jnp.maximum(slope / 100, 100 * slope**2))


def _newton_move(
    local: Expansion, assessment: kkt.Assessment, radius: Array, tol: Array, last_error: Array
) -> tuple[_Move, Array]:
    axes, prices, unit = Preconditioner.at(local), kkt.multipliers(local), assessment.unit
    gradient = axes.rotate(local.gradient())
    relative = jax.tree.map(
        lambda g, d: jnp.abs(g) / jnp.sqrt(1 + d / unit), gradient, axes.diagonal
    )
    damping = jnp.clip(tree_max(relative), epsilon(unit) * unit, unit)
    diagonal = jax.tree.map(lambda d: d + damping, axes.diagonal)

    def operator(step: Point) -> Point:
        image = axes.rotate(local.hessian_product(prices, axes.unrotate(step)))
        return tree_add_scale(image, damping, step)

    def length(step: Point) -> Array:
        return jnp.sqrt(inner(step, jax.tree.map(jnp.multiply, step, diagonal)))

    first_radius = 2 * length(jax.tree.map(jnp.divide, gradient, diagonal))
    radius = jnp.where(radius > 0, radius, jnp.maximum(first_radius, jnp.sqrt(local.noise)))
    residual = _error(assessment)
    # Accuracy is wasted beyond the tolerance, and while the last step's was not rewarded.
    useful = jnp.maximum(0.3 * tol / residual, 0.5 * (residual / last_error) ** 1.5)
    reduction = jnp.minimum(jnp.maximum(jnp.sqrt(residual), useful), 0.3)
    reduction = jnp.where(residual > tol, reduction, 1)
    target = tree_scale(-1.0, gradient)
    found = conjugate_gradient(operator, target, diagonal, reduction, _MAX_KRYLOV_STEPS, radius)
    step = found.solution
    slope = inner(gradient, step)
    curvature = -slope - inner(step, found.remainder)
    return _Move(axes.unrotate(step), slope, curvature, length(step), found.truncated), found.steps


def _escape_move(local: Expansion, assessment: kkt.Assessment) -> _Move:
    """Grow the directions with a negative price. A zero column has no gradient to follow."""

    def grow(factor: Array, price: kkt.Price) -> tuple[Array, Array]:
        sizes, columns = eigh(gram(adjoint(matmul(adjoint(price.metric.factor), factor))))
        smallest, cheapest = jnp.argsort(sizes), jnp.argsort(price.values)
        discount = jnp.maximum(-price.values[cheapest], 0)
        growth = jnp.clip(discount - sizes[smallest], 0, 1) / 4
        directions = matmul(adjoint(price.metric.whitener), price.vectors[:, cheapest])
        move = matmul(directions * jnp.sqrt(growth), adjoint(columns[:, smallest]))
        return move, -assessment.unit * jnp.sum(growth * discount) / 2

    pairs = [list(map(grow, *group)) for group in zip(local.point, assessment.prices, strict=True)]
    step = local.form.pullback(local.point, tuple(tuple(m for m, _ in group) for group in pairs))
    curvature = jnp.asarray(sum(change for group in pairs for _, change in group))
    zero = jnp.zeros_like(curvature)
    return _Move(step, zero, curvature, zero, jnp.bool_(False))


def _next_radius(
    radius: Array, move: _Move, quality: Array, overshot: Array
) -> tuple[Array, Array]:
    """The trust radius after `move`, and whether the old one held a good step back."""
    poor = (quality < 0.25) | overshot
    growing = move.truncated & (quality > 0.7) & ~poor
    radius = jnp.where(growing, 2.5 * move.length, radius)
    radius = jnp.where(move.truncated, radius, 2 * radius)
    return jnp.where(poor, move.length * jnp.where(quality < 0.25, 0.5, 0.2), radius), growing


def newton(
    task: Task, start: Point, progress: Progress, until: Array, wanted: Array
) -> tuple[Outcome, Progress]:
    """Descend from `start` until converged, stalled, or `progress.steps` reaches `until`."""
    form = task.form
    # In single precision the value's error can be a few residuals, so go on while that is cheap.
    goal = task.tol * (0.1 if epsilon(task.tol) > 1e-10 else 1)

    def step(old: _State) -> _State:
        local = expand(form, old.candidate)
        assessment = kkt.assess(local)
        residual = _error(assessment)
        is_first = jnp.isposinf(old.current.value)
        gained = old.current.value - local.value
        promised = -2 * old.move.slope - old.move.curvature
        quality = (gained + local.noise) / (promised + local.noise)
        # A good step can land just off the floor of a curved valley. Judge it after one more.
        excess = promised - gained
        correcting = (quality < 0.7) & (excess < assessment.unit) & (old.move.length > 0)
        correcting &= ~is_first & ~old.corrected & jnp.isfinite(residual) & (residual > goal)
        correcting &= excess > 10 * local.noise
        accepted = jnp.isfinite(residual) & (is_first | (quality > 0.01))
        outcome = Outcome(old.candidate, local.value, assessment.residual, assessment.unit)
        current, error = select(
            accepted & ~correcting, (outcome, residual), (old.current, old.error)
        )

        # Once rounding hides the change of value, only the residual can show a step too long.
        overshot = (jnp.abs(gained) < local.noise) & (residual > 4 * old.error)
        radius, growing = _next_radius(old.radius, old.move, quality, overshot)
        radius = jnp.where(correcting, 1.5 * jnp.sqrt(excess), radius)

        def no_steps(move: _Move) -> tuple[_Move, Array]:
            return move, jnp.int32(0)

        at_saddle = assessment.negativity > _SADDLE_RATIO * assessment.stationarity
        at_saddle &= (is_first | (old.move.length > 0)) & ~correcting
        move, inner_steps = jax.lax.switch(
            jnp.where((accepted | correcting) & (residual > goal), 1 + at_saddle, 0),
            [
                lambda: no_steps(old.move.shortened()),
                lambda: _newton_move(local, assessment, radius, goal, old.error),
                lambda: no_steps(_escape_move(local, assessment)),
            ],
        )
        improved = accepted & ((gained > local.noise) | (residual < 0.9 * old.best_residual))
        improved &= ~correcting
        counted = old.progress.advance(entry=old.progress.entry(task, current.point))
        counted = select(is_first, old.progress, counted)
        radius = jnp.where(move.truncated, move.length, radius)
        return _State(
            current,
            error,
            form.retract(select(correcting, old.candidate, current.point), move.step),
            *select(correcting, (old.move, old.radius), (move, radius)),
            jnp.where(improved, residual, old.best_residual),
            jnp.where(improved, 0, old.idle + ~(correcting | growing)),
            correcting,
            counted._replace(inner_steps=counted.inner_steps + inner_steps),
        )

    def running(state: _State) -> Array:
        unseen = jnp.isposinf(state.current.value)
        in_budget = unseen | (state.progress.steps < until)
        patience = jnp.where(state.error > task.tol, _IDLE_LIMIT, 1)
        return wanted & (state.error > goal) & (state.idle < patience) & in_budget

    zero, never = jnp.zeros_like(task.tol), jnp.full_like(task.tol, jnp.inf)
    rest = _Move(tree_zeros_like(form.pullback(start, start)), zero, zero, zero, jnp.bool_(False))
    state = _State(
        Outcome.unseen(start, task.tol),
        never,
        start,
        rest,
        zero,
        never,
        jnp.int32(0),
        jnp.bool_(False),
        progress,
    )
    state = loop.run(running, step, state, entries=task.entries, cpu_tile=48)
    return state.current, state.progress
