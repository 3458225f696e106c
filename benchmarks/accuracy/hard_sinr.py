"""Sweep hard input through max-min rates and the least power, and check each answer in NumPy.

The users have one antenna, except in the last rows. The exit status is 1 if a verdict is wrong.
"""

import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import dcprox_jax as dc

from .. import _command, _markdown
from . import hard_networks
from .hard_instances import Arguments, normal
from .user_checks import downlink_rates

TOLERANCE = 1e-6
EDGES = 0.1, 0.9, 1 - 1e-3, 1 - 1e-5, 1 + 1e-5, 1 + 1e-3, 1.5  # targets, over the max-min rates
_UNLIMITED = 1e10  # the SNR of the weakest user at which targets without a limit are chosen


class Network(NamedTuple):
    users: int
    stations: tuple[int, ...]
    limits: tuple[str, ...]
    has_serving: bool


NETWORKS = {
    "one station": Network(4, (4,), (), False),
    "overloaded": Network(6, (3,), (), False),
    "antennas": Network(4, (5,), ("antenna_power",), False),
    "joint": Network(6, (2, 1, 3, 2), ("station_power",), False),
    "both limits": Network(3, (2, 2, 2), ("antenna_power", "station_power"), True),
    "seven cells": Network(14, (4,) * 7, ("station_power",), True),
}
# Shapes, as carriers, users, stations, and the antennas of each user and of each station.
SEVERAL_ANTENNAS = {"joint": (2, 3, 2, 2, 2), "clusters": (1, 3, 2, 2, 2)}


