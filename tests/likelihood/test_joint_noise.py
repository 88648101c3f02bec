"""Every noise model that is estimated with the parameters, under every analysis."""

import functools
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import doubtful_data
from joint_cases import CASES, CHARGES, TRUTH, exact, run
from pytest import approx
from scipy import stats

import pyestim
from pyestim import ArgumentError, Below, DataError, Prior, noise

every_case = pytest.mark.parametrize("name", CASES)


@functools.cache
def fitted(name):
    return pyestim.fit(CASES[name].experiments(), noise=CASES[name].noise)


@every_case
def test_the_maximum_is_that_of_scipy(name):
    fit, (values, log_likelihood) = fitted(name), CASES[name].maximum()
    assert fit.log_likelihood == approx(log_likelihood, abs=1e-6)
    found = [*fit.theta, *fit.noise_parameters["estimate"]]
    # Plain σ are given on their degrees of freedom.
    assert found == approx(
        np.abs(values), rel=0.03 if name in ("log-normal", "by output") else 1e-3
    )
    assert list(fit.theta[:2]) == approx(values[:2], rel=1e-5)
    assert fit.aic == approx(2 * len(values) - 2 * log_likelihood)
    assert fit.diagnostics == ()


@every_case
def test_a_profile_estimates_the_noise_anew(name):
    fit = fitted(name)
    ends = fit.intervals("profile", names="k1", distribution="normal").iloc[0]
    held = CASES[name].maximum(lambda k: (ends["upper"], k[0]), TRUTH[1:])[1]
    assert 2 * (fit.log_likelihood - held) == approx(stats.chi2.ppf(0.95, 1), rel=1e-4)
    corrected = fit.intervals("profile", names="k1").iloc[0]
    assert corrected["upper"] >= ends["upper"] - 1e-9
    assert fit.likelihood_ratio({"k1": corrected["upper"]}).p_value == approx(0.05, rel=1e-3)
    width = corrected["upper"] - corrected["lower"]
    assert width == approx(2 * fit.margin_of_error()["k1"], rel=0.1)


@every_case
@pytest.mark.parametrize("kind", ["residual", "parametric"])
def test_refits_scatter_as_the_errors_say(name, kind):
    fit = fitted(name)
    refits = fit.bootstrap(200, kind, seed=0)
    assert not refits.failures
    # The errors of t rest on the observed information, and the refits on the expected.
    assert list(refits.theta.std()[:2]) == approx(list(fit.stderr()[:2]), rel=0.3)
    assert (refits.bias.abs() < 0.4 * fit.stderr())[:2].all()


@pytest.mark.parametrize("name", ["combined", "serial", "multiresponse", "formula", "censored"])
@pytest.mark.filterwarnings("ignore::pyestim.PyestimWarning")
def test_leaving_a_run_out_is_a_fit_without_it(name):
    fit, case = fitted(name), CASES[name]
    without = pyestim.fit(case.experiments()[1:], noise=case.noise)
    left = fit.leave_out()
    assert list(left.theta.iloc[0]) == approx(list(without.theta), rel=1e-5)
    assert left.prediction_error["rmse"].between(0.5, 2).all()
    assert not fit.bootstrap(20, "experiment", seed=0).failures


@every_case
@doubtful_data
def test_a_binding_constraint(name):
    """The cap leaves a pattern in the residuals, which may raise a doubt but no other warning."""

    def cap(m):
        m.cap = pyo.Constraint(expr=m.k1 + m.k2 <= 0.83)

    case = CASES[name]
    fit = pyestim.fit(case.experiments(cap), noise=case.noise)
    values, log_likelihood = case.maximum(lambda k: (k[0], 0.83 - k[0]), TRUTH[:1])
    assert (fit.theta["k1"], fit.log_likelihood) == approx((values[0], log_likelihood), abs=2e-4)
    assert "active_constraint" in {finding.kind for finding in fit.diagnostics}


@every_case
def test_saving_and_pickling(name, tmp_path):
    fit, path = fitted(name), tmp_path / "fit.json"
    fit.save(path)
    again = (
        pyestim.load(path),
        pyestim.load(path, CASES[name].experiments()),
        pickle.loads(pickle.dumps(fit)),
    )
    for other in again:
        assert (str(other), str(other.goodness_of_fit())) == (str(fit), str(fit.goodness_of_fit()))
        pd.testing.assert_frame_equal(other.residuals, fit.residuals)
        pd.testing.assert_frame_equal(other.noise_parameters, fit.noise_parameters)
    for other in again[1:]:
        pd.testing.assert_frame_equal(other.predict("B"), fit.predict("B"), rtol=1e-4)


