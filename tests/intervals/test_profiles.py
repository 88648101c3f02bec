"""Profiles, geometric intervals, tests and regions, against SciPy on closed forms."""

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
    puromycin,
    saturation,
    series_data,
    series_exact,
)
from pytest import approx
from scipy import optimize, stats

import pyestim
from pyestim import PyestimWarning

X = np.arange(1.0, 9)
NOISE = np.random.default_rng(0).normal(0, 1, 8)


def oxygen_profile(k, y=DEMAND):
    """S with `a` at its closed-form optimum."""
    shape = 1 - np.exp(-k * DAYS)
    return y @ y - (shape @ y) ** 2 / (shape @ shape)


def test_a_curve_has_the_profile_and_the_paths():
    fit = pyestim.fit([oxygen()])
    profile = fit.profile("k")
    curve = profile["k"]
    assert len(curve) >= 20
    assert curve["k"].is_monotonic_increasing
    assert list(curve["objective"]) == approx([oxygen_profile(k) for k in curve["k"]])
    shapes = 1 - np.exp(-np.outer(curve["k"], DAYS))
    assert list(curve["a"]) == approx(shapes @ DEMAND / (shapes**2).sum(axis=1))
    assert profile.threshold == approx(stats.f.ppf(0.95, 1, 4))
    assert min(curve["rise"].iloc[[0, -1]]) >= profile.threshold * (1 - 1e-6)
    assert profile.better_optimum is None


@pytest.mark.parametrize("log_scale", [(), ["k"]])
@pytest.mark.parametrize("level", [0.5, 0.95, 0.999])
def test_one_parameter(level, log_scale):
    y = np.exp(-0.3 * X) + 0.05 * NOISE
    fit = pyestim.fit([Curve(lambda m, x: pyo.exp(-m.k * x), {"k": 1}, X, y)], log_scale=log_scale)

    def excess(k):
        return np.sum((y - np.exp(-k * X)) ** 2) - fit.sse * (1 + stats.f.ppf(level, 1, 7) / 7)

    expected = [optimize.brentq(excess, fit.theta["k"], far) for far in (0, 5)]
    assert list(fit.intervals("profile", level).loc["k", ["lower", "upper"]]) == approx(expected)


@pytest.mark.parametrize("method", ["profile", "geometric"])
def test_an_interval_that_meets_a_bound(method):
    row = pyestim.fit([oxygen()], bounds={"k": (0.05, 1.2)}).intervals(method).loc["k"]
    assert (row["upper"], row["status"]) == (1.2, "upper at bound")
    assert row["lower"] == approx(pyestim.fit([oxygen()]).intervals(method)["lower"]["k"])


def test_a_parameter_at_its_bound_gets_a_one_sided_limit():
    fit = pyestim.fit([oxygen(2.5)], bounds={"k": (0.8, None)})
    end = optimize.brentq(lambda k: oxygen_profile(k) / 6.25 - fit.sse - 3.841459, 0.8, 9)
    row = fit.intervals("profile").loc["k"]
    assert (row["lower"], row["upper"], row["status"]) == (0.8, approx(end), "lower at bound")


@pytest.mark.parametrize("log_scale", [(), ["a", "k"]])
def test_a_profile_that_levels_off_is_open(log_scale):
    fit = pyestim.fit([oxygen()], log_scale=log_scale)
    assert oxygen_profile(1e3) < fit.sse * (1 + stats.f.ppf(0.99, 1, 4) / 4)
    table = fit.intervals("profile", 0.99)
    assert list(table["upper"]) == [np.inf, np.inf]
    assert all("upper open" in status for status in table["status"])


