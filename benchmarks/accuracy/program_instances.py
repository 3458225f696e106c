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

from .hard_instances import adjoint

Data = dict[str, Any]
Statement = tuple[list[Any], list[Any]]  # terms and constraints
Generator = np.random.Generator
Normal = Callable[..., np.ndarray]  # normal(rng, *shape) draws real or complex Gaussian entries


class Case(NamedTuple):
    data: Data
    twin: Statement | None = None  # the same program in benign numbers, for CVXPY
    value: float | None = None  # if it is known. +inf is infeasible, and −inf unbounded


class Family(NamedTuple):
    state: Callable[..., Statement]
    draw: Callable[[Generator, Normal], Case]

    def batch(self, cases: list[Case]) -> LogDetProgram:
        return LogDetProgram(
            *self.state(**jax.tree.map(lambda *a: np.stack(a), *(c.data for c in cases)))
        )


def real_normal(rng: Generator, *shape: int) -> np.ndarray:
    return rng.normal(size=shape)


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


def _plain(rng: Generator, normal: Normal) -> Data:
    h, g = normal(rng, 3, 3) * _decade(rng, -1, 1.5), _gram(normal(rng, 2, 3))
    return {"h": h, "price": 0 * g, "power": 1.0, "g": g, "low": -np.inf, "high": np.inf}


def _limits(rng: Generator, normal: Normal) -> Case:
    """A ceiling, a floor, a range or an equality, in units from 1e-13 to 1e13."""
    data = _plain(rng, normal)
    level = np.linalg.eigvalsh(data["g"])[-1] * rng.uniform(0.01, 0.99)
    ends = [(-np.inf, level / 10), (level, np.inf), (level / 2, level), (level, level)]
    data["low"], data["high"] = ends[rng.integers(4)]
    return Case(_in_units(data, _decade(rng, -13, 13)), _rate_under_limits(**data))


def _prices(rng: Generator, normal: Normal) -> Case:
    """A price from 1e8 to 1e10 on one direction, or a limit of zero on it."""
    data, q = _plain(rng, normal), np.linalg.qr(normal(rng, 3, 3))[0]
    data["h"] /= max(np.linalg.norm(data["h"]) / 3, 1)
    value, direction = -_water_filling(_gains(data["h"] @ q[:, 1:]), 1), _gram(adjoint(q[:, :1]))
    if rng.random() < 0.6:
        data["price"] = _decade(rng, 8, 10) * direction
    else:
        data |= {"g": direction, "low": rng.choice([-np.inf, 0]), "high": 0.0}
    return Case(_in_units(data, _decade(rng, -6, 6)), value=value)


def _empty(rng: Generator, normal: Normal) -> Case:
    """A floor above what the power allows, by as little as 1e-5, or a ceiling below zero."""
    data = _plain(rng, normal)
    level = np.linalg.eigvalsh(data["g"])[-1] * (1 + _decade(rng, -5, 3))
    ends = [(level, np.inf), (level, level), (-np.inf, -_decade(rng, -6, 0))]
    data["low"], data["high"] = ends[rng.integers(3)]
    return Case(_in_units(data, _decade(rng, -13, 13)), value=np.inf)


def _unbounded(rng: Generator, normal: Normal) -> Case:
    """No limit on the power. Half have a small price, or a full-rank limit, and so a minimum."""
    data = _plain(rng, normal) | {"power": np.inf, "high": 1.0}
    kind = rng.integers(4)
    if kind == 0:
        data["g"] = _gram(normal(rng, 3, 3))
        whitened = data["h"] @ np.linalg.inv(adjoint(np.linalg.cholesky(data["g"])))
        value = -_water_filling(_gains(whitened), 1)
    elif kind == 1:
        price = _decade(rng, -9, 0)
        data |= {"price": price * np.eye(3), "high": np.inf}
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


def _caps(rng: Generator, normal: Normal) -> Case:
    """Two caps that cross, or caps from 1e6 to 1e15 that a price makes idle."""
    h, identity = normal(rng, 2, 2) * _decade(rng, -0.5, 1), np.eye(2)
    first, second = _gram(normal(rng, 2, 3, 2))
    data = {"h": h, "price": identity, "base": identity, "weight": -1.0}
    if rng.random() < 0.4:
        data |= {"first": first, "second": second, "price": _gram(normal(rng, 2, 2)) / 10}
        return Case(data, _two_caps(**data))
    data |= {"first": first * _decade(rng, 6, 15), "second": second * _decade(rng, 6, 15)}
    return Case(data, value=_priced(_gains(h)))


def _singular(rng: Generator, normal: Normal) -> Case:
    """A concave term whose base is singular, or else tiny."""
    first, second = _gram(normal(rng, 2, 3, 2)) * _decade(rng, -3, 6)
    noise = rng.choice([0, _decade(rng, -12, 0)], 2)
    weight = _decade(rng, -2, 2)
    data = {"h": np.eye(2), "price": np.zeros((2, 2)), "base": np.diag(noise), "weight": weight}
    value = weight * np.log(noise).sum() if noise.all() else -np.inf
    return Case(data | {"first": first, "second": second}, value=value)


