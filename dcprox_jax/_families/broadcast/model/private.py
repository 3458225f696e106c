"""The broadcast channel with private messages."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._inputs.checked import Argument
from dcprox_jax._logdet.problem import FixedPoint, Place, Roots
from dcprox_jax._logdet.standard.form import Expansion, Form
from dcprox_jax._logdet.standard.sets import Point
from dcprox_jax._logdet.standard.wiring import Wiring
from dcprox_jax._runtime.tracing import standard_settings

from ..bounds import enhancement
from ..solver.modes import modes_of
from ..solver.sweeps import dual_sweeps, least_excess
from .receivers import LAMBDA, Broadcast, channels_of, term_gradients


@dataclasses.dataclass(frozen=True, init=False, repr=False, eq=False)
class PrivateBroadcast(Broadcast):
    """Minimise −logdet(X + Σ₁) + λ logdet(X + Σ₂) over 0 ⪯ X ⪯ C.

    The minimiser is the first receiver's transmit covariance at the point of the capacity region
    that maximises R₁ + λR₂ (Weingarten, Steinberg and Shamai, 2006).

    Args:
        sigma1, sigma2: positive definite noise covariances, n×n.
        cap: the positive semidefinite limit C, n×n.
        lam: the weight λ ≥ 1.

    >>> import dcprox_jax as dc
    >>> solution = dc.solve(dc.PrivateBroadcast([[1.0]], [[3.0]], cap=[[4.0]], lam=2.0))
    >>> print(f"{solution.x[0, 0]:.4f}")
    1.0000
    """

    sigma1: Array | None
    sigma2: Array | None
    h1: Array | None
    h2: Array | None
    cap: Array
    lam: Array
    _has_fixed_point = True

    def __init__(self, sigma1: Any, sigma2: Any, cap: Any, lam: Any) -> None:
        self._accept({"sigma1": sigma1, "sigma2": sigma2}, cap, lam=lam)

    @classmethod
    def from_channels(cls, h1: Any, h2: Any, cap: Any, lam: Any) -> Self:
        """The problem with logdet(I + HₖXHₖᴴ) in place of logdet(X + Σₖ).

        Each channel has shape (receive, transmit), any rank, and unit noise.
        """
        problem = cls._unchecked()
        problem._accept({"h1": h1, "h2": h2}, cap, lam=lam)
        return problem

    @standard_settings
    def objective(self, x: Any) -> Array:
        x = jnp.asarray(x)
        return -self._logdet(1, x) + self.lam * self._logdet(2, x)

    def _arguments(self) -> list[Argument]:
        return [*self._matrices(), Argument("lam", LAMBDA)]

    def _whiten(self) -> tuple[Form, Roots]:
        weights = jnp.stack([-jnp.ones_like(self.lam), self.lam])
        return self._form(weights, Wiring(0, (1, 2), np.array([[0], [0]])))

    def _slacks(self, x: Array) -> list[tuple[Array, Array]]:
        return [(jnp.stack([x, self.cap - x]), self.cap)]

    def _places(self) -> Place:
        return Place(0, 0, 0, self.cap.shape[-1])

    def _start(self, form: Form, index: Array | None) -> Point:
        """Each mode's own best power, which is 0, 1 or its stationary point."""
        modes = modes_of(*channels_of(form))
        stationary = modes.stationary_point(-1.0, self.lam)
        options = jnp.stack([jnp.zeros_like(stationary), stationary, jnp.ones_like(stationary)])
        best = jnp.argmin(modes.cost(-1.0, self.lam, options), axis=0)
        power = jnp.choose(best, options, mode="clip")
        return modes.point(jnp.stack([power, 1 - power]))

    def _fixed_point(self, form: Form) -> FixedPoint:
        return dual_sweeps(*channels_of(form), self.lam)

    def _expects_restarts(self) -> bool:
        return bool((np.asarray(self.lam) - 1 < least_excess(self.cap.shape[-1])).any())

    def _lower_bound(self, local: Expansion) -> Array:
        factor = local.point[0][0, 0]
        first, second = term_gradients(local, factor)
        cap_multiplier = first - self.lam * second
        return enhancement.lower_bound(*channels_of(local.form), self.lam, factor, cap_multiplier)
