"""Counts and gamma noise, against R's glm and glm.nb on public data, and SciPy on simulated."""

import functools

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import Curve, doubtful_data, public_data
from pytest import approx
from scipy import optimize, stats

import pyestim
from pyestim import Below, DataError, Prior, PyestimWarning, noise

overdispersed = pytest.mark.filterwarnings("ignore:Poor fit")


def salmonella(saturating=False):
    table = pd.read_csv(public_data("regression") / "salmonella.csv")
    if saturating:
        formula, start = lambda m, x: m.a + m.b * x / (m.K + x), {"a": 20, "b": 10, "K": 50}
    else:
        formula = lambda m, x: pyo.exp(m.a + m.b * np.log(x + 10) + m.c * x)  # noqa: E731
        start = {"a": 2, "b": 0.1, "c": 0}
    return Curve(formula, start, table["dose"], table["count"].to_numpy())


@overdispersed
@doubtful_data
def test_poisson_on_salmonella():
    fit = pyestim.fit(salmonella(), noise=noise.Poisson())
    assert list(fit.theta) == approx([2.172773, 0.319825, -0.00101303], rel=1e-5)
    assert list(fit.stderr()) == approx([0.218427, 0.057001, 0.00024522], rel=1e-4)
    assert fit.log_likelihood == approx(-68.1260, abs=1e-4)
    ends = fit.intervals("profile").loc["b"]
    assert (ends["lower"], ends["upper"]) == approx((0.20857, 0.43211), abs=2e-5)
    other = pyestim.fit(salmonella(saturating=True), noise=noise.Poisson())
    assert list(other.theta) == approx([19.1538, 18.1655, 36.482], rel=1e-4)
    assert list(other.stderr()) == approx([2.3845, 3.5031, 27.45], rel=3e-4)
    assert other.log_likelihood == approx(-72.1502, abs=1e-4)


def test_overdispersion_warns_and_its_remedy_ends_that():
    with pytest.warns(PyestimWarning, match=r"overdispersion.*NegativeBinomial\(\)"):
        pyestim.fit(salmonella(), noise=noise.Poisson())
    fit = pyestim.fit(salmonella(), noise=noise.NegativeBinomial())
    assert list(fit.theta) == approx([2.197627, 0.312510, -0.00098030], rel=1e-5)
    assert list(fit.stderr()) == approx([0.324586, 0.087895, 0.00038630], rel=1e-4)
    assert fit.noise_parameters["estimate"].item() == approx(20.505, rel=1e-4)
    assert fit.log_likelihood == approx(-62.8896, abs=1e-4)


@doubtful_data
def test_gamma_on_clotting():
    table = pd.read_csv(public_data("regression") / "clotting.csv")
    x, y = np.log(table["plasma"]), table["seconds"].to_numpy()
    run = Curve(lambda m, x: 1 / (m.a + m.b * x), {"a": 0, "b": 0.01}, x, y)
    fit = pyestim.fit(run, noise=noise.Gamma())
    assert list(fit.theta) == approx([-0.01655438, 0.01534311], rel=1e-6)
    assert list(fit.stderr()) == approx([0.0009275, 0.00041496], rel=1e-4)


TIMES, TRUTH = np.linspace(0, 8, 25), np.array([60, 0.5])
LAWS = {
    "poisson": (noise.Poisson(), (), lambda mean: stats.poisson(mean)),
    "binomial": (noise.NegativeBinomial(), (6,), lambda mean, k: stats.nbinom(k, k / (k + mean))),
    "gamma": (noise.Gamma(), (6,), lambda mean, k: stats.gamma(k, scale=mean / k)),
}
every_law = pytest.mark.parametrize("name", LAWS)


def decay(p):
    return p[0] * np.exp(-p[1] * TIMES)


def simulated(name, seed=2, runs=3):
    _, shape, law = LAWS[name]
    return law(decay(TRUTH), *shape).rvs((runs, len(TIMES)), np.random.default_rng(seed))


def experiments(data, **more):
    formula = lambda m, t: m.a * pyo.exp(-m.k * t)  # noqa: E731
    return [Curve(formula, {"a": 30, "k": 0.2}, TIMES, y, **more) for y in data]


@functools.cache
def fitted(name):
    return pyestim.fit(experiments(simulated(name)), noise=LAWS[name][0])


def log_density(law, y):
    return law.logpmf(y) if hasattr(law.dist, "pmf") else law.logpdf(y)


def maximum(name, of_law, start=TRUTH, parameters=lambda free: free):
    """SciPy's estimates with those of the noise, and the maximum of `of_law(law, parameters)`."""
    _, shape, law = LAWS[name]

    def cost(logs):
        free, of_noise = np.split(np.exp(logs), [len(start)])
        return -of_law(law(decay(parameters(free)), *of_noise), parameters(free))

    options = {"xatol": 1e-9, "fatol": 1e-11, "maxiter": 5000}
    found = optimize.minimize(cost, np.log([*start, *shape]), method="Nelder-Mead", options=options)
    return np.exp(found.x), -found.fun


