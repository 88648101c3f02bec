"""What parmest.graphics draws, read back from the figures."""

import itertools
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.collections import PathCollection, PolyCollection
from matplotlib.contour import ContourSet
from numpy.testing import assert_allclose
from scipy import stats

from pyestim import DataError, PyestimWarning
from pyestim.parmest import graphics

CLOUD = pd.DataFrame(np.random.default_rng(0).normal([5, 1], [2, 0.1], (80, 2)), columns=["a", "k"])


@pytest.fixture(autouse=True)
def shown(monkeypatch):
    """The figures that were shown, on a machine without seaborn."""
    figures = []
    monkeypatch.setitem(sys.modules, "seaborn", None)
    monkeypatch.setattr(pyplot, "show", lambda: figures.append(pyplot.gcf()))
    yield figures
    pyplot.close("all")


def drawn(axes, kind):
    return [each for each in axes.collections if isinstance(each, kind)]


def test_regions_are_drawn_where_the_distributions_put_them(shown):
    star, limits = {"k": 1.0, "a": 5.5}, {"a": [-5, 15]}
    graphics.pairwise_plot(CLOUD, star, 0.8, ["MVN", "KDE", "Rect"], limits, "Title")
    figure, axes = shown[0], shown[0].axes[2]
    assert (axes.get_xlabel(), axes.get_ylabel(), axes.get_xlim()) == ("a", "k", (-5, 15))
    assert figure.get_suptitle() == "Title"
    assert [t.get_text() for t in figure.legends[0].texts] == [
        "thetas",
        "theta*",
        "MVN",
        "KDE",
        "Rect",
    ]
    points, marked = (each.get_offsets() for each in drawn(axes, PathCollection))
    assert_allclose(points, CLOUD)
    assert_allclose(marked, [[5.5, 1]])
    for contour in drawn(axes, ContourSet):
        assert abs(contour.get_paths()[0].contains_points(CLOUD).sum() - 64) <= 1
    assert len(drawn(axes, ContourSet)) == 2
    box = stats.t.interval(0.8, 79, CLOUD.mean(), CLOUD.std())
    assert_allclose(axes.lines[0].get_xydata()[[0, 2]], box)


def test_a_test_table_is_filtered_and_shaded_by_its_objective(shown):
    table = pd.DataFrame(itertools.product([0, 1, 2], [0, 1, 2], [0, 4], [7]), columns=[*"abcd"])
    table["obj"] = table["a"] + table["b"] + 10 * table["c"]
    table[0.9] = table["obj"] < 2
    graphics.pairwise_plot(table, pd.DataFrame([{"a": 1, "b": 1, "c": 1, "d": 7, 0.9: True}]), 0.9)
    axes = shown[0].axes[4]
    assert drawn(axes, PathCollection)[0].get_offsets().tolist() == [[0, 0], [0, 1], [1, 0]]
    shading = drawn(axes, ContourSet)[0]
    assert_allclose([shading.zmin, shading.zmax], [10, 14])


def test_a_mean_and_covariance_are_sampled_in_any_units(shown):
    covariance = pd.DataFrame([[1e-16, 0.8], [0.8, 1e16]], ["k", "E"], ["k", "E"])
    graphics.pairwise_plot(({"E": 1e9, "k": 0}, covariance, 4000), seed=1)
    points = drawn(shown[0].axes[2], PathCollection)[0].get_offsets()
    assert_allclose(np.cov(points.T), covariance.iloc[::-1, ::-1], 0.1)


def test_one_parameter_and_failed_refits(shown):
    table = pd.DataFrame({"a": [1, 2, np.nan, 2.5], "samples": [[0, 1]] * 4})
    graphics.pairwise_plot(table, {"a": 2}, 0.9, ["Rect"])
    (axes,) = shown[0].axes
    assert sum(bar.get_height() for bar in axes.patches) == 3


def test_boxes_are_normalized_by_the_first_data(shown):
    graphics.grouped_boxplot(CLOUD, CLOUD[["k", "a"]] + CLOUD.std(), True, ["raw", "shifted"])
    axes = shown[0].axes[0]
    assert [text.get_text() for text in axes.get_legend().texts] == ["raw", "shifted"]
    heights = [patch.get_path().vertices[:, 1] for patch in axes.patches]
    quartiles = ((CLOUD.quantile([0.25, 0.75]) - CLOUD.median()) / CLOUD.std()).to_numpy().T
    assert_allclose([(h.min(), h.max()) for h in heights], np.vstack([quartiles, quartiles + 1]))


def test_each_data_set_is_half_of_a_violin(shown):
    graphics.grouped_violinplot(CLOUD[["a"]], CLOUD + 1)
    left, right = (body.get_paths()[0].vertices for body in drawn(shown[0].axes[0], PolyCollection))
    assert left[:, 0].max() == 0 == right[:, 0].min()
    assert_allclose([left[:, 1].max(), right[:, 1].max()], CLOUD["a"].max() + np.array([0, 1]))


@pytest.mark.parametrize("name", ["pairwise_plot", "grouped_boxplot", "grouped_violinplot"])
def test_a_saved_figure_is_closed_and_not_shown(name, shown, tmp_path):
    getattr(graphics, name)(CLOUD.assign(k=1.0), CLOUD, filename=str(tmp_path / "plot.png"))
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    assert not shown and not pyplot.get_fignums()


def test_fitted_distributions():
    normal = graphics.fit_mvn_dist(CLOUD)
    assert_allclose([normal.mean, *normal.cov], [CLOUD.mean(), *np.cov(CLOUD.T)])
    assert_allclose(graphics.fit_kde_dist(CLOUD).dataset, CLOUD.T)
    lower, upper = graphics.fit_rect_dist(CLOUD, 0.9)
    assert (lower["k"], upper["k"]) == pytest.approx(
        stats.t.interval(0.9, 79, CLOUD["k"].mean(), CLOUD["k"].std())
    )


def test_distributions_that_cannot_be_trusted_say_so():
    with pytest.warns(PyestimWarning, match="Rescale"):
        graphics.fit_mvn_dist(CLOUD * [1e6, 1e-3])
    with pytest.raises(DataError, match="constant column"):
        graphics.fit_kde_dist(CLOUD.assign(k=1.0))
