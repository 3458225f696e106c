"""Seeded programs at the edges of what users may state, as plain data that a judge can read too.

Each family draws an instance in benign units, and then hides it behind a change that keeps its
value: other units, a cap far above the solution, or a price that all but forbids a direction.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from dcprox_jax.program import (
    DiagonalBudget,
    Interval,
    Limit,
    Linear,
    LogDet,
    LogDetProgram,
    SharedCap,
    TraceBudget,
    Variable,
)

from .hard_instances import adjoint, normal

Data = dict[str, Any]
Statement = tuple[list[Any], list[Any]]  # terms and constraints
Generator = np.random.Generator


class Case(NamedTuple):
    data: Data
    twin: Statement | None = None  # the same program in benign numbers, for CVXPY
    value: float | None = None  # if it is known. +inf is infeasible, and −inf unbounded


class Family(NamedTuple):
    state: Callable[..., Statement]
    draw: Callable[[Generator], Case]

    def batch(self, cases: list[Case]) -> LogDetProgram:
        return LogDetProgram(
            *self.state(**jax.tree.map(lambda *a: np.stack(a), *(c.data for c in cases)))
        )


def _decade(rng: Generator, low: float, high: float) -> float:
    return float(10 ** rng.uniform(low, high))


def _gram(a: np.ndarray) -> np.ndarray:
    return adjoint(a) @ a


def _water_filling(gains: np.ndarray, power: float) -> float:
    floors = np.sort(1 / gains[gains > 1e-12 * gains.max()])
    level = np.min((power + np.cumsum(floors)) / np.arange(1, len(floors) + 1))
    return float(np.sum(np.log(np.maximum(level / floors, 1))))


def _gains(h: np.ndarray) -> np.ndarray:
    return np.linalg.svd(h, compute_uv=False) ** 2


def _rate_under_limits(h: Any, price: Any, power: Any, g: Any, low: Any, high: Any) -> Statement:
    terms = [LogDet(-1, {"X": h}), Linear("X", price)]
    return terms, [
        Variable("X", 3),
        Limit([Linear("X", np.eye(3))], at_most=power),
        Limit([Linear("X", g)], at_least=low, at_most=high),
    ]


def _in_units(data: Data, unit: float) -> Data:
    scales = {"h": unit**-0.5, "price": 1 / unit, "power": unit, "g": 1, "low": unit, "high": unit}
    return {name: scales[name] * np.asarray(a) for name, a in data.items()}


def _plain(rng: Generator) -> Data:
    h, g = normal(rng, 3, 3) * _decade(rng, -1, 1.5), _gram(normal(rng, 2, 3))
    return {"h": h, "price": 0 * g, "power": 1.0, "g": g, "low": -np.inf, "high": np.inf}


def _limits(rng: Generator) -> Case:
    """A ceiling, a floor, a range or an equality, in units from 1e-13 to 1e13."""
    data = _plain(rng)
    level = np.linalg.eigvalsh(data["g"])[-1] * rng.uniform(0.01, 0.99)
    ends = [(-np.inf, level / 10), (level, np.inf), (level / 2, level), (level, level)]
    data["low"], data["high"] = ends[rng.integers(4)]
    return Case(_in_units(data, _decade(rng, -13, 13)), _rate_under_limits(**data))


def _prices(rng: Generator) -> Case:
    """A price from 1e8 to 1e10 on one direction, or a limit of zero on it."""
    data, q = _plain(rng), np.linalg.qr(normal(rng, 3, 3))[0]
    data["h"] /= max(np.linalg.norm(data["h"]) / 3, 1)
    value, direction = -_water_filling(_gains(data["h"] @ q[:, 1:]), 1), _gram(adjoint(q[:, :1]))
    if rng.random() < 0.6:
        data["price"] = _decade(rng, 8, 10) * direction
    else:
        data |= {"g": direction, "low": rng.choice([-np.inf, 0]), "high": 0.0}
    return Case(_in_units(data, _decade(rng, -6, 6)), value=value)


def _empty(rng: Generator) -> Case:
    """A floor above what the power allows, by as little as 1e-5, or a ceiling below zero."""
    data = _plain(rng)
    level = np.linalg.eigvalsh(data["g"])[-1] * (1 + _decade(rng, -5, 3))
    ends = [(level, np.inf), (level, level), (-np.inf, -_decade(rng, -6, 0))]
    data["low"], data["high"] = ends[rng.integers(3)]
    return Case(_in_units(data, _decade(rng, -13, 13)), value=np.inf)


def _unbounded(rng: Generator) -> Case:
    """No limit on the power. Half have a small price, or a full-rank limit, and so a minimum."""
    data = _plain(rng) | {"power": np.inf, "high": 1.0}
    kind = rng.integers(4)
    if kind == 0:
        data["g"] = _gram(normal(rng, 3, 3))
        whitened = data["h"] @ np.linalg.inv(adjoint(np.linalg.cholesky(data["g"])))
        value = -_water_filling(_gains(whitened), 1)
    elif kind == 1:
        price = _decade(rng, -9, 0)
        data |= {"price": price * np.eye(3, dtype=complex), "high": np.inf}
        value = _priced(_gains(data["h"]) / price)
    else:
        data["price"], value = data["price"] - (kind == 2) * np.eye(3), -np.inf
    return Case(_in_units(data, _decade(rng, -6, 6)), value=value)


def _priced(gains: np.ndarray) -> float:
    """The least of Σ p − log(1 + gain · p)."""
    gains = np.maximum(gains, 1)
    return float(np.sum(1 - 1 / gains - np.log(gains)))


def _two_caps(h: Any, price: Any, base: Any, weight: Any, first: Any, second: Any) -> Statement:
    terms = [LogDet(weight, {"X": h}, base), Linear("X", price)]
    return terms, [Interval("X", first), SharedCap(["X"], second)]


def _caps(rng: Generator) -> Case:
    """Two caps that cross, or caps from 1e6 to 1e15 that a price makes idle."""
    h, identity = rng.normal(size=(2, 2)) * _decade(rng, -0.5, 1), np.eye(2)
    first, second = _gram(rng.normal(size=(2, 3, 2)))
    data = {"h": h, "price": identity, "base": identity, "weight": -1.0}
    if rng.random() < 0.4:
        data |= {"first": first, "second": second, "price": _gram(rng.normal(size=(2, 2))) / 10}
        return Case(data, _two_caps(**data))
    data |= {"first": first * _decade(rng, 6, 15), "second": second * _decade(rng, 6, 15)}
    return Case(data, value=_priced(_gains(h)))


def _singular(rng: Generator) -> Case:
    """A concave term whose base is singular, or else tiny."""
    first, second = _gram(rng.normal(size=(2, 3, 2))) * _decade(rng, -3, 6)
    noise = rng.choice([0, _decade(rng, -12, 0)], 2)
    weight = _decade(rng, -2, 2)
    data = {"h": np.eye(2), "price": np.zeros((2, 2)), "base": np.diag(noise), "weight": weight}
    value = weight * np.log(noise).sum() if noise.all() else -np.inf
    return Case(data | {"first": first, "second": second}, value=value)


def _least_power(h: Any, price: Any, rate: Any, antennas: Any) -> Statement:
    floor = Limit([LogDet(1, {"X": h})], at_least=rate)
    return [Linear("X", price)], [DiagonalBudget(["X"], antennas), floor]


def _rate_floors(rng: Generator) -> Case:
    """The least power for a rate from 0.01 to 25 nats, under a budget that is idle or too small."""
    h, power = normal(rng, 2, 3) * _decade(rng, -6, 0), _decade(rng, -2, 5)
    power /= _gains(h)[0]
    rate, is_short = _water_filling(_gains(h), power), rng.random() < 0.25
    antennas = np.full(3, power * (_decade(rng, -3, -0.5) if is_short else _decade(rng, 0, 15)))
    data = {"h": h, "price": np.eye(3) / power, "rate": rate, "antennas": antennas}
    return Case(data, value=np.inf if is_short else 1.0)


def _links(h: Any, power: Any) -> Statement:
    """h[receiver, transmitter], on the axes before the matrices."""
    terms = []
    for k, (own, other) in enumerate(("AB", "BA")):
        direct, cross = h[..., k, k, :, :], h[..., k, 1 - k, :, :]
        terms += [LogDet(-1, {own: direct, other: cross}), LogDet(1, {other: cross})]
    return terms, [TraceBudget({name: 2}, power) for name in "AB"]


def _interference(rng: Generator) -> Case:
    """Two links from 0 to 60 dB."""
    return Case({"h": rng.normal(size=(2, 2, 2, 2)), "power": 10.0 ** rng.integers(7)})


def _symmetric(rng: Generator) -> Case:
    """Links whose centre is a stationary point."""
    cross = _decade(rng, -0.5, 1)
    h = np.array([[1, cross], [cross, 1]])[:, :, None, None] * np.eye(2)
    return Case({"h": h, "power": _decade(rng, 0, 4)})


def _scalar_links(gains: Any, floor: Any) -> Statement:
    def rate(k: int, sign: int) -> list[LogDet]:
        maps = {f"p{j}": np.sqrt(gains[..., k : k + 1, j : j + 1]) for j in range(4)}
        return [LogDet(sign, maps), LogDet(-sign, {j: a for j, a in maps.items() if j != f"p{k}"})]

    budgets = [TraceBudget({f"p{k}": 1}, 1.0) for k in range(4)]
    return [t for k in range(4) for t in rate(k, -1)], [*budgets, Limit(rate(0, 1), floor)]


def _power_control(rng: Generator) -> Case:
    """Four links. In half, the first has a floor on its rate, which is not convex."""
    gains = rng.exponential(size=(4, 4)) * (0.3 + 0.7 * np.eye(4)) * _decade(rng, 1, 4)
    floor = rng.choice([-np.inf, rng.uniform(0.1, 0.95) * np.log1p(gains[0, 0])])
    return Case({"gains": gains, "floor": floor})


def _leak_limited(h: Any, g: Any, leak: Any) -> Statement:
    return [LogDet(-1, {"X": h})], [
        TraceBudget({"X": 3}, 1.0),
        Limit([LogDet(1, {"X": g})], at_most=leak),
    ]


def _leaks(rng: Generator) -> Case:
    """A ceiling on the rate that a second receiver gets, which is not convex."""
    h, g = normal(rng, 2, 2, 3) * _decade(rng, -0.5, 2)
    return Case({"h": h, "g": g, "leak": rng.uniform(0.02, 1) * _water_filling(_gains(g), 1)})


FAMILIES = {
    "limits": Family(_rate_under_limits, _limits),
    "prices": Family(_rate_under_limits, _prices),
    "empty": Family(_rate_under_limits, _empty),
    "unbounded": Family(_rate_under_limits, _unbounded),
    "caps": Family(_two_caps, _caps),
    "singular": Family(_two_caps, _singular),
    "rate-floors": Family(_least_power, _rate_floors),
    "interference": Family(_links, _interference),
    "symmetric": Family(_links, _symmetric),
    "power-control": Family(_scalar_links, _power_control),
    "leaks": Family(_leak_limited, _leaks),
}
