"""From a warning about the residuals, through `compare`, to the right noise model.

The data are simulated. A reactant decays by second order with k = 0.35 L/(mol·min) from 2 mol/L.
Its assay has an error of 6% of the reading, and one of 0.002 mol/L besides.
"""

import warnings

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyestim
from pyestim import noise

minutes = np.geomspace(0.2, 1500, 48)
exact = 2 / (1 + 2 * 0.35 * minutes)
errors = np.hypot(0.002, 0.06 * exact) * np.random.default_rng(2).standard_normal(len(minutes))
ASSAY = pd.Series(exact + errors, minutes)


class Batch(pyestim.Experiment):
    def get_labeled_model(self):
        m = pyo.ConcreteModel()
        m.t = ContinuousSet(bounds=(0, 1500))
        m.k, m.C0 = pyo.Var(initialize=1, bounds=(0, None)), pyo.Var(initialize=1)
        m.C = pyo.Var(m.t, initialize=1)
        m.dC = DerivativeVar(m.C)
        m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dC[t] == -m.k * m.C[t] ** 2)
        m.charge = pyo.Constraint(expr=m.C[0] == m.C0)
        pyestim.label_unknowns(m, [m.k, m.C0])
        pyestim.label_outputs(m, m.C, ASSAY)
        return m


if __name__ == "__main__":
    rivals = {
        "Constant": noise.Constant(),
        "Robust": noise.Robust(),
        "Serial": noise.Serial(),
        "Power(1)": noise.Power(1),
        "Combined": noise.Combined(),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pyestim.PyestimWarning)  # Each fit prints its own.
        fits = {name: pyestim.fit(Batch(), noise=model) for name, model in rivals.items()}

    print("=== The same noise for all measurements ===\n", fits["Constant"], sep="\n")
    ranking = pyestim.compare(fits).sort_values("aic")
    print("\n=== Rival noise models ===\n", ranking[["aic", "weight"]].round(2), sep="\n")
    best = fits[ranking.index[0]]
    print("\n=== The best of them ===\n", best, best.noise_parameters, sep="\n")
