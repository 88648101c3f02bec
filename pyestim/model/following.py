"""Solves a group at many values of its decision variables, from one solved reference."""

import numpy as np

from pyestim.model.evaluator import Evaluator, Persistence, tangent_step
from pyestim.support.arrays import Floats, Indices, Mask

_REPEATABLE = 1e-10  # an error of the states that neither a sampler nor a difference can see


class Reference:
    """Every solve starts from the same tangent, so its result depends on the values alone."""

    def __init__(self, group: Evaluator, z: Floats, logs: Mask) -> None:
        """`z` is solved. It and the decision variables' `logs` have a row for each experiment."""
        self.group, self.z, self._logs = group, z, logs
        self.local = group.linearize(z, group.everyone, refine=True).sensitivities

    def solved_at(self, values: Floats, which: Indices) -> tuple[Floats, Mask]:
        """`z` for each instance, and whether it was found."""
        group, old = self.group, self.local.states[which]
        step = tangent_step(self.z[which, group.n_states :], values, self._logs[which])
        guess = old + np.nan_to_num(self.local.state_jacobian[which] @ step[:, :, None])[:, :, 0]
        z = np.hstack([guess, values])
        return group.follow(old, z, which, _REPEATABLE, Persistence.EVERYTHING)
