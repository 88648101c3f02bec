"""-2 log-posterior of a batch under joint noise, with any random parameters integrated out.

Its variables `x` are the decision variables, and then the parameters of the noise.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyestim.likelihood.joint import Joint, Response
from pyestim.likelihood.random_effects import Runs
from pyestim.likelihood.scores import Scores, column, raw_errors
from pyestim.model.model import Point
from pyestim.optimize.joint.laplace import ROUGHNESS, Laplace, Predicted
from pyestim.optimize.objective import MOST_FREE_VARIABLES, Objective
from pyestim.optimize.quasi_newton import Expansion
from pyestim.optimize.responses import Responses, SolvedInstances
from pyestim.records import NoiseValues, RunValues, Variables, run_values
from pyestim.support.arrays import Floats, Indices
from pyestim.support.tolerances import ROUND_OFF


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

        response = Response(*self._gathered(evaluated, in_runs, self._data.value[members], False))
        if has_formula.any():
            ones = np.ones(response.predicted.shape)
            formula, slopes = self._gathered(evaluated, in_runs, ones, True)
            of_sigma = (np.where(has_formula, formula, 1.0), slopes * column(has_formula))
            response = Response(*response[:2], *of_sigma)
        is_factor = random.logs | self.relative[members, None]
        return Predicted(response, evaluated, in_runs, is_factor)

    def _gathered(
        self, evaluated: list[SolvedInstances], in_runs: RunValues, values: Floats, of_sigma: bool
    ) -> tuple[Floats, Floats]:
        """Fills in `values`, and gives them with their Jacobian."""
        count, data = len(self._joint.random), self._data
        # A spare last column takes the variables that have none.
        jacobian = np.zeros((*values.shape, count + self.width + 1))
        for group, slot, which, tangent, solved in evaluated:
            local, rows = tangent.sensitivities, group.outputs[which]
            of_rows, slopes = local.outputs, local.output_jacobian
            if of_sigma:
                rows = rows[data.has_formula[rows]].reshape(len(rows), local.extras.shape[1])
                of_rows, slopes = local.extras, local.extra_jacobian
            columns = count + np.minimum(group.decisions[which], self.width)
            values[slot[:, None], rows] = np.where(solved[:, None], of_rows, np.nan)
            jacobian[slot[:, None, None], rows[:, :, None], columns[:, None, :]] = slopes
        if count:
            means = count + self._joint.random.positions
            by_run = jacobian[:, :, means]
            jacobian[:, :, :count] = by_run * in_runs.by_deviation[:, data.experiment]
            jacobian[:, :, means] = by_run * in_runs.by_mean[:, data.experiment]
        return values, jacobian[:, :, :-1]


class Deviance:
    """A `Problem` for `quasi_newton`. `scores` are those of the last evaluation."""

    scores: Scores

    def __init__(self, batch: Objective, starts: Sequence[Point]) -> None:
        assert batch.likelihood.joint is not None
        self.joint: Joint = batch.likelihood.joint
        self._batch = batch = replace(batch, model=batch.model.deviating(None))
        self._predictions = Predictions(batch, self.joint, starts)
        self.responses, self.width = self._predictions.responses, self._predictions.width
        self._decisions = np.stack([start.decisions for start in starts])
        parameters, random = self.joint.parameters, self.joint.random
        self.longest_steps, self.must_be_positive = self.joint.step_limits(self.width)
        self.roughness = ROUGHNESS if len(random) else 0.0

        known = [start.noise or self.joint.settled for start in starts]
        deviations = np.zeros((len(batch.data.experiments), len(random)))
        is_relative = np.zeros(len(random), dtype=bool)
        unknown = NoiseValues(np.zeros(len(parameters)), deviations, is_relative)
        filled = (each or unknown for each in known)
        noise, deviations, relative = map(np.stack, zip(*filled, strict=True))
        self._predictions.relative = relative
        logs = batch.variables.logs[: self.width]
        self._laplace = Laplace(random, Runs(batch.data), deviations, logs)
        if len(new := np.flatnonzero([each is None for each in known])):
            noise[new, : len(self.joint.noise.parameters)] = self._first_guesses(new)
        self.start = np.hstack([self._decisions[:, : self.width], noise])

    def _first_guesses(self, members: Indices) -> list[Floats]:
        noise, data, deviations = self.joint.noise, self._batch.data, self._laplace.deviations
        decisions, random = self._decisions[members], self.joint.random
        predicted = self._predictions.at(members, decisions, deviations[members])
        response, movable = predicted.response, self._batch.variables.movable[members]
        if len(random):
            arguments = (predicted, noise.first_sigma(), decisions, movable)
            self._predictions.relative[members] = self._laplace.scales_with_mean(*arguments)
        side = data.side[members]
        errors = raw_errors(noise, data.value[members], side, response.predicted)[0] / noise.labels
        errors = errors if response.formula is None else errors / response.formula
        # A prediction on the right side of a limit has no error to speak of.
        errors[errors * side < 0] = 0.0
        finite = np.nan_to_num(response.predicted)
        return list(map(noise.first_guess, np.nan_to_num(errors), finite))

    def variables(self, held: bool = False) -> Variables:
        """Those of `x`, with bounds for each member. The decision variables may be `held`."""
        variables, size = self._batch.variables, len(self._decisions)
        limits = (self._decisions,) * 2 if held else (variables.lower, variables.upper)
        lower, upper = (
            np.hstack([first[:, : self.width], np.tile(rest, (size, 1))])
            for first, rest in zip(limits, self.joint.bounds, strict=True)
        )
        logs = np.pad(variables.logs[: self.width], (0, len(self.joint.parameters)))
        return replace(variables, lower=lower, upper=upper, logs=logs)

    def points(self, x: Floats) -> list[Point]:
        decisions = np.hstack([x[:, : self.width], self._decisions[:, self.width :]])
        in_runs = (self._laplace.deviations, self._predictions.relative)
        noise = map(NoiseValues, x[:, self.width :], *in_runs)
        pairs = zip(self.responses.points(decisions), noise, strict=True)
        return [replace(point, noise=noise) for point, noise in pairs]

    def simulate(self, deviations: Floats) -> tuple[Response, list[Point]]:
        """What each member's start predicts if its runs deviate so, and at which point."""
        everyone = np.arange(len(deviations))
        for tried in (self._laplace.deviations, deviations):  # The first gives tangents to follow.
            self.responses.is_patient = True
            response = self._predictions.at(everyone, self._decisions, tried).response
        self.responses.keep(everyone)
        self._laplace.deviations = deviations
        return response, self.points(self.start)

    def keep(self, members: Indices) -> None:
        self.responses.keep(members)
        self._laplace.keep(members)

    def at(self, members: Indices, x: Floats, accuracy: Floats) -> Expansion:
        data, (noise, variances) = self._batch.data, self.joint.split(x[:, self.width :])
        decisions = np.hstack([x[:, : self.width], self._decisions[members, self.width :]])
        measured, side, counts = data.value[members], data.side[members], data.counts[members]

        def evaluate(deviations: Floats) -> tuple[Predicted, Scores]:
            predicted = self._predictions.at(members, decisions, deviations)
            return predicted, Scores(self.joint.noise, noise, measured, side, predicted.response)

        if len(self.joint.random):
            arguments = (evaluate, decisions, variances, counts, accuracy)
            scores, found = self._laplace.integrate(members, *arguments)
        else:
            scores = evaluate(self._laplace.deviations[members])[1]
            found = Expansion(*scores.totals(counts[:, data.experiment]))
        for prior in self._batch.likelihood.priors:
            term, span = prior.members(members).expand(decisions), slice(self.width)
            found.value[:] += term.values.sum(axis=1)
            found.gradient[:, span] += term.gradient[:, span]
            in_span = term._replace(jacobian=term.jacobian[..., span])
            found.curvature[:, span, span] += in_span.hessians(1)
        self.scores = scores
        sizes = np.abs(scores.losses.derivative * scores.precision * scores.response.predicted)
        round_off = ROUND_OFF * (sizes + np.abs(scores.values)).sum(axis=1)
        return found._replace(uncertainty=round_off + found.unsettled**2)
