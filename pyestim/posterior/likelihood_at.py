"""The likelihood of every measurement at given values, with no fitting and no history."""

from typing import NamedTuple

import numpy as np

from pyestim.estimation.estimate import Estimate
from pyestim.likelihood.joint import Joint, Response
from pyestim.likelihood.scores import Scores
from pyestim.model.following import Reference
from pyestim.records import run_values
from pyestim.support.arrays import Floats, Mask, finite_rows


class Values(NamedTuple):
    """A row for each point."""

    decisions: Floats
    noise: Floats  # the parameters of the joint likelihood, as it has them
    deviations: Floats  # by experiment and random parameter

    def rows(self, chosen: object) -> "Values":
        return Values(*(array[chosen] for array in self))  # type: ignore[call-overload]


class Pointwise(NamedTuple):
    pointwise: Floats  # the log-density of each measurement, given those before it
    is_solved: Mask
    is_allowed: Mask  # by the model's inequalities and the bounds of its states


class LikelihoodAt:
    def __init__(self, estimate: Estimate, joint: Joint, relative: Mask) -> None:
        """The models are solved from where the fit has them. `relative` is of the deviations."""
        self.data, self.joint, self.relative, self._references = estimate.data, joint, relative, []
        model, point, variables = estimate.model, estimate.solution.point, estimate.variables
        at_means = model.deviating(None).groups
        for g, (fitted, group) in enumerate(zip(model.groups, at_means, strict=True)):
            z = fitted.as_in_run(model.columns(point, g), group.everyone)
            self._references.append(Reference(group, z, variables.logs[group.decisions]))

    @property
    def size(self) -> int:
        """The equations of one point."""
        return sum(len(each.z) * each.group.traits.size for each in self._references)

    def in_runs(self, values: Values) -> Floats:
        """The random parameters, by point, experiment and parameter."""
        random = self.joint.random
        means = values.decisions[:, None, random.positions]
        return run_values(means, values.deviations, random.logs, self.relative).value

    def __call__(self, values: Values) -> Pointwise:
        data, noise, count = self.data, self.joint.noise, len(values.decisions)
        predicted, formula = np.ones((2, count, len(data)))
        is_solved, is_allowed = np.ones((2, count), dtype=bool)
        in_runs = self.in_runs(values)
        for reference in self._references:
            group = reference.group
            decisions = values.decisions[:, group.decisions]
            row, column, k = np.nonzero(group.decisions[:, :, None] == self.joint.random.positions)
            decisions[:, row, column] = in_runs[:, group.experiments[row], k]
            which = np.tile(group.everyone, count)
            z, solved = reference.solved_at(decisions.reshape(len(which), -1), which)
            checks, outputs, extras = group.results(z, which)
            is_solved &= (solved & finite_rows(outputs)).reshape(count, -1).all(axis=1)
            is_allowed &= ~group.breaks_limits(z, which, checks).reshape(count, -1).any(axis=1)
            predicted[:, group.outputs.ravel()] = outputs.reshape(count, -1)
            with_formula = group.outputs[data.has_formula[group.outputs]]
            formula[:, with_formula] = extras.reshape(count, -1)
        none = np.empty((count, len(data), 0))
        used = (np.where(noise.has_formula, formula, 1.0), none) if noise.has_formula.any() else ()
        response = Response(predicted, none, *used)
        of_noise = self.joint.split(values.noise)[0]
        scores = Scores(noise, of_noise, data.value, data.side, response, False)
        return Pointwise(scores.log_densities, is_solved, is_allowed)
