"""NumPy checks of one answer, in nats for complex channels. docs/how/proofs.md has the bounds.

A check returns how far the answer is shown to be wrong, and how far an upper bound lies above it.
"""

from typing import Any

import numpy as np

from .hard_instances import Arguments, adjoint


def _root(a: np.ndarray) -> np.ndarray:
    """A factor of the positive part."""
    values, vectors = np.linalg.eigh((a + adjoint(a)) / 2)
    return vectors * np.sqrt(np.maximum(values, 0))


def _gram(a: np.ndarray) -> np.ndarray:
    return a @ adjoint(a)


def _covered(h: np.ndarray, q: np.ndarray) -> np.ndarray:
    return np.eye(len(h)) + h @ q @ adjoint(h)


def information(h: np.ndarray, q: np.ndarray) -> float:
    return np.linalg.slogdet(_covered(h, q))[1]


def _slope(h: np.ndarray, q: np.ndarray) -> np.ndarray:
    return _gram(adjoint(np.linalg.solve(np.linalg.cholesky(_covered(h, q)), h)))


def violation(data: Arguments, covariances: np.ndarray) -> float:
    """How far a stack of covariances breaks the limit, relative to its size."""
    total = covariances.sum(axis=0)
    if "cap" in data:
        limit, excess = data["cap"], np.linalg.eigvalsh(total - data["cap"])
    elif "power" in data:
        limit, excess = data["power"], np.trace(total).real - data["power"]
    else:
        limit, excess = data["antenna_power"], np.diag(total).real - data["antenna_power"]
    worst = max(np.max(excess), -np.linalg.eigvalsh(covariances).min())
    return worst / max(np.abs(limit).max(), 1e-300)


def dirty_paper_rates(data: Arguments, pair: np.ndarray, encoded_last: int) -> np.ndarray:
    shielded = pair[encoded_last - 1]
    return np.array(
        [
            information(h, shielded)
            if k == encoded_last
            else information(h, pair.sum(axis=0)) - information(h, shielded)
            for k, h in ((1, data["h1"]), (2, data["h2"]))
        ]
    )


def _whitened(h1: np.ndarray, h2: np.ndarray, cap: np.ndarray, *covariances: np.ndarray) -> Any:
    """The channels and covariances where the cap is I, in the space that the receivers hear."""
    root = _root(cap)
    heard = adjoint(np.linalg.svd(np.vstack([h1, h2]) @ root, full_matrices=False)[2])
    down = adjoint(heard) @ np.linalg.pinv(root)
    return h1 @ root @ heard, h2 @ root @ heard, *(down @ q @ adjoint(down) for q in covariances)


def _cap_bound(h1: Any, h2: Any, cap: np.ndarray, ratio: float, x: np.ndarray) -> float:
    """On ratio · R₁ + R₂: raise receiver 2's gain as X suggests, and then drop the cap."""
    h1, h2, z = _whitened(h1, h2, cap, x)
    identity = np.eye(len(z))
    plain = ratio * information(h1, identity) + information(h2, identity)
    if ratio < 1e-12:
        return plain
    if ratio > 1 - 1e-12:
        return information(h2, identity) + _secrecy_under_unit_cap(h1, h2)
    push = _root(z @ (ratio * _slope(h1, z) - _slope(h2, z)) @ z)
    values, vectors = np.linalg.eigh(identity - _gram(adjoint(push)) - _gram(adjoint(h2 @ push)))
    if values.min() <= 0:
        return plain
    boost = (push + adjoint(h2) @ h2 @ push) @ vectors / np.sqrt(values)
    enhanced = np.vstack([h2, adjoint(boost), 1e-5 * identity])
    # The two gains share one basis, in which each mode has its own optimal power.
    basis = np.linalg.qr(np.vstack([np.sqrt(ratio) * h1, enhanced]))[0]
    first, second = basis[: len(h1)], basis[len(h1) :]
    modes = np.linalg.eigh(adjoint(first) @ first)[1]
    gain1, gain2 = (np.sum(np.abs(part @ modes) ** 2, axis=0) for part in (first, second))
    inverse = gain2 / np.maximum(gain1, gain2)
    surplus = -ratio * np.log(inverse) - (1 - ratio) * np.log1p((1 - inverse) * ratio / (1 - ratio))
    return min(plain, information(enhanced, identity) + surplus.sum())


