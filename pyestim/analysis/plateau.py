"""Tells a search that was caught on a plateau from data that say nothing about a parameter."""

import numpy as np
from scipy import special

from pyestim.analysis.estimate import Estimate
from pyestim.arrays import Mask, distinct, ratio, sum_by
from pyestim.optimize.effect import PLATEAU, count_determined, has_no_effect, weak_variables
from pyestim.optimize.restarts import candidates

_CANDIDATES = 64
_UNEXPLAINED = 0.1  # the share of the data's variation from which a model has missed its shape
_POOR_FIT = 1e-3  # the p-value of a known σ
_SMOOTH = 1.3  # von Neumann's ratio is 2 for noise, and less if neighbouring residuals are alike


def saturated(estimate: Estimate) -> Mask:
    """The parameters that have lost an effect here which they have at other scales or signs."""
    objective, local, variables = estimate.objective, estimate.local, estimate.variables
    decisions, norm = estimate.solution.point.decisions, np.sqrt(local.value)
    none = np.zeros(len(estimate.theta), dtype=bool)
    if not objective.is_reducible or estimate.is_perfect or estimate.solution.is_isolated:
        return none
    weak = weak_variables(variables, decisions, local.jacobian, norm / np.sqrt(objective.dof))
    if not weak.any():
        return none
    start = objective.model.first_guess(variables.start)
    others = candidates(objective, start, decisions, weak, _CANDIDATES)
    here = count_determined(variables, decisions, local.jacobian, norm)
    if all(other.determined <= here for other in others):
        return none
    felt = np.any([other.has_effect for other in others], axis=0)
    return (weak & felt)[: len(none)]


def stranded(estimate: Estimate) -> Mask:
    """The saturated parameters, if the fit is so poor that the search must be to blame."""
    if estimate.solution.is_isolated or estimate.model.has_cost or not _explains_little(estimate):
        return np.zeros(len(estimate.theta), dtype=bool)
    lost, variables = saturated(estimate), estimate.variables
    if estimate.scale.known:
        return lost & (special.chdtrc(max(estimate.scale.dof, 1), estimate.sse) < _POOR_FIT)
    # Data that are mere noise leave little to explain, and rightly send a rate to infinity.
    white, local = estimate.local.errors.white, estimate.local
    is_smooth = np.sum(np.diff(white) ** 2) < _SMOOTH * np.sum(white**2)
    sensitivity, least = np.linalg.norm(local.jacobian, axis=0), PLATEAU * np.sqrt(local.value)
    idle = has_no_effect(variables, local.point.decisions, sensitivity, least)
    never_moved = (idle & (local.point.decisions == variables.start))[: len(lost)]
    return lost & (is_smooth or (lost & never_moved).any())


def _explains_little(estimate: Estimate) -> bool:
    """Whether S is much of the variation of the data about the mean of each output."""
    data = estimate.data
    names, output = distinct(data.output)
    means = ratio(sum_by(output, data.value, len(names)), np.bincount(output))
    variation = estimate.objective.likelihood.errors.size(data.value - means[output]) ** 2
    return bool(estimate.sse > _UNEXPLAINED * variation)
