"""Whether the asymptotic intervals agree with the likelihood at their ends."""

import math

import numpy as np

from pyestim.estimation.estimate import Estimate
from pyestim.estimation.refits import batch_size, refit
from pyestim.optimize.progress import STEPS_ONLY
from pyestim.support.arrays import Mask
from pyestim.support.runner import chunks
from pyestim.support.threads import numerical_work

LINEAR_ENOUGH = 0.2  # An end is sound if the root of the rise of S is within this share of q.
_MOST_CHECKED = 30  # Each parameter costs two refits, and this is done for every printed fit.


def can_be_checked(estimate: Estimate) -> bool:
    """Whether its refits are quick, and there is noise to judge them by."""
    unscaled = (estimate.is_perfect or not estimate.scale.dof > 0) and not estimate.scale.known
    return estimate.objective.is_reducible and not (estimate.information.binding or unscaled)


@numerical_work()
def nonlinear_parameters(estimate: Estimate) -> Mask:
    """Those whose 95% interval fails."""
    objective, variables, scale = estimate.objective, estimate.variables, estimate.scale
    nonlinear, q = np.zeros(len(estimate.theta), dtype=bool), estimate.quantiles(0.95)
    plain = np.sqrt(estimate.covariance.variances / estimate.parameter_allowance.inflation)
    margin = estimate.multipliers(0.95) * plain
    if not can_be_checked(estimate):
        return nonlinear
    checked = np.flatnonzero((margin > 0) & (margin < math.inf))
    if len(checked) > _MOST_CHECKED:
        checked = checked[variables.shared[checked]][:_MOST_CHECKED]
    held = np.repeat(checked, 2)
    ends = estimate.theta[held] + np.resize([-1, 1], len(held)) * margin[held]
    inside = (variables.lower[held] < ends) & (ends < variables.upper[held])
    held, ends = held[inside], ends[inside]
    for part in chunks(len(ends), batch_size(estimate)):
        batch = objective.holding(held[part, None], ends[part, None])
        for j, solution in zip(held[part], refit(estimate, batch, effort=STEPS_ONLY), strict=True):
            rise = max(solution.value - estimate.solution.value, 0.0) / scale.variance
            nonlinear[j] |= not abs(math.sqrt(rise) / q[j] - 1) <= LINEAR_ENOUGH
            # A refit that meets a ridge or plateau may have missed a lower point beyond it.
            nonlinear[j] |= estimate.solution.is_isolated and not solution.is_isolated
    return nonlinear
