"""One picture of the race against the peers."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, NullLocator

from .._instances import FAMILIES
from .contests import NUMPY_PEERS, Case, Outcome

_COLOURS = dict(zip(FAMILIES, ("#0072b2", "#009e73", "#e69f00", "#d55e00", "#882255"), strict=True))
_TIMES = FuncFormatter(lambda ratio, _: f"{ratio:,g}×")


def _mark(axes: Axes, x: float, outcome: Outcome) -> None:
    colour = _COLOURS[outcome.case.family]
    marker, face = ("^", "white") if outcome.cut_off else ("o", colour)
    axes.plot(x, outcome.ratio, marker, color=colour, markerfacecolor=face, zorder=3)


def _by_weight(axes: Axes, outcomes: Sequence[Outcome]) -> None:
    """The faster peer in each case; the common problem has the last column."""
    closest: dict[Case, Outcome] = {}
    for outcome in sorted(outcomes, key=lambda outcome: outcome.ratio):
        closest.setdefault(outcome.case, outcome)
    lams = sorted({case.lam for case in closest if case.problem == "private"})
    for rank, family in enumerate(FAMILIES):
        shift = 0.08 * (rank - len(FAMILIES) // 2)
        line = []
        for case, outcome in closest.items():
            if case.family == family and case.problem == "private":
                line.append((lams.index(case.lam) + shift, outcome.ratio))
                _mark(axes, line[-1][0], outcome)
            elif case.family == family:
                _mark(axes, len(lams) + shift, outcome)
        axes.plot(*zip(*sorted(line), strict=True), color=_COLOURS[family], alpha=0.4)
    axes.set_xticks(range(len(lams) + 1), [*(f"{lam:g}" for lam in lams), "common"])
    axes.set_xlabel("weight λ of the private problem")
    axes.axhline(1, color="black", linewidth=0.8)


def _by_work(axes: Axes, outcomes: Sequence[Outcome]) -> None:
    def label(case: Case) -> str:
        return "region" if case.problem == "region" else f"n = {case.n}"

    columns = list(dict.fromkeys(label(outcome.case) for outcome in outcomes))
    for outcome in outcomes:
        x, rank = columns.index(label(outcome.case)), list(FAMILIES).index(outcome.case.family)
        _mark(axes, x + 0.12 * (rank - len(FAMILIES) // 2), outcome)
        axes.hlines(outcome.target, x - 0.4, x + 0.4, color="grey", linestyle="--", linewidth=1)
    axes.set_xticks(range(len(columns)), columns)
    axes.set_xlabel("dashes mark the targets")
    axes.set_ylim(1, 3 * max(max(outcome.ratio, outcome.target) for outcome in outcomes))


def draw(outcomes: Sequence[Outcome], device: str, path: Path) -> None:
    numpy = [outcome for outcome in outcomes if outcome.peer in NUMPY_PEERS]
    cvxpy = [outcome for outcome in outcomes if outcome.peer not in NUMPY_PEERS]
    sizes = sorted({outcome.case.n for outcome in numpy})
    count = max(len(sizes) + bool(cvxpy), 1)
    figure = Figure(figsize=(max(3.4 * count, 9), 4.2), layout="constrained")
    panels = figure.subplots(1, count, squeeze=False)[0]
    for axes in panels:
        axes.set_yscale("log")
        axes.yaxis.set(major_formatter=_TIMES, minor_locator=NullLocator())
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(axis="y", alpha=0.25)
    ratios = [outcome.ratio for outcome in numpy]
    for axes, n in zip(panels, sizes, strict=False):
        _by_weight(axes, [outcome for outcome in numpy if outcome.case.n == n])
        axes.set(
            title=f"Faster NumPy peer, n = {n}", ylim=(min(*ratios, 0.2) / 2, max(*ratios, 5) * 2)
        )
        axes.axhspan(axes.get_ylim()[0], 1, color="grey", alpha=0.1, linewidth=0)
    if cvxpy:
        _by_work(panels[-1], cvxpy)
        panels[-1].set_title("DCA around CVXPY")
    panels[0].set_ylabel("peer's time ÷ dcprox_jax's time")

    keys = [Line2D([], [], marker="o", color=c, label=name) for name, c in _COLOURS.items()]
    hollow = {"marker": "^", "markerfacecolor": "white", "color": "black", "linestyle": ""}
    keys.append(Line2D([], [], label="peer cut off: a lower bound", **hollow))
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False)
    figure.suptitle(f"Speed-up at default accuracy; below 1× the peer wins ({device}, float64)")
    figure.savefig(path, dpi=130)
