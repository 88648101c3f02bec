"""Maximum-likelihood fits of public data, against R's nls, nlme and survival, or SciPy."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import SUBSTRATE, VELOCITY, Curve, doubtful_data, line, public_data, puromycin
from pytest import approx
from scipy import stats

import pyestim
from pyestim import Below, noise


def table(name):
    return pd.read_csv(public_data("regression") / f"{name}.csv")


def plane(m, x):
    return m.a + sum(m.component(name) * value for name, value in zip("bcd", x, strict=False))


def assert_somewhat_larger(fit, errors, most=1.35):
    """Those of maximum likelihood are too small with few data."""
    factors = fit.stderr().to_numpy()[-len(errors) :] / errors
    assert (factors > 0.995).all() and (factors < most).all(), factors


@doubtful_data
def test_puromycin_is_least_squares_in_logarithms():
    fit = pyestim.fit(puromycin(), noise=noise.LogNormal())
    assert (*fit.theta, fit.log_likelihood) == approx((203.5829, 0.05285176, -49.85856), rel=1e-6)
    assert (*fit.stderr(), *fit.sigma, fit.dof) == approx(
        (12.531, 0.0084089, 0.129496, 10), rel=1e-4
    )

    def in_logs(m, c):
        return pyo.log(m.Vm * c / (m.K + c))

    plain = pyestim.fit(Curve(in_logs, {"Vm": 200, "K": 0.1}, SUBSTRATE, np.log(VELOCITY)))
    for method in ("asymptotic", "profile"):
        ours, theirs = (run.intervals(method)[["lower", "upper"]] for run in (fit, plain))
        assert ours.to_numpy() == approx(theirs.to_numpy(), rel=1e-5)
    ours, theirs = (run.likelihood_ratio({"Vm": 220, "K": 0.05}) for run in (fit, plain))
    assert (ours.statistic, ours.p_value) == approx((theirs.statistic, theirs.p_value), rel=1e-4)
    ends = ["prediction_lower", "prediction_upper"]
    ours, theirs = (run.predict("y")[ends].to_numpy() for run in (fit, plain))
    assert ours == approx(np.exp(theirs), rel=1e-4)


def test_lake_huron():
    data = table("lake_huron")
    lake = Curve(line, {"a": 0, "b": 500}, data["year"] - 1920, data["level"])
    fit = pyestim.fit(lake, noise=noise.Serial())
    assert (*fit.theta, fit.log_likelihood) == approx((-0.0203845, 579.1556, -105.22507), rel=1e-5)
    tau = fit.noise_parameters["estimate"]["tau[y[*]]"]
    assert (fit.sigma, np.exp(-1 / tau)) == approx((1.13391, 0.783475), rel=1e-5)
    assert_somewhat_larger(fit, [0.01055, 0.323])
    assert fit.diagnostics == ()


def test_stack_loss():
    data = table("stackloss").to_numpy()
    fit = pyestim.fit(
        Curve(plane, dict.fromkeys("abcd", 1), data[:, :3], data[:, 3]), noise=noise.Robust()
    )
    expected = (-40.0681, 0.857091, 0.745269, -0.115125, 2.02453, -51.42334)
    assert (*fit.theta, fit.sigma, fit.log_likelihood) == approx(expected, rel=1e-5)
    assert_somewhat_larger(fit, [0.116, 0.292, 0.099])
    rows = fit.residuals
    assert list(rows["weight"]) == approx(list(5 / (4 + rows["standardized"] ** 2)))
    assert set(rows["weight"].nsmallest(3).index) == {2, 3, 20}


def test_tobin():
    data = table("tobin")
    spending = [value or Below(0) for value in data["durable"]]
    fit = pyestim.fit(Curve(plane, dict.fromkeys("abc", 1), data[["age", "quant"]], spending))
    expected = (15.14487, -0.129059, -0.0455417, 5.57254, -28.94013)
    assert (*fit.theta, fit.sigma, fit.log_likelihood) == approx(expected, rel=1e-5)
    assert_somewhat_larger(fit, [16.08, 0.219, 0.0583])


def test_rails():
    rails = table("rail").groupby("Rail")["travel"]
    runs = [Curve(lambda m, _: m.mean, {"mean": 50}, [0] * 3, run.to_numpy()) for _, run in rails]
    fit = pyestim.fit(runs, random=["mean"])
    found = (*fit.theta, *fit.between_runs, fit.sigma, fit.log_likelihood, *fit.stderr())
    assert found == approx((66.5, 22.6243, 4.02078, -64.28002, 10.171), rel=1e-5)
    exact = stats.t.interval(0.95, 5, 66.5, rails.mean().sem())
    for method in ("asymptotic", "profile"):
        assert list(fit.intervals(method).iloc[0][["lower", "upper"]]) == approx(exact, rel=1e-5)
    share = 22.6243**2 / (22.6243**2 + 4.02078**2 / 3)
    assert list(fit.run_parameters["mean"]) == approx(list(66.5 + share * (rails.mean() - 66.5)))


def test_orange_trees():
    def girth(m, age):
        return m.A / (1 + pyo.exp((m.m - age) / m.s))

    trees = [
        Curve(girth, {"A": 150, "m": 500, "s": 300}, run["age"], run["circumference"].to_numpy())
        for _, run in table("orange").groupby("Tree")
    ]
    fit = pyestim.fit(trees, random="A")
    expected = (192.0532, 727.906, 348.073, 31.6463, 7.84301, -131.57189)
    assert (*fit.theta, *fit.between_runs, fit.sigma, fit.log_likelihood) == approx(
        expected, rel=2e-6
    )
    assert_somewhat_larger(fit, [15.66, 35.2, 27.1])


# Simulated, after Box and Draper (1965).
SAMPLES = pd.DataFrame(
    {
        "A": [0.959, 0.914, 0.855, 0.785, 0.628, 0.617, 0.480, 0.423, 0.166, 0.205, 0.034, 0.054],
        "B": [0.025, 0.061, 0.152, 0.197, 0.130, 0.249, 0.184, 0.298, 0.147, 0.050, 0.000, 0.047],
        "C": [0.028, 0.000, 0.068, 0.096, 0.090, 0.118, 0.374, 0.358, 0.651, 0.684, 0.899, 0.991],
    },
    index=np.repeat([0.5, 1, 2, 4, 8, 16], 2),
)


def three_species(samples):
    m, times = pyo.ConcreteModel(), samples.index.unique()
    m.k1, m.k2 = pyo.Var(initialize=0.3), pyo.Var(initialize=0.6)
    m.A = pyo.Expression(times, rule=lambda m, t: pyo.exp(-m.k1 * t))
    m.B = pyo.Expression(
        times, rule=lambda m, t: m.k1 / (m.k2 - m.k1) * (m.A[t] - pyo.exp(-m.k2 * t))
    )
    m.C = pyo.Expression(times, rule=lambda m, t: 1 - m.A[t] - m.B[t])
    pyestim.label_unknowns(m, [m.k1, m.k2])
    for name, values in samples.items():
        pyestim.label_outputs(m, m.component(name), values)
    return pyestim.Experiment(m)


def test_box_and_draper():
    fit = pyestim.fit(three_species(SAMPLES), noise=noise.Multiresponse())
    assert (*fit.theta, fit.log_likelihood) == approx((0.2075685, 0.495444, 72.70861), rel=1e-6)
    assert_somewhat_larger(fit, [0.00695, 0.0402])


def test_a_missing_replicate_leaves_the_others_paired():
    gaps = SAMPLES.copy()
    gaps.iloc[0, 0] = gaps.iloc[5, 1] = np.nan
    apart = [three_species(gaps.iloc[k::2]) for k in (0, 1)]
    one, two = (
        pyestim.fit(run, noise=noise.Multiresponse()) for run in (three_species(gaps), apart)
    )
    assert (*one.theta, one.log_likelihood) == approx((*two.theta, two.log_likelihood))


@pytest.mark.parametrize("digits", [None, 2])
def test_an_output_from_a_mass_balance_is_refused(digits):
    computed = SAMPLES.assign(C=1 - SAMPLES["A"] - SAMPLES["B"])
    computed = computed.round(digits) if digits else computed
    with pytest.raises(pyestim.DataError, match=r"A\[\*\], B\[\*\], C\[\*\] depend.*mass balance"):
        pyestim.fit(three_species(computed), noise=noise.Multiresponse())
