"""When the barrier's weight falls, and when a penalty or the enclosure has to grow."""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._form.conic.form import SIDES, Conic, Local, with_objective
from ..._form.conic.geometry import Geometry

_FIRST_CUT, _DEEPEST_CUT, _MILDEST_CUT = 0.1, 0.005, 0.3  # factors by which μ falls
_GAP_SHARE = 0.2  # of the tolerance, that the barrier may use
_PENALTY_MARGIN = 30  # of a penalty over the multiplier that it has to reach
_PRESSED = 10  # the cost of a violation, over μ, from which the penalties are too small
_FADED = 1e-3  # the objective's size, over μ, below which only the limits matter
_PATIENCE = 12  # steps at the first μ before it is raised
_FIRST_RADIUS, _RADIUS_GROWTH = 100, 1e3
ROUNDING_MARGIN = 4


def enclosed(geometry: Geometry) -> Conic:
    """The form with a first limit on the size of Z. Without it a free direction has no centre."""
    form, side = geometry.form, geometry.form.blocks.side
    if form.is_bounded:
        return form
    vectors = jnp.diag(jax.lax.rsqrt(side * geometry.largest)).astype(form.vectors.dtype)
    prices = jnp.pad(form.prices, ((0, 0), (0, side)))
    own = (np.arange(prices.shape[1]) >= len(form.vectors)).astype(prices.dtype)
    return dataclasses.replace(
        form,
        weights=jnp.vstack([form.weights[0], jnp.zeros_like(form.weights[0]), form.weights[1:]]),
        vectors=jnp.vstack([form.vectors, vectors]),
        prices=jnp.vstack([prices[0], own, prices[1:]]),
        ends=jnp.hstack([SIDES * np.inf, form.ends]),
    )


def _is_enclosure(form: Conic) -> np.ndarray:
    return (np.arange(form.ends.shape[1]) == 0) & (not form.is_bounded)


class Measures(NamedTuple):
    """The sizes at a point, by which the parameters are set."""

    order: Array  # of the barrier: the gap on the central path is about this many times μ
    size: Array  # of the objective's gradient
    scale: Array  # the change of value that counts as large
    violations: Array  # of each limit, beyond rounding
    spans: Array  # the change of each limit's function that counts as large
    least_weight: Array  # that rounding allows

    @classmethod
    def at(cls, geometry: Geometry, local: Local, multipliers: Array) -> Self:
        excess = jnp.max(local.form.excess(local.values), axis=0)
        violations = jnp.maximum(excess - ROUNDING_MARGIN * local.value_errors[1:], 0)
        slacks = jnp.where(jnp.isfinite(excess), jnp.maximum(-excess, 0), 0)
        # A function that is all rounding must not pass for a limit on a tiny scale.
        spans = local.sizes[1:] + slacks + 1e3 * local.gradient_errors[1:]
        spans = jnp.where(spans > 0, spans, jnp.where(violations > 0, violations, 1))
        order = local.form.blocks.side + jnp.sum(jnp.isfinite(local.form.ends), dtype=spans.dtype)
        error = jnp.max(jnp.abs(with_objective(multipliers)) * local.gradient_errors)
        scale = geometry.scale(local)
        return cls(order, local.sizes[0], scale, violations, spans, ROUNDING_MARGIN * error)

    @property
    def least_penalties(self) -> Array:
        return _PENALTY_MARGIN * (self.size + self.scale) / self.spans


class Decision(NamedTuple):
    """What to do at a point. At most one of the first four holds, and only if it is centred."""

    widens: Array  # the enclosure
    raises: Array  # the penalties
    cuts: Array  # μ
    is_final: Array
    is_violating: Array
    fall: Array  # the next μ over this one


