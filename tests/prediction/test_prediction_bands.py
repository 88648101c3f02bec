"""Profile and bootstrap bands of predictions, and the status of the linear one."""

import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from cases import DAYS, DEMAND, Curve, line, oxygen
from design_cases import Batch, exact
from numpy.testing import assert_allclose
from pytest import approx
from scipy import optimize, stats

import pyestim
from pyestim import noise
from pyestim.prediction import profile as prediction_profile
from pyestim.prediction import subjects

ENDS = ["lower", "upper"]
TIMES = np.array([0.5, 1, 2, 3, 5, 8])
DATA = exact(TIMES) + np.random.default_rng(0).normal(0, 0.03, (2, 6))


def half_life(m):
    return math.log(2) / m.k


def test_a_half_life_has_the_interval_of_its_rate_constant():
    fit = pyestim.fit([oxygen()])
    assert fit.predict(half_life)["status"].item() == "nonlinear"
    band = fit.predict(half_life, method="profile").iloc[0]
    assert list(band[ENDS]) == approx([math.log(2) / 1.808170, math.log(2) / 0.131398], rel=2e-5)
    assert band["status"] == "found"


def test_open_sides_and_bounds():
    band = (
        pyestim.fit([oxygen()], bounds={"k": (0, 3)})
        .predict(half_life, level=0.99, method="profile")
        .iloc[0]
    )
    assert list(band[ENDS]) == approx([math.log(2) / 3, math.inf])
    assert band["status"] == "lower at bound; upper open"


def test_a_linear_model_has_one_band_by_every_method():
    x = np.arange(12.0)
    fit = pyestim.fit(
        [Curve(line, {"a": 1, "b": 1}, x, 2 * x + np.random.default_rng(0).normal(size=12))]
    )
    linear, profile, columns = (
        fit.predict(),
        fit.predict(method="profile"),
        [*ENDS, "prediction_lower"],
    )
    assert_allclose(profile[columns], linear[columns], rtol=1e-6, atol=1e-6)
    assert set(linear["status"]) == {"ok"}
    refits = pickle.loads(pickle.dumps(fit.bootstrap(3000, "parametric", 0))).predict()
    assert (np.abs(refits[columns] - linear[columns]).max(axis=1) < 0.25 * linear["stderr"]).all()


@pytest.mark.parametrize("model", [noise.Constant(), noise.LogNormal(), noise.Robust()])
def test_any_noise_model(model):
    fit = pyestim.fit([oxygen()], noise=model, bounds={"k": (0.01, 5)})
    k = fit.intervals("profile", 0.8).loc["k", ENDS].to_numpy(float)
    band = fit.predict(half_life, level=0.8, method="profile").iloc[0]
    assert list(band[ENDS]) == approx(math.log(2) / k[::-1], rel=1e-4)


@pytest.mark.parametrize("peak", [0.6, 1.0], ids=["estimate on the kink", "kink in the band"])
def test_a_laplace_prior(peak):
    prior = stats.laplace(peak, 0.02 if peak == 0.6 else 0.3)
    fit = pyestim.fit([oxygen(2)], prior=pyestim.Prior({"k": prior}))
    band = fit.predict(lambda m: m.a * (1 - pyo.exp(-m.k * 0.5)), method="profile").iloc[0]

    def profile(early):  # The demand after half a day stands in for a.
        def deviance(k):
            misfit = (DEMAND - early * np.expm1(-k * DAYS) / np.expm1(-k * 0.5)) / 2
            return misfit @ misfit - 2 * prior.logpdf(k)

        settings = {"bounds": (0.05, 3), "options": {"xatol": 1e-10}}
        return min(optimize.minimize_scalar(deviance, **settings).fun, deviance(peak))

    best = optimize.minimize_scalar(profile, bounds=(3, 8), options={"xatol": 1e-8})
    limit = best.fun + stats.chi2.ppf(0.95, 1)
    ends = [optimize.brentq(lambda g: profile(g) - limit, best.x, far) for far in (1, 12)]
    assert list(band[ENDS]) == approx(ends, rel=1e-4) and band["status"] == "found"


def test_a_trajectory_in_a_new_experiment():
    fit = pyestim.fit(Batch(TIMES, DATA, outputs="AB"), noise=noise.Constant())
    band = fit.predict("B", Batch([], charge=2), at=[0, 1, 4, 10], method="profile")
    limit = fit.sse * (1 + stats.f.ppf(0.95, 1, 10) / 10)

    def edge(angle):
        way = np.array([np.cos(angle), np.sin(angle)]) * fit.stderr().to_numpy()
        centre = fit.theta.to_numpy()
        rise = optimize.brentq(
            lambda r: ((exact(TIMES, *centre + r * way) - DATA) ** 2).sum() - limit, 0, 5
        )
        return exact([1, 4, 10], *centre + rise * way, 2)[1]

    outline = np.array([edge(angle) for angle in np.linspace(0, 2 * np.pi, 720)])
    assert_allclose(band.loc[1:, ENDS], np.transpose([outline.min(0), outline.max(0)]), rtol=1e-4)
    assert list(band.loc[0, ENDS]) == [0, 0] and set(band["status"]) == {"found"}


def test_a_random_parameter_widens_the_profile_of_a_new_run():
    rates = 0.7 * np.exp(0.1 * np.random.default_rng(1).standard_normal(8))
    runs = [
        Batch(
            TIMES,
            exact(TIMES, k) + np.random.default_rng(e).normal(0, 0.003, (2, 6)),
            outputs="AB",
            sigma=0.003,
        )
        for e, k in enumerate(rates)
    ]
    fit = pyestim.fit(runs, random=["k1"], log_scale=["k1"])
    for experiment in (0, Batch([])):
        linear, profile = (
            fit.predict("B", experiment, at=[2], method=m).iloc[0]
            for m in ("asymptotic", "profile")
        )
        assert list(profile[ENDS]) == approx(list(linear[ENDS]), abs=0.3 * linear["stderr"])


