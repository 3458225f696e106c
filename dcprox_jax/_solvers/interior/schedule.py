"""When the barrier's weight falls, and when a penalty or the enclosure has to grow."""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._form.conic.form import SIDES, Conic, Local, with_objective
from ..._form.conic.geometry import Geometry
from ..._linalg import epsilon, squared_norm

_FIRST_CUT, _DEEPEST_CUT, _MILDEST_CUT = 0.1, 0.005, 0.3  # factors by which μ falls
_GAP_SHARE = 0.2  # of the tolerance, that the barrier may use
_PENALTY_MARGIN = 30  # of a penalty over the multiplier that it has to reach
_PRESSED = 10  # the cost of a violation, over μ, from which the penalties are too small
_FADED = 1e-3  # the objective's size, over μ, below which only the limits matter
_PATIENCE = 12  # steps at the first μ before it is raised
_FIRST_RADIUS, _RADIUS_GROWTH = 100, 1e3
ROUNDING_MARGIN = 4


def enclosed(geometry: Geometry) -> Geometry:
    """Add a first limit, Σ Zᵢᵢ/(side · largestᵢ) ≤ radius, unless every variable is bounded.

    Without it the barrier −logdet Z has no minimum along a direction that no limit restricts.
    """
    form, side = geometry.form, geometry.form.blocks.side
    if form.known.is_bounded:
        return geometry
    vectors = jnp.diag(jax.lax.rsqrt(side * geometry.largest)).astype(form.vectors.dtype)
    prices = jnp.pad(form.prices, ((0, 0), (0, side)))
    own = (np.arange(prices.shape[1]) >= len(form.vectors)).astype(prices.dtype)
    form = dataclasses.replace(
        form,
        weights=jnp.vstack([form.weights[0], jnp.zeros_like(form.weights[0]), form.weights[1:]]),
        vectors=jnp.vstack([form.vectors, vectors]),
        prices=jnp.vstack([prices[0], own, prices[1:]]),
        ends=jnp.hstack([SIDES * np.inf, form.ends]),
    )
    closed, ceilings = (jnp.pad(a, (1, 0)) for a in (geometry.closed, geometry.ceilings))
    return geometry._replace(form=form, closed=closed, ceilings=ceilings)


def is_enclosure(form: Conic) -> np.ndarray:
    """Which of the limits is the one that `enclosed` added."""
    return (np.arange(form.ends.shape[1]) == 0) & (not form.known.is_bounded)


class Measures(NamedTuple):
    """The sizes at a point, by which the parameters are set."""

    order: Array  # of the barrier: the gap on the central path is about this many times μ
    size: Array  # of the objective's gradient
    scale: Array  # the change of value that counts as large
    violations: Array  # of each limit, beyond rounding
    spans: Array  # the change of each limit's function that counts as large
    least_weight: Array  # that rounding allows
    is_feasible: Array  # whether the limits hold, and not just because rounding is large here

    @classmethod
    def at(cls, geometry: Geometry, local: Local, factor: Array, multipliers: Array) -> Self:
        excess = jnp.max(local.form.excess(local.values), axis=0)
        violations = jnp.maximum(excess - ROUNDING_MARGIN * local.value_errors[1:], 0)
        slacks = jnp.where(jnp.isfinite(excess), jnp.maximum(-excess, 0), 0)
        # A function that is all rounding must not pass for a limit on a tiny scale.
        spans = local.sizes[1:] + slacks + 1e3 * local.gradient_errors[1:]
        spans = jnp.where(spans > 0, spans, jnp.where(violations > 0, violations, 1))
        order = local.form.blocks.side + jnp.sum(jnp.isfinite(local.form.ends), dtype=spans.dtype)
        error = jnp.max(jnp.abs(with_objective(multipliers)) * local.gradient_errors)
        scale = geometry.scale(local)
        margins = ROUNDING_MARGIN * local.value_errors[1:]
        extent = jnp.mean(squared_norm(factor, 1) / geometry.largest)
        holds = excess <= jnp.where(extent <= epsilon(extent) ** -0.5, margins, -margins)
        return cls(
            order=order,
            size=local.sizes[0],
            scale=scale,
            violations=violations,
            spans=spans,
            least_weight=ROUNDING_MARGIN * error,
            is_feasible=jnp.all(holds | is_enclosure(local.form)),
        )

    @property
    def least_penalties(self) -> Array:
        return _PENALTY_MARGIN * (self.size + self.scale) / self.spans


class Decision(NamedTuple):
    """What to do at a point. At most one of the first four holds."""

    widens: Array  # the enclosure
    raises: Array  # the penalties
    cuts: Array  # μ
    is_final: Array  # no parameter is left to change
    is_violating: Array  # some limit is violated by more than the barrier explains
    keeps_weight: Array  # whether μ stays as it is, though the penalties rise
    push: Array  # how fast the value falls with the logarithm of the radius
    fall: Array  # the next μ over this one


