"""How often each wrong assumption is caught, and how often a right one is doubted.

    python benchmarks/doubts.py [data sets a row]

The data are simulated from a·exp(-k·t). "Holds" is how often the asymptotic 95% interval of k holds
the truth, and "silent misses" how often it does not while the fit has no doubt.
"""

import sys
import warnings
from collections import Counter

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from common import print_table
from scipy import signal

import pyestim
from pyestim import noise
from pyestim.records import DOUBTS

A, K, SIGMA = 5.0, 0.3, 0.05


def run(times, remaining, product=None, sigma=None):
    m, points = pyo.ConcreteModel(), sorted(set(times.tolist()))
    m.a, m.k = pyo.Var(initialize=A), pyo.Var(initialize=K)
    m.A = pyo.Expression(points, rule=lambda m, t: m.a * pyo.exp(-m.k * t))
    pyestim.label_unknowns(m, [m.a, m.k])
    pyestim.label_outputs(m, m.A, pd.Series(remaining, times), sigma=sigma)
    if product is not None:
        m.B = pyo.Expression(points, rule=lambda m, t: m.a - m.A[t])
        pyestim.label_outputs(m, m.B, pd.Series(product, times), sigma=sigma)
    return pyestim.Experiment(m)


def plain(random, count=30, repeats=1, k=K, sigma=None, errors=None, digits=12):
    times = np.repeat(np.linspace(0.25, 10, count), repeats)
    exact, white = A * np.exp(-k * times), random.normal(0, SIGMA, len(times))
    measured = exact + (white if errors is None else errors(white, exact, times))
    return run(times, measured.round(digits), sigma=sigma)


def two_outputs(random, ratio=1.0):
    times = np.linspace(0.25, 10, 15)
    exact, white = A * np.exp(-K * times), random.normal(0, SIGMA, (2, 15))
    return run(times, exact + white[0], A - exact + ratio * white[1])


def drifting(white, *_):
    return signal.lfilter([1], [1, -0.9], np.append(white[0] / 0.19**0.5, white[1:])) * 0.19**0.5


def proportional(white, exact, _):
    return white * exact


def one_slip(white, exact, _):
    return white + 10 * SIGMA * (np.arange(len(white)) == 12)


def second_phase(white, _, times):
    return white + 0.6 * np.exp(-0.02 * times)


def varying(random):
    return [plain(random, 20, k=k) for k in random.normal(K, K / 10, 6)]


ROWS = {
    "Right: 6 points": (lambda r: [plain(r, 6)], None),
    "Right: 30 points": (lambda r: [plain(r)], None),
    "Right: 300 points": (lambda r: [plain(r, 300)], None),
    "Right: σ known": (lambda r: [plain(r, sigma=SIGMA)], None),
    "Right: rounded triplicates": (lambda r: [plain(r, 8, 3, digits=1)], None),
    "Right: 6 runs of two outputs": (lambda r: [two_outputs(r) for _ in range(6)], None),
    "Right: `PerOutput`": (lambda r: [two_outputs(r, 10)], noise.PerOutput()),
    "Right: `Power()`": (lambda r: [plain(r, errors=proportional)], noise.Power()),
    "Right: `Combined`": (lambda r: [plain(r, errors=proportional)], noise.Combined()),
    "Right: `Serial`": (lambda r: [plain(r, 100, errors=drifting)], noise.Serial()),
    "Right: `Robust`": (lambda r: [plain(r, errors=one_slip)], noise.Robust()),
    "Right: a random k": (varying, "random"),
    "A drifting sensor, 100 points": (lambda r: [plain(r, 100, errors=drifting)], None),
    "A missed shape": (lambda r: [plain(r, errors=second_phase)], None),
    "A missed shape, triplicates": (lambda r: [plain(r, 8, 3, errors=second_phase)], None),
    "Proportional noise, 30 points": (lambda r: [plain(r, errors=proportional)], None),
    "Proportional noise, 100 points": (lambda r: [plain(r, 100, errors=proportional)], None),
    "One output 5 times noisier": (lambda r: [two_outputs(r, 5)], None),
    "One reading 10 σ off": (lambda r: [plain(r, errors=one_slip)], None),
    "k varies by 10% over 6 runs": (varying, None),
    "A run listed twice": (lambda r: [plain(r)] * 2, None),
}


def study(build, model, count):
    doubted, holds, silent, kinds = 0, 0, 0, Counter()
    arguments = {"random": ["k"]} if model == "random" else {"noise": model}
    for seed in range(count):
        fit = pyestim.fit(build(np.random.default_rng(seed)), **arguments)
        found = [finding.kind for finding in fit.diagnostics if finding.kind in DOUBTS]
        is_held = abs(fit.theta["k"] - K) <= fit.margin_of_error()["k"]
        kinds.update(found)
        doubted, holds = doubted + bool(found), holds + is_held
        silent += not (is_held or found)
    shares = [f"{100 * each / count:.1f}%" for each in (doubted, holds, silent)]
    return [*shares, f"`{kinds.most_common(1)[0][0]}`" if kinds else ""]


if __name__ == "__main__":
    warnings.simplefilter("ignore", pyestim.PyestimWarning)
    count = int(sys.argv[1]) if sys.argv[1:] else 1000
    rows = [[name, *study(*row, count)] for name, row in ROWS.items()]
    print_table(["Data", "Doubted", "Holds", "Silent misses", "Most often as"], rows)
