"""The search from a distant start: SciPy's trust-region reflective method, on solved states."""

import contextlib

import numpy as np
from scipy.optimize import least_squares

from pyestim.arrays import Floats, ratio
from pyestim.optimize.linearization import Linearization

# It stops at this relative gain in S, or this step. Gauss-Newton steps then add the last digits.
_SMALLEST_GAIN, _SMALLEST_STEP = 1e-9, 1e-14


class _StuckError(Exception):
    """The model has no derivatives at a point that the search accepted."""


def descend(start: Linearization, evaluations: int, by_sensitivity: bool = False) -> Linearization:
    """The best point that the search finds.

    The region is measured in proportion to the starting values, which keeps a parameter of weak
    effect from being thrown onto a plateau; or else `by_sensitivity`, which suits starts that are
    wrong by orders of magnitude. Neither depends on units.
    """
    variables, origin, size = start.objective.variables, start.point.decisions, np.sqrt(start.value)
    moving = variables.movable
    if not (moving.any() and 0 < size < np.inf and np.isfinite(start.jacobian).all()):
        return start
    logs = (variables.logs & (origin > 0))[moving]

    def transform(values: Floats) -> Floats:
        return np.where(logs, np.log(values[moving]), values[moving])

    # A start of zero says nothing of size, so take the step that would explain the residuals.
    effective = ratio(size, np.linalg.norm(start.jacobian[:, moving], axis=0), 1.0)
    unit = np.where(logs, 1.0, np.where(origin[moving] == 0, effective, np.abs(origin[moving])))
    centre = transform(origin)
    bounds = [(transform(b) - centre) / unit + 1 for b in (variables.lower, variables.upper)]
    current = latest = start
    started = False

    def residuals(u: Floats) -> Floats:
        nonlocal latest
        decisions, moved = origin.copy(), centre + (u - 1) * unit
        decisions[moving] = np.where(logs, np.exp(moved), moved)
        at_start = (u == 1).all() and current is start
        trial = current if at_start else current.moved_to(variables.clip(decisions))
        if trial is None or not np.isfinite(trial.value):
            if not started:
                raise _StuckError
            return np.full(len(start.residuals), np.nan)
        latest = trial
        return -trial.residuals / size

    def jacobian(_: Floats) -> Floats:
        nonlocal current, started
        if not np.isfinite(latest.jacobian).all():
            raise _StuckError
        current, started = latest, True
        stretch = unit * np.where(logs, current.point.decisions[moving], 1.0)
        return current.jacobian[:, moving] * (stretch / size)

    def loss(squares: Floats) -> Floats:
        """The true value of each term. The working residuals already hold its derivatives."""
        return np.array([latest.values / size**2, np.ones(len(squares)), np.zeros(len(squares))])

    # The caller tests the point that it gets, and has other methods to turn to.
    with contextlib.suppress(_StuckError, np.linalg.LinAlgError):
        least_squares(
            residuals,
            np.ones(len(unit)),
            jacobian,
            bounds,
            ftol=_SMALLEST_GAIN,
            xtol=_SMALLEST_STEP,
            gtol=None,
            x_scale="jac" if by_sensitivity else 1.0,
            loss=loss,
            max_nfev=evaluations,
        )
    return current
