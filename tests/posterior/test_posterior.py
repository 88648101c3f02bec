"""Posteriors against quadrature and closed forms, and what they say of themselves."""

import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import DAYS, DEMAND, Curve, line, oxygen
from design_cases import Batch, exact
from matplotlib import pyplot
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats

import pyestim
from pyestim import Prior, PyestimWarning, noise
from pyestim.posterior import chains, convergence

X = np.arange(12.0)
Y = 2 * X + 5 + np.random.default_rng(0).normal(size=12)
BOUNDS = {"a": (0, 60), "k": (0, 6)}
LEVELS = np.array([0.025, 0.5, 0.975])


def straight(y=Y, **more):
    return Curve(line, {"a": 1, "b": 1}, X, y, **more)


def assert_quantiles(draws, expected, levels=LEVELS):
    """Within four standard errors of the shares, for 1,200 independent draws."""
    shares = (np.asarray(draws)[:, None] < np.asarray(expected)).mean(axis=0)
    assert (np.abs(shares - levels) < 4 * np.sqrt(levels * (1 - levels) / 1200)).all(), shares


def grid_quantiles(grid, weights):
    return np.interp(LEVELS, (np.cumsum(weights) - weights / 2) / weights.sum(), grid)


@pytest.fixture(scope="module")
def linear():
    fit = pyestim.fit([straight()])
    return fit, fit.sample(seed=0)


def test_the_reference_posterior():
    posterior = pyestim.fit([oxygen()], bounds=BOUNDS).sample(seed=0)
    assert_quantiles(posterior.theta["a"], [12.53, 18.14, 30.08])
    assert_quantiles(posterior.theta["k"], [0.1954, 0.6686, 5.226])
    assert not posterior.diagnostics and len(posterior.theta) == 4000
    band = posterior.predict(lambda m: math.log(2) / m.k).iloc[0]
    assert band["upper"] == approx(math.log(2) / posterior.intervals().loc["k", "lower"], rel=1e-3)


def test_a_linear_model_has_students_t(linear):
    fit, posterior = linear
    for name in "ab":
        assert_quantiles(
            posterior.theta[name], stats.t(10, fit.theta[name], fit.stderr()[name]).ppf(LEVELS)
        )
    assert_quantiles(posterior.noise["sigma"], np.sqrt(fit.sse / stats.chi2(10).isf(LEVELS)))
    band, expected = posterior.predict(), fit.predict()
    for prefix in ("", "prediction_"):
        for end in ("lower", "upper"):
            gaps = (band[prefix + end] - expected[prefix + end]) / expected[prefix + "stderr"]
            assert gaps.abs().max() < 0.3


def test_priors_and_log_scales():
    k = np.geomspace(0.02, 20, 4000)
    squares = ((DEMAND - 19 * (1 - np.exp(-k[:, None] * DAYS))) ** 2).sum(axis=1) / 16
    prior, held = stats.lognorm(0.5, scale=1), {"fixed": {"a": 19}, "log_scale": ["k"]}
    for density, arguments in (
        (prior.pdf(k), {"prior": Prior({"k": prior})}),
        (1 / k, {"bounds": {"k": (0.02, 20)}}),
        (1.0, {"prior": Prior({"k": stats.uniform(0.02, 19.98)})}),
    ):
        posterior = pyestim.fit([oxygen(4)], **held, **arguments).sample(seed=0)
        assert_quantiles(
            posterior.theta["k"], grid_quantiles(k, np.exp(-squares / 2) * density * k)
        )
        assert list(posterior.summary.index) == ["k"] and set(posterior.theta["a"]) == {19}


def test_a_random_mean():
    values = np.random.default_rng(2).normal(10, 1.0, (7, 1)) + np.random.default_rng(3).normal(
        size=(7, 4)
    )
    runs = [Curve(lambda m, x: m.a, {"a": 9}, range(4), row, 1.0) for row in values]
    posterior, means = pyestim.fit(runs, random=["a"]).sample(seed=0), values.mean(axis=1)
    spread = np.linspace(0, 30, 30001)
    total = spread**2 + 1 / 4
    weights = total**-3 * np.exp(-7 * means.var() / (2 * total))
    assert_quantiles(posterior.noise["between[a]"], grid_quantiles(spread, weights))
    shrunk = np.average((spread**2 * means[0] + means.mean() / 4) / total, weights=weights)
    assert posterior.run_parameters["0:a"].mean() == approx(shrunk, abs=0.05)
    assert posterior.predict("a", 0)["predicted"].item() == approx(
        posterior.run_parameters["0:a"].median()
    )
    assert posterior.predict("a", runs[0])["stderr"].item() > 2 * posterior.theta["a"].std()


