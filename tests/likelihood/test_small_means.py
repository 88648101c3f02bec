"""Means that are tiny, zero or negative, against SciPy and closed forms."""

import numpy as np
import pyomo.environ as pyo
import pytest
from cases import Curve
from pyomo.dae import ContinuousSet, DerivativeVar
from pytest import approx
from scipy import integrate, optimize, special, stats

import pyestim
from pyestim import Above, Below, DataError, Prior, PyestimWarning, noise

pytestmark = pytest.mark.filterwarnings("ignore:The standard errors are in doubt")
THRESHOLD = stats.chi2.ppf(0.95, 1)
LAWS = {
    "poisson": (noise.Poisson(), lambda mean, _: stats.poisson(mean)),
    "binomial": (noise.NegativeBinomial(), lambda mean, k: stats.nbinom(k, k / (k + mean))),
    "gamma": (noise.Gamma(), lambda mean, k: stats.gamma(k, scale=mean / k)),
    "lognormal": (noise.LogNormal(), lambda mean, k: stats.lognorm(k, scale=mean)),
}


def decay(times, y, k=0.5, **more):
    start = {"a": float(y[0]), "k": k}
    return Curve(lambda m, t: m.a * pyo.exp(-m.k * t), start, times, np.array(y), **more)


def line(y, start=(1, 1), **more):
    values = dict(zip("ak", start, strict=True))
    return Curve(lambda m, t: m.a * t + m.k, values, range(len(y)), np.array(y), **more)


def decay_deviance(times, y):
    """As a function of k, with the amplitude at its best."""

    def deviance(k):
        shape = np.exp(-k * np.array(times))
        return -2 * stats.poisson.logpmf(y, sum(y) * shape / shape.sum()).sum()

    return deviance


def lowest(function, bounds=(0.01, 5)):
    return optimize.minimize_scalar(function, bounds=bounds, options={"xatol": 1e-10})


def simplex(function, start):
    options = {"xatol": 1e-9, "fatol": 1e-11, "maxiter": 5000}
    return optimize.minimize(function, start, method="Nelder-Mead", options=options)


STRAYS = [
    ([0, 1, 2, 3, 16], [30, 12, 4, 1, 1]),
    ([0, 1, 2, 3, 15], [10, 2, 0, 0, 1]),
    ([0, 1, 2, 3, 12], [500, 41, 3, 0, 1]),
    ([0, 1, 2, 3, 60], [10000, 3700, 1350, 500, 1]),
]


@pytest.mark.parametrize(("times", "y"), STRAYS)
def test_a_late_count_costs_what_it_should(times, y):
    fit, deviance = pyestim.fit(decay(times, y), noise=noise.Poisson()), decay_deviance(times, y)
    best = lowest(deviance)
    assert (fit.theta["k"], -2 * fit.log_likelihood) == approx((best.x, best.fun), rel=1e-6)
    for k in (2.0, 8.0):
        test = fit.likelihood_ratio({"k": k})
        assert (test.statistic, test.status) == (approx(deviance(k) - best.fun, rel=1e-6), "ok")
    ends = fit.intervals("profile").loc["k", ["lower", "upper"]]
    assert [deviance(end) - best.fun for end in ends] == approx([THRESHOLD] * 2, rel=1e-4)


@pytest.mark.parametrize(("times", "y"), STRAYS)
def test_a_late_count_under_a_prior_and_a_constraint(times, y):
    deviance = decay_deviance(times, y)
    fit = pyestim.fit(decay(times, y), noise=noise.Poisson(), prior=Prior({"k": 2}, 0.1**2))
    assert fit.theta["k"] == approx(lowest(lambda k: deviance(k) + ((k - 2) / 0.1) ** 2).x, 1e-6)

    def limited(m):
        m.limit = pyo.Constraint(expr=m.a <= 0.4 * y[0])

    fit = pyestim.fit(decay(times, y, edit=limited), noise=noise.Poisson())
    best = lowest(
        lambda k: -stats.poisson.logpmf(y, 0.4 * y[0] * np.exp(-k * np.array(times))).sum()
    )
    assert list(fit.theta) == approx([0.4 * y[0], best.x], rel=1e-4)
    assert "active_constraint" in [finding.kind for finding in fit.diagnostics]


