"""Four kinds of interval for an SIR epidemic, and what a second measurement adds.

The data are simulated, with β = 0.5, γ = 1/3 and noise of 0.01. Once the outbreak is over, the
recovered fraction R alone fixes both rates, and measuring the infected fraction I adds little.
While it is still growing, R gives little more than β - γ, and it takes I to separate the two.
"""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import solve_ivp

import pyestim

INITIAL = {"S": 1.0, "I": 1.27e-6, "R": 0.0}
DAYS = 150


def rates(s, i, beta, gamma):
    return {"S": -beta * s * i, "I": beta * s * i - gamma * i, "R": gamma * i}


def simulate(seed=0):
    times = np.linspace(0, DAYS, 100)

    def slopes(t, x):
        return list(rates(x[0], x[1], 0.5, 1 / 3).values())

    exact = solve_ivp(
        slopes, (0, DAYS), list(INITIAL.values()), t_eval=times, rtol=1e-10, atol=1e-16
    )
    noise = np.random.default_rng(seed).normal(0, 0.01, (100, 3))
    return pd.DataFrame(exact.y.T + noise, index=times, columns=list(INITIAL))


class Epidemic(pyestim.Experiment):
    def __init__(self, data):
        self.data = data

    def get_labeled_model(self):
        m = pyo.ConcreteModel()
        m.t = ContinuousSet(bounds=(0, DAYS))
        m.beta = pyo.Var(initialize=0.2, bounds=(0, 2))  # infections per day
        m.gamma = pyo.Var(initialize=0.2, bounds=(0, 2))  # recoveries per day
        m.x = pyo.Var(m.t, list(INITIAL), bounds=(0, None))
        m.dx = DerivativeVar(m.x, wrt=m.t)

        @m.Constraint(m.t, list(INITIAL))
        def balance(m, t, group):
            return m.dx[t, group] == rates(m.x[t, "S"], m.x[t, "I"], m.beta, m.gamma)[group]

        for group, value in INITIAL.items():
            m.x[0, group].fix(value)

        pyestim.label_unknowns(m, [m.beta, m.gamma])
        for group in self.data:
            pyestim.label_outputs(m, m.x[:, group], self.data[group], name=group)
        return m


if __name__ == "__main__":
    data = simulate()
    fit = pyestim.fit([Epidemic(data[["R"]])])
    print(fit, end="\n\n")
    methods = ["asymptotic", "profile", "geometric", "bootstrap"]
    intervals = pd.concat({method: fit.intervals(method, seed=0) for method in methods})
    print(intervals.swaplevel().sort_index(level=0, sort_remaining=False), end="\n\n")

    for last_day in (DAYS, 60):
        for measured in (["R"], ["I", "R"]):
            fit = pyestim.fit([Epidemic(data.loc[:last_day, measured])])
            print(f"=== {' and '.join(measured)} measured up to day {last_day} ===")
            print(fit.profile(), fit.identifiability(), sep="\n\n", end="\n\n")
