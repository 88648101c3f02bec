"""Planned runs whose best designs are known, or can be had from a closed form."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.contrib.doe.examples.reactor_experiment import ReactorExperiment
from pyomo.dae import ContinuousSet, DerivativeVar

import pyestim


class Point(pyestim.Experiment):
    """One measurement of formula(m, x), where x is the input."""

    def __init__(self, formula, theta, bounds, x=None, y=None, sigma=1.0, edit=None):
        self.formula, self.theta, self.bounds, self.edit = formula, theta, bounds, edit
        self.x, self.y, self.sigma = x, y, sigma

    def get_labeled_model(self):
        m = pyo.ConcreteModel()
        for name, value in self.theta.items():
            m.add_component(name, pyo.Var(initialize=value))
            pyestim.label_unknowns(m, m.component(name))
        m.x, m.y = pyo.Var(bounds=self.bounds, initialize=self.x), pyo.Var()
        m.law = pyo.Constraint(expr=m.y == self.formula(m, m.x))
        pyestim.label_design(m, m.x)
        pyestim.label_outputs(m, m.y, self.y, self.sigma)
        if self.edit:
            self.edit(m)
        return m


def michaelis_menten(m, c):
    return m.top * c / (m.half + c)


class Batch(pyestim.Experiment):
    """A → B → C, undiscretised unless `elements` is given. The input is the charge of A."""

    def __init__(
        self, times, data=None, charge=1.0, outputs="B", sigma=0.01, elements=0, edit=None
    ):
        self.times, self.data, self.charge, self.outputs = times, data, charge, outputs
        self.sigma, self.elements, self.edit = sigma, elements, edit

    def get_labeled_model(self):
        m = pyo.ConcreteModel()
        m.t = ContinuousSet(bounds=(0, 10))
        m.k1, m.k2 = pyo.Var(initialize=0.7), pyo.Var(initialize=0.2)
        m.charge = pyo.Var(initialize=self.charge, bounds=(0, 2))
        m.A, m.B = pyo.Var(m.t, bounds=(0, None)), pyo.Var(m.t, bounds=(0, None))
        m.dA, m.dB = DerivativeVar(m.A), DerivativeVar(m.B)
        m.first = pyo.Constraint(m.t, rule=lambda m, t: m.dA[t] == -m.k1 * m.A[t])
        m.second = pyo.Constraint(m.t, rule=lambda m, t: m.dB[t] == m.k1 * m.A[t] - m.k2 * m.B[t])
        m.charged = pyo.Constraint(expr=m.A[0] == m.charge)
        m.B[0].fix(0)
        pyestim.label_unknowns(m, [m.k1, m.k2])
        pyestim.label_design(m, m.charge)
        if self.edit:
            self.edit(m)
        if self.elements:
            pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=self.elements)
        for k, name in enumerate(self.outputs):
            values = pd.Series(np.nan if self.data is None else self.data[k], self.times)
            pyestim.label_outputs(m, m.component(name), values, self.sigma)
        return m


def exact(times, k1=0.7, k2=0.2, charge=1.0):
    """A and B."""
    a, b = np.exp(-k1 * np.asarray(times)), np.exp(-k2 * np.asarray(times))
    return charge * np.array([a, k1 / (k2 - k1) * (a - b)])


def exact_slopes(times, k1=0.7, k2=0.2, charge=1.0):
    """By output, time and rate constant, by a complex step."""
    steps = (exact(times, k1 + 1e-20j, k2, charge), exact(times, k1, k2 + 1e-20j, charge))
    return np.stack(steps, axis=-1).imag * 1e20


def doe_reactor(temperatures=(500, *[300] * 8), charge=5.0):
    """With the data of Pyomo.DoE's example (Pyomo project, BSD-3-Clause)."""
    data = {
        "CA0": charge,
        "CA_bounds": [1.0, 5.0],
        "CB0": 0.0,
        "t_range": [0, 1],
        "T_bounds": [300, 700],
    }
    data |= {"A1": 84.79, "A2": 371.72, "E1": 7.78, "E2": 15.05}
    levels = dict(zip(np.linspace(0, 1, 9).tolist(), temperatures, strict=True))
    return ReactorExperiment(data | {"control_points": levels}, nfe=10, ncp=3)
