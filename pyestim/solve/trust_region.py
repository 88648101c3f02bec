"""The first stage: a bounded trust-region search over the inputs, from a distant start."""

from __future__ import annotations

import contextlib

import numpy as np
from scipy.optimize import least_squares

from pyestim.arrays import Array, ratio
from pyestim.solve.reduced import Linearized


class _StuckError(Exception):
    """The model has no derivatives at a point that the search accepted."""


def descend(start: Linearized, evaluations: int, by_sensitivity: bool = False) -> Linearized:
    """The best point that SciPy's trust-region reflective method finds.

    The region is measured in proportion to the starting values, which keeps a parameter of weak
    effect from being thrown onto a plateau; or else `by_sensitivity`, which suits starts that are
    wrong by orders of magnitude. Neither depends on units.
    """
    task, origin = start.task, start.point.inputs
    size = np.sqrt(start.objective)
    moving = task.lower < task.upper
    if not (moving.any() and 0 < size < np.inf and np.isfinite(start.jacobian).all()):
        return start
    logs = (task.logs & (origin > 0))[moving]

    def transform(values: Array) -> Array:
        return np.where(logs, np.log(values[moving]), values[moving])

    # A start of zero says nothing of size, so take the step that would explain the residuals.
    effective = ratio(size, np.linalg.norm(start.jacobian[:, moving], axis=0), 1.0)
    unit = np.where(logs, 1.0, np.where(origin[moving] == 0, effective, np.abs(origin[moving])))
    centre = transform(origin)
    lower, upper = ((transform(bound) - centre) / unit + 1 for bound in (task.lower, task.upper))
    current = latest = start
    started = False

    def residuals(u: Array) -> Array:
        nonlocal latest
        inputs = origin.copy()
        moved = centre + (u - 1) * unit
        inputs[moving] = np.where(logs, np.exp(moved), moved)
        inputs = np.clip(inputs, task.lower, task.upper)
        trial = current if (u == 1).all() and current is start else current.moved_to(inputs)
        if trial is None or not np.isfinite(trial.objective):
            if not started:
                raise _StuckError
            return np.full(len(start.residuals), np.nan)
        latest = trial
        return trial.residuals / size

    def jacobian(_: Array) -> Array:
        nonlocal current, started
        if not np.isfinite(latest.jacobian).all():
            raise _StuckError
        current, started = latest, True
        stretch = unit * np.where(logs, current.point.inputs[moving], 1.0)
        return current.jacobian[:, moving] * (stretch / size)

    # The caller tests the point that it gets, and has IPOPT to turn to.
    with contextlib.suppress(_StuckError, np.linalg.LinAlgError):
        least_squares(
            residuals,
            np.ones(len(unit)),
            jacobian,
            bounds=(lower, upper),
            x_scale="jac" if by_sensitivity else 1.0,
            ftol=1e-9,
            xtol=1e-14,
            gtol=None,
            max_nfev=evaluations,
        )
    return current
