"""Solves compiled experiments for parmest's objective: the fit, resamples and sweeps.

parmest minimises the mean over n experiments of a cost and a penalty. The core minimises S plus a
penalty, so here the penalty counts n times, and parmest's objective is `factor`/n of the total.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from pyestim.accuracy.driver import Verdict
from pyestim.accuracy.refinement import Fitted
from pyestim.api.arguments import Arguments, finite_number
from pyestim.api.fit import Fit
from pyestim.api.fitting import set_up_compiled
from pyestim.api.watching import watched
from pyestim.estimation.estimate import Estimate
from pyestim.estimation.refits import batch_size
from pyestim.likelihood.prior import Prior
from pyestim.likelihood.terms import PriorTerm
from pyestim.optimize.objective import Objective
from pyestim.optimize.progress import REFIT
from pyestim.optimize.search import minimise
from pyestim.optimize.solution import Solution, Status
from pyestim.parmest._checks import BadArgumentError
from pyestim.parmest._compiled import CompiledRuns
from pyestim.parmest._objectives import ObjectiveType, as_function
from pyestim.parmest._regularization import Regularization, matrix_root
from pyestim.support.arrays import Floats
from pyestim.support.errors import FitError, listing, warn
from pyestim.support.memory import Memory
from pyestim.support.runner import Execution, run_in_batches


@dataclass(frozen=True)
class Choices:
    """The attributes of an Estimator that can change without compiling again."""

    options: dict[str, Any]
    verbose: bool
    regularization: Regularization | None


class Study:
    """One objective on compiled experiments. Each result is computed when first asked for."""

    def __init__(self, compiled: CompiledRuns, choices: Choices) -> None:
        self.compiled, self.choices = compiled, choices
        self.campaign = compiled.campaign  # It moves to the meshes and bounds that the fit needs.
        self.variables, self.data = self.campaign.variables, self.campaign.data
        noise, self.factor = compiled.weighting()
        built_in = isinstance(compiled.objective, ObjectiveType)
        self._arguments = Arguments(
            noise=noise,
            objective=None if built_in else as_function(compiled.objective),
            mesh=self.campaign.mode,
            options=choices.options,
            verbose=choices.verbose,
        )
        self._told: set[str] = set()
        self._fitted = Memory()
        self.is_optimum = True  # as against values that a script has assigned

        # The share of w·δᵀFδ in each experiment's cost, the matrix w·F, and each one's reference.
        self.share = 0.5 if compiled.objective is ObjectiveType.SSE_weighted else 1.0
        self.prior_information, self.references = self._regularization()
        root = matrix_root(self.prior_information * compiled.size * self.share / abs(self.factor))
        root = np.pad(root, [(0, 0), (0, len(self.variables) - self.variables.n_parameters)])
        self.penalty = PriorTerm(root, self.references.mean(axis=0), is_penalty=True)
        plain = set_up_compiled(self.campaign, self._arguments)
        self.setup = replace(plain, objective=plain.objective.with_priors([self.penalty]))
        # Penalties about different references add up to one about their mean, and this constant.
        self.offset = float(self.penalty.expand(self.references).values.sum()) / compiled.size

    def _regularization(self) -> tuple[Floats, Floats]:
        names, given = self.variables.parameters, self.choices.regularization
        references = np.zeros((self.compiled.size, len(self.variables)))
        if given is not None and self.compiled.objective is None:
            warn(
                "As in parmest, regularization has no effect on a model's own objective. Give "
                "obj_function, or use pyestim.fit(experiments, objective=..., prior=...)."
            )
        if given is None or self.compiled.objective is None:
            return np.zeros((len(names), len(names))), references
        given.report_strangers(names)
        starts = dict(zip(names, self.variables.start.tolist(), strict=False))
        for row, recording in zip(references, self.campaign.recordings, strict=True):
            unknowns = recording.labeled.unknowns
            known = (u for u in unknowns if u.name in starts and math.isfinite(u.start))
            labelled = {unknown.name: unknown.start for unknown in known}
            centre = given.centre(starts | labelled)
            row[: len(names)] = [centre.get(name, 0.0) for name in names]
        return given.information(names), references

    def warn_once(self, topic: str, message: str) -> None:
        """Warn, unless that has been done for this topic."""
        if topic not in self._told:
            self._told.add(topic)
            warn(message)

    def fitted(self, estimate: Estimate) -> Fitted:
        """What refits from there are checked with. It keeps the finer mesh that it makes."""
        return self._fitted.recall(estimate, lambda: Fitted(estimate, self.campaign))

    def mark(self, table: pd.DataFrame, off: list[int], verdict: Verdict, what: str) -> None:
        """Note the rows that the mesh is too coarse for. parmest's tables have no column for it."""
        if off:
            table.attrs["mesh_error"] = off
            finding = verdict.finding(f"the {what} in the rows {listing(off)}")
            remedy = "Discretise on more elements, or give the Estimator mesh='refine'."
            remedy = remedy if self.campaign.needs_check else verdict.remedy
            self.warn_once(what, f"{finding.message} {remedy}")

    def objective_value(self, solution: Solution) -> float:
        """The objective on parmest's scale."""
        return float(self.factor * (solution.value + self.offset) / self.compiled.size)

    @property
    def has_run(self) -> bool:
        return "attempt" in vars(self)

    def at(self, theta: Any, where: str) -> Study:
        """As if these values of the parameters were the estimates."""
        names = self.variables.parameters
        if not isinstance(theta, Mapping | pd.Series) or any(name not in theta for name in names):
            raise BadArgumentError(f"{where} must have a value for each of {listing(names)}.")
        pairs = enumerate(names)
        find = self.campaign.component
        values = np.array([finite_number(theta[n], where, n, partial(find, j)) for j, n in pairs])
        is_fitted = self.has_run and self.attempt.solution.converged
        if is_fitted and np.array_equal(values, self.attempt.theta):
            return self
        (found,) = self.hold(values[None], self.attempt if is_fitted else None)
        if found is None or not found.converged:
            raise FitError(
                f"The models cannot be solved at {where}, {dict(theta)}. Give other values."
            )
        other = copy.copy(self)
        vars(other).pop("fit", None)
        other.attempt = other._stable = Estimate(self.setup.objective, found)
        other.is_optimum = False
        return other

    @cached_property
    def attempt(self) -> Estimate:
        """Where the solver ended, whether or not at an optimum."""
        setup = self.setup
        remaining: Floats | float = 0.0
        with watched(None, None, pd.Series):
            if setup.is_refining:
                setup, found, remaining = setup.refined(setup.start)
            else:
                found = setup.attempt(setup.start)
            if found.solution.converged:
                setup, found, passed = setup.bounded(found)
                checked, self._stable = setup.stabilised(found)
                self._mesh = checked.check(self._stable, remaining, passed)
        if setup is not self.setup:
            self.setup, self.campaign = setup, setup.campaign
            vars(self).pop("_simulated", None)
            anchors = len(setup.objective.variables) - len(self.variables)
            self.penalty = self.penalty.widened(anchors)
            self.references = np.pad(self.references, [(0, 0), (0, anchors)])
        return found

    @property
    def stable_estimate(self) -> Estimate:
        """The optimum with anchors if it is unstable, which its covariance needs."""
        return self.estimate and self._stable

    @property
    def estimate(self) -> Estimate:
        if not self.is_optimum:
            return self.attempt
        found = self.attempt  # It may change the setup.
        return self.setup.require_optimum(found, self.setup.start)

    @cached_property
    def fit(self) -> Fit:
        """The native result at the same optimum, with the prior that the penalty amounts to."""
        estimate, setup = self.estimate, self.setup
        with setup.computing():
            variance = estimate.scale.variance
        if len(self.penalty.root) and variance > 0:
            root, mean = self.penalty.root / math.sqrt(variance), self.penalty.mean
            objective = setup.objective.with_priors([PriorTerm(root, mean, variance)])
            estimate, involved = replace(estimate, objective=objective), root.any(axis=0)
            if involved.sum() == len(root):  # Otherwise it is flat along some combination.
                inverse, names = np.linalg.inv(root[:, involved]), np.array(self.variables.names)
                prior = Prior(pd.Series(mean, names)[involved], inverse @ inverse.T)
                setup = set_up_compiled(self.campaign, replace(self._arguments, prior=prior))
        setup, estimate = setup.stabilised(estimate)
        return setup.make_fit(estimate, self._mesh)

    def resampled(self, samples: Sequence[Sequence[int]]) -> Objective:
        """A batch. Each sample is scaled up to n experiments, which keeps the penalty's weight."""
        size = self.compiled.size
        counts = np.array([np.bincount(s, minlength=size) * (size / len(s)) for s in samples])
        penalty = replace(self.penalty, mean=counts @ self.references / size)
        objective = self.setup.objective.with_data(counts=counts).with_priors([penalty])
        return objective.batch(len(samples))

    @cached_property
    def _simulated(self) -> Estimate:
        """The models at their initial values: a start for sweeps that needs no fit."""
        with self.setup.computing():
            point, solved = self.campaign.model.simulate(self.setup.start)
        start = Solution(point if solved else self.setup.start, math.nan, Status.OPTIMAL)
        return Estimate(self.setup.objective, start)

    def hold(self, values: Floats, origin: Estimate | None = None) -> list[Solution | None]:
        """Solve with all parameters at each row of `values`. None is for rows cut off by Ctrl-C."""
        origin = origin or self._simulated
        size = batch_size(origin)
        return run_in_batches(_holding, origin, values, size, Execution(), "The sweep")


def _holding(origin: Estimate, values: Floats) -> list[Solution]:
    # Not `refit`, whose warm start needs an optimum.
    batch = origin.objective.holding(range(values.shape[1]), values)
    return minimise(batch, [origin.solution.point] * len(values), REFIT)
