"""`dcprox check`: test and time the library on the device that is present."""

import functools
import importlib.metadata
import platform
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from dcprox_jax import (
    CommonBroadcast,
    PrivateBroadcast,
    __version__,
    downlink_capacity,
    solve_batch,
)

_POWER, _LAM, _ALPHA, _BETA = 10.0, 1.5, 0.9, 0.6
_CALLS = 10  # enough for the library to recompile, with optimisation, a call that is repeated
_ALLOWED_ERROR = {"complex128": 1e-6, "complex64": 2e-3}


class _Case(NamedTuple):
    label: str
    shape: tuple[int, ...]  # of the channels, with the batch first
    run: Callable[[Any], Any]
    error: Callable[[Any, Any], Any]  # from the channels and the result, in NumPy


def _cap(h: Any) -> np.ndarray:
    return _POWER / h.shape[-1] * np.eye(h.shape[-1], dtype=h.dtype)


def _logdets(h: np.ndarray, x: Any) -> np.ndarray:
    """Each receiver's logdet(I + HXHᴴ), in double precision, with the receivers first."""
    h, x = h.astype(complex), np.asarray(x, complex)[:, None]
    return np.linalg.slogdet(np.eye(h.shape[-2]) + h @ x @ h.conj().mT).logabsdet.T


def _relative(found: Any, expected: Any) -> np.ndarray:
    return np.abs(found - expected) / np.maximum(np.abs(expected), 1)


def _private(h: Any, lam: Any = _LAM) -> Any:
    problem = PrivateBroadcast.from_channels(h[:, 0], h[:, 1], _cap(h), lam)
    return solve_batch(problem, progress=False)


def _private_error(h: np.ndarray, solution: Any) -> np.ndarray:
    first, second = _logdets(h, solution.x)
    return _relative(_LAM * second - first, solution.lower_bound)


def _common(h: Any) -> Any:
    problem = CommonBroadcast.from_channels(h[:, 0], h[:, 1], _cap(h), _ALPHA, _BETA, _LAM)
    return solve_batch(problem, progress=False)


def _common_error(h: np.ndarray, solution: Any) -> np.ndarray:
    inner, outer = _logdets(h, solution.x[0]), _logdets(h, sum(solution.x))
    value = _LAM * inner[1] - inner[0] + _ALPHA * outer[0] - _BETA * outer[1]
    return _relative(value, solution.value)


class _Gradient(NamedTuple):
    slopes: Any
    x: Any
    converged: Any


@jax.jit
def _gradient(h: Any) -> _Gradient:
    def loss(lam: Any) -> Any:
        solution = _private(h, lam)
        return solution.value.sum(), solution

    slopes, solution = jax.grad(loss, has_aux=True)(np.full(len(h), _LAM, h.real.dtype))
    return _Gradient(slopes, solution.x, solution.converged)


_CASES = (
    _Case("private, 4×4", (10_000, 2, 4, 4), _private, _private_error),
    _Case("private, 200×200", (1, 2, 200, 200), _private, _private_error),
    _Case("common, 4×4", (1000, 2, 4, 4), _common, _common_error),
    _Case(
        "downlink, 4×2×8",
        (1000, 4, 2, 8),
        functools.partial(downlink_capacity, power=_POWER, progress=False),
        lambda _, found: _relative(found.rate, found.upper_bound),
    ),
    # By the envelope theorem, the slope in λ is the second receiver's log-determinant.
    _Case(
        "gradient, 4×4",
        (1000, 2, 4, 4),
        _gradient,
        lambda h, found: _relative(found.slopes, _logdets(h, found.x)[1]),
    ),
)


def _row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def _check(case: _Case, dtype: str, quick: bool) -> bool:
    count = min(case.shape[0], 8) if quick else case.shape[0]
    parts = np.random.default_rng(0).normal(size=(2, count, *case.shape[1:]))
    h, seconds = ((parts[0] + 1j * parts[1]) / 2**0.5).astype(dtype), []
    for _ in range(2 if quick else _CALLS):
        start = time.perf_counter()
        result = jax.block_until_ready(case.run(h))
        seconds.append(time.perf_counter() - start)
    converged = int(np.sum(np.asarray(result.converged)))
    error = np.max(case.error(h, jax.device_get(result)))
    passed = converged == count and bool(error <= _ALLOWED_ERROR[dtype])
    times = f"{seconds[0]:.1f} s", f"{1000 * min(seconds[1:]):,.1f} ms"
    outcome = "ok" if passed else "FAILED"
    _row(case.label, dtype, f"{converged:,} of {count:,}", f"{error:.0e}", *times, outcome)
    return passed


def run(quick: bool) -> bool:
    """Print a Markdown table, and say whether every answer was right."""
    versions = (f"{name} {importlib.metadata.version(name)}" for name in ("jax", "jaxlib"))
    print(f"dcprox_jax {__version__}, {', '.join(versions)}, Python {platform.python_version()}")
    device = jax.local_devices()[0]
    print(f"{jax.local_device_count()} × {device.device_kind}, {platform.system()}\n")
    _row("Work", "Type", "Converged", "Worst error", "First call", "Warm", "Verdict")
    _row(*["---"] * 7)
    dtypes = ["complex64"] if device.platform == "tpu" else list(_ALLOWED_ERROR)
    cases = _CASES[:1] if quick else _CASES
    verdicts = [_check(case, dtype, quick) for case in cases for dtype in dtypes]
    return all(verdicts)
