"""The broadcast channel with private messages and a common one."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._inputs.arguments import REAL, at_least
from dcprox_jax._inputs.checked import Argument
from dcprox_jax._linalg import squared_norm
from dcprox_jax._logdet.problem import FixedPoint, Place, Roots
from dcprox_jax._logdet.standard.form import Expansion, Form
from dcprox_jax._logdet.standard.sets import Point
from dcprox_jax._logdet.standard.wiring import Wiring
from dcprox_jax._runtime.tracing import standard_settings

from ..bounds.common import under_cap
from ..solver.common_sweeps import common_sweeps, suits
from ..solver.modes import Modes, modes_of
from .receivers import LAMBDA, Broadcast, channels_of

_STARTS_WITH_SEVERAL_MINIMA = 8
_FEWEST_ROWS_FOR_SWEEPS = 24  # below this, Newton's method on the factors is faster
_INWARD = 0.02  # a start on the boundary would be a saddle of the factored objective
# Aiming lower from 20 dB on costs under one step, and proves the last few in a hundred at 45 dB.
_MODERATE_GAIN, _LEAST_SHARE_OF_TOL = 100, 0.01


def uses_sweeps(size: float) -> bool:
    """Whether a problem whose whitened variables have this side tries its sweeps first."""
    return bool(size >= _FEWEST_ROWS_FOR_SWEEPS)


@dataclasses.dataclass(frozen=True, init=False, repr=False, eq=False)
class CommonBroadcast(Broadcast):
    """Minimise −β logdet(X+Y+Σ₂) + α logdet(X+Y+Σ₁) − logdet(X+Σ₁) + λ logdet(X+Σ₂).

    The constraints are X ⪰ 0, Y ⪰ 0 and X + Y ⪯ C (Geng and Nair, 2014). With β > α there can be
    several local minima, so the default method tries several starts.

    Args:
        sigma1, sigma2: positive definite noise covariances, n×n.
        cap: the positive semidefinite limit C, n×n.
        alpha, beta, lam: the weights α ≥ 0, any real β, and λ ≥ 1.

    >>> import dcprox_jax as dc
    >>> problem = dc.CommonBroadcast([[0.1]], [[1.0]], [[4.0]], alpha=0.5, beta=1.0, lam=20.0)
    >>> print(f"{dc.solve(problem).value:.5f}")
    1.15129
    """

    sigma1: Array | None
    sigma2: Array | None
    h1: Array | None
    h2: Array | None
    cap: Array
    alpha: Array
    beta: Array
    lam: Array
    _sweep_cost = 8

    def __init__(self, sigma1: Any, sigma2: Any, cap: Any, alpha: Any, beta: Any, lam: Any) -> None:
        self._accept({"sigma1": sigma1, "sigma2": sigma2}, cap, alpha=alpha, beta=beta, lam=lam)

    @classmethod
    def from_channels(cls, h1: Any, h2: Any, cap: Any, alpha: Any, beta: Any, lam: Any) -> Self:
        """The problem with logdet(I + HₖXHₖᴴ) in place of logdet(X + Σₖ), and likewise for X + Y.

        Each channel has shape (receive, transmit), any rank, and unit noise.
        """
        problem = cls._unchecked()
        problem._accept({"h1": h1, "h2": h2}, cap, alpha=alpha, beta=beta, lam=lam)
        return problem

    @standard_settings
    def objective(self, x: Any) -> Array:
        x, y = map(jnp.asarray, x)
        outer = self.alpha * self._logdet(1, x + y) - self.beta * self._logdet(2, x + y)
        return outer - self._logdet(1, x) + self.lam * self._logdet(2, x)

    def _arguments(self) -> list[Argument]:
        weights = {"alpha": at_least(0), "beta": REAL, "lam": LAMBDA}
        return [*self._matrices(), *(Argument(*pair) for pair in weights.items())]

    def _whiten(self) -> tuple[Form, Roots]:
        weights = jnp.stack([-jnp.ones_like(self.lam), self.lam, self.alpha, -self.beta])
        # The last two terms see X + Y, which is all but the slack.
        blocks = np.array([[0], [0], [2], [2]])
        return self._form(weights, Wiring(0, (1, 3), blocks, complement=blocks == 2))

    def _slacks(self, x: tuple[Array, Array]) -> list[tuple[Array, Array]]:
        return [(jnp.stack([*x, self.cap - x[0] - x[1]]), self.cap)]

    def _places(self) -> tuple[Place, ...]:
        return tuple(Place(0, 0, block, self.cap.shape[-1]) for block in (0, 1))

    def _best_shares(self, modes: Modes) -> Array:
        """The shares (3, n) of X, Y and the slack at each mode's own global minimum.

        X and X + Y are each at 0, at 1, at their own stationary point, or at the one where Y = 0.
        """
        inner, outer = (-1.0, self.lam), (self.alpha, -self.beta)
        tied = (self.alpha - 1, self.lam - self.beta)
        stationary = [modes.stationary_point(*weights) for weights in (inner, outer, tied)]
        options = jnp.stack(
            [jnp.zeros_like(stationary[0]), *stationary, jnp.ones_like(stationary[0])]
        )
        x, w = (options[index] for index in np.indices((5, 5)).reshape(2, -1))
        cost = jnp.where(x <= w, modes.cost(*inner, x) + modes.cost(*outer, w), jnp.inf)
        best = jnp.argmin(cost, axis=0)[None]
        x, w = jnp.take_along_axis(x, best, axis=0)[0], jnp.take_along_axis(w, best, axis=0)[0]
        return jnp.stack([x, w - x, 1 - w])

    def _start(self, form: Form, index: Array | None) -> Point:
        """The modes' own minima, then the three corners, then a random corner for each mode."""
        modes = modes_of(*channels_of(form))
        shares = self._best_shares(modes)
        if index is not None:
            key = jax.random.fold_in(jax.random.key(0), index)
            corner = jax.random.randint(key, modes.gain1.shape, 0, 3, jnp.int32)
            corner = jnp.where(index <= 3, index - 1, corner)
            shares = jnp.where(index == 0, shares, jax.nn.one_hot(corner, 3, dtype=shares.dtype).T)
        # Where a gain is high and the power low, even a small step inward is a long way.
        gain = modes.gain1 + modes.gain2
        shares += _INWARD / (1 + gain / (1 + gain * jnp.cumsum(shares, axis=0)))
        return modes.point(shares / jnp.sum(shares, axis=0))

    @property
    def _has_fixed_point(self) -> bool:  # type: ignore[override]
        receive_antennas = sum(np.inf if h is None else h.shape[-2] for h in (self.h1, self.h2))
        return uses_sweeps(min(self.cap.shape[-1], receive_antennas))

    def _fixed_point(self, form: Form) -> FixedPoint:
        return common_sweeps(form, self.alpha, self.beta, self.lam)

    def _lower_bound(self, local: Expansion) -> Array:
        return under_cap(local)

    def _share_of_tol(self, form: Form) -> Array:
        """The gap is the residual times a factor that grows with the gain, fastest at λ = 1.

        At a large λ, rounding leaves no room below the tolerance.
        """
        gain = squared_norm(jnp.stack(channels_of(form))) / (2 * form.size)
        return jnp.clip(_MODERATE_GAIN * self.lam / gain, _LEAST_SHARE_OF_TOL, 1)

    def _has_one_minimum(self) -> Array:
        return self.alpha >= self.beta

    def _expects_restarts(self) -> bool:
        alpha, beta, lam = map(np.asarray, (self.alpha, self.beta, self.lam))
        return bool(np.any(~suits(alpha, beta, lam) if self._has_fixed_point else beta > alpha))

    def _default_starts(self) -> Array:
        return jnp.where(self._has_one_minimum(), 1, _STARTS_WITH_SEVERAL_MINIMA)