@every_case
def test_the_other_methods_agree(name):
    fit = fitted(name)
    for method, share in (("finite_difference", 1e-4), ("reduced_hessian", 0.05)):
        assert list(fit.stderr(method)) == approx(list(fit.stderr()), rel=share)
    assert list(fit.stderr("sandwich")[:2]) == approx(list(fit.stderr()[:2]), rel=0.5)
    paths, plain = fit.intervals("geometric", names="k2").iloc[0], fit.intervals().loc["k2"]
    assert (paths["lower"], paths["upper"]) == approx((plain["lower"], plain["upper"]), rel=0.01)


@pytest.mark.parametrize("name", ["robust serial", "formula", "censored, log-normal"])
def test_multistart_workers_and_the_report(name, tmp_path):
    fit, case = fitted(name), CASES[name]
    found = pyestim.multistart(case.experiments(), 8, seed=0, noise=case.noise, log_scale=True)
    assert found.table["log_likelihood"][0] == approx(fit.log_likelihood)
    assert found.table["count"][0] >= 6
    serial, parallel = (fit.bootstrap(300, seed=1, n_jobs=n).theta for n in (1, 2))
    pd.testing.assert_frame_equal(serial, parallel)
    assert (fit.confidence_region("k1", "k2", points=8)["status"] == "found").all()
    fit.report(tmp_path / "report.html", profile=True, bootstrap=50, seed=0)
    assert "Log-likelihood" in (tmp_path / "report.html").read_text()


@every_case
def test_prediction_bands_hold_new_measurements(name):
    case, random = CASES[name], np.random.default_rng(0)
    bands = fitted(name).predict(["A", "B"], experiment=3, level=0.9)
    new = np.array([case.draw(random, exact(TRUTH), case.truth)[3].ravel() for _ in range(100)])
    inside = (new > bands["prediction_lower"].to_numpy()) & (
        new < bands["prediction_upper"].to_numpy()
    )
    assert inside.mean() == approx(0.9, abs=0.08)


@pytest.mark.filterwarnings("ignore:The standard errors are in doubt")
@pytest.mark.parametrize("name", ["combined", "log-normal", "serial", "multiresponse"])
def test_compare_picks_the_noise_that_made_the_data(name):
    rivals = {"constant": None} | {
        rival: CASES[rival].noise for rival in ("serial", "multiresponse", name)
    }
    fits = {
        rival: pyestim.fit(CASES[name].experiments(), noise=model)
        for rival, model in rivals.items()
    }
    assert pyestim.compare(fits)["weight"].idxmax() == name


def test_a_prior_is_added_to_the_likelihood():
    case, prior = CASES["robust"], stats.norm(0.58, 0.005)
    fit = pyestim.fit(case.experiments(), noise=case.noise, prior=Prior({"k1": 0.58}, 0.005**2))
    rates = []

    def log_posterior(y, mean, p):
        return case.log_density(y, mean, p) + prior.logpdf(rates[-1][0])

    values = case._replace(log_density=log_posterior).maximum(lambda k: rates.append(k) or k)[0]
    assert (*fit.theta, fit.sigma) == approx(values, rel=1e-4)
    assert fit.log_likelihood == approx(
        case.log_density(case.measured, exact(fit.theta), [fit.sigma])
    )
    assert fit.stderr()["k1"] < min(0.005, fitted("robust").stderr()["k1"])


def test_one_unknown_sigma_gives_t_however_it_is_said():
    def unknown(m, species):
        if not hasattr(m, "s"):
            m.s = pyo.Param(initialize=1.0, mutable=True)
            pyestim.label_unknowns(m, m.s)
        return m.s

    values = CASES["censored"].measured[0]
    plain = pyestim.fit(run(1.0, values))
    together = pyestim.fit(run(1.0, values), noise={("A[*]", "B[*]"): noise.Constant()})
    for fit in (pyestim.fit(run(1.0, values, unknown)), together):
        for method in ("asymptotic", "profile"):
            ours, theirs = (
                f.intervals(method, names=["k1", "k2"]).iloc[:, :3] for f in (fit, plain)
            )
            pd.testing.assert_frame_equal(ours, theirs, rtol=1e-5)
    assert together.noise_parameters.to_numpy() == approx(
        plain.noise_parameters.to_numpy(), rel=1e-4
    )


