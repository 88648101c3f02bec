"""Runs the checks in an order in which one fault is not taken for another."""

from dataclasses import replace

import numpy as np

from pyestim.diagnostics.doubts.duplicates import duplicates
from pyestim.diagnostics.doubts.evidence import Evidence
from pyestim.diagnostics.doubts.outliers import without_outliers
from pyestim.diagnostics.doubts.patterns import patterns
from pyestim.diagnostics.doubts.scatter import (
    find_trend,
    growing_scatter,
    unequal_outputs,
    with_output_scales,
)
from pyestim.estimation.estimate import Estimate
from pyestim.estimation.information import SingularModelError
from pyestim.frontend.campaign import Campaign
from pyestim.meshing.campaign import MeshedCampaign
from pyestim.meshing.sources import GIVEN
from pyestim.model.model import Point
from pyestim.records.findings import POOR_LINEARISATION, Diagnostic
from pyestim.support.arrays import ratio
from pyestim.support.tolerances import NOISELESS

_FEWEST_DOF = 2
_UNCHECKED = "A coarse mesh can do that too, which mesh='check' would show."
_NO_NOISE = 1e-4  # Residuals of this share of the data's range are those of a simulation.
_FAR_BELOW_SIGMA = 0.2  # Against a σ this much too large, no pattern makes the errors too small.
_MOVES, _OTHER_ERROR = 0.5, 1.5  # standard errors; a factor on one
_REMEDY = "Fit without linearize=True, or with start= at these estimates."


def doubts(estimate: Estimate, campaign: MeshedCampaign) -> list[Diagnostic]:
    """The ways in which the data contradict what the errors assume."""
    if estimate.model.has_cost:
        return []
    if found := _poor_linearisation(estimate, campaign):
        return [found]
    evidence = Evidence.of(estimate)
    if evidence.spare.sum() < _FEWEST_DOF or not evidence.moved.any() or _is_noiseless(evidence):
        return []
    if found := duplicates(evidence):
        return [found]
    # An outlier is one against the scatter that it should have, and must not set that scatter.
    evidence = evidence.with_variances(find_trend(evidence).variances)
    clean, outliers = without_outliers(evidence)
    if _is_noiseless(clean):
        return [outliers] if outliers else []
    trend = find_trend(clean := clean.with_variances(np.ones(len(clean.spare))))
    clean = clean.with_variances(trend.variances)
    alike, is_smooth = patterns(with_output_scales(clean))
    if alike and campaign.mode == GIVEN and any(s.uses_users_mesh for s in campaign.sources):
        alike = replace(alike, remedy=f"{_UNCHECKED} {alike.remedy}")
    if alike and is_smooth:
        return [alike]
    every = (outliers, growing_scatter(clean, trend), unequal_outputs(clean), alike)
    return [finding for finding in every if finding]


def _is_noiseless(evidence: Evidence) -> bool:
    """Whether the residuals are nothing against the data, or against a σ that is known."""
    estimate = evidence.estimate
    if estimate.scale.known:
        return evidence.mean_square < _FAR_BELOW_SIGMA**2
    spread = np.ptp(estimate.data.value / estimate.objective.likelihood.errors.weights.sigma)
    return estimate.is_perfect or bool(np.sqrt(evidence.mean_square) <= _NO_NOISE * spread)


def _poor_linearisation(estimate: Estimate, campaign: Campaign) -> Diagnostic | None:
    """Solve the model itself at the estimates, and take one Gauss-Newton step from there."""
    if (about := estimate.model.linearized_at) is None:
        return None
    point, solved = campaign.model.simulate(Point(estimate.solution.point.decisions, about.states))
    objective = replace(estimate.objective, model=campaign.model)
    true = Estimate(objective, replace(estimate.solution, point=point, multipliers=None))
    try:
        basis = true.information.basis if solved else None
    except SingularModelError:
        basis = None
    if basis is None:
        message = "The model has no solution at the estimates of its linearisation."
        return Diagnostic(POOR_LINEARISATION, message, "Fit without linearize=True.")
    if estimate.information.binding:
        return None  # Its limits hold the estimates, so a free step says nothing.
    step, lengths = basis.times(true.next_step), estimate.information.basis.row_lengths
    errors = np.nan_to_num(estimate.covariance.stderr, posinf=0.0)
    units = np.fmax(errors, NOISELESS * np.abs(estimate.theta))
    distances = np.abs(ratio(step, units)) * (errors > 0)
    factors = np.where(errors > 0, ratio(basis.row_lengths, lengths, 1.0), 1.0)
    factors = np.maximum(factors, ratio(1.0, factors, np.inf))
    if not (wrong := (distances > _MOVES) | (factors > _OTHER_ERROR)).any():
        return None
    j = int(np.argmax(distances / _MOVES + np.log(factors) / np.log(_OTHER_ERROR)))
    message = (
        "The start is too far off for a linearisation. The model itself moves "
        f"{estimate.variables.names[j]} on by about {distances[j]:.2g} standard errors, towards "
        f"{estimate.theta[j] + step[j]:.4g}, and changes that error {factors[j]:.2g}-fold."
    )
    return Diagnostic(POOR_LINEARISATION, message, _REMEDY, estimate.names(wrong))
