"""Refits of a custom objective that is no sum of squares are batched, and end where SciPy does."""

import numpy as np
import pyomo.environ as pyo
import pytest
from cases import DAYS, Curve, saturation
from pytest import approx
from scipy import optimize

import pyestim
from pyestim.optimize import methods

COUNTS = np.random.default_rng(0).poisson(20 * (1 - np.exp(-0.5 * DAYS)), (5, len(DAYS)))


def poisson(m):
    return 2 * sum(y - count * pyo.log(y) for y, count in m.experiment_outputs.items())


def best(counts, bounds=((1, 99), (0.01, 9))):
    def cost(p):
        mean = p[0] * (1 - np.exp(-p[1] * DAYS))
        return 2 * np.sum(mean - counts * np.log(mean))

    return optimize.minimize(
        cost, np.mean(bounds, axis=1), bounds=bounds, method="Nelder-Mead", tol=1e-11
    )


def fitted(**arguments):
    runs = [Curve(saturation, {"a": 15, "k": 0.5}, DAYS, each) for each in COUNTS]
    return pyestim.fit(runs, objective=poisson, noise=pyestim.noise.Known(), **arguments)


@pytest.mark.parametrize("highest", [9, 0.5])
def test_leaving_out_needs_no_ipopt(highest, monkeypatch):
    fit = fitted(bounds={"k": (0.01, highest)})
    monkeypatch.setattr(methods, "interior_point", pytest.fail)
    expected = [best(np.delete(COUNTS, e, 0), ((1, 40), (0.01, highest))).x for e in range(5)]
    assert fit.leave_out().theta.to_numpy() == approx(np.array(expected), rel=1e-5)
    assert not fit.bootstrap(50, "experiment", seed=0).failures


def test_a_profile_needs_no_ipopt(monkeypatch):
    fit = fitted()
    monkeypatch.setattr(methods, "interior_point", pytest.fail)
    for end in fit.intervals("profile").loc["k", ["lower", "upper"]]:
        assert best(COUNTS, ((1, 40), (end, end))).fun - fit.sse == approx(3.841459, rel=1e-5)
