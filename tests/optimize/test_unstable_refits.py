"""Refits that lead onto an unstable trajectory, against a closed form. The data are simulated.

x' = k·(x² - c²) lingers at its unstable steady state c, and then drops to -c. The larger k is, the
nearer c must be to x(0) = 1 for the drop to come on time: within 1e-16 from k = 3 on.
"""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from pytest import approx
from scipy import optimize

import pyestim

TIMES, SIGMA = np.arange(1.0, 13), 0.25


def exact(k, drop):
    c = optimize.brentq(lambda c: c * np.tanh(k * c * drop) - 1, 0.5, 5, xtol=1e-15)
    return -c * np.tanh(k * c * (TIMES - drop))


def simulated(seed):
    return exact(0.7, 6.4) + np.random.default_rng(seed).normal(0, SIGMA, len(TIMES))


def lingering(data, nfe=0):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=[0, *TIMES.tolist()])
    m.k = pyo.Var(initialize=0.5, bounds=(0.01, 100))
    m.c = pyo.Var(initialize=1.02, bounds=(0.1, 10))
    m.x = pyo.Var(m.t, initialize=1)
    m.x[0].fix()
    m.dx = DerivativeVar(m.x)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.k * (m.x[t] ** 2 - m.c**2))
    if nfe:
        pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=nfe, ncp=3)
    pyestim.label_unknowns(m, [m.k, m.c])
    pyestim.label_outputs(m, m.x, pd.Series(data, TIMES), sigma=SIGMA)
    return pyestim.Experiment(m)


def least_sse(k, data):
    def sse(drop):
        return (((exact(k, drop) - data) / SIGMA) ** 2).sum()

    return optimize.minimize_scalar(sse, bounds=(5, 8), options={"xatol": 1e-9}).fun


def height(k, data):
    """The root of the rise of S, which is 1.96 at an end."""
    lowest = optimize.minimize_scalar(least_sse, bounds=(0.2, 3), args=(data,)).fun
    return np.sqrt(least_sse(k, data) - lowest)


@pytest.mark.parametrize("nfe", [0, 192])
def test_a_profile_ends_where_no_simulation_could_follow(nfe):
    """S is nearly level at the upper end, so a small error of the mesh would move that far."""
    data = simulated(2)
    ends = pyestim.fit(lingering(data, nfe)).intervals("profile", names="k").loc["k"]
    assert (ends["status"], ends["upper"] > 3) == ("found", True)
    heights = [height(ends[side], data) for side in ("lower", "upper")]
    assert heights == approx([1.96, 1.96], abs=2e-3)


def test_a_value_held_far_out_is_reached_too():
    data = simulated(2)
    found = pyestim.fit(lingering(data, 192)).objective_at(pd.DataFrame({"k": [4.0]}))
    assert found["objective"][0] == approx(least_sse(4.0, data), abs=1e-3)


def test_a_side_that_has_no_end_is_not_given_one():
    """On the mesh of the fit, S seems to cross its threshold at k = 6.5."""
    data = simulated(54)
    assert max(height(k, data) for k in (3, 6.5, 20, 100)) < 1.93
    fit = pyestim.fit(lingering(data))
    ends = fit.intervals("profile", names="k").loc["k"]
    assert (ends["status"], ends["upper"]) == ("upper at bound", 100)
    assert height(ends["lower"], data) == approx(1.96, abs=0.01)


def test_a_fit_that_is_unstable_until_the_middle_of_its_run_is_refined():
    """Its anchor is at the drop. On the mesh of the fit, S seems to have an end at k = 9."""
    data = simulated(35)
    fit = pyestim.fit(lingering(data))
    best = optimize.minimize_scalar(least_sse, bounds=(0.2, 3), args=(data,))
    assert fit.theta["k"] == approx(best.x, abs=0.05 * fit.stderr()["k"])
    assert max(height(k, data) for k in (3, 9, 100)) < 1
    with pytest.warns(pyestim.PyestimWarning, match="lacks an end.*allow at least k up to"):
        assert fit.intervals("profile", names="k").loc["k", "status"] == "upper failed"
