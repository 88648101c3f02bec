"""The search on six published kinetic models, beside pyPESTO's Fides on AMICI.

    python benchmarks/search.py [near] [random] [PROBLEM ...]

It needs `pip install amici pypesto fides petab` and a C++ compiler. Every S that it prints is the
integrator's, at the parameters that a tool returned.
"""

import re
import sys
import warnings
from functools import partial

import numpy as np
from common import print_table, timed
from petab_models import PublishedProblem
from petab_peer import Peer
from threadpoolctl import threadpool_limits

import pyestim

# For each: elements between samples and graded ones at the beginning; and how many random starts.
PROBLEMS = {
    "Boehm": ((1, 0), 64),
    "Bruno": ((1, 0), 64),
    "Crauste": ((4, 6), 32),
    "Fiedler": ((2, 4), 16),
    "Sneyd": ((1, 4), 8),
    "Zheng": ((1, 4), 8),
}
SAME = 0.1  # a difference in S, a chi-squared, within which two ends count as one


def near_the_optimum(problem, peer, mesh):
    """Fit from the published optimum and from three starts around it, and profile the first fit."""
    row, random = [problem.name, f"{peer.sse(problem.published):.2f}"], np.random.default_rng(0)
    shape, (lower, upper) = len(problem.published), np.transpose(list(problem.bounds.values()))
    factors = random.uniform(2, 3, (3, shape)) ** random.choice([-1, 1], (3, shape))
    fits = []
    for factor in (1, *factors):
        start = (problem.published * factor).clip(lower, upper)
        arguments = {"start": start, "log_scale": problem.log_scale, "mesh": "refine"}
        experiments = problem.experiments(*mesh)
        try:
            seconds, fit = timed(lambda: pyestim.fit(experiments, **arguments))  # noqa: B023
        except pyestim.PyestimError as error:
            row.append(f"raised {type(error).__name__}")
        else:
            row.append(f"{peer.sse(fit.theta):.2f} in {seconds:.1f} s")
            fits.append(fit)
    return [*row, "; ".join(profiles(fits[0]))]


def profiles(fit):
    """From the smallest relative standard error on, until a parameter has both its ends."""
    for name in (fit.stderr() / fit.theta).dropna().sort_values().index:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            seconds, interval = timed(partial(fit.intervals, "profile", names=name))
        lower, upper, status = interval.loc[name, ["lower", "upper", "status"]]
        ends = status.replace("; doubtful", "").replace("doubtful", "found")
        reach = re.findall(r"(?:up|down) to \S+\d", " ".join(str(each.message) for each in caught))
        yield f"{name}: {lower:.4g} to {upper:.4g}, {', '.join([ends, *reach])}, in {seconds:.1f} s"
        if ends.startswith("found"):
            return


def from_random_starts(problem, peer, mesh, count):
    """Both tools get the same starts. A success ends within `SAME` of the best S of either."""
    experiments, names = problem.experiments(*mesh), list(problem.published.index)
    arguments = {"seed": 0, "log_scale": problem.log_scale, "mesh": "given"}
    our_time, found = timed(lambda: pyestim.multistart(experiments, count, **arguments))
    by_optimum = [peer.sse(row) for _, row in found.table[names].iterrows()]
    ours = np.repeat(by_optimum, found.table["count"])
    theirs, times = np.transpose([peer.search(row) for _, row in found.starts[names].iterrows()])
    published = peer.sse(problem.published)
    row = [problem.name, str(count)]
    for ends, seconds in ((ours, our_time), (theirs, times.sum())):
        hits = (ends <= min(*ours, *theirs, published) + SAME).sum()
        each = f"{seconds / hits:.2g} s each" if hits else f"{seconds:.0f} s in all"
        row += [f"{ends.min():.2f}", f"{hits}, {each}", str((ends <= published + SAME).sum())]
    return row


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    threadpool_limits(1)
    studies = [name for name in ("near", "random") if name in sys.argv] or ["near", "random"]
    near, random = [], []
    for name in [name for name in PROBLEMS if name in sys.argv] or PROBLEMS:
        problem, (mesh, count) = PublishedProblem(name), PROBLEMS[name]
        peer = Peer(problem)
        if "near" in studies:
            near.append(near_the_optimum(problem, peer, mesh))
            print(*near[-1], sep=" | ", file=sys.stderr, flush=True)
        if "random" in studies:
            random.append(from_random_starts(problem, peer, mesh, count))
            print(*random[-1], sep=" | ", file=sys.stderr, flush=True)
    starts = [f"From start {k}" for k in (1, 2, 3)]
    print_table(["Problem", "Published S", "From there", *starts, "Profile"], near)
    columns = ("best S", "successes", "at most the published S")
    sides = [f"{tool}: {column}" for tool in ("pyestim", "Fides") for column in columns]
    print_table(["Problem", "Starts", *sides], random)