@pytest.mark.filterwarnings("ignore:The standard errors are in doubt")
@pytest.mark.parametrize(
    "kind", ["PerOutput", "Power", "Combined", "LogNormal", "Serial", "Robust", "Multiresponse"]
)
def test_every_noise_model_agrees_with_its_fit_when_data_are_many(kind):
    t = np.linspace(0.1, 6, 80)
    data = exact(t) * (1 + 0.02 * np.random.default_rng(0).standard_normal((2, 80)))
    m = pyo.ConcreteModel()
    m.k1, m.k2 = pyo.Var(initialize=0.6), pyo.Var(initialize=0.3)
    m.A = pyo.Expression(t.tolist(), rule=lambda m, t: pyo.exp(-m.k1 * t))
    m.B = pyo.Expression(
        t.tolist(), rule=lambda m, t: m.k1 / (m.k2 - m.k1) * (m.A[t] - pyo.exp(-m.k2 * t))
    )
    pyestim.label_unknowns(m, [m.k1, m.k2])
    for component, values in zip((m.A, m.B), data, strict=True):
        pyestim.label_outputs(m, component, pd.Series(values, t))
    fit = pyestim.fit(pyestim.Experiment(m), noise=getattr(noise, kind)())
    summary = fit.sample(seed=0).summary.loc[["k1", "k2"]]
    assert (abs(summary["mean"] - fit.theta) < 0.3 * fit.stderr()).all()
    assert_allclose(summary["sd"], fit.stderr(), rtol=0.15)


def test_local_parameters_and_limits():
    runs = [
        straight(2 * X + np.random.default_rng(shift).normal(shift, 1, 12), local="b", sigma=1.0)
        for shift in (1, 3, 7)
    ]
    fit = pyestim.fit(runs)
    assert_allclose(fit.sample(seed=0).summary["sd"], fit.stderr(), rtol=0.07)
    censored = Curve(lambda m, x: m.a, {"a": 1}, [0, 1], [1.0, pyestim.Below(0.5)], 1.0)
    a = np.linspace(-6, 6, 4001)
    expected = grid_quantiles(a, stats.norm.pdf(a - 1) * stats.norm.cdf(0.5 - a))
    assert_quantiles(pyestim.fit([censored]).sample(seed=0).theta["a"], expected)


def test_an_improper_posterior_is_reported():
    with pytest.warns(PyestimWarning, match=r"improper.*bounds or a prior"):
        posterior = pyestim.fit([oxygen()]).sample(400, seed=0)
    assert posterior.diagnostics[0].kind == "improper"
    assert set(posterior.intervals()["status"]) == {"improper"}


def test_points_without_a_solution_are_counted_and_constraints_hold():
    root = Curve(lambda m, x: pyo.sqrt(m.a), {"a": 1}, [0], [0.4], 0.5)
    with pytest.warns(PyestimWarning, match="no solution at"):
        posterior = pyestim.fit([root]).sample(seed=0)
    a = np.linspace(0, 12, 24001)
    assert_quantiles(posterior.theta["a"], grid_quantiles(a, stats.norm.pdf(np.sqrt(a), 0.4, 0.5)))
    assert posterior.failures > 100

    def cap(m):
        m.cap = pyo.Constraint(expr=m.a <= 1)

    posterior = pyestim.fit([Curve(lambda m, x: m.a, {"a": 0}, [0], [1.5], 1.0, edit=cap)]).sample(
        seed=0
    )
    assert_quantiles(posterior.theta["a"], stats.truncnorm(-np.inf, -0.5, 1.5).ppf(LEVELS))


def test_differential_equations_on_our_mesh_and_on_a_coarse_one():
    t = [2.0, 4.0, 6.0]
    data, arguments = exact(t)[1:], {"fixed": {"k2": 0.2}, "bounds": {"k1": (0.05, 8)}}
    posterior = pyestim.fit(Batch(t, data, sigma=0.12), **arguments).sample(seed=0)
    k = np.linspace(0.0501, 8, 3000)
    squares = np.array([((exact(t, row)[1] - data) ** 2).sum() for row in k])
    assert_quantiles(posterior.theta["k1"], grid_quantiles(k, np.exp(-squares / (2 * 0.12**2))))
    with pytest.warns(PyestimWarning):
        coarse = pyestim.fit(Batch(t, data, sigma=0.03, elements=5), **arguments)
    with pytest.warns(PyestimWarning, match="too coarse for some of the draws"):
        coarse.sample(1000, seed=0)


def test_too_few_draws_are_not_believed_and_a_seed_repeats_in_parallel():
    fit = pyestim.fit([straight()])
    with pytest.warns(PyestimWarning, match="not converged"):
        one, other = (fit.sample(101, seed=1, n_jobs=jobs) for jobs in (1, 2))
    assert len(one.theta) == 101 and one.theta.equals(other.theta)


