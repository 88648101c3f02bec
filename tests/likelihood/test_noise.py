"""Noise models and priors, against closed forms and the noise that made the data."""

import numpy as np
import pandas as pd
import pytest
from cases import (
    DEMAND,
    Curve,
    Series,
    doubtful_data,
    line,
    oxygen,
    puromycin,
    series_data,
    series_exact,
)
from pytest import approx
from scipy import linalg, stats

import pyestim
from pyestim import ArgumentError, Prior, noise

X = np.arange(7.0)
Y = 2 * X + 1 + np.random.default_rng(0).normal(0, 0.5, 7)
DESIGN = np.c_[X, np.ones(7)]
SERIAL = 0.25 * 0.6 ** np.abs(X[:, None] - X) * np.outer(1 + X / 9, 1 + X / 9)
METHODS = ["gauss_newton", "reduced_hessian", "finite_difference"]


def straight(y=Y, **more):
    return Curve(line, {"a": 1, "b": 0}, X, y, **more)


def generalised_least_squares(design, y, covariance):
    inverse = np.linalg.inv(design.T @ np.linalg.solve(covariance, design))
    theta = inverse @ design.T @ np.linalg.solve(covariance, y)
    residual = y - design @ theta
    return theta, inverse, residual @ np.linalg.solve(covariance, residual)


@pytest.mark.parametrize("relative", [False, True])
def test_correlated_is_generalised_least_squares(relative):
    second = Y[::-1] * -1 + 14
    second[2] = np.nan
    matrices = {"two": 2 * SERIAL, "one": SERIAL}
    experiments = [straight(name="one"), straight(second, name="two")]
    fit = pyestim.fit(experiments, noise=noise.Correlated(matrices, relative))

    kept = np.arange(14) != 9
    full = linalg.block_diag(SERIAL, 2 * SERIAL)[np.ix_(kept, kept)]
    design, y = np.vstack([DESIGN] * 2)[kept], np.r_[Y, second][kept]
    theta, covariance, sse = generalised_least_squares(design, y, full)
    scale = sse / 11 if relative else 1
    assert (*fit.theta, fit.sse, fit.sigma**2) == approx((*theta, sse, scale))
    for method in METHODS:
        assert fit.covariance(method).to_numpy() == approx(scale * covariance)
    likeliest = full * (sse / 13 if relative else 1)
    assert fit.log_likelihood == approx(
        stats.multivariate_normal.logpdf(y, design @ theta, likeliest)
    )
    assert "(1 missing, dropped)" in str(fit)


@doubtful_data
def test_correlated_noise_also_reaches_ipopt():
    fit = pyestim.fit([straight(edit=lambda m: m.y[0].setlb(3))], noise=noise.Correlated(SERIAL))
    slope, covariance, _ = generalised_least_squares(DESIGN[:, :1], Y - 3, SERIAL)
    assert (*fit.theta, fit.stderr()["a"]) == approx((slope[0], 3, np.sqrt(covariance[0, 0])))


@pytest.mark.parametrize(
    ("matrix", "pattern"),
    [
        (np.eye(5), "Experiment 'run'.*wrong size"),
        (np.ones(7), "wrong size"),
        (np.tril(SERIAL), "not symmetric"),
        (np.ones((7, 7)), "not positive definite"),
        (-np.eye(7), "not positive definite"),
        ([SERIAL, SERIAL], "2 covariance matrices for 1"),
        ({"rum": SERIAL}, "Did you mean 'run'"),
    ],
)
def test_a_bad_covariance_matrix(matrix, pattern):
    with pytest.raises(ArgumentError, match=pattern):
        pyestim.fit([straight(name="run")], noise=noise.Correlated(matrix))


def test_per_output_recovers_each_sigma():
    times = np.linspace(0.05, 9.95, 400)
    data = {
        "A": series_data(1, times, noise=0.002)["A"],
        "B": series_data(2, times, noise=0.05)["B"],
    }
    fit = pyestim.fit([Series(data)], noise=noise.PerOutput())
    drawn = np.std(np.array([data["A"], data["B"]]) - series_exact(times, 0.6, 0.25), axis=1)
    assert list(fit.sigma[["C[*,A]", "C[*,B]"]]) == approx(drawn, rel=0.01)
    squares = fit.residuals.groupby("output")["residual"].apply(lambda r: (r**2).sum())
    assert list(fit.sigma**2) == approx(list(squares / 400 * 800 / fit.dof), rel=1e-5)
    assert fit.diagnostics == ()


def test_per_output_says_when_an_output_has_too_few_measurements():
    data = series_data()
    fit = pyestim.fit([Series({"A": data["A"], "B": data["B"][3:4]})], noise=noise.PerOutput())
    assert any(d.kind == "few_measurements" and "C[*,B]" in d.message for d in fit.diagnostics)


