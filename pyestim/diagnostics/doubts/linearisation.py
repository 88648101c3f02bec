"""Whether the model bears out a fit to its linearisation."""

from dataclasses import replace

import numpy as np

from pyestim.estimation.estimate import Estimate
from pyestim.estimation.information import SingularModelError
from pyestim.frontend.campaign import Campaign
from pyestim.model.model import Point
from pyestim.records import POOR_LINEARISATION, Diagnostic
from pyestim.support.arrays import ratio
from pyestim.support.tolerances import NOISELESS

_MOVES, _OTHER_ERROR = 0.5, 1.5  # standard errors; a factor on one
_REMEDY = "Fit without linearize=True, or with start= at these estimates."


def poor_linearisation(estimate: Estimate, campaign: Campaign) -> Diagnostic | None:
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