class Schedule(NamedTuple):
    weight: Array  # μ, which is zero before the first step
    penalties: Array  # ρ
    radius: Array  # of the enclosure
    cut: Array  # the factor of the last fall in μ
    age: Array  # steps since the barrier problem changed
    has_fallen: Array
    was_feasible: Array  # whether some iterate has met every limit

    @classmethod
    def first(cls, form: Conic) -> Self:
        zero = jnp.zeros_like(form.offset)
        parameters = zero, jnp.zeros_like(form.ends[0]), zero + _FIRST_RADIUS, zero + _FIRST_CUT
        return cls(*parameters, jnp.int32(0), jnp.bool_(False), jnp.bool_(form.known.is_feasible))

    def applied(self, form: Conic) -> Conic:
        is_radius = is_enclosure(form) & (SIDES > 0)
        return dataclasses.replace(form, ends=jnp.where(is_radius, self.radius, form.ends))

    def _costs(self, form: Conic, here: Measures) -> Array:
        return jnp.where(is_enclosure(form), 0, self.penalties * here.violations)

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
        return raised._replace(weight=mu, was_feasible=self.was_feasible | here.is_feasible)

    def decide(
        self,
        form: Conic,
        here: Measures,
        multipliers: Array,
        is_centred: Array,
        is_near_pole: Array,
        tol: Array,
    ) -> Decision:
        mu, costs = self.weight, self._costs(form, here)
        is_violating = jnp.any(costs > _PRESSED * mu)
        # The barrier alone pushes on the enclosure with less than order · μ.
        push = jnp.sum(jnp.where(is_enclosure(form), multipliers * self.radius, 0))
        is_pushed = is_centred & (push - 2 * is_violating * here.size > 3 * here.order * mu)
        # A falling objective proves nothing without a feasible point, so that is sought first.
        # A direction of recession must meet the equalities to rounding too.
        is_far = self.radius > 1 / epsilon(mu)
        needs_point = is_near_pole | (is_pushed & ~is_violating & (is_far | ~self.was_feasible))
        # An equality is missed by a share of about (μ/(ρ · span))², so higher penalties gain nothing.
        is_loose = (costs > 0) & (
            is_centred | (self.penalties * here.spans * epsilon(mu) ** 0.5 < mu)
        )
        tightens = needs_point & jnp.any(is_loose) & (not form.known.is_feasible)
        is_settled = is_centred & ~is_pushed & ~tightens

        is_phase_one = is_centred & is_violating & (here.size <= _FADED * mu)
        is_phase_one &= form.has_convex_limits | (2 * self._fitting_weight(form, here) >= mu)
        # Convex limits either have a certificate of infeasibility or can be met, perhaps far away.
        # So their violation is minimised as accurately as rounding allows.
        gives_up = is_phase_one & (~form.has_convex_limits | (mu <= 2 * here.least_weight))
        last = jnp.maximum(_GAP_SHARE * tol * here.scale / here.order, here.least_weight)
        is_final = is_settled & jnp.where(is_violating, gives_up, mu <= 2 * last)
        raises, cuts = (is_settled & ~is_final & case for case in (is_violating, ~is_violating))
        # Cut deeper after a quick return to the path.
        power = jnp.where(self.age <= 1, 1.5, jnp.where(self.age > 3, 0.5, 1))
        cut = jnp.clip(self.cut ** jnp.where(self.has_fallen, power, 1), _DEEPEST_CUT, _MILDEST_CUT)
        fall = jnp.where(cuts, jnp.maximum(cut, last / mu), 1)
        return Decision(
            widens=is_pushed & ~tightens,
            raises=raises | tightens,
            cuts=cuts,
            is_final=is_final,
            is_violating=is_violating,
            keeps_weight=(raises & is_phase_one) | (tightens & is_near_pole),
            push=push,
            fall=fall,
        )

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
        mu = jnp.where(
            decision.raises & ~decision.keeps_weight, raised, decision.fall * self.weight
        )
        # μ keeps up with an objective that grows with the radius, or steps would become short.
        mu = jnp.where(decision.widens, jnp.maximum(mu, decision.push / (4 * here.order)), mu)
        return type(self)(
            mu,
            jnp.where(decision.cuts | (decision.widens & ~decision.is_violating), relaxed, rho),
            jnp.where(decision.widens, _RADIUS_GROWTH * self.radius, self.radius),
            jnp.where(decision.cuts, decision.fall, self.cut),
            jnp.where(decision.widens | decision.raises | decision.cuts, 1, self.age + 1),
            self.has_fallen | decision.cuts | decision.keeps_weight,
            self.was_feasible,
        )
