"""The log-density of the posterior, for a batch of points in the sampler's coordinates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyestim.estimation.estimate import Estimate
from pyestim.optimize.objective import MOST_FREE_VARIABLES
from pyestim.posterior.centre import centre_of
from pyestim.posterior.coordinates import Coordinates
from pyestim.posterior.likelihood_at import LikelihoodAt, Pointwise, Values
from pyestim.support.arrays import Floats, Mask, any_along
from pyestim.support.errors import ArgumentError
from pyestim.support.runner import chunks

_BATCH_ROWS = 150_000  # equations that are solved together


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
