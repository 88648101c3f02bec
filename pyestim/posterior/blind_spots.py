"""What the chains cannot show: a posterior with no finite total, and optima that they missed."""

from dataclasses import replace

import numpy as np

from pyestim.diagnostics.multistart import draw_starts, try_starts
from pyestim.estimation.estimate import Estimate
from pyestim.intervals.profile import curves_at_once, trace_curves
from pyestim.records import OK, OPEN
from pyestim.support.arrays import Floats, Mask
from pyestim.support.runner import Execution, chunks

_LEVEL = 0.999  # A plateau beyond this interval is too low for any chain to find.
_MOST_PROFILED = 30
_DRIFTED = 1e4  # times the size that a parameter had in the fit
_STARTS, _STARTS_BY_IPOPT = 16, 4
_FACTOR = 30.0  # Starts lie within this of the estimate, and within the bounds.
_NEGLIGIBLE = 10.0  # a rise of -2 log-density, which leaves under 1% of the height


def _is_unbounded(estimate: Estimate, has_prior: Mask) -> Mask:
    variables = estimate.variables
    is_open = np.isinf(variables.lower) | np.isinf(variables.upper)
    is_open |= variables.logs & (variables.lower <= 0)
    return (is_open & ~has_prior)[: len(estimate.theta)]


def level_parameters(estimate: Estimate, has_prior: Mask) -> Mask:
    """Those without a bound or a prior on a side where the likelihood levels off."""
    unbounded = _is_unbounded(estimate, has_prior)
    found = unbounded & estimate.information.undetermined
    doubtful = np.flatnonzero(unbounded & ~found).tolist()
    chosen = estimate.variables.shared_first(doubtful, _MOST_PROFILED)
    shared = (estimate, estimate.quantiles(_LEVEL), False)
    for part in chunks(len(chosen), curves_at_once(estimate)):
        for curve in trace_curves(shared, chosen[part.start : part.stop]):
            found[curve.parameter] = OPEN in curve.statuses
    return found


def drifted_parameters(estimate: Estimate, has_prior: Mask, theta: Floats) -> Mask:
    """Those of which many draws have gone orders of magnitude beyond the fit."""
    errors = np.nan_to_num(estimate.covariance.stderr, posinf=0.0)
    sizes = np.maximum(estimate.variables.only_parameters().sizes(estimate.theta), errors)
    is_far = np.abs(theta) > _DRIFTED * sizes
    is_far |= estimate.variables.logs[: theta.shape[1]] & (theta < estimate.theta / _DRIFTED**2)
    return _is_unbounded(estimate, has_prior) & (is_far.mean(axis=0) > 0.01)


def unvisited_optimum(estimate: Estimate, theta: Floats) -> Floats | None:
    """The parameters at the best optimum that has some probability, and lies outside the draws."""
    objective, variables, scale = estimate.objective, estimate.variables, estimate.scale
    centre = estimate.solution.point.decisions
    if not variables.movable[: variables.n_parameters].any():
        return None
    reach = _FACTOR * variables.sizes(centre)
    lower = np.maximum(variables.lower, np.where(centre > 0, centre / _FACTOR, -reach))
    upper = np.minimum(variables.upper, np.where(centre > 0, centre * _FACTOR, reach))
    box = replace(variables, start=centre, logs=centre > 0, lower=lower, upper=upper)
    starts = draw_starts(box, _STARTS if objective.is_reducible else _STARTS_BY_IPOPT, "sobol", 0)
    ends = try_starts(objective, starts, Execution(progress=False))
    for end in sorted((end for end in ends if end.status == OK), key=lambda end: end.score):
        assert end.solution is not None
        rise = end.score - estimate.score
        if not objective.likelihood.depends_on_fit:
            rise /= scale.variance
            rise = rise if scale.known else scale.dof * np.log1p(max(rise, 0.0) / scale.dof)
        there = end.solution.point.decisions[: theta.shape[1]]
        low, high = theta.min(axis=0), theta.max(axis=0)
        # An optimum at a bound lies just outside the draws.
        is_outside = np.abs(there - there.clip(low, high)) > (high - low) / 4
        if rise < _NEGLIGIBLE and end.solution.is_isolated and is_outside.any():
            return there
    return None
