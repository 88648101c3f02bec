"""Refits with some parameters held at given values."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyestim.arrays import Array, finite_rows
from pyestim.inference.estimate import Estimate
from pyestim.inference.runner import INTERRUPTED, Execution, chunks, run
from pyestim.solve.batch import solve_batch
from pyestim.solve.driver import is_reducible, solve
from pyestim.solve.task import OUT_OF_LIMITS, Solution
from pyestim.solve.threads import numerical_work

OK = "ok"
_CAUSES = {
    OUT_OF_LIMITS: "infeasible",
    "Maximum_Iterations_Exceeded": "iteration limit",
    "Maximum_CpuTime_Exceeded": "time limit",
    "Maximum_WallTime_Exceeded": "time limit",
    "Diverging_Iterates": "diverged",
    "Invalid_Number_Detected": "model not evaluable",
    "Restoration_Failed": "restoration failed",
}
# An asymptotic end counts as sound if the likelihood there is within this share of its due.
_LINEAR_ENOUGH = 0.2
_MOST_CHECKED = 30


def cause(solution: Solution) -> str:
    """How a refit ended, in a word or two."""
    return OK if solution.converged else _CAUSES.get(solution.status, "numerical failure")


def refit_holding(
    estimate: Estimate, parameters: Sequence[int], values: Array, execution: Execution
) -> tuple[Array, Array, list[str]]:
    """For each row of `values`: the objective, all parameters, and how the refit ended."""
    jobs = [values[part] for part in chunks(len(values), estimate.batch_size)]
    results = run(_held_job, (estimate, list(parameters)), jobs, execution, "The sweep")
    rows = [
        row
        for job, found in zip(jobs, results, strict=True)
        for row in found or [(math.nan, estimate.theta, INTERRUPTED)] * len(job)
    ]
    theta = np.full((len(rows), len(estimate.theta)), np.nan)
    for i, (_, inputs, status) in enumerate(rows):
        if status == OK:
            theta[i] = inputs[: theta.shape[1]]
    theta[:, parameters] = values
    objectives = np.array([value if status == OK else math.nan for value, _, status in rows])
    return objectives, theta, [status for _, _, status in rows]


def _held_job(shared: tuple[Estimate, list[int]], values: Array) -> list[tuple[float, Array, str]]:
    estimate, parameters = shared
    finite = finite_rows(values)
    safe = np.where(finite[:, None], values, estimate.theta[parameters])
    solutions = estimate.refit(estimate.task.holding(parameters, safe))
    if len(parameters) < estimate.problem.n_inputs and estimate.solution.gradient is not None:
        for i, solution in enumerate(solutions):
            if not _went_smoothly(solution):
                opinions = [solution, *_second_opinions(estimate, parameters, safe[i])]
                solutions[i] = min(opinions, key=lambda s: s.objective if s.converged else math.inf)
    return [
        (s.objective, s.point.inputs, cause(s) if usable else "not a number")
        for s, usable in zip(solutions, finite, strict=True)
    ]


def _went_smoothly(solution: Solution) -> bool:
    return solution.converged and solution.gradient is not None and not len(solution.idle)


def _second_opinions(estimate: Estimate, parameters: list[int], values: Array) -> list[Solution]:
    """Follow the valley out to `values` in small steps; if it is lost, search from where it was."""
    task, origin, point = estimate.task, estimate.theta[parameters], estimate.solution.point
    shares = np.linspace(0, 1, 9)[1:-1, None]
    straight = origin + shares * (values - origin)
    for held in np.where(origin * values > 0, origin * (values / origin) ** shares, straight):
        (solution,) = estimate.refit(task.holding(parameters, held[None]), [point])
        if not solution.converged or len(solution.idle):
            break
        point = solution.point
    goal = task.holding(parameters, values[None])
    (solution,) = estimate.refit(goal, [point])
    if solution.converged and len(solution.idle):
        quiet = replace(estimate.request.settings, verbose=False)
        return [solution, solve(estimate.problem, goal.member(0), point, quiet)]
    return [solution]


def objective_anew(estimate: Estimate, theta: Array) -> float:
    """The objective at `theta` once the model is solved again from the fit's own states."""
    everyone = list(range(len(theta)))
    return float(refit_holding(estimate, everyone, theta[None], Execution(progress=False))[0][0])


@numerical_work()
def nonlinear_parameters(estimate: Estimate) -> Array:
    """Whose asymptotic 95% interval disagrees with the likelihood at its ends.

    It costs two quick refits for each parameter, so beyond thirty it covers only the first
    thirty shared ones, and no fit that needs IPOPT for its refits.
    """
    problem, task, scale = estimate.problem, estimate.task, estimate.scale
    count = problem.n_parameters
    nonlinear, q = np.zeros(count, dtype=bool), scale.quantile(0.95)
    margin = q * np.sqrt(np.diag(estimate.covariance))
    unscaled = estimate.is_perfect and not scale.known
    if not is_reducible(problem) or estimate.information.binding or unscaled:
        return nonlinear
    checked = [j for j in range(count) if 0 < margin[j] < math.inf]
    if len(checked) > _MOST_CHECKED:
        checked = [j for j in checked if problem.owner[j] < 0][:_MOST_CHECKED]
    ends = [(j, estimate.theta[j] + sign * margin[j]) for j in checked for sign in (-1, 1)]
    ends = [(j, end) for j, end in ends if task.lower[j] < end < task.upper[j]]
    for part in chunks(len(ends), estimate.batch_size):
        lower, upper = (np.tile(bound, (len(part), 1)) for bound in (task.lower, task.upper))
        for row, (j, end) in enumerate(ends[i] for i in part):
            lower[row, j] = upper[row, j] = end
        batch = replace(task, logs=estimate.step_logs).batch(len(part), lower=lower, upper=upper)
        solutions = solve_batch(
            problem, batch, [estimate.solution.point] * len(part), iterations=30
        )
        for i, solution in zip(part, solutions, strict=True):
            rise = max(solution.objective - estimate.solution.objective, 0.0) / scale.variance
            agrees = abs(math.sqrt(rise) / q - 1) <= _LINEAR_ENOUGH
            nonlinear[ends[i][0]] |= not agrees
    return nonlinear
