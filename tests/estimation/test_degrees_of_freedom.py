"""Which degrees of freedom an interval or a test has, against closed forms."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import DAYS, DEMAND, Curve, line, oxygen, saturation
from pytest import approx
from scipy import stats

import pyestim
from pyestim import noise


def with_output(formula, values):
    def edit(m):
        m.z = pyo.Expression(range(len(values)), rule=formula)
        pyestim.label_outputs(m, m.z, pd.Series(values))

    return edit


def test_an_output_that_shares_no_parameter_has_its_own_regression():
    long = np.arange(200) + np.random.default_rng(1).normal(size=200)
    edit = with_output(lambda m, i: m.c * i, long)
    run = Curve(line, {"a": 1, "b": 1, "c": 1}, DAYS, DEMAND, edit=edit)
    fit, alone = pyestim.fit([run], noise=noise.PerOutput()), stats.linregress(DAYS, DEMAND)
    margin = stats.t.ppf(0.975, 4) * alone.stderr
    assert (fit.stderr()["a"], fit.margin_of_error()["a"]) == approx(
        (alone.stderr, margin), rel=1e-5
    )
    for method in ("profile", "geometric"):
        assert fit.intervals(method, names="a")["upper"].item() == approx(
            alone.slope + margin, 1e-5
        )
    assert fit.likelihood_ratio({"a": 0}).p_value == approx(alone.pvalue, rel=1e-4)
    band = fit.predict(lambda m: m.a).iloc[0]
    assert band["upper"] == approx(alone.slope + margin, rel=1e-5)


def test_a_difference_of_two_means_has_welchs_interval():
    random = np.random.default_rng(0)
    first, second = random.normal(0, 3, 6), random.normal(1, 1, 15)
    edit = with_output(lambda m, i: m.mean + m.gap, second)
    run = Curve(lambda m, x: m.mean, {"mean": 0, "gap": 0}, range(6), first, edit=edit)
    row = pyestim.fit([run], noise=noise.PerOutput()).intervals().loc["gap"]
    welch = stats.ttest_ind(second, first, equal_var=False).confidence_interval()
    assert (row["lower"], row["upper"]) == approx(tuple(welch), rel=1e-5)


def test_data_do_not_widen_a_prior():
    fit = pyestim.fit([oxygen()], prior=pyestim.Prior({"a": 20}, {"a": 0.1**2}))
    assert fit.margin_of_error()["a"] == approx(0.196, rel=0.005)
    assert fit.intervals("profile", names="a")["upper"].item() == approx(20.196, abs=0.005)


def test_a_likelihood_ratio_counts_the_rank_that_it_removes():
    product = pyestim.fit([Curve(lambda m, x: m.a * m.b * x, {"a": 1, "b": 2}, DAYS, DEMAND)])
    slope = pyestim.fit([Curve(lambda m, x: m.a * x, {"a": 1}, DAYS, DEMAND)])
    test = product.likelihood_ratio({"a": 1, "b": 2})
    assert (test.dof, test.p_value) == (1, approx(slope.likelihood_ratio({"a": 2}).p_value))


def test_a_negligible_penalty_is_no_measurement():
    def ridge(m):
        return sum((m.y[i] - y) ** 2 for i, y in enumerate(DEMAND)) + 1e-10 * (m.a**2 + m.k**2)

    fit = pyestim.fit([oxygen()], objective=ridge)
    assert (fit.dof, list(fit.stderr())) == (4, approx([2.4959173, 0.2030821], rel=1e-5))


def test_a_covariance_is_matched_by_its_labels():
    matrix = 9 * 0.7 ** np.abs(np.subtract.outer(DAYS, DAYS)) * np.outer(DAYS, DAYS) ** 0.5
    right = pyestim.fit([oxygen()], noise=noise.Correlated(matrix)).theta
    order = [4, 0, 2, 1, 5, 3]
    for labels in (np.arange(6), np.array([f"y[{i}]" for i in range(6)])):
        frame = pd.DataFrame(matrix, labels, labels).iloc[order, order[::-1]]
        assert list(pyestim.fit([oxygen()], noise=noise.Correlated(frame)).theta) == approx(right)
    strangers = pd.DataFrame(matrix, list("uvwxyz"), list("uvwxyz"))
    with pytest.warns(pyestim.PyestimWarning, match="read by position"):
        pyestim.fit([oxygen()], noise=noise.Correlated(strangers))


def test_the_corrected_bootstrap_of_a_line_is_its_t_interval():
    fit = pyestim.fit([Curve(line, {"a": 1, "b": 0}, DAYS, DEMAND)])
    found, exact = fit.bootstrap(8000, "parametric", seed=0).intervals(), fit.intervals()
    assert list(found["upper"] - found["lower"]) == approx(
        exact["upper"] - exact["lower"], rel=0.03
    )


def test_a_bootstrap_of_too_little_says_so():
    random = np.random.default_rng(0)
    exact = 19 * (1 - np.exp(-0.5 * DAYS))
    runs = [Curve(saturation, {"a": 15, "k": 0.5}, DAYS, random.normal(exact)) for _ in range(3)]
    table = pyestim.fit(runs).intervals("bootstrap", kind="experiment", n=100, seed=0)
    assert set(table["status"]) == {"too few runs"}
    three = pyestim.fit([Curve(line, {"a": 1, "b": 0}, DAYS[:3], DEMAND[:3])])
    assert set(three.intervals("bootstrap", n=100, seed=0)["status"]) == {"too few points"}
