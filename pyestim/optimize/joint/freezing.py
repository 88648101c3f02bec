"""Replaces a joint likelihood, near one point, by least squares with its gradient and information.

Every solver and analysis that knows only least squares can then work on that.
"""

from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyestim.likelihood.frozen import MixedWeights, ShiftedSquares, Shrinking
from pyestim.likelihood.random_effects import Runs
from pyestim.likelihood.scores import Scores, column
from pyestim.likelihood.terms import ErrorTerm, PriorTerm
from pyestim.model.model import Point
from pyestim.optimize.joint.deviance import Deviance
from pyestim.optimize.objective import Objective
from pyestim.support.arrays import Floats, ratio
from pyestim.support.tolerances import DEPENDENT


class Frozen(NamedTuple):
    """The stand-in, and what the joint likelihood itself is like at the point."""

    objective: Objective
    decisions: Floats
    scores: Scores  # of a batch of one. The first columns of its slopes are the deviations'.
    white: Floats  # residuals that are independent and of unit variance, if the model is right
    information: Floats  # Fisher's, on the parameters of the noise


@np.errstate(all="ignore")
def frozen_at(
    objective: Objective, point: Point, stiffness: float = 1.0, largest: float = np.inf
) -> Frozen:
    """At a point with its noise. A `stiffness` above one makes the stand-in's steps shorter.

    What a residual has beyond the `largest` is spread over the others, with the same gradient.
    """
    problem = Deviance(objective.with_priors(()).batch(1), [point])
    expansion = problem.at(np.zeros(1, dtype=np.intp), problem.start, np.full(1, np.inf))
    scores, joint, data, width = problem.scores, problem.joint, objective.data, problem.width
    assert point.noise is not None
    response, count, losses = scores.response, len(joint.random), scores.losses
    predicted, jacobian = response.predicted[0], response.jacobian[0, :, count:]

    # Near zero in logarithms, a censored prediction would have a σ that no mesh could meet.
    sigma = 1 / np.broadcast_to(scores.precision, scores.white.shape)[0]
    usual = np.where(joint.noise.in_logs & (data.side != 0), scores.sigma[0] * data.value, 0.0)
    for family, _ in joint.noise.families:
        usual[family.rows] = family.resolved_sigma(data.value)
    shown, root = np.maximum(sigma, usual), np.sqrt(losses.information + 0 * scores.white)[0]
    # The stand-in needs the residuals of the score, and the checks need ones that are normal.
    white, shrinking = np.tile(losses.derivative[0] / root, (2, 1)), None
    for family, _ in joint.noise.families:
        white[1, family.rows] = np.where(data.side == 0, scores.residuals, white[1])[family.rows]
    if count:
        weighed, runs = scores.weighed(response.jacobian[:, :, :count])[0], Runs(data)
        shrinking = Shrinking.of(runs, weighed * np.sqrt(joint.split(point.noise.parameters)[1]))
        white += (weighed * point.noise.deviations[runs.of_row]).sum(axis=1)
        white = shrinking.apply(np.arange(len(data)), white.T).T
    factors, rows = root * shown / sigma * np.sqrt(stiffness), np.arange(len(data))
    weights = MixedWeights(shown, (), _mixers(scores), factors, shrinking)

    formula = np.empty((0, width))
    if response.formula is not None:
        formula = scores.roots[1][0, joint.noise.has_formula, count : count + width]
        formula = np.sqrt(stiffness) * np.linalg.qr(formula, mode="r")
    # What σ and Laplace's term add to the gradient goes into the residuals, by the least change.
    stacked = np.vstack([weights.whiten(rows, jacobian), formula])
    residuals = np.append(
        white[0].clip(-largest, largest) / np.sqrt(stiffness), np.zeros(len(formula))
    )
    counted = stacked * column(np.append(data.measurement_counts, np.ones(len(formula))))
    unit = ratio(1.0, np.sqrt((counted * stacked).sum(axis=0)))
    lacking = -expansion.gradient[0, :width] - residuals @ counted
    normal = np.nan_to_num((counted * unit).T @ (stacked * unit))
    step = unit * (np.linalg.pinv(normal, DEPENDENT, hermitian=True) @ (unit * lacking))
    residuals += stacked @ step

    offsets = residuals[: len(data)] - weights.whiten(rows, data.value - predicted)
    errors, term = ErrorTerm(weights, ShiftedSquares(offsets)), None
    if len(formula):
        others = (0, len(point.decisions) - width)
        term = PriorTerm(np.pad(formula, [(0, 0), others]), point.decisions + np.pad(step, others))
    settled = replace(joint, settled=point.noise)
    likelihood = replace(objective.likelihood, errors=errors, joint=settled, formula_term=term)
    model = objective.model.deviating(joint.random.deviations(point.noise))
    information = expansion.curvature[0, width:, width:]
    stand_in = replace(objective, model=model, likelihood=likelihood)
    return Frozen(stand_in, point.decisions, scores, white[1], information)


def _mixers(scores: Scores) -> sparse.csr_array | None:
    """All of them as one matrix over all measurements."""
    count, matrices = scores.white.shape[1], []
    for mixing in scores.mixings:
        entries, rows = mixing.matrix.tocoo(), mixing.mixer.rows
        others = np.setdiff1d(np.arange(count), rows)
        where = (np.append(rows[entries.row], others), np.append(rows[entries.col], others))
        matrices.append(sparse.csr_array((np.append(entries.data, np.ones(len(others))), where)))
    return reduce(lambda first, then: then @ first, matrices) if matrices else None
