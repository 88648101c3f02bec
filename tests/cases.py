"""Models and data that several test files share."""

import json
import logging
import os
import re
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.optimize import least_squares

import pyestim

ROOT = Path(__file__).parent.parent

# Oxygen demand (Bates and Watts 1988).
DAYS = np.array([1.0, 2, 3, 4, 5, 7])
DEMAND = np.array([8.3, 10.3, 19.0, 16.0, 15.6, 19.8])
# Puromycin (Treloar 1974, in Bates and Watts 1988).
SUBSTRATE = np.repeat([0.02, 0.06, 0.11, 0.22, 0.56, 1.10], 2)
VELOCITY = np.array([76.0, 47, 97, 107, 123, 139, 159, 152, 191, 201, 207, 200])


class Curve(pyestim.Experiment):
    """y[i] == formula(m, x[i]), with the responses as uninitialised, constrained variables."""

    def __init__(self, formula, start, x, y, sigma=None, name=None, local=(), edit=None):
        self.formula, self.start, self.x, self.y = formula, start, x, y
        self.sigma, self.name, self.local, self.edit = sigma, name, local, edit

    def get_labeled_model(self):
        m = pyo.ConcreteModel()
        for name, value in self.start.items():
            m.add_component(name, pyo.Var(initialize=value))
            pyestim.label_unknowns(m, m.component(name), local=name in self.local)
        x = np.asarray(self.x).tolist()
        m.y = pyo.Var(range(len(x)))
        m.response = pyo.Constraint(
            range(len(x)), rule=lambda m, i: m.y[i] == self.formula(m, x[i])
        )
        pyestim.label_outputs(m, m.y, pd.Series(self.y), sigma=self.sigma)
        if self.edit:
            self.edit(m)
        return m


def saturation(m, t):
    return m.a * (1 - pyo.exp(-m.k * t))


def line(m, x):
    return m.a * x + m.b


def oxygen(sigma=None, **more):
    return Curve(saturation, {"a": 15, "k": 0.5}, DAYS, DEMAND, sigma, **more)


def oxygen_by_day():
    return [
        Curve(saturation, {"a": 15, "k": 0.5}, [t], [y]) for t, y in zip(DAYS, DEMAND, strict=True)
    ]


def puromycin(c=SUBSTRATE, v=VELOCITY, **more):
    return Curve(lambda m, c: m.Vm * c / (m.K + c), {"Vm": 200, "K": 0.1}, c, v, **more)


def alpha_pinene():
    example = runpy.run_path(str(ROOT / "examples" / "alpha_pinene.py"))
    run = example["AlphaPinene"](example["DATA"])
    model = run.get_labeled_model()
    # The reference values have more digits than a mesh that is only fine enough would give.
    pyo.TransformationFactory("dae.collocation").apply_to(model, nfe=12, ncp=4)
    return pyestim.Experiment(model, name=run.name)


def series_exact(t, k1, k2, a0=1.0):
    """A and B of A → B → C."""
    return a0 * np.exp(-k1 * t), a0 * k1 / (k2 - k1) * (np.exp(-k1 * t) - np.exp(-k2 * t))


class Series(pyestim.Experiment):
    """A → B → C in a batch, over 0 <= t <= 10. `data` has a Series for each measured species."""

    def __init__(self, data, name=None, a0=1.0, local=False, sigma=None, mesh=None, edit=None):
        self.data, self.name, self.a0, self.local = data, name, a0, local
        self.sigma, self.edit = sigma, edit
        self.mesh = mesh or ("dae.collocation", {"nfe": 12, "ncp": 4})

    def get_labeled_model(self):
        m = pyo.ConcreteModel()
        m.t = ContinuousSet(bounds=(0, 10))
        m.k1 = pyo.Var(initialize=1.0, bounds=(0, None))
        m.k2 = pyo.Var(initialize=0.1, bounds=(0, None))
        m.a0 = pyo.Param(initialize=self.a0, mutable=True)
        m.C = pyo.Var(m.t, ["A", "B"], domain=pyo.NonNegativeReals)
        m.dC = DerivativeVar(m.C, wrt=m.t)
        m.rate = pyo.Expression(m.t, rule=lambda m, t: m.k1 * m.C[t, "A"])
        m.balance_a = pyo.Constraint(m.t, rule=lambda m, t: m.dC[t, "A"] == -m.rate[t])
        m.balance_b = pyo.Constraint(
            m.t, rule=lambda m, t: m.dC[t, "B"] == m.rate[t] - m.k2 * m.C[t, "B"]
        )
        m.start_a = pyo.Constraint(expr=m.C[0, "A"] == m.a0)
        m.start_b = pyo.Constraint(expr=m.C[0, "B"] == 0)
        m.half_life = pyo.Expression(expr=np.log(2) / m.k1)
        if self.edit:
            self.edit(m)
        pyo.TransformationFactory(self.mesh[0]).apply_to(m, **self.mesh[1])
        pyestim.label_unknowns(m, [m.k1, m.k2])
        if self.local:
            pyestim.label_unknowns(m, [m.a0], local=True)
        for species, values in self.data.items():
            pyestim.label_outputs(m, m.C[:, species], values, sigma=self.sigma)
        return m


