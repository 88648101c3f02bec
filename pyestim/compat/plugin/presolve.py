"""Eliminates linear equations of one or two variables, as Pyomo's writer does for `ipopt_v2`.

Bounds and initial values pass to the variable that stays. Initialisation routines rely on that,
since it carries a good value along a chain of such equations.
"""

import math
from collections import defaultdict, deque
from dataclasses import dataclass, field

import numpy as np

from pyestim.model.shapes import Layout
from pyestim.support.arrays import Floats, Indices, Mask

_CANCELLED = 1e-13  # of its parts: a coefficient that is round-off
_SLACK = 1e-8  # by which a value may miss its bounds, relative to its size or to one


@dataclass
class Presolved:
    """Columns and rows are those of the layout."""

    start: Floats  # NaN where there is none
    lower: Floats
    upper: Floats
    rows: set[int] = field(default_factory=set)  # that are used up
    # For each eliminated column: it is factor · another column + offset. A constant has column -1.
    columns: dict[int, tuple[float, int, float]] = field(default_factory=dict)


def presolve(
    layout: Layout, constants: Floats, equality: Mask, start: Floats, lower: Floats, upper: Floats
) -> Presolved:
    """An equation that would contradict a bound stays, for the solver to report."""
    equations, offsets = _linear_equations(layout, constants, equality)
    found, users = Presolved(start.copy(), lower.copy(), upper.copy()), defaultdict(set)
    for row, terms in equations.items():
        for column in terms:
            users[column].add(row)
    short = (r for r, terms in equations.items() if len(terms) <= 2)
    waiting = deque(sorted(short, key=lambda r: len(equations[r])))
    while waiting:
        terms = equations.get(row := waiting.popleft(), {})
        if row in equations and not terms and abs(offsets[row]) <= _SLACK:
            found.rows.add(row)  # It repeated others, and has become 0 = 0.
        if not 0 < len(terms) <= 2:
            continue
        # Dividing by the coefficient that is nearest to one spoils the scaling least.
        gone, *other = sorted(terms, key=lambda column: abs(math.log10(abs(terms[column]))))
        kept, factor = (other[0], -terms[other[0]] / terms[gone]) if other else (-1, 0.0)
        offset = -offsets[row] / terms[gone]
        if not _pass_on(found, gone, factor, kept, offset):
            continue
        del equations[row]
        found.rows.add(row)
        found.columns[gone] = (factor, kept, offset)
        for user in sorted(users.pop(gone) & equations.keys()):
            of_user = equations[user]
            coefficient = of_user.pop(gone, 0.0)
            offsets[user] += coefficient * offset
            if other:
                total = of_user.pop(kept, 0.0) + coefficient * factor
                if abs(total) > _CANCELLED * abs(coefficient * factor):
                    of_user[kept] = total
                    users[kept].add(user)
            if len(of_user) <= 2:
                (waiting.appendleft if len(of_user) == 1 else waiting.append)(user)
    # The later ones are in terms of what stays, and the earlier in terms of those.
    for gone, (factor, kept, offset) in reversed(found.columns.items()):
        inner = found.columns.get(kept, (1.0, kept, 0.0))
        found.columns[gone] = (factor * inner[0], inner[1], factor * inner[2] + offset)
    return found


def _linear_equations(
    layout: Layout, constants: Floats, equality: Mask
) -> tuple[dict[int, dict[int, float]], Floats]:
    """By row, the coefficient of each column; and the constant of every row."""
    values, is_linear = layout.coefficients(constants[None])[0], np.zeros(layout.n_rows, bool)
    is_linear[: len(equality)] = equality
    for terms in layout.terms:
        is_linear[terms.rows[values[terms.coefficients] != 0]] = False
    rows, slots, columns = layout.linear.T
    is_lifted: Indices = rows[columns >= layout.n_columns - layout.n_lifted]
    is_linear[is_lifted] = is_linear[rows[~np.isfinite(values[slots])]] = False
    sums: dict[int, dict[int, float]] = defaultdict(lambda: defaultdict(float))
    for row, slot, column in layout.linear[is_linear[rows]].tolist():
        sums[row][column] += values[slot]
    equations = {row: {c: x for c, x in terms.items() if x} for row, terms in sums.items()}
    offsets = np.bincount(layout.offsets[:, 0], values[layout.offsets[:, 1]], layout.n_rows)
    return equations, offsets.astype(float)


def _pass_on(found: Presolved, gone: int, factor: float, kept: int, offset: float) -> bool:
    """Give its bounds and start to the column that is kept; False if they leave that no room."""
    lower, upper, start = found.lower, found.upper, found.start
    if kept < 0:
        slack = _SLACK * max(abs(offset), 1.0)
        return bool(lower[gone] - slack <= offset <= upper[gone] + slack)
    low, high = sorted((bound - offset) / factor for bound in (lower[gone], upper[gone]))
    low, high = max(low, lower[kept]), min(high, upper[kept])
    if not low <= high:
        return False
    lower[kept], upper[kept] = low, high
    if not math.isnan(implied := (start[gone] - offset) / factor):
        start[kept] = min(max(np.nanmean([start[kept], implied]), low), high)
    return True
