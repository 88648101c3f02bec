"""Nelder and Mead's method, for a minimum on a kink of abs or Expr_if, where IPOPT cannot stop."""

import numpy as np
from scipy import optimize

from pyestim.optimize.linearization import Linearization
from pyestim.optimize.solution import Solution, Status
from pyestim.support.arrays import Floats

_MOST_VARIABLES = 10  # A simplex stagnates in more dimensions.
_MOST_RESTARTS = (
    6  # It can collapse short of the minimum, so it starts again until that is no gain.
)
_NO_GAIN = 1e-7  # relative to the objective
_FIRST_STEP = 0.05  # of each variable's size, as in SciPy's default simplex
_OPTIONS = {"xatol": 1e-8, "fatol": np.inf, "maxfev": 2000}  # It ends on the simplex's size alone.


def nelder_mead(start: Linearization) -> Solution:
    """Search without derivatives, within the bounds and the model's limits."""
    variables, best = start.objective.variables, start
    moving = np.flatnonzero(variables.movable)

    def value(step: Floats, origin: Floats) -> float:
        nonlocal best
        decisions = origin.copy()
        decisions[moving] += step * variables.sizes(origin)[moving]
        trial = best.moved_to(decisions) if (variables.clip(decisions) == decisions).all() else None
        if trial is not None and trial.constrained_value < best.constrained_value:
            best = trial
        return np.inf if trial is None else trial.constrained_value

    possible = 0 < len(moving) <= _MOST_VARIABLES and np.isfinite(start.constrained_value)
    for restart in range(_MOST_RESTARTS if possible else 0):
        before = best.constrained_value
        simplex = _FIRST_STEP * (-1) ** restart * np.eye(len(moving) + 1, len(moving), -1)
        options = {"initial_simplex": simplex, **_OPTIONS}
        origin = (best.point.decisions,)
        found = optimize.minimize(value, simplex[0], origin, "Nelder-Mead", options=options)
        gain = before - best.constrained_value
        if restart and found.success and gain <= _NO_GAIN * abs(best.constrained_value):
            return Solution(best.point, best.constrained_value, Status.ON_KINK)
    return Solution(best.point, best.constrained_value, Status.ITERATION_LIMIT)
