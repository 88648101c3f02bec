"""Priors from scipy.stats, against a direct minimisation of the posterior."""

import numpy as np
import pytest
from cases import DAYS, DEMAND, oxygen
from numpy.testing import assert_allclose
from pytest import approx
from scipy import optimize, stats

import pyestim
from pyestim import ArgumentError, Prior, noise


def deviance(theta, priors, sigma=2.0):
    misfit = (DEMAND - theta[0] * (1 - np.exp(-theta[1] * DAYS))) / sigma
    return misfit @ misfit - 2 * sum(
        law.logpdf(theta["ak".index(name)]) for name, law in priors.items()
    )


def mode(priors, sigma=2.0):
    options = {"xatol": 1e-10, "fatol": 1e-13, "maxiter": 2000}
    return optimize.minimize(deviance, [18, 0.5], (priors, sigma), "Nelder-Mead", options=options)


class Ramp(stats.rv_continuous):
    def _pdf(self, x):
        return 2 * x

    def _cdf(self, x):
        return x * x


HISTOGRAM = stats.rv_histogram(([1, 3, 6, 3, 1], np.linspace(0.2, 1.2, 6)), density=False)
PRIORS = {
    "log-normal": {"k": stats.lognorm(0.3, scale=0.8)},
    "wide": {"k": stats.lognorm(3, scale=0.01)},
    "two": {"a": stats.gamma(40, scale=0.5), "k": stats.beta(5, 2)},
    "heavy": {"k": stats.cauchy(0.9, 0.2)},
    "cut": {"k": stats.expon(0.5, 0.05)},
    "uniform": {"k": stats.uniform(0.2, 0.3)},
    "log-uniform": {"k": stats.loguniform(0.01, 10)},
    "pole": {"k": stats.gamma(0.5)},
    "kink": {"k": stats.laplace(0.6, 0.02)},
    "own": {"k": Ramp(a=0, b=1)()},
}


@pytest.mark.parametrize("case", PRIORS)
def test_the_estimate_is_the_mode(case):
    fit = pyestim.fit([oxygen(2)], prior=Prior(PRIORS[case]))
    assert_allclose(fit.theta, mode(PRIORS[case]).x, rtol=2e-4 if case == "kink" else 1e-6)
    assert "prior_conflict" not in [finding.kind for finding in fit.diagnostics]


def test_a_normal_one_is_the_gaussian_prior():
    fit = pyestim.fit([oxygen(2)], prior=Prior({"a": stats.norm(20, 2), "k": stats.norm(0.8, 0.1)}))
    assert_allclose(fit.theta, [18.102211, 0.7269785], rtol=1e-6)
    assert_allclose(fit.stderr(), [0.9346928, 0.0886848], rtol=1e-6)


@pytest.mark.parametrize("model", [None, noise.Robust(dof=1e9)], ids=["squares", "joint"])
def test_profiles_and_bootstraps(model):
    priors = PRIORS["log-normal"]
    fit, least = pyestim.fit([oxygen(2)], noise=model, prior=Prior(priors)), mode(priors).fun
    for end in fit.intervals("profile").loc["a", ["lower", "upper"]]:
        held = optimize.minimize_scalar(
            lambda k, a=end: deviance([a, k], priors), bounds=(0.1, 3), options={"xatol": 1e-9}
        )
        assert held.fun - least == approx(3.841459, rel=1e-4)
    assert fit.bootstrap(300, "parametric", 0).theta["k"].std() == approx(
        fit.stderr()["k"], rel=0.2
    )


def test_with_unknown_noise():
    fit = pyestim.fit([oxygen()], prior=Prior(PRIORS["log-normal"]))
    assert_allclose(fit.theta, mode(PRIORS["log-normal"], fit.sigma).x, rtol=1e-6)


@pytest.mark.parametrize("case", ["two", "uniform", "own"])
def test_it_is_saved(case, tmp_path):
    prior, path = Prior(PRIORS[case]), tmp_path / "fit.json"
    fit = pyestim.fit([oxygen(2)], prior=prior)
    fit.save(path)
    pyestim.load(path).report(tmp_path / "fit.html")
    if case == "own":
        with pytest.raises(ArgumentError, match=r"prior of k.*prior="):
            pyestim.load(path, [oxygen(2)])
    again = pyestim.load(path, [oxygen(2)], prior=prior if case == "own" else None)
    ends = [law.intervals("profile")[["lower", "upper"]] for law in (again, fit)]
    assert_allclose(*ends, rtol=1e-6)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"k": stats.uniform(1, 2)}, r"k starts at 0\.5, outside.*1 to 3.*start=\{'k': 2\}"),
        ({"k": stats.lognorm(1, loc=0.5)}, "outside the support"),
        ({"k": stats.poisson(3)}, "frozen continuous"),
        ({"k": stats.lognorm}, "frozen continuous"),
        ({"k": HISTOGRAM}, "k has a histogram.*smooth distribution"),
        ({"k": HISTOGRAM(scale=2)}, "k has a histogram"),
        ({"k": 0.5}, "with a covariance"),
        ({"k": stats.lognorm(-1)}, r"lognorm\(-1.0\) is no distribution"),
        ({"q": stats.norm()}, "no parameter 'q'"),
    ],
)
def test_bad_input(given, message):
    with pytest.raises(ArgumentError, match=message):
        pyestim.fit([oxygen(2)], prior=Prior(given))


def test_a_density_that_is_infinite_at_ends_other_than_zero():
    priors = {"k": stats.beta(0.5, 0.5, 0.1, 2)}
    fit = pyestim.fit(oxygen(sigma=2.0), prior=Prior(priors))
    assert list(fit.theta) == approx(mode(priors).x, rel=1e-5)
