"""Parameters that vary between runs, against quadrature and against finite differences."""

import functools

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import Curve, doubtful_data, line
from joint_cases import CASES
from kinetics import TIMES, after_shot, chain, discretise, kinds, labelled
from pytest import approx
from scipy import optimize, special, stats

import pyestim
from pyestim import ArgumentError, noise
from pyestim.optimize.joint.deviance import Deviance

RANDOM = np.random.default_rng(1)
RATES = 0.8 * np.exp(RANDOM.normal(0, 0.25, 8))
DATA = np.array([after_shot((rate, 0.3), TIMES) for rate in RATES])
DATA += RANDOM.normal(0, 0.01, DATA.shape)
IN_LOGS = {"random": ["k1"], "log_scale": ["k1"]}


def runs(scheme=None, nfe=20, data=DATA):
    models = [chain(start=(1.0, 0.2)) for _ in data]
    for model in models:
        discretise(model, scheme, nfe)
    return list(map(labelled, models, data))


@functools.cache
def fitted():
    return pyestim.fit(runs(), **IN_LOGS)


def marginal(k1, k2, sigma, spread):
    """The log-likelihood, with each run's rate constant integrated out on a fine grid."""
    logs = np.linspace(-1.2, 0.8, 801)
    predicted = np.array([after_shot((rate, k2), TIMES) for rate in np.exp(logs)])
    given = stats.norm.logpdf(DATA[:, None], predicted, sigma).sum(axis=(2, 3))
    joint = given + stats.norm.logpdf(logs, np.log(k1), spread)
    return np.sum(special.logsumexp(joint, axis=1) + np.log(logs[1] - logs[0]))


def test_a_random_rate_constant_on_a_refined_mesh():
    fit = fitted()
    ours = np.array([*fit.theta, fit.sigma, *fit.between_runs])
    best = optimize.minimize(lambda x: -marginal(*x * ours), np.ones(4), method="SLSQP")
    assert best.x == approx(np.ones(4), abs=1e-3)
    assert fit.log_likelihood == approx(-best.fun, abs=0.05)
    assert list(fit.run_parameters["k1"]) == approx(list(RATES), rel=0.04)
    # The runs are measured so well that the mean is known as that of their own rates is.
    logs = np.log(fit.run_parameters["k1"])
    expected = np.exp(stats.t.interval(0.95, 7, logs.mean(), logs.sem()))
    assert list(fit.intervals("profile").loc["k1", ["lower", "upper"]]) == approx(
        expected, rel=3e-3
    )
    assert fit.diagnostics == () and "Between runs    log k1: sd = " in str(fit)


def test_the_models_and_predictions_have_each_runs_own_value():
    fit = fitted()
    rates, k2 = fit.run_parameters["k1"], fit.theta["k2"]
    assert [pyo.value(model.k1) for model in fit.models()] == approx(list(rates))
    of_run = fit.predict("C[*,A]", experiment=2, at=[1.0]).iloc[0]
    assert of_run["predicted"] == approx(np.exp(-rates.iloc[2]), rel=1e-3)
    # Given k2, a run's rate constant is known from its own data.
    slopes = (
        after_shot((rates.iloc[2] + 1e-6, k2), TIMES) - after_shot((rates.iloc[2], k2), TIMES)
    ) / 1e-6
    assert of_run["stderr"] == approx(
        of_run["predicted"] * fit.sigma / np.linalg.norm(slopes), rel=0.05
    )

    new = fit.predict("k1", experiment=pyestim.Experiment(chain())).iloc[0]
    logs = np.log(rates)
    spread = fit.theta["k1"] * logs.std() * np.sqrt(1 + 1 / 8)
    assert (new["predicted"], new["stderr"]) == approx((fit.theta["k1"], spread), rel=0.01)
    assert (new["upper"] - new["predicted"]) / spread == approx(stats.t.ppf(0.975, 7), rel=0.01)


@pytest.mark.parametrize("kind", ["residual", "parametric", "experiment"])
def test_every_bootstrap(kind):
    refits = fitted().bootstrap(80, kind, seed=0)
    assert not refits.failures
    assert list(refits.theta.std()) == approx(list(fitted().stderr()), rel=0.3)