@pytest.mark.parametrize("method", ["profile", "geometric"])
def test_a_flat_profile_is_open_and_the_others_are_found(method):
    y = 2 * X + NOISE
    fit = pyestim.fit([Curve(lambda m, x: m.a * m.b * x + m.c, {"a": 1, "b": 1, "c": 0}, X, y)])
    table = fit.intervals(method)
    assert table.loc[["a", "b"], ["lower", "upper"]].to_numpy().tolist() == [[-np.inf, np.inf]] * 2
    plain = pyestim.fit([Curve(line, {"a": 1, "b": 0}, X, y)]).intervals().loc["b"]
    assert list(table.loc["c", ["lower", "upper"]]) == approx([plain["lower"], plain["upper"]])


def breaks_above(limit):
    def edit(m):
        m.root = pyo.Var(initialize=1)
        m.domain_limit = pyo.Constraint(expr=m.root == pyo.sqrt(limit - m.k))

    return edit


def test_a_solve_that_fails_midway():
    fit = pyestim.fit([oxygen(edit=breaks_above(1.2))])
    with pytest.warns(PyestimWarning, match="interval of k lacks an end"):
        row = fit.intervals("profile", names="k").loc["k"]
    assert row["lower"] == approx(0.131398, rel=1e-5)
    assert np.isnan(row["upper"])
    assert row["status"] == "upper failed"


def two_valleys(start):
    return Curve(lambda m, x: m.p**2 if x else 0.1 * m.p, {"p": start}, [1, 0], [1.0, 0.1], 1.0)


def test_a_better_optimum_is_reported_with_its_point():
    fit = pyestim.fit([two_valleys(-1)])
    assert fit.theta["p"] < 0
    with pytest.warns(PyestimWarning, match="better optimum.*start="):
        profile = fit.profile()
    assert "better optimum" in profile.intervals()["status"]["p"]
    assert pyestim.fit([two_valleys(-1)], start=profile.better_optimum).theta["p"] == approx(1)


def test_profiles_of_a_dae_with_a_local_parameter():
    data = series_data(noise=0.05)
    times, values = data["A"].index.to_numpy(), np.r_[data["A"], data["B"]]
    fit = pyestim.fit([Series(data, local=True, mesh=("dae.collocation", {"nfe": 20, "ncp": 5}))])
    for j, (_, row) in enumerate(fit.intervals("profile").iterrows()):
        for end in row[["lower", "upper"]]:
            rest = optimize.least_squares(
                lambda u, j=j, end=end: (
                    np.concatenate(series_exact(times, *np.insert(u, j, end))) - values
                ),
                np.delete(fit.theta, j),
            )
            rise = (2 * rest.cost - fit.sse) / fit.sigma**2
            assert rise == approx(stats.f.ppf(0.95, 1, 17), rel=1e-4)


def test_a_profile_follows_an_inequality_that_starts_to_bind():
    fit = pyestim.fit([oxygen(2.5, edit=lambda m: m.y[5].setub(19))])
    end = fit.intervals("profile", names="k")["lower"].item()
    shape = 1 - np.exp(-end * DAYS)
    assert shape @ DEMAND / (shape @ shape) * shape[5] > 19
    assert np.sum((DEMAND - 19 * shape / shape[5]) ** 2) / 6.25 - fit.sse == approx(
        3.841459, rel=1e-5
    )


def test_geometric_paths_run_from_the_estimate_to_the_ends():
    fit = pyestim.fit([puromycin()])
    path = fit.geometric_paths("K").loc["K", "upper"]
    assert list(path.loc[0.0]) == list(fit.theta)
    assert path.loc[1.0, "K"] == approx(0.0849543, rel=1e-6)


def test_the_likelihood_ratio_of_several_parameters():
    fit = pyestim.fit([oxygen()])
    rise = (np.sum((DEMAND - 20 * (1 - np.exp(-DAYS))) ** 2) - fit.sse) / fit.sigma**2
    test = fit.likelihood_ratio({"a": 20, "k": 1})
    assert (test.statistic, test.dof, test.p_value) == approx(
        (rise / 2, 2, stats.f.sf(rise / 2, 2, 4))
    )
    test = fit.likelihood_ratio({"a": 20, "k": 1}, distribution="normal")
    assert (test.statistic, test.p_value) == approx((rise, stats.chi2.sf(rise, 2)))


