import subprocess
import sys

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import (
    DAYS,
    DEMAND,
    Curve,
    Series,
    line,
    oxygen,
    oxygen_by_day,
    puromycin,
    saturation,
    series_data,
    series_exact,
)
from matplotlib.text import Text
from numpy.testing import assert_allclose
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy import stats

import pyestim

METHODS = (
    "trajectories",
    "parity",
    "residuals",
    "qq",
    "correlation",
    "profiles",
    "bootstrap",
    "region",
    "intervals",
)
COARSE = ("dae.collocation", {"nfe": 5, "ncp": 3})


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def drawn(owner, gid):
    return owner.findobj(lambda artist: artist.get_gid() == gid)


def points(owner, gid):
    return np.vstack([artist.get_xydata() for artist in drawn(owner, gid)])


def texts(owner):
    return " ".join(" ".join(text.get_text() for text in owner.findobj(Text)).split())


def band_at(ax, x):
    vertices = drawn(ax, "band")[0].get_paths()[0].vertices
    heights = vertices[np.isclose(vertices[:, 0], x), 1]
    return heights.min(), heights.max()


@pytest.fixture(scope="module")
def fit():
    return pyestim.fit([puromycin()])


@pytest.fixture(scope="module")
def profile(fit):
    return fit.profile()


@pytest.fixture(scope="module")
def bootstrap(fit):
    return fit.bootstrap(80, seed=1)


@pytest.fixture(scope="module")
def batches():
    return pyestim.fit(
        [Series(series_data(a0, a0=a0), f"run {a0}", a0, mesh=COARSE) for a0 in (1, 2)]
    )


@pytest.fixture(scope="module")
def awkward():
    """Only a·b is determined, c is at a bound, and d is fixed."""
    x = np.arange(1.0, 9)
    y = 2 * x - 1 + np.random.default_rng(0).normal(0, 0.2, 8)
    start = {"a": 1, "b": 1, "c": 1, "d": 0, "e": 0.1}
    curve = Curve(lambda m, x: m.a * m.b * x + m.c + m.d * x**2 + m.e * pyo.sin(x), start, x, y)
    return pyestim.fit([curve], bounds={"c": (0, None)}, fixed={"d": 0})


@pytest.fixture(scope="module")
def many():
    """Twenty parameters and fifty experiments."""
    x, noise = np.arange(4.0), np.random.default_rng(0).normal(0, 0.1, (50, 4))
    return pyestim.fit(
        [
            Curve(line, {"a": 1, "b": 0}, x, 2 * x + errors, name=f"run {i}", local="b" * (i < 18))
            for i, errors in enumerate(noise)
        ]
    )


class Decay:
    """Units, and names that matplotlib would like to interpret."""

    def __init__(self, name, seed):
        self.name, self.seed = name, seed

    def get_labeled_model(self):
        units, m = pyo.units, pyo.ConcreteModel()
        m.time = ContinuousSet(bounds=(0, 10))
        m.k = pyo.Var(["$a_$", "<b>"], initialize=0.5, units=1 / units.s)
        m.C = pyo.Var(m.time, initialize=1, units=units.mol)
        m.dC = DerivativeVar(m.C, units=units.mol / units.s)
        m.T = pyo.Var(m.time, units=units.K)
        m.decay = pyo.Constraint(m.time, rule=lambda m, t: m.dC[t] == -m.k["$a_$"] * m.C[t])
        m.heat = pyo.Constraint(m.time, rule=lambda m, t: m.T[t] == m.k["<b>"] * (2 - m.C[t]))
        m.C[0].fix(1)
        pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=10)
        t = np.arange(1.0, 7)
        c, errors = 1.3**-t, np.random.default_rng(self.seed).normal(0, 0.01, (2, 6))
        pyestim.label_unknowns(m, [m.k])
        pyestim.label_outputs(m, m.C, pd.Series(c + errors[0], t), name="_c $x^$")
        pyestim.label_outputs(m, m.T, pd.Series(2 - c + errors[1], t))
        return m


class Sheet:
    """u = a·t·x over time and space, measured across the sheet at the end, under one name."""

    def get_labeled_model(self):
        m = pyo.ConcreteModel()
        m.t, m.x = ContinuousSet(initialize=[0, 1, 2]), ContinuousSet(initialize=[0, 1, 2, 3, 4])
        m.a = pyo.Var(initialize=1)
        m.u = pyo.Expression(m.t, m.x, rule=lambda m, t, x: m.a * t * x)
        pyestim.label_unknowns(m, [m.a])
        pyestim.label_outputs(m, m.u[1, :], {1: 3.1, 3: 8.9}, name="u")
        pyestim.label_outputs(m, m.u[2, :], {1: 5.9, 3: 18.1}, name="u")
        return m