def test_the_users_mesh_is_checked_at_each_runs_values():
    assert not kinds(pyestim.fit(runs("LAGRANGE-RADAU"), **IN_LOGS))
    with pytest.warns(pyestim.PyestimWarning, match="mesh is too coarse"):
        coarse = pyestim.fit(runs("BACKWARD"), **IN_LOGS)
    assert list(coarse.mesh_error()["refined"]) == approx(list(fitted().theta), rel=1e-3)


def test_saving_multistart_and_the_report(tmp_path):
    fit, path = fitted(), tmp_path / "fit.json"
    fit.save(path)
    for loaded in (pyestim.load(path), again := pyestim.load(path, runs())):
        assert str(loaded) == str(fit)
        pd.testing.assert_frame_equal(loaded.run_parameters, fit.run_parameters)
    pd.testing.assert_frame_equal(again.predict(at=[2]), fit.predict(at=[2]), rtol=1e-4)
    bounds = {"k1": (0.1, 5), "k2": (0.05, 0.6)}
    found = pyestim.multistart(runs(), 4, seed=0, bounds=bounds, **IN_LOGS)
    assert found.best.log_likelihood == approx(fit.log_likelihood, abs=0.01)
    pyestim.load(path).report(tmp_path / "report.html")
    assert "The values in each run" in (tmp_path / "report.html").read_text()


def test_the_diagnostic_names_the_call_that_mends_it():
    with pytest.warns(pyestim.PyestimWarning, match=r"random=\['k1'\]"):
        pooled = pyestim.fit(runs())
    assert pyestim.compare({"pooled": pooled, "random": fitted()})["weight"]["random"] > 0.999


@doubtful_data
@pytest.mark.parametrize("name", CASES)
def test_the_gradient_under_every_noise_model(name):
    """With linear random effects it is exact. Here, Laplace's term leaves a little error."""
    case = CASES[name]
    estimate = pyestim.fit(
        case.experiments(), noise=case.noise, random=["k1", "k2"], log_scale=["k1"]
    )._estimate
    problem, only = (
        Deviance(estimate.objective.batch(1), [estimate.solution.point]),
        np.zeros(1, int),
    )
    x = problem.start * 1.03
    x[0, -2:] = (0.01, 1e-3)
    here = problem.at(only, x, np.zeros(1))
    errors = 1 / np.sqrt(np.diag(here.curvature[0]))
    for j, step in enumerate(np.diag(1e-3 * np.minimum(errors, np.abs(x[0])))):
        ahead, behind = (
            problem.at(only, x + sign * step, np.zeros(1)).value[0] for sign in (1, -1)
        )
        assert (ahead - behind) / (4 * step[j]) == approx(here.gradient[0, j], abs=0.03 / errors[j])


def lines(slopes, count=6, seed=0, **more):
    x, random = np.arange(count, dtype=float), np.random.default_rng(seed)
    values = (slope * x + 2 + random.normal(0, 0.3, len(x)) for slope in slopes)
    return [Curve(line, {"a": 1, "b": 0}, x, of_run, **more) for of_run in values]


def test_two_random_parameters_of_a_line_are_a_linear_mixed_model():
    experiments, x = lines([1, 1.4, 0.7, 1.2, 0.9], seed=2), np.arange(6.0)
    for experiment, offset in zip(experiments, [0.5, -1, 0, 1.2, -0.4], strict=True):
        experiment.y = experiment.y + offset
    fit = pyestim.fit(experiments, random=["a", "b"])

    def cost(p):
        covariance = p[2] ** 2 * np.eye(6) + p[3] ** 2 * np.outer(x, x) + p[4] ** 2
        return -sum(
            stats.multivariate_normal.logpdf(e.y, p[0] * x + p[1], covariance) for e in experiments
        )

    best = optimize.minimize(cost, [1, 2, 0.3, 0.3, 0.5], tol=1e-10)
    assert (*fit.theta, fit.sigma, *fit.between_runs, -fit.log_likelihood) == approx(
        (*best.x, best.fun), rel=1e-5
    )
    held = pyestim.fit(experiments, random=["a", "b"], fixed={"a": 1.3})
    assert fit.objective_at({"a": 1.3})["objective"][0] == approx(-2 * held.log_likelihood)


