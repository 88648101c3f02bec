"""Multistart: its budgets, its table, and that it finds what one start does not."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import Curve, oxygen
from pyomo.dae import ContinuousSet, DerivativeVar
from pytest import approx
from scipy import stats
from scipy.integrate import solve_ivp

import pyestim
from pyestim.diagnostics import multistart
from pyestim.model.system import System


def predator_and_prey(y, k):
    return [k[0] * y[0] * (1 - y[1]), k[1] * y[1] * (y[0] - 1)]


def oscillator(rates, initial, times, data, nfe):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=[0, *times])
    m.k = pyo.Var(range(2), initialize=1, bounds=(0.1, 10))
    m.y = pyo.Var(m.t, range(2))
    m.dy = DerivativeVar(m.y, wrt=m.t)
    m.balance = pyo.Constraint(
        m.t, range(2), rule=lambda m, t, i: m.dy[t, i] == rates([*m.y[t, :]], m.k)[i]
    )
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=nfe, ncp=3)
    pyestim.label_unknowns(m, m.k)
    for i in range(2):
        m.y[0, i].fix(initial[i])
        pyestim.label_outputs(m, m.y[:, i], pd.Series(data[i], times), sigma=0.01)
    return [pyestim.Experiment(m)]


def test_an_oscillator_among_its_many_optima():
    times = list(range(1, 11))
    data = solve_ivp(
        lambda t, y: predator_and_prey(y, [3, 1]), (0, 10), [1.2, 1.1], t_eval=times, rtol=1e-9
    ).y
    runs = oscillator(predator_and_prey, [1.2, 1.1], times, data, 20)
    found = pyestim.multistart(runs, 32, seed=0, mesh="given")
    assert list(found.best.theta) == approx([3, 1], rel=2e-3)
    assert len(found.table) > 3


def test_the_table_has_the_log_likelihood_which_s_cannot_stand_for():
    t, random = np.linspace(0, 6, 25), np.random.default_rng(0)
    near, far = np.sin(2 * t) + random.normal(0, 0.01, 25), random.normal(0, 100, 25)

    def second_output(m):
        m.z = pyo.Expression(range(25), rule=lambda m, i: 100 * m.y[i])
        pyestim.label_outputs(m, m.z, pd.Series(far))

    wave = Curve(lambda m, t: pyo.sin(m.w * t), {"w": 1}, t, near, edit=second_output)
    noise = pyestim.noise.PerOutput()
    table = pyestim.multistart([wave], 16, seed=0, bounds={"w": (0.5, 6)}, noise=noise).table
    assert len(table) > 1
    for w, reported in zip(table["w"], table["log_likelihood"], strict=True):
        residuals = (near - np.sin(w * t), far - 100 * np.sin(w * t))
        exact = sum(stats.norm.logpdf(r, 0, np.sqrt(np.mean(r**2))).sum() for r in residuals)
        assert reported == approx(exact)


def test_a_start_that_uses_up_its_budget_is_listed_with_its_s(monkeypatch):
    monkeypatch.setattr(multistart, "ONE_OF_MANY", replace(multistart.ONE_OF_MANY, iterations=2))
    found = pyestim.multistart([oxygen()], 8, seed=0, bounds={"a": (1, 1e4), "k": (0.01, 2)})
    spent = found.starts[found.starts["status"] == "iteration limit"]
    assert len(spent) == 7 and (spent["sse"] > 25.99).all()
    assert found.best.sse == approx(25.990267)  # The one in the lead was finished.


@pytest.mark.parametrize("nfe", [20, 320])
def test_a_simulation_that_blows_up_ends_after_little_work(nfe, monkeypatch):
    from pyestim.api.arguments import Arguments
    from pyestim.api.fitting import set_up

    runs = oscillator(lambda y, k: [k[0] * y[0] ** 2, k[1]], [1, 0], [2], [[1], [1]], nfe)
    setup, calls, linearize = set_up(runs, Arguments(mesh="given")), [], System.linearize
    monkeypatch.setattr(System, "linearize", lambda *given: calls.append(1) or linearize(*given))
    assert not setup.objective.model.simulate(setup.start)[1]
    assert len(calls) < 300


def test_starts_that_all_tie_on_a_plateau_are_restarted():
    t = np.linspace(0, 10, 30)
    y = 3 * np.exp(-2 * t) + np.exp(-0.2 * t)
    start = dict.fromkeys("abcd", 1)
    curve = Curve(lambda m, t: m.a * pyo.exp(-m.b * t) + m.c * pyo.exp(-m.d * t), start, t, y, 0.01)
    found = pyestim.multistart([curve], 16, seed=0, bounds=dict.fromkeys(start, (1e-4, 1e4)))
    assert found.table["sse"][0] == approx(0, abs=1e-9)
    assert sorted(found.best.theta) == approx([0.2, 1, 2, 3])
