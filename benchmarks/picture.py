"""Draw the pictures of rates in the README and the docs: python -m benchmarks.picture"""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import dcprox_jax as dc

from . import _command

IMAGES = Path(__file__).resolve().parents[1] / "docs" / "images"


def region(ax: Axes) -> None:
    rng = np.random.default_rng(0)
    h1, h2 = (rng.normal(size=(2, 4, 4)) + 1j * rng.normal(size=(2, 4, 4))) / 2**0.5
    for snr in (20, 15, 10, 5, 0):
        region = dc.capacity_region(h1, h2, power=10 ** (snr / 10))
        if not region.converged:
            raise SystemExit(f"at {snr} dB: {region.message}")
        dc.plot.region(region, ax, label=f"{snr} dB")
    ax.set_title("Capacity regions of a 4×4 broadcast channel")
    ax.legend(title="Total power")


def users(ax: Axes) -> None:
    rng = np.random.default_rng(0)
    h = (rng.normal(size=(200, 4, 2, 8)) + 1j * rng.normal(size=(200, 4, 2, 8))) / 2**0.5
    power_db = np.arange(-5, 31, 5)
    power = 10 ** (power_db[:, None] / 10)
    results = {
        "capacity": dc.downlink_capacity(h, power=power),
        "linear precoding": dc.linear_precoding(h, power=power),
        "block diagonalisation": dc.baseline_precoding(h, "bd", power=power),
        "zero forcing": dc.baseline_precoding(h, "zf", power=power),
    }
    if not all(result.converged.all() for result in results.values()):
        raise SystemExit("some instances did not converge")
    dc.plot.rate_against_power(power_db, results, ax)
    ax.set_title("Sum rate of 4 users with 2 antennas, served by 8")


def main() -> None:
    _command.configure_jax()
    IMAGES.mkdir(parents=True, exist_ok=True)
    for draw in (region, users):
        figure = Figure(figsize=(6, 4), layout="constrained")
        draw(figure.subplots())
        figure.savefig(IMAGES / f"{draw.__name__}.png", dpi=110)


if __name__ == "__main__":
    main()
