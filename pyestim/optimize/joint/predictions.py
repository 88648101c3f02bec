"""What the model says of every measurement of a batch, in the form that joint noise scores."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyestim.likelihood.joint import Joint, Response
from pyestim.likelihood.scores import column
from pyestim.model.model import Point
from pyestim.optimize.objective import MOST_FREE_VARIABLES, Objective
from pyestim.optimize.responses import Responses, SolvedInstances
from pyestim.records import run_values
from pyestim.support.arrays import Floats, Indices, Mask


class Predicted(NamedTuple):
    """The Jacobians have columns for a run's deviations, and then for the decision variables."""

    response: Response
    evaluated: list[SolvedInstances]
    by_deviation: Floats  # the derivative of each run's value in its deviation
    by_mean: Floats  # and in the random parameter
    is_factor: Mask  # whether the deviation multiplies the mean


class Predictions:
    """An experiment that does not count matches its data. One that cannot be solved gives NaN."""

    def __init__(self, batch: Objective, joint: Joint, starts: Sequence[Point]) -> None:
        self._data, self._joint, variables = batch.data, joint, batch.variables
        self.responses = Responses(batch, starts, joint.random.positions)
        self.relative = np.zeros((len(starts), len(joint.random)), dtype=bool)
        # Slopes in many free variables would be too large, so those then have no columns.
        is_wide = len(variables) - variables.n_parameters > MOST_FREE_VARIABLES
        self.width = variables.n_parameters if is_wide else len(variables)

    def at(self, members: Indices, decisions: Floats, deviations: Floats) -> Predicted:
        random, has_formula = self._joint.random, self._joint.noise.has_formula
        means = decisions[:, None, random.positions]
        in_runs = run_values(means, deviations, random.logs, self.relative[members, None])
        evaluated = list(self.responses.at(members, decisions, in_runs.value))
        chain = (in_runs.by_deviation, in_runs.by_mean)
        response = Response(*self._gathered(evaluated, chain, self._data.value[members], False))
        if has_formula.any():
            ones = np.ones(response.predicted.shape)
            formula, slopes = self._gathered(evaluated, chain, ones, True)
            of_sigma = (np.where(has_formula, formula, 1.0), slopes * column(has_formula))
            response = Response(*response[:2], *of_sigma)
        return Predicted(response, evaluated, *chain, random.logs | self.relative[members, None])

    def _gathered(
        self,
        evaluated: list[SolvedInstances],
        chain: tuple[Floats, Floats],
        values: Floats,
        of_formulas: bool,
    ) -> tuple[Floats, Floats]:
        """Fills in `values`, and gives them with their Jacobian."""
        count, data = len(self._joint.random), self._data
        # A spare last column takes the variables that have none.
        jacobian = np.zeros((*values.shape, count + self.width + 1))
        for group, slot, which, tangent, solved in evaluated:
            local, rows = tangent.sensitivities, group.outputs[which]
            of_rows, slopes = local.outputs, local.output_jacobian
            if of_formulas:
                rows = rows[data.has_formula[rows]].reshape(len(rows), local.extras.shape[1])
                of_rows, slopes = local.extras, local.extra_jacobian
            columns = count + np.minimum(group.decisions[which], self.width)
            values[slot[:, None], rows] = np.where(solved[:, None], of_rows, np.nan)
            jacobian[slot[:, None, None], rows[:, :, None], columns[:, None, :]] = slopes
        if count:
            means = count + self._joint.random.positions
            by_run = jacobian[:, :, means]
            jacobian[:, :, :count] = by_run * chain[0][:, data.experiment]
            jacobian[:, :, means] = by_run * chain[1][:, data.experiment]
        return values, jacobian[:, :, :-1]