def instances(rng: np.random.Generator, count: int, network: Network, is_real: bool) -> Arguments:
    """From −30 to 60 dB. Each hardship strikes its own random share of the instances."""
    users, stations = network.users, len(network.stations)

    def some(share: float) -> np.ndarray:
        return rng.random(count) < share

    def spread(share: float, decades: float, *shape: int) -> np.ndarray:
        return 10 ** (-decades * (rng.random((count, *shape)).T * some(share)).T)

    own = np.arange(users)[:, None] % stations == np.arange(stations)
    gains = spread(0.7, 2.5, users, stations) * spread(0.2, 8, users, stations)
    gains *= spread(0.3, 8, users, 1) * spread(0.1, 8, 1, stations)
    gains[some(0.05)] *= own  # cells that do not hear each other
    h = normal(rng, count, users, sum(network.stations))
    h *= np.sqrt(gains).repeat(network.stations, axis=-1)
    twins, close = some(0.05), some(0.15)
    h[twins, -1] = h[twins, 0]
    h[close, -1] = (h[:, 0] * (1 + spread(1, 4, 1) * normal(rng, *h[:, 0].shape)))[close]
    h[some(0.03), users // 2] = 0
    h[some(0.01)] = 0
    weights, tied = spread(0.5, 2, users), some(0.2)
    weights[tied] = rng.integers(0, 3, (tied.sum(), users))
    noise = np.where(some(0.2), 1e-12, 1.0)[:, None] / spread(0.2, 2, users)
    h *= np.sqrt(noise)[..., None]
    data = {"h": h.real if is_real else h, "noise": noise, "weights": weights}
    power = 10 ** (np.clip(rng.uniform(-40, 70, (count, 1)), -30, 60) / 10)
    for name in network.limits:
        size = stations if name == "station_power" else h.shape[-1]
        is_silent = some(0.1)[:, None] & (rng.random((count, size)) < 0.3)
        data[name] = power / size * spread(0.4, 3, size) * ~is_silent
    if not network.limits:
        weakest = np.min(_gains(data), axis=1, where=_gains(data) > 0, initial=1)
        data["power"] = np.where(some(0.3), _UNLIMITED / weakest * spread(1, 4), power[:, 0])
    if network.has_serving:
        data["serving"] = own | (rng.random(gains.shape) < some(0.5)[:, None, None] * 0.4)
        data["serving"][some(0.03), 0] = False
    return data


def _gains(data: Arguments) -> np.ndarray:
    return np.sum(abs(data["h"]) ** 2, axis=-1) / data["noise"]


def _limits(data: Arguments, network: Network) -> dict[str, np.ndarray]:
    """For each limit that is given, which antennas each of its numbers covers."""
    by_station = np.eye(len(network.stations)).repeat(network.stations, axis=1)
    antennas = by_station.shape[1]
    covers = {"power": np.ones((1, antennas)), "antenna_power": np.eye(antennas)}
    return {k: a for k, a in {**covers, "station_power": by_station}.items() if k in data}


def _usable(data: Arguments, network: Network) -> np.ndarray:
    """Booleans (user, tx): the antennas that serve a user and are not silent."""
    usable = np.ones(data["h"].shape, bool)
    if "serving" in data:
        usable &= data["serving"].repeat(network.stations, axis=1)
    for name, covers in _limits(data, network).items():
        usable &= np.atleast_1d(data[name]) @ covers > 0
    return usable


def achieved(data: Arguments, network: Network, found: Any) -> tuple[np.ndarray, float]:
    """The rates in nats of the precoders, and the largest relative error in them or in a limit."""
    beams = found.precoders[..., 0].astype(complex)
    received = abs(data["h"] @ beams.T) ** 2
    own = np.diagonal(received)
    rates = np.log1p(own / (data["noise"] + np.sum(received - np.diag(own), axis=1)))
    errors = [np.max(abs(rates - found.rates)) / max(rates.max(), 1e-300)]
    errors.append(float(np.any(beams[~_usable(data, network)] != 0)))
    for name, covers in _limits(data, network).items():
        used = covers @ np.sum(abs(beams) ** 2, axis=0)
        errors.append(np.max(used / np.maximum(data[name], 1e-300)) - 1)
    return rates, max(errors)


def dual_value(
    data: Arguments, network: Network, rates: np.ndarray, beams: np.ndarray, prices: Any, cost: int
) -> float:
    """Σλ − Σ prices × limits, below which no precoders for these rates bring cost × power.

    λ starts from the uplink powers that suit these beams. MMSE filters then give each uplink SINR,
    and a user above its target makes the value −∞, since the bound would not hold.
    """
    keep, limits = rates > 0, _limits(data, network)
    h, usable = (data["h"] / np.sqrt(data["noise"])[:, None])[keep], _usable(data, network)[keep]
    # Any prices give a bound. Raising the tiny ones costs it little, and keeps the solves accurate.
    least = 0 if cost else 1e-9 * sum(np.sum(prices[name] * data[name]) for name in limits)
    prices = {k: prices[k] + least / np.where(data[k] > 0, data[k], np.inf) for k in limits}
    noise = cost + sum(np.atleast_1d(prices[name]) @ covers for name, covers in limits.items())
    noise = np.where(usable.any(axis=0), noise, 1)
    targets, filters = np.expm1(rates[keep]), beams[keep].astype(complex)
    for _ in range(8):
        filters /= np.sum(h * filters, axis=1, keepdims=True)
        coupling = abs(filters @ h.T) ** 2 * (1 - np.eye(len(h)))
        system = np.diag(1 / targets) - coupling
        powers = np.linalg.solve(system, abs(filters) ** 2 @ noise)
        for _ in range(2):  # refinement, for the small entries
            powers += np.linalg.solve(system, abs(filters) ** 2 @ noise - system @ powers)
        if not np.all(powers > 0):
            return -np.inf
        sinrs = np.zeros(len(h))
        for k, mask in enumerate(usable):
            rows = np.vstack([np.delete(h * powers[:, None] ** 0.5, k, 0), np.diag(noise**0.5)])
            upper = np.linalg.qr(rows[:, mask], mode="r")
            white = np.linalg.solve(upper.conj().T, h[k, mask].conj())
            filters[k, mask] = np.linalg.solve(upper, white)
            sinrs[k] = powers[k] * np.sum(abs(white) ** 2)
        if np.all(sinrs <= targets * (1 + 1e-9)):
            return powers.sum() - sum(np.sum(prices[name] * data[name]) for name in limits)
    return -np.inf


def check_max_min(data: Arguments, network: Network, found: Any) -> tuple[float, bool]:
    """The relative error, and whether a slightly higher rate is proven to be out of reach."""
    rates, error = achieved(data, network, found)
    weights = data["weights"]
    is_reached = np.any((data["h"] != 0) & _usable(data, network), axis=1)
    if not (weights.any() and is_reached[weights > 0].all()):
        return max(error, float(found.rate != 0), float(found.upper_bound != 0)), True
    rate = np.min(rates[weights > 0] / weights[weights > 0])
    error = max(error, abs(found.rate / rate - 1), abs(found.upper_bound / rate - 1))
    # The uplink power that this rate needs may fall short of Σq by what a rise in it would cost.
    beams, prices = found.precoders[..., 0], found.prices
    return error, dual_value(data, network, rate * weights, beams, prices, 0) >= -TOLERANCE * rate


def check_least_power(data: Arguments, network: Network, found: Any) -> tuple[float, bool]:
    """The relative error, and whether a bound that is computed here comes as close."""
    rates, error = achieved(data, network, found)
    power = np.sum(abs(found.precoders) ** 2)
    if not data["rates"].any():
        return max(error, float(power != 0), float(found.power != 0)), True
    error = max(error, np.max((data["rates"] - rates) / np.maximum(data["rates"], 1e-300)))
    error = max(error, abs(found.power / power - 1), abs(found.lower_bound / power - 1))
    prices = {name: -price for name, price in found.prices.items()}
    bound = dual_value(data, network, data["rates"], found.precoders[..., 0], prices, 1)
    return error, bound >= power * (1 - TOLERANCE)


def solve(function: Any, data: Arguments, network: Network, **options: Any) -> Any:
    """Rates are in nats with no factor ½, whatever the dtype, as the checks expect."""
    layout = {"axes": "... user tx", "stations": network.stations, "unit": "nats", "real": False}
    return function(**data, **layout, **options, progress=False)


def judge(check: Any, data: Arguments, network: Network, found: Any) -> np.ndarray:
    """For each instance: whether it has no verdict, is wrong, is unproven; and its steps."""
    rows = []
    for i in range(len(found.status)):
        own, answer = {name: a[i] for name, a in data.items()}, found[i]
        error, is_proven = check(own, network, answer) if answer.converged else (0, True)
        has_verdict = answer.converged or answer.status == dc.Status.INFEASIBLE
        rows.append([not has_verdict, not error <= TOLERANCE, not is_proven, answer.steps])
    return np.array(rows)


def sweep(rng: np.random.Generator, count: int, network: Network, is_real: bool) -> list[Any]:
    """The max-min rates first. Multiples of them are targets whose feasibility is then known."""
    data = instances(rng, count, network, is_real)
    fair = jax.device_get(solve(dc.linear_precoding, data, network, utility="max-min"))
    first = judge(check_max_min, data, network, fair)

    edges, power = rng.choice(EDGES, count), data.pop("power", None)
    level = np.where(fair.rate > 0, fair.rate, 1)
    data["rates"] = data.pop("weights") * (edges * level)[:, None]
    least = jax.device_get(solve(dc.least_power, data, network))
    second = judge(check_least_power, data, network, least)
    is_feasible = ((edges < 1) & (fair.rate > 0)) | ~data["rates"].any(axis=1)
    second[:, 1] |= fair.converged & is_feasible & (least.status == dc.Status.INFEASIBLE)
    is_within = True if power is None else least.power <= power
    second[:, 1] |= fair.converged & least.converged & (is_feasible != is_within)
    return [first, second]


def several_antennas(rng: np.random.Generator, count: int, service: str) -> np.ndarray:
    """Rows as in `judge`. Nothing is proven here, but max-min precoders show what is feasible."""
    batch, rows = hard_networks.instances(rng, count, SEVERAL_ANTENNAS[service], service), []
    if service == "clusters":
        batch["serving"][:, 0] = True, False  # so that all share one compiled program
    for i, edge in enumerate(rng.choice([0.5, 0.99, 1.1], count)):
        data = {name: a[i] for name, a in batch.items()}
        fair = hard_networks.solve(data, "max-min")
        targets = data.pop("weights") * edge * (fair.rate or 1)
        layout = {"axes": hard_networks.AXES, "stations": "bs", "unit": "nats", "progress": False}
        found = jax.device_get(dc.least_power(**data, rates=targets, **layout))
        is_feasible = edge < 1 and fair.rate > 0
        is_wrong = is_feasible and not found.lower_bound <= np.sum(abs(fair.precoders) ** 2)
        if found.converged:
            h = np.concatenate(list(np.moveaxis(data["h"], 2, 0)), axis=-1)
            rates = downlink_rates({"h": h, "noise": data["noise"]}, found.precoders)[0]
            powers = np.sum(abs(found.precoders) ** 2, axis=(0, 1, 3))
            used = powers.reshape(len(data["station_power"]), -1).sum(axis=1)
            is_wrong |= not np.all(rates >= targets * (1 - TOLERANCE))
            is_wrong |= not np.all(used <= data["station_power"] * (1 + TOLERANCE))
            is_wrong |= not abs(found.power - used.sum()) <= TOLERANCE * found.power
        verdicts = dc.Status.INFEASIBLE, dc.Status.NO_FEASIBLE_POINT
        has_verdict = found.converged or (not is_feasible and found.status in verdicts)
        rows.append([not has_verdict, is_wrong, False, found.steps])
    return np.array(rows)


def _report(name: str, question: str, rows: np.ndarray) -> int:
    """Print a row of the table, and return the number of wrong answers."""
    (*counts, _), steps = rows.sum(axis=0), rows[:, 3]
    _markdown.row(name, question, len(rows), *counts, f"{steps.mean():.1f}", steps.max())
    return counts[1]


def main(argv: Sequence[str] | None = None) -> int:
    parser = _command.parser(__doc__)
    _command.add_selection(parser, "--networks", list(NETWORKS))
    parser.add_argument("--count", type=_command.positive, default=500, help="of each dtype")
    _command.add_selection(parser, "--dtypes", ["complex", "real"])
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(argv)
    names, count = (["joint"], 16) if options.quick else (options.networks, options.count)

    _command.begin("Hard input: max-min rates and the least power", options.quick)
    _markdown.section(
        "Results",
        f"A wrong answer is marked converged but off by more than {TOLERANCE:g}: it breaks a "
        "limit, or its precoders do not reach its value. A verdict on feasibility is wrong if it "
        "contradicts the max-min rate. An answer is unproven if a dual bound that is computed here "
        "from its prices does not come that close.",
    )
    headings = "Count", "No verdict", "Wrong", "Unproven", "Mean steps", "Most"
    _markdown.table("Network", "Question", *headings)
    failures = 0
    for name in names:
        rng = np.random.default_rng(options.seed)
        runs = [sweep(rng, count, NETWORKS[name], dtype == "real") for dtype in options.dtypes]
        jax.clear_caches()
        for question, rows in zip(("max-min", "least power"), np.hstack(runs), strict=True):
            failures += _report(name, question, rows)
    for service in () if options.quick else SEVERAL_ANTENNAS:
        rows = several_antennas(np.random.default_rng(options.seed), 1 + count // 10, service)
        failures += _report(f"several antennas, {service}", "least power", rows)
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
