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
from simulated_kinetics import JOINT, LEAST_SQUARES, Simulated, kinetics, varying_runs

import pyestim

METHODS = ("asymptotic", "profile", "geometric", "bootstrap", "percentile")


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


CASES: dict[str, Callable[[np.random.Generator], Simulated]] = {
    "Puromycin": puromycin,
    "oxygen demand": oxygen_demand,
    **{f"A → B → C, {k}": lambda draws, k=k: kinetics(draws, k) for k in LEAST_SQUARES + JOINT},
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
            fit = pyestim.fit(experiments, **arguments)
        except pyestim.FitError:
            return np.zeros((len(methods), 2), dtype=bool)
        tables = [fit.intervals(method) for method in methods if method in METHODS[:3]]
        if "bootstrap" in methods:
            refits = fit.bootstrap(200, seed=seed)
            tables += [refits.intervals(), refits.intervals(method="percentile")]
    ends = [table.iloc[:2] for table in tables]
    return np.array([(share["lower"] <= truth) & (share["upper"] >= truth) for share in ends])


def main(count: int = 1000, n_jobs: int = -1, *rows: int) -> None:
    print(f"| data | {' | '.join(METHODS)} |\n|{' --- |' * (len(METHODS) + 1)}")
    for row, case in [(row, list(CASES)[row]) for row in rows or range(len(CASES))]:
        # The geometric method is the slowest, and the noise model only changes its weights.
        methods = tuple(m for m in METHODS if row < 3 or m != "geometric")
        jobs = (joblib.delayed(holds_truth)(case, seed, methods) for seed in range(count))
        shares = 100 * np.mean(joblib.Parallel(n_jobs)(jobs), axis=0)
        cells = {
            method: f"{share.mean():.1f} ({share.min():.1f}–{share.max():.1f})"
            for method, share in zip(methods, shares, strict=True)
        }
        print(f"| {case} | {' | '.join(cells.get(m, 'not run') for m in METHODS)} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
