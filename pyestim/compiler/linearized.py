"""A problem whose outputs are the first-order expansion of another's."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyestim.arrays import Array
from pyestim.compiler.problem import Problem, Square
from pyestim.compiler.shapes import Layout
from pyestim.compiler.system import System


def linear_problem(
    problem: Problem, about: Array, outputs: Sequence[Array], slopes: Sequence[Array]
) -> Problem:
    """The problem with no states, from each group's checks and outputs, and their slopes."""
    groups = []
    for group, values, slope in zip(problem.groups, outputs, slopes, strict=True):
        count, height, width = slope.shape
        intercepts = values - (slope @ about[group.inputs][:, :, None])[:, :, 0]
        constants = np.hstack([intercepts, slope.reshape(count, -1)])
        slots = np.arange(constants.shape[1])
        rows, columns = np.indices((height, width)).reshape(2, -1)
        recipes = np.column_stack([0 * slots, slots, 1 + 0 * slots, 1 + 0 * slots])
        layout = Layout(
            n_rows=height,
            n_columns=width,
            n_lifted=0,
            offsets=np.column_stack([slots[:height], 2 + slots[:height]]),
            linear=np.column_stack([rows, 2 + slots[height:], columns]),
            terms=(),
            recipes=np.vstack([np.zeros((2, 4), dtype=np.intp), recipes]),
        )
        empty, no_index = np.empty((count, 0)), np.empty(0, dtype=np.intp)
        groups.append(
            replace(
                group,
                system=System(layout, constants),
                square=Square(np.zeros(1, dtype=np.intp), no_index, no_index),
                guess=empty,
                lower=empty,
                upper=empty,
            )
        )
    return replace(problem, groups=tuple(groups))
