"""The best transmit powers for links that interfere."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from dcprox_jax._engine import engine
from dcprox_jax._engine.plan import Plan
from dcprox_jax._engine.results import Result, grade, status_of
from dcprox_jax._inputs.arguments import REAL, as_array, at_least, convert, positive
from dcprox_jax._inputs.checked import Arguments
from dcprox_jax._inputs.limits import Budget, PowerLimits, budget, zero_where
from dcprox_jax._inputs.link import one_for_each, warn_if_noise_was_forgotten
from dcprox_jax._inputs.stopping import Stopping, box_budget
from dcprox_jax._inputs.units import rate_scale
from dcprox_jax._linalg import epsilon
from dcprox_jax._runtime.compile import Workload
from dcprox_jax._search import FOUND, Search, SumRate

from .model import Network
from .search import as_sum_rate
from .utilities import UTILITIES, sum_rate

_DEFAULT_MAX_STEPS = 200
_ROUNDING = 16  # rounding errors by which the bound is raised
_LIMITS = "power", "user_power"
_POWER_GAINS = "power gains, such as abs(h)**2, or from_db(x) for decibels"
_KINDS = {
    "gain": at_least(0, 2)._replace(requirement=f"finite and at least 0: it holds {_POWER_GAINS}"),
    "user_power": at_least(0, 1),
    "power": at_least(0),
    "weights": at_least(0, 1),
    "noise": positive(1),
    "scale": REAL,
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class PowerControl(Result):
    """The best powers that were found. In a batch every field gains the batch's leading axes.

    Attributes:
        rate: the utility of `rates`.
        rates: each link's rate.
        powers: each link's transmit power. They meet every limit however the solver stopped.
        upper_bound: a proven bound on `rate`. For the sum it is the rate without interference,
            unless `prove` was given.
        prices: for each limit, by the name of its argument, the derivative of `rate` in it.
        status: a `Status` code; see also `converged` and `message`.
        optimality: an `Optimality` code: `PROVEN` where `upper_bound` meets `rate`, as it does for
            the two fair utilities and after a search that finished. Otherwise it is `LOCAL` at a
            KKT point.
        steps: how many Newton steps were taken, from the start that ended best.
        unit: "bits" or "nats", per channel use.
        boxes: how many boxes the search bounded, or None if there was no search.
    """

    rate: Array
    rates: Array
    powers: Array
    upper_bound: Array
    prices: dict[str, Array]
    status: Array
    optimality: Array
    steps: Array
    unit: str = dataclasses.field(metadata={"static": True})
    boxes: Array | None = None


def _network(links: Arguments) -> tuple[Network, Budget]:
    gain, noise = links["gain"], links["noise"]
    limits = PowerLimits({name: links[name] for name in _LIMITS if name in links})
    # `budget` raises a limit of zero to a negligible power, so that it has a price.
    scaled = budget(limits, len(gain), jnp.sqrt(jax.lax.stop_gradient(gain / noise[:, None])))
    return Network.scaled(gain, noise, links["weights"], scaled), scaled


def _for_the_search(links: Arguments) -> SumRate:
    network, scaled = _network(links)
    return as_sum_rate(network, jnp.where(scaled.caps > 0, links["scale"] * network.weights, 0))


def _control(
    links: Arguments, stopping: Stopping, _: None, utility: str, unit: str
) -> PowerControl:
    (network, scaled), weights, scale = _network(links), links["weights"], links["scale"]
    if FOUND in links:
        found = sum_rate(network, stopping.only_if(jnp.any(links[FOUND] > 0)), links[FOUND])
    else:
        found = UTILITIES[utility](network, stopping)
    (rate, powers, ceiling_prices, total_price), bound, error, steps = found
    limits = {name: links[name] for name in sorted(_LIMITS) if name in links}
    by_name = {"power": total_price[None], "user_power": ceiling_prices}
    prices = scaled.split(jnp.concatenate([by_name[name] for name in limits]))
    is_sound = jnp.isfinite(rate) & jnp.isfinite(error) & jnp.all(jnp.isfinite(network.cross))

    # A rate that is only due to a raised limit is set to zero, and keeps its derivatives.
    has_no_power, is_wanted = scaled.caps == 0, weights > 0
    is_zero = jnp.all(has_no_power | ~network.is_served)
    if utility != "sum":
        # One link that can have no rate makes a fair utility zero, whatever the others do.
        one_lacks_gain = jnp.any(is_wanted & ~network.is_served)
        one_lacks_power = jnp.any(is_wanted & has_no_power)
        if utility == "proportional":  # a geometric mean rises from zero with an infinite slope
            is_infinite = one_lacks_power & ~is_zero
            for name, limit in limits.items():
                prices[name] = jnp.where(
                    is_infinite, jnp.where(limit > 0, 0, jnp.inf), prices[name]
                )
            rate, bound = (jnp.where(is_infinite, 0, a) for a in (rate, bound))
        rate, bound, prices = jax.tree.map(
            lambda a: jnp.where(one_lacks_gain, 0, a), (rate, bound, prices)
        )
        is_zero |= one_lacks_power
    rate, bound = zero_where(is_zero, rate), zero_where(is_zero, bound)
    bound *= 1 + _ROUNDING * epsilon(bound)
    is_converged = is_sound & (error <= stopping.tol)
    return PowerControl(
        rate=scale * rate,
        rates=scale * zero_where(has_no_power, network.rates(powers)),
        powers=zero_where(has_no_power, scaled.scales * powers),
        upper_bound=scale * bound,
        prices={name: scale * price for name, price in prices.items()},
        status=status_of(is_converged, steps >= stopping.max_steps, is_sound),
        optimality=grade(bound - rate, bound, stopping.tol, is_converged, utility != "sum"),
        steps=steps,
        unit=unit,
    )


def _read(gain: Any, unit: str, real: bool | None, **numbers: Any) -> Arguments:
    shape = as_array("gain", gain).shape
    if len(shape) < 2 or shape[-1] != shape[-2]:
        raise ValueError(
            "gain must have shape (..., receiver, transmitter), with one of each for every link, "
            f"got {shape}"
            + ". For links that do not interfere, pass np.diag(gain)"
            * (len(shape) == 1)
        )
    given = {name: value for name, value in numbers.items() if value is not None}
    arrays = convert({"gain": gain}, {"weights": 1, "noise": 1} | given)
    if jnp.iscomplexobj(arrays["gain"]):
        raise ValueError(f"gain must be real: it holds {_POWER_GAINS}")
    for name in arrays.keys() - {"gain", "power"}:
        arrays[name] = one_for_each(name, arrays[name], shape[-1], "links")
    scale = rate_scale(arrays["gain"].dtype, unit, False if real is None else real)
    links = Arguments({**arrays, "scale": scale}, _KINDS)
    if "noise" not in given:
        limits = [arrays[name] for name in _LIMITS if name in arrays]
        warn_if_noise_was_forgotten([arrays["gain"]], limits, exponent=1)
    return links


def power_control(
    gain: Any,
    *,
    user_power: Any = None,
    power: Any = None,
    utility: str = "sum",
    weights: Any = None,
    noise: Any = None,
    prove: bool | int = False,
    unit: str = "bits",
    real: bool | None = None,
    tol: Any = None,
    max_steps: int | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> PowerControl:
    """The best powers p for links with the rates rₖ = log(1 + Gₖₖpₖ / (noiseₖ + Σⱼ≠ₖ Gₖⱼpⱼ)).

    The two fair utilities are solved to a proven global optimum. The sum has many local maxima, and
    the answer is the best one found. It is never below switching links on greedily, nor below WMMSE
    from full power, run for 500 steps or until one adds less than 1e-6 of the rate.
    With `prove` it is the global maximum.

    Limits, weights and noise may have batch axes, which broadcast against those of `gain`.

    Args:
        gain: the power gains G, of shape (..., receiver, transmitter). Link k is transmitter k to
            receiver k.
        user_power: the limit for each link, of shape (..., link), or a number for all.
        power: the limit on the total over all links. Give either limit, or both.
        utility: "sum" for Σ wₖrₖ, "max-min" for the smallest rₖ/wₖ, or "proportional" for the
            weighted geometric mean. Max-min gives the least powers that reach its optimum.
        weights: wₖ ≥ 0, of shape (..., link). The default is all ones. A link of weight 0 is
            switched off and left out.
        noise: the variance at each receiver: a number, or of shape (..., link). The default is 1.
        prove: whether to search by branch and bound until the sum is proven globally optimal. A
            number is the budget of boxes for each instance, and True allows 20 million. The fair
            utilities are proven without it.
        unit: "bits" or "nats", per channel use.
        real: whether rates carry the factor ½ of real signals. By default they do not.
        tol: how far `rate` may lie below `upper_bound`, relative to it; for the sum without
            `prove`, the relative KKT residual. The default is 1e-8, or 1e-4 in float32.
        max_steps: the limit on Newton steps from each start. The default is 200.
        chunk_size, progress: as in `solve_batch`.

    Raises:
        ValueError: if an argument has a wrong shape or value. In a batch or a JAX transformation
            a wrong value gives `Status.INVALID_INPUT` and NaN results instead.

    >>> import dcprox_jax as dc
    >>> gain = [[15, 4], [4, 5]]
    >>> for utility in ("sum", "max-min"):
    ...     best = dc.power_control(gain, user_power=1, utility=utility)
    ...     print(f"{best.rate:.3f}", *(f"{power:.3f}" for power in best.powers))
    4.000 1.000 0.000
    1.377 0.532 1.000
    """
    if power is None and user_power is None:
        raise ValueError("give at least one of user_power and power")
    if not isinstance(utility, str) or utility not in UTILITIES:
        raise ValueError(f'utility must be "sum", "max-min" or "proportional", got {utility!r}')
    boxes = box_budget(prove)
    links = _read(
        gain, unit, real, user_power=user_power, power=power, weights=weights, noise=noise
    )
    count = links["gain"].shape[-1]
    # The solvers' matrices are real, and few are alive at once, so they count for less than a
    # matrix variable of the other families does.
    workload = Workload(size=count, entries=max(count, count**2 // 16), cost=8)
    stopping = Stopping.read(links._dtype, tol, max_steps, _DEFAULT_MAX_STEPS)
    solve = functools.partial(
        engine.run,
        Plan(_control, workload),
        stopping=stopping,
        chunk_size=chunk_size,
        progress=progress,
        utility=utility,
        unit=unit,
    )
    if not boxes or utility != "sum":
        return solve(links)
    search = Search(_for_the_search, users=count, bound_field="upper_bound")
    return search.prove(solve, links, stopping, boxes, progress)
