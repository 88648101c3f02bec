"""Fits from many starts, and the distinct optima that they reach."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyestim.arrays import Array
from pyestim.errors import ArgumentError, listing, unknown_name
from pyestim.inference.estimate import Request, estimate
from pyestim.inference.held import OK, cause
from pyestim.inference.information import SingularModelError
from pyestim.inference.runner import INTERRUPTED, Execution, chunks, run
from pyestim.solve.reduced import first_guess
from pyestim.solve.task import Point

METHODS = ("sobol", "latin_hypercube")


@dataclass(frozen=True)
class Attempt:
    """One start and where it led. `score` orders the optima: S, unless weights or s² vary."""

    start: Array
    status: str
    point: Point | None = None
    sse: float = math.nan
    score: float = math.nan
    on_ridge: bool = False

    @property
    def inputs(self) -> Array:
        return self.start + np.nan if self.point is None else self.point.inputs


def spread_starts(request: Request, origin: Array, count: int, method: str, seed: int) -> Array:
    """Starts that fill the box of the bounds, in logarithms for log-scaled parameters."""
    from scipy.stats import qmc

    if method not in METHODS:
        raise unknown_name("method", method, METHODS, "multistart")
    problem = request.problem
    moving = np.flatnonzero((request.lower < request.upper)[: problem.n_parameters])
    logs = request.logs[moving]
    with np.errstate(all="ignore"):
        low, high = (
            np.where(logs, np.log(b[moving]), b[moving]) for b in (request.lower, request.upper)
        )
    if len(unbounded := moving[~np.isfinite(high - low)]) or not len(moving):
        names = [problem.names[i] for i in unbounded]
        raise ArgumentError(
            "multistart draws its starts between the bounds, and these have none: "
            f"{listing(names)}. Give each a finite range with bounds=, above zero if it is "
            "log-scaled."
            if names
            else "multistart needs a parameter that is not fixed."
        )
    if method == "sobol":
        # A Sobol sequence is balanced in powers of two, and its beginning is still well spread.
        sampler = qmc.Sobol(len(moving), seed=np.random.default_rng(seed))
        shares = sampler.random_base2(math.ceil(math.log2(count)))[:count]
    else:
        shares = qmc.LatinHypercube(len(moving), seed=np.random.default_rng(seed)).random(count)
    starts = np.tile(origin, (count, 1))
    starts[:, moving] = low + shares * (high - low)
    starts[:, moving[logs]] = np.exp(starts[:, moving[logs]])
    return starts


def attempt_all(request: Request, starts: Array, execution: Execution) -> list[Attempt]:
    """Fit from each start. A failure is kept, with its cause."""
    jobs = [starts[part] for part in chunks(len(starts), 1)]
    results = run(_attempt, request, jobs, execution, "Multistart")
    return [
        result or Attempt(start, INTERRUPTED) for start, result in zip(starts, results, strict=True)
    ]


def _attempt(request: Request, job: Array) -> Attempt:
    start = job[0]
    try:
        found = estimate(request, first_guess(request.problem, start), is_refit=True)
    except SingularModelError:
        return Attempt(start, "singular model")
    solution = found.solution
    if not solution.converged:
        return Attempt(start, cause(solution))
    score = solution.objective
    if request.noise._reweights or (len(request.prior_root) and not request.noise._scale_known):
        score = found.prior_misfit - 2 * found.log_likelihood
    return Attempt(start, OK, solution.point, found.sse, score, not solution.regular)


def distinct_optima(request: Request, attempts: list[Attempt]) -> list[list[int]]:
    """The successful attempts, grouped by where they ended, best first."""
    count = request.problem.n_parameters
    box = np.where(request.logs, 0.0, request.upper - request.lower)[:count]
    white = request.noise._spread(request.problem, None).weights.whiten_all(
        request.problem.measurements.value
    )
    floor = 1e-16 * float(white @ white)

    def same(one: Attempt, other: Attempt) -> bool:
        if not math.isclose(one.score, other.score, rel_tol=1e-6, abs_tol=floor):
            return False
        apart = np.abs(one.inputs - other.inputs)[:count]
        close = apart <= 1e-3 * np.abs(one.inputs[:count]) + 1e-7 * box
        return bool(close.all()) or (one.on_ridge and other.on_ridge)

    groups: list[list[int]] = []
    for i in sorted(
        (i for i, a in enumerate(attempts) if a.status == OK), key=lambda i: attempts[i].score
    ):
        home = next((g for g in groups if same(attempts[g[0]], attempts[i])), None)
        if home is None:
            groups.append([i])
        else:
            home.append(i)
    return groups
