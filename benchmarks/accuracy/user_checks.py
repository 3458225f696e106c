"""NumPy checks of one many-user answer, in nats. docs/how/duality.md derives the bound.

`data` holds the function's arguments, with `h` and `g` laid out as (carrier, user, rx, tx), and the
interference limit as `g` and `g_limit`. Nothing here shares code with the library.
"""

from typing import Any

import numpy as np

from .hard_instances import Arguments, adjoint


def _white(data: Arguments) -> np.ndarray:
    return data["h"] / np.sqrt(data.get("noise", np.ones(1)))[..., None, None]


def _side_by_side(blocks: np.ndarray) -> np.ndarray:
    """From (carrier, user, rows, columns) to (carrier, rows, user × columns)."""
    return blocks.swapaxes(1, 2).reshape(len(blocks), blocks.shape[2], -1)


def _shrink(signal: np.ndarray) -> np.ndarray:
    """W with WᴴW = (I + SSᴴ)⁻¹."""
    vectors, values, _ = np.linalg.svd(np.concatenate([signal, 0 * signal @ adjoint(signal)], -1))
    return adjoint(vectors) / np.sqrt(1 + values[..., None] ** 2)


def _decode(signal: np.ndarray, interference: np.ndarray) -> tuple[float, np.ndarray]:
    """The rate, and a factor of Ω⁻¹ − (Ω + SSᴴ)⁻¹ for the noise and interference Ω."""
    whitener = _shrink(interference)
    vectors, values, _ = np.linalg.svd(whitener @ signal, full_matrices=False)
    gains = values / np.sqrt(1 + values**2)
    return np.log1p(values**2).sum(), adjoint(whitener) @ vectors * gains[:, None]


def _suffers(users: int, order: Any) -> np.ndarray:
    if order is None:
        return ~np.eye(users, dtype=bool)
    turn = np.argsort(order)
    return turn > turn[:, None]


def downlink_rates(data: Arguments, precoders: np.ndarray, order: Any = None) -> tuple[Any, Any]:
    """Each user's rate, and the factor of its covariance in the dual uplink at weight 1."""
    h = _white(data)
    found = [
        _decode(h[:, k] @ precoders[:, k], h[:, k] @ _side_by_side(precoders * mask[:, None, None]))
        for k, mask in enumerate(_suffers(h.shape[1], order))
    ]
    return np.array([rate for rate, _ in found]), np.stack([f for _, f in found], axis=1)


def uplink_rates(data: Arguments, precoders: np.ndarray, order: Any) -> np.ndarray:
    signals = _white(data) @ precoders
    return np.array(
        [
            _decode(signals[:, k], _side_by_side(signals * mask[:, None, None]))[0]
            for k, mask in enumerate(_suffers(signals.shape[1], order))
        ]
    )


def violation(data: Arguments, precoders: np.ndarray) -> float:
    """The most by which a limit is broken, relative to it. A limit of zero allows for rounding."""
    powers = np.abs(precoders) ** 2
    used = {"power": powers.sum(), "antenna_power": powers.sum((0, 1, 3))}
    used["user_power"] = powers.sum((0, 2, 3))
    rounding_error = {}
    if "g" in data:
        received = data["g"] @ _side_by_side(precoders)[:, None]
        used["g_limit"] = (np.abs(received) ** 2).sum((0, 2, 3))
        reach = (np.abs(data["g"]) ** 2).sum((0, 2, 3)) * used["power"]
        rounding_error["g_limit"] = 100 * np.finfo(precoders.dtype).eps * reach
    return max(
        np.max((use - data[k]) / np.maximum(np.maximum(data[k], rounding_error.get(k, 0)), 1e-300))
        for k, use in used.items()
        if k in data
    )