def _power_bound(h1: Any, h2: Any, power: float, ratio: float, pair: np.ndarray) -> float:
    """On ratio · R₁ + R₂: the tangent plane of the concave dual multiple-access objective."""
    inner, outer = pair[0], pair.sum(axis=0)
    uplink = [
        ratio * np.linalg.solve(_covered(h1, inner), h1 @ inner @ adjoint(h1)),
        np.linalg.solve(_covered(h2, inner), h2 @ pair[1] @ adjoint(h2))
        @ np.linalg.inv(_covered(h2, outer)),
    ]
    p1, p2 = (_gram(_root(p)) for p in uplink)
    level = power / max(np.trace(p1).real + np.trace(p2).real, 1e-200)
    p1, p2, zero = level * p1, level * p2, np.zeros((len(p1), len(p2)))
    both, p = adjoint(np.vstack([h1, h2])), np.block([[p1, zero], [zero.T, p2]])
    joint, m = ratio * _slope(both, p), len(h1)
    slopes = joint[:m, :m], joint[m:, m:] + (1 - ratio) * _slope(adjoint(h2), p2)
    value = ratio * information(both, p) + (1 - ratio) * information(adjoint(h2), p2)
    steepest = max(np.linalg.eigvalsh(slope).max() for slope in slopes)
    return value + power * steepest - np.vdot(slopes[0], p1).real - np.vdot(slopes[1], p2).real


def _point(data: Arguments, weights: Any, rates: Any, pair: Any, last: int) -> tuple[float, float]:
    error = max(violation(data, pair), np.abs(dirty_paper_rates(data, pair, last) - rates).max())
    order = np.argsort(weights) if weights[0] != weights[1] else [last - 1, 2 - last]
    (h1, h2), (smaller, larger) = np.stack([data["h1"], data["h2"]])[order], weights[order]
    if "cap" in data:
        bound = _cap_bound(h1, h2, data["cap"], smaller / larger, pair[order[0]])
    else:
        bound = _power_bound(h1, h2, data["power"], smaller / larger, pair[order])
    gap = larger * bound - weights @ rates
    return max(error, -gap), gap


def weighted_sum_rate(data: Arguments, found: Any) -> tuple[float, float]:
    error, gap = _point(data, data["weights"], found.rates, found.covariances, found.encoded_last)
    return max(error, abs(found.rate - data["weights"] @ found.rates)), gap


def _beaten_by(weights: np.ndarray, rates: np.ndarray) -> float:
    """The most by which one point beats another at the other's own weights."""
    worth = weights @ rates.T
    return np.max(worth.max(axis=1) - np.diag(worth))


def region(data: Arguments, found: Any) -> tuple[float, float]:
    points = zip(found.weights, found.rates, found.covariances, found.encoded_last, strict=True)
    error, gap = np.max([_point(data, *point) for point in points if point[-1]], axis=0)
    return max(error, _beaten_by(found.weights, found.rates)), gap


def common_region(data: Arguments, found: Any) -> tuple[float, float]:
    """The gap is the solver's own. Its bound must not lie below a point that is known."""
    error, channels = _beaten_by(data["weights"], found.rates), (data["h1"], data["h2"])
    for rates, layers, last in zip(found.rates, found.covariances, found.encoded_last, strict=True):
        total, private = layers.sum(axis=0), layers[1:].sum(axis=0)
        common = min(information(h, total) - information(h, private) for h in channels)
        shortfall = rates - [common, *dirty_paper_rates(data, layers[1:], last)]
        error = max(error, violation(data, layers), shortfall.max())
    # Each point's total covariance could carry any one message alone.
    totals = [data["cap"]] if "cap" in data else found.covariances.sum(axis=1)
    capacities = [[information(h, total) for h in channels] for total in totals]
    corners = np.vstack([np.diag([min(pair), *pair]) for pair in capacities])
    achieved = np.sum(data["weights"] * found.rates, axis=1)
    best = (data["weights"] @ np.vstack([corners, found.rates]).T).max(axis=1)
    error = max(error, np.max(best - achieved), np.max(best - found.upper_bound))
    return error, np.max(found.upper_bound - achieved)


