"""How often 95% intervals hold the truth, on seeded simulated data.

    python benchmarks/interval_coverage.py [data sets] [processes] [rows, from 0]

Each cell is the share over all parameters, with the range over single parameters in brackets. A
fit that fails, or an interval that lacks an end, counts as a miss.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable
from typing import Any

import joblib
import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyestim
from pyestim import noise

METHODS = ("asymptotic", "profile", "geometric", "bootstrap", "percentile")
Simulated = tuple[pyestim.Experiment, Any, list[float]]  # experiment, noise model, true values


def curve(formula: Callable[..., Any], start: list[float], x: np.ndarray, y: np.ndarray) -> Any:
    m = pyo.ConcreteModel()
    m.p = pyo.Var([0, 1], initialize=dict(enumerate(start)))
    m.y = pyo.Expression(range(len(x)), rule=lambda m, i: formula(m.p[0], m.p[1], float(x[i])))
    pyestim.label_unknowns(m, m.p)
    pyestim.label_outputs(m, m.y, pd.Series(y))
    return pyestim.Experiment(m)


def puromycin(draws: np.random.Generator) -> Simulated:
    c, truth = np.repeat([0.02, 0.06, 0.11, 0.22, 0.56, 1.10], 2), [212.68, 0.06412]
    v = truth[0] * c / (truth[1] + c) + draws.normal(0, 10.93, 12)
    return curve(lambda top, half, c: top * c / (half + c), [200, 0.1], c, v), None, truth


def oxygen_demand(draws: np.random.Generator) -> Simulated:
    t, truth = np.array([1.0, 2, 3, 4, 5, 7]), [19.143, 0.5311]
    y = truth[0] * (1 - np.exp(-truth[1] * t)) + draws.normal(0, 2.549, 6)
    return curve(lambda a, k, t: a * (1 - pyo.exp(-k * t)), [15, 0.5], t, y), None, truth


def kinetics(draws: np.random.Generator, kind: str) -> Simulated:
    """A → B → C, with A and B measured at 15 times."""
    t, (k1, k2) = np.linspace(0.3, 8, 15), (0.4, 0.25)
    exact = np.array([np.exp(-k1 * t), k1 / (k2 - k1) * (np.exp(-k1 * t) - np.exp(-k2 * t))])
    labelled = np.outer([0.02, 0.04], 1 + t / 8)
    serial = np.kron([[1, 0.4], [0.4, 1]], 0.03**2 * 0.5 ** np.abs(t[:, None] - t))
    model, sigma = {
        "Constant": (noise.Constant(), 0.03),
        "Known": (noise.Known(), labelled),
        "Relative": (noise.Relative(), 1.7 * labelled),
        "Correlated": (noise.Correlated(serial), None),
        "PerOutput": (noise.PerOutput(), np.array([[0.01], [0.05]])),
        "Power(1)": (noise.Power(1), 0.08 * exact),
        "Power()": (noise.Power(), 0.08 * exact),
    }[kind]
    white = draws.standard_normal((2, 15))
    errors = (
        (np.linalg.cholesky(serial) @ white.ravel()).reshape(2, 15)
        if sigma is None
        else sigma * white
    )

    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 8))
    m.k = pyo.Var([1, 2], initialize={1: 1, 2: 0.1}, bounds=(0, None))
    m.C = pyo.Var(m.t, [0, 1], bounds=(0, None))
    m.dC = DerivativeVar(m.C, wrt=m.t)
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.dC[t, 0] == -m.k[1] * m.C[t, 0])
    m.second = pyo.Constraint(
        m.t, rule=lambda m, t: m.dC[t, 1] == m.k[1] * m.C[t, 0] - m.k[2] * m.C[t, 1]
    )
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=6, ncp=4)
    pyestim.label_unknowns(m, m.k)
    for i in (0, 1):
        m.C[0, i].fix(1 - i)
        pyestim.label_outputs(m, m.C[:, i], pd.Series(exact[i] + errors[i], t), labelled[i])
    return pyestim.Experiment(m), model, [k1, k2]


KINDS = ("Constant", "Known", "Relative", "Correlated", "PerOutput", "Power(1)", "Power()")
CASES: dict[str, Callable[[np.random.Generator], Simulated]] = {
    "Puromycin": puromycin,
    "oxygen demand": oxygen_demand,
    **{f"kinetic ODE, `{k}`": lambda draws, k=k: kinetics(draws, k) for k in KINDS},
}


def holds_truth(case: str, seed: int, methods: tuple[str, ...] = METHODS) -> np.ndarray:
    """For one data set: by method and parameter, whether the interval has the true value."""
    experiment, model, truth = CASES[case](np.random.default_rng([list(CASES).index(case), seed]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pyestim.PyestimWarning)
        try:
            fit = pyestim.fit([experiment], noise=model)
        except pyestim.FitError:
            return np.zeros((len(methods), 2), dtype=bool)
        tables = [fit.intervals(method) for method in methods if method in METHODS[:3]]
        if "bootstrap" in methods:
            refits = fit.bootstrap(250, seed=seed)
            tables += [refits.intervals(), refits.intervals(method="percentile")]
    return np.array([(table["lower"] <= truth) & (table["upper"] >= truth) for table in tables])


def main(count: int = 1000, n_jobs: int = -1, *rows: int) -> None:
    print(f"| data | {' | '.join(METHODS)} |\n|{' --- |' * (len(METHODS) + 1)}")
    for row, case in [(row, list(CASES)[row]) for row in rows or range(len(CASES))]:
        # The geometric method is the slowest, and the noise model only changes its weights.
        methods = tuple(m for m in METHODS if row < 3 or m != "geometric")
        jobs = (joblib.delayed(holds_truth)(case, seed, methods) for seed in range(count))
        shares = 100 * np.mean(joblib.Parallel(n_jobs)(jobs), axis=0)
        cells = {
            method: f"{own.mean():.1f} ({own.min():.1f}–{own.max():.1f})"
            for method, own in zip(methods, shares, strict=True)
        }
        print(f"| {case} | {' | '.join(cells.get(m, 'not run') for m in METHODS)} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
