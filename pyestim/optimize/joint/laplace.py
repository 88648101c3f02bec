"""Integrates random parameters out of a likelihood, by Laplace's method with Fisher's information.

Each run has its own deviations and its own small matrices, so the work is linear in the runs.
Arrays have axes for the members that were asked for, the experiments, and the random parameters.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyestim.likelihood.joint import Response
from pyestim.likelihood.random_effects import Conditional, RandomEffects, Runs, apply
from pyestim.likelihood.scores import Scores, column
from pyestim.model.evaluator import tangent_step
from pyestim.optimize.quasi_newton import Expansion
from pyestim.optimize.responses import SolvedInstances
from pyestim.records import RunValues
from pyestim.support.arrays import Floats, Indices, Mask, diagonals, ratio

# Laplace's term follows the deviations by Fisher's curvature and not the exact one, so the zero of
# the gradient may miss the minimum by about this many standard errors.
ROUGHNESS = 0.02
_MOST_STEPS, _SHORTEST_STEP, _LONGEST_IN_LOGS = 40, 1e-3, 1.5
# The deviations are solved to this share of the search's own decrement, and within these limits.
_SHARE, _TIGHTEST, _LOOSEST = 0.05, 1e-7, 0.1
_ON_RIDGE = 25.0  # the factor on a variance that the other parameters add
_RATE = 0.1  # about the share of an error in the deviations that their last step leaves


class Predicted(NamedTuple):
    """The Jacobians have columns for a run's deviations, and then for the decision variables."""

    response: Response
    evaluated: list[SolvedInstances]
    in_runs: RunValues  # each run's value, with its derivatives in its deviation and in the mean
    is_factor: Mask  # whether the deviation multiplies the mean


Evaluate = Callable[[Floats], tuple[Predicted, Scores]]  # at some deviations


class _Modes(NamedTuple):
    """Each run at its likeliest deviations, or one small step from them."""

    deviations: Floats
    predicted: Predicted
    scores: Scores
    value: Floats  # with the deviations' own term; NaN if they were not found
    slope: Floats  # half that of the data's term
    conditional: Conditional
    step: Floats
    gain: Floats  # of that step


class RunPulls(NamedTuple):
    """Where the data of one member pull its runs, and how that changes with the decisions."""

    decisions: Floats
    pull: Floats
    information: Floats
    coupling: Floats  # the fall of the pull with the decision variables


