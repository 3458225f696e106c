"""Sweep hard input through the information-theory functions, and check each answer in NumPy.

The exit status is 1 if an answer marked converged is wrong.
"""

import functools
import itertools
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import dcprox_jax as dc

from .. import _command, _markdown
from . import hard_instances
from . import rate_checks as checks
from .hard_instances import Arguments

TOLERANCE = 1e-6
SHAPES = ("2x3", "4x4", "2x64")
DTYPES = ("real", "complex")


class Shape(NamedTuple):
    receive: int
    transmit: int
    real: bool  # whether the arrays have a real dtype


class Verdicts(NamedTuple):
    """One entry for each instance. Rates are in nats, with weights that add up to 1."""

    converged: np.ndarray
    error: np.ndarray  # by how much the answer is shown to be wrong
    gap: np.ndarray  # how far an upper bound lies above it


def _run(function: Callable[..., Any], arguments: Arguments, **options: Any) -> Any:
    return jax.device_get(jax.jit(jax.vmap(functools.partial(function, **options)))(**arguments))


def _run_in_nats(function: Callable[..., Any], arguments: Arguments, **options: Any) -> Any:
    """`real=False` only drops the factor ½, as the checks do. Real arrays stay real."""
    return _run(function, arguments, unit="nats", real=False, **options)


def _instances(rng: np.random.Generator, count: int, shape: Shape, limit: str) -> Arguments:
    data = hard_instances.channels(rng, count, *shape)
    cap = data.pop("cap")
    diagonal = np.einsum("kii->ki", cap).real
    return {**data, limit: {"cap": cap, "power": diagonal.sum(1), "antenna_power": diagonal}[limit]}


def _each(arguments: Arguments, result: Any, judge: Callable[..., Any]) -> Verdicts:
    def one(i: int) -> Any:
        if not result.converged[i]:
            return np.nan, np.nan
        return judge(*jax.tree.map(lambda a: a[i], (arguments, result)))

    return Verdicts(result.converged, *np.transpose([one(i) for i in range(len(result.status))]))


def weighted(limit: str, rng: np.random.Generator, count: int, shape: Shape) -> Verdicts:
    data, lam = _instances(rng, count, shape, limit), hard_instances.private_weights(rng, count)
    weights = np.stack([np.ones(count), lam["lam"]], axis=1) / (1 + lam["lam"][:, None])
    data["weights"] = rng.permuted(weights, axis=1)
    return _each(data, _run_in_nats(dc.weighted_sum_rate, data), checks.weighted_sum_rate)


