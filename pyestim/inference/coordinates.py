"""Chooses the parameters that refits should step in logarithms of.

With k·exp(-E/RT), the valley of S is bent in (k, E) and straight in (log k, E), and a refit takes
a third of the iterations there. The choice changes the path of a refit, never its end.
"""

from __future__ import annotations

import numpy as np

from pyestim.arrays import Array
from pyestim.inference.information import Information
from pyestim.solve.reduced import output_rows

_MOST_TESTED = 30
_CLEAR_OF_ZERO = 2.5  # standard errors; a refit in logarithms cannot change the sign


def straightening_logs(information: Information, variance: float) -> Array:
    """Which inputs the user has log-scaled, or the model is more nearly linear in the log of."""
    local, basis = information.local, information.basis
    task, theta = local.task, local.point.inputs
    logs = task.logs.copy()
    spread = np.linalg.norm(basis, axis=1)
    clear = (spread > 0) & (theta[: len(basis)] > _CLEAR_OF_ZERO * np.sqrt(variance) * spread)
    clear &= (
        ~information.undetermined & ~logs[: len(basis)] & (local.problem.owner < 0)[: len(basis)]
    )
    for j in np.flatnonzero(clear)[:_MOST_TESTED]:
        # Along the direction in which θⱼ is uncertain, the predictions curve; `influence` turns
        # that into the acceleration of θⱼ that would undo it.
        direction = np.zeros(len(theta))
        direction[: len(basis)] = basis @ basis[j]
        influence = information.white_jacobian @ direction[: len(basis)]
        acceleration = 0.0
        for tangent in local.tangents.values():
            group, own = tangent.group, direction[tangent.group.inputs]
            seeds = np.zeros(tangent.slopes.rows.shape)
            seeds[:, output_rows(group)] = task.weights.precision_times(
                group, tangent.which, influence[group.measurements]
            )
            acceleration -= np.einsum("ei,eij,ej->", own, tangent.curvature(seeds), own)
        # A step in logarithms has an acceleration of (Δθ)²/θ, and a plain step has none.
        logs[j] = acceleration * theta[j] / direction[j] ** 2 > 0.5
    return logs
