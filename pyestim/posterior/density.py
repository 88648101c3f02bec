"""The log-density of the posterior, for a batch of points in the sampler's coordinates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pyestim.estimation.estimate import Estimate
from pyestim.likelihood.joint import Joint, Response
from pyestim.likelihood.scores import Scores
from pyestim.model.following import Reference
from pyestim.optimize.objective import MOST_FREE_VARIABLES
from pyestim.posterior.coordinates import Coordinates, Values, centre_of
from pyestim.records import run_values
from pyestim.support.arrays import Floats, Mask, any_along, finite_rows
from pyestim.support.errors import ArgumentError
from pyestim.support.runner import chunks

_BATCH_ROWS = 150_000  # equations that are solved together


class Pointwise(NamedTuple):
    pointwise: Floats  # the log-density of each measurement, given those before it
    is_solved: Mask
    is_allowed: Mask  # by the model's inequalities and the bounds of its states


class LikelihoodAt:
    """The likelihood of every measurement at given values, with no fitting and no history."""

    def __init__(self, estimate: Estimate, joint: Joint, relative: Mask) -> None:
        """The models are solved from where the fit has them. `relative` is of the deviations."""
        self.data, self.joint, self.relative, self._references = estimate.data, joint, relative, []
        model, point, variables = estimate.model, estimate.solution.point, estimate.variables
        at_means = model.deviating(None).groups
        for g, (fitted, group) in enumerate(zip(model.groups, at_means, strict=True)):
            z = fitted.as_in_run(model.columns(point, g), group.everyone)
            self._references.append(Reference(group, z, variables.logs[group.decisions]))

    @property
    def size(self) -> int:
        """The equations of one point."""
        return sum(len(each.z) * each.group.traits.size for each in self._references)

    def in_runs(self, values: Values) -> Floats:
        """The random parameters, by point, experiment and parameter."""
        random = self.joint.random
        means = values.decisions[:, None, random.positions]
        return run_values(means, values.deviations, random.logs, self.relative).value

    def __call__(self, values: Values) -> Pointwise:
        data, noise, count = self.data, self.joint.noise, len(values.decisions)
        predicted, formula = np.ones((2, count, len(data)))
        is_solved, is_allowed = np.ones((2, count), dtype=bool)
        in_runs = self.in_runs(values)
        for reference in self._references:
            group = reference.group
            decisions = values.decisions[:, group.decisions]
            row, column, k = np.nonzero(group.decisions[:, :, None] == self.joint.random.positions)
            decisions[:, row, column] = in_runs[:, group.experiments[row], k]
            which = np.tile(group.everyone, count)
            z, solved = reference.solved_at(decisions.reshape(len(which), -1), which)
            checks, outputs, extras = group.results(z, which)
            is_solved &= (solved & finite_rows(outputs)).reshape(count, -1).all(axis=1)
            is_allowed &= ~group.breaks_limits(z, which, checks).reshape(count, -1).any(axis=1)
            predicted[:, group.outputs.ravel()] = outputs.reshape(count, -1)
            with_formula = group.outputs[data.has_formula[group.outputs]]
            formula[:, with_formula] = extras.reshape(count, -1)
        none = np.empty((count, len(data), 0))
        used = (np.where(noise.has_formula, formula, 1.0), none) if noise.has_formula.any() else ()
        response = Response(predicted, none, *used)
        of_noise = self.joint.split(values.noise)[0]
        scores = Scores(noise, of_noise, data.value, data.side, response, False)
        return Pointwise(scores.log_densities, is_solved, is_allowed)


@dataclass(frozen=True, eq=False)
class LogPosterior:
    """It holds no Pyomo object, and no memory of earlier points."""

    coordinates: Coordinates
    likelihood: LikelihoodAt
    priors: tuple[Any, ...]
    has_prior: Mask

    def __call__(self, points: Floats) -> tuple[Floats, Mask]:
        """Also which points had no solution of the model, and so zero density."""
        values, density = self.coordinates.values(points)
        for prior in self.priors:
            density -= prior.values(values.decisions) / 2
        rows, failed = np.flatnonzero(np.isfinite(density)), np.zeros(len(points), dtype=bool)
        if len(rows):
            found = self.evaluated(values.rows(rows))
            failed[rows] = ~found.is_solved
            is_possible = found.is_solved & found.is_allowed
            density[rows] += np.where(is_possible, found.pointwise.sum(axis=1), -np.inf)
        return np.where(np.isfinite(density), density, -np.inf), failed

    def on(self, estimate: Estimate) -> LogPosterior:
        """With the model as another mesh has it."""
        likelihood = LikelihoodAt(estimate, self.likelihood.joint, self.likelihood.relative)
        return replace(self, likelihood=likelihood)

    def evaluated(self, values: Values) -> Pointwise:
        parts = chunks(len(values.decisions), max(_BATCH_ROWS // self.likelihood.size, 1))
        found = [self.likelihood(values.rows(slice(part.start, part.stop))) for part in parts]
        return Pointwise(*map(np.concatenate, zip(*found, strict=True)))


def density_of(estimate: Estimate) -> LogPosterior:
    _require_samplable(estimate)
    centre, variables = centre_of(estimate), estimate.variables
    has_prior = np.zeros(len(variables), dtype=bool)
    priors = []
    for prior in estimate.objective.likelihood.priors:
        # A penalty is weighed against S, and a prior against -2 log-likelihood.
        variance = 1 / estimate.scale.variance if prior.is_penalty else 1.0
        priors.append(replace(prior, variance=variance))
        has_prior |= any_along(prior.expand(centre.decisions).jacobian, 0)
    likelihood = LikelihoodAt(estimate, centre.joint, centre.relative)
    if not (coordinates := Coordinates(centre, variables, has_prior)).size:
        raise ArgumentError("This fit estimates nothing, so there is no posterior to draw from.")
    return LogPosterior(coordinates, likelihood, tuple(priors), has_prior)


def _require_samplable(estimate: Estimate) -> None:
    model, variables = estimate.model, estimate.variables
    if model.has_cost:
        raise ArgumentError(
            "A posterior needs a noise model, and the objective is no sum of squares. Fit labelled "
            "outputs, with noise= for errors that are not normal."
        )
    estimate.require_scale("A posterior")
    if model.has_anchors:
        raise ArgumentError(
            "An experiment is unstable, so nearly every draw would run away from its data. Use "
            "intervals('profile'), or fit it in shorter pieces with local initial states."
        )
    if any(group.equality_checks.any() for group in model.groups):
        raise ArgumentError(
            "An equation ties the parameters together, and no random draw would satisfy it. Leave "
            "one of them out of label_unknowns and unfix it, so that the equation determines it."
        )
    if len(variables) - variables.n_parameters > MOST_FREE_VARIABLES:
        raise ArgumentError(
            f"The models leave over {MOST_FREE_VARIABLES} variables free, which is too many to "
            "sample. Fix them, or use intervals('profile')."
        )
