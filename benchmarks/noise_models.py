"""What each noise model costs against `Constant`, on simulated runs of A → B → C.

    python benchmarks/noise_models.py [models] [runs]

Each time is the median of five, taken in turn with that of the plain fit of the same data.
"""

import sys
import warnings

import numpy as np
from common import print_table, timed
from simulated_kinetics import JOINT, kinetics, varying_runs
from threadpoolctl import threadpool_limits

import pyestim
from pyestim import noise


def medians(works, repeats=5):
    times = [[timed(work)[0] for work in works] for _ in range(repeats)]
    return np.median(times, axis=0)


def against_constant(name):
    """Limits and formulas are in the labels, so their plain fit has other data of the same size."""
    draws = np.random.default_rng(0)
    plain, arguments, _ = (
        kinetics(draws, name, True) if name in JOINT else varying_runs(draws, True)
    )
    experiments = plain
    if name in ("formula", "censored"):
        plain = kinetics(draws, "Constant", True)[0]
    works = [
        lambda: pyestim.fit(plain, noise=noise.Constant()),
        lambda: pyestim.fit(experiments, **arguments),
    ]
    fits = [work() for work in works]
    first = medians(works)
    again = medians([lambda fit=fit: fit.bootstrap(200, "parametric", seed=0) for fit in fits], 3)
    return [name, *(f"{each[1] / each[0]:.1f}" for each in (first, again))]


def with_many_runs(count):
    runs, arguments, _ = varying_runs(np.random.default_rng(0), True, count)
    plain = timed(lambda: pyestim.fit(runs, noise=noise.Constant(), mesh="given"))[0]
    seconds, fit = timed(lambda: pyestim.fit(runs, mesh="given", **arguments))
    each, spread = f"{1000 * seconds / count:.1f} ms", f"{fit.between_runs.iloc[0]:.3f}"
    return [f"{count:,}", f"{seconds:.2g} s", each, f"{seconds / plain:.1f}", spread]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    threadpool_limits(1)
    studies = sys.argv[1:] or ["models", "runs"]
    if "models" in studies:
        rows = [against_constant(name) for name in (*JOINT, "six runs, random k1")]
        print_table(["Noise", "A fit", "A refit"], rows)
    if "runs" in studies:
        with_many_runs(5)  # The first fit pays for imports.
        header = ["Runs", "Time", "For each run", "Against a plain fit", "Spread (0.2)"]
        print_table(header, [with_many_runs(count) for count in (20, 200, 2000)])
