"""The bootstrap and leave-out refits."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyestim.arrays import Array, any_along, ratio
from pyestim.errors import ArgumentError, unknown_name
from pyestim.inference.estimate import Estimate
from pyestim.inference.held import OK, cause
from pyestim.inference.profile import require_scale
from pyestim.inference.runner import INTERRUPTED, Execution, chunks, run
from pyestim.solve.task import Solution, Task

KINDS = ("residual", "experiment", "parametric")
UNIDENTIFIED = "not identifiable"
_MOST_SETS = 10_000


@dataclass(frozen=True)
class Refits:
    """A row for each refit. `theta` is NaN where it failed, or had no data on a parameter."""

    theta: Array
    status: list[str]
    unlimited: Array  # where `theta` is only some point on a plateau
    held_out: Array  # S of the experiments that a refit left out, if that was asked for


def bootstrap(estimate: Estimate, count: int, kind: str, seed: int, execution: Execution) -> Refits:
    """Refit `count` resampled data sets."""
    if kind not in KINDS:
        raise unknown_name("kind", kind, KINDS, "bootstrap")
    if kind == "experiment":
        _require_experiments(estimate, 2, "The experiment bootstrap", " or use kind='residual'")
    elif estimate.problem.has_objective:
        raise ArgumentError(
            f"The {kind} bootstrap cannot change the data inside an objective that is not a sum of "
            "squares. Use kind='experiment'."
        )
    elif not estimate.is_perfect or estimate.scale.dof <= 0:
        require_scale(estimate, f"The {kind} bootstrap")
    if kind == "residual" and estimate.scale.dof <= 0:
        raise ArgumentError(
            "There are no residuals to resample, as the fit has no degrees of freedom. Use "
            "kind='parametric'."
        )
    jobs = chunks(count, estimate.batch_size)
    return _joined(
        estimate,
        jobs,
        run(_bootstrap_job, (estimate, kind, seed), jobs, execution, "The bootstrap"),
    )


def _bootstrap_job(shared: tuple[Estimate, str, int], samples: range) -> Refits:
    estimate, kind, seed = shared
    task, size, request = estimate.task, len(samples), estimate.request
    draws, prior_draws = (np.random.default_rng([seed, samples.start, k]) for k in range(2))
    varying, centre = {}, estimate.solution.point.inputs
    if kind == "experiment":
        count = len(task.counts)
        varying["counts"] = draws.multinomial(count, np.full(count, 1 / count), size).astype(float)
        centre = task.centre
    else:
        white = estimate.white_residuals
        if kind == "residual":
            pool = (white - white.mean()) * math.sqrt(len(white) / estimate.scale.dof)
            noise = pool[draws.integers(len(pool), size=(size, len(pool)))]
        else:
            noise = math.sqrt(estimate.scale.variance) * draws.standard_normal((size, len(white)))
        varying["measured"] = estimate.information.predicted + task.weights.colour_all(noise)
    if len(request.prior_root):
        # The prior is data too. With its mean held, the refits would scatter too little.
        unit = ratio(1.0, np.linalg.norm(request.prior_root, axis=0))
        noise = prior_draws.standard_normal((size, len(request.prior_root)))
        varying["centre"] = centre + unit * (noise @ np.linalg.pinv(request.prior_root * unit).T)
    return _refit(estimate, task.batch(size, **varying), kind == "experiment")[0]


def leave_out_sets(
    estimate: Estimate, n: int, samples: int | None, seed: int
) -> list[tuple[int, ...]]:
    """Every set of `n` experiments, or a sample of distinct ones."""
    _require_experiments(estimate, n + 1, f"Leaving out {n}", " or leave out fewer")
    count = len(estimate.problem.experiments)
    possible = math.comb(count, n)
    if samples is None and possible > max(_MOST_SETS, count):
        how_many = f"{possible:,}" if possible < 1e15 else f"about 1e{math.log10(possible):.0f}"
        raise ArgumentError(
            f"There are {how_many} ways to leave out {n} of {count} experiments, too many to "
            f"refit. Take a random sample of them instead: leave_out({n}, samples=200, seed=0)."
        )
    if samples is None or samples >= possible:
        return list(itertools.combinations(range(count), n))
    draws = np.random.default_rng(seed)
    sets: dict[tuple[int, ...], None] = {}
    while len(sets) < samples:
        sets[tuple(sorted(draws.choice(count, n, replace=False).tolist()))] = None
    return list(sets)


def leave_out(estimate: Estimate, sets: Sequence[tuple[int, ...]], execution: Execution) -> Refits:
    """Refit without each set, and see how well the result predicts that set."""
    jobs = [[sets[i] for i in part] for part in chunks(len(sets), estimate.batch_size)]
    return _joined(estimate, jobs, run(_leave_out_job, estimate, jobs, execution, "Leaving out"))


def _leave_out_job(estimate: Estimate, sets: list[tuple[int, ...]]) -> Refits:
    task, problem = estimate.task, estimate.problem
    counts = np.ones((len(sets), len(task.counts)))
    counts[np.arange(len(sets))[:, None], sets] = 0.0
    refits, solutions = _refit(estimate, task.batch(len(sets), counts=counts), True)
    if len(good := [b for b, status in enumerate(refits.status) if status == OK]):
        # What is local to the experiments left out can only come from their own data.
        inputs, shared = np.array([solutions[b].point.inputs for b in good]), problem.owner < 0
        lower, upper = (np.where(shared, inputs, bound) for bound in (task.lower, task.upper))
        unpenalised = replace(task, penalty=task.penalty[:0])
        batch = unpenalised.batch(len(good), counts=1 - counts[good], lower=lower, upper=upper)
        refits.held_out[good] = [
            s.objective if s.converged else np.nan for s in estimate.refit(batch)
        ]
    return refits


def refit_experiments(estimate: Estimate, counts: Array, execution: Execution) -> Refits:
    """Refit with each row of `counts` as the number of times that each experiment counts."""
    jobs = [counts[part] for part in chunks(len(counts), estimate.batch_size)]
    return _joined(estimate, jobs, run(_counts_job, estimate, jobs, execution, "Refitting"))


def _counts_job(estimate: Estimate, counts: Array) -> Refits:
    return _refit(estimate, estimate.task.batch(len(counts), counts=counts), False)[0]


def _refit(estimate: Estimate, batch: Task, design_changes: bool) -> tuple[Refits, list[Solution]]:
    problem, information = estimate.problem, estimate.information
    count = problem.n_parameters
    loose = any(freedom.loose.size for freedom in information.freedom.values())
    test_rank = design_changes and not (information.undetermined.any() or loose)
    solutions = estimate.refit(batch, test_rank=test_rank)
    status = [
        UNIDENTIFIED if test_rank and s.converged and not s.regular else cause(s) for s in solutions
    ]
    theta = np.array([solution.point.inputs[:count] for solution in solutions])
    theta[[outcome != OK for outcome in status]] = np.nan
    if (batch.counts == 0).any():
        informed = np.tile(batch.penalty.any(axis=0), (len(theta), 1))
        informed[:, :count] |= information.fixed
        for g, tangent in information.local.tangents.items():
            group = problem.groups[g]
            member, which = np.nonzero(batch.counts[:, group.experiments])
            felt = any_along(tangent.slopes.row_slopes, 1)
            instance, column = np.nonzero(felt[which] | group.has_objective)
            informed[member[instance], group.inputs[which[instance], column]] = True
        theta[~(informed[:, :count] | information.undetermined)] = np.nan
    unlimited = np.zeros((len(theta), problem.n_inputs), dtype=bool)
    for row, solution in zip(unlimited, solutions, strict=True):
        row[list(solution.idle)] = True
    return Refits(theta, status, unlimited[:, :count], np.full(len(theta), np.nan)), solutions


def _joined(estimate: Estimate, jobs: Sequence[Any], results: Sequence[Refits | None]) -> Refits:
    parts = [
        result
        or Refits(
            np.full((len(job), len(estimate.theta)), np.nan),
            [INTERRUPTED] * len(job),
            np.zeros((len(job), len(estimate.theta)), dtype=bool),
            np.full(len(job), np.nan),
        )
        for job, result in zip(jobs, results, strict=True)
    ]
    return Refits(
        np.vstack([part.theta for part in parts]),
        [status for part in parts for status in part.status],
        np.vstack([part.unlimited for part in parts]),
        np.concatenate([part.held_out for part in parts]),
    )


def _require_experiments(estimate: Estimate, least: int, what: str, remedy: str) -> None:
    count = len(estimate.problem.experiments)
    if count < least:
        raise ArgumentError(
            f"{what} needs at least {least} experiments, and this fit has {count}. Add "
            f"experiments{remedy}."
        )
