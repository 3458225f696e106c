"""The picture that `--plot` asks for."""

import importlib.util
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .. import plot
from ..files._atomic import check_output, replacing
from ._summary import position

_SUFFIXES = (".png", ".pdf", ".svg")
_MOST_LABELS = 10


def check(path: str, source: str) -> None:
    check_output(path, _SUFFIXES, source)
    if importlib.util.find_spec("matplotlib") is None:
        raise ValueError("--plot needs matplotlib: run `pip install matplotlib`")


def draw(path: str, region: Any) -> None:
    from matplotlib.figure import Figure  # unlike pyplot, this needs no display

    figure = Figure(layout="constrained")
    if shape := region.status.shape:
        flat = jax.tree.map(lambda a: a.reshape(-1, *a.shape[len(shape) :]), region)
        labels = [f"instance {position(index)}" for index in np.ndindex(shape)]
        plot.regions(
            flat, figure.subplots(), labels=labels if len(labels) <= _MOST_LABELS else None
        )
    else:
        plot.region(region, figure.subplots())
    with replacing(path) as stream:
        figure.savefig(stream, format=Path(path).suffix[1:].lower(), dpi=150)