def test_runs_that_agree_give_the_pooled_fit():
    experiments = lines([1] * 5, seed=4)
    fit, pooled = pyestim.fit(experiments, random="a"), pyestim.fit(experiments)
    assert (*fit.theta, fit.log_likelihood) == approx((*pooled.theta, pooled.log_likelihood))
    assert fit.between_runs["a"] == 0 and kinds(fit) == {"runs_agree"}
    assert pooled.between_runs.empty and pooled.run_parameters.shape == (5, 0)


@doubtful_data
def test_one_measurement_in_each_run_cannot_separate_the_two_scatters():
    values = np.random.default_rng(0).normal(5, 1, 9)
    fit = pyestim.fit([Curve(lambda m, _: m.a, {"a": 1}, [0], [y]) for y in values], random="a")
    assert (fit.theta["a"], fit.stderr()["a"]) == approx(
        (values.mean(), stats.sem(values)), rel=1e-4
    )
    assert fit.margin_of_error()["a"] == approx(stats.t.ppf(0.975, 8) * stats.sem(values), rel=1e-3)


def test_a_run_beyond_the_bounds_is_reported():
    fit = pyestim.fit(lines([-0.2, 1.4, 0.7, 1.2]), random="a", bounds={"a": (0, None)})
    assert "run_outside_bounds" in kinds(fit)


@pytest.mark.parametrize(
    ("pattern", "experiments", "arguments"),
    [
        ("no parameter 'c'", lines([1, 2]), {"random": "c"}),
        ("only one experiment", lines([1]), {"random": "a"}),
        ("is local", lines([1, 2], local=["a"]), {"random": "a"}),
        ("linearize=True", lines([1, 2]), {"random": "a", "linearize": True}),
    ],
)
def test_what_is_refused(pattern, experiments, arguments):
    with pytest.raises(ArgumentError, match=pattern):
        pyestim.fit(experiments, noise=noise.Constant(), **arguments)


def test_a_random_factor_on_a_ridge_needs_no_reference_temperature():
    draws, t = np.random.default_rng(0), np.linspace(0.5, 8, 8)
    inverse = 1000 / np.linspace(310, 345, 8)
    rates = 0.3 * np.exp(-7 * (inverse - inverse.mean())) * draws.normal(1, 0.15, 8)
    data = np.exp(-np.outer(rates, t)) + draws.normal(0, 0.01, (8, 8))

    def fit_about(centre):
        def decay(m, x):
            return pyo.exp(-m.A * pyo.exp(-m.E * (x[0] - centre)) * x[1])

        start = {"A": 0.3 * np.exp(7 * (inverse.mean() - centre)), "E": 7}
        conditions = ([(of_run, time) for time in t] for of_run in inverse)
        return pyestim.fit(
            [Curve(decay, start, *of_run) for of_run in zip(conditions, data, strict=True)],
            random="A",
        )

    plain, centred = fit_about(0.0), fit_about(inverse.mean())
    assert plain.log_likelihood == approx(centred.log_likelihood, abs=1e-4)
    assert plain.between_runs["A"] / plain.theta["A"] == approx(
        centred.between_runs["A"] / centred.theta["A"], rel=1e-2
    )
    ends = [
        of_run.intervals(m, names="E").iloc[0, 1:3]
        for m in ("asymptotic", "profile")
        for of_run in (plain, centred)
    ]
    assert np.array(ends[::2], float) == approx(np.array(ends[1::2], float), rel=0.01)
    refits = plain.bootstrap(60, "parametric", seed=0)
    assert not refits.failures and refits.theta["E"].std() == approx(plain.stderr()["E"], rel=0.3)
    ours, theirs = (of_run.predict("y", 3)["prediction_stderr"] for of_run in (plain, centred))
    assert list(ours) == approx(list(theirs), rel=0.01)


def test_a_limit_on_the_runs_own_values_is_refused():
    experiments = lines([1, 1.4, 0.7, 1.2], edit=lambda m: m.y[5].setub(8.5))
    with pytest.raises(pyestim.FitError, match=r"own value of a.*local=True"):
        pyestim.fit(experiments, random="a")


def test_a_parameter_of_sigma_cannot_be_random():
    experiments = CASES["formula"].experiments()
    with pytest.raises(ArgumentError, match="share only sets σ"):
        pyestim.fit(experiments, random="share")
