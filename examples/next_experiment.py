"""The whole loop on a simulated reactor: fit, design, run, and fit again.

A → B → C runs in a batch at a set temperature. Two first runs at nearly the same temperature say
little about the activation energies.
"""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyestim

TRUTH = {"k[1]": 0.05, "k[2]": 0.015, "E[1]": 55.0, "E[2]": 70.0}  # 1/min at 350 K; kJ/mol
SIGMA = 0.01  # mol/L
COULD_SAMPLE = np.arange(2, 121, 2)  # min


class Batch(pyestim.Experiment):
    def __init__(self, temperature=350, charge=1.0, data=None):
        self.temperature, self.charge = temperature, charge
        self.data = pd.DataFrame(np.nan, COULD_SAMPLE, ["A", "B"]) if data is None else data

    def get_labeled_model(self):
        m = pyo.ConcreteModel()
        m.t = ContinuousSet(bounds=(0, 120))
        m.k = pyo.Var([1, 2], initialize=0.03, bounds=(0, None))
        m.E = pyo.Var([1, 2], initialize=60)
        m.T = pyo.Var(initialize=self.temperature, bounds=(320, 380), units=pyo.units.K)
        m.charge = pyo.Var(initialize=self.charge, bounds=(0.2, 1.5))
        m.A, m.B = pyo.Var(m.t), pyo.Var(m.t)
        m.dA, m.dB = DerivativeVar(m.A), DerivativeVar(m.B)
        m.rate = pyo.Expression(
            [1, 2], rule=lambda m, i: m.k[i] * pyo.exp(m.E[i] / 8.314e-3 * (1 / 350 - 1 / m.T))
        )
        m.first = pyo.Constraint(m.t, rule=lambda m, t: m.dA[t] == -m.rate[1] * m.A[t])
        m.second = pyo.Constraint(
            m.t, rule=lambda m, t: m.dB[t] == m.rate[1] * m.A[t] - m.rate[2] * m.B[t]
        )
        m.charged = pyo.Constraint(expr=m.A[0] == m.charge)
        m.B[0].fix(0)

        pyestim.label_unknowns(m, [m.k, m.E])
        pyestim.label_design(m, [m.T, m.charge])
        for name in ("A", "B"):
            pyestim.label_outputs(m, m.component(name), self.data[name], SIGMA, name)
        return m


def laboratory(temperature, charge, times, draws):
    """Stands in for a real run, by the exact solution at the true parameters, plus noise."""
    speed_up = np.exp(
        np.array([TRUTH["E[1]"], TRUTH["E[2]"]]) / 8.314e-3 * (1 / 350 - 1 / temperature)
    )
    k1, k2 = np.array([TRUTH["k[1]"], TRUTH["k[2]"]]) * speed_up
    a, b = np.exp(-k1 * np.array(times)), np.exp(-k2 * np.array(times))
    exact = charge * pd.DataFrame({"A": a, "B": k1 / (k2 - k1) * (a - b)}, times)
    return Batch(temperature, charge, exact + draws.normal(0, SIGMA, exact.shape))


def loop(seed, **search):
    draws = np.random.default_rng(seed)
    runs = [laboratory(T, 1.0, [30, 60, 90, 120], draws) for T in (345, 355)]
    first = pyestim.fit(runs)

    plan = pyestim.design(Batch(), first, n=2, samples=4, seed=seed, **search)

    for run, (temperature, charge) in plan.inputs.iterrows():
        times = plan.samples.loc[plan.samples["run"] == run, "index"].unique()
        runs.append(laboratory(temperature, charge, times, draws))
    return plan, pyestim.fit(runs, start=first.theta)


if __name__ == "__main__":
    plan, fit = loop(seed=0)
    print(plan, fit, sep="\n\n")