def _least_power(h: Any, price: Any, rate: Any, antennas: Any) -> Statement:
    floor = Limit([LogDet(1, {"X": h})], at_least=rate)
    return [Linear("X", price)], [DiagonalBudget(["X"], antennas), floor]


def _rate_floors(rng: Generator, normal: Normal) -> Case:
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


def _interference(rng: Generator, normal: Normal) -> Case:
    """Two links from 0 to 60 dB."""
    return Case({"h": normal(rng, 2, 2, 2, 2), "power": 10.0 ** rng.integers(7)})


def _symmetric(rng: Generator, normal: Normal) -> Case:
    """Links whose centre is a stationary point."""
    cross = _decade(rng, -0.5, 1)
    h = np.array([[1, cross], [cross, 1]], normal(rng, 1).dtype)[:, :, None, None] * np.eye(2)
    return Case({"h": h, "power": _decade(rng, 0, 4)})


def _scalar_links(gains: Any, floor: Any) -> Statement:
    def rate(k: int, sign: int) -> list[LogDet]:
        maps = {f"p{j}": np.sqrt(gains[..., k : k + 1, j : j + 1]) for j in range(4)}
        return [LogDet(sign, maps), LogDet(-sign, {j: a for j, a in maps.items() if j != f"p{k}"})]

    budgets = [TraceBudget({f"p{k}": 1}, 1.0) for k in range(4)]
    return [t for k in range(4) for t in rate(k, -1)], [*budgets, Limit(rate(0, 1), floor)]


def _power_control(rng: Generator, normal: Normal) -> Case:
    """Four links. In half, the first has a floor on its rate, which is not convex."""
    gains = rng.exponential(size=(4, 4)) * (0.3 + 0.7 * np.eye(4)) * _decade(rng, 1, 4)
    floor = rng.choice([-np.inf, rng.uniform(0.1, 0.95) * np.log1p(gains[0, 0])])
    return Case({"gains": gains, "floor": floor})


def _leak_limited(h: Any, g: Any, leak: Any) -> Statement:
    return [LogDet(-1, {"X": h})], [
        TraceBudget({"X": 3}, 1.0),
        Limit([LogDet(1, {"X": g})], at_most=leak),
    ]


def _leaks(rng: Generator, normal: Normal) -> Case:
    """A ceiling on the rate that a second receiver gets, which is not convex."""
    h, g = normal(rng, 2, 2, 3) * _decade(rng, -0.5, 2)
    return Case({"h": h, "g": g, "leak": rng.uniform(0.02, 1) * _water_filling(_gains(g), 1)})


def _sinr_floors(h: Any, target: Any, power: Any) -> Statement:
    """The least power that gives each user its SINR. h is (..., user, antenna)."""
    *_, users, n = h.shape
    heard = h.conj()[..., :, None] * h[..., None, :]
    names, target = [f"X{k}" for k in range(users)], np.asarray(target)[..., None, None]
    total = [Linear(name, np.eye(n, dtype=h.dtype)) for name in names]
    floors = [
        [Linear(x, heard[..., k, :, :] * (1 / target if x == own else -1)) for x in names]
        for k, own in enumerate(names)
    ]
    limits = [*(Limit(terms, at_least=1) for terms in floors), Limit(total, at_most=power)]
    return total, [*(Variable(name, n) for name in names), *limits]


def collinear_case(angle: float, target: float, turn: float = 0, power: float = np.inf) -> Case:
    """Two users whose unit channels are `angle` apart. Duality gives the least power."""
    h = np.array([[np.cos(a), np.sin(a)] for a in (turn, turn + angle)])
    s = np.sin(angle) ** 2
    least = (target - 1 + np.sqrt((target - 1) ** 2 + 4 * target * s)) / s if s else np.inf
    data = {"h": h, "target": float(target), "power": power}
    return Case(data, value=least if least <= power else np.inf)


def _collinear(rng: Generator, normal: Normal) -> Case:
    """Angles from 0.001 to 0.1, or zero. Some have a limit on the power, idle or too small."""
    angle = _decade(rng, -3, -1) * (rng.random() < 0.85)
    power = np.inf if rng.random() < 0.7 else _decade(rng, 3, 12)
    return collinear_case(angle, _decade(rng, 1, 3), rng.uniform(0, np.pi), power)


def _rayleigh_floors(rng: Generator, normal: Normal) -> Case:
    """Four users on four antennas, with targets to 30 dB, judged by the dual uplink's powers."""
    h, target = normal(rng, 4, 4), _decade(rng, 0, 3)
    # From the powers of zero forcing, which are too large, the iteration falls to the fixed point.
    powers = target * np.diag(np.linalg.inv(h @ adjoint(h))).real
    others = 1 - np.eye(4)
    for _ in range(500):
        noise = np.eye(4) + adjoint(h) * (others * powers)[:, None] @ h
        powers = target / (h[:, None] @ np.linalg.solve(noise, h.conj()[..., None])).real.ravel()
    return Case({"h": h, "target": target, "power": np.inf}, value=powers.sum())


