"""Finds the parameters along which the posterior has no finite total."""

import numpy as np

from pyestim.estimation.estimate import Estimate
from pyestim.intervals.profile import curves_at_once, trace_curves
from pyestim.records import OPEN
from pyestim.support.arrays import Floats, Mask
from pyestim.support.runner import chunks

_LEVEL = 0.999  # A plateau beyond this interval is too low for any chain to find.
_MOST_PROFILED = 30
_DRIFTED = 1e4  # times the size that a parameter had in the fit


def _is_unbounded(estimate: Estimate, has_prior: Mask) -> Mask:
    variables = estimate.variables
    is_open = np.isinf(variables.lower) | np.isinf(variables.upper)
    is_open |= variables.logs & (variables.lower <= 0)
    return (is_open & ~has_prior)[: len(estimate.theta)]


def level_parameters(estimate: Estimate, has_prior: Mask) -> Mask:
    """Those without a bound or a prior on a side where the likelihood levels off."""
    unbounded = _is_unbounded(estimate, has_prior)
    found = unbounded & estimate.information.undetermined
    is_local = ~estimate.variables.shared
    chosen = sorted(np.flatnonzero(unbounded & ~found).tolist(), key=is_local.item)
    chosen, shared = chosen[:_MOST_PROFILED], (estimate, estimate.quantiles(_LEVEL), False)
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