def test_ctrl_c_keeps_the_draws(monkeypatch):
    draw = chains.Sampler.draw

    def interrupted(sampler, steps):
        draw(sampler, 10)
        raise KeyboardInterrupt

    monkeypatch.setattr(chains.Sampler, "draw", interrupted)
    with pytest.warns(PyestimWarning, match=r"interrupted\. The result holds 1280 draws"):
        assert len(pyestim.fit([straight()]).sample(seed=0, progress=True).theta) == 1280


def test_arviz(linear):
    arviz = pytest.importorskip("arviz")
    fit, posterior = linear
    data = posterior.to_arviz()
    for name, row in posterior.summary.iterrows():
        assert row["r_hat"] == approx(float(arviz.rhat(data)[name]), abs=1e-6)
        assert row["ess"] == approx(float(arviz.ess(data)[name]), rel=0.05)
    a, b, sigma = *posterior.theta.iloc[7], posterior.noise["sigma"].iloc[7]
    assert_allclose(data.log_likelihood["y"][0, 7], stats.norm.logpdf(Y, a * X + b, sigma))
    rows = fit.residuals
    left_out = np.sqrt(
        (fit.sse - rows["residual"] ** 2 / (1 - rows["leverage"])) / 9 / (1 - rows["leverage"])
    )
    expected = stats.t(9, 0, left_out).logpdf(rows["residual"] / (1 - rows["leverage"])).sum()
    loo = arviz.loo(data)
    assert (loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd) == approx(expected, abs=0.5)


def test_chains_that_disagree_or_stick():
    white = np.random.default_rng(0).normal(size=(4, 1000))
    assert (
        convergence.r_hat(white + np.array([[0], [0], [0], [0.5]]))
        > 1.01
        > convergence.r_hat(white)
    )
    assert convergence.effective_size(white[:, :100].repeat(10, axis=1)) == approx(400, rel=0.25)


def test_plots_and_the_report(linear, tmp_path):
    fit, posterior = linear

    def drawn(figure, gid):
        return [row for ax in figure.axes for row in ax.get_children() if row.get_gid() == gid]

    assert_allclose(drawn(posterior.plot.pairs(), "refits")[0].get_xydata(), posterior.theta)
    assert_allclose(
        drawn(posterior.plot.trace(names="b"), "chain")[1].get_ydata(),
        posterior.theta["b"][1000:2000],
    )
    assert_allclose(
        drawn(posterior.plot.predictive(), "median")[0].get_ydata(),
        posterior.predict()["predicted"],
    )
    bar = drawn(fit.plot.intervals(posterior=posterior), "posterior")[0].get_xdata()
    assert list(bar) == list(posterior.intervals().loc["a", ["lower", "upper"]])
    pyplot.close("all")
    fit.report(tmp_path / "fit.html", posterior=posterior)
    assert "R-hat" in (tmp_path / "fit.html").read_text(encoding="utf-8")
    with pytest.raises(pyestim.ArgumentError, match="posterior is of another fit"):
        pyestim.fit([straight(2 * Y)]).plot.intervals(posterior=posterior)


def test_an_optimum_that_no_chain_visited_is_named():
    def intermediate(m, t):
        return m.a * m.k1 / (m.k2 - m.k1) * (pyo.exp(-m.k1 * t) - pyo.exp(-m.k2 * t))

    t = np.linspace(0.5, 10, 12)
    y = (np.exp(-0.3 * t) - np.exp(-t)) / 0.7 + np.random.default_rng(0).normal(0, 0.01, 12)
    fit = pyestim.fit(Curve(intermediate, {"a": 1, "k1": 1, "k2": 0.1}, t, y))
    swapped = f"k1 = {fit.theta['k2']:.4g}, k2 = {fit.theta['k1']:.4g}"
    with pytest.warns(PyestimWarning, match=swapped):
        assert set(fit.sample(seed=0).intervals()["status"]) == {"other optimum"}


def test_draws_that_drift_away_can_still_be_shown():
    s = np.array([0.04, 0.1, 0.2, 0.4])
    y = 10 * s / (2 + s) + [0.02, -0.03, 0.01, 0.02]
    run = Curve(lambda m, s: m.V * s / (m.K + s), {"V": 8, "K": 1.5}, s, y)
    fit = pyestim.fit(run, bounds={"V": (0, None), "K": (0, None)})
    with pytest.warns(PyestimWarning, match="improper"):
        posterior = fit.sample(seed=1)
    assert "improper" in str(posterior) and np.isfinite(posterior.summary["sd"]).all()
    pyplot.close(posterior.plot.pairs())
