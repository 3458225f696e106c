"""Pictures of regions, of rates and of convergence. Each function draws on an axes and returns it.

This module needs matplotlib.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from . import CommonRegion, Region, Solution
from ._inputs.warnings import warn

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "rate_against_power", "rate_distribution", "region", "regions"]


def _axes(ax: "Axes | None", projection: str | None = None) -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("plots need matplotlib: pip install matplotlib") from error
    return pyplot.subplots(layout="constrained", subplot_kw={"projection": projection})[1]


def _faces(rates: np.ndarray) -> np.ndarray:
    """Triangles (face, corner, 3) around what these points reach, or less, by sharing time."""
    from scipy.spatial import ConvexHull

    largest = rates.max(axis=0)
    # With each axis scaled to 1 the hull has a volume, even if some rate is always zero.
    scaled = np.vstack([rates / np.where(largest > 0, largest, 1), np.eye(3)])
    lowered = (scaled[:, None] * list(itertools.product((0, 1), repeat=3))).reshape(-1, 3)
    return lowered[ConvexHull(lowered, qhull_options="QJ").simplices] * largest


def _common_region(
    region: CommonRegion, ax: Any, label: str | None, fill: bool, style: dict[str, Any]
) -> "Axes":
    if np.ndim(region.status):
        raise ValueError(
            f"expected one region, got a batch of {np.shape(region.status)}: use regions"
        )
    rates = np.asarray(region.rates).reshape(-1, 3)[:, [1, 2, 0]]  # R₀ is the height
    if not np.isfinite(rates).all():
        raise ValueError(f"this region has rates that are not finite: {region.message}")
    ax = _axes(ax, "3d")
    if ax.name != "3d":
        raise ValueError('a region with a common message needs axes with projection="3d"')
    (line,) = ax.plot(*rates.T, label=label, **{"linestyle": "", "marker": ".", **style})
    if fill:
        corners = _faces(rates).reshape(-1, 3)
        triangles = np.arange(len(corners)).reshape(-1, 3)
        ax.plot_trisurf(*corners.T, triangles=triangles, color=line.get_color(), alpha=0.3, lw=0)
    for axis, receiver in zip((ax.xaxis, ax.yaxis, ax.zaxis), "120", strict=True):
        axis.set_label_text(f"$R_{receiver}$ ({region.unit} per channel use)")
    ax.locator_params(nbins=5)
    ax.view_init(elev=20, azim=35)  # from outside, with the origin at the back
    ax.set_box_aspect(None, zoom=0.85)  # leaves room for the labels
    if label is not None:
        ax.legend()
    return ax


def region(
    region: Region | CommonRegion,
    ax: "Axes | None" = None,
    *,
    label: str | None = None,
    fill: bool = True,
    **style: Any,
) -> "Axes":
    """Draw a result of `capacity_region`, or on 3D axes one of `common_capacity_region`.

    `style` goes to `Axes.plot`.
    """
    if isinstance(region, CommonRegion):
        return _common_region(region, ax, label, fill, style)
    rates = np.asarray(region.rates)
    if rates.shape[1:] != (2,):
        raise ValueError(
            f"expected rates of shape (points, 2), got {rates.shape}: for a batch, use regions"
        )
    ax = _axes(ax)
    # Join the ends to the axes: at its largest rate, one receiver may leave the other a rate too.
    outline = np.vstack([[0, rates[0, 1]], rates, [rates[-1, 0], 0]])
    (line,) = ax.plot(*outline.T, label=label, **style)
    if fill:
        ax.fill(*np.vstack([outline, [0, 0]]).T, color=line.get_color(), alpha=0.12, linewidth=0)
    # Unlike fixed limits, this keeps the origin in the corner as more regions are added.
    line.sticky_edges.x.append(0)
    line.sticky_edges.y.append(0)
    ax.set_xlabel(f"$R_1$ ({region.unit} per channel use)")
    ax.set_ylabel(f"$R_2$ ({region.unit} per channel use)")
    ax.grid(True, alpha=0.3)
    if label is not None:
        ax.legend()
    return ax


def regions(
    regions: Region | CommonRegion | Sequence[Region | CommonRegion],
    ax: "Axes | None" = None,
    *,
    labels: Sequence[str] | None = None,
    **style: Any,
) -> "Axes":
    """Draw a family of regions: a sequence of them, or the batch that `jax.vmap` returns."""
    if isinstance(regions, Region | CommonRegion):
        batch_axes = regions.rates.ndim - 2 if isinstance(regions, Region) else regions.status.ndim
        if batch_axes != 1:
            raise ValueError(f"expected one batch axis, got rates of shape {regions.rates.shape}")
        leaves, structure = jax.tree.flatten(jax.device_get(regions))
        regions = [jax.tree.unflatten(structure, one) for one in zip(*leaves, strict=True)]
    if labels is not None and len(labels) != len(regions):
        raise ValueError(f"labels must have {len(regions)} entries, got {len(labels)}")
    if len({one.unit for one in regions}) > 1:
        raise ValueError("regions must all have the same unit")
    ax = _axes(ax, "3d" if any(isinstance(one, CommonRegion) for one in regions) else None)
    for i, one in enumerate(regions):
        fill = isinstance(one, CommonRegion)  # its points alone would not show a surface
        region(one, ax, label=None if labels is None else labels[i], **{"fill": fill, **style})
    return ax


def _unit_label(results: Mapping[str, Any]) -> str:
    """What follows the name of an axis of rates. Plain arrays do not say their unit."""
    units = {result.unit for result in results.values() if hasattr(result, "unit")}
    if len(units) > 1:
        raise ValueError("results must all have the same unit")
    return f" ({units.pop()} per channel use)" if units else ""


def rate_against_power(
    power_db: Any, results: Mapping[str, Any], ax: "Axes | None" = None, **style: Any
) -> "Axes":
    """Draw the mean rate against the power in dB, with a curve for each entry of `results`.

    Each entry takes a label to a result with a `rate`, or to an array of sum rates. Its first axis
    follows `power_db`, and the mean is over the others. `precoded_rates` gives each user's rate, so
    pass its `.sum(axis=-1)`. An array whose last axis could be users gets a warning; one that is
    shaped like a result's `rate` beside it does not. `style` goes to `Axes.plot`.
    """
    power_db = np.asarray(power_db, float)
    if np.ndim(power_db.squeeze()) > 1:
        raise ValueError(f"power_db must be a vector, got shape {power_db.shape}")
    unit = _unit_label(results)
    curves = {label: np.asarray(getattr(one, "rate", one)) for label, one in results.items()}
    batch_shapes = {np.shape(one.rate) for one in results.values() if hasattr(one, "rate")}
    for label, rates in curves.items():
        if rates.shape[:1] != (power_db.size,):
            raise ValueError(
                f"{label} has rates of shape {rates.shape}, but its first axis must hold the "
                f"{power_db.size} powers"
            )
        if rates.ndim > 1 and rates.shape[-1] > 1 and rates.shape not in batch_shapes:
            warn(
                f"{label} has shape {rates.shape}, and its last axis is averaged. If that axis is "
                "users, as from precoded_rates, pass .sum(axis=-1) to draw the sum rate. If it is "
                "draws, pass their mean at each power to avoid this warning"
            )
    ax = _axes(ax)
    for label, rates in curves.items():
        mean = rates.reshape(power_db.size, -1).mean(axis=1)
        ax.plot(power_db.ravel(), mean, label=label, **{"marker": "o", "markersize": 3, **style})
    ax.set_xlabel("power (dB)")
    ax.set_ylabel(f"mean rate{unit}")
    ax.grid(True, alpha=0.3)
    ax.legend()
    return ax


def rate_distribution(results: Mapping[str, Any], ax: "Axes | None" = None, **style: Any) -> "Axes":
    """Draw the empirical distribution of users' rates, with a curve for each entry of `results`.

    Each entry takes a label to a result with `rates`, or to an array of users' rates. The users of
    all its instances are pooled. Rates that are NaN, as those of invalid instances are, are left
    out with a warning. `style` goes to `Axes.step`.
    """
    if not isinstance(results, Mapping):
        raise ValueError('results must take labels to results, as in {"max-min": result}')
    unit, curves = _unit_label(results), {}
    for label, one in results.items():
        rates = np.asarray(getattr(one, "rates", one)).ravel()
        if rates.dtype.kind not in "iuf" or np.isnan(rates).all():
            raise ValueError(f"{label} holds no users' rates")
        curves[label] = np.sort(rates[~np.isnan(rates)])
        if missing := rates.size - curves[label].size:
            warn(f"{missing:,} of the {rates.size:,} rates of {label} are NaN, and are left out")
    ax = _axes(ax)
    for label, rates in curves.items():
        shares = np.linspace(0, 1, rates.size + 1)
        ax.step(np.append(rates[0], rates), shares, where="post", label=label, **style)
    ax.set_xlabel(f"user's rate{unit}")
    ax.set_ylabel("share of users at or below that rate")
    ax.grid(True, alpha=0.3)
    ax.legend()
    return ax


def convergence(
    solution: Solution, ax: "Axes | None" = None, *, label: str | None = None, **style: Any
) -> "Axes":
    """Draw the KKT residual by step and, where a bound is known, the gap closing.

    `solution` comes from `solve(..., history=True)`. `style` goes to `Axes.plot`.
    """
    if solution.history is None:
        raise ValueError("this solution has no history: solve with history=True")
    value, residual, bound = map(np.asarray, solution.history)
    if value.ndim != 1:
        raise ValueError(f"expected one instance, got a history of shape {value.shape}")
    ax = _axes(ax)
    steps = np.flatnonzero(~np.isnan(residual))
    # The gap is to the best lower bound so far. It is clipped at ε, since a log scale has no 0.
    gap = value[steps] - np.fmax.accumulate(bound[steps])
    floor = np.finfo(value.dtype).eps
    prefix = "" if label is None else f"{label}: "
    style = {"marker": "o", "markersize": 3, **style}
    (line,) = ax.semilogy(
        steps + 1, np.maximum(residual[steps], floor), label=f"{prefix}KKT residual", **style
    )
    if np.isfinite(gap).any():
        style = {**style, "color": line.get_color(), "linestyle": "--", "markerfacecolor": "white"}
        ax.semilogy(steps + 1, np.maximum(gap, floor), label=f"{prefix}gap to the bound", **style)
    ax.locator_params(axis="x", integer=True)
    ax.set_xlabel("step")
    ax.set_ylabel("residual (no unit), gap (nats)")
    ax.grid(True, alpha=0.3)
    ax.legend()
    return ax