def test_importing_pyestim_does_not_import_matplotlib():
    code = "import sys, pyestim; print('matplotlib' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_each_plot_is_one_pyplot_figure_and_changes_no_setting(fit):
    plt.figure()  # which settles the backend
    before = dict(matplotlib.rcParams)
    for count, name in enumerate(METHODS, 2):
        figure = getattr(fit.plot, name)()
        assert figure is plt.gcf() and len(plt.get_fignums()) == count
        assert all(ax.has_data() for ax in figure.axes)
    assert dict(matplotlib.rcParams) == before


def test_each_plot_can_go_on_given_axes(fit, profile, bootstrap):
    arguments = {
        "profiles": {"profile": profile, "names": "K"},
        "bootstrap": {"bootstrap": bootstrap},
        "intervals": {"profile": profile, "bootstrap": bootstrap, "names": "K"},
    }
    figure, axes = plt.subplots(3, 3)
    for ax, name in zip(axes.flat, METHODS, strict=True):
        assert getattr(fit.plot, name)(ax=ax, **arguments.get(name, {})) is ax
        assert ax.has_data()
    assert plt.get_fignums() == [figure.number] and not figure.legends
    pair = plt.subplots(1, 2)[1]
    fit.plot.profiles(profile, ax=pair)
    assert [ax.get_xlabel() for ax in pair] == ["Vm", "K"]


def test_trajectories_show_the_data_and_the_whole_curve(batches):
    first, second = batches.plot.trajectories().axes
    assert [(ax.get_xlabel(), ax.get_ylabel()) for ax in (first, second)] == [
        ("t", "C[*,A]"),
        ("t", "C[*,B]"),
    ]
    assert [text.get_text() for text in second.get_legend().get_texts()] == ["run 1", "run 2"]
    for a0, data, curve in zip(
        (1, 2), drawn(second, "measured"), drawn(second, "fitted"), strict=True
    ):
        assert_allclose(data.get_ydata(), series_data(a0, a0=a0)["B"])
        t, y = curve.get_data()
        assert (t[0], t[-1]) == (0, 10) and len(t) >= 100
        assert_allclose(y, series_exact(t, *batches.theta, a0)[1], atol=0.01)


@pytest.mark.parametrize(("band", "prefix"), [("confidence", ""), ("prediction", "prediction_")])
def test_bands_are_those_of_predict(batches, fit, band, prefix):
    columns = [prefix + "lower", prefix + "upper"]
    (ax,) = batches.plot.trajectories("C[*,B]", "run 2", band=band, level=0.9).axes
    assert_allclose(band_at(ax, 4), batches.predict("C[*,B]", 1, 0.9, at=[4])[columns].iloc[0])
    (ax,) = fit.plot.trajectories(band=band).axes
    assert ax.get_xlabel() == "index"
    assert_allclose(band_at(ax, 5), fit.predict()[columns].iloc[5])


def test_a_band_exists_where_parameters_are_not_identifiable(awkward):
    (ax,) = awkward.plot.trajectories().axes
    assert_allclose(band_at(ax, 3), awkward.predict()[["lower", "upper"]].iloc[3])


def test_an_output_can_gather_several_curves_across_space():
    sheet = pyestim.fit([Sheet()])
    (ax,) = sheet.plot.trajectories().axes
    assert ax.get_xlabel() == "x"
    for t, curve in zip((1, 2), drawn(ax, "fitted"), strict=True):
        assert_allclose(curve.get_xydata(), np.outer(range(5), [1, t * sheet.theta["a"]]))


def test_steady_states_are_drawn_against_the_experiments():
    steady = pyestim.fit(oxygen_by_day())
    (ax,) = steady.plot.trajectories().axes
    assert ax.get_xlabel() == "experiment"
    assert_allclose(points(ax, "measured"), np.c_[range(6), DEMAND])
    assert_allclose(points(ax, "fitted")[:, 1], steady.residuals["predicted"])
    assert steady.plot.residuals().axes[1].get_xlabel() == "experiment"


