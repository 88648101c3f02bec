"""A noise model that is not Gaussian is one class, and every solver and analysis takes it."""

import math
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
import pytest
from cases import DAYS, Curve, doubtful_data, saturation
from pytest import approx
from scipy import optimize, stats

import pyestim
from pyestim.likelihood.noise_model import NoiseModel
from pyestim.likelihood.terms import ErrorTerm, Loss, LossValues
from pyestim.likelihood.weights import Weights

TIMES = np.tile(DAYS, 3)
VALUES = 19 * (1 - np.exp(-0.5 * TIMES)) + np.random.default_rng(0).logistic(0, 0.5, 18)
VALUES[4] += 9


@dataclass(frozen=True)
class Logistic(NoiseModel, Loss):
    scale: float
    normaliser = 2 * math.log(4)
    _scale_known = True

    def _term(self, data, predicted):
        return ErrorTerm(Weights(np.full(len(data), self.scale)), loss=self)

    def __call__(self, white, measured, rows):
        slope, value = np.tanh(white / 2), 4 * (np.logaddexp(white / 2, -white / 2) - np.log(2))
        return LossValues(value, slope, (1 - slope**2) / 2, np.full(white.shape, 1 / 3))

    def draw(self, random, shape):
        return random.logistic(size=shape)


def deviance(theta):
    return -2 * stats.logistic.logpdf(VALUES, theta[0] * (1 - np.exp(-theta[1] * TIMES)), 0.5).sum()


def fitted(edit=None):
    curve = Curve(saturation, {"a": 5, "k": 2}, TIMES, VALUES, edit=edit)
    return pyestim.fit(curve, noise=Logistic(0.5))


@pytest.fixture(scope="module")
def best():
    return optimize.minimize(deviance, [19, 0.5], method="Nelder-Mead", tol=1e-12)


@doubtful_data
def test_the_estimates_and_their_errors(best):
    fit = fitted()
    assert (*fit.theta, fit.log_likelihood) == approx((*best.x, -best.fun / 2), rel=1e-6)
    jacobian = fit.jacobian.to_numpy()
    fisher = jacobian.T @ jacobian / (3 * 0.5**2)
    assert fit.covariance().to_numpy() == approx(np.linalg.inv(fisher))
    steps = 1e-4 * np.diag(best.x)

    def second(one, other):
        corners = [i * j * deviance(best.x + i * one + j * other) for i in (-1, 1) for j in (-1, 1)]
        return sum(corners) / (4 * one.sum() * other.sum())

    hessian = [[second(one, other) for one in steps] for other in steps]
    assert fit.covariance("reduced_hessian").to_numpy() == approx(2 * np.linalg.inv(hessian), 1e-4)


@doubtful_data
def test_profiles_and_resamples(best):
    fit = fitted()
    for end in fit.intervals("profile").loc["k", ["lower", "upper"]]:
        lowest = optimize.minimize_scalar(lambda a, k=end: deviance([a, k]), (15, 25)).fun
        assert lowest - best.fun == approx(stats.chi2.ppf(0.95, 1), rel=1e-5)
    scatter = fit.bootstrap(1000, "parametric", seed=0).theta.std()
    assert list(scatter) == approx(list(fit.stderr()), rel=0.1)


@doubtful_data
def test_ipopt_minimises_the_same_loss():
    fit = fitted(lambda m: m.add_component("cap", pyo.Constraint(expr=m.a * m.k <= 8)))
    k = optimize.minimize_scalar(lambda k: deviance([8 / k, k]), (0.3, 0.5), tol=1e-12).x
    assert list(fit.theta) == approx([8 / k, k], rel=1e-6)


@doubtful_data
def test_it_is_saved_and_loaded(tmp_path):
    fit = fitted()
    fit.save(tmp_path / "fit.json")
    curve = Curve(saturation, {"a": 5, "k": 2}, TIMES, VALUES)
    assert str(pyestim.load(tmp_path / "fit.json", curve)) == str(fit)
