"""The shared reference cases and measured channels, which tests use when they are present."""

from pathlib import Path

import numpy as np
import pytest

import dcprox_jax as dc

SHARED = Path(__file__).resolve().parents[2] / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="../shared is absent")


def names(*words):
    """Parameters for the cases whose name holds one of `words`, or for all of them."""
    found = [path.stem for path in sorted(SHARED.glob("reference/*.npz"))]
    found = [name for name in found if not words or any(word in name for word in words)]
    return found or [pytest.param("", marks=needs_shared)]


def _padded(a, shape, diagonal=0):
    result = diagonal * np.eye(*shape, dtype=a.dtype)
    result[: a.shape[0], : a.shape[1]] = a
    return result


def _embed(data, value, rows, n):
    """Enlarge a case in place until its matrices are `rows`×`n`, and return its new value."""
    if "rho" in data:
        # Three blocks and three maps. Directions that no map sees go to their cap, 1.
        heights = [len(data[f"map_0_{j}"]) for j in range(len(data["alpha"]))]
        change = np.log(data["rho"]) * (data["alpha"] @ (rows - np.array(heights)))
        for i in range(3):
            data[f"cap_{i}"] = _padded(data.get(f"cap_{i}", np.eye(1)), (n, n), 1)
            for j in range(3):
                data[f"map_{i}_{j}"] = _padded(
                    data.get(f"map_{i}_{j}", np.zeros((1, 1))), (rows, n)
                )
        data.update({k: np.pad(data[k], (0, 3 - len(data[k]))) for k in ("alpha", "beta")})
        return value + float(change)
    if "h1" in data:
        # The new antennas are silent and get no power.
        data.update({k: _padded(data[k], (rows, n)) for k in ("h1", "h2")})
        data["cap"] = _padded(data["cap"], (n, n))
        return value
    # Copies side by side are separate problems, so their values add.
    copies = n // len(data["cap"])
    data.update({k: np.kron(np.eye(copies), data[k]) for k in ("sigma1", "sigma2", "cap")})
    return copies * value


def load(name, single=False, shape=None):
    """The problem and its optimal value. `shape` enlarges it, to share a compiled program."""
    data = dict(np.load(SHARED / "reference" / f"{name}.npz"))
    value = float(data.pop("value"))
    del data["lower"]
    if shape is not None:
        value = _embed(data, value, *shape)
    if single:
        data = {k: a.astype("c8" if np.iscomplexobj(a) else "f4") for k, a in data.items()}
    if name.startswith("brascamp_lieb"):
        rows, columns = range(len(data["beta"])), range(len(data["alpha"]))
        maps = [[data[f"map_{i}_{j}"] for j in columns] for i in rows]
        caps = [data[f"cap_{i}"] for i in rows]
        return dc.BrascampLieb(maps, caps, data["alpha"], data["beta"], data["rho"]), value
    family = dc.CommonBroadcast if name.startswith("common") else dc.PrivateBroadcast
    return (family.from_channels if "h1" in data else family)(**data), value