def _tangent(h: np.ndarray, factors: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
    """An uplink's weighted sum rate less ⟨gradient, P⟩, and each user's steepest slope."""
    signals, order = h @ factors, np.argsort(-weights)
    value, gradient = 0.0, np.zeros((*h.shape[:2], h.shape[3], h.shape[3]), h.dtype)
    for count, excess in enumerate(-np.diff(weights[order], append=0), 1):
        last = order[:count]
        signal = _side_by_side(signals[:, last])
        gains = np.linalg.svd(signal, compute_uv=False) ** 2
        value += excess * np.sum(np.log1p(gains) - gains / (1 + gains))
        white = _shrink(signal)[:, None] @ h[:, last]
        gradient[:, last] += excess * adjoint(white) @ white
    return value, np.linalg.eigvalsh(gradient).max(axis=(0, 2))


def uplink_bound(data: Arguments, precoders: np.ndarray) -> float:
    value, slopes = _tangent(_white(data), precoders, data["weights"])
    left = data.get("power", np.inf)
    for k in np.argsort(-slopes):  # the steepest users take all the power that they may
        share = min(left, data["user_power"][k] if "user_power" in data else left)
        value, left = value + slopes[k] * share, left - share
    return value


def downlink_bound(data: Arguments, factors: np.ndarray, prices: dict[str, Any]) -> float:
    """The capacity under the one limit that is the sum of all of them at these prices."""
    h, n = _white(data), data["h"].shape[-1]
    diagonal = np.broadcast_to(prices.get("power", 0) + prices.get("antenna_power", 0), n)
    rows = np.broadcast_to(np.diag(np.sqrt(diagonal)), (len(h), n, n))
    is_off = np.broadcast_to(data.get("antenna_power", 1) == 0, n)
    forbidden = np.broadcast_to(np.diag(1.0 * is_off), rows.shape)
    rows = rows * ~is_off
    budget = sum(np.sum(prices[k] * data[k]) for k in ("power", "antenna_power") if k in data)
    if "g" in data:
        is_zero = data["g_limit"] == 0
        price = np.where(is_zero, 0, prices["interference"])
        budget += price @ data["g_limit"]

        def below(top: np.ndarray, scales: np.ndarray) -> np.ndarray:
            return np.hstack([top, (data["g"] * scales[:, None, None]).reshape(len(h), -1, n)])

        sizes = np.maximum(np.abs(data["g"]).max(axis=(0, 2, 3)), 1e-300)
        rows, forbidden = below(rows, np.sqrt(price)), below(forbidden, is_zero / sizes)
    allowed = np.eye(n) - np.linalg.pinv(forbidden, 1e-12) @ forbidden
    allowed = np.where(np.abs(allowed) < 1e-14, 0, allowed)
    white = h @ (allowed @ np.linalg.pinv(rows @ allowed, 1e-13))[:, None]
    scaled = factors * np.sqrt(data["weights"])[:, None, None]
    value, slopes = _tangent(adjoint(white), scaled, data["weights"])
    return value + budget * slopes.max()


def _error(data: Arguments, found: Any, rates: np.ndarray) -> float:
    worth, size = data["weights"] @ rates, max(abs(found.rate), 1e-20)
    mismatch = max(abs(found.rate - worth), data["weights"] @ np.abs(found.rates - rates))
    return max(violation(data, found.precoders), mismatch / size)


def _verdict(data: Arguments, found: Any, rates: np.ndarray, bound: float) -> tuple[float, float]:
    size = max(abs(found.rate), 1e-20)
    above = (found.rate - min(bound, found.upper_bound)) / size
    return max(_error(data, found, rates), above), (
        max(bound, found.upper_bound) - found.rate
    ) / size


def downlink(data: Arguments, found: Any) -> tuple[float, float]:
    """How far the answer is shown to be wrong, and how far a bound lies above it. Both relative."""
    rates, factors = downlink_rates(data, found.precoders, found.order)
    is_off = np.all(data.get("power", 1) * data.get("antenna_power", 1) == 0)
    return _verdict(
        data, found, rates, 0 if is_off else downlink_bound(data, factors, found.prices)
    )


def uplink(data: Arguments, found: Any) -> tuple[float, float]:
    rates = uplink_rates(data, found.precoders, found.order)
    return _verdict(data, found, rates, uplink_bound(data, found.precoders))


def linear(data: Arguments, found: Any) -> tuple[float, float]:
    """As `downlink`, but the second figure is the most that any small change was seen to gain."""
    rates, _ = downlink_rates(data, found.precoders)
    rng, best = np.random.default_rng(0), found.rate
    for size in (1e-2, 1e-3, 1e-4):
        draw = rng.normal(size=found.precoders.shape) * np.abs(found.precoders).max()
        # Rescaling the streams costs no interference, so it finds gains that other moves hide.
        for move in (draw, found.precoders * rng.normal(size=found.precoders[:, :, :1].shape)):
            for sign in (1, -1):
                moved = found.precoders + sign * size * move
                moved = moved / np.sqrt(1 + violation(data, moved)) if found.rate else 0 * moved
                best = max(best, data["weights"] @ downlink_rates(data, moved)[0])
    return _error(data, found, rates), (best - found.rate) / max(found.rate, 1e-20)
