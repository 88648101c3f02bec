"""Time and peak memory at 1, 10 and 100 times the size. Needs PYESTIM_DATA, and Linux or macOS.

    python benchmarks/scale.py [word ...]

Each size runs in a new process on one core. Time covers building the models, the fit with its
check of any mesh, and the standard errors. Memory is the peak above what the imports take.
All data but the semibatch's, the reactor's and α-pinene's are simulated.
"""

from __future__ import annotations

import json
import resource
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from common import (
    Discretised,
    example,
    in_new_process,
    machine,
    print_table,
    reactor,
    semibatch,
    timed,
)
from pyomo.dae import ContinuousSet, DerivativeVar

import pyestim
from pyestim import noise

RANDOM = np.random.default_rng(0)


class Decays(pyestim.Experiment):
    """y = a·exp(-k·t) + b, measured at `points` times."""

    def __init__(self, points: int, k: int = 0, local: bool = False) -> None:
        self.t, self.k, self.local = RANDOM.uniform(0.1, 5, points), k, local
        self.y = 2 * np.exp(-0.7 * self.t) + 0.5 + RANDOM.normal(0, 0.02, points)

    def get_labeled_model(self) -> Any:
        m, t = pyo.ConcreteModel(), self.t.tolist()
        m.a, m.b, m.k = (
            pyo.Var(initialize=1),
            pyo.Var(initialize=0),
            pyo.Var([self.k], initialize=1),
        )
        m.y = pyo.Var(range(len(t)))
        m.law = pyo.Constraint(
            range(len(t)), rule=lambda m, i: m.y[i] == m.a * pyo.exp(-m.k[self.k] * t[i]) + m.b
        )
        pyestim.label_unknowns(m, m.k)
        pyestim.label_unknowns(m, [m.a, m.b], local=self.local)
        pyestim.label_outputs(m, m.y, pd.Series(self.y))
        return m


class Batch(Decays):
    """The same as a differential equation, whose initial value and offset are the run's own."""

    def get_labeled_model(self) -> Any:
        m = pyo.ConcreteModel()
        m.t = ContinuousSet(bounds=(0, 5))
        m.b, m.k, m.c = pyo.Var(initialize=0), pyo.Var(initialize=1), pyo.Var(m.t, initialize=1)
        m.dc = DerivativeVar(m.c)
        m.law = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == -m.k * (m.c[t] - m.b))
        pyestim.label_unknowns(m, m.k)
        pyestim.label_unknowns(m, [m.c[0], m.b], local=True)
        pyestim.label_outputs(m, m.c, pd.Series(self.y, self.t))
        return m


def fine_mesh(elements: int) -> list[Any]:
    pinene = example("alpha_pinene")
    return [Discretised(pinene["AlphaPinene"](pinene["DATA"]), elements)]


CASES: dict[str, tuple[list[int], Callable[[int], list[Any]]]] = {
    "semibatch experiments": ([2, 14, 140], lambda n: (semibatch() * 10)[:n]),
    "small experiments": ([100, 1000, 10_000], lambda n: [Decays(3) for _ in range(n)]),
    "measurements in one experiment": ([1000, 10_000, 100_000], lambda n: [Decays(n)]),
    "finite elements of α-pinene": ([30, 300, 3000], fine_mesh),
    "shared parameters, 200 experiments": (
        [3, 5, 50],
        lambda n: [Decays(20, i % (n - 2)) for i in range(200)],
    ),
    "runs with two local parameters": (
        [50, 500, 5000],
        lambda n: [Decays(20, local=True) for _ in range(n)],
    ),
    "such runs, undiscretised": ([50, 500, 5000], lambda n: [Batch(10) for _ in range(n)]),
    "measurements under Combined": ([1000, 10_000, 100_000], lambda n: [Decays(n)]),
    "measurements under Serial": ([1000, 10_000, 100_000], lambda n: [Decays(n)]),
    "measurements under Robust": ([1000, 10_000, 100_000], lambda n: [Decays(n)]),
    "runs with a random parameter": ([50, 500, 5000], lambda n: [Decays(20) for _ in range(n)]),
    "bootstrap refits of the reactor": ([1000, 10_000, 100_000], lambda n: reactor()),
}
ARGUMENTS: dict[str, dict[str, Any]] = {
    "measurements under Combined": {"noise": noise.Combined()},
    "measurements under Serial": {"noise": noise.Serial()},
    "measurements under Robust": {"noise": noise.Robust()},
    "runs with a random parameter": {"random": ["k"]},
}


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )


def measure(case: str, size: int) -> dict[str, float]:
    experiments = CASES[case][1](size)
    before = peak_megabytes()

    def work() -> None:
        fit = pyestim.fit(experiments, **ARGUMENTS.get(case, {}))
        assert np.isfinite(fit.stderr()).all()
        if "bootstrap" in case:
            assert len(fit.bootstrap(size, "experiment", seed=0).theta) == size

    return {"seconds": timed(work)[0], "memory": peak_megabytes() - before, "imports": before}


def main(words: list[str]) -> None:
    rows, imports = [], 0.0
    for case, (sizes, _) in CASES.items():
        if not words or any(word in case for word in words):
            found = [in_new_process(__file__, case, size) for size in sizes]
            cells = [
                f"{n:,}: {f['seconds']:.2f} s, {f['memory']:.0f} MB"
                for n, f in zip(sizes, found, strict=True)
            ]
            rows.append([case, *cells])
            imports = found[0]["imports"]
            print(*rows[-1], sep="; ", file=sys.stderr)
    print_table(["number of", "small", "medium", "large"], rows)
    print(f"\nThe imports take {imports:.0f} MB. {machine()}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", pyestim.PyestimWarning)  # The semibatch's mesh is too coarse.
    if sys.argv[1:2] == ["--case"]:
        print(json.dumps(measure(sys.argv[2], int(sys.argv[3]))))
    else:
        main(sys.argv[1:])