def _three_equalities(h: Any, price: Any, a: Any, b: Any, power: Any) -> Statement:
    equalities = [Limit([Linear("X", a[..., k, :, :])], b[..., k], b[..., k]) for k in range(3)]
    total = Limit([Linear("X", np.eye(3, dtype=a.dtype))], at_most=power)
    return [LogDet(-1, {"X": h}), Linear("X", price)], [Variable("X", 3), total, *equalities]


def _contradictions(rng: Generator, normal: Normal) -> Case:
    """An equality that repeats or combines two others, with another right side.

    The matrices have any rank and signs. Half have a limit on the power, and without the
    equalities some would be unbounded.
    """
    rows, point = normal(rng, 2, 3, 3), _gram(normal(rng, 3, 3))
    signs = rng.choice([1, 0, -1] if rng.random() < 0.5 else [1, 0], (2, 3, 1))
    signs[:, 0] = 1
    a = adjoint(rows) @ (signs * rows)
    mix = [(1, 0), (1, 1), rng.normal(size=2)][rng.integers(3)]
    a = np.stack([*a, mix[0] * a[0] + mix[1] * a[1]])
    b = np.einsum("kij,ji->k", a, point).real
    b[2] += rng.choice([-1, 1]) * _decade(rng, -3, 1) * np.abs(b).max()
    power = np.inf if rng.random() < 0.5 else np.trace(point).real * _decade(rng, 0, 4)
    price, unit = rng.choice([1, 0, -1]) * np.eye(3), _decade(rng, -6, 6)
    data = {"h": normal(rng, 3, 3) / unit**0.5, "price": price / unit, "a": a}
    return Case(data | {"b": b * unit, "power": power * unit}, value=np.inf)


def _floor_alone(h: Any, price: Any, rate: Any) -> Statement:
    return [Linear("X", price)], [Variable("X", 2), Limit([LogDet(1, {"X": h})], at_least=rate)]


def _far_floors(rng: Generator, normal: Normal) -> Case:
    """The least power for up to 40 nats, on a channel whose gains differ by up to 80 dB."""
    h, power = normal(rng, 2, 2) * [[1], [_decade(rng, -4, 0)]], _decade(rng, 2, 10)
    data = {"h": h, "price": np.eye(2), "rate": _water_filling(_gains(h), power)}
    return Case(data, value=power)


def _log_and_limits(weight: Any, base: Any, price: Any, a: Any, b: Any, floor: Any) -> Statement:
    zero = np.zeros((2, 2), a.dtype)
    return [LogDet(weight, {"X": None}, base), Linear("X", price)], [
        Variable("X", 2),
        Limit([Linear("X", a)], b[..., 0], b[..., 1]),
        Limit([LogDet(1, {"X": None}, zero)], at_least=floor),
    ]


def _rays_and_poles(rng: Generator, normal: Normal) -> Case:
    """Programs that are unbounded in five ways, and three kinds that only seem so for long."""
    q, identity, inf = np.linalg.qr(normal(rng, 2, 2))[0], np.eye(2), np.inf
    tiny, depth = _decade(rng, -22, -6), rng.uniform(10, 90)

    def turned(*values: float) -> np.ndarray:
        return q * values @ adjoint(q)

    weight, base, price, a, b, floor, value = [
        (0, 1, -identity, turned(1, 0), (-inf, 1), -inf, -inf),
        (0, 1, -identity, turned(1, -2), (1, 1), 0, -inf),
        (-1, 1, turned(1, 0), turned(1, 0), (1, 1), -inf, -inf),
        (0, 1, identity - 1, np.diag([1, 0]), (-inf, 1), -inf, -inf),  # along a parabola
        (1, 0, 0 * identity, turned(1, 2), (1, 1), -inf, -inf),
        (0, 1, -tiny * identity, np.diag([1, tiny]), (-inf, 1), -inf, -1),
        (-1, 1, np.diag([1, tiny]), identity, (0, inf), -inf, _priced(np.array([1 / tiny]))),
        (1, 0, 0 * identity, identity, (-inf, 1), -depth, -depth),
    ][rng.integers(8)]
    data = {"weight": weight, "base": base * identity, "price": price, "a": a, "b": b}
    data = {name: np.array(entry) * 1.0 for name, entry in (data | {"floor": floor}).items()}
    return Case(data, value=value)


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
    "collinear": Family(_sinr_floors, _collinear),
    "sinr-floors": Family(_sinr_floors, _rayleigh_floors),
    "contradictions": Family(_three_equalities, _contradictions),
    "far-floors": Family(_floor_alone, _far_floors),
    "rays-and-poles": Family(_log_and_limits, _rays_and_poles),
}