def test_a_known_sigma_is_still_tested_beside_an_unknown_one():
    runs = [run(*pair, 0.005) for pair in zip(CHARGES, CASES["by output"].measured, strict=True)]
    with pytest.warns(pyestim.PyestimWarning, match="Poor fit"):
        pyestim.fit(runs, noise={"B": noise.Constant()})


def test_a_sigma_that_shrinks_to_nothing_is_reported():
    def with_blank(m):
        m.blank = pyo.Expression(expr=0 * m.k1)
        pyestim.label_outputs(m, m.blank, 0.0, name="B[*]")

    fit = pyestim.fit(CASES["log-normal"].experiments(with_blank), noise=noise.Combined())
    (finding,) = [rival for rival in fit.diagnostics if rival.kind == "few_measurements"]
    assert "B[*]" in finding.message and "cannot be compared" in finding.message


VALUES = CASES["censored"].measured[0]


@pytest.mark.parametrize(
    ("error", "pattern", "values", "model"),
    [
        (DataError, r"'0': A\[.*is -.*Below", VALUES - 0.1, noise.LogNormal),
        (
            ArgumentError,
            r"A\[0.3\] is censored.*Serial",
            [[Below(2), *VALUES[0, 1:]], VALUES[1]],
            noise.Serial,
        ),
        (ArgumentError, "no output 'b'.*Did you mean", VALUES, lambda: {"b": noise.Constant()}),
        (ArgumentError, "noise of A is.*parentheses", VALUES, lambda: {"A": noise.Constant}),
        (DataError, r"missing for B", VALUES, lambda: {"B": noise.Known()}),
        (ArgumentError, "twice", VALUES, lambda: noise.Serial(noise.Robust(noise.Serial()))),
        (ArgumentError, "positive number", VALUES, lambda: noise.Robust(dof=0)),
        (ArgumentError, "base of Robust is 3", VALUES, lambda: noise.Robust(3)),
        (
            DataError,
            "limit as a number",
            [[Below(None), *VALUES[0, 1:]], VALUES[1]],
            noise.Constant,
        ),
    ],
)
def test_what_is_refused(error, pattern, values, model):
    with pytest.raises(error, match=pattern):
        pyestim.fit(run(1.0, values), noise=model())


def test_serial_needs_distinct_times():
    def replicate(m):
        pyestim.label_outputs(m, m.A[1.0], 0.5)

    with pytest.raises(DataError, match=r"A\[1.0\] has replicates.*Average"):
        pyestim.fit(run(1.0, VALUES, edit=replicate), noise=noise.Serial())


def test_log_normal_needs_a_prediction_above_zero():
    def blank(value):
        def edit(m):
            m.blank = pyo.Expression(expr=0 * m.k1)
            pyestim.label_outputs(m, m.blank, value, name="B[*]")

        return pyestim.fit(CASES["log-normal"].experiments(edit), noise=noise.LogNormal())

    assert list(blank(Below(0.001)).theta) == approx(list(fitted("log-normal").theta))
    with pytest.raises(DataError, match=r"where the model gives 0.*Below"):
        blank(0.001)


def test_the_noise_of_reconciled_readings_cannot_be_estimated():
    random, x = np.random.default_rng(0), np.linspace(1, 5, 20)
    m = pyo.ConcreteModel()
    m.slope, m.x = pyo.Var(initialize=1), pyo.Var(range(20), initialize=3)
    m.y = pyo.Expression(range(20), rule=lambda m, i: m.slope * m.x[i])
    pyestim.label_unknowns(m, m.slope)
    for output, exact_values in ((m.x, x), (m.y, 2 * x)):
        pyestim.label_outputs(m, output, pd.Series(random.normal(exact_values, 0.05)), 0.05)
    for model in (noise.Known(), noise.Robust(noise.Relative())):
        fit = pyestim.fit(pyestim.Experiment(m), noise=model)
        assert abs(fit.theta["slope"] - 2) < 3 * fit.stderr()["slope"]
    for model in (noise.Serial(), noise.Combined(), noise.Multiresponse()):
        with pytest.raises(ArgumentError, match=r"leave x\[\*\] free"):
            pyestim.fit(pyestim.Experiment(m), noise=model)


def test_parmest_refuses_limits():
    with pytest.raises(DataError, match=r"is a limit.*pyestim.fit"):
        pyestim.parmest.Estimator(CASES["censored"].experiments(), obj_function="SSE")
