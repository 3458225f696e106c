"""For each utility, its solver joined to its bound and its derivatives. Values are in nats."""

import jax
import jax.numpy as jnp
from jax import Array

from dcprox_jax._inputs.stopping import Stopping
from dcprox_jax._linalg import epsilon

from . import derivatives
from .bound import sum_rate_bound
from .model import Found, Network, Optimum
from .solver import max_min, newton
from .solver.starts import starts

_TIE = 64  # rounding errors within which a start that converged is preferred to one that did not


def sum_rate(network: Network, stopping: Stopping, start: Array | None = None) -> Found:
    fixed = jax.lax.stop_gradient(network)

    def ascend(powers: Array) -> newton.State:
        return newton.ascend(fixed, stopping, powers, is_proportional=False)

    ends = jax.vmap(ascend)(
        starts(fixed, stopping.step_limit > 0) if start is None else start[None]
    )
    values, residuals = ends.point.value, jax.vmap(lambda point: point.residual)(ends.point)
    best = jnp.argmax(jnp.where(residuals <= stopping.tol, 1 + _TIE * epsilon(values), 1) * values)
    end = jax.tree.map(lambda a: a[best], ends)
    optimum = derivatives.of_stationary_point(network, end.point, is_proportional=False)
    return Found(optimum, bound=sum_rate_bound(network), error=residuals[best], steps=end.steps)


def _proportional(network: Network, stopping: Stopping) -> Found:
    total = jnp.sum(network.weights)
    network = network._replace(weights=network.weights / jnp.where(total > 0, total, 1))
    fixed = jax.lax.stop_gradient(network)
    end = newton.ascend(fixed, stopping, fixed.full_power(fixed.is_served), is_proportional=True)
    # The solver maximises the log of the geometric mean.
    log = derivatives.of_stationary_point(network, end.point, is_proportional=True)
    mean, gap = jnp.where(total > 0, jnp.exp(log.value), 0), end.point.gap
    optimum = Optimum(mean, log.powers, mean * log.ceiling_prices, mean * log.total_price)
    return Found(optimum, bound=mean * jnp.exp(gap), error=-jnp.expm1(-gap), steps=end.steps)


def _max_min(network: Network, stopping: Stopping) -> Found:
    found, binds = max_min.solve(jax.lax.stop_gradient(network), stopping)
    optimum = derivatives.of_max_min(network, found.optimum, binds)
    gap = found.bound - found.optimum.value
    return found._replace(optimum=optimum, bound=optimum.value + gap)


UTILITIES = {"sum": sum_rate, "max-min": _max_min, "proportional": _proportional}