@pytest.mark.parametrize("given", [True, False])
@pytest.mark.parametrize("exponent", [0.5, 1.0])
def test_power_recovers_its_scale_and_exponent(exponent, given):
    c = np.r_[0, np.geomspace(1e-4, 1, 800)]  # The model is exactly zero at the first point.
    true = 210 * c / (0.06 + c)
    v = true + 0.05 * true**exponent * np.random.default_rng(3).standard_normal(len(c))
    fit = pyestim.fit([puromycin(c, v)], noise=noise.Power(exponent if given else None))
    assert fit.sigma["exponent"] == approx(exponent, abs=0.04)
    assert fit.sigma["scale"] == approx(0.05, rel=0.12)
    assert (abs(fit.theta - [210, 0.06]) < 3 * fit.stderr()).all()


@pytest.mark.parametrize(
    "model",
    [
        *(noise.Constant(), noise.Known(), noise.Relative(), noise.PerOutput(), noise.Power(0.5)),
        noise.Correlated(SERIAL),
    ],
    ids=lambda model: type(model).__name__,
)
@pytest.mark.parametrize("prior", [None, Prior({"a": 2.1}, 0.01)], ids=["no prior", "prior"])
def test_on_a_linear_model_every_method_agrees(model, prior):
    fit = pyestim.fit([straight(sigma=0.3 + X / 10)], noise=model, prior=prior, log_scale=["a"])
    ends = fit.intervals()[["lower", "upper"]]
    for method in ("profile", "geometric"):
        assert fit.intervals(method)[["lower", "upper"]].to_numpy() == approx(ends.to_numpy())
    for method in METHODS:
        assert list(fit.stderr(method)) == approx(list(fit.stderr()))
    assert fit.likelihood_ratio({"b": ends["upper"]["b"]}).p_value == approx(0.05)
    scatter = np.sqrt(np.diag(fit.bootstrap(2000, "parametric", seed=0).covariance()))
    assert scatter == approx(list(fit.stderr()), rel=0.05)


@pytest.mark.parametrize("linearize", [False, True])
def test_a_prior_on_a_linear_model(linearize):
    spread = pd.DataFrame([[0.5, 0.05], [0.05, 0.04]], ["b", "a"], ["b", "a"])
    prior = Prior({"a": 1.5, "b": 2}, spread)
    fit = pyestim.fit([straight(sigma=0.5)], prior=prior, linearize=linearize)
    stacked = linalg.block_diag(0.25 * np.eye(7), [[0.04, 0.05], [0.05, 0.5]])
    theta, covariance, _ = generalised_least_squares(
        np.r_[DESIGN, np.eye(2)], np.r_[Y, 1.5, 2], stacked
    )
    assert (*fit.theta, fit.sse) == approx((*theta, np.sum((Y - DESIGN @ theta) ** 2) / 0.25))
    assert fit.covariance().to_numpy() == approx(covariance)


def test_a_prior_is_weighed_against_the_estimated_sigma():
    prior = Prior({"k": 0.8}, {"k": 0.01})
    fit = pyestim.fit([oxygen()], prior=prior)
    known = pyestim.fit([oxygen(np.sqrt(fit.sse / fit.dof))], prior=prior)
    assert (*fit.theta, *fit.stderr()) == approx((*known.theta, *known.stderr()))


def test_sequential_campaigns_equal_one_joint_fit():
    first, second = straight(sigma=0.5), straight(Y + np.cos(X) / 2, sigma=0.4)
    later, joint = pyestim.fit([second], prior=pyestim.fit([first])), pyestim.fit([first, second])
    assert list(later.theta) == approx(list(joint.theta))
    assert later.covariance().to_numpy() == approx(joint.covariance().to_numpy())


def test_a_prior_makes_a_product_well_posed():
    experiment = Curve(lambda m, x: m.a * m.b * x, {"a": 1, "b": 1}, X, Y, sigma=0.8)
    fit = pyestim.fit([experiment], prior=Prior({"b": 4}, [[0.25]]))
    assert (fit.theta["b"], fit.stderr()["b"]) == approx((4, 0.5))
    assert np.isfinite(fit.stderr()["a"])
    assert fit.diagnostics == ()


def test_a_prior_that_the_data_contradict_is_pointed_out():
    fit = pyestim.fit([straight(sigma=0.5)], prior=Prior({"a": 4}, 0.04))
    assert any(d.kind == "prior_conflict" and d.parameters == ("a",) for d in fit.diagnostics)


@pytest.mark.parametrize(
    ("mean", "covariance", "pattern"),
    [
        ([1, 2], np.eye(2), "by parameter name"),
        ({"a": 1}, np.eye(2), "wrong size"),
        ({"a": 1}, {"b": 1}, "no entry for a"),
        ({"a": 1}, -1, "positive definite"),
        ({"aa": 1}, 1, "Did you mean 'a'"),
    ],
)
def test_a_bad_prior(mean, covariance, pattern):
    with pytest.raises(ArgumentError, match=pattern):
        pyestim.fit([straight()], prior=Prior(mean, covariance))


