"""`Combined` noise whose constant part is estimated as zero. The data are simulated."""

import warnings

import numpy as np
import pyomo.environ as pyo
import pytest
from cases import Curve
from scipy import optimize, stats

import pyestim

T = np.array([*np.linspace(0.1, 2, 16), 3.8, 4.3, 5, 6])


def simulated(seed):
    true = np.exp(-T)
    return true + np.random.default_rng(seed).normal(size=len(T)) * np.hypot(0.003, 0.03 * true)


def fitted(y):
    values = [pyestim.Below(0.01) if law < 0.01 else law for law in y]
    curve = Curve(lambda m, t: m.c * pyo.exp(-m.k * t), {"c": 1, "k": 0.5}, T, values)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pyestim.PyestimWarning)
        return pyestim.fit([curve], noise=pyestim.noise.Combined())


def highest_likelihood(y):
    def negative(x):
        predicted = x[0] * np.exp(-x[1] * T)
        law = stats.norm(predicted, np.hypot(x[2], x[3] * predicted))
        return -np.where(y < 0.01, law.logcdf(0.01), law.logpdf(y)).sum()

    ends = (
        optimize.minimize(negative, [1, 1, floor, 0.03], method="Nelder-Mead", tol=1e-9)
        for floor in (1e-5, 3e-3)
    )
    return -min(end.fun for end in ends)


def test_a_local_optimum_at_zero_is_left_for_the_true_one():
    y = simulated(443)
    assert fitted(y).log_likelihood == pytest.approx(highest_likelihood(y), abs=1e-4)


def test_errors_that_rest_on_the_zero_are_not_vouched_for():
    fit = fitted(simulated(0))
    assert (fit.theta["k"] - 1) / fit.stderr()["k"] > 4
    (finding,) = (law for law in fit.diagnostics if law.kind == "few_measurements")
    assert finding.parameters == ("k",) and finding.severity == "warning"
    assert "a[y[*]] is estimated as nothing" in finding.message