def series_data(seed=0, times=None, a0=1.0, noise=0.02):
    """Simulated with k1 = 0.6 and k2 = 0.25, at times that are off the mesh."""
    times = np.linspace(0.37, 9.61, 10) if times is None else np.asarray(times)
    errors = np.random.default_rng(seed).normal(0, noise, (2, len(times)))
    values = np.array(series_exact(times, 0.6, 0.25, a0)) + errors
    return {"A": pd.Series(values[0], times), "B": pd.Series(values[1], times)}


def public_data(folder):
    """A folder of public data that is not part of the project; skips the test without it."""
    path = Path(os.environ.get("PYESTIM_DATA", "missing")) / folder
    if not path.is_dir():
        sources = {
            "nist": "the .dat files of NIST's StRD nonlinear regression problems",
            "regression": "lake_huron, stackloss, tobin, rail and orange, as CSV from R's packages",
            "parmest": "the data files in pyomo/contrib/parmest/examples of Pyomo's repository",
        }
        pytest.skip(f"set PYESTIM_DATA to a folder with {sources[folder]} under {folder}/")
    return path


def reactor():
    from pyomo.contrib.parmest.examples.reactor_design import reactor_design

    data = pd.read_csv(public_data("parmest") / "reactor_data.csv")
    return [reactor_design.ReactorDesignExperiment(data, i) for i in range(len(data))]


def semibatch():
    from pyomo.contrib.parmest.examples.semibatch.semibatch import SemiBatchExperiment

    logging.getLogger("pyomo.core").setLevel(logging.ERROR)  # The example warns of itself.
    files = (public_data("parmest") / f"exp{i}.out" for i in range(1, 15))
    return [SemiBatchExperiment(json.loads(path.read_text())) for path in files]


def nist_problem(name, start):
    """The experiment, and the certified estimates and standard errors, from NIST's own file."""
    text = (public_data("nist") / f"{name}.dat").read_text()
    rows = re.findall(r"^\s*(b\d)\s*=" + r"\s+(\S+)" * 4, text, re.MULTILINE)
    values = pd.DataFrame([row[1:] for row in rows], index=[row[0] for row in rows]).astype(float)
    model = text[text.index("Model:") :]
    left, formula = re.search(r"(log\[y\]|y)\s+=(.*?)\+\s+e\s", model, re.DOTALL).groups()
    code = compile(" ".join(formula.split()).replace("[", "(").replace("]", ")"), name, "eval")
    data = np.loadtxt(text.splitlines()[60:])
    functions = {"exp": pyo.exp, "cos": pyo.cos, "sin": pyo.sin, "arctan": pyo.atan, "pi": np.pi}

    def response(m, x):
        names = {b: m.component(b) for b in values.index}
        return eval(code, {**functions, **names, "x": x[0], "x1": x[0], "x2": x[-1]})

    y = data[:, 0] if left == "y" else np.log(data[:, 0])
    return Curve(response, values[start - 1].to_dict(), data[:, 1:], y), values[2], values[3]


def scipy_fit(residuals, start, known=False):
    """Estimates and standard errors from SciPy alone."""
    found = least_squares(residuals, start, "3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15)
    variance = 1 if known else 2 * found.cost / (len(found.fun) - len(start))
    return found.x, np.sqrt(variance * np.diag(np.linalg.inv(found.jac.T @ found.jac)))


# For tests of something else, on data that rightly put the errors in doubt.
doubtful_data = pytest.mark.filterwarnings("ignore:The standard errors are in doubt")