def test_a_late_count_of_a_differential_equation():
    (times, y), m = STRAYS[0], pyo.ConcreteModel()
    m.a, m.k, m.t = pyo.Var(initialize=30), pyo.Var(initialize=0.5), ContinuousSet(bounds=(0, 16))
    m.c = pyo.Var(m.t)
    m.dc = DerivativeVar(m.c)
    m.rate = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == -m.k * m.c[t])
    m.first = pyo.Constraint(expr=m.c[0] == m.a)
    pyestim.label_unknowns(m, [m.a, m.k])
    pyestim.label_outputs(m, m.c, dict(zip(times, y, strict=True)))
    test = pyestim.fit(pyestim.Experiment(m), noise=noise.Poisson()).likelihood_ratio({"k": 2})
    assert (test.statistic, test.status) == (approx(55.852, rel=5e-3), "ok")


@pytest.mark.parametrize("name", ["binomial", "gamma", "lognormal"])
def test_the_other_laws_far_below_a_reading(name):
    times, y = np.array([0, 1, 2, 3, 4, 16]), np.array([60, 12, 19, 3, 5, 1])
    model, law = LAWS[name]

    def deviance(logs):
        a, size = np.exp(logs)
        mean = a * np.exp(-2 * times)
        if name == "binomial":  # SciPy's takes one less the share of the mean, and loses it.
            ways = special.gammaln(y + size) - special.gammaln(size) - special.gammaln(y + 1)
            return (
                -2 * (ways + y * np.log(mean / (mean + size)) - size * np.log1p(mean / size)).sum()
            )
        return -2 * law(mean, size).logpdf(y).sum()

    found = pyestim.fit(decay(times, y), noise=model).objective_at({"k": [2.0]}).iloc[0]
    best = simplex(deviance, np.log([found["a"], 0.2])).fun
    assert (found["objective"], found["status"]) == (approx(best, rel=1e-6), "ok")


@pytest.mark.parametrize(("limit", "k"), [(0, 2.0), (2, 2.0), (25, 3.0), (25, 8.0)])
def test_a_count_above_a_limit_with_a_tiny_mean(limit, k):
    times, y = np.array([0, 1, 2, 16]), [60, 50, 45]
    fit = pyestim.fit(decay(times, [*y, Above(limit)], 0.1), noise=noise.Poisson())
    mean = 60 * np.exp(-k * times)
    beyond = special.logsumexp(stats.poisson.logpmf(limit + np.arange(1, 50), mean[-1]))
    right = -2 * (stats.poisson.logpmf(y, mean[:-1]).sum() + beyond)
    assert fit.objective_at({"a": [60], "k": [k]})["objective"].item() == approx(right, rel=1e-9)


def test_a_count_below_a_limit_with_a_huge_mean():
    times, y = np.array([0, 1, 2, 16]), [2000, 700, 280]
    fit = pyestim.fit(decay(times, [*y, Below(3)], 1), noise=noise.Poisson())
    beyond = special.logsumexp(stats.poisson.logpmf([0, 1, 2], 2000))
    right = -2 * (stats.poisson.logpmf(y, 2000).sum() + beyond)
    assert fit.objective_at({"a": [2000], "k": [0]})["objective"].item() == approx(right, rel=1e-8)


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize("first", [1, Above(1)])
def test_a_search_comes_back_from_a_negative_mean(name, first):
    """Least squares, which finds the valley, ends with a negative intercept."""
    y, (model, law) = np.array([1, 2, 3, 9, 20, 24, 60, 55]), LAWS[name]
    assert np.polyfit(range(8), y, 1)[1] < -5

    def cost(logs):
        a, k, size = np.exp(logs)
        found = law(a * np.arange(8) + k, size)
        terms = (found.logpmf if hasattr(found.dist, "pmf") else found.logpdf)(y)
        return -terms[1:].sum() - (terms[0] if first == 1 else found.logsf(1)[0])

    fit, best = pyestim.fit(line([first, *y[1:]], (-3, -5)), noise=model), simplex(cost, [1, 0, 0])
    assert (*fit.theta, fit.log_likelihood) == approx((*np.exp(best.x[:2]), -best.fun), rel=1e-4)


@pytest.mark.parametrize("name", LAWS)
def test_a_reading_where_the_model_is_always_zero_is_refused(name):
    formula, y = lambda m, t: m.a * (1 - pyo.exp(-m.k * t)), np.array([2, 6, 9, 15, 12, 14, 17])
    with pytest.raises(DataError, match="where the model gives 0"):
        pyestim.fit(Curve(formula, {"a": 10, "k": 0.5}, range(7), y), noise=LAWS[name][0])


RISING = [0, 2, 5, 5, 9, 8, 14, 13]


def line_deviance(k, y=RISING):
    times = np.arange(len(y))
    return lowest(lambda a: -2 * stats.poisson.logpmf(y, a * times + k).sum()).fun


