"""Solves a group at many values of its decision variables, from one solved reference."""

import numpy as np

from pyestim.model.group import Group
from pyestim.model.newton import newton
from pyestim.model.sensitivities import Tangent, tangent_step
from pyestim.model.simulate import keep_on_branch, solve_states
from pyestim.support.arrays import Floats, Indices, Mask

_ACCURACY = 1e-10  # of the states


class Reference:
    """Every solve starts from the same tangent, so its result depends on the values alone."""

    def __init__(self, group: Group, z: Floats, logs: Mask) -> None:
        """`z` is solved. It and the decision variables' `logs` have a row for each experiment."""
        self.group, self.z, self._logs = group, z, logs
        self.local = Tangent(group, z, group.everyone, refine=True).sensitivities

    def solved_at(self, values: Floats, which: Indices) -> tuple[Floats, Mask]:
        """`z` for each instance, and whether it was found."""
        group, old = self.group, self.local.states[which]
        step = tangent_step(self.z[which, group.n_states :], values, self._logs[which])
        guess = old + np.nan_to_num(self.local.state_jacobian[which] @ step[:, :, None])[:, :, 0]
        z, solved = newton(group.equations, np.hstack([guess, values]), which, tolerance=_ACCURACY)
        bounds = (group.lower[which], group.upper[which])
        solved = keep_on_branch(group.equations, z, solved, old, which, bounds)
        if (lost := ~solved).any():
            start, limits = np.hstack([old, values])[lost], (bounds[0][lost], bounds[1][lost])
            z[lost], solved[lost] = solve_states(group.equations, start, which[lost], limits)
        return z, solved
