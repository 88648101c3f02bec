"""Five rate constants of the thermal isomerisation of α-pinene.

The measurements are those of Fuguitt and Hawkins (1947), as given by Box, Hunter, MacGregor and
Erjavec (1973). The steps are first order: A→B, A→C, C→D, C→E and E→C.
"""

import pandas as pd
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyestim

DATA = pd.DataFrame(
    {
        "A": [88.35, 76.4, 65.1, 50.4, 37.5, 25.9, 14.0, 4.5],  # α-pinene, per cent
        "B": [7.3, 15.6, 23.1, 32.9, 42.7, 49.1, 57.4, 63.1],  # dipentene
        "C": [2.3, 4.5, 5.3, 6.0, 6.0, 5.9, 5.1, 3.8],  # allo-ocimene
        "D": [0.4, 0.7, 1.1, 1.5, 1.9, 2.2, 2.6, 2.9],  # pyronene
        "E": [1.75, 2.8, 5.8, 9.3, 12.0, 17.0, 21.0, 25.7],  # dimer
    },
    index=[1230, 3060, 4920, 7800, 10680, 15030, 22620, 36420],  # minutes
)
STEPS = {1: ("A", "B"), 2: ("A", "C"), 3: ("C", "D"), 4: ("C", "E"), 5: ("E", "C")}


class AlphaPinene(pyestim.Experiment):
    def __init__(self, data):
        self.name, self.data = "isomerisation", data

    def get_labeled_model(self):
        m = pyo.ConcreteModel()
        m.t = ContinuousSet(initialize=[0, *self.data.index])
        m.species = pyo.Set(initialize=list(self.data.columns))
        m.k = pyo.Var(list(STEPS), initialize=1e-4, bounds=(0, None))  # per minute
        m.y = pyo.Var(m.t, m.species, bounds=(0, None))
        m.dy = DerivativeVar(m.y, wrt=m.t)

        @m.Constraint(m.t, m.species)
        def balance(m, t, s):
            rates = {i: m.k[i] * m.y[t, source] for i, (source, _) in STEPS.items()}
            formed = sum(rates[i] for i, (_, product) in STEPS.items() if product == s)
            used = sum(rates[i] for i, (source, _) in STEPS.items() if source == s)
            return m.dy[t, s] == formed - used

        for s in m.species:
            m.y[0, s].fix(100 if s == "A" else 0)

        pyestim.label_unknowns(m, [m.k])
        for s in m.species:
            pyestim.label_outputs(m, m.y[:, s], self.data[s])
        return m


if __name__ == "__main__":
    fit = pyestim.fit([AlphaPinene(DATA)])
    print(fit)
