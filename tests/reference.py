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


def load(name, single=False):
    """The problem and its optimal value."""
    data = dict(np.load(SHARED / "reference" / f"{name}.npz"))
    value = float(data.pop("value"))
    del data["lower"]
    if single:
        data = {k: a.astype("c8" if np.iscomplexobj(a) else "f4") for k, a in data.items()}
    if name.startswith("brascamp_lieb"):
        rows, columns = range(len(data["beta"])), range(len(data["alpha"]))
        maps = [[data[f"map_{i}_{j}"] for j in columns] for i in rows]
        caps = [data[f"cap_{i}"] for i in rows]
        return dc.BrascampLieb(maps, caps, data["alpha"], data["beta"], data["rho"]), value
    family = dc.CommonBroadcast if name.startswith("common") else dc.PrivateBroadcast
    return (family.from_channels if "h1" in data else family)(**data), value