class Laplace:
    """It keeps each member's deviations from one point to the next."""

    def __init__(self, random: RandomEffects, runs: Runs, deviations: Floats, logs: Mask) -> None:
        """`logs` has an entry for each decision variable that the slopes have a column for."""
        self._random, self._runs, self._logs, self.deviations = random, runs, logs, deviations
        self._latest: dict[int, tuple[Floats, RunPulls]] = {}
        self._pulls: dict[int, RunPulls] = {}

    def keep(self, members: Indices) -> None:
        for b in members.tolist() if self._latest else ():
            self.deviations[b], self._pulls[b] = self._latest[b]

    def integrate(
        self,
        members: Indices,
        evaluate: Evaluate,
        decisions: Floats,
        variances: Floats,
        counts: Floats,
        accuracy: Floats,
    ) -> tuple[Scores, Expansion]:
        """In the decision variables, the noise parameters and the variances between runs."""
        runs, count, width = self._runs, len(self._random), len(self._logs)
        guess = self._expected(members, decisions[:, :width], variances)
        modes = self._modes(evaluate, guess, variances, counts, accuracy)
        scores, conditional = modes.scores, modes.conditional
        coupling = np.add(*(runs.products(r[:, :, :count], r[:, :, count:]) for r in scores.roots))
        pull = apply(conditional.information, modes.deviations) - modes.slope
        parts = (decisions[:, :width], pull, conditional.information, coupling[..., :width])
        pulls = map(RunPulls, *parts)
        latest = zip(modes.deviations, pulls, strict=True)
        self._latest |= zip(members.tolist(), latest, strict=True)

        weighed = scores.weighed(scores.response.jacobian[:, :, :count])
        laplace = Conditional(variances, runs.products(weighed, weighed))
        in_all = self._slopes(modes, weighed, laplace, decisions)
        by_deviation, by_rest = np.split(in_all, [count], 2)
        value = modes.value - modes.gain + laplace.log_determinant
        value += 2 * (by_deviation * modes.step).sum(axis=2)

        # The deviations take their last step, and in Laplace's term they follow the others.
        _, gradient, curvature = scores.totals(counts[:, runs.of_row], count)
        moves = modes.step - apply(conditional.covariance, by_deviation)
        by_run = by_rest + (column(moves) * coupling).sum(axis=2)
        gradient += (column(counts) * by_run).sum(axis=1)
        flat = (len(members), -1, coupling.shape[3])
        followed = (conditional.covariance @ coupling * counts[:, :, None, None]).reshape(flat)
        curvature -= coupling.reshape(flat).transpose(0, 2, 1) @ followed

        force, marginal = apply(conditional.shrinkage, pull), laplace.marginal_information
        by_variance = (diagonals(marginal) - force**2) / 2
        by_variance += apply(conditional.shrinkage, by_deviation) * force
        gradient = np.hstack([gradient, (column(counts) * by_variance).sum(axis=1)])
        whole = np.zeros((*gradient.shape, gradient.shape[1]))
        whole[:, :-count, :-count] = curvature
        whole[:, -count:, -count:] = (counts[:, :, None, None] * marginal**2).sum(axis=1) / 2
        unsettled = _RATE * np.sqrt(np.abs(counts * modes.gain).sum(axis=1))
        return scores, Expansion((counts * value).sum(axis=1), gradient, whole, 0.0, unsettled)

    def _expected(self, members: Indices, decisions: Floats, variances: Floats) -> Floats:
        """The deviations that keep each run where its data pulled it at the last accepted point."""
        deviations = self.deviations[members]
        if members[0] in self._pulls:
            of_members = (self._pulls[b] for b in members)
            last = RunPulls(*map(np.stack, zip(*of_members, strict=True)))
            step = tangent_step(last.decisions, decisions, self._logs)
            pull = last.pull - apply(last.coupling, step[:, None, :])
            wanted = apply(Conditional(variances, last.information).covariance, pull)
            deviations += 2 * self._capped((wanted - deviations) / 2)
        return deviations * (variances[:, None, :] > 0)

    def _capped(self, step: Floats) -> Floats:
        longest = np.abs(step * self._random.logs).max(axis=2, keepdims=True)
        return step / np.maximum(longest / _LONGEST_IN_LOGS, 1.0)

    def _modes(
        self,
        evaluate: Evaluate,
        deviations: Floats,
        variances: Floats,
        counts: Floats,
        accuracy: Floats,
    ) -> _Modes:
        """By Gauss-Newton steps, which each run shortens for itself."""
        runs, span = self._runs, slice(len(self._random))
        allowed = np.clip(_SHARE * accuracy, _TIGHTEST, _LOOSEST)[:, None] ** 2 / runs.count
        anchor, direction = deviations.copy(), np.zeros(deviations.shape)
        lowest, length = np.full(counts.shape, np.inf), np.ones(counts.shape)
        for remaining in range(_MOST_STEPS, -1, -1):
            predicted, scores = evaluate(deviations)
            restoring = ratio(deviations, variances[:, None, :])
            value = runs.total(scores.values) + (restoring * deviations).sum(axis=2)
            slope = runs.total(scores.gradients[:, :, span])
            parts = (runs.products(root[:, :, span], root[:, :, span]) for root in scores.roots)
            conditional = Conditional(variances, np.add(*parts))
            step = -apply(conditional.covariance, slope + restoring)
            gain = -(step * (slope + restoring)).sum(axis=2)
            better = value <= lowest + _TIGHTEST * (1 + np.abs(value))
            hopeless = ~better & (np.isinf(lowest) | (length < _SHORTEST_STEP))
            done = (better & (gain <= allowed)) | (counts == 0) | hopeless.any(axis=1)[:, None]
            if done.all() or not remaining:
                break
            anchor[better], lowest[better] = deviations[better], value[better]
            direction[better] = self._capped(step)[better]
            length = np.where(better, np.minimum(2 * length, 1.0), length / 4)
            deviations = np.where(column(done), deviations, anchor + direction * column(length))
        value[~better] = np.nan
        return _Modes(deviations, predicted, scores, value, slope, conditional, step, gain)

    def _slopes(
        self, modes: _Modes, weighed: Floats, laplace: Conditional, decisions: Floats
    ) -> Floats:
        """Half those of each run's term of Laplace, along the columns of the scores' slopes."""
        random, runs, predicted, width = self._random, self._runs, modes.predicted, len(self._logs)
        sensitivities = predicted.response.jacobian[:, :, : len(random)]
        factors = apply(laplace.covariance[:, runs.of_row], weighed)
        slopes, weights = modes.scores.adjoint_of_weighed(sensitivities, factors)
        slopes = runs.total(slopes)
        bends = self._bends(predicted, weights)
        products, by_run = runs.total(weights * sensitivities), bends[:, :, random.positions]
        slopes[:, :, : len(random)] += (
            by_run * predicted.in_runs.by_deviation + products * random.logs
        )
        by_factor = ratio(products * predicted.is_factor, decisions[:, None, random.positions])
        bends[:, :, random.positions] = by_run * predicted.in_runs.by_mean + by_factor
        slopes[:, :, len(random) : len(random) + width] += bends
        return slopes

    def _bends(self, predicted: Predicted, weights: Floats) -> Floats:
        """How a weighted sum of a run's sensitivities to its deviations changes with its values."""
        width = len(self._logs)
        bends = np.zeros((len(weights), self._runs.count, width + 1))
        for group, slot, which, tangent, _ in predicted.evaluated:
            positions, experiments = group.decisions[which], group.experiments[which]
            for k, position in enumerate(self._random.positions):
                hessian = tangent.curvature(weights[slot[:, None], group.outputs[which], k])
                row = (hessian * column(positions == position)).sum(axis=1)
                row *= predicted.in_runs.by_deviation[slot, experiments, k, None]
                bends[slot[:, None], experiments[:, None], np.minimum(positions, width)] += row
        return bends[:, :, :-1]

    def scales_with_mean(
        self, predicted: Predicted, sigma: Floats, decisions: Floats, movable: Mask
    ) -> Mask:
        """The random parameters whose deviations are best taken as shares of their mean.

        The likelihood is the same either way. But along the ridge of a factor, such as Arrhenius's
        with its energy, only the relative spread stays as it is, and the absolute one would have to
        follow.
        """
        random = self._random
        count, found = len(random), np.zeros((len(decisions), len(random)), dtype=bool)
        white = np.nan_to_num(predicted.response.jacobian / column(sigma))
        lengths = np.linalg.norm(white[:, :, count:], axis=1)
        unit = ratio(movable[:, : lengths.shape[1]], lengths)
        scaled = white[:, :, count:] * unit[:, None, :]
        inflation = np.linalg.pinv(scaled.transpose(0, 2, 1) @ scaled, 1e-13, hermitian=True)
        for k, j in enumerate(random.positions):
            if random.logs[k] or not (on_ridge := inflation[:, j, j] > _ON_RIDGE).any():
                continue
            weights = white[:, :, :count] / column(sigma) * (np.arange(count) == k)
            bends = self._bends(predicted, weights).sum(axis=1)
            ridge = unit * inflation[:, j]
            # The power of the mean that the sensitivity to a deviation follows along the ridge.
            bend = (bends * ridge).sum(axis=1)
            power = ratio(bend * decisions[:, j], lengths[:, j] ** 2 * ridge[:, j])
            found[:, k] = on_ridge & (power < -0.5)
        return found
