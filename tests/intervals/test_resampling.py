"""The bootstrap, leave-out, multistart, identifiability and prediction."""

import itertools

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import (
    DAYS,
    SUBSTRATE,
    VELOCITY,
    Curve,
    Series,
    doubtful_data,
    line,
    oxygen,
    puromycin,
    saturation,
    scipy_fit,
    series_data,
    series_exact,
)
from pytest import approx
from scipy import stats

import pyestim
from pyestim import ArgumentError, PyestimWarning, noise

X = np.linspace(0, 1, 12)
Y = 2 * X + 1 + np.random.default_rng(0).normal(0, 0.1, 12)


def points():
    return [Curve(line, {"a": 1, "b": 0}, [x], [y]) for x, y in zip(X, Y, strict=True)]


@pytest.mark.parametrize("kind", ["residual", "parametric"])
def test_on_a_line_the_bootstrap_has_the_closed_form_covariance(kind):
    fit = pyestim.fit([Curve(line, {"a": 1, "b": 0}, X, Y)])
    result = fit.bootstrap(5000, kind, seed=0)
    assert result.covariance().to_numpy() == approx(fit.covariance().to_numpy(), rel=0.06)
    assert (abs(result.bias) < 0.05 * fit.stderr()).all()
    upper = result.intervals(0.9, method="percentile")["upper"]
    assert list(upper) == approx(np.percentile(result.theta, 95, axis=0))
    assert result.failures == {}


@doubtful_data
def test_the_experiment_bootstrap_draws_whole_experiments():
    means = np.array([1.0, 10, 100])
    fit = pyestim.fit(Curve(lambda m, x: m.c, {"c": 0}, [0, 0], [v - 1, v + 1]) for v in means)
    possible = {round(sum(draw)) for draw in itertools.product(means, repeat=3)}
    theta = fit.bootstrap(2000, "experiment", seed=0).theta["c"]
    assert set((3 * theta).round(6)) == possible
    assert theta.var() == approx(means.var() / 3, rel=0.1)


def test_nonlinear_refits_agree_with_scipy():
    fit = pyestim.fit(puromycin([c], [v]) for c, v in zip(SUBSTRATE, VELOCITY, strict=True))
    result = fit.leave_out(2)
    for row, left_out in enumerate(itertools.combinations(range(12), 2)):
        c, v = np.delete(SUBSTRATE, left_out), np.delete(VELOCITY, left_out)
        theta, _ = scipy_fit(lambda p, c=c, v=v: p[0] * c / (p[1] + c) - v, fit.theta)
        missed = (VELOCITY - theta[0] * SUBSTRATE / (theta[1] + SUBSTRATE))[list(left_out)]
        assert list(result.theta.loc[row]) == approx(theta)
        assert result.prediction_error["sse"][row] == approx(missed @ missed, rel=1e-5)


def test_a_seed_fixes_the_result_and_the_global_state_is_untouched():
    fit, state = pyestim.fit([oxygen()]), np.random.get_state()[1].copy()
    first, again, other = (fit.bootstrap(50, seed=seed).theta for seed in (1, 1, 2))
    fit.bootstrap(5)
    assert first.equals(again)
    assert not first.equals(other)
    assert (np.random.get_state()[1] == state).all()


def test_failed_refits_are_counted_by_cause_and_many_warn():
    fit = pyestim.fit(points()[1:4])
    with pytest.warns(PyestimWarning, match="not identifiable"):
        result = fit.bootstrap(900, "experiment", seed=0)
    # One resample in nine has the same point three times.
    assert result.failures == {"not identifiable": approx(100, abs=30)}
    assert len(result.theta) + sum(result.failures.values()) == 900


def test_refits_respect_an_inequality():
    fit = pyestim.fit([oxygen(edit=lambda m: m.y[5].setub(19))])
    theta = fit.bootstrap(30, seed=0).theta
    assert (theta["a"] * (1 - np.exp(-7 * theta["k"]))).max() == approx(19)


def test_an_undetermined_parameter_gets_no_false_precision():
    fit = pyestim.fit([Curve(lambda m, x: m.a * m.b * x + m.c, {"a": 1, "b": 1, "c": 0}, X, Y)])
    table = fit.bootstrap(100, seed=0).intervals()
    assert list(np.isfinite(table["upper"])) == [False, False, True]


@doubtful_data
def test_local_parameters_in_resamples():
    runs = [Series(series_data(i, a0=1 + i), local=True) for i in range(4)]
    fit = pyestim.fit(runs)
    result = fit.leave_out()
    assert result.theta.iloc[:, 2:].isna().to_numpy().tolist() == np.eye(4, dtype=bool).tolist()
    without = pyestim.fit(runs[1:])
    assert list(result.theta.loc[0].dropna()) == approx(list(without.theta))
    alone = pyestim.fit(runs[:1], fixed=without.theta[:2])
    assert result.prediction_error["sse"][0] == approx(alone.sse)
    assert fit.bootstrap(50, "experiment", 0).intervals()["lower"].isna().sum() == 4


@doubtful_data
def test_the_jackknife_of_a_mean_is_its_t_interval():
    fit = pyestim.fit(Curve(lambda m, x: m.c, {"c": 0}, [0], [y]) for y in Y)
    expected = stats.t.interval(0.95, 11, Y.mean(), stats.sem(Y))
    for n in (1, 3):
        assert list(fit.leave_out(n).intervals().loc["c", ["lower", "upper"]]) == approx(expected)