class Schedule(NamedTuple):
    weight: Array  # μ, which is zero before the first step
    penalties: Array  # ρ
    radius: Array  # of the enclosure
    cut: Array  # the factor of the last fall in μ
    age: Array  # steps since the barrier problem changed
    has_fallen: Array

    @classmethod
    def first(cls, form: Conic) -> Self:
        zero = jnp.zeros_like(form.offset)
        parameters = zero, jnp.zeros_like(form.ends[0]), zero + _FIRST_RADIUS, zero + _FIRST_CUT
        return cls(*parameters, jnp.int32(0), jnp.bool_(False))

    def applied(self, form: Conic) -> Conic:
        is_radius = _is_enclosure(form) & (SIDES > 0)
        return dataclasses.replace(form, ends=jnp.where(is_radius, self.radius, form.ends))

    def _costs(self, form: Conic, here: Measures) -> Array:
        return jnp.where(_is_enclosure(form), 0, self.penalties * here.violations)

    def _fitting_weight(self, form: Conic, here: Measures) -> Array:
        """Far from feasible, a smaller barrier would pin the point to the cone's boundary."""
        return jnp.sum(self._costs(form, here)) / (_PENALTY_MARGIN * here.order)

    def suited(self, form: Conic, here: Measures, share: Array) -> Self:
        """Raised as far as this point demands. The first μ is `share` of the objective."""
        raised = self._replace(penalties=jnp.maximum(self.penalties, here.least_penalties))
        first = share * jnp.where(here.size > 0, here.size, here.scale) / here.order
        mu = jnp.where(self.weight == 0, first, self.weight)
        is_slow = (self.age % _PATIENCE == _PATIENCE - 1) & (10 * mu * here.order < here.size)
        early = jnp.maximum(jnp.where(is_slow, 10 * mu, mu), raised._fitting_weight(form, here))
        mu = jnp.maximum(jnp.where(self.has_fallen, mu, early), here.least_weight)
        return raised._replace(weight=mu)

    def decide(
        self, form: Conic, here: Measures, multipliers: Array, is_centred: Array, tol: Array
    ) -> Decision:
        mu = self.weight
        is_violating = jnp.any(self._costs(form, here) > _PRESSED * mu)
        # The barrier alone pushes on the enclosure with less than order · μ.
        push = jnp.sum(jnp.where(_is_enclosure(form), multipliers * self.radius, 0))
        widens = is_centred & (push - 2 * is_violating * here.size > 3 * here.order * mu)
        is_settled = is_centred & ~widens
        is_hopeless = (here.size <= _FADED * mu) & (2 * self._fitting_weight(form, here) >= mu)
        last = jnp.maximum(_GAP_SHARE * tol * here.scale / here.order, here.least_weight)
        is_final = is_settled & jnp.where(is_violating, is_hopeless, mu <= 2 * last)
        raises, cuts = (is_settled & ~is_final & case for case in (is_violating, ~is_violating))
        # Cut deeper after a quick return to the path.
        power = jnp.where(self.age <= 1, 1.5, jnp.where(self.age > 3, 0.5, 1))
        cut = jnp.clip(self.cut ** jnp.where(self.has_fallen, power, 1), _DEEPEST_CUT, _MILDEST_CUT)
        fall = jnp.where(cuts, jnp.maximum(cut, last / mu), 1)
        return Decision(widens, raises, cuts, is_final, is_violating, fall)

    def after(
        self, form: Conic, here: Measures, decision: Decision, multipliers: Array, slips: Array
    ) -> Self:
        """`slips` says which limits the step leaves violated."""
        rho, sizes = self.penalties, jnp.abs(multipliers)
        rho = jnp.where(slips & (sizes > 1.5 * rho), jnp.minimum(4 * sizes, 100 * rho), rho)
        relaxed = jnp.maximum(here.least_penalties, jnp.minimum(rho, _PENALTY_MARGIN * sizes))
        # Raising all together keeps the point of least violation where it is.
        rho = jnp.where(decision.raises, _PENALTY_MARGIN * self.penalties, rho)
        raised = jnp.maximum(self.weight, _PENALTY_MARGIN * self._fitting_weight(form, here))
        return type(self)(
            jnp.where(decision.raises, raised, decision.fall * self.weight),
            jnp.where(decision.cuts, relaxed, rho),
            jnp.where(decision.widens, _RADIUS_GROWTH * self.radius, self.radius),
            jnp.where(decision.cuts, decision.fall, self.cut),
            jnp.where(decision.widens | decision.raises | decision.cuts, 1, self.age + 1),
            self.has_fallen | decision.cuts,
        )
