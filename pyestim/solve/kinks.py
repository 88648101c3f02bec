"""The last resort for a minimum that lies on a kink of abs or Expr_if, where IPOPT cannot stop."""

from __future__ import annotations

import numpy as np
from scipy import optimize

from pyestim.arrays import Array
from pyestim.compiler.operators import IF
from pyestim.compiler.problem import Problem
from pyestim.solve.reduced import Linearized, breaks_limits
from pyestim.solve.task import SOLVED, Solution

_KINKED = ("abs", "max", "min", IF)
_MOST_INPUTS = 10


def has_kinks(problem: Problem) -> bool:
    """Whether any term of the model has a slope that can jump."""
    shapes = (terms.shape for group in problem.groups for terms in group.system.layout.terms)
    return any(node[0] in _KINKED for shape in shapes for node in shape)


def search_without_slopes(start: Linearized) -> Solution | None:
    """Nelder and Mead's method, restarted until that gains nothing. None if it does not settle."""
    task, best, lowest = start.task, start, _objective(start)
    moving = np.flatnonzero(task.lower < task.upper)
    if not (0 < len(moving) <= _MOST_INPUTS and np.isfinite(lowest)):
        return None

    def objective(step: Array, origin: Array, unit: Array) -> float:
        nonlocal best, lowest
        inputs = origin.copy()
        inputs[moving] += step * unit
        inside = (inputs >= task.lower).all() and (inputs <= task.upper).all()
        trial = best.moved_to(inputs) if inside else None
        value = np.inf if trial is None else _objective(trial)
        if trial is not None and value < lowest:
            best, lowest = trial, value
        return value

    for restart in range(6):
        origin, before = best.point.inputs, lowest
        unit = np.maximum(np.abs(origin), np.abs(start.problem.start))[moving]
        corners = np.vstack([np.zeros(len(moving)), 0.05 * (-1) ** restart * np.eye(len(moving))])
        found = optimize.minimize(
            objective,
            corners[0],
            (origin, np.where(unit > 0, unit, 1.0)),
            "Nelder-Mead",
            options={"initial_simplex": corners, "xatol": 1e-8, "fatol": np.inf, "maxfev": 2000},
        )
        if restart and found.success and before - lowest <= 1e-7 * abs(lowest):
            return Solution(best.point, lowest, SOLVED, on_kink=True)
    return None


def _objective(local: Linearized) -> float:
    """Infinite where a state bound or a check fails."""
    total = local.objective
    for g, group in enumerate(local.problem.groups):
        counts = local.task.counts[group.experiments]
        if len(which := np.flatnonzero(counts)):
            z = local.point.columns(local.problem, g)[which]
            rows = group.system.values(z, which)[:, group.n_states :]
            if breaks_limits(group, z, which, rows).any():
                return np.inf
            total += counts[which] @ rows[:, -1] if group.has_objective else 0.0
    return float(total) if np.isfinite(total) else np.inf
