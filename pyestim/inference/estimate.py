"""A solved problem with its noise calibrated: what every statistical method starts from."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyestim.arrays import Array
from pyestim.compiler.problem import Problem
from pyestim.errors import ArgumentError
from pyestim.inference.coordinates import straightening_logs
from pyestim.inference.information import Information, analyse
from pyestim.inference.scale import Scale
from pyestim.noise import _Noise, _Spread
from pyestim.solve.driver import is_reducible, refit, solve
from pyestim.solve.interior import Settings
from pyestim.solve.reduced import predictions
from pyestim.solve.task import Point, Solution, Task

_MOST_REWEIGHTINGS = 200
# Numbers per batch: enough to hide Python's overhead, few enough to answer Ctrl-C soon.
_BATCH_SIZE, _PER_GROUP = 120_000, 3000


@dataclass(frozen=True, eq=False)
class Request:
    """What the user asked for, checked and turned into arrays over the inputs."""

    problem: Problem
    noise: _Noise
    lower: Array
    upper: Array
    logs: Array
    prior_root: Array
    prior_mean: Array
    settings: Settings

    def task(self, spread: _Spread, variance: float) -> Task:
        """The task for given weights and a given s², which sets the prior's weight against S."""
        problem = self.problem
        return Task(
            measured=problem.measurements.value,
            counts=np.ones(len(problem.experiments)),
            lower=self.lower,
            upper=self.upper,
            centre=self.prior_mean,
            weights=spread.weights,
            penalty=math.sqrt(variance) * self.prior_root,
            logs=self.logs,
        )


