"""A group's states and outputs to second order in the decision variables.

Thousands of refits all set out from one optimum. This expansion is made once, costs little to
evaluate, and leads each refit most of the way to its own optimum.
"""

from dataclasses import replace

import numpy as np

from pyestim.model.evaluator import Evaluator, Tangent, tangent_step
from pyestim.support.arrays import Floats, Indices, Mask, diagonals, ratio

_SAVING = 4  # how many times smaller than the Jacobian of the equations that of the outputs must be
_MOST_VARIABLES, _MOST_NUMBERS = 12, 5_000_000  # It grows with the square of the variables.


def is_worth_expanding(group: Evaluator) -> bool:
    width = group.n_decisions
    n_entries = len(group.equations.system.jacobian_rows)
    is_cheaper = _SAVING * group.outputs.shape[1] * width <= n_entries
    numbers = len(group.experiments) * group.equations.system.n_rows * width**2
    return is_cheaper and 0 < width <= _MOST_VARIABLES and numbers <= _MOST_NUMBERS


class Taylor:
    """About the point of a tangent of all the group's experiments; in logarithms for `logs`.

    Like the difference `steps`, those are given for each experiment's own decision variables.
    """

    def __init__(self, tangent: Tangent, steps: Floats, logs: Mask) -> None:
        here, self.origin = tangent.sensitivities, tangent.z[:, tangent.group.n_states :]
        self.logs = logs & (self.origin > 0)
        self.states, self.outputs = tangent.second_derivatives(steps)
        of_logs = ratio(self.logs, self.origin)[:, None, :]
        diagonals(self.states)[:] += here.state_jacobian * of_logs
        diagonals(self.outputs)[:] += here.output_jacobian * of_logs
        # An expansion has no use for the states' own Jacobian, which is by far the largest part.
        self.here = replace(here, states=here.states[:, :0], state_jacobian=here.states[:, :0])

    def bend(self, which: Indices, step: Floats) -> Floats:
        """What the states add to their tangent, over a `tangent_step`."""
        squares = (step[:, :, None] * step[:, None, :]).reshape(len(step), -1, 1)
        second = self.states.reshape(*self.states.shape[:2], -1)[which]
        return (second @ squares)[:, :, 0] / 2


class Expanded:
    """What a `Tangent` would say of the outputs at other decision variables, by the expansion."""

    def __init__(self, taylor: Taylor, which: Indices, decisions: Floats) -> None:
        origin, logs, here = taylor.origin[which], taylor.logs[which], taylor.here.take(which)
        step, self._second = tangent_step(origin, decisions, logs), taylor.outputs[which]
        self._stretch = np.where(logs, ratio(origin, decisions), 1.0)
        self._of_logs = ratio(logs, decisions)
        second = self._second.reshape(len(step), -1, step.shape[1])
        turn = (second @ step[:, :, None]).reshape(here.output_jacobian.shape)
        outputs = here.outputs + ((here.output_jacobian + turn / 2) @ step[:, :, None])[:, :, 0]
        here.output_changes[:, :, 1:] = (here.output_jacobian + turn) * self._stretch[:, None, :]
        self.sensitivities = replace(here, outputs=outputs)

    def curvature(self, outputs: Floats) -> Floats:
        """The Hessian of the outputs' sum with these weights."""
        count, width = self._stretch.shape
        weights, second = outputs[:, None, :], self._second.reshape(count, -1, width**2)
        hessian = (weights @ second).reshape(count, width, width)
        hessian *= self._stretch[:, :, None] * self._stretch[:, None, :]
        gradient = (weights @ self.sensitivities.output_jacobian)[:, 0]
        diagonals(hessian)[:] -= gradient * self._of_logs
        return hessian