@every_law
def test_the_maximum_and_a_profile_are_those_of_scipy(name):
    def likelihood(law, _):
        return log_density(law, simulated(name)).sum()

    fit, (values, best) = fitted(name), maximum(name, likelihood)
    assert (*fit.theta, fit.log_likelihood) == approx((*values[:2], best), rel=1e-6)
    assert not [finding for finding in fit.diagnostics if finding.severity == "warning"]
    end = fit.intervals("profile", distribution="normal").loc["k", "upper"]
    held = maximum(name, likelihood, TRUTH[:1], lambda free: (free[0], end))[1]
    assert 2 * (best - held) == approx(stats.chi2.ppf(0.95, 1), rel=1e-3)


@every_law
def test_with_a_prior_and_a_detection_limit(name):
    data, step = simulated(name), name != "gamma"

    def posterior(law, parameters):
        terms = np.where(data < 3, law.logcdf(3 - step), log_density(law, data))
        return terms.sum() + stats.norm(0.45, 0.02).logpdf(parameters[1])

    runs = experiments(np.where(data < 3, Below(3), data))
    fit = pyestim.fit(runs, noise=LAWS[name][0], prior=Prior({"k": 0.45}, 0.02**2))
    assert list(fit.theta) == approx(maximum(name, posterior)[0][:2], rel=1e-5)


@every_law
def test_the_other_analyses_agree_with_the_errors(name):
    fit, errors = fitted(name), list(fitted(name).stderr())
    for kind in ("parametric", "residual"):
        assert list(fit.bootstrap(300, kind, seed=0).theta.std()) == approx(errors, rel=0.2)
    assert list(fit.sample(1000, seed=0).theta.std()) == approx(errors, rel=0.2)
    assert list(fit.stderr("reduced_hessian")) == approx(errors, rel=0.1)
    assert (fit.confidence_region("a", "k", points=8)["status"] == "found").all()
    without = pyestim.fit(experiments(simulated(name)[1:]), noise=LAWS[name][0])
    assert list(fit.leave_out().theta.iloc[0]) == approx(list(without.theta), rel=1e-5)
    assert stats.kstest(fit.residuals["standardized"], "norm").pvalue > 0.05


@every_law
def test_a_band_holds_new_readings(name):
    band = fitted(name).predict(experiment=0, level=0.9)
    lower, upper = band["prediction_lower"].to_numpy(), band["prediction_upper"].to_numpy()
    new = simulated(name, seed=5, runs=400)
    assert 0.87 < ((new >= lower) & (new <= upper)).mean() < 0.97
    assert (lower >= 0).all() and (lower == lower.round()).all() == (name != "gamma")


@every_law
def test_saving_and_the_report(name, tmp_path):
    fit = fitted(name)
    fit.save(tmp_path / "fit.json")
    assert str(pyestim.load(tmp_path / "fit.json")) == str(fit)
    again = pyestim.load(tmp_path / "fit.json", experiments(simulated(name)))
    pd.testing.assert_frame_equal(again.predict(), fit.predict(), rtol=1e-5)
    fit.report(tmp_path / "report.html")
    assert type(LAWS[name][0]).__name__ in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(("name", "best"), [("poisson", 2.0), ("gamma", 8.0)])
def test_a_design_weighs_by_the_variance_of_the_law(name, best):
    """A count tells most of k at t = 2/k, and a reading with a relative error at the end."""
    fit = pyestim.fit(experiments(simulated(name)), noise=LAWS[name][0], fixed={"a": 60})

    def with_time(m):
        m.when = pyo.Var(initialize=1, bounds=(0.1, 8))
        m.when.fix()
        m.response[0] = m.y[0] == m.a * pyo.exp(-m.k * m.when)
        pyestim.label_design(m, [m.when])

    planned = Curve(lambda m, t: m.a, {"a": 30, "k": 0.2}, [0], [np.nan], edit=with_time)
    found = pyestim.design(planned, fit, seed=0).inputs["when"].item()
    assert found == approx(best / fit.theta["k"] if name == "poisson" else best, rel=1e-3)


def test_each_output_may_have_its_own_law():
    counts, amounts = simulated("poisson")[0], simulated("gamma")[0]

    def with_amounts(m):
        m.z = pyo.Expression(m.y.index_set(), rule=lambda m, i: m.y[i])
        pyestim.label_outputs(m, m.z, pd.Series(amounts))

    def likelihood(law, parameters):
        return law.logpdf(amounts).sum() + stats.poisson(decay(parameters)).logpmf(counts).sum()

    laws = {"y": noise.Poisson(), "z": noise.Gamma()}
    fit = pyestim.fit(experiments([counts], edit=with_amounts), noise=laws)
    values, best = maximum("gamma", likelihood)
    assert (*fit.theta, fit.log_likelihood) == approx((*values[:2], best), rel=1e-6)


@pytest.mark.parametrize(("name", "value"), [("poisson", 2.5), ("binomial", -1), ("gamma", 0)])
def test_an_impossible_reading_is_named(name, value):
    data = simulated(name).astype(float)
    data[1, 4] = value
    with pytest.raises(DataError, match=rf"y\[4\].* is {value}, but"):
        pyestim.fit(experiments(data), noise=LAWS[name][0])


def test_one_noise_for_all_outputs_is_the_same_however_it_is_given():
    runs = experiments(simulated("gamma"))
    plain, by_name = (pyestim.fit(runs, noise=n) for n in (noise.Power(1), {"y": noise.Power(1)}))
    assert (*by_name.theta, *by_name.stderr()) == approx((*plain.theta, *plain.stderr()), rel=1e-9)
