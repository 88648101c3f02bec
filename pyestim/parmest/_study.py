"""Solves compiled experiments for parmest's objective: the fit, resamples and sweeps.

parmest minimises the mean over n experiments of a cost and a penalty. The core minimises S plus a
penalty, so here the penalty counts n times, and parmest's objective is `factor`/n of the total.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyestim.arrays import Array
from pyestim.errors import warn
from pyestim.fitting.arguments import Arguments
from pyestim.fitting.failures import failed_fit, singular_model
from pyestim.fitting.fit import prepare_compiled
from pyestim.inference.estimate import Estimate, first_task
from pyestim.inference.information import SingularModelError
from pyestim.inference.prediction import Predictor
from pyestim.inference.resampling import refit_experiments
from pyestim.inference.runner import Execution, chunks, run
from pyestim.inference.snapshot import take_snapshot
from pyestim.parmest._compiled import Compiled
from pyestim.parmest._objectives import ObjectiveType, as_function
from pyestim.parmest._regularization import Regularization, matrix_root
from pyestim.prior import Prior
from pyestim.results.fit import Fit
from pyestim.solve.driver import refit, solve
from pyestim.solve.reduced import first_guess, simulate_all
from pyestim.solve.task import SOLVED, Solution, Task
from pyestim.solve.threads import numerical_work


@dataclass(frozen=True)
class Wishes:
    """The attributes of an Estimator that can change without compiling again."""

    options: dict[str, Any]
    verbose: bool
    regularization: Regularization | None


class Study:
    """One objective on compiled experiments. Each result is computed when first asked for."""

    def __init__(self, compiled: Compiled, wishes: Wishes) -> None:
        self.compiled, self.wishes, self.problem = compiled, wishes, compiled.problem
        noise, self.factor = compiled.weighting()
        built_in = isinstance(compiled.objective, ObjectiveType)
        self._arguments = Arguments(
            noise=noise,
            objective=None if built_in else as_function(compiled.objective),
            options=wishes.options,
            verbose=wishes.verbose,
        )
        prepared = prepare_compiled(self.problem, compiled.recordings, self._arguments)
        self.campaign, self._settings = prepared.campaign, prepared.settings
        self.start = first_guess(self.problem, prepared.request.problem.start)
        self._told: set[str] = set()

        # The share of w·δᵀFδ in each experiment's cost, the matrix w·F, and each one's reference.
        self.share = 0.5 if compiled.objective is ObjectiveType.SSE_weighted else 1.0
        self.prior_information, self.references = self._regularization()
        root = matrix_root(self.prior_information * compiled.size * self.share / abs(self.factor))
        root = np.pad(root, [(0, 0), (0, self.problem.n_inputs - self.problem.n_parameters)])
        centre = self.references.mean(axis=0)
        self._request = replace(prepared.request, prior_root=root, prior_mean=centre)
        self._spread = first_task(self._request)[0]
        self.task = self._request.task(self._spread, 1.0)
        # Penalties about different references add up to one about their mean, and this constant.
        self.offset = float((((self.references - centre) @ root.T) ** 2).sum()) / compiled.size

    def _regularization(self) -> tuple[Array, Array]:
        problem, given = self.problem, self.wishes.regularization
        names = problem.parameters
        references = np.zeros((self.compiled.size, problem.n_inputs))
        if given is not None and self.compiled.objective is None:
            warn(
                "As in parmest, regularization has no effect on a model's own objective. Give "
                "obj_function, or use pyestim.fit(experiments, objective=..., prior=...)."
            )
        if given is None or self.compiled.objective is None:
            return np.zeros((len(names), len(names))), references
        given.report_strangers(names)
        starts = dict(zip(names, problem.start.tolist(), strict=False))
        for row, recording in zip(references, self.compiled.recordings, strict=True):
            unknowns = recording.labeled.unknowns
            own = {u.name: u.start for u in unknowns if u.name in starts and math.isfinite(u.start)}
            centre = given.centre(starts | own)
            row[: len(names)] = [centre.get(name, 0.0) for name in names]
        return given.information(names), references

    def warn_once(self, topic: str, message: str) -> None:
        """Warn, unless that has been done for this topic."""
        if topic not in self._told:
            self._told.add(topic)
            warn(message)

    def objective_value(self, solution: Solution) -> float:
        """The objective on parmest's scale."""
        return float(self.factor * (solution.objective + self.offset) / self.compiled.size)

    @cached_property
    def attempt(self) -> Solution:
        """Where the solver ended, whether or not at an optimum."""
        with numerical_work():
            return solve(self.problem, self.task, self.start, self._request.settings)

    @cached_property
    def estimate(self) -> Estimate:
        """The optimum. The penalty keeps its weight, which a native prior would not."""
        if not self.attempt.converged:
            raise failed_fit(self.campaign, self.attempt, self.start)
        return Estimate(self._request, self.task, self._spread, self.attempt)

    @contextlib.contextmanager
    def linearizing(self) -> Iterator[None]:
        """For work that needs the sensitivities at the optimum."""
        try:
            with numerical_work():
                yield
        except SingularModelError as error:
            raise singular_model(self.campaign, error.point, error.experiment) from None

    @cached_property
    def fit(self) -> Fit:
        """The native result at the same optimum."""
        estimate, settings = self.estimate, self._settings
        with self.linearizing():
            if len(self.task.penalty) and (variance := estimate.scale.variance) > 0:
                estimate, settings = self._as_prior(math.sqrt(variance))
            snapshot = take_snapshot(estimate, self.campaign, settings)
        return Fit(snapshot, Predictor(estimate, self.campaign, estimate.solution.point))

    def _as_prior(self, scale: float) -> tuple[Estimate, dict[str, Any]]:
        """The estimate and its record, with the Gaussian prior that the penalty amounts to."""
        root, settings = self.task.penalty / scale, self._settings
        involved = np.flatnonzero(root.any(axis=0))
        if len(involved) == len(root):  # Otherwise it is flat along a combination of parameters.
            inverse = np.linalg.inv(root[:, involved])
            mean = pd.Series(self.task.centre[involved], [self.problem.names[j] for j in involved])
            given = replace(self._arguments, prior=Prior(mean, inverse @ inverse.T))
            settings = prepare_compiled(self.problem, self.compiled.recordings, given).settings
        request = replace(self._request, prior_root=root)
        return replace(self.estimate, request=request), settings

    def refit(self, samples: Sequence[Sequence[int]]) -> tuple[Array, list[str]]:
        """The estimates from each list of experiments, and how each refit ended."""
        estimate, tasks = self.estimate, [self.task_for(sample) for sample in samples]
        with self.linearizing():
            if (self.references == self.references[0]).all():
                refits = refit_experiments(
                    estimate, np.array([t.counts for t in tasks]), Execution()
                )
                return refits.theta, refits.status
            each = [
                refit_experiments(
                    replace(estimate, task=replace(self.task, centre=task.centre)),
                    task.counts[None],
                    Execution(),
                )
                for task in tasks
            ]
        return np.vstack([one.theta for one in each]), [one.status[0] for one in each]

    def task_for(self, sample: Sequence[int]) -> Task:
        """A sample is scaled up to n experiments, which keeps the penalty's weight against it."""
        size = self.compiled.size
        counts = np.bincount(sample, minlength=size) * (size / len(sample))
        return replace(self.task, counts=counts, centre=counts @ self.references / size)

    @cached_property
    def _simulated(self) -> Estimate:
        """The models at their initial values: a start for sweeps that needs no fit."""
        with numerical_work():
            point, solved = simulate_all(self.problem, self.start)
        solution = Solution(point if solved else self.start, math.nan, SOLVED)
        return Estimate(self._request, self.task, self._spread, solution)

    def hold(self, values: Array, origin: Estimate | None = None) -> list[Solution | None]:
        """Solve with all parameters at each row of `values`. None is for rows cut off by Ctrl-C."""
        origin = origin or self._simulated
        jobs = [values[part] for part in chunks(len(values), origin.batch_size)]
        results = run(_holding, origin, jobs, Execution(), "The sweep")
        return [s for job, own in zip(jobs, results, strict=True) for s in own or [None] * len(job)]


def _holding(origin: Estimate, values: Array) -> Sequence[Solution | None]:
    batch = origin.task.holding(list(range(values.shape[1])), values)
    # Not `origin.refit`, which needs sensitivities at an optimum.
    starts = [origin.solution.point] * len(values)
    return refit(origin.problem, batch, starts, origin.request.settings)
