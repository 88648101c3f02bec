"""Runs the checks in an order in which one fault is not taken for another."""

from dataclasses import replace

import numpy as np

from pyestim.diagnostics.doubts.duplicates import duplicates
from pyestim.diagnostics.doubts.evidence import Evidence
from pyestim.diagnostics.doubts.linearisation import poor_linearisation
from pyestim.diagnostics.doubts.outliers import without_outliers
from pyestim.diagnostics.doubts.patterns import patterns
from pyestim.diagnostics.doubts.scatter import (
    find_trend,
    growing_scatter,
    unequal_outputs,
    with_output_scales,
)
from pyestim.estimation.estimate import Estimate
from pyestim.meshing.campaign import MeshedCampaign
from pyestim.meshing.sources import GIVEN
from pyestim.records import Diagnostic

_FEWEST_DOF = 2
_UNCHECKED = "A coarse mesh can do that too, which mesh='check' would show."
_NO_NOISE = 1e-4  # Residuals of this share of the data's range are those of a simulation.
_FAR_BELOW_SIGMA = 0.2  # Against a σ this much too large, no pattern makes the errors too small.


def doubts(estimate: Estimate, campaign: MeshedCampaign) -> list[Diagnostic]:
    """The ways in which the data contradict what the errors assume."""
    if estimate.model.has_cost:
        return []
    if found := poor_linearisation(estimate, campaign):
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
