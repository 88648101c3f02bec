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
Simulated = tuple[Any, dict[str, Any], list[float]]  # experiments, arguments of fit, true values
TRUTH = [0.4, 0.25]  # the rate constants of A → B → C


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
    return curve(lambda top, half, c: top * c / (half + c), [200, 0.1], c, v), {}, truth


def oxygen_demand(draws: np.random.Generator) -> Simulated:
    t, truth = np.array([1.0, 2, 3, 4, 5, 7]), [19.143, 0.5311]
    y = truth[0] * (1 - np.exp(-truth[1] * t)) + draws.normal(0, 2.549, 6)
    return curve(lambda a, k, t: a * (1 - pyo.exp(-k * t)), [15, 0.5], t, y), {}, truth


def concentrations(t: np.ndarray, k1: float = TRUTH[0], k2: float = TRUTH[1]) -> np.ndarray:
    return np.array([np.exp(-k1 * t), k1 / (k2 - k1) * (np.exp(-k1 * t) - np.exp(-k2 * t))])


def kinetics(draws: np.random.Generator, kind: str) -> Simulated:
    """A and B are measured at 15 times, or at 40 if their errors drift."""
    t = np.linspace(0.3, 8, 40 if kind == "Serial" else 15)
    exact, white = concentrations(t), draws.standard_normal((2, len(t)))
    labelled, lags = np.outer([0.02, 0.04], 1 + t / 8), np.abs(t[:, None] - t)

    def correlated(between: float, in_time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        matrix = 0.03**2 * np.kron([[1, between], [between, 1]], in_time)
        return matrix, (np.linalg.cholesky(matrix) @ white.ravel()).reshape(white.shape)

    given, as_given = correlated(0.4, 0.5**lags)
    model, errors = {
        "Constant": (noise.Constant(), 0.03 * white),
        "Known": (noise.Known(), labelled * white),
        "Relative": (noise.Relative(), 1.7 * labelled * white),
        "Correlated": (noise.Correlated(given), as_given),
        "PerOutput": (noise.PerOutput(), [[0.01], [0.05]] * white),
        "Power(1)": (noise.Power(1), 0.08 * exact * white),
        "Power()": (noise.Power(), 0.08 * exact * white),
        "Combined": (noise.Combined(), np.hypot(0.01, 0.08 * exact) * white),
        "LogNormal": (noise.LogNormal(), exact * np.expm1([[0.1], [0.2]] * white)),
        "Serial": (noise.Serial(noise.Constant()), correlated(0.0, np.exp(-lags / 0.6))[1]),
        "Robust": (noise.Robust(noise.Constant()), 0.02 * draws.standard_t(4, white.shape)),
        "Multiresponse": (noise.Multiresponse(), correlated(0.7, lags == 0)[1]),
        "by output": ({"C[*,1]": noise.Constant()}, [[1], [1.7]] * labelled * white),
        "formula": (None, 0.08 * exact * white),
        "censored": (noise.Constant(), 0.03 * white),
    }[kind]
    measured = exact + errors
    if kind == "censored":  # about a third of them
        measured = np.where(measured < 0.25, pyestim.Below(0.25), measured)
    run = reactor(t, measured, None if kind == "formula" else labelled)
    return run, {"noise": model}, TRUTH


def varying_runs(draws: np.random.Generator) -> Simulated:
    """Six runs whose first rate constant scatters by 20%."""
    t, rates = np.linspace(0.5, 8, 8), TRUTH[0] * np.exp(draws.normal(0, 0.2, 6))
    measured = (concentrations(t, rate) + draws.normal(0, 0.02, (2, 8)) for rate in rates)
    arguments = {"random": ["k[1]"], "log_scale": ["k[1]"], "noise": noise.Constant()}
    return [reactor(t, own, np.ones((2, 8))) for own in measured], arguments, TRUTH


def reactor(t: np.ndarray, measured: np.ndarray, sigma: np.ndarray | None) -> pyestim.Experiment:
    """Without `sigma`, that is an unknown share of each concentration."""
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
    if sigma is None:
        m.share = pyo.Var(initialize=0.2, bounds=(1e-6, None))
        m.sigma = pyo.Expression(m.t, [0, 1], rule=lambda m, t, i: m.share * m.C[t, i])
        pyestim.label_unknowns(m, m.share)
    for i in (0, 1):
        m.C[0, i].fix(1 - i)
        own = m.sigma[:, i] if sigma is None else sigma[i]
        pyestim.label_outputs(m, m.C[:, i], pd.Series(measured[i], t), own)
    return pyestim.Experiment(m)


KINDS = (
    *("Constant", "Known", "Relative", "Correlated", "PerOutput", "Power(1)", "Power()"),
    *("Combined", "LogNormal", "Serial", "Robust", "Multiresponse"),
    *("by output", "formula", "censored"),
)
CASES: dict[str, Callable[[np.random.Generator], Simulated]] = {
    "Puromycin": puromycin,
    "oxygen demand": oxygen_demand,
    **{f"kinetic ODE, {k}": lambda draws, k=k: kinetics(draws, k) for k in KINDS},
    "six runs, random k1": varying_runs,
}


def holds_truth(case: str, seed: int, methods: tuple[str, ...] = METHODS) -> np.ndarray:
    """For one data set: by method and parameter, whether the interval has the true value."""
    experiments, arguments, truth = CASES[case](
        np.random.default_rng([list(CASES).index(case), seed])
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pyestim.PyestimWarning)
        try:
            fit = pyestim.fit(experiments, mesh="given", **arguments)
        except pyestim.FitError:
            return np.zeros((len(methods), 2), dtype=bool)
        tables = [fit.intervals(method) for method in methods if method in METHODS[:3]]
        if "bootstrap" in methods:
            refits = fit.bootstrap(250, seed=seed)
            tables += [refits.intervals(), refits.intervals(method="percentile")]
    ends = [table.iloc[:2] for table in tables]
    return np.array([(own["lower"] <= truth) & (own["upper"] >= truth) for own in ends])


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