def _secrecy_under_unit_cap(bob: np.ndarray, eve: np.ndarray) -> float:
    first, second = (np.linalg.qr(np.vstack([np.eye(h.shape[1]), h]), "r") for h in (bob, eve))
    ratios = np.linalg.svd(first @ np.linalg.inv(second), compute_uv=False)
    return 2 * np.sum(np.log(np.maximum(ratios, 1)))


def _secrecy_bound(bob: np.ndarray, eve: np.ndarray, z: np.ndarray, per_antenna: bool) -> float:
    """Under a unit budget: raise Bob's gain above Eve's, and take the tangent plane at Z."""
    gradient, identity = _slope(bob, z) - _slope(eve, z), np.eye(len(z))
    prices = np.diag(gradient @ z).real
    prices = np.maximum(prices if per_antenna else np.full(len(z), prices.sum()), 0)
    scale = np.sqrt(prices + 1e-8 * prices.max() + 1e-30)
    boost = scale[:, None] * _root(-gradient / np.outer(scale, scale))
    spent = adjoint(boost) @ z @ (identity + _gram(adjoint(bob)) @ z) @ boost
    left = np.linalg.eigvalsh(identity - spent)
    # The determinant's sign would miss a pair of negative eigenvalues.
    if not left[0] > 0:
        return np.inf
    logdet = np.sum(np.log(left))
    gradient = gradient + _gram(boost)
    prices += max(np.linalg.eigvalsh(gradient - np.diag(prices)).max(), 0)
    gap = (prices.sum() if per_antenna else prices[0]) - np.vdot(gradient, z).real - logdet
    return information(bob, z) - information(eve, z) + gap


def secrecy(data: Arguments, found: Any) -> tuple[float, float]:
    bob, eve, q = data["h_bob"], data["h_eve"], found.covariance
    error = max(
        violation(data, q[None]), abs(information(bob, q) - information(eve, q) - found.rate)
    )
    if "cap" in data:
        bound = rival = _secrecy_under_unit_cap(*_whitened(bob, eve, data["cap"]))
    else:
        per_antenna = "antenna_power" in data
        root = np.sqrt(data["antenna_power"] if per_antenna else np.full(len(q), data["power"]))
        bob, eve, z = bob * root, eve * root, q / np.maximum(np.outer(root, root), 1e-300)
        # The limit lies between two caps.
        low, high = (1, len(q)) if per_antenna else (1 / len(q), 1)
        rival, bound = (_secrecy_under_unit_cap(bob * s**0.5, eve * s**0.5) for s in (low, high))
        bound = min(bound, _secrecy_bound(bob, eve, z, per_antenna))
    error = max(error, found.rate - bound, rival - found.rate, rival - found.upper_bound)
    return error, min(bound, found.upper_bound) - found.rate


def log_constant(vectors: np.ndarray, weights: np.ndarray) -> float:
    """Of n + 1 rank-one maps in general position, by Cauchy–Binet and the AM–GM inequality.

    For complex maps the constant over ℂⁿ has twice this logarithm.
    """
    if weights.max() > 1:
        return np.inf
    sizes = np.linalg.norm(vectors, axis=1)
    units = vectors / sizes[:, None]
    minors = np.array([np.linalg.slogdet(np.delete(units, j, 0))[1] for j in range(len(units))])
    entropy = np.log((1 - weights) ** (1 - weights) / weights**weights)
    return np.sum(entropy / 2 - (1 - weights) * minors - weights * np.log(sizes))
