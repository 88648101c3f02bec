"""Arrhenius kinetics from a messy file: four temperatures, each with its own initial charge.

The data in arrhenius_runs.csv are simulated. The reaction is A → B → C, with k = 0.050 and 0.015
per minute at 330 K and activation energies of 55 and 70 kJ/mol. The noise is 0.01 mol/L on A and
0.03 mol/L on B. The file is as a European spreadsheet saves it: a title, a row of units,
semicolons, decimal commas, blank rows and "n.d.". B is sampled less often than A.
"""

from pathlib import Path

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyestim

u = pyo.units
R = 8.314462e-3 * u.kJ / u.mol / u.K
REFERENCE = 330 * u.K  # Rate constants at a central temperature correlate far less with E.


class Run(pyestim.Experiment):
    def __init__(self, temperature, table):
        self.name, self.temperature = f"{temperature:g} K", temperature
        self.table = table.set_index("time")

    def get_labeled_model(self):
        m = pyo.ConcreteModel()
        m.t = ContinuousSet(bounds=(0, 90))
        m.k = pyo.Var([1, 2], initialize={1: 0.1, 2: 0.01}, units=1 / u.min)
        m.E = pyo.Var([1, 2], initialize=40, units=u.kJ / u.mol)
        m.A0 = pyo.Var(initialize=1, units=u.mol / u.L)
        m.C = pyo.Var(m.t, ["A", "B"], bounds=(0, None), units=u.mol / u.L)
        m.dC = DerivativeVar(m.C, wrt=m.t)
        colder = 1 / (self.temperature * u.K) - 1 / REFERENCE
        k = {i: m.k[i] * pyo.exp(-m.E[i] / R * colder) for i in m.k}

        @m.Constraint(m.t, ["A", "B"])
        def balance(m, t, species):
            first, second = k[1] * m.C[t, "A"], k[2] * m.C[t, "B"]
            return m.dC[t, species] == (-first if species == "A" else first - second)

        m.charge = pyo.Constraint(expr=m.C[0, "A"] == m.A0)
        m.C[0, "B"].fix(0)

        pyestim.label_unknowns(m, [m.k, m.E])
        pyestim.label_unknowns(m, [m.A0], local=True)
        for species in ["A", "B"]:
            pyestim.label_outputs(m, m.C[:, species], self.table[species], name=species)
        return m


if __name__ == "__main__":
    table = pyestim.read_table(Path(__file__).with_name("arrhenius_runs.csv"))
    runs = [Run(temperature, rows) for temperature, rows in table.groupby("T")]
    fit = pyestim.fit(runs, noise=pyestim.noise.PerOutput(), log_scale=["k"])
    print(fit, fit.goodness_of_fit(), sep="\n\n", end="\n\n")
    # This fit warns that B scatters more than A, and the comparison agrees.
    rivals = {"sigma per species": fit, "one sigma": pyestim.fit(runs)}
    print(pyestim.compare(rivals)[["n_estimated", "aic", "aicc", "bic", "weight"]].round(2))