def test_the_outputs_of_one_steady_state_stand_side_by_side():
    def relabel(m):
        m.experiment_outputs.clear()
        for i, name in enumerate(("feed", "top", "bottom")):
            pyestim.label_outputs(m, m.y[i], DEMAND[i], name=name)

    single = pyestim.fit([oxygen(edit=relabel)])
    for ax in (*single.plot.trajectories().axes, single.plot.residuals().axes[1]):
        assert [tick.get_text() for tick in ax.get_xticklabels()] == ["feed", "top", "bottom"]
        assert_allclose(points(ax, "measured")[:, 0], range(3))


def test_parity_residuals_and_quantiles(batches):
    rows = batches.residuals.sort_values("output", kind="stable")
    assert_allclose(points(batches.plot.parity(), "measured"), rows[["measured", "predicted"]])
    left, right = batches.plot.residuals().axes
    assert_allclose(points(left, "measured"), rows[["predicted", "standardized"]])
    assert_allclose(points(right, "measured"), rows[["index", "standardized"]])
    x, y = points(batches.plot.qq(), "measured").T
    assert_allclose(y, rows["standardized"])
    assert_allclose(x, stats.norm.ppf((stats.rankdata(y) - 0.375) / 40.25))


def test_correlation_leaves_out_fixed_parameters_and_greys_the_undefined(fit, awkward):
    assert_allclose(fit.plot.correlation().axes[0].images[0].get_array(), fit.correlation())
    figure = awkward.plot.correlation()
    assert [tick.get_text() for tick in figure.axes[0].get_yticklabels()] == ["a", "b", "c", "e"]
    assert "no standard error of a, b, c" in texts(figure)


def test_profiles_cross_the_threshold_at_the_reference_values(fit, profile):
    ax, threshold = fit.plot.profiles(profile).axes[1], stats.t.ppf(0.975, 10) ** 2
    assert_allclose(points(ax, "profile"), profile["K"][["K", "rise"]])
    assert_allclose(points(ax, "ends"), [[0.0469203, threshold], [0.0861569, threshold]], 1e-5)
    assert_allclose(points(ax, "threshold")[:, 1], threshold)
    x, y = points(ax, "quadratic").T
    assert_allclose(y, ((x - 0.06412128) / 0.0082809) ** 2, atol=1e-3)


def test_open_and_bounded_profiles_are_named_and_kept_in_view(awkward):
    a, _, c, e = awkward.plot.profiles().axes
    assert [ax.get_title("left") for ax in (a, c, e)] == [
        "lower open, upper open",
        "lower at bound",
        "",
    ]
    assert np.ptp(a.get_xlim()) < 10 < np.ptp(points(a, "profile")[:, 0])
    assert drawn(c, "bound") and not drawn(c, "quadratic")


def test_bootstrap_shows_every_refit_and_is_repeatable(fit, bootstrap, awkward):
    top, pair, _ = fit.plot.bootstrap(bootstrap).axes
    assert drawn(top, "histogram")[0].get_data().values.sum() == 80
    assert_allclose(points(top, "ends")[::2, 0], bootstrap.intervals().iloc[0, 1:3].tolist())
    assert_allclose(points(pair, "refits"), bootstrap.theta)
    assert_allclose(points(fit.plot.bootstrap(), "refits"), fit.bootstrap(200, seed=0).theta)
    assert "not identifiable, which refits cannot show: a, b" in texts(
        awkward.plot.bootstrap(awkward.bootstrap(5, seed=0))
    )


def test_region_has_the_contour_the_ellipse_and_the_paths(fit, profile, bootstrap):
    figure = fit.plot.region("K", "Vm", profile=profile, bootstrap=bootstrap)
    threshold, names = 2 * stats.f.ppf(0.95, 2, 10), ["K", "Vm"]
    data = puromycin()
    sse = [
        ((data.y - vm * data.x / (k + data.x)) ** 2).sum() for k, vm in points(figure, "contour")
    ]
    assert_allclose(sse, fit.sse * (1 + threshold / 10), rtol=1e-4)
    offsets = points(figure, "ellipse") - fit.theta[names].to_numpy()
    inverse = np.linalg.inv(fit.covariance().loc[names, names])
    assert_allclose(((offsets @ inverse) * offsets).sum(axis=1), threshold)
    ends = np.array([path.get_xydata()[-1] for path in drawn(figure, "path")])
    assert_allclose([ends[:, 0].min(), ends[:, 1].max()], [0.0477093, 228.73883], rtol=1e-5)
    assert_allclose(points(figure, "refits"), bootstrap.theta[names])
    assert len(drawn(figure, "trace")) == 2


