"""The picture that `--plot` asks for."""

import argparse
import importlib.util
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, BinaryIO

import jax
import numpy as np

from dcprox_jax import CommonRegion, Region, files, plot

from ._commands import Command
from ._summary import is_bounded_by_capacity, position

Output = AbstractContextManager[BinaryIO]

_SUFFIXES = (".png", ".pdf", ".svg")
_CURVES: dict[type, str] = {Region: "sum capacity", CommonRegion: "largest common rate"}
_MOST_LABELS = 10
_PANEL_INCHES = 6.4, 4.8


def checked_output(command: Command, options: argparse.Namespace) -> Output:
    """Raise before solving if the picture cannot be drawn or written."""
    output = files.checked_output(options.plot, options.file, _SUFFIXES)
    if "points" not in command.settings and options.power_db is None:
        raise ValueError(
            "--plot draws rate against power: give the powers, as in --power-db 0:5:30"
        )
    if importlib.util.find_spec("matplotlib") is None:
        raise ValueError("--plot needs matplotlib: run `pip install matplotlib`")
    return output


def _draw_regions(region: Region | CommonRegion, levels: np.ndarray | None, ax: Any) -> None:
    if not (shape := region.status.shape):
        plot.region(region, ax)
        return
    flat = jax.tree.map(lambda a: a.reshape(-1, *a.shape[len(shape) :]), region)
    if levels is None:
        labels = [f"instance {position(index)}" for index in np.ndindex(shape)]
    else:
        labels = [f"{level:.6g} dB" for level in levels]
    plot.regions(flat, ax, labels=labels if len(labels) <= _MOST_LABELS else None)


def draw(
    output: Output,
    command: Command,
    options: argparse.Namespace,
    result: Any,
    bound: np.ndarray | None,
) -> None:
    """Rate against power for a sweep. Regions are drawn too, unless a batch is swept."""
    from matplotlib.figure import Figure  # unlike pyplot, this needs no display

    levels = None if options.power_db is None else 10 * np.log10(options.power_db)
    has_regions = isinstance(result, Region | CommonRegion) and (
        levels is None or result.status.size == len(levels)
    )
    count, (width, height) = has_regions + (levels is not None), _PANEL_INCHES
    figure = Figure((count * width, height), layout="constrained")
    if has_regions:
        projection = "3d" if isinstance(result, CommonRegion) else None
        _draw_regions(result, levels, figure.add_subplot(1, count, 1, projection=projection))
    if levels is not None:
        label = _CURVES.get(type(result), command.title.partition(",")[0])
        is_capacity = is_bounded_by_capacity(result, options.utility)
        bound_label = "downlink capacity" if is_capacity else "upper bound"
        curves = {} if bound is None else {bound_label: bound}
        curves[label] = np.asarray(command.value(result))
        means = {name: a.reshape(len(levels), -1).mean(axis=1) for name, a in curves.items()}
        ax = plot.rate_against_power(levels, means, figure.add_subplot(1, count, count))
        ax.set_ylabel(f"mean rate ({result.unit} per channel use)")
    with output as stream:
        figure.savefig(stream, format=Path(options.plot).suffix[1:].lower(), dpi=150)