@pytest.mark.parametrize("first", [0, Below(1)])
@pytest.mark.parametrize("name", ["poisson", "binomial"])
def test_a_mean_that_rests_on_zero_is_said_to(name, first):
    with pytest.warns(PyestimWarning, match=r"y\[0\] rests on zero.*intervals\('profile'\)"):
        fit = pyestim.fit(line([first, *RISING[1:]]), noise=LAWS[name][0])
    assert list(fit.theta) == approx([2, 0], abs=2e-6)
    assert set(fit.intervals()["status"]) == {"mean at zero; use the profile"}
    assert all("mean at zero" in status for status in fit.predict()["status"])
    _, lower, upper, status = fit.intervals("profile", distribution="normal").loc["k"]
    assert (lower, status) == (approx(0, abs=2e-6), "lower at bound; mean at zero")
    assert line_deviance(upper) - line_deviance(0) == approx(THRESHOLD, rel=1e-3)
    band = fit.predict(method="profile", distribution="normal").iloc[0]
    assert (band["lower"], band["upper"]) == approx((0, upper), rel=1e-3, abs=2e-6)
    assert fit.likelihood_ratio({"k": -0.001}).status == "mean at zero"


def test_a_bound_at_zero_is_reached():
    fit = pyestim.fit(line(RISING, edit=lambda m: m.k.setlb(0)), noise=noise.Poisson())
    assert list(fit.theta) == [approx(2), 0]
    assert [finding.kind for finding in fit.diagnostics] == ["at_bound"]
    assert fit.stderr()["a"] == approx(np.sqrt(2 / 28))


def test_a_profile_ends_where_a_mean_reaches_zero():
    y = [0, 4, 5, 5, 6, 5, 8, 7]
    fit = pyestim.fit(line(y), noise=noise.Poisson())
    assert fit.theta["k"] > 0.5 and line_deviance(0, y) + 2 * fit.log_likelihood < THRESHOLD
    ends = fit.intervals("profile").loc["k"]
    assert (ends["lower"], ends["status"]) == (approx(0, abs=2e-6), "lower at bound")
    assert fit.predict(method="profile")["lower"].iloc[0] == approx(0, abs=2e-6)
    region = fit.confidence_region("a", "k", points=16)
    assert region["k"].min() == approx(0, abs=1e-5) and "at bound" in set(region["status"])


def test_the_posterior_of_a_mean_near_zero():
    a, k = np.meshgrid(np.linspace(0.3, 4, 200), np.linspace(0, 8, 400))
    means = a[..., None] * np.arange(8) + k[..., None]
    density = stats.poisson.pmf(RISING, means).prod(axis=2).sum(axis=1)
    right = integrate.trapezoid(density * k[:, 0]) / integrate.trapezoid(density)
    draws = pyestim.fit(line(RISING), noise=noise.Poisson()).sample(2000, seed=0).theta["k"]
    assert draws.mean() == approx(right, rel=0.15)


def test_the_end_of_a_decay_does_not_rest_on_zero():
    fit = pyestim.fit(decay(range(12), [90, 30, 13, 4, 1] + [0] * 7), noise=noise.Poisson())
    assert not fit.diagnostics


@pytest.mark.parametrize("name", ["binomial", "gamma"])
def test_a_predicted_profile_whose_refits_need_a_stand_in(name):
    """The late readings say little of k, so some pulls slide onto its plateau."""

    def growth(times, y, first):
        def bounded(m):
            m.a.bounds, m.k.bounds = (30, 3e4), (0.01, 30)

        formula = lambda m, t: m.a / (1 + (m.a / first - 1) * pyo.exp(-m.k * t))  # noqa: E731
        return Curve(formula, {"a": 240, "k": 1}, times, y, edit=bounded)

    times = np.array([3, 4.5, 6, 7, 9])
    for seed in range(5):
        factors = np.random.default_rng(seed).gamma(20, 0.05, (3, 5))
        data = np.round(300 / (1 + 19 * np.exp(-2.5 * times)) * factors)
        fit = pyestim.fit([growth(times, y, 15) for y in data], noise=LAWS[name][0])
        new = growth([1], [np.nan], 0.6)
        end = fit.predict("y", new, method="profile", distribution="normal")["lower"].item()

        def deviance(logs, end=end, data=data):
            a, size = np.exp(logs)
            k = np.log((a / 0.6 - 1) / (a / end - 1))
            law = LAWS[name][1](a / (1 + (a / 15 - 1) * np.exp(-k * times)), size)
            return -2 * (law.logpdf if name == "gamma" else law.logpmf)(data).sum()

        rise = simplex(deviance, np.log([300, 20])).fun + 2 * fit.log_likelihood
        assert rise == approx(THRESHOLD, rel=5e-3)