def test_region_takes_the_most_correlated_pair():
    x = np.linspace(1, 3, 9)
    y = x + np.random.default_rng(0).normal(0, 0.1, 9)
    fit = pyestim.fit(
        [Curve(lambda m, x: m.c * np.cos(9 * x) + m.a * x + m.b, dict.fromkeys("cab", 1), x, y)]
    )
    (ax,) = fit.plot.region().axes
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("a", "b")
    assert fit.plot.region("b").axes[0].get_ylabel() == "a"


def test_intervals_of_all_methods(fit, bootstrap, awkward):
    ax = fit.plot.intervals(bootstrap=bootstrap).axes[0]
    expected = {
        "asymptotic": fit.intervals().loc["Vm", ["lower", "upper"]].tolist(),
        "profile": [197.30193, 229.28906],
        "geometric": [197.73600, 228.73883],
        "bootstrap": bootstrap.intervals().loc["Vm", ["lower", "upper"]].tolist(),
    }
    assert [tick.get_text() for tick in ax.get_yticklabels()] == list(expected)
    for method, ends in expected.items():
        assert_allclose(points(ax, method)[:, 0], ends, rtol=1e-6)
    endless = awkward.plot.intervals(names="a", bootstrap=awkward.bootstrap(5, seed=0))
    assert [end.get_marker() for end in drawn(endless, "end")] == ["<", ">"] * 4


def test_waterfall():
    x = np.linspace(0, 6, 15)
    y = np.sin(2 * x) + np.random.default_rng(0).normal(0, 0.1, 15)
    wave = Curve(lambda m, x: pyo.sin(m.sse * x), {"sse": 1}, x, y)
    result = pyestim.multistart([wave], 8, seed=0, bounds={"sse": (0.5, 5)})
    assert len(result.table) > 1
    for figure in (result.plot.waterfall(), result.best.plot.waterfall(result)):
        assert_allclose(points(figure, "starts"), np.c_[1:9, np.sort(result.starts["sse_"])])
        assert f"optimum 0: {result.table['count'][0]} start" in texts(figure)


@pytest.mark.parametrize("noise", [pyestim.noise.Robust(), pyestim.noise.PerOutput()])
def test_a_waterfall_with_estimated_weights_shows_the_likelihood(noise):
    x = np.linspace(0, 6, 15)
    y = np.sin(2 * x) + np.random.default_rng(0).normal(0, 0.1, 15)
    wave = Curve(lambda m, x: pyo.sin(m.w * x), {"w": 1}, x, y)
    result = pyestim.multistart([wave], 8, seed=0, bounds={"w": (0.5, 5)}, noise=noise)
    heights = points(result.plot.waterfall(), "starts")[:, 1]
    assert_allclose(heights[0], -2 * result.best.log_likelihood)
    assert heights[-1] > heights[0] + 10


def test_names_stay_text_and_axes_have_units():
    fit = pyestim.fit([Decay("_first", 0), Decay("$5 or $6_", 1)], mesh="given")
    shown = {}
    for name in METHODS:
        figure = getattr(fit.plot, name)()
        figure.draw_without_rendering()  # Bad mathematics would raise here.
        users_texts = [text for text in figure.findobj(Text) if "$" in text.get_text()]
        assert users_texts and not any(text.get_parse_math() for text in users_texts)
        shown[name] = texts(figure)
    for label in ("_first", "$5 or $6_", "_c $x^$ (mol)", "T[*] (K)", "time (s)"):
        assert label in shown["trajectories"]
    assert "measured T[*] (K)" in shown["parity"] and "predicted (mol)" in shown["residuals"]
    for name in ("profiles", "bootstrap", "region", "intervals"):
        assert "k[$a_$] (1/s)" in shown[name] and "k[<b>] (1/s)" in shown[name]


def test_fifty_experiments_are_all_drawn_six_at_a_time(many):
    figure = many.plot.trajectories()
    assert len(points(figure, "measured")) == 200
    named = [[text.get_text() for text in ax.get_legend().get_texts()] for ax in figure.axes]
    assert [name for row in named for name in row] == [f"run {i}" for i in range(50)]
    assert max(map(len, named)) == 6


