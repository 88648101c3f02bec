"""One experiment class serves both the fit and Pyomo.DoE."""

import numpy as np
import pyomo.environ as pyo
import pytest
from cases import DAYS, DEMAND
from pyomo.contrib.doe import DesignOfExperiments
from standing_in import no_executable, registered  # noqa: F401

import pyestim

pytestmark = pytest.mark.usefixtures("registered")
SIGMA = 2.5


class Sample(pyestim.Experiment):
    def __init__(self, day, demand=None, theta=None):
        self.day, self.demand, self.theta = day, demand, theta or {"a": 15, "k": 0.5}

    def get_labeled_model(self):
        m = pyo.ConcreteModel()
        m.a, m.k = pyo.Var(), pyo.Var()
        m.day, m.demand = pyo.Var(bounds=(0.1, 4)), pyo.Var(initialize=10)
        m.a.fix(self.theta["a"])
        m.k.fix(self.theta["k"])
        m.day.set_value(self.day, skip_validation=True)
        m.day.fix()
        m.law = pyo.Constraint(expr=m.demand == m.a * (1 - pyo.exp(-m.k * m.day)))
        pyestim.label_unknowns(m, [m.a, m.k])
        pyestim.label_outputs(m, m.demand, self.demand, sigma=SIGMA)
        m.experiment_inputs = pyo.Suffix(direction=pyo.Suffix.LOCAL)
        m.experiment_inputs[m.day] = None
        return m


def information(days, a, k):
    days = np.atleast_1d(days)
    slopes = np.array([1 - np.exp(-k * days), a * days * np.exp(-k * days)]) / SIGMA
    return slopes @ slopes.T


def test_design_of_the_next_experiment_with_the_fit_as_prior():
    fit = pyestim.fit([Sample(day, demand) for day, demand in zip(DAYS, DEMAND, strict=True)])
    prior = fit.identifiability().information.to_numpy()
    np.testing.assert_allclose(prior, information(DAYS, *fit.theta), rtol=1e-8)

    design = DesignOfExperiments(Sample(1.0, theta=fit.theta.to_dict()), prior_FIM=prior)
    np.testing.assert_allclose(design.compute_FIM(), prior + information(1, *fit.theta), rtol=1e-5)
    design.run_doe()
    assert design.results["Termination Condition"] == "optimal"
    grid = np.linspace(0.1, 4, 3901)
    best = grid[np.argmax([np.linalg.det(prior + information(day, *fit.theta)) for day in grid])]
    assert 0.1 < best < 4
    assert design.results["Experiment Design"] == pytest.approx([best], abs=2e-3)
