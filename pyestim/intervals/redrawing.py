"""New data sets like the fitted one under a joint likelihood, for the bootstrap."""

import math

import numpy as np

from pyestim.estimation.estimate import Estimate
from pyestim.likelihood.losses import draw_beyond, draw_white
from pyestim.model.model import Point
from pyestim.optimize.joint.deviance import Deviance
from pyestim.optimize.objective import Objective
from pyestim.records import Data
from pyestim.support.arrays import Floats, distinct, ratio


def redrawn(
    estimate: Estimate, from_residuals: bool, size: int, random: np.random.Generator
) -> tuple[Objective, list[Point]]:
    """A batch of data sets under the restricted estimate of the noise, and a start for each."""
    restricted, frozen, point = estimate.restricted, estimate.frozen, estimate.solution.point
    assert restricted is not None and frozen is not None
    joint, response, starts = restricted.surface.joint, frozen.scores.response, [point] * size
    noise, (values, variances) = joint.noise, joint.split(restricted.values)
    if len(joint.random):
        deviations = _deviations(estimate, from_residuals, size, random) * np.sqrt(variances)
        response, starts = Deviance(estimate.objective.batch(size), starts).simulate(deviations)
    predicted = response.predicted
    sigma = np.exp(noise.log_sigma(np.tile(values, (len(predicted), 1)), predicted)[0])
    if response.formula is not None:
        formula = restricted.surface.formula_at(restricted.restricted.stencil.point[None])
        assert formula is not None and frozen.scores.response.formula is not None
        sigma *= response.formula * formula / frozen.scores.response.formula
    shape = (size, len(estimate.data))
    white = (
        _resampled(estimate, shape, random)
        if from_residuals
        else draw_white(random, noise.dof, shape)
    )
    for mixer, span in reversed(noise.mixers):
        white = mixer.at(values[None, span]).undo(white.T).T
    errors = sigma * white
    drawn = np.where(noise.in_logs, predicted * np.exp(errors * noise.in_logs), predicted + errors)
    low, high = _limits(estimate.data)
    side = 1.0 * (drawn > high) - (drawn < low)
    return estimate.objective.with_data(value=drawn.clip(low, high), side=side), starts


def _deviations(
    estimate: Estimate, from_residuals: bool, size: int, random: np.random.Generator
) -> Floats:
    """Of unit variance. The fitted ones are shrunk towards zero, so they are scaled up."""
    assert estimate.model.deviations is not None
    fitted, positions = estimate.model.deviations.values, estimate.model.deviations.positions
    drawn = random.standard_normal((size, *fitted.shape))
    for k, has_it in enumerate(estimate.model.users_of(positions).T if from_residuals else ()):
        if (pool := fitted[has_it, k]).std() > 0:
            drawn[:, :, k] = random.choice((pool - pool.mean()) / pool.std(), drawn.shape[:2])
    return drawn


def _resampled(estimate: Estimate, shape: tuple[int, int], random: np.random.Generator) -> Floats:
    """Whitened residuals, each from those of its own kind. A limit gives one from beyond it."""
    assert estimate.frozen is not None
    scores, side = estimate.frozen.scores, estimate.data.side
    noise, white, is_limit = scores.noise, np.tile(scores.white, (shape[0], 1)), side != 0
    dof = np.full(shape[1], np.inf) if noise.dof is None else noise.dof
    white[:, is_limit] = draw_beyond(random, white[:, is_limit], dof[is_limit], side[is_limit])
    kinds, kind = distinct(zip(dof.tolist(), noise.is_known.tolist(), strict=True))
    for k, (row_dof, is_known) in enumerate(kinds):
        pool = white[:, kind == k]
        if is_known:
            pool = pool * math.sqrt(shape[1] / estimate.scale.dof)
        if math.isinf(row_dof):
            pool = pool - pool.mean()
            pool = pool if is_known else ratio(pool, pool.std())
        else:  # A mean would follow the outliers, so these are made symmetric instead.
            pool = pool * random.choice([-1, 1], pool.shape)
        white[:, kind == k] = np.take_along_axis(
            pool, random.integers(pool.shape[1], size=pool.shape), 1
        )
    return white


def _limits(data: Data) -> tuple[Floats, Floats]:
    """The range that each measurement could have shown: the nearest limits of its output."""
    low, high = np.full(len(data), -np.inf), np.full(len(data), np.inf)
    output = distinct(data.output)[1]
    for k in np.unique(output[data.side != 0]):
        rows_of_output = output == k
        values, side = data.value[rows_of_output], data.side[rows_of_output]
        floors = np.append(-np.inf, np.sort(values[side < 0]))
        ceilings = np.append(np.sort(values[side > 0]), np.inf)
        low[rows_of_output] = floors[np.searchsorted(floors, values, "right") - 1]
        high[rows_of_output] = ceilings[np.searchsorted(ceilings, values)]
    return low, high
