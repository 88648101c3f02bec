"""Each wrong assumption is named and sized, and a right one is left in peace. Simulated data."""

import warnings

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import DAYS, DEMAND, Curve, line, oxygen
from pytest import approx

import pyestim
from pyestim import noise
from pyestim.records import DOUBTS

X = np.linspace(0, 10, 60)
DESIGN = np.column_stack([X, np.ones(60)])


def white(seed, count=60):
    return np.random.default_rng(seed).normal(size=count)


def straight(y, x=X, **more):
    return Curve(line, {"a": 1, "b": 0}, x, y, **more)


def doubted(experiments, **arguments):
    """The fit and its one doubt, which must have been given as one warning and as a status."""
    with pytest.warns(pyestim.PyestimWarning, match="errors are in doubt") as caught:
        fit = pyestim.fit(experiments, **arguments)
    (doubt,) = (finding for finding in fit.diagnostics if finding.kind in DOUBTS)
    assert len(caught) == 1 and doubt.message in str(caught[0].message)
    assert "ok" not in set(fit.intervals()["status"])
    return fit, doubt


def stated_factor(doubt):
    return float(doubt.message.split(" times too")[0].split()[-1])


def true_errors(covariance):
    inverse = np.linalg.pinv(DESIGN)
    return np.sqrt(np.diag(inverse @ covariance @ inverse.T))


def test_a_drift_is_sized():
    x = np.linspace(0, 10, 600)
    correlation = 0.8 ** np.abs(np.subtract.outer(np.arange(600), np.arange(600)))
    fit, doubt = doubted([straight(x + np.linalg.cholesky(correlation) @ white(0, 600), x)])
    assert (doubt.kind, stated_factor(doubt)) == ("serial_correlation", approx(3, rel=0.2))
    assert set(fit.intervals("profile")["status"]) == {"doubtful"}
    assert set(fit.intervals("bootstrap", n=50, seed=0)["status"]) == {"doubtful"}
    assert list(fit.stderr("sandwich") / fit.stderr()) == approx([3, 3], rel=0.3)


def test_a_missed_shape_among_replicates():
    x = np.repeat(np.arange(8.0), 3)
    assert doubted([straight(0.1 * x**2 + 0.2 * white(1, 24), x)])[1].kind == "lack_of_fit"


def test_scatter_that_grows_with_the_signal():
    sigma = 0.02 * (1 + X)
    fit, doubt = doubted([straight(1 + X + sigma * white(2))])
    assert doubt.kind == "scatter_varies" and "y[*] grows" in doubt.message
    assert list(fit.stderr("sandwich")) == approx(true_errors(np.diag(sigma**2)), rel=0.3)
    assert not pyestim.fit([straight(1 + X + sigma * white(2))], noise=noise.Power()).diagnostics[
        1:
    ]


def test_outputs_of_different_scatter_under_one_sigma():
    def second(m):
        m.z = pyo.Expression(range(60), rule=lambda m, i: 2 * m.y[i])
        pyestim.label_outputs(m, m.z, pd.Series(2 * X + 5 * white(4)))

    runs = [straight(X + white(3), edit=second)]
    doubt = doubted(runs)[1]
    assert doubt.kind == "outputs_differ" and "z[*] scatters" in doubt.message
    assert not pyestim.fit(runs, noise=noise.PerOutput()).diagnostics


def test_an_outlier_is_named_with_what_it_does():
    y = X + 0.1 * white(5)
    y[57] += 2
    fit, doubt = doubted([straight(y, name="late")])
    without = np.polyfit(np.delete(X, 57), np.delete(y, 57), 1)
    assert doubt.kind == "outlier" and "y[57] in experiment 'late'" in doubt.message
    assert f"a would be {without[0]:.4g}" in doubt.message
    leverage = np.diag(DESIGN @ np.linalg.pinv(DESIGN))
    assert list(fit.residuals["leverage"]) == approx(leverage)
    moved = DESIGN @ (fit.theta.to_numpy() - without)
    assert fit.residuals["cooks_distance"][57] == approx(moved @ moved / (2 * fit.sigma**2))


def test_runs_that_differ_are_not_taken_for_pure_error():
    slopes = 1 + 0.1 * white(6, 8)
    runs = [straight(a * X + 0.1 * white(10 + i), name=f"r{i}") for i, a in enumerate(slopes)]
    fit, doubt = doubted(runs)
    assert doubt.kind == "runs_differ" and "its own a" in doubt.message
    assert f"'r{np.abs(slopes - slopes.mean()).argmax()}'" in doubt.message
    assert fit.goodness_of_fit().lack_of_fit is None
    alone = np.array([np.polyfit(X, run.y, 1) for run in runs])
    assert list(fit.stderr("sandwich")) == approx(alone.std(axis=0, ddof=1) / np.sqrt(8))


@pytest.mark.parametrize("how", ["listed twice", "labelled twice", "computed"])
def test_data_that_count_twice(how):
    y = X + white(7)

    def again(m):
        m.rest = pyo.Expression(range(60), rule=lambda m, i: 100 - 3 * m.y[i])
        target, values = (m.rest, (100 - 3 * y).round(2)) if how == "computed" else (m.y, y)
        pyestim.label_outputs(m, target, pd.Series(values))

    runs = [straight(y)] * 2 if how == "listed twice" else [straight(y, edit=again)]
    assert doubted(runs)[1].kind == "duplicate_data"


def test_a_linearisation_that_the_model_does_not_bear_out():
    y = 5 * np.exp(-0.3 * X) + 0.05 * white(8)
    runs = [Curve(lambda m, x: m.a * pyo.exp(-m.k * x), {"a": 4, "k": 0.5}, X, y)]
    assert doubted(runs, linearize=True)[1].kind == "poor_linearisation"
    assert not pyestim.fit(runs, linearize=True, start={"a": 5, "k": 0.3}).diagnostics


def test_a_poor_fit_reaches_a_script():
    assert doubted([straight(DEMAND, DAYS, sigma=0.01)])[1].kind == "poor_fit"


def test_sound_fits_are_seldom_doubted():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for seed in range(60):
            pyestim.fit([straight(X[::4] + white([seed, run], 15), X[::4]) for run in range(2)])
    assert len(caught) <= 3


def test_many_points_do_not_turn_a_trifle_into_a_doubt():
    x, errors = np.linspace(0, 10, 6000), white(9, 6001)
    y = x + (errors[1:] + 0.1 * errors[:-1]) * (1 + 0.02 * x)
    y[3000] += 8
    assert not pyestim.fit([straight(y, x, sigma=1.06)]).diagnostics


def test_the_sandwich_is_saved_and_says_when_there_is_none(tmp_path):
    fit = pyestim.fit([oxygen()])
    fit.save(tmp_path / "fit.json")
    assert pyestim.load(tmp_path / "fit.json").stderr("sandwich").equals(fit.stderr("sandwich"))
    with pytest.warns(pyestim.PyestimWarning, match="no degrees of freedom"):
        assert pyestim.fit([straight([1, 2], [0, 1], sigma=1)]).stderr("sandwich").isna().all()
