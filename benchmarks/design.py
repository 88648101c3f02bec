"""Designs: beside Pyomo.DoE, for a heater programme, and whether their promises are kept.

    python benchmarks/design.py [peer] [heater] [promise]

Pyomo.DoE needs an ipopt executable on PATH. The heater needs `tclab_sine.csv` in PYESTIM_DATA.
"""

import contextlib
import io
import itertools
import logging
import os
import runpy
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from common import print_table, timed
from pyomo.contrib.doe import DesignOfExperiments
from pyomo.dae import ContinuousSet, DerivativeVar
from threadpoolctl import threadpool_limits

import pyestim

ROOT = Path(__file__).parents[1]
REPEATS, LOOPS, LEVELS = 3, 200, 150


def beside_pyomo_doe():
    reactor = runpy.run_path(str(ROOT / "tests/design_cases.py"))["doe_reactor"]
    grid = {"CA[0]": np.linspace(1, 5, 9), "T[0]": np.linspace(300, 700, 9)}

    def peer():
        solver = pyo.SolverFactory("ipopt", options={"linear_solver": "mumps"})
        settings = {"objective_option": "determinant", "scale_nominal_param_value": True}
        return DesignOfExperiments(reactor(), solver=solver, **settings)

    def their_scan():
        ranges = {name: [values[0], values[-1], len(values)] for name, values in grid.items()}
        return peer().compute_FIM_full_factorial(design_ranges=ranges)["log10 D-opt"]

    def their_search():
        (doe := peer()).run_doe()
        return doe.results["log10 D-opt"]

    def our_search(**more):
        return pyestim.design(reactor(), mesh="given", seed=0, **more)

    pairs = {
        "9 × 9 scan": (their_scan, lambda: our_search(starts=1).scan(grid)["criterion"]),
        "one local search": (their_search, lambda: our_search(starts=1).criterion),
        "the same, against our global search": (their_search, lambda: our_search().criterion),
    }
    rows = []
    for work, sides in pairs.items():
        with contextlib.redirect_stdout(io.StringIO()):
            times, found = zip(
                *(timed(side) for _ in range(REPEATS) for side in sides), strict=True
            )
        theirs, ours = np.median(times[::2]), np.median(times[1::2])
        best = [f"{np.nanmax(values):.3f}" for values in found[:2]]
        assert np.nanmax(found[1]) > np.nanmax(found[0]) - 2e-3
        rows.append([work, f"{theirs:.2g} s", f"{ours:.2g} s", f"{theirs / ours:.2g}×", *best])
    print_table(["Work", "Pyomo.DoE", "pyestim", "Ratio", "Its best log₁₀ det", "Ours"], rows)


def heater(test, is_planned):
    """TCLab's heater and sensor. The sensor's heat capacity is held, as it is not identifiable."""
    m, ambient = pyo.ConcreteModel(), test["T1"].iloc[0]
    m.t = ContinuousSet(bounds=(0, test.index[-1]))
    m.Ua, m.Ub, m.CpH = (pyo.Var(initialize=x, bounds=(0, None)) for x in (0.04, 0.02, 6))
    m.Th, m.Ts, m.Q = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t)
    m.dTh, m.dTs = DerivativeVar(m.Th), DerivativeVar(m.Ts)
    m.flow = pyo.Expression(m.t, rule=lambda m, t: m.Ub * (m.Th[t] - m.Ts[t]))
    m.heater = pyo.Constraint(
        m.t,
        rule=lambda m, t: (
            m.CpH * m.dTh[t] == m.Ua * (ambient - m.Th[t]) - m.flow[t] + 0.032 * m.Q[t]
        ),
    )
    m.sensor = pyo.Constraint(m.t, rule=lambda m, t: 0.318 * m.dTs[t] == m.flow[t])
    m.Th[0].fix(ambient)
    m.Ts[0].fix(ambient)
    if is_planned:
        m.level = pyo.Var(range(LEVELS), bounds=(0, 100), initialize=50)
        steps = np.linspace(0, test.index[-1], LEVELS, endpoint=False)
        pyestim.schedule(m.Q, dict(zip(steps, m.level.values(), strict=True)))
        pyestim.label_design(m, m.level)
    else:
        pyestim.schedule(m.Q, test["Q1"], "linear")
    pyestim.label_unknowns(m, [m.Ua, m.Ub, m.CpH])
    pyestim.label_outputs(m, m.Ts, test["T1"].iloc[1:])
    return pyestim.Experiment(m)


def heater_programme():
    test = pd.read_csv(Path(os.environ["PYESTIM_DATA"], "tclab_sine.csv"), index_col="Time").iloc[
        ::3
    ]
    fit = pyestim.fit(heater(test, False), noise=pyestim.noise.Serial())
    seconds, plan = timed(lambda: pyestim.design(heater(test, True), fit, seed=0))
    levels, errors = plan.inputs.iloc[0].to_numpy(), plan.stderr
    print(
        f"{LEVELS} levels in {seconds:.0f} s. {plan.starts['agrees'].sum()} of {len(plan.starts)} "
        f"starts agree. {np.isin(levels, (0, 100)).sum()} levels are at a bound, and the heater "
        f"switches {np.count_nonzero(np.diff(levels > 50))} times.\n"
        f"Errors after, over those before:\n{(errors['after'] / errors['before']).round(2)}\n"
    )
    return plan


def promise():
    example = runpy.run_path(str(ROOT / "examples/next_experiment.py"))
    truth, promised, estimates, volumes = pd.Series(example["TRUTH"]), [], [], []
    for seed in range(LOOPS):
        plan, fit = example["loop"](seed, starts=2)
        promised.append(plan.stderr["after"])
        estimates.append(fit.theta)
        volumes.append(np.linalg.slogdet(fit.covariance())[1])
    promised = np.sqrt((pd.DataFrame(promised) ** 2).mean())
    scatter = np.sqrt(((pd.DataFrame(estimates) - truth) ** 2).mean())
    rows = [
        [name, f"{promised[name]:.3g}", f"{values:.3g}", f"{values / promised[name]:.2f}"]
        for name, values in scatter.items()
    ]
    print_table(["Parameter", "Promised error", "Scatter", "Ratio"], rows)

    noiseless, times = SimpleNamespace(normal=lambda *_: 0.0), [30, 60, 90, 120]
    first = [example["laboratory"](T, 1.0, times, noiseless) for T in (345, 355)]
    for count in itertools.count(2):
        even = [
            example["laboratory"](T, 1.5, times, noiseless) for T in np.linspace(320, 380, count)
        ]
        if np.linalg.slogdet(pyestim.fit(first + even, start=truth).covariance())[1] <= np.mean(
            volumes
        ):
            print(
                f"Two designed runs are as good as {count} evenly spaced ones at the full charge."
            )
            return


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    threadpool_limits(1)
    studies = {"peer": beside_pyomo_doe, "heater": heater_programme, "promise": promise}
    for study in [studies[name] for name in sys.argv[1:]] or studies.values():
        study()