@doubtful_data
def test_too_many_sets_are_refused_but_can_be_sampled():
    fit = pyestim.fit(points() * 5)
    with pytest.raises(ArgumentError, match="samples="):
        fit.leave_out(30)
    sets = fit.leave_out(30, samples=20, seed=0).prediction_error["left_out"]
    assert (len(set(sets)), {len(set(s)) for s in sets}) == (20, {30})
    with pytest.raises(ArgumentError, match="kind='residual'"):
        pyestim.fit([oxygen()]).bootstrap(10, "experiment")


@pytest.mark.parametrize("method", ["sobol", "latin_hypercube"])
def test_multistart_finds_and_counts_the_optima(method):
    calls = []
    t = np.linspace(0, 6, 30)
    y = np.sin(2.5 * t) + np.random.default_rng(0).normal(0, 0.05, 30)
    wave = Curve(lambda m, t: pyo.sin(m.w * t), {"w": 0.5}, t, y, edit=calls.append)
    result = pyestim.multistart(
        [wave], 24, method=method, seed=0, bounds={"w": (0.1, 5)}, log_scale=["w"]
    )
    assert result.best.theta["w"] == approx(2.5, abs=0.02)
    assert len(calls) == 1
    assert result.table["sse"].is_monotonic_increasing
    assert (len(result.table) > 2, result.table["count"].sum()) == (True, 24)
    assert np.log(result.starts["w"]).mean() == approx(np.log(0.5) / 2, abs=0.1)
    assert np.diff(np.sort(result.table["w"])).min() > 0.1


@doubtful_data
def test_multistart_needs_bounds_and_keeps_its_failures():
    with pytest.raises(ArgumentError, match="have none: a, k"):
        pyestim.multistart([oxygen()], 4)
    root = Curve(lambda m, x: pyo.sqrt(m.p) * x, {"p": 1}, X, Y)
    result = pyestim.multistart([root], 8, seed=0, bounds={"p": (-20, 20)})
    assert result.failures == {"model not evaluable": 4}


def test_identifiability_says_what_to_fix():
    start = {"a": 1, "b": 1, "c": 1, "unused": 1}
    found = pyestim.fit([Curve(lambda m, x: m.a * m.b * x + m.c, start, X, Y)]).identifiability()
    assert (found.rank, found.condition_number) == (2, np.inf)
    assert set(found.to_fix) in ({"a", "unused"}, {"b", "unused"})
    assert "cannot separate a, b" in found.summary
    fit = pyestim.fit([oxygen()])
    found = fit.identifiability()
    assert found.information.to_numpy() == approx(np.linalg.inv(fit.covariance()))
    correlation = abs(fit.correlation().iloc[0, 1])
    assert list(found.eigenvalues) == approx([1 + correlation, 1 - correlation])
    assert found.to_fix == ()


@doubtful_data
def test_predictions_in_a_fitted_and_in_a_new_experiment():
    fit = pyestim.fit([Series(series_data(), "run")], noise=noise.PerOutput())
    k, covariance = fit.theta.to_numpy(), fit.covariance().to_numpy()
    row = fit.predict("half_life", "run").iloc[0]
    assert (row["predicted"], row["stderr"]) == approx(
        np.log(2) / k[0] * np.array([1, fit.stderr()["k1"] / k[0]])
    )
    assert np.isnan(row["prediction_stderr"])

    times = np.array([0.5, 3.3, 10])
    table = fit.predict("C[:,B]", Series({}, a0=3), 0.9, at=times)
    steps = 1e-6 * np.eye(2)
    slopes = (
        np.array(
            [
                series_exact(times, *(k + h), 3)[1] - series_exact(times, *(k - h), 3)[1]
                for h in steps
            ]
        ).T
        / 2e-6
    )
    stderr = np.sqrt(np.diag(slopes @ covariance @ slopes.T))
    assert list(table["predicted"]) == approx(series_exact(times, *k, 3)[1], rel=1e-4)
    assert list(table["stderr"]) == approx(stderr, rel=1e-3)
    # Satterthwaite's degrees of freedom lie between those of one output and those of both.
    quantiles = (table["upper"] - table["predicted"]) / stderr
    assert quantiles.between(stats.t.ppf(0.95, 18), stats.t.ppf(0.95, 8)).all()
    assert list(table["prediction_stderr"]) == approx(
        np.hypot(stderr, fit.sigma["C[*,B]"]), rel=1e-3
    )

    model = fit.models()[0]
    by_slice, by_name = fit.predict(model.C[:, "A"]), fit.predict("C[*,A]")
    pd.testing.assert_frame_equal(by_slice, by_name)
    assert list(by_name["predicted"]) == approx([model.C[t, "A"].value for t in model.t])
    with pytest.raises(ArgumentError, match="Did you mean 'half_life'"):
        fit.predict("halflife")


def test_ordinary_refits_never_leave_the_batched_solver(monkeypatch):
    fits = [pyestim.fit([oxygen()]), pyestim.fit([Series(series_data(), local=True)])]
    monkeypatch.setattr(
        "pyestim.optimize.search._recover", lambda *_, **__: pytest.fail("slow path")
    )
    for fit in fits:
        assert len(fit.bootstrap(100, seed=1).theta) == 100
        assert set(fit.intervals("profile")["status"]) == {"found"}


def test_refits_on_a_plateau_leave_the_interval_open():
    y = np.array([15.0, 16.5, 15.2, 16.4, 15.9, 15.7])
    fit = pyestim.fit([Curve(saturation, {"a": 15, "k": 0.5}, DAYS, y)])
    row = fit.bootstrap(100, seed=0).intervals().loc["k"]
    assert (row["upper"], row["status"]) == (np.inf, "some refits have no limit")