def test_objective_at_keeps_the_rows_that_fail():
    fit = pyestim.fit([oxygen(edit=breaks_above(5))])
    table = fit.objective_at(pd.DataFrame({"k": [0.1, 6, 3, np.nan]}, index=list("wxyz")))
    expected = [oxygen_profile(0.1), np.nan, oxygen_profile(3), np.nan]
    assert list(table["objective"]) == approx(expected, nan_ok=True)
    assert list(table["status"] == "ok") == [True, False, True, False]
    assert list(table.index) == list("wxyz")


def test_the_region_is_the_contour_with_the_rest_refitted():
    y = 5 + 20 * (1 - np.exp(-0.4 * X)) + 0.4 * NOISE
    fit = pyestim.fit(
        [Curve(lambda m, x: m.c + saturation(m, x), {"a": 15, "k": 0.5, "c": 0}, X, y)]
    )
    outline = fit.confidence_region("k", "a", 0.9)
    assert set(outline["status"]) == {"found"}
    assert list(outline.iloc[0]) == list(outline.iloc[-1])
    residuals = y - outline[["a"]].to_numpy() * (1 - np.exp(-np.outer(outline["k"], X)))
    statistic = (8 * residuals.var(axis=1) - fit.sse) / fit.sigma**2 / 2
    assert statistic == approx(stats.f.ppf(0.9, 2, 5), rel=1e-4)


def test_an_endless_region_is_cut_and_marked():
    outline = pyestim.fit([oxygen()]).confidence_region("a", "k", 0.99, points=20)
    assert "open" in set(outline["status"])
    assert np.isfinite(outline[["a", "k"]].to_numpy()).all()


def test_a_profile_of_nearly_collinear_parameters():
    fit = pyestim.fit([Curve(line, {"a": 1, "b": 1}, X + 1e7, 2 * X + 1e9 + 0.1 * NOISE)])
    slope = stats.linregress(X, 2 * X + 0.1 * NOISE)
    expected = stats.t.interval(0.95, 6, slope.slope, slope.stderr)
    assert list(fit.intervals("profile").loc["a", ["lower", "upper"]]) == approx(expected, rel=1e-5)


def test_an_equation_among_parameters_holds_in_every_sweep():
    def sum_to_one(m):
        m.total = pyo.Constraint(expr=m.a + m.b == 1)

    y = 0.3 * X + 0.7 + 0.1 * NOISE
    fit = pyestim.fit([Curve(line, {"a": 1, "b": 1}, X, y, edit=sum_to_one)])
    plain = pyestim.fit([Curve(lambda m, x: m.a * x + 1 - m.a, {"a": 1}, X, y)])
    ends = [list(f.intervals("profile").loc["a", ["lower", "upper"]]) for f in (fit, plain)]
    assert ends[0] == approx(ends[1])
    table = fit.objective_at(pd.DataFrame({"a": [0.3, 0.3], "b": [0.7, 0.7001]}))
    assert list(table["status"]) == ["ok", "infeasible"]
    assert list(fit.bootstrap(5, seed=0).theta.sum(axis=1)) == approx([1] * 5)
    both, one = fit.likelihood_ratio({"a": 0.3, "b": 0.7}), plain.likelihood_ratio({"a": 0.3})
    assert (both.dof, both.p_value) == approx((1, one.p_value))
    linear = pyestim.fit([Curve(line, {"a": 1, "b": 1}, X, y, edit=sum_to_one)], linearize=True)
    assert (*linear.theta, *linear.stderr()) == approx((*fit.theta, *fit.stderr()))
    assert "total" in str(linear)
    with pytest.warns(PyestimWarning, match="no standard error of its own"):
        pyestim.fit([Curve(line, {"a": 1, "b": 1}, X, y, edit=sum_to_one)], prior=fit)


