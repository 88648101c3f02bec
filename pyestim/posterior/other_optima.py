"""Looks for optima that the chains, which all start at the fit, have not visited."""

from dataclasses import replace

import numpy as np

from pyestim.diagnostics.multistart import draw_starts, try_starts
from pyestim.estimation.estimate import Estimate
from pyestim.records import OK
from pyestim.support.arrays import Floats
from pyestim.support.runner import Execution

_STARTS, _STARTS_BY_IPOPT = 16, 4
_FACTOR = 30.0  # Starts lie within this of the estimate, and within the bounds.
_NEGLIGIBLE = 10.0  # a rise of -2 log-density, which leaves under 1% of the height


def unvisited_optimum(estimate: Estimate, theta: Floats) -> Floats | None:
    """The parameters at the best one that has some probability, and lies outside all the draws."""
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
