"""Plots of results built from plain arrays, so that nothing is compiled."""

import dataclasses
import io
import sys
import types

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import dcprox_jax as dc
from dcprox_jax._families.broadcast.api.region import Region
from dcprox_jax._logdet.method import History

RATES = np.array([[0.5, 2], [1, 1.8], [2, 0.8], [2.2, 0]])


@pytest.fixture
def ax():
    return Figure().subplots()


def region(scale=1.0, unit="bits"):
    return Region(scale * RATES, np.zeros((4, 2, 1, 1)), np.ones(4), RATES, np.int32(0), unit)


def solution(history):
    fields = dict.fromkeys(field.name for field in dataclasses.fields(dc.Solution))
    return dc.Solution(**{**fields, "history": history})


def test_region_reaches_both_axes_and_names_its_unit(ax):
    assert dc.plot.region(region(unit="nats"), ax, label="10 dB", color="red") is ax
    (line,) = ax.lines
    assert_allclose(line.get_xydata(), [[0, 2], *RATES, [2.2, 0]])
    assert line.get_color() == "red"
    assert "nats" in ax.get_xlabel()
    assert "nats" in ax.get_ylabel()
    ax.figure.savefig(io.BytesIO(), format="png")
    assert ax.get_xlim()[0] == ax.get_ylim()[0] == 0


def common_region(rates):
    return dc.CommonRegion(0, np.array(rates, float), None, None, None, None, np.int32(0), "nats")


@pytest.mark.parametrize(
    ("rates", "volume"),
    [([[1, 0, 0], [0, 2, 0], [0, 0, 3]], 1), ([[1, 2, 3]], 6), ([[0, 2, 3]], 0), ([[0, 0, 0]], 0)],
)
def test_a_common_region_is_a_solid_down_to_the_planes_of_the_axes(rates, volume, monkeypatch):
    ax, drawn = Figure().add_subplot(projection="3d"), []
    draw = ax.plot_trisurf
    monkeypatch.setattr(ax, "plot_trisurf", lambda *a, **k: drawn.append(a) or draw(*a, **k))
    assert dc.plot.region(common_region(rates), ax, label="10 dB") is ax
    assert_allclose(np.transpose(ax.lines[0].get_data_3d()), np.roll(rates, -1, axis=1))
    # Each face and the origin make a tetrahedron.
    assert_allclose(
        np.abs(np.linalg.det(np.transpose(drawn[0]).reshape(-1, 3, 3))).sum(), 6 * volume
    )
    assert ax.get_zlabel() == "$R_0$ (nats per channel use)"
    ax.figure.savefig(io.BytesIO(), format="png")


def test_a_common_region_needs_three_axes_and_finite_rates(ax):
    with pytest.raises(ValueError, match='projection="3d"'):
        dc.plot.region(common_region([[1, 2, 3]]), ax)
    with pytest.raises(ValueError, match="not finite"):
        dc.plot.region(common_region([[1, np.nan, 3]]), ax)
    batch = jax.tree.map(lambda a: np.stack([a, a]), common_region([[1, 2, 3]]))
    with pytest.raises(ValueError, match="use regions"):
        dc.plot.region(batch, ax)
    assert len(dc.plot.regions(batch, Figure().add_subplot(projection="3d")).lines) == 2


@pytest.mark.parametrize("as_batch", [False, True])
def test_family_of_regions(ax, as_batch):
    family = [region(), region(2.0)]
    family = jax.tree.map(lambda *a: np.stack(a), *family) if as_batch else family
    assert dc.plot.regions(family, ax, labels=["low", "high"]) is ax
    assert [line.get_ydata()[0] for line in ax.lines] == [2, 4]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["low", "high"]
    assert ax.get_ylim()[1] >= 4


@pytest.mark.parametrize("bounded", [True, False])
def test_convergence_shows_the_gap_to_the_best_bound_so_far(ax, bounded):
    bound = np.array([0, -1, 0.99, np.nan]) if bounded else np.full(4, -np.inf)
    history = History(np.array([3, 2, 1, np.nan]), np.array([1, 0.1, 1e-9, np.nan]), bound)
    assert dc.plot.convergence(solution(history), ax) is ax
    expected = [[1, 0.1, 1e-9], [3, 2, 0.01]][: 1 + bounded]
    assert_allclose([line.get_ydata() for line in ax.lines], expected)
    assert ax.get_yscale() == "log"