def test_a_broken_constraint_is_named():
    def cap(m):
        m.cap = pyo.Constraint(m.t, rule=lambda m, t: m.B[t] <= 1)

    fit = pyestim.fit(Batch(TIMES, DATA, outputs="AB", sigma=0.03, edit=cap))
    assert fit.predict("B", Batch([], edit=cap), at=[2])["status"].item() == "ok"
    with pytest.warns(pyestim.PyestimWarning, match=r"breaks the constraint.*'new', by 0\.19"):
        assert (
            fit.predict("B", Batch([], charge=2, edit=cap), at=[2])["status"].item()
            == "breaks a constraint"
        )


def test_a_repeated_prediction_is_not_compiled_again_unless_its_model_has_changed(monkeypatch):
    fit, plant = pyestim.fit(Batch(TIMES, DATA, outputs="AB", sigma=0.03)), Batch([])
    first = [fit.predict("B", each, at=[2])["predicted"].item() for each in (plant, 0)]
    with monkeypatch.context() as patch:
        patch.delattr(subjects, "build_campaign")
        patch.delattr(subjects, "on_usable_mesh")
        assert [
            fit.predict("B", each, 0.9, at=[2])["predicted"].item() for each in (Batch([]), 0)
        ] == first
    plant.charge = 2
    assert fit.predict("B", plant, at=[2])["predicted"].item() == approx(2 * first[0])


def test_an_expression_that_no_equation_uses_is_read_anew():
    fit, price = pyestim.fit([oxygen()]), [1.0]

    def priced(m):
        m.worth = pyo.Expression(expr=price[0] * m.a)

    plant = Curve(lambda m, t: m.a * m.k * t, {"a": 1, "k": 1}, DAYS, DEMAND, edit=priced)
    for price[0] in (1.0, 3.0):
        assert fit.predict("worth", plant)["predicted"].item() == approx(price[0] * fit.theta["a"])


def test_the_spread_between_runs_is_carried_through_the_model():
    def decay(y):
        return Curve(lambda m, t: m.a * pyo.exp(-m.k * t), {"a": 4, "k": 0.5}, TIMES, y)

    draws = np.random.default_rng(0)
    rates = 0.3 * np.exp(draws.normal(0, 0.3, 60))
    runs = [decay(5 * np.exp(-k * TIMES) + draws.normal(0, 0.02, 6)) for k in rates]
    fit, new = pyestim.fit(runs, random=["k"], log_scale=["k"]), decay(np.zeros(6))
    logs = np.log(rates)  # The runs give their own k almost exactly.
    half = stats.t.ppf(0.975, 59) * logs.std(ddof=1) * math.sqrt(1 + 1 / 60)
    expected = 5 * np.exp(-8 * np.exp(logs.mean() + np.array([half, -half])))
    assert fit.predict("y[5]", new)["status"].item() == "nonlinear"
    assert list(fit.predict("y[5]", new, method="profile").iloc[0][ENDS]) == approx(expected, 0.03)


def test_a_quantity_that_turns_has_the_further_of_its_two_ends():
    fit = pyestim.fit([oxygen()])  # k is 0.531, and its interval runs from 0.131 to 1.808.
    band = fit.predict(lambda m: (m.k - 0.55) ** 2, method="profile").iloc[0]
    assert band["upper"] == approx((1.808170 - 0.55) ** 2, rel=1e-4)


@pytest.fixture
def other_branches_fail(monkeypatch):
    pulled = prediction_profile.pulled

    def failing(estimate, quantity, asked, effort):
        if any(side.start for side, _ in asked):
            return [None] * len(asked)
        return pulled(estimate, quantity, asked, effort)

    monkeypatch.setattr(prediction_profile, "pulled", failing)


def test_an_end_is_given_up_if_the_other_branch_cannot_be_followed(other_branches_fail):
    fit = pyestim.fit([oxygen()])
    with pytest.warns(pyestim.PyestimWarning, match="lacks an end"):
        band = fit.predict(lambda m: (m.k - 0.55) ** 2, method="profile").iloc[0]
    assert math.isnan(band["upper"]) and "upper failed" in band["status"]
    assert band["lower"] == approx(0, abs=1e-6)


def test_no_branch_is_looked_for_beyond_a_pole(other_branches_fail):
    # The linear interval of k reaches below zero, and its profile interval does not.
    band = pyestim.fit([oxygen()]).predict(half_life, method="profile").iloc[0]
    assert band["lower"] == approx(math.log(2) / 1.808170, rel=2e-5) and band["status"] == "found"


@pytest.mark.parametrize("seed", [923, 948])
def test_an_end_just_below_where_the_profile_levels_off(seed):
    y = 19.143 * (1 - np.exp(-0.5311 * DAYS)) + np.random.default_rng(seed).normal(0, 2.549, 6)
    run = Curve(lambda m, t: m.a * (1 - pyo.exp(-m.k * t)), {"a": 15, "k": 0.5}, DAYS, y)
    fit = pyestim.fit(run, bounds={"k": (0, None)})
    fastest = fit.intervals("profile").loc["k", "upper"]
    band = fit.predict(half_life, method="profile").iloc[0]
    assert band["lower"] == approx(math.log(2) / fastest, rel=1e-3)
