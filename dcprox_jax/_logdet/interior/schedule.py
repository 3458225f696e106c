"""How the interior-point method updates its parameters.

They are the barrier's weight μ, the penalty ρ on violating each limit, and the radius of a ball
that keeps Z finite. At a centred point at most one changes: the ball grows if it holds the point
back, the penalties rise if a limit is violated, and otherwise μ falls.
"""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._linalg import epsilon, squared_norm

from ..conic.form import SIDES, Conic, Local, with_objective
from ..conic.geometry import Geometry

_FIRST_CUT, _DEEPEST_CUT, _MILDEST_CUT = 0.1, 0.005, 0.3  # factors by which μ falls
_GAP_SHARE = 0.2  # of the tolerance, that the barrier may use
_PENALTY_MARGIN = 30  # of a penalty over the multiplier that it has to reach
_LARGE_VIOLATION = 10  # ρ · violation/μ, from which the penalties are too small
_NEGLIGIBLE = 1e-3  # the objective's size, over μ, below which only the limits matter
_PATIENCE = 12  # steps at the first μ before it is raised
_FIRST_RADIUS, _RADIUS_GROWTH = 100, 1e3
ROUNDING_MARGIN = 4  # the multiple of an estimated rounding error that counts as zero


def with_ball(geometry: Geometry) -> Geometry:
    """Add the ball as a first limit, Σ Zᵢᵢ/(side · largestᵢ) ≤ radius, unless Z is bounded.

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
    tight, ceilings = (jnp.pad(a, (1, 0)) for a in (geometry.tight, geometry.ceilings))
    return geometry._replace(form=form, tight=tight, ceilings=ceilings)


def is_ball(form: Conic) -> np.ndarray:
    """Which of the limits is the one that `with_ball` added."""
    return (np.arange(form.ends.shape[1]) == 0) & (not form.known.is_bounded)


class Measures(NamedTuple):
    """The sizes at a point, by which the parameters are set."""

    order: Array  # of the barrier: the gap on the central path is about this many times μ
    size: Array  # of the objective's gradient
    scale: Array  # the change of value that counts as large
    violations: Array  # of each limit, beyond rounding
    spans: Array  # the change of each limit's function that counts as large: (limits,)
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
            is_feasible=jnp.all(holds | is_ball(local.form)),
        )

    @property
    def least_penalties(self) -> Array:
        return _PENALTY_MARGIN * (self.size + self.scale) / self.spans


class Decision(NamedTuple):
    """What to do at a point. At most one of the first four holds."""

    widens: Array  # the ball
    raises: Array  # the penalties
    cuts: Array  # μ
    is_final: Array  # no parameter is left to change
    is_violating: Array  # some limit is violated by more than the barrier explains
    keeps_weight: Array  # whether μ stays as it is, though the penalties rise
    radius_slope: Array  # how fast the value falls with the logarithm of the radius
    mu_ratio: Array  # the next μ divided by this one


class Schedule(NamedTuple):
    weight: Array  # μ, which is zero before the first step
    penalties: Array  # ρ
    radius: Array  # of the ball
    cut: Array  # the factor of the last fall in μ
    age: Array  # steps since the barrier problem changed
    has_fallen: Array  # whether μ has ever fallen, relative to the penalties
    was_feasible: Array  # whether some iterate has met every limit

    @classmethod
    def first(cls, form: Conic) -> Self:
        zero = jnp.zeros_like(form.offset)
        return cls(
            weight=zero,
            penalties=jnp.zeros_like(form.ends[0]),
            radius=zero + _FIRST_RADIUS,
            cut=zero + _FIRST_CUT,
            age=jnp.int32(0),
            has_fallen=jnp.bool_(False),
            was_feasible=jnp.bool_(form.known.is_feasible),
        )

    @property
    def is_unset(self) -> Array:
        return self.weight == 0

    @property
    def is_far(self) -> Array:
        """Whether the ball is so large that a Z which fills it is a direction, to rounding."""
        return self.radius > 1 / epsilon(self.radius)

    def with_radius(self, form: Conic) -> Conic:
        is_radius = is_ball(form) & (SIDES > 0)
        return dataclasses.replace(form, ends=jnp.where(is_radius, self.radius, form.ends))

    def _costs(self, form: Conic, here: Measures) -> Array:
        return jnp.where(is_ball(form), 0, self.penalties * here.violations)

    def _balanced_weight(self, form: Conic, here: Measures) -> Array:
        """The μ that is in proportion to the penalty terms. A smaller one forces short steps."""
        return jnp.sum(self._costs(form, here)) / (_PENALTY_MARGIN * here.order)

    def adapted(self, form: Conic, here: Measures, share: Array) -> Self:
        """With μ and ρ raised to suit this point. The first μ is `share` of the objective."""
        raised = self._replace(penalties=jnp.maximum(self.penalties, here.least_penalties))
        first = share * jnp.where(here.size > 0, here.size, here.scale) / here.order
        mu = jnp.where(self.weight == 0, first, self.weight)
        is_slow = (self.age % _PATIENCE == _PATIENCE - 1) & (10 * mu * here.order < here.size)
        early = jnp.maximum(jnp.where(is_slow, 10 * mu, mu), raised._balanced_weight(form, here))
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
        """Which parameter to change. At the centre the duality gap is about order · μ."""
        mu, costs = self.weight, self._costs(form, here)
        is_violating = jnp.any(costs > _LARGE_VIOLATION * mu)
        # The barrier alone gives the ball a multiplier of less than order · μ/radius.
        radius_slope = jnp.sum(jnp.where(is_ball(form), multipliers * self.radius, 0))
        is_held_back = is_centred & (
            radius_slope - 2 * is_violating * here.size > 3 * here.order * mu
        )
        # A falling objective proves nothing without a feasible point, so that is sought first.
        # A direction of recession must meet the equalities to rounding too.
        needs_point = is_near_pole | (
            is_held_back & ~is_violating & (self.is_far | ~self.was_feasible)
        )
        # An equality is missed by a share of about (μ/(ρ · span))², which need only reach ε.
        is_loose = (costs > 0) & (
            is_centred | (self.penalties * here.spans * epsilon(mu) ** 0.5 < mu)
        )
        tightens = needs_point & jnp.any(is_loose) & (not form.known.is_feasible)
        is_settled = is_centred & ~is_held_back & ~tightens

        # In phase I the objective is negligible, and only the violation is being minimised.
        is_phase_one = is_centred & is_violating & (here.size <= _NEGLIGIBLE * mu)
        is_phase_one &= form.has_convex_limits | (2 * self._balanced_weight(form, here) >= mu)
        # Convex limits either have a certificate of infeasibility or can be met, perhaps far away.
        # So their violation is minimised as accurately as rounding allows.
        gives_up = is_phase_one & (~form.has_convex_limits | (mu <= 2 * here.least_weight))
        last = jnp.maximum(_GAP_SHARE * tol * here.scale / here.order, here.least_weight)
        is_final = is_settled & jnp.where(is_violating, gives_up, mu <= 2 * last)
        raises, cuts = (is_settled & ~is_final & case for case in (is_violating, ~is_violating))
        # Cut deeper after a quick return to the path.
        power = jnp.where(self.age <= 1, 1.5, jnp.where(self.age > 3, 0.5, 1))
        cut = jnp.clip(self.cut ** jnp.where(self.has_fallen, power, 1), _DEEPEST_CUT, _MILDEST_CUT)
        mu_ratio = jnp.where(cuts, jnp.maximum(cut, last / mu), 1)
        return Decision(
            widens=is_held_back & ~tightens,
            raises=raises | tightens,
            cuts=cuts,
            is_final=is_final,
            is_violating=is_violating,
            keeps_weight=(raises & is_phase_one) | (tightens & is_near_pole),
            radius_slope=radius_slope,
            mu_ratio=mu_ratio,
        )

    def after(
        self,
        form: Conic,
        here: Measures,
        decision: Decision,
        multipliers: Array,
        stays_violated: Array,
    ) -> Self:
        """The next parameters. `stays_violated` marks the limits that this one violates."""
        rho, sizes = self.penalties, jnp.abs(multipliers)
        rho = jnp.where(
            stays_violated & (sizes > 1.5 * rho), jnp.minimum(4 * sizes, 100 * rho), rho
        )
        relaxed = jnp.maximum(here.least_penalties, jnp.minimum(rho, _PENALTY_MARGIN * sizes))
        # Raising all together keeps the point of least violation where it is.
        rho = jnp.where(decision.raises, _PENALTY_MARGIN * self.penalties, rho)
        raised = jnp.maximum(self.weight, _PENALTY_MARGIN * self._balanced_weight(form, here))
        mu = jnp.where(
            decision.raises & ~decision.keeps_weight, raised, decision.mu_ratio * self.weight
        )
        # μ keeps up with an objective that grows with the radius, or steps would become short.
        mu = jnp.where(
            decision.widens, jnp.maximum(mu, decision.radius_slope / (4 * here.order)), mu
        )
        relaxes = decision.cuts | (decision.widens & ~decision.is_violating)
        return self._replace(
            weight=mu,
            penalties=jnp.where(relaxes, relaxed, rho),
            radius=jnp.where(decision.widens, _RADIUS_GROWTH * self.radius, self.radius),
            cut=jnp.where(decision.cuts, decision.mu_ratio, self.cut),
            age=jnp.where(decision.widens | decision.raises | decision.cuts, 1, self.age + 1),
            has_fallen=self.has_fallen | decision.cuts | decision.keeps_weight,
        )
