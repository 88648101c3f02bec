"""A model whose outputs are the first-order expansion of another's."""

import numpy as np

from pyestim.model.equations import Equations, Square
from pyestim.model.model import Model, Point
from pyestim.model.shapes import Layout
from pyestim.model.system import System
from pyestim.model.whole_mesh import with_equations


def linear_model(model: Model, point: Point) -> Model | None:
    """The expansion about a solved point; it has no states. None if there are no derivatives."""
    groups = []
    for g, group in enumerate(model.groups):
        local = group.linearize(model.columns(point, g), group.everyone, refine=True).sensitivities
        if not local.usable.all():
            return None
        values = np.hstack([local.checks, local.outputs, local.extras])
        jacobian = np.hstack([local.check_jacobian, local.output_jacobian, local.extra_jacobian])
        count, height, width = jacobian.shape
        intercepts = values - (jacobian @ point.decisions[group.decisions, None])[:, :, 0]
        constants = np.hstack([intercepts, jacobian.reshape(count, -1)])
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
        square = Square(np.zeros(1, dtype=np.intp), no_index, no_index)
        counts = (local.checks.shape[1], local.outputs.shape[1])
        equations = Equations(System(layout, constants), square, *counts)
        groups.append(with_equations(group, equations, guess=empty, lower=empty, upper=empty))
    return Model(tuple(groups), point)
