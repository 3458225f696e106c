"""Seeded instances at the edges of what users may pass, as NumPy arguments with a batch axis."""

import numpy as np

Arguments = dict[str, np.ndarray]

CHANNEL_KINDS = ("generic", "watts", "weak", "identical", "zero", "rank one", "zero cap", "skewed")


def adjoint(a: np.ndarray) -> np.ndarray:
    return a.conj().swapaxes(-1, -2)


def normal(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5


def _decades(rng: np.random.Generator, low: float, high: float, count: int) -> np.ndarray:
    """Log-uniform numbers, a tenth of them at each end."""
    margin = (high - low) / 8
    return 10 ** np.clip(rng.uniform(low - margin, high + margin, count), low, high)


def _definite(rng: np.random.Generator, condition: np.ndarray, n: int, real: bool) -> np.ndarray:
    """Random rotations of eigenvalues centred on 1, with the given condition numbers."""
    draw = normal(rng, len(condition), n, n)
    rotation = np.linalg.qr(draw.real if real else draw)[0]
    values = condition[:, None] ** np.linspace(-0.5, 0.5, n)
    matrix = rotation * values[:, None] @ adjoint(rotation)
    return (matrix + adjoint(matrix)) / 2


def channels(
    rng: np.random.Generator, count: int, receive: int, transmit: int, real: bool = False
) -> Arguments:
    """Instance i is of kind `CHANNEL_KINDS[i % 8]`, at an SNR from −30 to 60 dB.

    If `real`, every array has a real dtype, so the solvers compute in real arithmetic.
    """

    def draw(*shape: int) -> np.ndarray:
        return rng.normal(size=shape) if real else normal(rng, *shape)

    h1, h2 = draw(2, count, receive, transmit)
    snr = _decades(rng, -3, 6, count)[:, None, None]
    cap = snr * np.eye(transmit, dtype=h1.dtype) / transmit
    is_kind = {k: np.arange(count) % 8 == i for i, k in enumerate(CHANNEL_KINDS)}
    first = rng.random(count) < 0.5
    for h, chosen in ((h1, first), (h2, ~first)):
        h[is_kind["watts"]] *= 1e-6
        h[is_kind["weak"] & chosen] *= 1e-3
        h[is_kind["zero"] & (chosen | (rng.random(count) < 0.2))] = 0
        low_rank = is_kind["rank one"] & (chosen | (rng.random(count) < 0.5))
        h[low_rank] = h[low_rank][:, :, :1] @ draw(low_rank.sum(), 1, transmit)
    h2[is_kind["identical"]] = h1[is_kind["identical"]]
    cap[is_kind["watts"]] *= 1e12
    cap[is_kind["zero cap"]] = 0
    condition = _decades(rng, 0, 10, is_kind["skewed"].sum())
    skewed = _definite(rng, condition, transmit, real) / condition[:, None, None] ** 0.5
    cap[is_kind["skewed"]] = snr[is_kind["skewed"]] * skewed
    return {"h1": h1, "h2": h2, "cap": cap}


def covariances(rng: np.random.Generator, count: int, n: int) -> Arguments:
    """Real Σ₁, Σ₂ and C with condition numbers to 1e10. Half are in units of 1e-13."""
    unit = np.where(np.arange(count) % 2, 1e-13, 1)[:, None, None]
    return {
        name: unit * _definite(rng, _decades(rng, 0, 10, count), n, real=True)
        for name in ("sigma1", "sigma2", "cap")
    }


def private_weights(rng: np.random.Generator, count: int) -> Arguments:
    """λ from 1 + 1e-9 to 1e6. Half have λ − 1 within two decades of 1, where most happens."""
    excess = np.where(
        rng.random(count) < 0.5, *(_decades(rng, *r, count) for r in ((-9, 6), (-2, 2)))
    )
    return {"lam": np.minimum(1 + excess, 1e6)}


def common_weights(rng: np.random.Generator, count: int) -> Arguments:
    alpha = rng.choice([0, 1, 0.9, 0.5, 3], count)
    return {"alpha": alpha, "beta": rng.uniform(-0.5, 1.5, count), **private_weights(rng, count)}


def brascamp_lieb(rng: np.random.Generator, count: int) -> dict[str, object]:
    """Ragged real blocks. Some maps and weights are zero, and ρ runs from 1e-6 to 1e3."""
    sizes, rows = (2, 3), (1, 2)

    def sometimes(*shape: int) -> np.ndarray:
        return rng.random(shape) > 0.1

    return {
        "maps": [
            [rng.normal(size=(count, m, n)) * sometimes(count, 1, 1) for m in rows] for n in sizes
        ],
        "caps": [_definite(rng, _decades(rng, 0, 10, count), n, real=True) for n in sizes],
        "alpha": rng.uniform(0.2, 2, (count, 2)) * sometimes(count, 2),
        "beta": rng.uniform(0.1, 1, (count, 2)) * sometimes(count, 2),
        "rho": _decades(rng, -6, 3, count),
    }