def test_twenty_parameters_keep_their_room(many):
    figure = many.plot.bootstrap(many.bootstrap(20, seed=0))
    figure.draw_without_rendering()
    assert [ax.get_xlabel() for ax in figure.axes[:20]] == list(many.theta.index)
    for ax in figure.axes:
        assert min(ax.bbox.size) > figure.dpi  # an inch
        boxes = [tick.get_window_extent() for tick in ax.get_xticklabels()]
        assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_a_loaded_fit_draws_what_it_can(batches, tmp_path):
    batches.save(tmp_path / "fit.json")
    plot = pyestim.load(tmp_path / "fit.json").plot
    figures = {name: getattr(plot, name)() for name in METHODS}
    assert_allclose(
        np.sort(points(figures["trajectories"], "fitted")[:, 1]),
        np.sort(batches.residuals["predicted"]),
    )
    for name, gid in (
        ("profiles", "quadratic"),
        ("region", "ellipse"),
        ("intervals", "asymptotic"),
    ):
        assert drawn(figures[name], gid)
    for name in ("profiles", "region", "intervals", "bootstrap"):
        assert "pyestim.load(path, experiments)" in texts(figures[name])
    assert drawn(plot.profiles(batches.profile("k1")), "profile")


def test_a_fit_without_parameters_says_so():
    plot = pyestim.fit([oxygen()], fixed={"a": 19, "k": 0.5}).plot
    for name in METHODS[:4]:
        assert drawn(getattr(plot, name)(), "measured")
    for name in METHODS[4:]:
        assert "estimates no parameters" in texts(getattr(plot, name)())


def test_a_custom_objective_has_plain_residuals_and_an_experiment_bootstrap():
    def robust(m):
        return sum(pyo.sqrt(1 + (y - value) ** 2) for y, value in m.experiment_outputs.items())

    experiments = [
        Curve(lambda m, x: m.a * x, {"a": 1}, [x], [y]) for x, y in zip(DAYS, DEMAND, strict=True)
    ]
    fit = pyestim.fit(experiments, objective=robust)
    ax = fit.plot.residuals().axes[0]
    assert ax.get_ylabel() == "residual"
    assert_allclose(points(ax, "measured")[:, 1], fit.residuals["residual"])
    assert "no bands" in texts(fit.plot.trajectories())
    assert "needs a likelihood" in texts(fit.plot.profiles())
    assert "needs two parameters" in texts(fit.plot.region())
    assert "refits (experiment)" in texts(fit.plot.bootstrap())


def test_a_fit_without_degrees_of_freedom_explains_itself():
    plot = pyestim.fit([Curve(saturation, {"a": 15, "k": 0.5}, DAYS[:2], DEMAND[:2])]).plot
    assert len(points(plot.qq(), "measured")) == 2
    for name in ("profiles", "bootstrap", "region", "intervals"):
        assert "no degrees of freedom" in texts(getattr(plot, name)())


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("trajectories", {"outputs": "y"}, r"Did you mean 'y\[\*\]'"),
        ("trajectories", {"band": "both"}, "confidence, prediction"),
        ("trajectories", {"level": 95}, "between 0 and 1"),
        ("parity", {"experiments": 3}, "no experiment 3"),
        ("residuals", {"against": "x"}, "prediction, time, experiment"),
        ("qq", {"ax": "left"}, "Give matplotlib axes"),
        ("correlation", {"names": ["Km"]}, "no parameter 'Km'"),
        ("profiles", {"profile": "K"}, "names="),
        ("region", {"a": "K", "b": "K"}, "two different parameters"),
        ("intervals", {"level": 2}, "between 0 and 1"),
        ("waterfall", {"multistart": None}, "pyestim.multistart"),
    ],
)
def test_bad_arguments_are_refused_and_leave_no_figure(fit, name, arguments, message):
    with pytest.raises(pyestim.ArgumentError, match=message):
        getattr(fit.plot, name)(**arguments)
    assert not plt.get_fignums()


def test_results_and_axes_must_match(fit, batches, profile, bootstrap):
    with pytest.raises(pyestim.ArgumentError, match="another fit"):
        batches.plot.bootstrap(bootstrap)
    with pytest.raises(pyestim.ArgumentError, match="another fit"):
        pyestim.fit([puromycin()], fixed={"Vm": 200}).plot.profiles(profile)
    with pytest.raises(pyestim.ArgumentError, match="traced to level"):
        fit.plot.intervals(profile=profile, level=0.9)
    with pytest.raises(pyestim.ArgumentError, match="names="):
        fit.plot.profiles(profile, ax=plt.gca())