@dataclass(frozen=True, eq=False)
class Estimate:
    """Holds no Pyomo object, so it can be sent to other processes."""

    request: Request
    task: Task
    spread: _Spread
    solution: Solution
    weights_settled: bool = True

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "information"}

    @property
    def problem(self) -> Problem:
        return self.request.problem

    @property
    def theta(self) -> Array:
        return self.solution.point.inputs[: self.problem.n_parameters]

    @cached_property
    def information(self) -> Information:
        return analyse(self.problem, self.task, self.solution)

    @cached_property
    def white_residuals(self) -> Array:
        errors = self.task.measured - predictions(self.problem, self.solution.point)
        return self.task.weights.whiten_all(errors)

    @property
    def prior_misfit(self) -> float:
        pull = self.request.prior_root @ (self.solution.point.inputs - self.task.centre)
        return float(pull @ pull)

    @property
    def sse(self) -> float:
        """S; for an objective that is no sum of squares, its value."""
        if self.problem.has_objective:
            pull = self.task.penalty @ (self.solution.point.inputs - self.task.centre)
            return self.solution.objective - float(pull @ pull)
        return float(self.white_residuals @ self.white_residuals)

    @cached_property
    def scale(self) -> Scale:
        dof = len(self.task.measured) - self.information.rank
        if self.request.noise._scale_known:
            return Scale(1.0, dof, True)
        estimable = dof > 0 and not self.problem.has_objective
        return Scale(self.sse / dof if estimable else math.nan, dof, False)

    @cached_property
    def covariance(self) -> Array:
        """The Gauss-Newton covariance."""
        basis = self.information.basis
        return self.information.finish(self.scale.variance * (basis @ basis.T))

    @property
    def log_likelihood(self) -> float:
        """Of the data, at the maximum-likelihood value of an unknown scale."""
        count, known = len(self.task.measured), self.request.noise._scale_known
        if self.problem.has_objective:
            return -self.sse / 2 if known else math.nan
        constant = count * math.log(2 * math.pi) + self.task.weights.log_determinant
        if known:
            return -(constant + self.sse) / 2
        if self.sse == 0:
            return math.inf
        return -(constant + count * (math.log(self.sse / count) + 1)) / 2

    @property
    def is_perfect(self) -> bool:
        """Whether the residuals are no more than the round-off of the data or the solver."""
        white = self.task.weights.whiten_all(self.task.measured)
        return not self.problem.has_objective and self.sse <= 1e-20 * float(white @ white)

    @property
    def batch_size(self) -> int:
        """How many refits to solve together. It depends on the problem alone."""
        problem = self.problem
        if not is_reducible(problem) or self.solution.pulls is not None:
            return 2  # These go through IPOPT one at a time.
        per_group = (
            len(g.experiments) * g.system.n_rows * (5 + g.n_inputs) for g in problem.groups
        )
        size = sum(per_group) // 8 + problem.n_inputs**2 // 8 + 1
        return int(np.clip(max(_BATCH_SIZE, _PER_GROUP * len(problem.groups)) // size, 1, 250))

    @cached_property
    def step_logs(self) -> Array:
        """Which inputs refits step in logarithms of."""
        if not is_reducible(self.problem):
            return self.task.logs
        return straightening_logs(self.information, self.scale.variance)

    def refit(
        self, batch: Task, starts: Sequence[Point] | None = None, test_rank: bool = False
    ) -> list[Solution]:
        """Solve variations of the task, from the solution unless other starts are given."""
        known = None
        if starts is None:
            starts = [self.solution.point] * len(batch.counts)
            known = [tangent.slopes for tangent in self.information.local.tangents.values()]
        settings = self.request.settings
        return refit(self.problem, batch, starts, settings, known, self.step_logs, test_rank)


def estimate(request: Request, start: Point, is_refit: bool = False) -> Estimate:
    """Solve, and reweight until the noise model and the residuals agree.

    The result may be a failure: see `solution.converged`.
    """
    first = first_task(request)
    solution = solve(request.problem, first[1], start, request.settings, is_refit)
    return calibrate(Estimate(request, first[1], first[0], solution))


def first_task(request: Request) -> tuple[_Spread, Task]:
    """The weights and the task before any residuals are known."""
    spread, variance = request.noise._spread(request.problem, None), 1.0
    if not request.noise._scale_known:
        # Start s² low: if prior and data conflict, the fixed point that fits the data is wanted.
        white = spread.weights.whiten_all(request.problem.measurements.value)
        variance = 1e-6 * float(white @ white) / max(len(white), 1) or 1.0
    return spread, request.task(spread, variance)


def calibrate(current: Estimate) -> Estimate:
    """Iterate to the fixed point of estimated weights, and of s² against a prior."""
    request = current.request
    noise, problem = request.noise, request.problem
    scales_prior = len(request.prior_root) > 0 and not noise._scale_known
    if not (noise._reweights or scales_prior):
        return current
    for round_ in range(_MOST_REWEIGHTINGS):
        if not current.solution.converged:
            return current
        spread, variance = current.spread, 1.0
        predicted = predictions(problem, current.solution.point)
        if noise._reweights:
            spread = noise._spread(problem, predicted)
            if round_ >= 20:  # Halve the updates, in case they oscillate.
                sigma = np.sqrt(spread.weights.sigma * current.spread.weights.sigma)
                spread = replace(spread, weights=replace(spread.weights, sigma=sigma))
        if scales_prior:
            variance = _variance_for_prior(current, spread, predicted)
        task = request.task(spread, variance)
        pairs = (
            (task.weights.sigma, current.task.weights.sigma),
            (task.penalty, current.task.penalty),
        )
        if round_ and all(np.allclose(new, old, rtol=1e-7, atol=0) for new, old in pairs):
            return current
        solution = refit(problem, task.batch(1), [current.solution.point], request.settings)[0]
        current = Estimate(request, task, spread, solution)
        if current.is_perfect:
            return current
    return replace(current, weights_settled=False)


def _variance_for_prior(current: Estimate, spread: _Spread, predicted: Array) -> float:
    dof = current.scale.dof
    if dof <= 0 or current.problem.has_objective:
        raise ArgumentError(
            "The prior has to be weighed against the noise, which cannot be estimated here: "
            f"{'the objective is no sum of squares' if dof > 0 else f'dof is {dof}'}. Label the σ "
            "of the measurements and use noise=pyestim.noise.Known(), or add measurements."
        )
    white, signal = map(spread.weights.whiten_all, (current.task.measured - predicted, predicted))
    return max(float(white @ white), 1e-18 * float(signal @ signal)) / dof