def test_wrong_input_names_the_remedy(ax):
    with pytest.raises(ValueError, match="history=True"):
        dc.plot.convergence(solution(None), ax)
    with pytest.raises(ValueError, match="use regions"):
        dc.plot.region(jax.tree.map(lambda a: a[None], region()), ax)
    with pytest.raises(ValueError, match="same unit"):
        dc.plot.regions([region(), region(unit="nats")], ax)
    with pytest.raises(ValueError, match="labels must have 1 entries"):
        dc.plot.regions([region()], ax, labels=["a", "b"])


def test_missing_matplotlib_names_the_remedy(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        dc.plot.region(region())


def test_rate_against_power_draws_the_mean_of_each_result():
    rates = np.arange(12.0).reshape(3, 2, 2)
    result = types.SimpleNamespace(rate=rates, unit="nats")
    ax = dc.plot.rate_against_power([0, 10, 20], {"result": result, "array": rates[:, 0, 0]})
    first, second = (line.get_xydata().T.tolist() for line in ax.lines)
    assert (first, second) == ([[0, 10, 20], [1.5, 5.5, 9.5]], [[0, 10, 20], [0, 4, 8]])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["result", "array"]
    assert "nats" in ax.get_ylabel()
    with pytest.raises(ValueError, match="first axis must hold the 2 powers"):
        dc.plot.rate_against_power([0, 10], {"result": result})
    in_bits = types.SimpleNamespace(rate=rates, unit="bits")
    with pytest.raises(ValueError, match="same unit"):
        dc.plot.rate_against_power([0, 10, 20], {"nats": result, "bits": in_bits})


@pytest.mark.filterwarnings("error::dcprox_jax.InputWarning")
def test_an_axis_that_may_be_users_is_never_averaged_in_silence(ax):
    rates = np.arange(24.0).reshape(2, 4, 3)  # power, draw, user
    result = types.SimpleNamespace(rate=rates.sum(axis=-1))
    for curves in ({"best": result, "mine": rates}, {"mine": rates}, {"mine": rates[:, 0]}):
        with pytest.warns(dc.InputWarning, match=r"mine has shape .*\.sum\(axis=-1\)"):
            dc.plot.rate_against_power([0, 10], curves, ax)
    dc.plot.rate_against_power([0, 10], {"best": result, "mine": rates.sum(axis=-1)}, ax)
    assert_allclose([line.get_ydata() for line in ax.lines[-2:]], [[16.5, 52.5]] * 2)


def test_the_distribution_pools_the_users_of_all_instances(ax):
    result = types.SimpleNamespace(rates=np.array([[3.0, 0], [1, 1]]), rate=[3, 2], unit="nats")
    dc.plot.rate_distribution({"sum": result, "array": [2, 1]}, ax, linestyle="--")
    pooled, plain = ax.lines
    assert_allclose(pooled.get_xydata(), [[0, 0], [0, 0.25], [1, 0.5], [1, 0.75], [3, 1]])
    assert_allclose(plain.get_xydata(), [[1, 0], [1, 0.5], [2, 1]])
    assert (pooled.get_drawstyle(), pooled.get_linestyle()) == ("steps-post", "--")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["sum", "array"]
    assert "nats" in ax.get_xlabel()


def test_the_distribution_says_that_it_leaves_out_invalid_instances(ax):
    with pytest.warns(dc.InputWarning, match="2 of the 4 rates of a are NaN"):
        dc.plot.rate_distribution({"a": [[np.nan, np.nan], [1, 2]]}, ax)
    assert_allclose(ax.lines[0].get_ydata(), [0, 0.5, 1])


@pytest.mark.parametrize(
    ("results", "message"),
    [
        ({"a": types.SimpleNamespace(rate=1.0)}, "a holds no users' rates"),
        ({"a": []}, "a holds no users' rates"),
        (RATES, "must take labels to results"),
        ({"a": region(), "b": region(unit="nats")}, "the same unit"),
    ],
)
def test_the_distribution_refuses_what_it_cannot_draw(ax, results, message):
    with pytest.raises(ValueError, match=message):
        dc.plot.rate_distribution(results, ax)