def test_a_linearised_fit_predicts_with_its_own_model():
    fit = pyestim.fit([oxygen()], linearize=True)
    assert list(fit.predict()["predicted"]) == approx(list(fit.residuals["predicted"]))
    assert fit.models()[0].k.value == fit.theta["k"]


def test_local_parameters_have_one_joint_covariance():
    rng, count = np.random.default_rng(4), 200
    offsets, curvatures = rng.normal(0, 1, (2, count))
    y = 2 * X + offsets[:, None] + curvatures[:, None] * np.sin(X) + rng.normal(0, 0.1, (count, 7))
    start = {"a": 1, "b": 0, "c": 0}
    fit = pyestim.fit(
        Curve(lambda m, x: line(m, x) + m.c * np.sin(x), start, X, row, name=f"r{i}", local="bc")
        for i, row in enumerate(y)
    )
    design = np.c_[np.tile(X, count), np.kron(np.eye(count), np.c_[X**0, np.sin(X)])]
    theta, covariance, sse = generalised_least_squares(design, y.ravel(), np.eye(7 * count))
    assert list(fit.theta.index[:4]) == ["a", "r0:b", "r0:c", "r1:b"]
    assert list(fit.theta) == approx(theta)
    for method in METHODS:
        assert np.allclose(
            fit.covariance(method), covariance * sse / fit.dof, rtol=1e-5, atol=1e-12
        )


@doubtful_data
def test_a_local_name_covers_every_experiment():
    runs = [Series(series_data(i, a0=1 + i), f"run{i}", local=True) for i in range(3)]
    fit = pyestim.fit(runs, bounds={"a0": (0.5, 2.5)}, fixed={"run0:a0": 1})
    assert list(fit.theta[2:]) == approx([1, 2, 2.5], rel=0.1)
    assert list(fit.intervals("profile", names="a0")["status"]) == [
        "fixed",
        "doubtful",  # The bound on the last keeps the model from its data.
        "upper at bound; doubtful",
    ]


def test_compare():
    fits = {"line": pyestim.fit([straight()]), "origin": pyestim.fit([straight()], fixed={"b": 0})}
    table = pyestim.compare(fits)
    count = np.array([3, 2])
    aic = 7 * np.log(2 * np.pi * np.array([f.sse for f in fits.values()]) / 7) + 7 + 2 * count
    assert list(table["aic"]) == approx(aic)
    assert list(table["aicc"]) == approx(aic + 2 * count * (count + 1) / (6 - count))
    assert list(table["weight"]) == approx(np.exp(-aic / 2) / np.exp(-aic / 2).sum())
    for other in (oxygen(), straight(Y + 1e-6)):
        with pytest.raises(ArgumentError, match="different data"):
            pyestim.compare({**fits, "other": pyestim.fit([other])})


@doubtful_data
def test_goodness_of_fit_finds_a_wrong_model_and_passes_the_right_one():
    times = np.linspace(0.1, 9.9, 60)
    data = series_data(5, times)
    right = pyestim.fit([Series(data)])
    assert right.goodness_of_fit().adequate
    assert right.goodness_of_fit().normality.p_value == approx(
        stats.shapiro(right.residuals["residual"]).pvalue
    )
    curve = Curve(line, {"a": 1, "b": 0}, times, series_exact(times, 0.6, 0.25)[0])
    wrong = pyestim.fit([curve]).goodness_of_fit()
    above = (pyestim.fit([curve]).residuals["residual"] > 0).sum()
    mean = 2 * above * (60 - above) / 60 + 1
    assert wrong.runs.statistic == approx((3 - mean) / np.sqrt((mean - 1) * (mean - 2) / 59))
    assert wrong.adequate is False
    assert pyestim.fit([oxygen(DEMAND / 10)]).goodness_of_fit().lack_of_fit is None


def test_replicates_are_found_across_experiments():
    whole = puromycin()
    fit = pyestim.fit(puromycin([c], [v]) for c, v in zip(whole.x, whole.y, strict=True))
    assert fit.goodness_of_fit().lack_of_fit.statistic == approx(1.070858)


@pytest.mark.parametrize("exponent", [1, None])
def test_blanks_do_not_swamp_power_noise(exponent):
    x, draws = np.repeat([0, 1, 2, 5, 10, 20], 4), np.random.default_rng(0).standard_normal((2, 24))
    y = 2 * x * (1 + 0.05 * draws[0]) + 0.02 * draws[1]
    fits = [
        pyestim.fit(
            Curve(lambda m, x: m.a * x, {"a": 1}, x[k:], y[k:]), noise=noise.Power(exponent)
        )
        for k in (0, 4)
    ]
    assert [d.kind for d in fits[0].diagnostics] == ["few_measurements"] * (exponent is None)
    assert fits[0].stderr()["a"] == approx(fits[1].stderr()["a"], rel=0.05)
