"""Tells a search that was caught on a plateau from data that say nothing about a parameter."""

import numpy as np
from scipy import special

from pyestim.estimation.estimate import Estimate
from pyestim.optimize.effect import count_determined, on_plateau, weak_variables
from pyestim.optimize.restarts import candidates
from pyestim.support.arrays import Mask, distinct, ratio, sum_by

_CANDIDATES = 64
_UNEXPLAINED = 0.1  # the share of the data's variation from which a model has missed its shape
# The same for a fit that uses many directions: a large model is often sloppy and imperfect at once.
_MANY, _UNEXPLAINED_BY_MANY = 6, 0.3
_POOR_FIT = 1e-3  # the p-value of a known σ
# Standard deviations by which neighbouring residuals must be alike to show a missed shape; fewer
# will do if a parameter has never left its start.
_ALIKE, _ALIKE_AT_START = 3.1, 2.3
_WORSE_THAN_A_MEAN = 2.0  # S as a multiple of the data's variation, which noise does not explain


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
    is_sound = estimate.solution.is_isolated or estimate.model.has_cost
    share = _UNEXPLAINED if estimate.information.rank < _MANY else _UNEXPLAINED_BY_MANY
    if is_sound or estimate.sse <= share * (variation := _variation(estimate)):
        return np.zeros(len(estimate.theta), dtype=bool)
    lost, variables = saturated(estimate), estimate.variables
    if estimate.scale.known:
        return lost & (special.chdtrc(max(estimate.scale.dof, 1), estimate.sse) < _POOR_FIT)
    # Data that are mere noise leave little to explain, and rightly send a rate to infinity.
    white, local = estimate.white, estimate.local
    idle = on_plateau(variables, local.point.decisions, local.jacobian, np.sqrt(local.value))
    never_moved = (lost & (idle & (local.point.decisions == variables.start))[: len(lost)]).any()
    count = len(white)  # Von Neumann's ratio is 2 for noise, with this standard deviation.
    spread = 2 * np.sqrt(max(count - 2, 1) / max(count**2 - 1, 1))
    alike = (2 - np.sum(np.diff(white) ** 2) / np.sum(white**2)) / spread
    is_missed = alike > (_ALIKE_AT_START if never_moved else _ALIKE)
    return lost & (is_missed or estimate.sse > _WORSE_THAN_A_MEAN * variation)


def _variation(estimate: Estimate) -> float:
    """The S of the data about the mean of each output."""
    data = estimate.data
    names, output = distinct(data.output)
    means = ratio(sum_by(output, data.value, len(names)), np.bincount(output))
    return float(estimate.objective.likelihood.errors.size(data.value - means[output]) ** 2)
