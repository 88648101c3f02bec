"""Chooses the parameters that refits should step in logarithms of.

With k·exp(-E/RT), the valley of S is bent in (k, E) and straight in (log k, E), and a refit takes
a third of the iterations there. The choice changes the path of a refit, never its end.
"""

import numpy as np

from pyestim.estimation.information import Information
from pyestim.optimize.linearization import Linearization
from pyestim.support.arrays import Mask

_MOST_TESTED = 30  # Each costs an evaluation of the Hessian.
_CLEAR_OF_ZERO = 2.5  # standard errors; a refit in logarithms cannot change the sign


def straightening_logs(local: Linearization, information: Information, variance: float) -> Mask:
    """The log-scaled variables, and those that the model is more nearly linear in the log of.

    The test compares the geodesic acceleration along a valley with that of a step in logarithms.
    """
    variables, theta, basis = local.objective.variables, local.point.decisions, information.basis
    logs, count = variables.logs.copy(), variables.n_parameters
    stderr = np.sqrt(variance) * basis.row_lengths
    clear = basis.nonzero_rows & (theta[:count] > _CLEAR_OF_ZERO * stderr)
    clear &= ~information.undetermined & (variables.shared & ~logs)[:count]
    for j in np.flatnonzero(clear)[:_MOST_TESTED]:
        # Along the direction in which θⱼ is uncertain, the predictions curve; `influence` turns
        # that into the acceleration of θⱼ that would undo it.
        direction = np.zeros(len(theta))
        direction[:count] = basis.times(basis.rows([j]).dense[0])
        change = information.white_jacobian.times(direction[:count])
        influence = local.errors.weigh_transposed(change)
        acceleration = 0.0
        for tangent in local.tangents.values():
            step = direction[tangent.group.decisions]
            curvature = tangent.curvature(influence[tangent.group.outputs])
            acceleration -= np.einsum("ei,eij,ej->", step, curvature, step)
        # A step in logarithms has an acceleration of (Δθ)²/θ, and a plain step has none.
        logs[j] = acceleration * theta[j] / direction[j] ** 2 > 1 / 2
    return logs
