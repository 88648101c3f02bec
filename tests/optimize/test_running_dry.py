"""A reactant of an order below one runs out in finite time. Its closed form is the answer."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from pytest import approx
from scipy.optimize import brentq, least_squares

import pyestim

TIMES, CHARGES = np.array([5, 10, 20, 30, 45, 60, 90, 120.0]), (0.5, 1.0, 2.0)


def exact(k, n):
    left = np.power(CHARGES, 1 - n)[:, None] - (1 - n) * k * TIMES
    return np.maximum(left, 0) ** (1 / (1 - n))


def batches(data, k, unit=1.0, elements=0):
    for charge, values in zip(CHARGES, data, strict=True):
        m = pyo.ConcreteModel()
        m.t = ContinuousSet(bounds=(0, 120))
        m.k, m.n = pyo.Var(initialize=k, bounds=(0, None)), pyo.Var(initialize=1, bounds=(0, 3))
        m.c = pyo.Var(m.t, bounds=(0, None))
        m.dc = DerivativeVar(m.c)
        m.law = pyo.Constraint(
            m.t, rule=lambda m, t: m.dc[t] == -m.k * unit ** (1 - m.n) * m.c[t] ** m.n
        )
        m.c[0].fix(charge * unit)
        if elements:
            pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=elements, ncp=3)
        pyestim.label_unknowns(m, [m.k, m.n])
        pyestim.label_outputs(m, m.c, pd.Series(values * unit, TIMES))
        yield pyestim.Experiment(m)


def simulated(n):
    data = exact(0.04, n) + np.random.default_rng(1).normal(0, 0.01, (3, len(TIMES)))
    return data, least_squares(lambda x: (exact(*x) - data).ravel(), [0.04, n], xtol=1e-12).x


@pytest.mark.parametrize(("n", "k", "unit"), [(0.3, 0.1, 1), (0.5, 0.005, 1e-6), (0.7, 0.3, 1e3)])
@pytest.mark.parametrize("is_fixed", [False, True])
def test_the_optimum_is_found_without_a_last_resort(n, k, unit, is_fixed):
    data, expected = simulated(n)
    fixed = {"n": expected[1]} if is_fixed else {}
    fit = pyestim.fit(list(batches(data, k, unit)), fixed=fixed)
    assert (np.abs(fit.theta - expected) <= 0.1 * fit.stderr()).all()
    assert not any("IPOPT from" in tried.method.value for tried in fit._estimate.solution.attempts)


def test_refits_on_the_users_mesh():
    data, expected = simulated(0.5)
    fit = pyestim.fit(list(batches(data, 0.1, elements=40)))
    assert (np.abs(fit.theta - expected) <= 0.1 * fit.stderr()).all()
    ends = fit.intervals("profile")
    assert (ends["upper"] - ends["lower"]).tolist() == approx(2 * fit.margin_of_error(), rel=0.05)
    assert not fit.bootstrap(20, seed=0).failures


@pytest.mark.parametrize("n", [0.5, 0.8])
def test_a_power_that_saturates_is_solved_too(n):
    def loading(c):
        return 15 * c**n / (1 + 3 * c**n)

    m = pyo.ConcreteModel()
    m.c = pyo.Var(initialize=1, bounds=(0, None))
    m.balance = pyo.Constraint(expr=m.c + loading(m.c) == 1)
    found = pyestim.simulate(pyestim.Experiment(m), "c")["predicted"].item()
    assert found == approx(brentq(lambda c: c + loading(c) - 1, 0, 1))
