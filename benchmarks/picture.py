"""Draw the README's picture: python -m benchmarks.picture"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import dcprox_jax as dc

from . import _command

TARGET = Path(__file__).resolve().parents[1] / "docs" / "images" / "region.png"


def main() -> None:
    _command.configure_jax()
    rng = np.random.default_rng(0)
    h1, h2 = (rng.normal(size=(2, 4, 4)) + 1j * rng.normal(size=(2, 4, 4))) / 2**0.5
    ax = Figure(figsize=(6, 4), layout="constrained").subplots()
    for snr in (20, 15, 10, 5, 0):
        region = dc.capacity_region(h1, h2, power=10 ** (snr / 10))
        if not region.converged:
            raise SystemExit(f"at {snr} dB: {region.message}")
        dc.plot.region(region, ax, label=f"{snr} dB")
    ax.set_title("Capacity regions of a 4×4 broadcast channel")
    ax.legend(title="Total power")
    TARGET.parent.mkdir(parents=True, exist_ok=True)
    ax.figure.savefig(TARGET, dpi=110)


if __name__ == "__main__":
    main()