def test_a_geometric_path_that_escapes_is_open():
    table = pyestim.fit([oxygen()]).intervals("geometric", 0.999)
    assert list(table["upper"]) == [np.inf, np.inf]
    assert set(table["status"]) == {"lower undefined; upper open"}


def two_exponentials(seed):
    t = np.linspace(0, 5, 20)
    y = 2 * np.exp(-t) + np.random.default_rng(seed).normal(0, 0.01, 20)
    start = {"a": 1, "k": 0.5, "b": 1, "j": 2}
    fit = pyestim.fit(
        Curve(lambda m, t: m.a * pyo.exp(-m.k * t) + m.b * pyo.exp(-m.j * t), start, t, y)
    )
    return fit, pyestim.fit(Curve(lambda m, t: m.a * pyo.exp(-m.k * t), {"a": 1, "k": 1}, t, y))


def test_a_held_refit_is_not_left_on_a_plateau():
    # With equal rates, any `a` gives the fit of one exponential.
    fit, single = two_exponentials(2)
    table = fit.objective_at(pd.DataFrame({"a": [1.8, 1.5, 1.0, 0.5, -5]}))
    assert (table["objective"] <= single.sse * (1 + 1e-6)).all()


@pytest.mark.filterwarnings("ignore:The profile interval of a lacks an end")
def test_a_profile_follows_a_valley_in_which_two_rates_merge():
    fit, single = two_exponentials(2)
    profile = fit.profile("a")
    # With equal rates, any `a` gives the fit of one exponential, which is under the threshold.
    assert (single.sse - fit.sse) / fit.sigma**2 < profile.threshold
    assert profile.sides.loc["a", "lower"] == "open"
    assert profile["a"]["objective"].iloc[0] == approx(single.sse, rel=1e-4)
    assert not np.isfinite(profile.intervals().loc["a", "upper"])


def test_a_jump_over_the_threshold_is_no_end():
    def stepped(m, t):
        return saturation(m, t) + pyo.Expr_if(m.k >= 0.9, 5 * (-1) ** int(t), 0)

    fit = pyestim.fit(Curve(stepped, {"a": 15, "k": 0.5}, DAYS, DEMAND))
    with pytest.warns(PyestimWarning, match="interval of k lacks an end"):
        row = fit.intervals("profile", names="k").loc["k"]
    assert (row["lower"], row["status"]) == (approx(0.131398, rel=1e-5), "upper failed")


def test_a_parameter_on_a_plateau_has_a_lower_limit():
    y = np.array([16.5, 15.0, 16.2, 15.1, 15.9, 15.4])
    fit = pyestim.fit([Curve(saturation, {"a": 15, "k": 0.5}, DAYS, y, sigma=0.5)])
    end = optimize.brentq(lambda k: oxygen_profile(k, y) / 0.25 - fit.sse - 3.841459, 0.5, 20)
    row = fit.intervals("profile").loc["k"]
    assert (row["lower"], row["upper"]) == approx((end, np.inf), rel=1e-5)


def test_a_profile_where_another_parameter_has_no_slope():
    y = 5 - 0.05 * X + 0.1 * NOISE
    fit = pyestim.fit([Curve(lambda m, x: m.c + m.a**2 * x, {"a": 1, "c": 1}, X, y, sigma=0.2)])
    upper = fit.intervals("profile", names="c")["upper"].item()
    assert upper == approx(y.mean() + 1.959964 * 0.2 / np.sqrt(8))


def test_a_constraint_that_starts_to_bind_ends_an_interval():
    def cap(m):
        m.cap = pyo.Constraint(expr=m.k <= 0.6)

    fit = pyestim.fit([oxygen(edit=cap)])
    row = fit.intervals("profile", names="k").loc["k"]
    assert (row["upper"], row["status"]) == (approx(0.6, rel=1e-5), "upper at bound")
    assert fit.intervals("geometric")["status"]["k"] == "upper undefined"