def region(limit: str, rng: np.random.Generator, count: int, shape: Shape) -> Verdicts:
    data = _instances(rng, count // 4, shape, limit)
    return _each(data, _run_in_nats(dc.capacity_region, data, points=8), checks.region)


def secrecy(limit: str, rng: np.random.Generator, count: int, shape: Shape) -> Verdicts:
    data = _instances(rng, count, shape, limit)
    data["h_bob"], data["h_eve"] = data.pop("h1"), data.pop("h2")
    return _each(data, _run_in_nats(dc.secrecy_capacity, data), checks.secrecy)


def common(limit: str, rng: np.random.Generator, count: int, shape: Shape) -> Verdicts:
    data = _instances(rng, count // 4, shape, limit)
    excess = np.stack([hard_instances.private_weights(rng, count // 4)["lam"] for _ in range(2)])
    weights = np.stack([excess[0] * excess[1], excess[1], np.ones(count // 4)], axis=1)
    weights[:, 1:] = rng.permuted(weights[:, 1:], axis=1)
    weights[rng.random(weights.shape) < 0.05] = 0
    # Points for nearby weights are the strongest rivals of the first.
    weights = weights[:, None] * np.array([[1, 1, 1], [1.1, 1, 1], [1, 1.1, 1]])
    data["weights"] = weights / np.maximum(weights.sum(axis=2, keepdims=True), 1)
    return _each(data, _run_in_nats(dc.common_capacity_region, data), checks.common_region)


def constant(rng: np.random.Generator, count: int, shape: Shape) -> Verdicts:
    """n + 1 maps of rank one, which have a closed form, with condition numbers to 1e5 (1e10 in X).

    An eighth have a weight of 1, where the supremum is not attained, and an eighth one above 1.
    """
    n = min(shape.transmit, 8)
    spare = rng.dirichlet(np.ones(n + 1), count) * 10 ** -rng.uniform(0, 3, (count, n + 1))
    spare[::8, 0] = 0
    spare /= spare.sum(axis=1, keepdims=True)
    spare[1::8, 0] = -(10 ** rng.uniform(-9, -1, len(spare[1::8])))
    spare[1::8, 1:] *= (1 - spare[1::8, :1]) / spare[1::8, 1:].sum(axis=1, keepdims=True)
    stretch = 10 ** (rng.uniform(0, 5, (count, 1, 1)) * np.linspace(0, 1, n))
    size = count, n + 1, n
    maps = rng.normal(size=size) if shape.real else hard_instances.normal(rng, *size)
    maps = maps * stretch @ np.linalg.qr(rng.normal(size=(n, n)))[0]
    maps *= 10 ** rng.uniform(-6, 6, (count, n + 1, 1))
    weights = np.maximum(1 - spare, 0)
    arguments = {"maps": maps[:, :, None], "weights": weights}
    result = _run(dc.brascamp_lieb_constant, arguments, real=True)  # the closed form is over ℝⁿ
    exact = np.array(list(map(checks.log_constant, maps, weights)))
    infinite = np.isposinf(result.log_constant)
    with np.errstate(invalid="ignore"):
        excess = np.where(infinite & np.isposinf(exact), 0, result.log_constant - exact)
    # With no maximiser there is nothing to converge to, and the right verdict is to say so.
    honest = (result.status == dc.Status.NOT_ATTAINED) & (weights[:, 0] >= 1)
    error = np.where(honest, np.maximum(excess, 0), np.abs(excess))
    return Verdicts(result.converged | infinite | honest, error, np.zeros(count))


SWEEPS: dict[str, Callable[[np.random.Generator, int, Shape], Verdicts]] = {
    **{f"weighted_sum_rate/{k}": functools.partial(weighted, k) for k in ("cap", "power")},
    **{f"capacity_region/{k}": functools.partial(region, k) for k in ("cap", "power")},
    **{
        f"secrecy_capacity/{k}": functools.partial(secrecy, k)
        for k in ("cap", "power", "antenna_power")
    },
    **{
        f"common_capacity_region/{k}": functools.partial(common, k)
        for k in ("cap", "power", "antenna_power")
    },
    "brascamp_lieb_constant": constant,
}


def main(argv: Sequence[str] | None = None) -> int:
    parser = _command.parser(__doc__)
    _command.add_selection(parser, "--functions", list(SWEEPS))
    _command.add_selection(parser, "--shapes", SHAPES)
    _command.add_selection(parser, "--dtypes", DTYPES)
    parser.add_argument("--count", type=_command.positive, default=800, help="for each row")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(argv)
    shapes = options.shapes[:1] if options.quick else options.shapes
    dtypes = options.dtypes[:1] if options.quick else options.dtypes
    count = 32 if options.quick else max(options.count, 4)

    _command.begin("Hard input: rates, regions and constants", options.quick)
    _markdown.section(
        "Results",
        f"Of the answers marked converged, a wrong one is off by more than {TOLERANCE:g}: it "
        "breaks its limit, its covariances do not reach it, or a closed form or another point "
        "beats it. An unproven one passes those checks, but no upper bound found comes that close.",
    )
    _markdown.table(
        "Function", "Dtype", "Receive × transmit", "Count", "Converged", "Wrong", "Unproven"
    )
    failures = 0
    for dtype, shape, name in itertools.product(dtypes, shapes, options.functions):
        receive, transmit = map(int, shape.split("x"))
        rng = np.random.default_rng(options.seed)
        converged, error, gap = SWEEPS[name](rng, count, Shape(receive, transmit, dtype == "real"))
        wrong = converged & ~(error <= TOLERANCE)
        unproven = converged & ~wrong & ~(gap <= TOLERANCE)
        share = f"{converged.mean():.2%}"
        _markdown.row(name, dtype, shape, len(converged), share, wrong.sum(), unproven.sum())
        failures += wrong.sum()
        jax.clear_caches()
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
